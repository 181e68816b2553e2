//! A packet is delivered only from the id that its connection's certificate names. A node that asks
//! to join is trusted on that alone. Each test runs on sockets and on the application's streams.

use raft_net::{Incoming, LinkEvent};

use super::*;
use crate::streams::over_tcp;
use crate::support::*;

const MEMBER: u64 = 2;
const STRANGER: u64 = 9;

/// Node `id` on each kind of network. Its only peer is at `member`.
async fn both_kinds(ca: &Authority, id: u64, member: &Port) -> Vec<Node> {
    let mut nodes = Vec::new();
    for network in [TcpNetwork::new("127.0.0.1:0"), over_tcp().await] {
        let mut node = Node::start(id, network.tls(ca.tls(id))).await;
        node.network.set_peers(&[member.address()]);
        nodes.push(node);
    }
    nodes
}

fn framed(from: u64, number: u64) -> Vec<u8> {
    frame(&encoded(&packet(from, 1, number, 10)))
}

#[tokio::test]
async fn a_caller_cannot_say_hello_as_another_node() {
    let (ca, member) = (Authority::new("ca"), Port::new());
    for mut node in both_kinds(&ca, 1, &member).await {
        for (named, claimed) in [(STRANGER, MEMBER), (MEMBER, STRANGER), (STRANGER, 1)] {
            let mut stream = call(&client(&ca, Some(&ca.issue(named))), claimed, &node).await;
            stream.write_all(&framed(claimed, 0)).await.unwrap();
            let needed = format!("needs the subjectAltName DNS:node-{claimed}.raft");
            assert_says(read_refusal(&mut stream).await, &needed);
            closed(&mut stream).await;
        }
        assert_eq!(drain(&mut node.inbox), []);
    }
}

#[tokio::test]
async fn a_caller_cannot_send_as_another_node_after_an_honest_hello() {
    let (ca, member) = (Authority::new("ca"), Port::new());
    for mut node in both_kinds(&ca, 1, &member).await {
        for (named, claimed) in [(STRANGER, MEMBER), (MEMBER, STRANGER)] {
            let mut stream = call(&client(&ca, Some(&ca.issue(named))), named, &node).await;
            assert_eq!(read_handshake(&mut stream).await, ACCEPTED);
            let frames = [framed(named, 0), framed(claimed, 1), framed(named, 2)].concat();
            stream.write_all(&frames).await.unwrap();
            assert_eq!(node.packet().await, packet(named, 1, 0, 10));
            let words = format!("node {named} sent a packet as node {claimed}");
            assert_says(node.refusal(named).await, &words);
            closed(&mut stream).await;
        }
        assert_eq!(drain(&mut node.inbox), []);
    }
}

#[tokio::test]
async fn a_caller_with_no_tls_or_no_certificate_delivers_nothing() {
    let (ca, member) = (Authority::new("ca"), Port::new());
    for mut node in both_kinds(&ca, 1, &member).await {
        closed(&mut connect(&node, &[hello(STRANGER, 1), framed(STRANGER, 0)].concat()).await)
            .await;
        for identity in [None, Some(Authority::new("other").issue(STRANGER))] {
            let mut stream = call(&client(&ca, identity.as_ref()), STRANGER, &node).await;
            stream.write_all(&framed(STRANGER, 0)).await.unwrap();
            closed(&mut stream).await;
        }
        assert_eq!(drain(&mut node.inbox), []);
    }
}

#[tokio::test]
async fn a_listener_cannot_answer_as_another_node() {
    let (ca, port) = (Authority::new("ca"), Port::new());
    let listener = port.listen().await;
    for mut node in both_kinds(&ca, 1, &port).await {
        for (named, wanted) in [(STRANGER, MEMBER), (MEMBER, STRANGER)] {
            node.network.send(&port.address(), packet(1, wanted, 0, 10));
            let (tcp, _) = soon(listener.accept()).await.unwrap();
            assert!(soon(ca.tls(named).accept(tcp)).await.is_err());
            assert_says(node.refusal(wanted).await, &format!("DNS:node-{wanted}.raft"));
        }
    }
}

#[tokio::test]
async fn a_listener_delivers_nothing_on_the_connection_that_it_accepted() {
    let (ca, port) = (Authority::new("ca"), Port::new());
    let (listener, tls) = (port.listen().await, ca.tls(STRANGER));
    for mut node in both_kinds(&ca, 1, &port).await {
        node.network.send(&port.address(), packet(1, STRANGER, 0, 10));
        let (tcp, _) = soon(listener.accept()).await.unwrap();
        let mut stream = soon(tls.accept(tcp)).await.unwrap();
        let highest = read_handshake(&mut stream).await[2];
        let answer = [handshake(&[0, highest, 0]), framed(MEMBER, 0)].concat();
        stream.write_all(&answer).await.unwrap();
        closed(&mut stream).await;
        let failed = Incoming::Link(STRANGER.into(), LinkEvent::Unreachable);
        assert_eq!((soon(node.inbox.recv()).await, drain(&mut node.inbox)), (failed, vec![]));
    }
}

#[tokio::test]
async fn a_node_that_is_no_peer_is_heard_and_answered_where_it_says() {
    let (ca, member) = (Authority::new("ca"), Port::new());
    let strangers = both_kinds(&ca, STRANGER, &member).await;
    for (mut node, mut stranger) in both_kinds(&ca, 1, &member).await.into_iter().zip(strangers) {
        node.inbox.set_cluster(raft_proto::ClusterId(7));
        for number in 0..20 {
            let mut request = packet(STRANGER, 1, number, 10);
            request.reply_to = stranger.address.clone();
            stranger.network.send(&node.address, request);
            let heard = node.packet().await;
            let answer = packet(1, heard.from.id.0, number, 100_000);
            node.network.send(&heard.reply_to, answer.clone());
            assert!(stranger.packet().await == answer);
        }
    }
}
