//! Whole nodes, and the contract of `Network`.

use std::time::Duration;

use raft_actor::{MemoryStore, Node, Replicated};
use raft_testkit::conformance::check_network;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::*;
use crate::tls::Authority;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Sum(u64);

impl Replicated for Sum {
    type Command = u64;
    type Output = u64;

    fn apply(&mut self, add: u64) -> u64 {
        self.0 += add;
        self.0
    }
}

#[tokio::test(start_paused = true)]
async fn plain_streams_conform() {
    let servers = Servers::default();
    check_network(|id, _| servers.network(id.0).insecure()).await.unwrap();
}

#[tokio::test]
async fn streams_with_tls_inside_conform() {
    let (servers, ca) = (Servers::default(), Authority::new("ca"));
    check_network(|id, _| servers.network(id.0).tls(ca.tls(id.0))).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_crashed_leader_is_replaced_with_no_timeout_and_returns_behind_the_same_server() {
    let servers = Servers::default();
    let start = async |id| {
        let builder = Node::builder(id).network(servers.network(id).insecure());
        let builder = builder.log_store(MemoryStore::default());
        builder.founders([1, 2, 3].map(|id| (id, url(id)))).spawn(Sum::default()).await.unwrap()
    };
    let mut nodes = vec![start(1).await, start(2).await, start(3).await];
    for node in &nodes {
        node.propose(1).await.unwrap();
    }

    let leader = nodes[0].wait_for_leader().await.unwrap();
    let crash = Instant::now();
    nodes.remove(leader.0 as usize - 1).abort();
    assert_eq!(nodes[0].propose(10).await.unwrap(), 13);
    let timeout = raft_actor::Config::default().raft.election_timeout;
    assert!(crash.elapsed() < timeout / 2, "it took {:?}", crash.elapsed());

    let returned = start(leader.0).await;
    soon(async {
        while returned.check_ready().await.is_err() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    })
    .await;
    assert_eq!(returned.propose(100).await.unwrap(), 113);
}
