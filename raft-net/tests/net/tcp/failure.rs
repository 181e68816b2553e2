use std::time::Duration;

use raft_net::{Incoming, LinkEvent};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::Instant;

use crate::support::*;

/// Node 1, connected to a node 2 that the test plays.
async fn connected(port: &Port) -> (Node, TcpListener, TcpStream) {
    let (mut node, listener) = (Node::tcp(1).await, port.listen().await);
    node.network.send(&port.address(), packet(1, 2, 0, 10));
    let mut stream = accept(&listener).await;
    read_packet(&mut stream).await;
    (node, listener, stream)
}

#[tokio::test]
async fn a_dead_peer_is_down_with_no_timer_and_reached_after_its_restart() {
    let (port, mut a) = (Port::new(), Node::tcp(1).await);
    for round in 0..3 {
        let mut b = port.node(2).await;
        a.reach(&mut b, round).await;
        b.send(&a, round);
        a.packet().await;
        let (frozen, start) = (freeze_time(), Instant::now());
        drop(b);
        a.event(2, LinkEvent::Down).await;
        assert_eq!(Instant::now(), start);
        drop(frozen);
        tokio::time::resume();
    }
}

#[tokio::test]
async fn a_peer_whose_listener_outlives_its_connections_is_down() {
    let port = Port::new();
    let (mut node, listener, stream) = connected(&port).await;
    drop(stream);
    for _ in 0..2 {
        drop(soon(listener.accept()).await.unwrap());
    }
    drop(listener);
    node.event(2, LinkEvent::Down).await;
}

#[tokio::test]
async fn down_comes_after_the_dead_peers_last_packet() {
    let port = Port::new();
    let (mut node, listener, stream) = connected(&port).await;
    let mut last_words = connect_as(2, &node).await;
    let _frozen = freeze_time();
    drop((listener, stream));
    node.event(2, LinkEvent::Unreachable).await;
    // Each round trip gives the node's probe time to be refused.
    for stranger in 10..20 {
        connect_as(stranger, &node).await;
    }
    last_words.write_all(&frame(&encoded(&packet(2, 1, 5, 10)))).await.unwrap();
    drop(last_words);
    assert_eq!(node.inbox.recv().await, Incoming::Packet(packet(2, 1, 5, 10)));
    node.event(2, LinkEvent::Down).await;
}

#[tokio::test]
async fn a_closed_link_that_reconnects_is_not_down() {
    let port = Port::new();
    let (mut node, listener, mut stream) = connected(&port).await;
    for number in 1..4 {
        drop(stream);
        stream = accept(&listener).await;
        node.network.send(&port.address(), packet(1, 2, number, 10));
        assert_eq!(read_packet(&mut stream).await.epoch.0, number);
    }
    node.assert_never_down();
}

#[tokio::test]
async fn a_peer_that_falls_silent_in_the_handshake_is_not_down() {
    let port = Port::new();
    let (mut node, listener, stream) = connected(&port).await;
    drop(stream);
    let (mut silent, _) = soon(listener.accept()).await.unwrap();
    read_handshake(&mut silent).await;
    skip(Duration::from_secs(6)).await;
    closed(&mut silent).await;
    node.event(2, LinkEvent::Unreachable).await;
    node.event(2, LinkEvent::Unreachable).await;
    node.assert_never_down();
}

#[tokio::test]
async fn a_peer_that_never_reads_costs_a_bounded_queue_and_then_its_connection() {
    let port = Port::new();
    let (mut node, listener, _deaf) = connected(&port).await;
    let mut healthy = Node::tcp(3).await;
    let big = packet(1, 2, 1, MIB);
    (0..200).for_each(|_| node.network.send(&port.address(), big.clone()));
    node.event(2, LinkEvent::Unreachable).await;
    node.reach(&mut healthy, 0).await;

    drain(&mut node.inbox);
    for _ in 0..20 {
        skip(Duration::from_secs(1)).await;
        tokio::task::yield_now().await;
    }
    node.event(2, LinkEvent::Unreachable).await;
    node.network.send(&port.address(), packet(1, 2, 2, 10));
    assert_eq!(read_packet(&mut accept(&listener).await).await.epoch.0, 2);
    node.assert_never_down();
}

#[tokio::test]
async fn an_absent_peer_is_unreachable_and_gets_no_stale_packets_nor_backoff_once_it_calls() {
    let (port, mut a) = (Port::new(), Node::tcp(1).await);
    for _ in 0..3 {
        a.network.send(&port.address(), packet(1, 2, 0, 10));
        a.event(2, LinkEvent::Unreachable).await;
    }
    a.assert_never_down();

    let (_frozen, start) = (freeze_time(), Instant::now());
    let mut b = port.node(2).await;
    a.send(&b, 1);
    b.send(&a, 2);
    assert_eq!((b.packet().await.epoch.0, Instant::now()), (1, start));
}

#[tokio::test]
async fn a_silent_incoming_connection_is_reaped() {
    let node = Node::tcp(2).await;
    let mut stream = connect_as(1, &node).await;
    for _ in 0..4 {
        skip(Duration::from_secs(91)).await;
        tokio::task::yield_now().await;
    }
    closed(&mut stream).await;
}

/// Sends `bytes` of a large frame every 21 seconds for a minute, and then the rest. Returns whether
/// the node took it.
async fn arrives_at_a_pace_of(bytes: usize) -> bool {
    let mut node = Node::tcp(2).await;
    let (mut stream, sent) = (connect_as(1, &node).await, packet(1, 2, 0, 300_000));
    stream.set_nodelay(true).unwrap();
    let (whole, _frozen) = (frame(&encoded(&sent)), freeze_time());
    for piece in whole.chunks(bytes).take(3) {
        let _ = stream.write_all(piece).await;
        // Each round trip gives the node time to read, and then to notice the time.
        for pause in [0, 21] {
            tokio::time::advance(Duration::from_secs(pause)).await;
            for _ in 0..5 {
                connect_as(3, &node).await;
            }
        }
    }
    let _ = stream.write_all(&whole[3 * bytes..]).await;
    tokio::select! {
        packet = node.packet() => packet == sent,
        () = closed(&mut stream) => false,
    }
}

#[tokio::test]
async fn an_incoming_connection_that_trickles_is_closed_after_a_minute() {
    assert!(!arrives_at_a_pace_of(100).await);
}

#[tokio::test]
async fn a_large_packet_may_take_over_a_minute_on_a_slow_link() {
    assert!(arrives_at_a_pace_of(40_000).await);
}
