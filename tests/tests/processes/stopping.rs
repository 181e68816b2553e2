//! SIGTERM and Ctrl-C.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Instant;

use rustix::process::Signal;

use crate::harness::{Client, Cluster, Load, PATIENCE, Reply, wait_until};

#[test]
fn a_rolling_restart_fails_no_request_to_a_running_node() {
    let mut cluster = Cluster::new(3, &["--snapshot-every 20 --request-timeout-ms 30000"]);
    let load = Load::start(cluster.clients());
    let mut outages = Vec::new();
    for id in [1, 2, 3, 1, 2, 3] {
        load.advance(30);
        let began = Instant::now();
        cluster.stop(id);
        // In the second round a node is away for so long that it needs a snapshot.
        load.advance(if outages.len() < 3 { 0 } else { 80 });
        cluster.start(id);
        outages.push((id, began, Instant::now()));
    }
    load.advance(30);
    let writes = load.finish();
    writes.assert_failed_only_during(&outages);
    writes.assert_kept_by(&cluster.clients());
}

#[test]
fn a_leader_finishes_its_requests_and_hands_over_before_it_exits() {
    let flags = "--election-timeout-ms 5000 --request-timeout-ms 30000";
    let mut cluster = Cluster::new(3, &[flags]);
    let address = cluster.node(1).address;
    let _idle = TcpStream::connect(address).unwrap();
    let mut slow = TcpStream::connect(address).unwrap();
    slow.set_read_timeout(Some(PATIENCE)).unwrap();
    let head =
        "PUT /kv/k HTTP/1.1\r\nHost: kv\r\nExpect: 100-continue\r\nContent-Length: 4\r\n\r\n";
    slow.write_all(head.as_bytes()).unwrap();
    slow.read_exact(&mut [0; "HTTP/1.1 100 Continue\r\n\r\n".len()]).unwrap();

    cluster.process(1).signal(Signal::INT);
    wait_until("the port to close", || TcpStream::connect(address).is_err());
    slow.write_all(b"late").unwrap();
    let mut answer = Vec::new();
    slow.read_to_end(&mut answer).unwrap();
    Reply::parse(&answer).unwrap().is(204);

    let log = cluster.exits(1, 0);
    let successor = cluster.leader();
    assert!(log.contains(&format!("leader={successor}")), "it left before node {successor} led");
    assert_eq!(cluster.node(2).get("k").unwrap(), "late");
}

#[test]
fn a_node_with_no_cluster_prints_its_ports_and_stops_cleanly() {
    let mut cluster = Cluster::plan(1, &[]);
    cluster.start_with(1, &mut cluster.stray(1, &cluster.path(1), "127.0.0.1:0", "127.0.0.1:0"));
    let output = cluster.process(1).output();
    let http = output.split_once("clients on http://").unwrap().1.lines().next().unwrap();
    let status = Client::new(1, http.parse().unwrap()).status();
    assert!(output.contains(&format!("peers on {},", status["address"].as_str().unwrap())));
    assert!(status["waiting"].as_str().unwrap().contains("waits to be added"));
    cluster.stop(1);
}
