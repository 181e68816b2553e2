//! Counts every allocation, so it is a program of its own with one test.

use std::time::Duration;

use peak_alloc::PeakAlloc;
use raft_actor::{Host, LocalNetwork, Replicated};
use serde::{Deserialize, Serialize};

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

const GROUPS: usize = 200;

#[derive(Clone, Serialize, Deserialize)]
struct Sink;

impl Replicated for Sink {
    type Command = ();
    type Output = ();

    fn apply(&mut self, (): ()) {}
}

#[tokio::test(start_paused = true)]
async fn a_replica_that_sleeps_takes_little_memory_and_a_deleted_one_next_to_none() {
    let (network, founders) = (LocalNetwork::new(), [(1, "a"), (2, "b"), (3, "c")]);
    let mut hosts = Vec::new();
    for (id, address) in founders {
        let host = Host::builder(id).in_memory().network(network.endpoint(address));
        hosts.push(host.founders(founders).spawn(|_| async { Ok(Sink) }).await.unwrap());
    }
    let rest = async || {
        tokio::time::sleep(Duration::from_secs(20)).await;
        HEAP.current_usage()
    };
    let before = rest().await;
    let use_group = async |group| {
        hosts[0].create(group).await?;
        hosts[0].group(group).await?.propose(()).await
    };
    futures::future::try_join_all((0..GROUPS as u64).map(use_group)).await.unwrap();

    let each = (rest().await - before) / GROUPS / hosts.len();
    assert!(hosts.iter().all(|host| host.status().replicas.asleep == GROUPS));
    assert!(each < 20 << 10, "each replica takes {each} bytes");

    futures::future::try_join_all((0..GROUPS as u64).map(|it| hosts[0].delete(it))).await.unwrap();
    let each = (rest().await - before) / GROUPS / hosts.len();
    assert!(each < 1 << 10, "each deleted replica has left {each} bytes");
}
