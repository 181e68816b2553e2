//! `raft-kv --shards`: hosts that spread the keys over many groups.

mod counts;
mod faults;
mod leadership;
mod membership;
mod recovery;
mod routes;

use serde_json::{Value, json};

use crate::harness::{Client, Cluster, wait_for, wait_until};

/// Starts founders 1 to `size`, and waits until their shards are in place.
#[track_caller]
fn hosts(size: u64, flags: &[&str]) -> Cluster {
    let mut cluster = Cluster::plan(size, flags);
    (1..=size).for_each(|id| cluster.start(id));
    settle(&cluster);
    cluster
}

/// Four hosts with eight shards, once each has its six replicas. After that, none moves.
#[track_caller]
fn four_hosts() -> Cluster {
    let cluster = hosts(4, &[Cluster::BRISK, "--shards 8"]);
    wait_until("an even spread", || {
        cluster
            .clients()
            .iter()
            .all(|host| [count(host, "hosted"), count(host, "moving")] == [6, 0])
    });
    cluster
}

/// Waits until every running host is ready, no replica moves, and every shard has one leader and
/// all its replicas on those hosts.
#[track_caller]
fn settle(cluster: &Cluster) {
    let hosts = cluster.clients();
    hosts.iter().for_each(|host| drop(host.insist("GET /ready", "").is(200)));
    wait_until("the shards to settle", || {
        let total = count(&hosts[0], "total");
        let sum = |name| hosts.iter().map(|host| count(host, name)).sum::<u64>();
        let replicas = total * hosts.len().min(3) as u64;
        ["moving", "unready", "hosted", "led"].map(sum) == [0, 0, replicas, total]
    });
}

#[track_caller]
fn count(host: &Client, name: &str) -> u64 {
    host.status()["shards"][name].as_u64().unwrap()
}

#[track_caller]
fn locate(host: &Client, key: &str) -> Value {
    host.insist(&format!("GET /where/{key}"), "").is(200).json()
}

/// A key, and where it is, for which `wanted` holds.
#[track_caller]
fn key_where(host: &Client, wanted: impl Fn(&Value) -> bool) -> (String, Value) {
    let mut keys = (0..).map(|n| format!("key-{n}"));
    wait_for("a key in the right place", || {
        let mut some = keys.by_ref().take(16).map(|key| (locate(host, &key), key));
        some.find(|(at, _)| wanted(at)).map(|(at, key)| (key, at))
    })
}

fn is_on(at: &Value, host: u64) -> bool {
    at["replicas"].as_array().unwrap().contains(&json!(host))
}

/// Checks that all replicas of each shard, which must be running, hold the same state.
#[track_caller]
fn assert_same_state(cluster: &Cluster) {
    let hosts = cluster.clients();
    // Among three hosts, each has every shard.
    for host in &hosts[..if hosts.len() > 3 { hosts.len() } else { 1 }] {
        let result = wait_for("every replica's digest", || {
            let result = host.insist("POST /digests", "").is(200).json();
            let shards = result["shards"].as_object().unwrap();
            let is_whole =
                |it: &Value| it["digests"].as_object().unwrap().len() == hosts.len().min(3);
            (shards.len() as u64 == count(host, "hosted") && shards.values().all(is_whole))
                .then_some(result)
        });
        assert_eq!(result["diverged"], json!([]), "{result}");
    }
}
