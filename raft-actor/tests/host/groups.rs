//! Creating, finding, moving and deleting groups.

use raft_actor::net::{Inbox, Network};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn groups_are_apart_and_each_serves_on_all_its_hosts() {
    let fleet = Fleet::of(12).await;
    for group in 0..12 {
        let node = fleet.replica(group % 3 + 1, group).await;
        assert_eq!(node.propose(Command::Push(group)).await.unwrap(), 1);
    }
    for group in 0..12 {
        fleet.assert_hold(group..group + 1, &[group]).await;
    }
    assert_eq!(fleet.host(2).groups().await.unwrap(), Vec::from_iter((0..12).map(GroupId)));
    assert_even(fleet.led(), 12);
}

#[tokio::test(start_paused = true)]
async fn a_new_group_serves_at_once_on_every_host_and_its_first_host_leads() {
    let fleet = Fleet::of(0).await;
    for group in 0..3 {
        let began = Instant::now();
        fleet.host(1).create(group).await.unwrap();
        fleet.replica(group + 1, group).await.propose(Command::Push(1)).await.unwrap();
        assert!(began.elapsed() < ms(200), "{:?}", began.elapsed());
        let location = fleet.host(group + 1).locate(group).unwrap();
        assert_eq!(location.leader, Some(location.replicas[0]));
    }
}

#[tokio::test(start_paused = true)]
async fn creating_a_group_again_or_on_several_hosts_at_once_makes_one_group() {
    let fleet = Fleet::of(0).await;
    futures::future::try_join_all(fleet.hosts().map(|host| host.create(5))).await.unwrap();
    fleet.push(5..6, 1).await;
    fleet.host(3).create(5).await.unwrap();
    fleet.host(3).create_on(5, [3]).await.unwrap();
    fleet.assert_hold(5..6, &[1]).await;
    assert_eq!(fleet.hosted(), [1, 1, 1]);
}

#[tokio::test(start_paused = true)]
async fn a_host_with_no_replica_names_those_that_have_one() {
    let mut fleet = Fleet::with(4, 0, |_, _| ()).await;
    fleet.host(1).create_on(9, [3, 2, 4]).await.unwrap();
    let named = async |fleet: &Fleet| match fleet.host(1).group(9).await {
        Err(Error::NotApplied(Cause::NotHere { hosts, .. })) => hosts,
        other => panic!("{other:?}"),
    };
    assert_eq!(named(&fleet).await, ids([3, 2, 4]));
    fleet.kill(3).await;
    pass(10).await;
    assert_eq!(named(&fleet).await, ids([2, 4, 3]));
    assert_matches!(
        fleet.host(1).group(8).await,
        Err(Error::NotApplied(Cause::NoSuchGroup(GroupId(8))))
    );
    assert_eq!(fleet.host(1).locate(8), None);
}

#[tokio::test(start_paused = true)]
async fn bad_requests_are_refused_with_the_cause() {
    let mut fleet = Fleet::of(1).await;
    let host = fleet.host(1).clone();
    assert_refused(host.create(GroupId::RESERVED).await, "reserved");
    assert_refused(host.create_on(1, [1, 7]).await, "there is no host 7");
    assert_refused(host.create_on(1, [1, 1]).await, "each once");
    assert_refused(host.move_group(0, [0u64; 0]).await, "between 1 and");
    assert_refused(host.move_group(0, [7]).await, "there is no host 7");
    assert_refused(host.move_group(1, [1]).await, "no group 1");
    assert_refused(host.delete(1).await, "no group 1");
    assert_refused(fleet.replica(1, 0).await.remove(2).await, "move_group");
    fleet.kill(3).await;
    assert_refused(host.create_on(1, [1, 3]).await, "[3] are down");
    assert_eq!(host.groups().await.unwrap(), [GroupId(0)]);
}

#[tokio::test(start_paused = true)]
async fn a_group_that_is_created_while_a_host_is_down_reaches_it_later() {
    let mut fleet = Fleet::of(0).await;
    fleet.kill(3).await;
    for group in 0..6 {
        fleet.host(1).create(group).await.unwrap();
    }
    fleet.push(0..6, 1).await;
    fleet.start(3).await;
    fleet.settle().await;
    assert_even(fleet.led(), 6);
    fleet.assert_hold(0..6, &[1]).await;
}

#[tokio::test(start_paused = true)]
async fn a_deleted_group_goes_from_every_host_and_never_returns() {
    let mut fleet = Fleet::of(2).await;
    let kept = fleet.replica(1, 0).await;
    fleet.kill(3).await;
    for _ in 0..2 {
        fleet.host(2).delete(0).await.unwrap();
    }
    assert_matches!(kept.stopped().await, raft_actor::StopReason::GroupGone);
    fleet.start(3).await;
    fleet.settle().await;
    for id in 1..=3 {
        assert!(!fleet.log(id).contains(GroupId(0)) && fleet.log(id).contains(GroupId(1)));
        assert_refused(fleet.host(id).group(0).await, "no group 0");
        assert_refused(fleet.host(id).create(0).await, "cannot be used again");
    }
    fleet.removed.lock().unwrap().sort();
    assert_eq!(*fleet.removed.lock().unwrap(), [(1, 0), (2, 0), (3, 0)]);
}

#[tokio::test(start_paused = true)]
async fn a_group_serves_while_it_moves_away_and_back() {
    let fleet = Fleet::with(6, 0, |_, _| ()).await;
    fleet.host(1).create_on(0, [1, 2, 3]).await.unwrap();
    let mut written = Vec::new();
    for to in [&[4, 2, 3][..], &[5, 6, 1], &[3], &[1, 2, 3]] {
        let mut moved = Box::pin(fleet.host(6).move_group(0, to.iter().copied()));
        loop {
            let value = written.len() as u64;
            match fleet.any(0).await.propose(Command::Push(value)).await {
                Ok(_) => written.push(value),
                // Only if no host stays can a caller be left on one that has been removed.
                Err(error) => assert_matches!(
                    error,
                    Error::NotApplied(Cause::Stopped(_)) | Error::OutcomeUnknown(Cause::Stopped(_))
                ),
            }
            if let Ok(outcome) = tokio::time::timeout(ms(20), &mut moved).await {
                break outcome.unwrap();
            }
        }
        fleet.settle().await;
        assert_eq!(fleet.leader(0), to[0]);
        (1..=6).for_each(|id| assert_eq!(fleet.log(id).contains(GroupId(0)), to.contains(&id)));
        let held = fleet.any(0).await.read(|it| it.values.clone()).await.unwrap();
        assert!(written.iter().all(|value| held.contains(value)), "{written:?} {held:?}");
        written = held;
    }
}

#[tokio::test(start_paused = true)]
async fn a_group_returns_to_a_host_that_missed_its_leaving() {
    let mut fleet = Fleet::with(4, 0, |_, _| ()).await;
    fleet.host(1).create_on(0, [1, 2, 3]).await.unwrap();
    fleet.push(0..1, 1).await;
    fleet.kill(3).await;
    fleet.host(1).move_group(0, [1, 2, 4]).await.unwrap();
    fleet.push(0..1, 2).await;
    assert!(tokio::time::timeout(ms(3000), fleet.host(1).move_group(0, [3, 1, 2])).await.is_err());
    fleet.start(3).await;
    fleet.settle().await;
    assert_eq!(fleet.leader(0), 3);
    fleet.assert_hold(0..1, &[1, 2]).await;
}

#[tokio::test(start_paused = true)]
async fn a_move_that_is_stuck_on_a_dead_host_can_be_replaced() {
    let mut fleet = Fleet::with(5, 0, |_, _| ()).await;
    fleet.host(1).create_on(0, [1, 2, 3]).await.unwrap();
    fleet.push(0..1, 1).await;
    fleet.kill(4).await;
    let stuck = fleet.host(1).move_group(0, [1, 2, 4]).await;
    assert_matches!(stuck, Err(Error::OutcomeUnknown(Cause::Unfinished(why))) if why.contains("on its way"));
    fleet.host(1).move_group(0, [1, 2, 5]).await.unwrap();
    assert_eq!(fleet.any(0).await.status().voters, ids([1, 2, 5]));
    fleet.assert_hold(0..1, &[1]).await;
}

#[tokio::test(start_paused = true)]
async fn late_packets_neither_bring_back_a_removed_replica_nor_disturb_its_successor() {
    let fleet = Fleet::with(4, 0, |_, _| ()).await;
    fleet.wire().tape = Some(Vec::new());
    fleet.host(1).create_on(0, [1, 2, 3]).await.unwrap();
    fleet.push(0..1, 1).await;
    fleet.host(1).move_group(0, [1, 2, 4]).await.unwrap();
    fleet.settle().await;
    let tape = fleet.wire().tape.take().unwrap();
    let (mut replayer, (inbox, _receiver)) =
        (fleet.network.endpoint("tape"), Inbox::channel(NodeId(9), 1 << 20));
    replayer.start(inbox).await.unwrap();
    let mut replay = || tape.iter().for_each(|(to, packet)| replayer.send(to, packet.clone()));

    replay();
    fleet.settle().await;
    assert!(!fleet.log(3).contains(GroupId(0)));
    let returned = async { fleet.host(1).move_group(0, [1, 2, 3]).await.unwrap() };
    tokio::join!(returned, async {
        for _ in 0..20 {
            replay();
            pass(50).await;
        }
    });
    fleet.assert_hold(0..1, &[1]).await;
    // The old incarnation was a founder, and the new one has never spoken in its name.
    fleet.wire().tape = Some(Vec::new());
    fleet.push(0..1, 2).await;
    let name = |tape: &[(_, raft_actor::net::Packet)]| {
        tape.iter().map(|it| it.1.from).find(|it| it.id == NodeId(3)).unwrap()
    };
    assert_ne!(name(&tape), name(fleet.wire().tape.as_ref().unwrap()));
}

#[tokio::test(start_paused = true)]
async fn groups_serve_and_restart_while_the_directory_has_no_quorum() {
    let mut fleet = Fleet::with(5, 0, |_, _| ()).await;
    fleet.host(1).create_on(0, [1, 2, 3]).await.unwrap();
    fleet.push(0..1, 1).await;
    fleet.settle().await;
    for id in 1..=5 {
        fleet.kill(id).await;
    }
    fleet.start(1).await;
    fleet.start(2).await;
    fleet.push(0..1, 2).await;
    fleet.assert_hold(0..1, &[1, 2]).await;
    assert_matches!(fleet.host(1).create(1).await, Err(Error::NotApplied(Cause::NoLeader)));
}

#[tokio::test(start_paused = true)]
async fn a_host_whose_directory_is_behind_keeps_a_replica_that_has_moved_back() {
    let fleet = Fleet::with(3, 0, |_, _| ()).await;
    let steward = fleet.host(1).directory_status().leader.unwrap().0;
    let (other, lagger) = (steward % 3 + 1, (steward + 1) % 3 + 1);
    let host = fleet.host(steward);
    host.create_on(0, [lagger]).await.unwrap();
    fleet.push(0..1, 1).await;
    fleet.wire().loses = Some(|it| it.group == GroupId(0));
    assert!(tokio::time::timeout(ms(500), host.move_group(0, [other])).await.is_err());

    // The rest of the directory's log reaches it three seconds late, one entry after another.
    fleet.network.delay(steward, lagger, ms(3000));
    fleet.wire().loses = None;
    fleet.until(|it| it.host(steward).locate(0).unwrap().replicas == [NodeId(other)]).await;
    pass(100).await;
    host.move_group(0, [lagger]).await.ok();
    fleet.network.heal();
    fleet.settle().await;
    assert_eq!(fleet.leader(0), lagger);
    fleet.assert_hold(0..1, &[1]).await;
}

#[tokio::test(start_paused = true)]
async fn without_forwarding_a_leader_takes_proposals_while_its_group_is_leaving() {
    let mut fleet = Fleet::with(4, 0, |config, host| {
        (config.raft.forward_proposals, host.balance) = (false, false);
    })
    .await;
    fleet.host(1).create_on(0, [1, 2, 3]).await.unwrap();
    fleet.settle().await;
    fleet.kill(4).await;
    assert!(tokio::time::timeout(ms(3000), fleet.host(1).move_group(0, [2, 3, 4])).await.is_err());
    fleet.replica(1, 0).await.propose(Command::Push(1)).await.unwrap();
}
