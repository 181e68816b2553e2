//! Networks that carry the packets of many groups.

use std::collections::BTreeSet;
use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use raft_net::{
    Body, Inbox, Incoming, LinkEvent, LocalNetwork, Packet, StreamAcceptor, TcpNetwork,
};
use raft_proto::{ClusterId, GroupId, Index, Message, NodeId, Replica, Term};
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream, duplex};
use tokio::net::TcpSocket;
use tokio::sync::mpsc;
use tokio::task::yield_now;
use tokio::time::{Instant, sleep};

use crate::support::*;
use crate::tls::Authority;

const KIB: usize = 1 << 10;
const MS: Duration = Duration::from_millis(1);

/// A packet from host 1 to host 2. Each group has a cluster and an incarnation of its own.
fn of(group: GroupId, body: Body) -> Packet {
    let mut packet = carrying(1, 2, 0, body);
    (packet.group, packet.cluster) = (group, Some(ClusterId(group.0)));
    packet.from = Replica::new(1, group.0);
    packet
}

fn zeros(bytes: usize) -> Bytes {
    static ZEROS: [u8; 4 * MIB] = [0; 4 * MIB];
    Bytes::from_static(&ZEROS[..bytes])
}

fn commands(group: u64, bytes: usize) -> Packet {
    let message = Message::Forward { origin: 0, first: 0, commands: vec![zeros(bytes)] };
    of(GroupId(group), Body::Raft(Term(1), message))
}

fn chunk(group: u64, bytes: usize) -> Packet {
    of(GroupId(group), Body::Bulk(zeros(bytes)))
}

fn heartbeat(group: u64) -> Packet {
    let message = Message::Heartbeat { round: 1, sent: Duration::ZERO, commit: Index(0) };
    of(GroupId(group), Body::Raft(Term(1), message))
}

fn beat() -> Packet {
    of(GroupId::HOST, Body::Control(zeros(100)))
}

fn tcp() -> TcpNetwork {
    TcpNetwork::new("127.0.0.1:0")
}

/// Hosts 1 and 2 on virtual time. Each connection carries 8 KiB in a millisecond.
struct SlowLink {
    sender: Node,
    receiver: Node,
    arrivals: mpsc::UnboundedReceiver<(Instant, Packet)>,
    dialled: Arc<AtomicUsize>,
}

impl SlowLink {
    async fn start() -> SlowLink {
        let (acceptor, dialled) = (StreamAcceptor::new(), Arc::new(AtomicUsize::new(0)));
        let (far, count) = (acceptor.clone(), dialled.clone());
        let dial = move |_| {
            let ((near, from), (to, end)) = (duplex(8 * KIB), duplex(8 * KIB));
            tokio::spawn(relay(from, to));
            far.accept(end);
            count.fetch_add(1, Ordering::Relaxed);
            std::future::ready(io::Result::Ok(near))
        };
        let network = |address, acceptor| TcpNetwork::from_streams(address, acceptor, dial.clone());
        let (arrived, arrivals) = mpsc::unbounded_channel();
        let sort = move |packet| arrived.send((Instant::now(), packet)).ok().and(None);
        let inbox = Inbox::for_host(NodeId(2), MAX_PACKET, sort);
        let receiver = Node::with_inbox(network("two", &acceptor).insecure(), inbox).await;
        let unused = StreamAcceptor::new();
        let sender = Node::host(1, network("one", &unused).insecure()).await;
        SlowLink { sender, receiver, arrivals, dialled }
    }

    fn send(&mut self, packet: Packet) {
        self.sender.network.send(&self.receiver.address, packet);
    }

    /// Sends `packet`, and returns how long it took. The packets that came first go into `others`.
    async fn time(&mut self, packet: Packet, others: &mut Vec<Packet>) -> Duration {
        let sent = Instant::now();
        self.send(packet.clone());
        loop {
            match soon(self.arrivals.recv()).await.unwrap() {
                (at, arrived) if arrived == packet => return at - sent,
                (_, other) => others.push(other),
            }
        }
    }
}

async fn relay(from: DuplexStream, to: DuplexStream) -> io::Result<()> {
    let (mut from, mut to) = (tokio::io::split(from), tokio::io::split(to));
    let forth = async {
        let mut bytes = vec![0; 8 * KIB];
        while let read @ 1.. = from.0.read(&mut bytes).await? {
            to.1.write_all(&bytes[..read]).await?;
            sleep(MS).await;
        }
        Ok(())
    };
    tokio::select! {
        ended = forth => ended,
        ended = tokio::io::copy(&mut to.0, &mut from.1) => ended.map(drop),
    }
}

#[tokio::test(start_paused = true)]
async fn a_mass_wake_up_that_fills_the_queue_delays_no_beat_and_loses_no_heartbeat() {
    let (mut link, mut arrived) = (SlowLink::start().await, Vec::new());
    link.time(beat(), &mut arrived).await;
    // This is twice what the queue holds, and five seconds of the link's time.
    for group in 0..10_000 {
        link.send(commands(group, 4 * KIB));
        link.send(heartbeat(group));
    }
    let woken = Instant::now();
    while woken.elapsed() < 500 * MS {
        let mut directory = commands(0, KIB);
        directory.group = GroupId::DIRECTORY;
        for packet in [beat(), directory] {
            let delay = link.time(packet, &mut arrived).await;
            assert!(delay < 40 * MS, "{delay:?}");
        }
    }
    let (heartbeats, others): (Vec<_>, Vec<_>) = arrived.iter().partition(|p| p.size() < KIB);
    assert_eq!(heartbeats.iter().map(|p| p.group).collect::<BTreeSet<_>>().len(), 10_000);
    assert!((500..1500).contains(&others.len()), "the link was not busy throughout");
    assert_eq!(drain(&mut link.sender.inbox), []);
}

#[tokio::test(start_paused = true)]
async fn a_flooded_group_alone_loses_packets_and_waits_on_either_connection() {
    for kind in [commands, chunk] {
        let (mut link, mut flood) = (SlowLink::start().await, Vec::new());
        (0..1000).for_each(|_| link.send(kind(0, 64 * KIB)));
        for quiet in 1..10 {
            link.send(kind(0, 64 * KIB));
            let delay = link.time(kind(quiet, KIB), &mut flood).await;
            assert!(delay < 40 * MS, "{delay:?}");
        }
        assert!(flood.len() >= 9, "the flood made no progress");
        assert_eq!(drain(&mut link.sender.inbox), []);
    }
}

#[tokio::test(start_paused = true)]
async fn all_groups_share_two_connections_and_beats_keep_only_the_first_open() {
    let (mut link, mut arrived) = (SlowLink::start().await, Vec::new());
    for group in 0..100 {
        link.send(heartbeat(group));
        link.send(chunk(group, 10));
    }
    for _ in 0..120 {
        link.time(beat(), &mut arrived).await;
        sleep(1000 * MS).await;
    }
    assert_eq!((arrived.len(), link.dialled.load(Ordering::Relaxed)), (200, 2));
    link.time(chunk(7, 10), &mut arrived).await;
    assert_eq!(link.dialled.load(Ordering::Relaxed), 3);
    assert_eq!(drain(&mut link.sender.inbox), []);
}

#[tokio::test(start_paused = true)]
async fn one_groups_oversized_packet_costs_the_others_nothing() {
    let (mut link, mut arrived) = (SlowLink::start().await, Vec::new());
    link.send(commands(1, MAX_PACKET + 1));
    sleep(1000 * MS).await;
    link.time(commands(2, 10), &mut arrived).await;
    assert_eq!((arrived.len(), link.dialled.load(Ordering::Relaxed)), (0, 1));
    assert_eq!(drain(&mut link.sender.inbox), []);
}

struct Counted<W>(W, Arc<AtomicUsize>);

impl<W: AsyncWrite + Unpin> AsyncWrite for Counted<W> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.1.fetch_add(1, Ordering::Relaxed);
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}

/// This kind of runtime runs a task straight after the one that woke it.
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn groups_that_are_ready_together_share_a_write() {
    let (acceptor, writes) = (StreamAcceptor::new(), Arc::new(AtomicUsize::new(0)));
    let (far, count) = (acceptor.clone(), writes.clone());
    let dial = move |_| {
        let (near, end) = duplex(MIB);
        far.accept(end);
        let (reader, writer) = tokio::io::split(near);
        std::future::ready(io::Result::Ok(tokio::io::join(reader, Counted(writer, count.clone()))))
    };
    let network = |address, acceptor| TcpNetwork::from_streams(address, acceptor, dial.clone());
    let unused = StreamAcceptor::new();
    let mut one = Node::host(1, network("one", &unused).insecure()).await;
    let mut two = Node::host(2, network("two", &acceptor).insecure()).await;
    one.send(&two, 0);
    two.packet().await;

    let (network, before) = (Arc::new(Mutex::new(one.network)), writes.load(Ordering::Relaxed));
    let shared = network.clone();
    let groups = tokio::spawn(async move {
        let send = |group| {
            let network = shared.clone();
            async move { network.lock().unwrap().send(&"two".into(), heartbeat(group)) }
        };
        (0..200).for_each(|group| drop(tokio::spawn(send(group))));
    });
    groups.await.unwrap();
    for _ in 0..200 {
        two.packet().await;
    }
    let writes = writes.load(Ordering::Relaxed) - before;
    assert!(writes <= 10, "{writes} writes");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_kernel_holds_little_of_a_flood_ahead_of_a_beat() {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(64 << 10).unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let (address, listener) = (socket.local_addr().unwrap().into(), socket.listen(1).unwrap());
    let mut host = Node::host(1, tcp()).await;
    (0..128).for_each(|_| host.network.send(&address, commands(0, 64 * KIB)));
    let mut stream = accept(&listener).await;
    read_packet(&mut stream).await;
    // The link's task writes until the kernel takes no more.
    for _ in 0..100 {
        yield_now().await;
    }
    host.network.send(&address, beat());
    let mut ahead = 0;
    while read_packet(&mut stream).await != beat() {
        ahead += 64 * KIB;
    }
    assert!(ahead < MIB, "{ahead} bytes");
}

#[tokio::test]
async fn groups_of_many_clusters_cross_any_network_and_a_death_is_told_once() {
    let (authority, local) = (Authority::new("hosts"), LocalNetwork::new());
    let mut pairs = Vec::new();
    pairs.push((Node::host(1, tcp()).await, Node::host(2, tcp()).await));
    let [one, two] = [1, 2].map(|id| tcp().tls(authority.tls(id)));
    pairs.push((Node::host(1, one).await, Node::host(2, two).await));
    pairs
        .push((Node::host(1, local.endpoint("a")).await, Node::host(2, local.endpoint("b")).await));
    for (mut one, mut two) in pairs {
        [&one, &two].iter().for_each(|host| host.inbox.set_cluster(ClusterId(5000)));
        (0..1000).for_each(|group| one.network.send(&two.address, commands(group, 10)));
        let mut arrived = Vec::new();
        for _ in 0..1000 {
            arrived.push(two.packet().await);
        }
        arrived.sort_by_key(|packet| packet.group);
        assert!(arrived.into_iter().eq((0..1000).map(|group| commands(group, 10))));
        assert_eq!((&two.passed, drain(&mut one.inbox)), (&vec![], vec![]));

        let address = two.address.clone();
        drop(two);
        one.event(2, LinkEvent::Down).await;
        (0..1000).for_each(|group| one.network.send(&address, heartbeat(group)));
        soon(one.inbox.recv()).await;
        one.assert_never_down();
    }
}

#[tokio::test]
async fn hosts_with_different_directories_refuse_each_other() {
    let (mut one, mut two) = (Node::host(1, tcp()).await, Node::host(2, tcp()).await);
    one.inbox.set_cluster(ClusterId(1));
    two.inbox.set_cluster(ClusterId(2));
    one.network.send(&two.address, heartbeat(2));
    assert_says(one.refusal(2).await, "belongs to cluster");
    two.event(1, LinkEvent::OtherCluster(ClusterId(1))).await;
}

#[tokio::test]
async fn a_host_and_a_lone_node_refuse_each_other_with_the_cause() {
    let cause = "node 1 is a host of many groups, and node 2 is a lone node";
    for host_dials in [true, false] {
        let (mut dialler, mut acceptor) = (Node::host(1, tcp()).await, Node::tcp(2).await);
        if !host_dials {
            std::mem::swap(&mut dialler, &mut acceptor);
        }
        dialler.send(&acceptor, 0);
        assert_says(dialler.refusal(acceptor.id).await, cause);
        assert_says(acceptor.refusal(dialler.id).await, cause);
    }
}

#[tokio::test]
async fn a_host_that_stops_writes_what_its_groups_have_queued() {
    let (mut one, mut two) = (Node::host(1, tcp()).await, Node::host(2, tcp()).await);
    let _frozen = freeze_time();
    (0..100).for_each(|group| one.network.send(&two.address, commands(group, 4 * KIB)));
    one.network.stop().await;
    let mut groups = BTreeSet::new();
    for _ in 0..100 {
        groups.insert(two.packet().await.group.0);
    }
    assert!(groups.into_iter().eq(0..100));
}

#[tokio::test(start_paused = true)]
async fn a_flood_on_a_slow_local_link_is_bounded_and_spares_other_groups() {
    let local = LocalNetwork::new();
    let mut one = Node::host(1, local.endpoint("a")).await;
    let (arrived, mut arrivals) = mpsc::unbounded_channel();
    let sort = move |packet: Packet| arrived.send(packet.group.0).ok().and(None);
    let inbox = Inbox::for_host(NodeId(2), MAX_PACKET, sort);
    let two = Node::with_inbox(local.endpoint("b"), inbox).await;
    local.delay(1, 2, 10 * MS);
    (0..100).for_each(|_| one.network.send(&two.address, commands(0, MIB)));
    one.network.send(&two.address, commands(1, KIB));
    sleep(20 * MS).await;
    let groups: Vec<_> = std::iter::from_fn(|| arrivals.try_recv().ok()).collect();
    assert_eq!(groups, [vec![0; 16], vec![1]].concat());
    assert_eq!(drain(&mut one.inbox), Vec::<Incoming>::new());
}
