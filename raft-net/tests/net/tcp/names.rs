//! Peers that go by names, which the test itself resolves.

use std::net::SocketAddr;
use std::sync::{Arc, Condvar, Mutex, mpsc};
use std::time::Duration;
use std::{io, thread};

use raft_net::{LinkEvent, TcpNetwork};
use tokio::time::{Instant, sleep, timeout};

use crate::support::*;

const NAME: &str = "two.test:7002";

#[derive(Clone, Default)]
enum Reply {
    #[default]
    Failure,
    Silence,
    At(Vec<SocketAddr>),
}

/// Gives the same reply for every name, and counts the questions.
#[derive(Clone, Default)]
struct NameServer(Arc<(Mutex<(Reply, usize)>, Condvar)>);

impl NameServer {
    fn pointing_to(nodes: &[&Node]) -> NameServer {
        let server = NameServer::default();
        server.point_to(nodes);
        server
    }

    fn point_to(&self, nodes: &[&Node]) {
        self.set(Reply::At(nodes.iter().map(|to| to.address.as_str().parse().unwrap()).collect()));
    }

    fn set(&self, reply: Reply) {
        self.0.0.lock().unwrap().0 = reply;
        self.0.1.notify_all();
    }

    fn asked(&self) -> usize {
        self.0.0.lock().unwrap().1
    }

    fn look_up(&self) -> io::Result<Vec<SocketAddr>> {
        let mut state = self.0.0.lock().unwrap();
        state.1 += 1;
        let silent = |state: &mut (Reply, usize)| matches!(state.0, Reply::Silence);
        match &self.0.1.wait_timeout_while(state, Duration::from_secs(120), silent).unwrap().0.0 {
            Reply::At(addresses) => Ok(addresses.clone()),
            _ => Err(io::Error::other("no such name")),
        }
    }

    async fn client(&self) -> Node {
        let server = self.clone();
        Node::start(1, TcpNetwork::new("127.0.0.1:0").resolver(move |_, _| server.look_up())).await
    }
}

fn send(from: &mut Node, number: u64) {
    from.network.send(&NAME.into(), packet(1, 2, number, 10));
}

/// Sends again and again, as Raft does, until a packet arrives. It needs no timer.
async fn reach(from: &mut Node, to: &mut Node) {
    drain(&mut to.inbox);
    for _ in 0..30_000 {
        send(from, 0);
        tokio::task::yield_now().await;
        if !drain(&mut to.inbox).is_empty() {
            return;
        }
        thread::sleep(Duration::from_millis(1));
    }
    panic!("no packet arrived");
}

/// Lets every link close for want of use.
async fn idle() {
    for _ in 0..6 {
        skip(Duration::from_secs(26)).await;
        tokio::task::yield_now().await;
    }
}

#[tokio::test]
async fn the_last_good_address_is_dialled_at_once_whatever_the_name_server_does() {
    for reply in [Reply::Silence, Reply::Failure, Reply::At(Vec::new())] {
        let mut b = Node::tcp(2).await;
        let server = NameServer::pointing_to(&[&b]);
        let mut a = server.client().await;
        send(&mut a, 0);
        b.packet().await;
        server.set(reply);
        for number in 1..3 {
            idle().await;
            let (frozen, start) = (freeze_time(), Instant::now());
            send(&mut a, number);
            assert_eq!((b.packet().await.epoch.0, Instant::now()), (number, start));
            drop(frozen);
            tokio::time::resume();
        }
    }
}

#[tokio::test]
async fn a_member_that_was_never_dialled_is_known_ahead_even_if_its_name_came_late() {
    let (server, mut b) = (NameServer::default(), Node::tcp(2).await);
    let mut a = server.client().await;
    a.network.set_peers(&[NAME.into()]);
    for _ in 0..2 {
        let asked = server.asked();
        for _ in (0..30_000).take_while(|_| server.asked() == asked) {
            skip(Duration::from_millis(100)).await;
            sleep(Duration::from_millis(1)).await;
        }
        server.point_to(&[&b]);
    }
    server.set(Reply::Silence);
    send(&mut a, 0);
    b.packet().await;
}

#[tokio::test]
async fn a_peer_that_calls_is_answered_with_no_name_server_at_all() {
    for reply in [Reply::Silence, Reply::Failure] {
        let (server, port) = (NameServer::default(), Port::new());
        server.set(reply);
        let name = format!("two.test:{}", port.socket.port());
        let mut b = Node::start(2, TcpNetwork::new(port.address()).advertise(&*name)).await;
        let mut a = server.client().await;
        b.reach(&mut a, 0).await;
        a.reach(&mut b, 1).await;
    }
}

#[tokio::test]
async fn a_peer_that_restarts_is_reached_again_while_a_lookup_hangs() {
    let port = Port::new();
    let mut b = port.node(2).await;
    let server = NameServer::pointing_to(&[&b]);
    let mut a = server.client().await;
    reach(&mut a, &mut b).await;
    server.set(Reply::Silence);
    drop(b);
    a.event(2, LinkEvent::Down).await;

    // Far less time passes than a lookup is waited for.
    let _frozen = freeze_time();
    keep_sending(&mut a, 500).await;
    let mut b = port.node(2).await;
    keep_sending(&mut a, 1000).await;
    reach(&mut a, &mut b).await;
}

async fn keep_sending(from: &mut Node, milliseconds: u32) {
    for _ in 0..milliseconds / 10 {
        send(from, 0);
        tokio::time::advance(Duration::from_millis(10)).await;
    }
}

#[tokio::test]
async fn a_name_that_moves_is_followed_with_no_timer_whatever_is_at_its_old_address() {
    for left_behind in ["nothing", "another node", "the same node", "a silent listener"] {
        let (port, mut new) = (Port::new(), Node::tcp(2).await);
        let mut old = port.node(2).await;
        let server = NameServer::pointing_to(&[&old]);
        let mut a = server.client().await;
        reach(&mut a, &mut old).await;
        idle().await;
        drop(old);
        let _there = match left_behind {
            "another node" => (Some(port.node(3).await), None),
            "the same node" => (Some(port.node(2).await), None),
            "a silent listener" => (None, Some(port.listen().await)),
            _ => (None, None),
        };
        server.point_to(&[&new]);
        let frozen = freeze_time();
        reach(&mut a, &mut new).await;
        assert_eq!(drain(&mut a.inbox), [], "{left_behind}");
        drop(frozen);
        tokio::time::resume();
    }
}

#[tokio::test]
async fn a_broken_connection_follows_its_name_past_a_listener_that_says_nothing() {
    let (port, server, mut new) = (Port::new(), NameServer::default(), Node::tcp(2).await);
    server.set(Reply::At(vec![port.socket]));
    let (mut a, listener) = (server.client().await, port.listen().await);
    send(&mut a, 0);
    let mut stream = accept(&listener).await;
    read_packet(&mut stream).await;
    server.point_to(&[&new]);
    let _frozen = freeze_time();
    drop(stream);
    reach(&mut a, &mut new).await;
}

#[tokio::test]
async fn a_busy_connection_follows_a_members_name_only_to_where_the_member_answers() {
    let (mut old, mut new, wrong) = (Node::tcp(2).await, Node::tcp(2).await, Port::new());
    let server = NameServer::pointing_to(&[&old]);
    let (mut a, listener) = (server.client().await, wrong.listen().await);
    a.network.set_peers(&[NAME.into()]);
    reach(&mut a, &mut old).await;

    server.set(Reply::At(vec![wrong.socket]));
    let mut tried = None;
    for _ in 0..5000 {
        skip(Duration::from_secs(1)).await;
        reach(&mut a, &mut old).await;
        tried = timeout(Duration::from_millis(5), listener.accept()).await.ok();
        if tried.is_some() {
            break;
        }
    }
    assert!(tried.is_some(), "the new address was never tried");
    drop((tried, listener));
    reach(&mut a, &mut old).await;

    server.point_to(&[&new]);
    reach(&mut a, &mut new).await;
}

#[tokio::test]
async fn every_address_of_a_name_is_tried_and_a_silent_one_holds_up_no_other() {
    let (silent, wrong, mut b) = (Port::new(), Node::tcp(3).await, Node::tcp(2).await);
    let (server, listener) = (NameServer::default(), silent.listen().await);
    let [wrong_at, right_at] = [&wrong, &b].map(|node| node.address.as_str().parse().unwrap());
    server.set(Reply::At(vec![silent.socket, wrong_at, right_at]));
    let (mut a, _frozen) = (server.client().await, freeze_time());
    send(&mut a, 0);
    let _held = listener.accept().await.unwrap();
    tokio::time::advance(Duration::from_millis(300)).await;
    reach(&mut a, &mut b).await;
}

#[test]
fn lookups_that_hang_take_no_blocking_thread_and_hold_up_no_shutdown() {
    let (server, (ended, end)) = (NameServer::default(), mpsc::channel());
    server.set(Reply::Silence);
    let silent = server.clone();
    thread::spawn(move || {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_all().max_blocking_threads(1).build().unwrap();
        runtime.block_on(async {
            let mut a = silent.client().await;
            for peer in 2..6 {
                a.network.send(&format!("node-{peer}.test:1").into(), packet(1, peer, 0, 10));
            }
            while silent.asked() < 4 {
                sleep(Duration::from_millis(1)).await;
            }
            tokio::task::spawn_blocking(|| ()).await.unwrap();
            a.network.stop().await;
        });
        drop(runtime);
        ended.send(()).unwrap();
    });
    let outcome = end.recv_timeout(Duration::from_secs(60));
    server.set(Reply::Failure);
    outcome.expect("the runtime waited for a lookup");
}
