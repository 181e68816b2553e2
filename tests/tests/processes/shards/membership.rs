//! Hosts that come, go and move.

use std::time::Instant;

use serde_json::json;

use super::{assert_same_state, count, hosts, settle};
use crate::harness::{Cluster, Load, wait_until};

#[test]
fn a_host_joins_gets_its_share_leaves_and_comes_back() {
    let mut cluster = hosts(3, &[Cluster::BRISK, "--shards 12 --join"]);
    let load = Load::start(cluster.clients());
    for _ in 0..2 {
        cluster.start(4);
        let four = cluster.node(4);
        wait_until("replicas and leaders to arrive", || count(&four, "led") > 0);
        settle(&cluster);
        load.advance(20);

        four.insist("POST /leave", "").is(204);
        cluster.exits(4, 0);
        settle(&cluster);
        assert_eq!(cluster.node(1).insist("POST /leave", "").code, 400, "two hosts are too few");
    }
    load.finish().assert_kept_among(&cluster.clients());
    assert_same_state(&cluster);
}

#[test]
fn a_rolling_restart_fails_no_request_to_a_running_host() {
    let mut cluster = hosts(3, &["--shards 16 --snapshot-every 5 --request-timeout-ms 30000"]);
    let load = Load::start(cluster.clients());
    let mut outages = Vec::new();
    for id in 1..=3 {
        load.advance(30);
        cluster.node(id).insist("GET /can-stop", "").is(200);
        let began = Instant::now();
        cluster.stop(id);
        load.advance(30);
        cluster.start(id);
        outages.push((id, began, Instant::now()));
        cluster.node(id).insist("GET /ready", "").is(200);
    }
    let writes = load.finish();
    writes.assert_failed_only_during(&outages);
    writes.assert_kept_among(&cluster.clients());
}

#[test]
fn hosts_are_found_at_new_addresses() {
    let mut cluster = hosts(3, &[Cluster::BRISK, "--shards 8"]);
    cluster.node(1).put("k", "v");

    cluster.stop(3);
    cluster.allot(3);
    cluster.start(3);
    cluster.node(1).insist("PUT /members/3", cluster.address(3)).is(204);
    settle(&cluster);

    cluster.kill(&[1, 2, 3]);
    (1..=3).for_each(|id| cluster.allot(id));
    let moved = format!("--moved {}", cluster.peers());
    for id in 1..=3 {
        cluster.set_flags(id, &moved);
        cluster.start(id);
    }
    assert_eq!(cluster.node(2).get("k").unwrap(), "v");
    wait_until("both of its new addresses to be recorded", || {
        let status = cluster.node(1).status();
        json!([status["members"]["2"], status["hosts"]["2"]["url"]])
            == json!([cluster.address(2), format!("http://{}", cluster.node(2).address)])
    });
    assert_same_state(&cluster);
}

#[test]
fn an_empty_host_with_never_found_makes_no_cluster_and_no_shard() {
    let mut cluster = Cluster::plan(1, &[Cluster::BRISK, "--shards 4 --request-timeout-ms 1000"]);
    cluster.set_flags(1, "--never-found");
    cluster.start(1);
    cluster.node(1).send("PUT /kv/k", "v").fails(503, "never");
    let status = cluster.node(1).status();
    assert_eq!(json!([status["cluster"], status["shards"]["total"]]), json!([null, 0]));
}
