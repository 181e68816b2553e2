//! What a node says about its own health and that of the others.

use std::fs;

use serde_json::json;

use crate::harness::{Cluster, Proxy, wait_until};

/// Wipes each node in turn, and goes on to the next the moment that it says it is ready.
fn replace_every_disk_over_a_slow_link(flags: &str) {
    let mut cluster = Cluster::plan(3, &[flags]);
    let proxy = Proxy::in_front_of(&mut cluster);
    cluster.found();
    let value = "x".repeat(100_000);
    (0..30).for_each(|n| cluster.node(1).put(&n.to_string(), &value));
    // Without this, the first wipe could take one of only two copies of the last write.
    cluster.assert_same_state();
    proxy.throttle(2_000_000);

    for id in [3, 1, 2] {
        let written = cluster.node(id).status()["commit"].as_u64();
        cluster.wipe(&[id]);
        cluster.start(id);
        let node = cluster.node(id);
        wait_until("the node to be ready", || {
            let ready = node.send("GET /ready", "").code == 200;
            let status = node.status();
            let votes = status["voters"].as_array().unwrap().contains(&json!(id));
            assert!(
                !votes || status["last_index"].as_u64() > written,
                "a voter too soon: {status}"
            );
            assert!(!ready || (votes && status["outgoing"] == json!([])), "too soon: {status}");
            ready
        });
        assert!(node.get("29?read=stale").is_some());
    }
    cluster.node(1).put("quorum", "is still there");
    cluster.assert_same_state();
}

#[test]
fn a_node_that_replays_the_log_is_ready_only_once_it_votes_again() {
    replace_every_disk_over_a_slow_link("--snapshot-every 1000");
}

#[test]
fn a_node_that_needs_a_snapshot_is_ready_only_once_it_votes_again() {
    replace_every_disk_over_a_slow_link("--snapshot-every 8");
}

#[test]
fn a_learner_is_ready_once_it_is_added_and_no_node_is_without_a_leader() {
    let mut cluster = Cluster::new(1, &[Cluster::BRISK]);
    cluster.node(1).insist("GET /ready", "").is(200);
    cluster.start(2);
    let learner = cluster.node(2);
    learner.send("GET /ready", "").fails(503, "waits to be added");
    assert_eq!(learner.metric("raft_waiting"), 1.0);

    cluster.node(1).insist("PUT /members/2?learner", cluster.address(2)).is(204);
    learner.insist("GET /ready", "").is(200);
    learner.insist("GET /can-stop", "").is(200);
    wait_until("the gauge", || learner.metric("raft_waiting") == 0.0);
    cluster.node(1).send("GET /can-stop", "").is(503);

    cluster.kill(&[1]);
    learner.send("GET /ready", "").is(503);
}

#[test]
fn every_node_shows_a_dead_one_and_none_can_stop_until_it_is_back() {
    let mut cluster = Cluster::new(3, &[]);
    let wait_to_show = |cluster: &Cluster, down: &[u64]| {
        wait_until(&format!("every node to show {down:?} as down"), || {
            cluster.clients().iter().all(|node| node.status()["unreachable"] == json!(down))
        });
    };
    cluster.clients().iter().for_each(|node| drop(node.insist("GET /can-stop", "").is(200)));

    cluster.kill(&[3]);
    // At once, before any timeout has told them.
    cluster.clients().iter().for_each(|node| drop(node.send("GET /can-stop", "").is(503)));
    wait_to_show(&cluster, &[3]);
    cluster.node(2).insist("GET /ready", "").is(200);

    cluster.start(3);
    wait_to_show(&cluster, &[]);
    cluster.clients().iter().for_each(|node| drop(node.insist("GET /can-stop", "").is(200)));
}

#[test]
fn a_node_whose_directory_is_deleted_stops_and_says_so() {
    let mut cluster = Cluster::new(3, &[Cluster::BRISK]);
    cluster.node(1).put("k", "v");
    // A follower, and then the leader.
    for id in [3, 1] {
        wait_until("the directory to go", || fs::remove_dir_all(cluster.path(id)).is_ok());
        let log = cluster.exits(id, 1);
        let last = log.lines().last().unwrap();
        assert!(last.contains(cluster.path(id).to_str().unwrap()), "{last}");
        cluster.start(id);
        cluster.node(id).insist("GET /ready", "").is(200);
        assert_eq!(cluster.node(id).get("k").unwrap(), "v");
    }
}
