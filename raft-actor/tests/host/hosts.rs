//! Hosts come and go, and the replicas follow.

use raft_actor::StopReason;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_new_host_gets_its_share_of_replicas_and_leaders() {
    let mut fleet = Fleet::of(12).await;
    fleet.push(0..12, 1).await;
    fleet.add(4).await;
    fleet.settle().await;
    assert_even(fleet.hosted(), 36);
    assert_even(fleet.led(), 12);
    fleet.assert_hold(0..12, &[1]).await;
}

#[tokio::test(start_paused = true)]
async fn groups_get_their_replicas_as_a_single_host_grows_to_three() {
    let mut fleet = Fleet::with(1, 6, |_, _| ()).await;
    fleet.push(0..6, 1).await;
    fleet.add(2).await;
    fleet.add(3).await;
    fleet.settle().await;
    assert_eq!(fleet.hosted(), [6, 6, 6]);
    fleet.kill(1).await;
    fleet.assert_hold(0..6, &[1]).await;
}

#[tokio::test(start_paused = true)]
async fn all_three_hosts_can_be_replaced_whether_or_not_they_run() {
    let mut fleet = Fleet::of(8).await;
    fleet.host(1).create_on(8, [1, 2, 3]).await.unwrap();
    fleet.push(0..9, 1).await;
    assert_refused(fleet.host(1).drain(3).await, "add a host first");

    fleet.add(4).await;
    fleet.host(4).drain(1).await.unwrap();
    assert_matches!(fleet.host(1).stopped().await, StopReason::Removed);
    fleet.forget(1).await;
    fleet.kill(2).await;
    fleet.add(5).await;
    fleet.host(3).drain(2).await.unwrap();
    fleet.host(3).drain(2).await.unwrap();
    fleet.add(6).await;
    fleet.host(3).leave().await.unwrap();
    fleet.forget(3).await;

    fleet.settle().await;
    assert_eq!(fleet.hosted(), [9, 9, 9]);
    assert_eq!(fleet.host(6).status().directory.voters, ids([4, 5, 6]));
    fleet.assert_hold(0..9, &[1]).await;
}

#[tokio::test(start_paused = true)]
async fn a_host_that_has_left_can_join_again_with_its_old_log() {
    let mut fleet = Fleet::with(3, 8, |config, _| config.join = true).await;
    fleet.push(0..8, 1).await;
    for _ in 0..2 {
        fleet.start(4).await;
        fleet.settle().await;
        assert_even(fleet.hosted(), 24);
        fleet.host(4).leave().await.unwrap();
        fleet.forget(4).await;
        assert_eq!(fleet.hosted(), [8, 8, 8]);
    }
    fleet.assert_hold(0..8, &[1]).await;
}

#[tokio::test(start_paused = true)]
async fn adding_a_host_again_calls_its_drain_off() {
    let mut fleet = Fleet::with(4, 8, |_, _| ()).await;
    fleet.kill(3).await;
    assert_matches!(fleet.host(1).drain(4).await, Err(Error::OutcomeUnknown(Cause::Unfinished(_))));
    assert!(fleet.host(1).status().hosts[&NodeId(4)].draining);
    assert_refused(fleet.host(1).create_on(9, [4]).await, "being drained");
    fleet.host(1).add_host(4, address(4)).await.unwrap();
    fleet.start(3).await;
    fleet.settle().await;
    assert_even(fleet.hosted(), 24);
}

#[tokio::test(start_paused = true)]
async fn a_host_that_stays_down_loses_its_replicas_except_pinned_ones() {
    let mut fleet = Fleet::with(4, 8, |_, host| host.replace_after = Some(ms(60_000))).await;
    fleet.host(1).create_on(8, [1, 2, 4]).await.unwrap();
    fleet.kill(4).await;
    pass(50_000).await;
    assert!(fleet.hosted().iter().sum::<usize>() < 26);
    pass(10_000).await;
    fleet.settle().await;
    assert_eq!(fleet.hosted(), [9, 9, 8]);
    fleet.host(1).unpin(8).await.unwrap();
    fleet.settle().await;
    assert_eq!(fleet.hosted(), [9, 9, 9]);
}

#[tokio::test(start_paused = true)]
async fn five_hosts_vote_in_the_directory_and_one_that_leaves_is_succeeded() {
    let mut fleet = Fleet::with(7, 0, |_, _| ()).await;
    let voters = fleet.host(1).status().directory.voters;
    assert_eq!(voters.len(), 5);
    fleet.host(voters[0].0).leave().await.unwrap();
    fleet.forget(voters[0].0).await;
    fleet.settle().await;
    let status = fleet.hosts().next().unwrap().status().directory;
    assert_eq!((status.voters.len(), status.learners.len()), (5, 1));
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_hands_over_first_and_a_restart_fails_no_call() {
    let mut fleet = Fleet::of(30).await;
    let host = fleet.host(1).clone();
    let calls = tokio::spawn(async move {
        for round in 0..600 {
            let began = Instant::now();
            host.group(round % 30).await.unwrap().propose(Command::Push(1)).await.unwrap();
            assert!(began.elapsed() < ms(300));
            pass(40).await;
        }
    });
    fleet.host(3).shutdown().await.unwrap();
    assert_refused(fleet.host(3).group(0).await, "shut down");
    fleet.forget(3).await;
    assert_eq!(fleet.led().iter().sum::<usize>(), 30);
    fleet.start(3).await;
    calls.await.unwrap();
    assert_even(fleet.led(), 30);
}

#[tokio::test(start_paused = true)]
async fn with_balance_off_nothing_moves_unasked() {
    let mut fleet = Fleet::with(3, 6, |_, host| host.balance = false).await;
    fleet.kill(3).await;
    fleet.settle().await;
    fleet.start(3).await;
    fleet.add(4).await;
    fleet.settle().await;
    assert_eq!((fleet.hosted(), &fleet.led()[2..]), (vec![6, 6, 6, 0], &[0, 0][..]));
}

#[tokio::test(start_paused = true)]
async fn a_host_and_a_lone_node_that_are_given_each_other_both_say_so() {
    let (network, both) = (LocalNetwork::new(), [(1, "host"), (2, "lone")]);
    let host = Host::builder(1).in_memory().network(network.endpoint("host")).founders(both);
    let host = host.spawn(|_| async { Ok(Shard::default()) }).await.unwrap();
    let lone = Node::builder(2).log_store(raft_actor::MemoryStore::new()).founders(both);
    let lone = lone.network(network.endpoint("lone")).spawn(Shard::default()).await.unwrap();
    pass(3000).await;
    assert!(host.status().directory.waiting.unwrap().contains("it is a lone node"));
    assert!(lone.status().waiting.unwrap().contains("it is a host of many groups"));
}

#[tokio::test(start_paused = true)]
async fn moves_that_are_stuck_do_not_hold_up_a_drain_for_ever() {
    let mut fleet = Fleet::with(5, 0, |config, host| {
        (config.operation_timeout, host.max_moves, host.balance) = (ms(10_000), 1, false);
    })
    .await;
    fleet.host(1).create_on(0, [1]).await.unwrap();
    fleet.host(1).create_on(1, [2]).await.unwrap();
    fleet.kill(5).await;
    fleet.host(1).move_group(0, [5]).await.unwrap_err();
    fleet.host(1).drain(2).await.unwrap();
}
