use std::time::Duration;

use raft_net::LinkEvent;
use raft_proto::ClusterId;
use tokio::io::AsyncWriteExt;
use tokio::time::Instant;

use crate::support::*;

#[tokio::test]
async fn another_cluster_is_refused_and_both_sides_learn_why() {
    let (mut a, mut b) = (Node::tcp(1).await, Node::tcp(2).await);
    a.inbox.set_cluster(ClusterId(0xa));
    b.inbox.set_cluster(ClusterId(0xb));
    a.send(&b, 0);
    let reason = a.refusal(2).await;
    assert_says(&reason, "node 1 belongs to cluster 000000000000000a, and node 2 to cluster 0");
    assert_eq!(b.refusal(1).await, reason);
}

#[tokio::test]
async fn another_cluster_is_named_only_if_it_asked_for_this_node() {
    for (wanted, events) in [(2, vec![LinkEvent::OtherCluster(ClusterId(0xa))]), (3, vec![])] {
        let (mut a, mut b) = (Node::tcp(1).await, Node::tcp(2).await);
        a.inbox.set_cluster(ClusterId(0xa));
        b.inbox.set_cluster(ClusterId(0xb));
        a.network.send(&b.address, packet(1, wanted, 0, 10));
        b.refusal(1).await;
        assert_eq!((b.passed, drain(&mut b.inbox)), (events, vec![]));
    }
}

#[tokio::test]
async fn a_node_with_no_cluster_talks_to_one_that_has_one() {
    let (mut a, mut b) = (Node::tcp(1).await, Node::tcp(2).await);
    a.inbox.set_cluster(ClusterId(0xa));
    a.reach(&mut b, 0).await;
    b.reach(&mut a, 1).await;
}

#[tokio::test]
async fn the_wrong_recipient_refuses_and_both_sides_learn_why() {
    let (mut a, mut b) = (Node::tcp(1).await, Node::tcp(2).await);
    a.network.send(&b.address, packet(1, 3, 0, 10));
    assert_says(a.refusal(3).await, "node 1 wants node 3 and reached node 2");
    assert_says(b.refusal(1).await, "node 1 wants node 3 and reached node 2");
}

#[tokio::test]
async fn a_newer_peer_is_met_at_a_common_version_or_refused() {
    let mut node = Node::tcp(2).await;
    let newer = [hello_payload([1, 9], 0, 1, 2), b"a later field".into()].concat();
    assert_eq!(read_handshake(&mut connect(&node, &handshake(&newer)).await).await, ACCEPTED);

    for (from, versions, group, words) in [
        (3, [2, 9], 0, "node 3 speaks protocol versions 2 to 9, and node 2 versions 1 to 1"),
        (4, [0, 0], 0, "protocol versions 0 to 0"),
        (5, [9, 1], 0, "protocol versions 9 to 1"),
        (6, [1, 1], 8, "wants group 8"),
    ] {
        let mut stream = connect(&node, &handshake(&hello_payload(versions, group, from, 2))).await;
        assert_says(read_refusal(&mut stream).await, words);
        assert_says(node.refusal(from).await, words);
    }
}

#[tokio::test]
async fn an_answer_that_is_not_an_acceptance_is_reported() {
    let (port, mut node) = (Port::new(), Node::tcp(1).await);
    let listener = port.listen().await;
    for (peer, answer, words) in [
        (2, handshake(&[0, 7, 0]), "version 7"),
        (3, handshake(&[9]), "malformed"),
        (4, b"HTTP/1.1 400".into(), "does not speak the raft-actor protocol"),
    ] {
        node.network.send(&port.address(), packet(1, peer, 0, 10));
        let (mut stream, _) = soon(listener.accept()).await.unwrap();
        read_handshake(&mut stream).await;
        stream.write_all(&answer).await.unwrap();
        assert_says(node.refusal(peer).await, words);
    }
}

#[tokio::test]
async fn garbage_on_the_port_is_turned_away_and_the_node_hears_nothing() {
    let (mut a, mut b) = (Node::tcp(1).await, Node::tcp(2).await);
    let mut flipped = hello(1, 2);
    flipped[30] ^= 1;
    for (bytes, words) in [
        (b"GET / HTTP/1.1\r\n\r\n".to_vec(), "does not speak"),
        (vec![0; 5000], "does not speak"),
        ([&b"RAFTACTR"[..], &[0xff; 8]].concat(), "4294967295 bytes is over the limit of 1024"),
        (handshake(b"short"), "malformed"),
        (flipped, "checksum"),
    ] {
        let mut stream = connect(&b, &bytes).await;
        assert_says(read_refusal(&mut stream).await, words);
        closed(&mut stream).await;
    }
    a.reach(&mut b, 0).await;
    assert_eq!(b.passed, []);
}

#[tokio::test]
async fn a_bad_frame_ends_its_connection_after_the_good_ones() {
    let mut node = Node::tcp(2).await;
    let mut flipped = frame(&encoded(&packet(12, 2, 1, 10)));
    flipped[20] ^= 1;
    for (from, bytes, words) in [
        (10, vec![0xff; 8], "over the limit"),
        (11, vec![0; 8], "checksum"),
        (12, flipped, "checksum"),
        (13, frame(&[0xff; 40]), "malformed packet"),
        (14, frame(&encoded(&packet(1, 2, 1, 10))), "node 14 sent a packet as node 1"),
    ] {
        let good = frame(&encoded(&packet(from, 2, 0, 10)));
        let mut stream =
            connect(&node, &[hello(from, 2), good.clone(), bytes, good].concat()).await;
        assert_eq!(node.packet().await, packet(from, 2, 0, 10));
        assert_says(node.refusal(from).await, words);
        closed(&mut stream).await;
    }
    assert_eq!(drain(&mut node.inbox), []);
}

#[tokio::test]
async fn repeated_refusals_are_reported_once_a_second() {
    let (mut node, _frozen) = (Node::tcp(2).await, freeze_time());
    for _ in 0..2 {
        for _ in 0..10 {
            read_refusal(&mut connect(&node, &hello(1, 3)).await).await;
        }
        assert_eq!(drain(&mut node.inbox).len(), 1);
        tokio::time::advance(Duration::from_secs(1)).await;
    }
}

#[tokio::test]
async fn idle_strangers_are_bounded_in_number_and_time_and_lock_no_one_out() {
    let (mut a, mut b) = (Node::tcp(1).await, Node::tcp(2).await);
    let (_frozen, start) = (freeze_time(), Instant::now());
    let mut strangers = Vec::new();
    for _ in 0..140 {
        strangers.push(connect(&b, b"RAFT").await);
    }
    a.send(&b, 0);
    b.packet().await;
    for pushed_out in &mut strangers[..12] {
        closed(pushed_out).await;
    }
    assert_eq!(Instant::now(), start);

    tokio::time::advance(Duration::from_secs(6)).await;
    for expired in &mut strangers {
        closed(expired).await;
    }
    assert_eq!(drain(&mut a.inbox), []);
}

#[tokio::test]
async fn a_senders_new_connections_push_out_only_its_own_old_ones() {
    let (mut node, _frozen) = (Node::tcp(2).await, freeze_time());
    let (start, mut other) = (Instant::now(), connect_as(3, &node).await);
    let mut streams = Vec::new();
    for _ in 0..10 {
        streams.push(connect_as(1, &node).await);
    }
    closed(&mut streams[0]).await;
    closed(&mut streams[1]).await;
    for (from, stream) in [(3, &mut other), (1, &mut streams[2])] {
        stream.write_all(&frame(&encoded(&packet(from, 2, 0, 10)))).await.unwrap();
        assert_eq!(node.packet().await.from.id.0, from);
    }
    assert_eq!(Instant::now(), start);
}
