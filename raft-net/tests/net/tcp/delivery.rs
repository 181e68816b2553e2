use std::io::Read;
use std::time::Duration;

use raft_net::{Body, Incoming, LinkEvent, Packet};
use tokio::io::AsyncWriteExt;

use crate::support::*;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn packets_of_every_size_arrive_whole_and_in_order() {
    let (mut a, mut b) = (Node::tcp(1).await, Node::tcp(2).await);
    let mut rng = fastrand::Rng::with_seed(1);
    for round in 0..300 {
        let sent: Vec<Packet> = (0..rng.u64(1..30))
            .map(|number| {
                let bits = if rng.u8(..) == 0 { 21 } else { rng.u32(..17) };
                packet(1, 2, round * 100 + number, rng.usize(..1 << bits).min(MAX_PACKET - 100))
            })
            .collect();
        sent.iter().for_each(|packet| a.network.send(&b.address, packet.clone()));
        for packet in sent {
            assert!(b.packet().await == packet, "packet {}", packet.epoch);
        }
    }
    assert_eq!(drain(&mut a.inbox), []);
}

#[tokio::test]
async fn a_packet_on_an_idle_connection_is_written_before_send_returns() {
    let (port, mut node) = (Port::new(), Node::tcp(1).await);
    let listener = port.listen().await;
    node.network.send(&port.address(), packet(1, 2, 0, 10));
    let mut stream = accept(&listener).await;
    read_packet(&mut stream).await;

    // Blocking this runtime's only thread keeps the connection's task from running.
    let mut stream = stream.into_std().unwrap();
    stream.set_nonblocking(false).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let expected = frame(&encoded(&packet(1, 2, 1, 10)));
    let mut received = vec![0; expected.len()];
    node.network.send(&port.address(), packet(1, 2, 1, 10));
    stream.read_exact(&mut received).unwrap();
    assert_eq!(received, expected);
}

#[tokio::test]
async fn stop_sends_what_is_queued() {
    let (mut a, mut b) = (Node::tcp(1).await, Node::tcp(2).await);
    let _frozen = freeze_time();
    (0..50).for_each(|number| a.send(&b, number));
    a.network.stop().await;
    for number in 0..50 {
        assert_eq!(b.packet().await.epoch.0, number);
    }
}

#[tokio::test]
async fn an_oversized_packet_is_dropped_alone() {
    let (mut a, mut b) = (Node::tcp(1).await, Node::tcp(2).await);
    a.send(&b, 0);
    a.network.send(&b.address, packet(1, 2, 1, MAX_PACKET));
    a.send(&b, 2);
    assert_eq!([b.packet().await.epoch.0, b.packet().await.epoch.0], [0, 2]);
    assert_eq!(drain(&mut a.inbox), [Incoming::Link(2.into(), LinkEvent::Unreachable)]);
}

#[tokio::test]
async fn a_stalled_snapshot_does_not_hold_up_other_packets() {
    let (port, mut node) = (Port::new(), Node::tcp(1).await);
    let (listener, _frozen) = (port.listen().await, freeze_time());
    let piece = carrying(1, 2, 0, Body::Bulk(vec![0; MIB].into()));
    (0..20).for_each(|_| node.network.send(&port.address(), piece.clone()));
    let mut bulk = accept(&listener).await;
    assert!(read_packet(&mut bulk).await == piece);

    node.network.send(&port.address(), packet(1, 2, 1, 10));
    assert_eq!(read_packet(&mut accept(&listener).await).await, packet(1, 2, 1, 10));
}

#[tokio::test]
async fn a_slow_node_holds_its_sender_back_and_loses_nothing() {
    let (mut node, _frozen) = (Node::tcp(2).await, freeze_time());
    let mut stream = connect_as(1, &node).await;
    let bytes = frame(&encoded(&packet(1, 2, 0, MIB)));
    tokio::spawn(async move {
        for _ in 0..30 {
            stream.write_all(&bytes).await.unwrap();
        }
    });
    for _ in 0..1_000_000 {
        if node.inbox.queued_bytes() < 16 * MIB {
            tokio::task::yield_now().await;
        }
    }
    for _ in 0..30 {
        assert!(node.inbox.queued_bytes() < 18 * MIB);
        assert_eq!(node.packet().await.size(), packet(1, 2, 0, MIB).size());
    }
}

#[tokio::test]
async fn an_idle_connection_is_closed_quietly_and_reopened_on_demand() {
    let (port, mut node) = (Port::new(), Node::tcp(1).await);
    let listener = port.listen().await;
    let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
    for body in [Body::Bulk("piece".into()), Body::Control("word".into()), Body::Bulk("".into())] {
        let sent = carrying(1, 2, 0, body);
        node.network.send(&port.address(), sent.clone());
        let mut stream = accept(&listener).await;
        assert_eq!(read_packet(&mut stream).await, sent);
        let busy = tasks();
        for _ in 0..5 {
            skip(Duration::from_secs(31)).await;
            tokio::task::yield_now().await;
        }
        closed(&mut stream).await;
        assert_eq!(tasks(), busy - 1);
    }
    assert_eq!(drain(&mut node.inbox), []);
}
