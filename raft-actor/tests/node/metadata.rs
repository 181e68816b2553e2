//! Every member shows what each has declared about itself.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use raft_actor::StartError;

use crate::support::*;

fn shown(node: &Node<Ledger>) -> Vec<String> {
    node.status().metadata.values().map(|it| String::from_utf8(it.to_vec()).unwrap()).collect()
}

#[tokio::test(start_paused = true)]
async fn metadata_is_there_from_the_founding_and_follows_restarts_additions_and_removals() {
    let starts = Arc::new(AtomicUsize::new(0));
    let cluster =
        TestCluster::new(3, |_| Ledger::default()).wire(move |_, node, store, endpoint| {
            let metadata = ["a", "b", "c", "moved", "", "d"][starts.fetch_add(1, SeqCst)];
            node.log_store(store).network(endpoint).metadata(metadata)
        });
    let mut cluster = cluster.start().await;
    assert_eq!(shown(&cluster.node(2)), ["a", "b", "c"]);
    cluster.node(3).campaign().await.unwrap();
    cluster.converge().await;
    assert_eq!(cluster.node(2).status().leader_metadata(), Some(&b"c"[..]));

    cluster.restart(3).await;
    cluster.restart(1).await;
    cluster.add_empty().await;
    cluster.leader().await.add_voter(4, "node-4").await.unwrap();
    cluster.node(2).leave().await.unwrap();
    let all_know = || cluster.nodes().iter().all(|node| shown(node) == ["moved", "d"]);
    cluster.wait_until("every node shows the metadata", all_know).await;
    let json = serde_json::to_value(cluster.node(1).status()).unwrap();
    assert_eq!(json["metadata"], serde_json::json!({"3": "moved", "4": "d"}));

    let last = cluster.node(1).status().last_index;
    pass(60_000).await;
    assert!(cluster.node(1).status().last_index <= last + 1, "the record keeps changing");
}

#[tokio::test(start_paused = true)]
async fn metadata_is_bounded() {
    for (size, fits) in [(256, true), (257, false)] {
        let builder = Node::builder(1).log_store(MemoryStore::new()).metadata(vec![b'x'; size]);
        match builder.spawn(Ledger::default()).await {
            Ok(node) => {
                node.propose(small(0)).await.unwrap();
                assert!(fits && shown(&node)[0].len() == size);
            }
            Err(error) => assert!(!fits && matches!(error, StartError::Settings(_))),
        }
    }
}
