use raft_net::LinkEvent;
use rcgen::{ExtendedKeyUsagePurpose, SanType};
use tokio::io::AsyncReadExt;

use super::*;
use crate::support::*;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn packets_cross_tls_in_order_and_a_death_is_seen() {
    let (ca, port) = (Authority::new("ca"), Port::new());
    let tls = Files::of(&ca.issue(2), &ca.pem()).load().unwrap();
    let mut a = ca.node(1).await;
    let mut b = Node::start(2, TcpNetwork::new(port.socket.to_string()).tls(tls)).await;
    let sent = [0, 10, 100_000, MIB, 10].map(|bytes| packet(1, 2, bytes as u64, bytes));
    sent.iter().for_each(|packet| a.network.send(&b.address, packet.clone()));
    for packet in sent {
        assert!(b.packet().await == packet);
    }
    drop(b);
    a.event(2, LinkEvent::Down).await;
}

#[tokio::test]
async fn a_caller_with_a_bad_certificate_is_refused_and_good_peers_do_not_notice() {
    let ca = Authority::new("ca");
    let (mut a, mut b) = (ca.node(1).await, ca.node(2).await);
    a.reach(&mut b, 0).await;

    for (identity, alert) in [
        (None, "CertificateRequired"),
        (Some(Authority::new("other").issue(1)), "UnknownCA"),
        (Some(Authority::new("ca").issue(1)), "DecryptError"),
        (Some(ca.expired(1)), "CertificateExpired"),
    ] {
        let mut stream = call(&client(&ca, identity.as_ref()), 1, &b).await;
        assert_says(soon(stream.read_u8()).await.unwrap_err(), alert);
    }
    let wildcard = vec![SanType::DnsName("*.raft".try_into().unwrap())];
    let wildcard = ca.issue_with(1, |params| params.subject_alt_names = wildcard);
    for identity in [ca.issue(3), ca.issue(11), wildcard] {
        let mut stream = call(&client(&ca, Some(&identity)), 1, &b).await;
        assert_says(read_refusal(&mut stream).await, "needs the subjectAltName DNS:node-1.raft");
    }

    a.reach(&mut b, 1).await;
    assert_eq!((b.passed, drain(&mut a.inbox)), (vec![], vec![]));
}

#[tokio::test]
async fn a_listener_with_a_bad_certificate_is_told_nothing() {
    let (ca, port) = (Authority::new("ca"), Port::new());
    let (mut a, mut good, listener) = (ca.node(1).await, ca.node(2).await, port.listen().await);
    for (peer, identity, words) in [
        (3, Authority::new("other").issue(3), "not signed by a trusted authority"),
        (4, ca.expired(4), "has expired"),
        (5, ca.issue(2), r#"DNS:node-5.raft, and has "db.example", "node-2.raft""#),
    ] {
        a.network.send(&port.address(), packet(1, peer, 0, 10));
        let tls = Files::of(&identity, &ca.pem()).load().unwrap();
        let (tcp, _) = soon(listener.accept()).await.unwrap();
        assert!(soon(tls.accept(tcp)).await.is_err());
        assert_says(a.refusal(peer).await, words);
        a.reach(&mut good, peer).await;
    }
}

#[tokio::test]
async fn a_node_learns_that_its_own_authority_is_not_trusted() {
    let (old, new) = (Authority::new("old"), Authority::new("new"));
    let tls = Files::of(&new.issue(1), &(old.pem() + &new.pem())).load().unwrap();
    let (mut a, b) = (Node::start(1, network(tls)).await, old.node(2).await);
    a.send(&b, 0);
    assert_says(a.refusal(2).await, "does not trust the authority of this node's certificate");
}

#[tokio::test]
async fn a_plain_node_and_a_tls_node_each_name_the_mismatch() {
    let (mut secure, mut plain) = (Authority::new("ca").node(1).await, Node::tcp(2).await);
    secure.send(&plain, 0);
    plain.send(&secure, 0);
    assert_says(secure.refusal(2).await, "this node uses TLS and it does not");
    assert_says(plain.refusal(1).await, "it uses TLS and this node does not");
}

#[tokio::test]
async fn a_node_does_not_start_with_a_certificate_that_peers_would_refuse() {
    let ca = Authority::new("ca");
    let only = |usage| ca.issue_with(1, |params| params.extended_key_usages = vec![usage]);
    for (identity, words) in [
        (ca.issue(2), "not for this node id"),
        (ca.expired(1), "has expired"),
        (ca.issue_with(1, |params| params.not_before = date_time_ymd(3000, 1, 1)), "not yet valid"),
        (Authority::new("other").issue(1), "not signed by a trusted authority"),
        (only(ExtendedKeyUsagePurpose::ServerAuth), "both serverAuth and clientAuth"),
        (only(ExtendedKeyUsagePurpose::ClientAuth), "both serverAuth and clientAuth"),
        (Identity { cert: ca.pem(), key: ca.0.key().serialize_pem() }, "an authority's own"),
    ] {
        let files = Files::of(&identity, &ca.pem());
        let error = start_error(1, network(files.load().unwrap())).await;
        assert_says(&error, "cert.pem");
        assert_says(&error, words);
    }
}

#[tokio::test]
async fn tls_lifts_the_loopback_rule_and_contradicts_insecure() {
    let ca = Authority::new("ca");
    let secure = network(Files::of(&ca.issue(1), &ca.pem()).load().unwrap());
    assert!(raft_net::Network::check_address(&secure, &"192.0.2.1:7001".into()).is_ok());
    assert_says(start_error(1, secure.insecure()).await, "contradict");
}

#[tokio::test]
async fn a_nodes_certificate_among_the_authorities_signs_for_no_one() {
    let (ca, retired) = (Authority::new("ca"), Authority::new("retired"));
    for (issuer, year) in [(&ca, 4000), (&ca, 2001), (&retired, 4000)] {
        let (mut params, key) = (node_params(3), KeyPair::generate().unwrap());
        params.distinguished_name.push(DnType::CommonName, "three");
        params.not_after = date_time_ymd(year, 1, 1);
        let three = Authority(CertifiedIssuer::signed_by(params, key, &issuer.0).unwrap());
        let bundle = ca.pem() + &three.pem();
        let [forged, honest] = [three.issue(2), ca.issue(1)].map(|own| Files::of(&own, &bundle));
        let error = start_error(2, network(forged.load().unwrap())).await;
        assert_says(error, "not signed by a trusted authority");
        Node::start(1, network(honest.load().unwrap())).await;
    }
}

#[tokio::test]
async fn an_authority_is_one_whatever_its_dates() {
    let mut params = authority_params("old");
    params.not_after = date_time_ymd(2001, 1, 1);
    let key = KeyPair::generate().unwrap();
    Authority(CertifiedIssuer::self_signed(params, key).unwrap()).node(1).await;
}
