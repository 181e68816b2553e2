//! Each route, and each way in which it fails.

use serde_json::json;

use crate::harness::{Cluster, Port, wait_until};

#[test]
fn any_node_stores_any_bytes_under_any_key() {
    let cluster = Cluster::new(3, &[Cluster::STEADY, "--lease-reads"]);
    let [one, two, three] = [1, 2, 3].map(|id| cluster.node(id));
    let value: Vec<u8> = (0..=255).collect();
    two.send("PUT /kv/%00%FF%2f+x", &value).is(204);
    for node in [&one, &two, &three] {
        for query in ["", "?read=linearizable", "?read=lease", "?read=stale"] {
            assert_eq!(node.send(&format!("GET /kv/%00%ff/%2Bx{query}"), "").is(200).body, value);
        }
    }
    three.send("GET /kv/%00%FE%2f+x", "").fails(404, "no such key");

    one.send("PUT /kv/empty", "").is(204);
    assert_eq!(three.get("empty").unwrap(), "");
    two.send("DELETE /kv/empty", "").is(204);
    two.send("DELETE /kv/empty", "").is(204);
    assert_eq!(one.get("empty"), None);

    let large = vec![7; (4 << 20) - 64];
    two.send("PUT /kv/large", &large).is(204);
    assert!(three.send("GET /kv/large", "").is(200).body == large);
    cluster.assert_same_state();
}

#[test]
fn compare_and_set_writes_only_over_the_named_value() {
    let cluster = Cluster::new(1, &[Cluster::BRISK]);
    let node = cluster.node(1);
    node.send("PUT /kv/k?prev=", "new").fails(412, "prev");
    node.put("k", b"\xff a+&");
    node.send("PUT /kv/k?prev=other", "new").fails(412, "prev");
    node.send("PUT /kv/k?prev=%FF+a%2B%26", "").is(204);
    node.send("PUT /kv/k?prev=", "last").is(204);
    node.send("PUT /kv/k?perv=other", "typo").fails(400, "perv");
    node.send("PUT /kv/k?prev=last&prev=other", "twice").fails(400, "twice");
    node.send("DELETE /kv/k?prev=other", "").fails(400, "prev");
    assert_eq!(node.get("k").unwrap(), "last");
}

#[test]
fn an_increment_that_cannot_be_done_changes_nothing() {
    let cluster = Cluster::new(1, &[Cluster::BRISK]);
    let node = cluster.node(1);
    assert_eq!(node.send("POST /kv/n/incr", "").is(200).text(), "1");
    assert_eq!(node.send("POST /kv/n/incr", "").is(200).text(), "2");
    assert_eq!(node.get("n").unwrap(), "2");
    node.put("n", "-5");
    assert_eq!(node.send("POST /kv/n/incr", "").is(200).text(), "-4");
    for value in [&b"ten"[..], b"", b"1.5", b"\xff", b"9223372036854775807"] {
        node.put("n", value);
        node.send("POST /kv/n/incr", "").fails(400, "64-bit number");
        assert_eq!(node.send("GET /kv/n", "").body, value);
    }
}

#[test]
fn a_session_repeats_its_answers_on_any_node_and_after_a_restart() {
    let mut cluster = Cluster::new(3, &[Cluster::BRISK, "--snapshot-every 5"]);
    let [one, two] = [1, 2].map(|id| cluster.node(id));
    let session = one.insist("POST /sessions", "").is(200).text();
    for sequence in 1..=40 {
        for node in [&one, &two] {
            let reply = node.in_session(&session, sequence).insist("POST /kv/n/incr", "");
            assert_eq!(reply.is(200).text(), sequence.to_string());
        }
    }
    cluster.kill(&[1, 2, 3]);
    cluster.found();
    assert_eq!(two.in_session(&session, 30).insist("POST /kv/n/incr", "").is(200).text(), "30");

    two.in_session(&session, 1).insist("POST /kv/n/incr", "").fails(400, "no longer kept");
    two.in_session(&session, 0).insist("POST /kv/n/incr", "").fails(400, "start at 1");
    two.in_session("0", 1).insist("POST /kv/n/incr", "").fails(400, "session is unknown");
    two.in_session("x", 1).send("POST /kv/n/incr", "").fails(400, "Raft-Session");
    two.with_header("Raft-Session", &session).send("POST /kv/n/incr", "").fails(400, "both");
    assert_eq!(one.get("n").unwrap(), "40");
}

#[test]
fn a_malformed_request_is_told_why() {
    let cluster = Cluster::new(1, &[Cluster::BRISK]);
    for (line, body, code, words) in [
        ("GET /kv/", "", 400, "empty"),
        ("GET /kv/a%zz", "", 400, "hex"),
        ("PUT /kv/a?prev=%4", "", 400, "hex"),
        ("GET /kv/a?read=fresh", "", 400, "linearizable, lease or stale"),
        ("POST /kv/a", "", 405, "GET, PUT, DELETE"),
        ("PUT /status", "", 405, "GET"),
        ("POST /ready", "", 405, "GET"),
        ("GET /leader/1", "", 405, "POST"),
        ("GET /priority", "", 405, "PUT"),
        ("PUT /priority", "", 400, "whole number"),
        ("PUT /priority", "4294967296", 400, "whole number"),
        ("GET /nothing", "", 404, "no such route"),
        ("POST /leader/one", "", 400, "whole number"),
        ("POST /leader/9", "", 400, "not a voter"),
        ("PUT /members/-1", "127.0.0.1:1", 400, "whole number"),
        ("PUT /members/2", "", 400, "HOST:PORT"),
        ("PUT /members/2", "no\nport", 400, "host:port"),
        ("PUT /members/2?learner=perhaps", "127.0.0.1:1", 400, "learner"),
        ("DELETE /members/9", "", 400, "not a member"),
        ("DELETE /members/1", "", 400, "voter"),
        ("POST /backup?path=elsewhere", "", 400, "path"),
    ] {
        cluster.node(1).send(line, body).fails(code, words);
    }
    assert_eq!(cluster.node(1).try_raw(b"\x01\x02 garbage\r\n\r\n").unwrap().code, 400);
}

#[test]
fn an_oversized_body_is_refused_however_it_is_sent() {
    let cluster = Cluster::new(1, &[Cluster::BRISK]);
    let node = cluster.node(1);
    // The first fits as a body, and not with its key as a command.
    for size in [4 << 20, (4 << 20) + 1, 20 << 20, 100 << 20] {
        node.send("PUT /kv/big", vec![0; size]).fails(413, "4194304");
    }
    let head = "PUT /kv/big HTTP/1.1\r\nHost: kv\r\nConnection: close\r\n";
    let chunk = format!("100000\r\n{}\r\n", "x".repeat(1 << 20));
    for rest in [
        format!("Transfer-Encoding: chunked\r\n\r\n{}0\r\n\r\n", chunk.repeat(9)),
        format!("Transfer-Encoding: chunked\r\n\r\n{}0\r\n\r\n", chunk.repeat(100)),
        // A client need not wait for the 100 that it asks for.
        format!(
            "Content-Length: 40000000\r\nExpect: 100-continue\r\n\r\n{}",
            "x".repeat(40_000_000)
        ),
        "Content-Length: 999999999999\r\n\r\n".into(),
        "Content-Length: 5000000\r\nExpect: 100-continue\r\n\r\n".into(),
    ] {
        node.try_raw(format!("{head}{rest}").as_bytes()).unwrap().fails(413, "4194304");
    }
    assert_eq!(node.get("big"), None);
}

#[test]
fn without_a_quorum_a_write_is_first_unknown_and_then_refused() {
    let mut cluster = Cluster::new(3, &["--election-timeout-ms 3000 --request-timeout-ms 500"]);
    let node = cluster.node(1);
    node.put("k", "before");
    cluster.kill(&[2, 3]);
    node.send("PUT /kv/other", "perhaps").fails(504, "outcome unknown");

    wait_until("the leader to step down", || node.status()["leader"].is_null());
    node.send("PUT /kv/k", "refused").fails(503, "not applied");
    node.send("GET /kv/k", "").fails(503, "not applied");
    node.send("POST /backup", "").fails(503, "no backup");
    assert_eq!(node.get("k?read=stale").unwrap(), "before");
    assert!(node.status()["waiting"].as_str().unwrap().contains("majority"));

    cluster.start(2);
    cluster.elect(1);
    assert_eq!(node.get("k").unwrap(), "before");
}

#[test]
fn a_change_that_needs_a_silent_node_is_certainly_not_applied() {
    let mut cluster = Cluster::new(3, &["--election-timeout-ms 3000 --request-timeout-ms 2000"]);
    let (node, nobody) = (cluster.node(2), Port::reserve());
    cluster.kill(&[3]);
    std::thread::scope(|scope| {
        scope.spawn(|| node.send("DELETE /members/2", "").fails(503, "no live quorum"));
        scope.spawn(|| node.send("POST /leader/3", "").fails(503, "does not answer"));
        node.send("PUT /members/4", nobody.address.to_string()).fails(503, "does not answer");
    });
    let status = cluster.node(1).status();
    assert_eq!([&status["voters"], &status["learners"]], [&json!([1, 2, 3]), &json!([])]);
}

#[test]
fn status_metrics_and_the_page_describe_the_cluster() {
    let cluster = Cluster::new(3, &[Cluster::STEADY, "--threads 2"]);
    let [one, two] = [1, 2].map(|id| cluster.node(id));
    two.put("k", "v");
    let status = two.status();
    let expected =
        json!({"id": 2, "role": "follower", "leader": 1, "voters": [1, 2, 3], "learners": []});
    for (field, value) in expected.as_object().unwrap() {
        assert_eq!(&status[field], value, "{field}");
    }
    assert!(["term", "commit", "applied"].iter().all(|field| status[field].as_u64() >= Some(1)));
    assert_eq!(status["members"]["3"], cluster.address(3));

    two.send("POST /leader/2", "").is(204);
    assert_eq!(two.status()["role"], "leader");
    two.put("k", "w");
    wait_until("the metrics", || one.metric("raft_commands_total") == 2.0);
    assert_eq!(two.metric("raft_term"), two.status()["term"].as_f64().unwrap());
    assert!(two.metric("raft_commit_seconds_count") >= 1.0);
    let text = two.send("GET /metrics", "").text();
    for name in ["raft_sync_seconds_bucket", "raft_follower_lag_entries", "raft_role"] {
        assert!(text.contains(name), "{name}");
    }

    let page = one.send("GET /", "").is(200);
    assert!(page.head.contains("text/html") && page.head.contains("default-src 'none'"));
    assert!(page.text().starts_with("<!doctype html>"));
}
