//! What each route answers on a host.

use std::collections::BTreeSet;

use serde_json::json;

use super::{count, four_hosts, hosts, is_on, key_where, locate, settle};
use crate::harness::{Authority, Cluster, Process, wait_until};
use crate::tls;

#[test]
fn every_host_serves_every_key_or_names_a_host_that_does() {
    let mut cluster = four_hosts();
    let (one, two) = (cluster.node(1), cluster.node(2));
    let mut shards = BTreeSet::new();
    for (n, host) in (0..60).zip(cluster.clients().iter().cycle()) {
        let key = format!("a%20b/{n}");
        host.put(&key, "old");
        two.insist(&format!("PUT /kv/{key}?prev=old"), "new").is(204);
        let at = locate(host, &key);
        assert_eq!(at["replicas"].as_array().unwrap().len(), 3);
        assert_eq!(locate(&one, &key)["shard"], at["shard"]);
        let reply = host.direct().insist(&format!("GET /kv/{key}"), "");
        assert_eq!(reply.code, if is_on(&at, host.id) { 200 } else { 307 }, "{at}");
        assert_eq!(host.get(&key).unwrap(), "new");
        shards.insert(at["shard"].as_u64().unwrap());
    }
    assert!(shards.into_iter().eq(0..8));

    let (key, at) = key_where(&one, |at| !is_on(at, 1));
    let origins: Vec<_> =
        (2..=4).map(|id| format!("http://{}", cluster.node(id).address)).collect();
    for (method, target) in [
        ("GET", format!("/kv/{key}?read=stale")),
        ("PUT", format!("/kv/{key}?prev=a+%26b")),
        ("DELETE", format!("/kv/{key}")),
        ("POST", format!("/kv/{key}/incr")),
        ("POST", format!("/sessions?key={key}")),
    ] {
        let reply = one.direct().send(&format!("{method} {target}"), "").is(307);
        assert!(origins.iter().any(|it| reply.location() == format!("{it}{target}")), "{reply:?}");
    }
    assert_eq!(one.get(&key), None, "a redirected write is not applied");

    // A client that follows the redirect must not be sent to a dead host for ever.
    let dead = at["replicas"][0].as_u64().unwrap();
    cluster.kill(&[dead]);
    wait_until("a redirect to a host that is up", || {
        let reply = one.direct().send(&format!("GET /kv/{key}"), "").is(307);
        !reply.location().contains(&cluster.node(dead).address.to_string())
    });
    one.put(&key, "served by the other two");
}

#[test]
fn a_redirect_names_an_address_that_clients_can_use() {
    let authority = Authority::new("ours");
    let mut cluster = tls::plan_with(&authority, "--election-timeout-ms 400 --shards 1");
    for id in 1..=3 {
        let slot = &cluster.nodes[&id];
        let (listen, http) = (cluster.address(id), format!("0.0.0.0:{}", slot.http.address.port()));
        let mut command = cluster.stray(id, &cluster.path(id), &listen, &http);
        command.args(["--peers", &cluster.peers()]).args(&slot.flags);
        if id == 3 {
            command.args(["--advertise-http", "db-3.example:443"]);
        }
        cluster.start_with(id, &mut command);
    }
    settle(&cluster);
    cluster.node(3).put("k", "over TLS");
    assert_eq!(cluster.node(1).get("k").unwrap(), "over TLS");
    let urls = || [2, 3].map(|id| cluster.node(1).status()["hosts"][id.to_string()]["url"].clone());
    let expected =
        [format!("https://{}", cluster.node(2).address), "https://db-3.example:443".into()];
    wait_until("the addresses to be recorded", || json!(urls()) == json!(expected));
}

#[test]
fn a_session_works_for_the_keys_of_its_shard_and_no_other() {
    let cluster = hosts(3, &[Cluster::BRISK, "--shards 8"]);
    let one = cluster.node(1);
    let shard = locate(&one, "a%20b/c")["shard"].clone();
    let session = one.insist("POST /sessions?key=a+b/c", "").is(200).text();
    let (near, _) = key_where(&one, |at| at["shard"] == shard);
    let (far, _) = key_where(&one, |at| at["shard"] != shard);
    for host in cluster.clients() {
        let increment =
            |key, n| host.in_session(&session, n).insist(&format!("POST /kv/{key}/incr"), "");
        assert_eq!(increment("a%20b/c", 1).is(200).text(), "1");
        assert_eq!(increment(&near, 2).is(200).text(), "1");
        increment(&far, 3).fails(400, "session is unknown");
    }
    assert_eq!(one.get(&far), None);
}

#[test]
fn what_a_host_cannot_do_is_refused_with_the_cause() {
    let cluster = hosts(1, &[Cluster::BRISK, "--shards 4"]);
    let one = cluster.node(1);
    one.send("POST /sessions", "").fails(400, "?key=");
    one.send("POST /sessions?key=", "").fails(400, "?key=");
    one.send("POST /leader/1", "").fails(400, "each shard has its own leader");
    one.send("PUT /members/2?learner", "127.0.0.1:1").fails(400, "?learner");
    one.send("GET /where/", "").fails(400, "the key is empty");
    one.send("GET /where/k?read=stale", "").fails(400, "no parameter");
    one.send("PUT /where/k", "").fails(405, "GET");
    one.insist("POST /leave", "").is(400);
    one.insist("DELETE /members/1", "").is(400);
    one.put("k", "still served");

    for (flags, words) in [
        ("--shards 0", "--shards"),
        ("--shards 99999999", "--shards"),
        ("--advertise-http db:80", "--shards"),
        ("--shards 4 --advertise-http 0.0.0.0:80", "--advertise-http"),
    ] {
        let mut other = Cluster::plan(1, &[]);
        other.set_flags(1, flags);
        Process::spawn(&mut other.command(1)).assert_refused(&[words]);
        assert!(!other.path(1).exists());
    }
}

#[test]
fn looking_at_a_host_wakes_nothing_and_needs_no_quorum() {
    let mut cluster = hosts(3, &[Cluster::BRISK, "--shards 8 --request-timeout-ms 500"]);
    let one = cluster.node(1);
    one.put("k", "v");
    let status = one.status();
    assert_eq!(json!([status["id"], status["shards"]["total"]]), json!([1, 8]));
    assert_eq!(status["voters"], json!([1, 2, 3]));
    // A stalled machine can wake them, so this looks for one round in which nothing did.
    wait_until("a round of looking that wakes nothing", || {
        let before = count(&one, "asleep");
        for path in ["/where/k", "/status", "/metrics", "/", "/ready", "/can-stop"] {
            one.insist(&format!("GET {path}"), "").is(200);
        }
        (before, count(&one, "asleep")) == (8, 8) && is_on(&locate(&one, "k"), 1)
    });
    assert!(one.send("GET /", "").text().contains("<th>Replicas<th>Leaders"));

    cluster.kill(&[3]);
    wait_until("a refusal to stop", || one.send("GET /can-stop", "").code == 503);
    let shard = locate(&one, "k")["shard"].clone();
    cluster.kill(&[1, 2]);
    cluster.start(1);
    assert_eq!(locate(&one, "k")["shard"], shard);
    one.send("GET /ready", "").is(503);
    one.send("GET /kv/k", "").is(503);
    wait_until("a stale read", || one.send("GET /kv/k?read=stale", "").text() == "v");
}

#[test]
fn a_request_that_comes_before_its_shard_is_never_told_that_the_key_is_absent() {
    let mut cluster = Cluster::plan(3, &[Cluster::BRISK, "--shards 8 --request-timeout-ms 200"]);
    cluster.start(1);
    let one = cluster.node(1);
    for line in ["GET /kv/k", "GET /kv/k?read=stale", "PUT /kv/k", "GET /where/k", "GET /ready"] {
        one.send(line, "").fails(503, "found");
    }
    assert_eq!(count(&one, "total"), 0);
    cluster.start(2);
    cluster.start(3);
    one.insist("GET /ready", "").is(200);
    assert_eq!(count(&one, "total"), 8);
    assert_eq!(one.get("k"), None);
}
