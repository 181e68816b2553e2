//! Leaders that die or are cut off.

use std::collections::BTreeMap;

use crate::support::*;

/// How long a write through a follower takes, from the leader's death.
async fn outage(settings: fn(&mut Config)) -> std::time::Duration {
    let mut world = World::with(3, settings).await;
    pass(2000).await;
    let began = Instant::now();
    world.crash(1).await;
    world.write(3, 0..1).await;
    began.elapsed()
}

#[tokio::test(start_paused = true)]
async fn a_dead_leader_is_replaced_at_once_unless_that_is_off_or_leases_are_on() {
    assert!(outage(|_| ()).await < ms(200));
    assert!(outage(|config| config.fast_failover = false).await >= ms(850));
    assert!(outage(|config| config.raft.lease_reads = true).await >= ms(850));
}

#[tokio::test(start_paused = true)]
async fn a_broken_link_deposes_no_one() {
    let world = World::of(3).await;
    let terms = world.terms();
    for (from, to) in [(1, 2), (2, 1)] {
        world.network().cut_one_way(from, to);
        pass(5000).await;
        world.write(3, from..from + 1).await;
    }
    world.network().heal();
    world.assert_holds(1..3).await;
    assert_eq!(world.terms(), terms);
}

#[tokio::test(start_paused = true)]
async fn a_false_report_of_the_leaders_death_deposes_no_one() {
    let world = World::of(3).await;
    let terms = world.terms();
    // The network tells the others that node 1 is down when this namesake stops.
    let namesake = world.outsider(1, "elsewhere").log_store(MemoryStore::default());
    let (namesake, mut events) = (namesake.spawn(Ledger::default()).await, world.node(2).events());
    world.network().cut(1, 3);
    namesake.unwrap().shutdown().await.unwrap();
    world.network().heal();
    pass(5000).await;
    assert!(
        drain(&mut events)
            .iter()
            .any(|e| matches!(e, Event::PeerUnreachable { peer: NodeId(1), .. }))
    );
    assert_eq!(world.terms(), terms);
}

#[tokio::test(start_paused = true)]
async fn a_proposal_on_a_deposed_leader_is_applied_once_by_its_successor() {
    let world = World::of(3).await;
    world.network().isolate(1);
    let call = submit(world.node(1), small(1));
    world.write(2, 0..1).await;
    world.network().heal();
    assert_eq!(call.await.unwrap().unwrap(), (1, 2));
    world.assert_holds(0..2).await;
}

#[tokio::test(start_paused = true)]
async fn a_proposal_that_committed_unbeknown_to_its_proposer_is_not_sent_again() {
    let mut world = World::of(3).await;
    world.network().cut_one_way(1, 3);
    let call = submit(world.node(3), small(0));
    pass(300).await;
    assert_eq!(stale(&world.node(1)).await, [0]);
    world.crash(1).await;
    assert_eq!(call.await.unwrap().unwrap(), (0, 1));
    world.assert_holds([0]).await;
}

#[tokio::test(start_paused = true)]
async fn a_proposal_that_a_snapshot_covers_has_an_unknown_outcome() {
    let world = World::with(3, |config| config.request_timeout = ms(30_000)).await;
    world.network().cut_one_way(1, 3);
    let call = submit(world.node(3), small(0));
    pass(100).await;
    world.network().isolate(3);
    world.node(2).campaign().await.unwrap();
    world.write_and_compact(&[2], 1..4).await;
    world.network().heal();
    assert_matches!(call.await.unwrap(), Err(Error::OutcomeUnknown(Cause::CoveredBySnapshot)));
    world.assert_holds(0..4).await;
}

#[tokio::test(start_paused = true)]
async fn proposals_ride_through_failovers_exactly_once() {
    let mut world = World::with(3, |config| config.request_timeout = ms(30_000)).await;
    let (mut rng, mut calls) = (fastrand::Rng::with_seed(1), Vec::new());
    for round in 0..24 {
        for (a, b) in [(1, 2), (1, 3), (2, 3)] {
            world.network().delay(a, b, ms(rng.u64(1..8)));
        }
        let leader = world.leader().await.id();
        let (crash, followers) = (round % 2 == 0, world.followers().await);
        let proposers = if crash { followers } else { world.nodes() };
        let first = calls.len();
        for step in 0..30 {
            let node = proposers[rng.usize(..proposers.len())].clone();
            calls.push(submit(node, small(calls.len() as u64)));
            pass(rng.u64(..3)).await;
            match step {
                15 if crash => world.restart(leader).await,
                15 => world.network().isolate(leader),
                _ => {}
            }
        }
        pass(rng.u64(..3000)).await;
        world.network().heal();
        world.wait_until("the calls end", || calls[first..].iter().all(|c| c.is_finished())).await;
    }
    let (count, mut by_position) = (calls.len(), BTreeMap::new());
    for (n, call) in (0..).zip(calls) {
        let (value, position) = call.await.unwrap().unwrap();
        assert_eq!(value, n);
        by_position.insert(position, value);
    }
    assert_eq!(by_position.len(), count);
    world.assert_holds(by_position.into_values()).await;
}
