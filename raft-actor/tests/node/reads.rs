//! What each kind of read sees.

use raft_actor::net::{Body, Packet};
use raft_actor::proto::Message;

use crate::support::*;

async fn leased(node: &Node<Ledger>) -> Result<Vec<u64>, Error> {
    node.read_with(Consistency::Lease, |ledger| ledger.values.clone()).await
}

async fn with_leases() -> World {
    let world = World::with(3, |config| config.raft.lease_reads = true).await;
    pass(500).await;
    world
}

#[tokio::test(start_paused = true)]
async fn a_read_waits_for_a_lagging_follower_or_learner_and_a_stale_one_does_not() {
    let mut world = World::of(3).await;
    world.add_empty().await;
    world.node(1).add_learner(4, "node-4").await.unwrap();
    world.converge().await;
    for id in [3, 4] {
        world.network().delay(1, id, ms(100));
        world.write(1, id..id + 1).await;
        assert!(!stale(&world.node(id)).await.contains(&id));
        assert!(read(&world.node(id)).await.unwrap().contains(&id));
    }
}

#[tokio::test(start_paused = true)]
async fn a_read_waits_for_apply() {
    let world = World::of(3).await;
    world.faults(1).slow = Some((Place::Apply, ms(500)));
    world.write(2, 0..1).await;
    world.write(2, 1..2).await;
    assert_eq!(read(&world.node(1)).await.unwrap(), [0, 1]);
}

#[tokio::test(start_paused = true)]
async fn a_fresh_leader_reads_the_last_write_of_the_old_one() {
    for consistency in [Consistency::Linearizable, Consistency::Lease] {
        let mut world = with_leases().await;
        world.write(1, 0..1).await;
        world.crash(1).await;
        assert_eq!(stale(&world.node(2)).await, [0; 0], "node 2 already knows of the commit");
        let (two, three) = (world.node(2), world.node(3));
        let length = |ledger: &Ledger| ledger.values.len();
        let seen = tokio::try_join!(
            two.read_with(consistency, length),
            three.read_with(consistency, length)
        );
        assert_eq!(seen.unwrap(), (1, 1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_deposed_leader_that_does_not_know_it_serves_no_old_value() {
    let world = World::with(3, |config| config.raft.check_quorum = false).await;
    world.network().isolate(1);
    world.write(2, 0..1).await;
    let old = world.node(1);
    assert_eq!(old.status().role, Role::Leader);
    assert_matches!(read(&old).await, Err(Error::NotApplied(Cause::TimedOut)));
    assert_eq!(stale(&old).await, [0; 0]);
    let (seen, ()) = tokio::join!(read(&old), async { world.network().heal() });
    assert_eq!(seen.unwrap(), [0]);
}

#[tokio::test(start_paused = true)]
async fn a_late_confirmation_of_one_read_does_not_release_the_next() {
    let world = World::of(3).await;
    world.faults(1).withholds = Some(|packet: &Packet| {
        let data = !matches!(packet.body, Body::Raft(_, Message::Heartbeat { .. }));
        packet.to == NodeId(3) && data
    });
    let node = world.node(3);
    let (first, second) = tokio::join!(read(&node), async {
        pass(10).await;
        world.write(1, 0..1).await;
        // Only the first read's answer is on its way; the second's request never arrives.
        world.faults(3).withholds =
            Some(|packet| matches!(packet.body, Body::Raft(_, Message::ReadRequest { .. })));
        world.faults(1).withholds = None;
        read(&node).await
    });
    first.unwrap();
    assert_matches!(second, Err(Error::NotApplied(Cause::TimedOut)));
}

#[tokio::test(start_paused = true)]
async fn a_lease_saves_the_round_trip_only_when_it_is_switched_on() {
    for (world, cost) in [(with_leases().await, ms(0)), (World::of(3).await, ms(40))] {
        for id in [2, 3] {
            world.network().delay(1, id, ms(20));
        }
        let began = Instant::now();
        leased(&world.node(1)).await.unwrap();
        assert_eq!(began.elapsed(), cost);
        read(&world.node(1)).await.unwrap();
        assert_eq!(began.elapsed(), cost + ms(40));
    }
}

/// Node 1 reads by its lease again and again, and must see what `writer` has been told is written.
async fn assert_leases_stay_current(world: &World, writer: u64) {
    let write = submit(world.node(writer), small(0));
    for _ in 0..400 {
        let written = write.is_finished();
        if let Ok(Ok(seen)) = tokio::time::timeout(ms(1), leased(&world.node(1))).await {
            assert!(!written || seen == [0], "a stale read");
        }
        pass(10).await;
    }
    write.await.unwrap().unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_cut_off_leaders_lease_ends_before_its_successor_writes() {
    let world = with_leases().await;
    world.network().isolate(1);
    leased(&world.node(1)).await.unwrap();
    assert_leases_stay_current(&world, 2).await;
}

#[tokio::test(start_paused = true)]
async fn a_lease_runs_out_while_the_whole_process_is_paused() {
    let world = with_leases().await;
    world.network().isolate(1);
    tokio::time::advance(ms(950)).await;
    assert_matches!(leased(&world.node(1)).await, Err(Error::NotApplied(_)));
}

#[tokio::test(start_paused = true)]
async fn a_restarted_follower_keeps_its_promise() {
    let mut world = with_leases().await;
    world.network().cut(1, 2);
    pass(3000).await;
    world.network().isolate(1);
    world.restart(3).await;
    let eager = world.node(2);
    tokio::spawn(async move { eager.campaign().await });
    assert_leases_stay_current(&world, 2).await;
}

#[tokio::test(start_paused = true)]
async fn an_abandoned_transfer_that_arrives_late_makes_no_lease_read_stale() {
    let world = with_leases().await;
    world.faults(1).withholds =
        Some(|packet| matches!(packet.body, Body::Raft(_, Message::TimeoutNow { .. })));
    assert_matches!(world.node(1).transfer_leadership(2).await, Err(Error::OutcomeUnknown(_)));
    pass(2000).await;
    world.network().cut_one_way(2, 1);
    world.network().cut_one_way(3, 1);
    world.faults(1).withholds = None;
    world.wait_until("node 2 leads", || world.node(2).status().role == Role::Leader).await;
    assert_eq!(world.node(1).status().role, Role::Leader);
    assert_leases_stay_current(&world, 2).await;
}
