use std::fs::File;
use std::time::Duration;

use raft_actor::{Event, LocalNetwork, PeerState, PeerStatus};

use crate::support::*;

fn every_free_descriptor() -> Vec<File> {
    std::iter::from_fn(|| File::open("/dev/null").ok()).collect()
}

#[tokio::test]
async fn a_cluster_with_no_descriptor_to_spare_commits_and_then_takes_its_snapshots() {
    if !runs_alone() {
        return;
    }
    let (root, network) = (tempfile::tempdir().unwrap(), LocalNetwork::new());
    let mut nodes = Vec::new();
    for id in 1..=3_u64 {
        let builder = busy_node(id, &root.path().join(id.to_string()))
            .network(network.endpoint(id.to_string()))
            .founders([(1, "1"), (2, "2"), (3, "3")])
            // So that a follower which lags is served from the disk.
            .configure(|config| config.raft.max_cached_bytes = 1);
        nodes.push(builder.spawn(Highest::default()).await.unwrap());
    }
    commit(&nodes[2], 1).await;

    let (mut events, mut held) = (nodes[0].events(), every_free_descriptor());
    network.isolate(3);
    for number in 2..=40 {
        commit(&nodes[0], number).await;
        held.extend(every_free_descriptor());
    }
    network.heal();
    commit(&nodes[2], 41).await;
    soon(async { while !matches!(events.next().await, Some(Event::SnapshotFailed { .. })) {} })
        .await;

    drop(held);
    for node in &nodes {
        until(|| node.status().snapshot.is_some()).await;
        assert_eq!(soon(node.read(|highest| highest.0)).await.unwrap(), 41);
    }
}

#[tokio::test]
async fn a_snapshot_arrives_after_a_lack_of_descriptors_refused_it() {
    if !runs_alone() {
        return;
    }
    let (root, network) = (tempfile::tempdir().unwrap(), LocalNetwork::new());
    let start = |id: u64| {
        let builder = busy_node(id, &root.path().join(id.to_string()));
        builder.network(network.endpoint(id.to_string()))
    };
    let leader = start(1).founders([(1, "1")]).spawn(Highest::default()).await.unwrap();
    for number in 1..=3 {
        commit(&leader, number).await;
        leader.snapshot().await.unwrap();
    }
    let newcomer = start(2).spawn(Highest::default()).await.unwrap();

    let (mut events, held) = (newcomer.events(), every_free_descriptor());
    let relief = async {
        let sending = |peer: &PeerStatus| peer.state == PeerState::Snapshot;
        until(|| {
            leader.status().peers.values().any(sending) || newcomer.status().snapshot.is_some()
        })
        .await;
        // For longer than one try waits.
        tokio::time::sleep(Duration::from_secs(4)).await;
        drop(held);
    };
    let (added, ()) = tokio::join!(leader.add_learner(2, "2"), relief);
    added.unwrap();
    soon(async { while !matches!(events.next().await, Some(Event::SnapshotInstalled { .. })) {} })
        .await;
    assert_eq!(soon(newcomer.read(|highest| highest.0)).await.unwrap(), 3);
}
