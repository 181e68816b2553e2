//! What a lone node offers works in a group too.

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn sessions_snapshots_and_digests_work() {
    let mut fleet = Fleet::of(1).await;
    let session = fleet.replica(1, 0).await.open_session().await.unwrap();
    fleet.kill(3).await;
    for sequence in 1..=2 {
        for id in [1, 2] {
            let node = fleet.replica(id, 0).await;
            node.propose_once(session, sequence, Command::Push(sequence)).await.unwrap();
            node.snapshot().await.unwrap();
        }
    }
    fleet.start(3).await;
    fleet.assert_hold(0..1, &[1, 2]).await;
    let node = fleet.replica(3, 0).await;
    assert!(node.status().snapshot.is_some());
    assert_eq!(
        node.compare_digests().await.unwrap().digests.into_values().collect::<Vec<_>>(),
        [3; 3]
    );
}

#[tokio::test(start_paused = true)]
async fn a_watcher_and_a_leaders_task_outlast_sleep() {
    let fleet = Fleet::of(1).await;
    let (leader, follower) = (fleet.replica(fleet.leader(0), 0).await, fleet.followers(0)[0]);
    tokio::spawn(async move {
        let task = async |term: raft_actor::Leadership<Shard>| {
            pass(60_000).await;
            term.propose(Command::Push(1)).await.unwrap();
            std::future::pending::<()>().await
        };
        leader.while_leading(task).await
    });
    let watched = fleet.replica(follower, 0).await;
    tokio::time::timeout(ms(61_000), watched.wait_until(|it| it.values == [1]))
        .await
        .unwrap()
        .unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_group_shows_the_metadata_of_its_hosts() {
    let fleet = Fleet::of(1).await;
    let expected = format!("http-{}", fleet.leader(0));
    assert_eq!(fleet.any(0).await.status().leader_metadata(), Some(expected.as_bytes()));
}

#[tokio::test(start_paused = true)]
async fn the_versions_of_groups_rise_once_every_host_has_it() {
    let mut fleet = Fleet::with(3, 2, |config, _| config.app_version = Some(1)).await;
    fleet.host(1).move_group(1, [1]).await.unwrap();
    fleet.settings = |_, _| ();
    for id in 1..=3 {
        let early = fleet.any(1).await.propose(Command::Novel).await;
        assert_matches!(early, Err(Error::NotApplied(Cause::NeedsVersion { lagging, .. })) if lagging.len() == 4 - id as usize);
        fleet.any(0).await.propose(Command::Version).await.unwrap();
        fleet.kill(id).await;
        fleet.start(id).await;
        fleet.settle().await;
    }
    fleet.host(1).create(2).await.unwrap();
    for group in 0..3 {
        fleet.any(group).await.propose(Command::Version).await.unwrap();
    }
    fleet.assert_hold(0..1, &[1, 1, 1, 2]).await;
    fleet.assert_hold(1..3, &[2]).await;
}

#[tokio::test(start_paused = true)]
async fn a_group_is_imported_once_and_has_all_its_replicas_on_return() {
    let mut fleet = Fleet::of(1).await;
    fleet.host(2).import(1, Shard::holding(&[4, 5])).await.unwrap();
    assert_eq!(fleet.host(2).locate(1).unwrap().replicas.len(), 3);
    fleet.push(1..2, 6).await;
    for id in [2, 3] {
        fleet.host(id).import(1, Shard::holding(&[9])).await.unwrap();
    }
    assert_refused(fleet.host(1).import(0, Shard::holding(&[9])).await, "was not imported");
    fleet.wipe(2).await;
    fleet.start(2).await;
    fleet.host(2).import(1, Shard::holding(&[9])).await.unwrap();
    fleet.host(2).wait_until_ready().await.unwrap();
    fleet.assert_hold(1..2, &[4, 5, 6]).await;
}

#[tokio::test(start_paused = true)]
async fn an_import_that_a_crash_cut_short_is_finished_by_a_repeat() {
    let mut fleet = Fleet::of(0).await;
    let host = fleet.host(2).clone();
    // It is polled until its group is on the way to the directory, and no further.
    assert!(futures::FutureExt::now_or_never(host.import(0, Shard::holding(&[4]))).is_none());
    fleet.until(|it| it.host(1).locate(0).is_some()).await;
    fleet.kill(2).await;
    fleet.start(2).await;
    fleet.host(2).wait_until_ready().await.unwrap();
    assert!(!fleet.log(2).contains(GroupId(0)));
    fleet.host(2).import(0, Shard::holding(&[4])).await.unwrap();
    fleet.assert_hold(0..1, &[4]).await;
}

#[tokio::test(start_paused = true)]
async fn each_group_has_one_leaders_task_through_restarts_moves_and_deletions() {
    let mut fleet = Fleet::of(12).await;
    let tasks = |fleet: &Fleet| std::sync::Arc::strong_count(&fleet.leading) - 1;
    assert_eq!(tasks(&fleet), 12);
    fleet.kill(3).await;
    fleet.start(3).await;
    fleet.add(4).await;
    fleet.host(1).delete(0).await.unwrap();
    fleet.settle().await;
    assert_eq!(tasks(&fleet), 11);
}
