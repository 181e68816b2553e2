//! Mutual TLS on both ports.

use std::fs;
use std::io::{self, Read, Write};
use std::net::TcpStream;

use rustls::{ClientConnection, StreamOwned};
use serde_json::json;

use crate::harness::{
    Authority, Cluster, Identity, Load, Lost, PATIENCE, Process, wait_until, wire,
};

fn replace_file(cluster: &Cluster, name: &str, contents: &str) {
    fs::write(cluster.path("new"), contents).unwrap();
    fs::rename(cluster.path("new"), cluster.path(name)).unwrap();
}

fn install(cluster: &Cluster, id: u64, identity: &Identity) {
    replace_file(cluster, &format!("{id}.pem"), &identity.pem());
}

/// Has a node start with this certificate.
fn certify(cluster: &mut Cluster, id: u64, identity: &Identity) {
    install(cluster, id, identity);
    let [own, ca] = [&format!("{id}.pem"), "ca.pem"].map(|name| cluster.path(name));
    let [own, ca] = [&own, &ca].map(|path| path.to_str().unwrap());
    let flags = ["--tls-cert", own, "--tls-key", own, "--tls-ca", ca];
    cluster.nodes.get_mut(&id).unwrap().flags = flags.map(String::from).into();
}

fn plan(authority: &Authority) -> Cluster {
    plan_with(authority, Cluster::STEADY)
}

pub(crate) fn plan_with(authority: &Authority, flags: &str) -> Cluster {
    let mut cluster = Cluster::plan(3, &[flags]);
    replace_file(&cluster, "ca.pem", &authority.pem());
    (1..=3).for_each(|id| certify(&mut cluster, id, &authority.issue(&format!("node-{id}.raft"))));
    cluster.tls = Some(authority.client(Some(&authority.issue("client"))));
    cluster
}

/// Dials node 1 as node `id`, and returns its answer.
fn greet(
    cluster: &Cluster,
    id: u64,
    trust: &Authority,
    identity: Option<&Identity>,
) -> io::Result<String> {
    let tcp = TcpStream::connect(cluster.address(1))?;
    tcp.set_read_timeout(Some(PATIENCE))?;
    let tls = ClientConnection::new(trust.client(identity), "node-1.raft".try_into().unwrap());
    let mut stream = StreamOwned::new(tls.unwrap(), tcp);
    stream.write_all(&wire::hello(1, id, 1))?;
    let mut answer = [0; 1024];
    let length = stream.read(&mut answer)?;
    Ok(String::from_utf8_lossy(&answer[..length]).into_owned())
}

#[test]
fn wrong_certificates_are_refused_and_the_cluster_does_not_notice() {
    let (ours, other) = (Authority::new("ours"), Authority::new("other"));
    let mut cluster = plan(&ours);
    cluster.found();
    let term = cluster.node(1).status()["term"].clone();
    let load = Load::start(cluster.clients());
    load.advance(10);

    let (foreign, expired) = (other.issue("node-3.raft"), ours.issue_until("node-3.raft", 2001));
    for (identity, alert) in [
        (None, "CertificateRequired"),
        (Some(&foreign), "UnknownCA"),
        (Some(&expired), "CertificateExpired"),
    ] {
        let refusal = greet(&cluster, 3, &ours, identity).unwrap_err().to_string();
        assert!(refusal.contains(alert), "{refusal}");
        let mut client = cluster.node(1);
        client.tls = Some(ours.client(identity));
        let outcome = client.try_send("PUT /kv/intruder", "");
        assert!(matches!(outcome, Err(Lost::AfterSending(_))), "{outcome:?}");
    }
    let answer = greet(&cluster, 3, &ours, Some(&ours.issue("node-2.raft"))).unwrap();
    assert!(answer.contains("not for this node id"), "{answer}");
    let answer = greet(&cluster, 3, &ours, Some(&ours.issue("node-3.raft"))).unwrap();
    assert!(answer.starts_with("RAFTACTR") && !answer.contains("certificate"), "{answer}");

    let mut plain = cluster.node(1);
    plain.tls = None;
    assert!(plain.try_send("PUT /kv/intruder", "").is_err());

    load.advance(10);
    load.finish().assert_none_failed();
    assert_eq!(cluster.node(1).get("intruder"), None);
    assert_eq!(cluster.node(1).status()["term"], term);
    assert!(!cluster.process(1).output().contains("unreachable"));
}

#[test]
fn a_node_does_not_start_with_a_certificate_that_its_peers_would_refuse() {
    let ours = Authority::new("ours");
    let cluster = plan(&ours);
    for (identity, words) in [
        (ours.issue("node-2.raft"), "node-1.raft"),
        (ours.issue_until("node-1.raft", 2001), "expired"),
        (Authority::new("other").issue("node-1.raft"), "trusted authority"),
    ] {
        install(&cluster, 1, &identity);
        Process::spawn(&mut cluster.command(1)).assert_refused(&["1.pem", words]);
    }
}

#[test]
fn a_node_joins_only_with_a_certificate_for_its_id() {
    let (ours, other) = (Authority::new("ours"), Authority::new("other"));
    let mut cluster = plan_with(&ours, &format!("{} --join", Cluster::BRISK));
    cluster.found();
    cluster.allot(4);

    // It does not start with another's certificate, and the cluster would not hear it if it did.
    let of_another_id = ours.issue("node-5.raft");
    certify(&mut cluster, 4, &of_another_id);
    Process::spawn(&mut cluster.command(4)).assert_refused(&["4.pem", "node-4.raft"]);
    let answer = greet(&cluster, 4, &ours, Some(&of_another_id)).unwrap();
    assert!(answer.contains("not for this node id"), "{answer}");

    replace_file(&cluster, "both.pem", &(ours.pem() + &other.pem()));
    install(&cluster, 4, &other.issue("node-4.raft"));
    let both = cluster.path("both.pem").to_str().unwrap().to_owned();
    *cluster.nodes.get_mut(&4).unwrap().flags.last_mut().unwrap() = both;
    cluster.start(4);
    cluster.process(4).wait_to_say("certificate");
    cluster.stop(4);
    assert_eq!(cluster.node(1).status()["members"]["4"], json!(null));

    certify(&mut cluster, 4, &ours.issue("node-4.raft"));
    cluster.start(4);
    cluster.wait_for_voters(&[1, 2, 3, 4]);
    cluster.node(4).insist("POST /leave", "").is(204);
    cluster.exits(4, 0);
    cluster.wait_for_voters(&[1, 2, 3]);
}

#[test]
fn silent_clients_are_dropped_and_others_are_then_served() {
    let mut cluster = plan(&Authority::new("ours"));
    cluster.start(1);
    let node = cluster.node(1);
    let connect = |_| TcpStream::connect(node.address).unwrap();
    let mut silent: Vec<_> = (0..400).map(connect).collect();
    // More of them than there may be handshakes send the first byte of one.
    silent[..300].iter_mut().for_each(|stream| stream.write_all(&[22]).unwrap());
    node.send("GET /status", "").is(200);
    for mut stream in silent {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let closed = stream.read(&mut [0]).map_err(|error| error.kind());
        assert!(matches!(closed, Ok(0) | Err(io::ErrorKind::ConnectionReset)), "{closed:?}");
    }
}

#[test]
fn large_values_and_refusals_get_through_tls() {
    let mut cluster = plan_with(&Authority::new("ours"), "--election-timeout-ms 1000");
    cluster.founders = vec![1];
    cluster.found();
    let (node, value) = (cluster.node(1), Vec::from_iter((0..4_000_000).map(|n| (n % 251) as u8)));
    node.put("large", &value);
    assert!(node.send("GET /kv/large", "").is(200).body == value);
    node.send("PUT /kv/large", value.repeat(10)).fails(413, "4194304");
}

#[test]
fn the_authority_and_all_certificates_are_replaced_without_a_restart() {
    let (old, new) = (Authority::new("old"), Authority::new("new"));
    let mut cluster = plan(&old);
    cluster.found();
    let (old_client, new_client) = (old.issue("client"), new.issue("client"));
    let wait_until_served = |cluster: &mut Cluster, trust: &Authority, identity, served: bool| {
        cluster.tls = Some(trust.client(Some(identity)));
        wait_until("the new files to take effect", || {
            cluster.clients().iter().all(|node| node.try_send("GET /status", "").is_ok() == served)
        });
    };
    let term = cluster.node(1).status()["term"].clone();

    replace_file(&cluster, "ca.pem", &(old.pem() + &new.pem()));
    wait_until_served(&mut cluster, &old, &new_client, true);
    (1..=3).for_each(|id| install(&cluster, id, &new.issue(&format!("node-{id}.raft"))));
    wait_until_served(&mut cluster, &new, &old_client, true);
    replace_file(&cluster, "ca.pem", &new.pem());
    wait_until_served(&mut cluster, &new, &old_client, false);
    wait_until_served(&mut cluster, &new, &new_client, true);
    assert_eq!(cluster.node(1).status()["term"], term);

    // Node 3 knows the new authority alone, so it is heard only if node 1 has changed over.
    cluster.kill(&[2, 3]);
    cluster.start(3);
    cluster.node(3).put("k", "v");
}

/// It is here because only with TLS may a test listen beyond loopback.
#[test]
fn nodes_that_listen_on_a_wildcard_need_no_advertised_address() {
    let mut cluster = plan_with(&Authority::new("ours"), "--election-timeout-ms 1000");
    let peers = format!("1={}", cluster.address(1));
    for id in [1, 2] {
        let slot = &cluster.nodes[&id];
        let listen = format!("0.0.0.0:{}", slot.address.port());
        let mut command =
            cluster.stray(id, &cluster.path(id), &listen, &slot.http.address.to_string());
        command.args(&slot.flags).args(["--peers", &peers].iter().filter(|_| id == 1));
        cluster.start_with(id, &mut command);
    }
    cluster.node(1).put("k", "v");
    cluster.node(1).send("PUT /members/2", cluster.address(2)).is(204);
    assert_eq!(cluster.node(2).get("k").unwrap(), "v");
}
