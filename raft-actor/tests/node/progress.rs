//! While a fault lasts, a majority that can work gets to work, and a node that cannot says why.

use raft_actor::net::Body;
use raft_actor::proto::Message;

use crate::support::*;

async fn waits_for(world: &World, id: u64, part: &str) {
    let node = world.node(id);
    world.wait_until(part, || node.status().waiting.is_some_and(|why| why.contains(part))).await;
}

#[tokio::test(start_paused = true)]
async fn without_check_quorum_a_leader_with_one_link_left_is_replaced() {
    let world = World::with(5, |config| config.raft.check_quorum = false).await;
    world.network().isolate(5);
    [3, 4].into_iter().for_each(|id| world.network().cut(1, id));
    drop(submit(world.node(1), small(0)));
    waits_for(&world, 1, "leads but cannot commit").await;
    world.write(3, 1..2).await;
}

#[tokio::test(start_paused = true)]
async fn a_leader_whose_links_lose_large_packets_is_replaced() {
    let world = World::of(3).await;
    world.faults(1).size_limit = Some(1400);
    let large = submit(world.node(1), sized(9, 2000));
    pass(100).await;
    world.write(2, 0..1).await;
    assert_ne!(world.leader().await.id(), NodeId(1));

    // The large command is now a forward that cannot get through.
    assert_matches!(large.await.unwrap(), Err(Error::OutcomeUnknown(Cause::TimedOut)));
    let began = Instant::now();
    world.write(1, 1..2).await;
    assert!(began.elapsed() < ms(500));
    world.assert_holds(0..2).await;
}

#[tokio::test(start_paused = true)]
async fn a_leader_that_cannot_commit_and_cannot_be_replaced_says_so() {
    let world = World::of(2).await;
    world.faults(1).size_limit = Some(1400);
    let large = submit(world.node(1), sized(9, 2000));
    waits_for(&world, 1, "do not receive large packets").await;
    world.faults(1).size_limit = None;
    large.await.unwrap().unwrap();
    world.wait_until("it serves", || world.node(1).status().waiting.is_none()).await;
}

#[tokio::test(start_paused = true)]
async fn a_follower_that_cannot_serve_says_why() {
    let world = World::of(3).await;
    let recovers = async || {
        world.wait_until("it serves", || world.node(3).status().waiting.is_none()).await;
    };
    world.network().cut_one_way(3, 1);
    waits_for(&world, 3, "does not hear this node").await;
    world.network().heal();
    recovers().await;

    for (place, part) in [(Place::Write, "disk is stalled"), (Place::Apply, "machine is behind")] {
        world.faults(3).stuck = Some(place);
        world.write(1, 0..1).await;
        waits_for(&world, 3, part).await;
        world.faults(3).stuck = None;
        recovers().await;
    }

    world.faults(1).withholds = Some(|packet| packet.to == NodeId(3) && packet.size() > 1400);
    world.node(1).propose(sized(9, 2000)).await.unwrap();
    waits_for(&world, 3, "large packets from the leader").await;
}

#[tokio::test(start_paused = true)]
async fn a_follower_that_returns_and_needs_a_snapshot_learns_the_outcome_of_its_proposal() {
    let world = World::of(3).await;
    world.network().isolate(3);
    world.write_and_compact(&[1], 0..3).await;
    // It hears its leader, and is slow to learn that it needs a snapshot.
    world.faults(3).withholds =
        Some(|packet| matches!(packet.body, Body::Raft(_, Message::Rejected { .. })));
    pass(1000).await;
    world.network().heal();
    let proposal = submit(world.node(3), small(9));
    pass(500).await;
    world.write(1, 3..4).await;
    world.node(1).snapshot().await.unwrap();
    world.faults(3).withholds = None;
    assert_eq!(proposal.await.unwrap().unwrap().0, 9);
}

#[tokio::test(start_paused = true)]
async fn a_proposal_that_times_out_while_its_node_catches_up_is_certainly_not_applied() {
    let world = World::of(3).await;
    world.network().isolate(3);
    world.write_and_compact(&[1], 0..3).await;
    world.faults(1).bulk_limit = Some(0);
    world.network().heal();
    pass(500).await;
    assert_matches!(world.node(3).propose(small(9)).await, Err(Error::NotApplied(_)));
    world.faults(1).bulk_limit = None;
    world.assert_holds(0..3).await;
}

#[tokio::test(start_paused = true)]
async fn a_proposal_that_a_snapshot_of_its_own_term_hides_ends_at_once() {
    let world = World::with(3, |config| config.request_timeout = ms(60_000)).await;
    world.write(3, 0..1).await;
    world.network().cut_one_way(1, 3);
    let proposal = submit(world.node(3), small(1));
    world.write_and_compact(&[1], 2..4).await;
    world.network().heal();
    let began = Instant::now();
    assert_matches!(proposal.await.unwrap(), Err(Error::OutcomeUnknown(Cause::CoveredBySnapshot)));
    assert!(began.elapsed() < ms(2000));
    world.assert_holds(0..4).await;
}

#[tokio::test(start_paused = true)]
async fn forwards_that_are_past_their_deadline_do_not_pile_up() {
    let world = World::of(3).await;
    world.network().cut_one_way(3, 1);
    for _ in 0..1000 {
        drop(submit(world.node(3), small(9)));
        pass(30).await;
    }
    pass(6000).await;
    let before = world.node(1).status().commit;
    world.network().heal();
    world.write(3, 0..1).await;
    assert!(world.node(1).status().commit.since(before) < 100);
    world.assert_holds([0]).await;
}
