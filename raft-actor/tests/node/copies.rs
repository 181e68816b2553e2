//! A second process that runs elsewhere with a copy of a member's directory takes nobody's place.

use raft_actor::storage::LogStore;

use crate::support::*;

/// Node 3 runs on, and so does a copy of it at `copy`.
async fn with_a_copy(moved: bool) -> (World, Node<Ledger>) {
    let mut world = World::of(3).await;
    world.write(3, 0..3).await;
    world.crash(3).await;
    let (mut original, mut copy) = (world.store(3), MemoryStore::new());
    let state = original.load().await.unwrap().unwrap();
    let entries = original.read(state.indexes(), usize::MAX).await.unwrap();
    copy.load().await.unwrap();
    copy.write(state, entries).await.unwrap();
    original.close().await.unwrap();
    copy.close().await.unwrap();
    world.restart(3).await;
    world.converge().await;
    let builder = world.outsider(3, "copy").log_store(copy).moved(moved.then_some((3, "copy")));
    (world, builder.metadata("of the copy").spawn(Ledger::default()).await.unwrap())
}

#[tokio::test(start_paused = true)]
async fn a_wiped_member_heals_beside_a_copy_and_the_leader_names_it() {
    let (mut world, copy) = with_a_copy(false).await;
    let leader = world.node(1);
    world.wait_until("the leader warns", || !leader.status().warnings.is_empty()).await;
    assert_says(&leader.status().warnings[0], "with the data of node 3, at copy");

    world.wipe(3).await;
    world.restart(3).await;
    leader.add_voter(3, "node-3").await.unwrap();
    assert_eq!(read(&world.node(3)).await.unwrap(), [0, 1, 2]);
    world.node(3).check_ready().await.unwrap();
    assert_matches!(stopped(&copy).await, StopReason::Replaced);
}

#[tokio::test(start_paused = true)]
async fn a_copy_does_not_make_a_dead_member_look_alive() {
    let (mut world, _copy) = with_a_copy(false).await;
    world.crash(3).await;
    pass(2000).await;
    assert_eq!(world.node(1).status().unreachable, ids([3]));
    assert_unavailable(world.node(2).check_can_stop().await, "nodes [3] do not answer");
    assert_unavailable(world.node(1).demote(2).await, "no live quorum");
}

#[tokio::test(start_paused = true)]
async fn a_running_member_does_not_lose_its_address_to_a_copy() {
    let (world, _copy) = with_a_copy(true).await;
    pass(5000).await;
    assert_unavailable(world.node(1).set_address(3, "copy").await, "still running");
    assert_eq!(world.node(1).status().members[&NodeId(3)].as_str(), "node-3");
}

#[tokio::test(start_paused = true)]
async fn the_followers_name_a_copy_of_their_leader() {
    let (world, _copy) = with_a_copy(false).await;
    world.node(3).campaign().await.unwrap();
    let follower = world.node(2);
    world.wait_until("it warns", || !follower.status().warnings.is_empty()).await;
    assert_says(&follower.status().warnings[0], "with the data of node 3, at copy");
}

#[tokio::test(start_paused = true)]
async fn a_copy_that_the_leader_greets_cannot_declare_for_the_member() {
    let (world, _copy) = with_a_copy(true).await;
    pass(20_000).await;
    assert!(world.node(1).status().metadata.is_empty());
}
