//! Priorities, witnesses, and the replacing of a silent leader.

use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Cluster, Load, Proxy, wait_until};

#[test]
fn a_witness_passes_every_write_to_a_follower_that_missed_them() {
    let mut cluster = Cluster::plan(3, &[Cluster::BRISK, "--snapshot-every 10"]);
    cluster.set_flags(1, "--priority 1");
    cluster.set_flags(3, "--witness");
    cluster.found();
    let [leader, follower, witness] = [1, 2, 3].map(|id| cluster.node(id));
    follower.insist("GET /ready", "").is(200);

    cluster.stop(2);
    let load = Load::start(vec![leader.clone()]);
    load.advance(50);
    wait_until("several snapshots", || leader.metric("raft_snapshots_taken_total") >= 4.0);
    let writes = load.finish();
    cluster.wipe(&[1]);
    cluster.start(2);

    writes.assert_kept_by(std::slice::from_ref(&follower));
    follower.put("more", "writes");
    assert_eq!(follower.get("more").unwrap(), "writes");

    assert_eq!(witness.status()["witnesses"], json!([3]));
    let reads = ["GET /kv/more", "GET /kv/more?read=stale", "POST /backup", "POST /digests"];
    for request in reads.into_iter().chain(["PUT /kv/more", "POST /sessions"]) {
        witness.send(request, "").fails(503, "is a witness");
    }
    witness.send("PUT /priority", "1").fails(400, "is a witness");
}

#[test]
fn the_live_node_with_the_highest_priority_leads_and_no_call_fails_in_a_handover() {
    let mut cluster = Cluster::plan(3, &[]);
    for id in 1..=3 {
        cluster.set_flags(id, &format!("--priority {id}"));
        cluster.start(id);
    }
    wait_until("node 3 to lead", || cluster.leader() == 3);
    cluster.kill(&[3]);
    wait_until("node 2 to lead", || cluster.leader() == 2);

    let load = Load::paced(cluster.clients(), Duration::from_millis(20));
    load.advance(10);
    cluster.start(3);
    wait_until("node 3 to lead again", || cluster.leader() == 3);
    load.advance(10);

    cluster.node(1).insist("PUT /priority", "4").is(204);
    assert_eq!(cluster.node(1).status()["priorities"], json!({ "1": 4, "2": 2, "3": 3 }));
    wait_until("node 1 to lead", || cluster.leader() == 1);
    load.advance(10);
    load.finish().assert_none_failed();
}

/// Has node 1 lead, with an election timeout that is longer than any wait of a test. Founding takes
/// a few of those, so it is done with a short one.
fn start_with_suspicion(cluster: &mut Cluster, suspect_after: Duration) {
    (1..=3).for_each(|id| cluster.set_flags(id, Cluster::BRISK));
    cluster.found();
    cluster.assert_same_state();
    cluster.kill(&[1, 2, 3]);
    let millis = suspect_after.as_millis();
    for id in 1..=3 {
        cluster.set_flags(id, &format!("--election-timeout-ms 100000 --suspect-after-ms {millis}"));
        cluster.start(id);
    }
    cluster.elect(1);
    cluster.clients().iter().for_each(|node| node.put("all", "follow"));
}

#[test]
fn a_frozen_leader_is_replaced_with_no_election_timeout() {
    let mut cluster = Cluster::plan(3, &[]);
    start_with_suspicion(&mut cluster, Duration::from_millis(500));
    let frozen = cluster.leader();
    let follower = cluster.node(frozen % 3 + 1);

    cluster.process(frozen).signal(Signal::STOP);
    follower.put("k", "written meanwhile");
    assert_ne!(follower.status()["leader"], frozen);

    cluster.process(frozen).signal(Signal::CONT);
    assert_eq!(cluster.node(frozen).get("k").unwrap(), "written meanwhile");
}

#[test]
fn a_large_value_on_slow_links_does_not_depose_the_leader() {
    // As in `Cluster::STEADY`, a busy machine causes no silence this long.
    const SUSPECT_AFTER: Duration = Duration::from_secs(5);
    const RATE: u32 = 64 << 10;
    let mut cluster = Cluster::plan(3, &["--request-timeout-ms 60000"]);
    let proxy = Proxy::in_front_of(&mut cluster);
    start_with_suspicion(&mut cluster, SUSPECT_AFTER);
    let terms = || Vec::from_iter(cluster.clients().iter().map(|it| it.status()["term"].clone()));
    let before = terms();

    proxy.throttle(RATE);
    let began = Instant::now();
    cluster.node(1).send("PUT /kv/large", vec![7; 7 * RATE as usize]).is(204);
    assert!(began.elapsed() > SUSPECT_AFTER, "no heartbeat waited for long enough");
    assert_eq!(terms(), before);
}
