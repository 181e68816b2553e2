//! Hosts with priorities, and hosts that are witnesses.

use std::time::Duration;

use serde_json::json;

use super::{count, locate, settle};
use crate::harness::{Cluster, Load, wait_until};

const SHARDS: u64 = 4;

fn hosts_with(flags: [&str; 3]) -> Cluster {
    let mut cluster = Cluster::plan(3, &[Cluster::BRISK, "--snapshot-every 4"]);
    for (id, flags) in (1..).zip(flags) {
        cluster.set_flags(id, &format!("--shards {SHARDS} {flags}"));
        cluster.start(id);
    }
    settle(&cluster);
    cluster
}

#[track_caller]
fn wait_to_lead_all(cluster: &Cluster, id: u64) {
    wait_until(&format!("host {id} to lead all"), || count(&cluster.node(id), "led") == SHARDS);
}

/// The witness has the lowest id, so it is the founder that founds.
#[test]
fn a_witness_host_redirects_clients_and_passes_every_write_on() {
    let mut cluster = hosts_with(["--witness", "--priority 1", ""]);
    let [witness, leader, follower] = [1, 2, 3].map(|id| cluster.node(id));
    wait_to_lead_all(&cluster, 2);
    assert_eq!(witness.status()["witnesses"], json!([1]));
    assert_eq!(locate(&witness, "k")["replicas"], json!([2, 3, 1]));
    for request in ["PUT /kv/k", "GET /kv/k?read=stale", "POST /sessions?key=k"] {
        witness.direct().send(request, "").fails(307, "does not hold");
    }
    for request in ["POST /backup", "POST /digests"] {
        witness.send(request, "").fails(503, "is a witness");
    }
    let session = witness.insist("POST /sessions?key=n", "").is(200).text();
    let increment = || witness.in_session(&session, 1).insist("POST /kv/n/incr", "").is(200).text();

    cluster.stop(3);
    assert_eq!(increment(), "1");
    let load = Load::start(vec![leader.clone(), witness.clone()]);
    load.advance(50);
    wait_until("several snapshots of each shard", || {
        leader.metric("raft_snapshots_taken_total") >= 4.0 * SHARDS as f64
    });
    let writes = load.finish();
    wait_until("the status and the gauge to show what host 3 lacks", || {
        leader.status()["witness_bytes"] != 0 && leader.metric("raft_host_witness_bytes") > 0.0
    });
    cluster.wipe(&[2]);
    cluster.start(3);

    writes.assert_kept_among(&[follower.clone(), witness.clone()]);
    assert_eq!(increment(), "1");
    witness.put("more", "writes");
    assert_eq!(follower.get("more").unwrap(), "writes");

    cluster.stop(1);
    cluster.set_flags(1, "--shards 5 --witness");
    cluster.start(1);
    assert!(cluster.exits(1, 1).contains("--shards 5, and its cluster has 4"));
}

#[test]
fn the_live_host_with_the_highest_priority_leads_every_shard() {
    let mut cluster = hosts_with(["--priority 1", "--priority 2", "--priority 3"]);
    wait_to_lead_all(&cluster, 3);
    cluster.kill(&[3]);
    wait_to_lead_all(&cluster, 2);

    let load = Load::paced(cluster.clients(), Duration::from_millis(20));
    load.advance(10);
    cluster.start(3);
    wait_to_lead_all(&cluster, 3);
    cluster.node(1).insist("PUT /priority", "4").is(204);
    wait_to_lead_all(&cluster, 1);
    load.advance(10);
    load.finish().assert_none_failed();
}
