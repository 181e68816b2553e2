//! Packets, nodes and a hand-driven peer that follows `docs/wire-format.md`.

use std::net::SocketAddr;
use std::task::{Context, Waker};
use std::time::Duration;

use raft_net::{Body, Inbox, InboxReceiver, Incoming, LinkEvent, Network, Packet, TcpNetwork};
use raft_proto::{Address, Index, NodeId, Replica};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

pub(crate) const MIB: usize = 1 << 20;
pub(crate) const MAX_PACKET: usize = 2 * MIB;
const DEADLINE: Duration = Duration::from_secs(60);

pub(crate) async fn soon<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(DEADLINE, work).await.expect("the condition never came about")
}

/// Moves tokio's clock forward, and lets it run on.
pub(crate) async fn skip(time: Duration) {
    tokio::time::pause();
    tokio::time::advance(time).await;
    tokio::time::resume();
}

/// Stops tokio's clock until the guard is dropped, so that whatever happens needed no timer.
pub(crate) fn freeze_time() -> impl Sized {
    tokio::time::pause();
    let (guard, dropped) = std::sync::mpsc::channel::<()>();
    // A paused clock jumps ahead when the runtime is idle, unless a blocking task is running.
    tokio::task::spawn_blocking(move || dropped.recv_timeout(DEADLINE));
    guard
}

/// A packet that carries `number` as its epoch.
pub(crate) fn packet(from: u64, to: u64, number: u64, bytes: usize) -> Packet {
    carrying(from, to, number, Body::Control(vec![number as u8; bytes].into()))
}

pub(crate) fn carrying(from: u64, to: u64, number: u64, body: Body) -> Packet {
    let mut packet = Packet::new(Replica::new(from, 7), "here".into(), NodeId(to), body);
    packet.epoch = Index(number);
    packet
}

pub(crate) fn drain(receiver: &mut InboxReceiver) -> Vec<Incoming> {
    let mut items = Vec::new();
    let _ = receiver.poll_drain(&mut Context::from_waker(Waker::noop()), &mut items);
    items
}

pub(crate) struct Node {
    pub(crate) id: u64,
    pub(crate) network: Box<dyn Network>,
    pub(crate) address: Address,
    pub(crate) inbox: InboxReceiver,
    /// The events that were passed over in waiting for something else.
    pub(crate) passed: Vec<LinkEvent>,
}

impl Node {
    pub(crate) async fn start(id: u64, network: impl Network) -> Node {
        Node::with_inbox(network, Inbox::channel(NodeId(id), MAX_PACKET)).await
    }

    /// A host that queues the packets of all its groups in one inbox.
    pub(crate) async fn host(id: u64, network: impl Network) -> Node {
        Node::with_inbox(network, Inbox::for_host(NodeId(id), MAX_PACKET, Some)).await
    }

    pub(crate) async fn with_inbox(
        mut network: impl Network,
        (sender, inbox): (Inbox, InboxReceiver),
    ) -> Node {
        let id = sender.id().0;
        let address = network.start(sender).await.unwrap();
        Node { id, network: Box::new(network), address, inbox, passed: Vec::new() }
    }

    pub(crate) async fn tcp(id: u64) -> Node {
        Node::start(id, TcpNetwork::new("127.0.0.1:0")).await
    }

    pub(crate) fn send(&mut self, to: &Node, number: u64) {
        self.network.send(&to.address, packet(self.id, to.id, number, 10));
    }

    pub(crate) async fn packet(&mut self) -> Packet {
        soon(async {
            loop {
                match self.inbox.recv().await {
                    Incoming::Packet(packet) => return packet,
                    Incoming::Link(_, event) => self.passed.push(event),
                    other => panic!("unexpected {other:?}"),
                }
            }
        })
        .await
    }

    async fn event_where(&mut self, peer: u64, wanted: impl Fn(&LinkEvent) -> bool) -> LinkEvent {
        soon(async {
            loop {
                match self.inbox.recv().await {
                    Incoming::Link(id, event) if id.0 == peer && wanted(&event) => return event,
                    Incoming::Link(_, event) => self.passed.push(event),
                    other => panic!("unexpected {other:?}"),
                }
            }
        })
        .await
    }

    pub(crate) async fn event(&mut self, peer: u64, wanted: LinkEvent) {
        self.event_where(peer, |event| *event == wanted).await;
    }

    pub(crate) async fn refusal(&mut self, peer: u64) -> String {
        match self.event_where(peer, |event| matches!(event, LinkEvent::Refused(_))).await {
            LinkEvent::Refused(reason) => reason,
            _ => unreachable!(),
        }
    }

    /// Sends again and again, as Raft does, until a packet with `number` arrives.
    pub(crate) async fn reach(&mut self, to: &mut Node, number: u64) {
        soon(async {
            loop {
                self.send(to, number);
                let arrival = async { while to.packet().await.epoch.0 != number {} };
                if tokio::time::timeout(Duration::from_millis(20), arrival).await.is_ok() {
                    return;
                }
            }
        })
        .await;
    }

    pub(crate) fn assert_never_down(&mut self) {
        let down = |item: &Incoming| matches!(item, Incoming::Link(_, LinkEvent::Down));
        assert!(
            !self.passed.contains(&LinkEvent::Down) && !drain(&mut self.inbox).iter().any(down)
        );
    }
}

pub(crate) async fn start_error(id: u64, mut network: impl Network) -> raft_net::NetError {
    network.start(Inbox::channel(NodeId(id), MAX_PACKET).0).await.unwrap_err()
}

#[track_caller]
pub(crate) fn assert_says(message: impl ToString, words: &str) {
    let message = message.to_string();
    assert!(message.contains(words), "{message:?} does not say {words:?}");
}

/// A loopback port that stays this test's own while nothing listens on it.
pub(crate) struct Port {
    pub(crate) socket: SocketAddr,
    _claim: Option<TcpSocket>,
}

impl Port {
    pub(crate) fn new() -> Port {
        let claim = TcpSocket::new_v4().unwrap();
        claim.set_reuseaddr(true).unwrap();
        claim.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        // Only Linux lets a listener share the port with it.
        let socket = claim.local_addr().unwrap();
        Port { socket, _claim: cfg!(target_os = "linux").then_some(claim) }
    }

    pub(crate) fn address(&self) -> Address {
        self.socket.into()
    }

    pub(crate) async fn node(&self, id: u64) -> Node {
        Node::start(id, TcpNetwork::new(self.socket.to_string())).await
    }

    pub(crate) async fn listen(&self) -> TcpListener {
        TcpListener::bind(self.socket).await.unwrap()
    }
}

pub(crate) fn frame(payload: &[u8]) -> Vec<u8> {
    let length = u32::try_from(payload.len()).unwrap().to_le_bytes();
    let checksum = crc32fast::hash(&[&length, payload].concat()).to_le_bytes();
    [&length, &checksum, payload].concat()
}

pub(crate) fn encoded(packet: &Packet) -> Vec<u8> {
    let mut payload = Vec::new();
    packet.encode(&mut payload);
    payload
}

pub(crate) fn handshake(payload: &[u8]) -> Vec<u8> {
    [b"RAFTACTR", &frame(payload)[..]].concat()
}

pub(crate) fn hello_payload(versions: [u16; 2], group: u64, from: u64, to: u64) -> Vec<u8> {
    let versions = versions.map(u16::to_le_bytes).concat();
    let numbers = [group, from, to].map(u64::to_le_bytes).concat();
    [&versions, &numbers, &[0; 9][..], b"\x04\x00here"].concat()
}

pub(crate) fn hello(from: u64, to: u64) -> Vec<u8> {
    handshake(&hello_payload([1, 1], 0, from, to))
}

pub(crate) const ACCEPTED: [u8; 3] = [0, 1, 0];

pub(crate) async fn read_frame(stream: &mut (impl AsyncRead + Unpin)) -> Vec<u8> {
    let mut header = [0; 8];
    soon(stream.read_exact(&mut header)).await.unwrap();
    let mut payload = vec![0; u32::from_le_bytes(header[..4].try_into().unwrap()) as usize];
    soon(stream.read_exact(&mut payload)).await.unwrap();
    assert_eq!(frame(&payload)[..8], header);
    payload
}

pub(crate) async fn read_packet(stream: &mut (impl AsyncRead + Unpin)) -> Packet {
    Packet::decode(&read_frame(stream).await).unwrap()
}

pub(crate) async fn read_handshake(stream: &mut (impl AsyncRead + Unpin)) -> Vec<u8> {
    let mut magic = [0; 8];
    soon(stream.read_exact(&mut magic)).await.unwrap();
    assert_eq!(&magic, b"RAFTACTR");
    read_frame(stream).await
}

pub(crate) async fn read_refusal(stream: &mut (impl AsyncRead + Unpin)) -> String {
    let reply = read_handshake(stream).await;
    assert_eq!(reply[0], 1, "it was not refused");
    String::from_utf8(reply[3..].to_vec()).unwrap()
}

pub(crate) async fn connect(node: &Node, bytes: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(node.address.as_str()).await.unwrap();
    stream.write_all(bytes).await.unwrap();
    stream
}

/// Plays node `from` up to the end of the handshake.
pub(crate) async fn connect_as(from: u64, node: &Node) -> TcpStream {
    let mut stream = connect(node, &hello(from, node.id)).await;
    assert_eq!(read_handshake(&mut stream).await, ACCEPTED);
    stream
}

/// Plays the side that accepts, up to the end of the handshake.
pub(crate) async fn accept(listener: &TcpListener) -> TcpStream {
    let (mut stream, _) = soon(listener.accept()).await.unwrap();
    read_handshake(&mut stream).await;
    stream.write_all(&handshake(&ACCEPTED)).await.unwrap();
    stream
}

pub(crate) async fn closed(stream: &mut (impl AsyncRead + Unpin)) {
    let _ = soon(tokio::io::copy(stream, &mut tokio::io::sink())).await;
}
