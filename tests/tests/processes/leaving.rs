//! `POST /leave`.

use std::io::Write;
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::json;
use socket2::SockRef;

use crate::harness::{Cluster, Load, wait_for, wait_until};

/// Asks them all at once. Each must answer 204, and then exit with code 0.
#[track_caller]
pub(crate) fn leave_at_once(cluster: &mut Cluster, ids: &[u64]) {
    thread::scope(|scope| {
        for node in ids.iter().map(|id| cluster.node(*id)) {
            // A busy machine can make a call time out. But no answer may be lost.
            let answer = move || Some(node.send("POST /leave", "")).filter(|it| it.code < 503);
            scope.spawn(move || wait_for("a node to leave", &answer).is(204));
        }
    });
    ids.iter().for_each(|id| drop(cluster.exits(*id, 0)));
}

#[test]
fn the_leader_and_a_follower_leave_at_once_under_load_at_the_first_try() {
    let mut cluster = Cluster::new(5, &["--election-timeout-ms 2000"]);
    let load = Load::start(cluster.clients());
    load.advance(20);
    thread::scope(|scope| {
        for node in [1, 2].map(|id| cluster.node(id)) {
            scope.spawn(move || node.send("POST /leave", "").is(204));
        }
    });
    [1, 2].into_iter().for_each(|id| drop(cluster.exits(id, 0)));
    cluster.wait_for_voters(&[3, 4, 5]);
    assert_eq!(cluster.node(3).status()["learners"], json!([]));
    load.advance(20);
    load.finish().assert_kept_by(&cluster.clients());

    // Without `--join`, it stays out.
    cluster.start(2);
    assert!(cluster.exits(2, 0).contains("removed"));
}

#[test]
fn a_node_leaves_although_its_client_hangs_up() {
    let mut cluster = Cluster::new(3, &[Cluster::BRISK, "--request-timeout-ms 60000"]);
    for (id, resets) in [(3, false), (2, true)] {
        // Nothing can be decided while these are paused, so the client is gone before that.
        (1..id).for_each(|other| cluster.process(other).signal(Signal::STOP));
        let mut stream = TcpStream::connect(cluster.node(id).address).unwrap();
        stream.write_all(b"POST /leave HTTP/1.1\r\nHost: kv\r\n\r\n").unwrap();
        // A reset would discard a request that is still unread.
        cluster.node(id).waits_because("no leader");
        SockRef::from(&stream).set_linger(resets.then_some(Duration::ZERO)).unwrap();
        drop(stream);
        (1..id).for_each(|other| cluster.process(other).signal(Signal::CONT));
        cluster.exits(id, 0);
        wait_until("it to be out", || {
            cluster.node(1).status()["members"][id.to_string()].is_null()
        });
    }
}

#[test]
fn a_node_that_cannot_leave_says_why_and_goes_on_serving() {
    let mut cluster = Cluster::new(3, &[Cluster::BRISK, "--request-timeout-ms 1000"]);
    let one = cluster.node(1);
    one.put("k", "v");
    one.send("GET /leave", "").fails(405, "POST");
    one.send("POST /leave?force", "").fails(400, "force");

    cluster.kill(&[3]);
    wait_until("a refusal for the quorum that would be left", || {
        let refusal = one.send("POST /leave", "");
        assert!(refusal.code >= 503, "{refusal:?}");
        refusal.code == 503 && refusal.text().contains("no live quorum")
    });
    one.put("k", "still served");

    cluster.kill(&[2]);
    one.waits_because("no leader");
    one.send("POST /leave", "").fails(503, "no leader");
    assert_eq!(one.get("k?read=stale").unwrap(), "still served");

    [2, 3].into_iter().for_each(|id| cluster.start(id));
    cluster.wait_for_voters(&[1, 2, 3]);
    leave_at_once(&mut cluster, &[2, 3]);
    one.insist("POST /leave", "").fails(400, "voter");
    one.insist("GET /ready", "").is(200);
    one.put("k", "by the last voter");
}
