//! Hosts that lose their data, and replicas that fail.

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_wiped_host_heals_all_its_replicas_with_no_caller() {
    let mut fleet = Fleet::of(12).await;
    fleet.push(0..12, 1).await;
    for id in 1..=3 {
        fleet.wipe(id).await;
        fleet.start(id).await;
        fleet.host(id).wait_until_ready().await.unwrap();
        assert_eq!(fleet.host(id).status().replicas.unready, 0);
    }
    fleet.settle().await;
    assert_even(fleet.led(), 12);
    fleet.assert_hold(0..12, &[1]).await;
}

#[tokio::test(start_paused = true)]
async fn wiped_founders_never_found_a_twin() {
    let mut fleet = Fleet::with(5, 0, |_, _| ()).await;
    fleet.host(1).create_on(0, [3, 4, 5]).await.unwrap();
    fleet.push(0..1, 1).await;
    fleet.kill(3).await;
    for id in [4, 5] {
        fleet.wipe(id).await;
        fleet.start(id).await;
        fleet.until(|it| it.host(id).status().directory.voters.contains(&NodeId(id))).await;
    }
    fleet.host(4).create_on(0, [4, 5]).await.unwrap();
    assert_refused(fleet.replica(4, 0).await.propose(Command::Push(2)).await, "no leader");
    // One group that is lost must not take two hosts out of service.
    fleet.host(4).check_ready().await.unwrap();
    assert_eq!(fleet.host(4).status().replicas.unready, 1);
    assert_eq!(fleet.replica(5, 0).await.status().term.0, 0);
}

#[tokio::test(start_paused = true)]
async fn a_failed_state_machine_stops_its_own_replica_only_and_is_tried_again() {
    let fleet = Fleet::of(2).await;
    let (leader, [other, _]) = (fleet.leader(0), fleet.followers(0));
    fleet.trouble(leader, 0, Some(Trouble::Panics));
    fleet.replica(other, 0).await.propose(Command::Push(1)).await.unwrap();
    fleet.until(|it| it.host(leader).status().replicas.failed == 1).await;
    assert!(fleet.host(leader).status().failed[&GroupId(0)].contains("planted panic"));
    assert_refused(fleet.host(leader).group(0).await, "planted panic");

    fleet.host(leader).check_ready().await.unwrap();
    fleet.replica(leader, 1).await.propose(Command::Push(1)).await.unwrap();
    fleet.replica(other, 0).await.propose(Command::Push(2)).await.unwrap();
    pass(60_000).await;
    fleet.trouble(leader, 0, None);
    fleet.until(|it| it.leader_without(0, 0) == Some(leader)).await;
    fleet.assert_hold(0..1, &[1, 2]).await;
}

#[tokio::test(start_paused = true)]
async fn a_state_machine_that_cannot_be_opened_holds_up_no_other() {
    let mut fleet = Fleet::of(3).await;
    fleet.trouble(1, 0, Some(Trouble::CannotOpen));
    fleet.kill(1).await;
    fleet.start(1).await;
    fleet.host(1).wait_until_ready().await.unwrap();
    assert_refused(fleet.host(1).group(0).await, "planted failure");
    fleet.host(1).delete(0).await.unwrap();
    fleet.until(|it| it.hosted() == [2, 2, 2]).await;
}

#[tokio::test(start_paused = true)]
async fn a_replica_that_the_application_stops_is_started_again() {
    let fleet = Fleet::of(1).await;
    fleet.push(0..1, 1).await;
    fleet.replica(2, 0).await.shutdown().await.unwrap();
    fleet.assert_hold(0..1, &[1]).await;
}

#[tokio::test(start_paused = true)]
async fn the_files_of_a_state_machine_that_never_opened_are_cleaned_up_too() {
    let fleet = Fleet::with(2, 0, |_, _| ()).await;
    fleet.host(1).create_on(0, [1]).await.unwrap();
    fleet.trouble(2, 0, Some(Trouble::CannotOpen));
    assert!(tokio::time::timeout(ms(2000), fleet.host(1).move_group(0, [2])).await.is_err());
    fleet.host(1).delete(0).await.unwrap();
    fleet.until(|it| it.removed.lock().unwrap().contains(&(2, 0))).await;
}
