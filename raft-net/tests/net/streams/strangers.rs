//! The bounds hold against a crowd, and lock out neither a member nor a node that is joining.

use std::time::Duration;

use raft_net::LinkEvent;
use tokio::time::{Instant, sleep};

use super::*;

/// Lets every task run until it waits.
async fn settle() {
    sleep(Duration::from_millis(1)).await;
}

async fn count_open(streams: &mut [DuplexStream]) -> usize {
    let mut open = 0;
    for stream in streams {
        open += usize::from(stream.write_all(b"R").await.is_ok());
    }
    open
}

#[tokio::test(start_paused = true)]
async fn streams_that_say_nothing_are_bounded_in_number_and_time() {
    let servers = Servers::default();
    let (mut a, mut b) = (servers.node(1).await, servers.node(2).await);
    let (acceptor, mut silent) = (servers.acceptor(url(2)), Vec::new());
    for _ in 0..1500 {
        let (near, far) = pipe();
        acceptor.accept(far);
        silent.push(near);
    }
    assert_eq!(count_open(&mut silent[1024..]).await, 0);
    settle().await;
    assert_eq!(count_open(&mut silent).await, 128);
    a.send(&b, 0);
    b.packet().await;
    sleep(Duration::from_secs(5)).await;
    assert_eq!(count_open(&mut silent).await, 0);
}

#[tokio::test(start_paused = true)]
async fn links_to_strangers_are_bounded_and_make_room_for_the_next() {
    for (peer_of, bound) in [((|_| 9) as fn(u64) -> u64, 8), (|n| 100 + n, 1024)] {
        let (mut node, mut dialled) = dialling_the_test().await;
        let mut streams = Vec::new();
        for n in 0..1100 {
            node.network.send(&url(100 + n), packet(1, peer_of(n), 0, 10));
            streams.push(soon(dialled.recv()).await.unwrap());
        }
        settle().await;
        assert_eq!(count_open(&mut streams[..1100 - bound]).await, 0);
        assert_eq!(count_open(&mut streams).await, bound);
        let dropped = raft_net::Incoming::Link(peer_of(0).into(), LinkEvent::Unreachable);
        assert_eq!(drain(&mut node.inbox)[0], dropped);
    }
}

#[tokio::test(start_paused = true)]
async fn a_member_and_a_joining_node_lose_no_packet_amid_strangers() {
    for peer_of in [(|_| 9) as fn(u64) -> u64, |n| 100 + n] {
        let (servers, start) = (Servers::default(), Instant::now());
        let (mut leader, mut member) = (servers.node(1).await, servers.node(2).await);
        leader.network.set_peers(&[url(2)]);
        for round in 0..6 {
            for n in round * 400..(round + 1) * 400 {
                leader.network.send(&url(100 + n), packet(1, peer_of(n), 0, 10));
            }
            let mut joining = servers.node(10 + round).await;
            for peer in [&mut member, &mut joining] {
                leader.send(peer, round);
                assert_eq!(peer.packet().await.epoch.0, round);
            }
        }
        assert_eq!(Instant::now(), start);
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_is_no_peer_is_dialled_for_as_long_as_it_takes() {
    let servers = Servers::default();
    let mut leader = servers.node(1).await;
    leader.network.set_peers(&[url(2)]);
    for (round, pause) in (0..).zip([0, 1, 30, 60, 200]) {
        for _ in 0..300 {
            leader.network.send(&url(4), packet(1, 4, 99, 10));
            sleep(Duration::from_millis(50)).await;
        }
        sleep(Duration::from_secs(pause + 1)).await;
        let mut joining = servers.node(4).await;
        leader.send(&joining, round);
        assert_eq!(joining.packet().await.epoch.0, round);
    }
}
