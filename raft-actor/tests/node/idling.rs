//! What a node does when there is nothing to do.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use raft_actor::Simulation;
use raft_actor::proto::{RawNode, Ready};

use crate::support::*;

/// Counts how often one actor is woken.
struct Wakes {
    id: u64,
    began: Instant,
    count: AtomicU64,
}

impl Simulation for Wakes {
    fn seed(&self) -> u64 {
        self.id
    }

    fn now(&self) -> Duration {
        self.began.elapsed()
    }

    fn poll_running(&self, _: &mut Context<'_>) -> Poll<()> {
        self.count.fetch_add(1, Relaxed);
        Poll::Ready(())
    }

    fn observe(&self, _: &RawNode, _: &Ready) {}
}

#[tokio::test(start_paused = true)]
async fn an_idle_node_wakes_only_for_heartbeats_and_still_misses_its_leader_in_time() {
    let wakes = [1, 2, 3].map(|id| Arc::new(Wakes { id, began: Instant::now(), count: 0.into() }));
    let hooks = wakes.clone();
    let cluster = TestCluster::new(3, |_| Ledger::default()).wire(move |id, node, store, link| {
        node.log_store(store).network(link).simulated(hooks[id.0 as usize - 1].clone())
    });
    let cluster = cluster.start().await;
    cluster.node(1).campaign().await.unwrap();
    cluster.node(2).propose(small(0)).await.unwrap();
    pass(1050).await;
    wakes.iter().for_each(|wakes| wakes.count.store(0, Relaxed));
    pass(10_000).await;
    // The leader wakes to send each heartbeat, and for its answers.
    assert_eq!(wakes.each_ref().map(|wakes| wakes.count.load(Relaxed)), [200, 100, 100]);

    cluster.network().isolate(1);
    pass(2050).await;
    assert_eq!(cluster.node(1).status().leader, None);
    assert_matches!(cluster.node(2).status().leader, Some(NodeId(2 | 3)));
}

#[tokio::test(start_paused = true)]
async fn a_follower_that_applies_in_batches_is_at_most_two_ticks_behind() {
    let world = World::of(3).await;
    for n in 0..200 {
        world.write(1, n..n + 1).await;
        pass(1).await;
        assert!(stale(&world.node(2)).await.len() as u64 + 50 > n);
    }
    pass(50).await;
    assert_eq!(stale(&world.node(2)).await.len(), 200);
}
