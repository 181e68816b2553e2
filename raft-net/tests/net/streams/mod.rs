//! A network over the application's streams. Most tests use pipes in memory, on virtual time.

mod failure;
mod nodes;
mod start;
mod strangers;

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};

use raft_net::{StreamAcceptor, TcpNetwork};
use raft_proto::Address;
use tokio::io::{AsyncWriteExt, BufStream, DuplexStream, duplex};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;

use crate::support::*;

fn url(id: u64) -> Address {
    format!("https://db-{id}.test/raft?shard=1").into()
}

fn pipe() -> (DuplexStream, DuplexStream) {
    duplex(64 << 10)
}

/// The application's servers. Their streams pass nothing on until they are flushed.
#[derive(Clone, Default)]
struct Servers(Arc<Mutex<HashMap<Address, StreamAcceptor>>>);

impl Servers {
    fn acceptor(&self, address: Address) -> StreamAcceptor {
        self.0.lock().unwrap().entry(address).or_default().clone()
    }

    fn dial(&self, address: Address) -> io::Result<BufStream<DuplexStream>> {
        let (acceptor, (near, far)) = (self.acceptor(address), pipe());
        if !acceptor.is_open() {
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        acceptor.accept(BufStream::new(far));
        Ok(BufStream::new(near))
    }

    fn network(&self, id: u64) -> TcpNetwork {
        let servers = self.clone();
        let dial = move |address| std::future::ready(servers.dial(address));
        TcpNetwork::from_streams(url(id), &self.acceptor(url(id)), dial)
    }

    async fn node(&self, id: u64) -> Node {
        Node::start(id, self.network(id).insecure()).await
    }

    /// Hands node `id` a stream that starts with `bytes`, and returns the other end.
    async fn call(&self, id: u64, bytes: &[u8]) -> DuplexStream {
        let (mut near, far) = pipe();
        near.write_all(bytes).await.unwrap();
        self.acceptor(url(id)).accept(far);
        near
    }
}

/// Node 1, whose dial function gives the test the far end of each stream.
async fn dialling_the_test() -> (Node, mpsc::UnboundedReceiver<DuplexStream>) {
    let (far_ends, dialled) = mpsc::unbounded_channel();
    let dial = move |_| {
        let (near, far) = pipe();
        far_ends.send(far).unwrap();
        std::future::ready(io::Result::Ok(near))
    };
    let network = TcpNetwork::from_streams(url(1), &StreamAcceptor::new(), dial);
    (Node::start(1, network.insecure()).await, dialled)
}

/// A network whose streams are buffered TCP connections, so that a test can call it as any other.
pub(crate) async fn over_tcp() -> TcpNetwork {
    let (port, acceptor) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), StreamAcceptor::new());
    let dial = |address: Address| async move {
        TcpStream::connect(address.as_str()).await.map(BufStream::new)
    };
    let network = TcpNetwork::from_streams(port.local_addr().unwrap(), &acceptor, dial);
    tokio::spawn(async move {
        while let Ok((tcp, _)) = port.accept().await {
            acceptor.accept(BufStream::new(tcp));
        }
    });
    network
}

#[tokio::test(start_paused = true)]
async fn packets_cross_streams_that_need_flushing_whole_in_order_and_at_once() {
    let (servers, start) = (Servers::default(), tokio::time::Instant::now());
    let (mut a, mut b) = (servers.node(1).await, servers.node(2).await);
    assert_eq!(b.address, url(2));
    let sent = [0, 10, 100_000, MIB, 10].map(|bytes| packet(1, 2, bytes as u64, bytes));
    sent.iter().for_each(|packet| a.network.send(&b.address, packet.clone()));
    for packet in sent {
        assert!(b.packet().await == packet);
    }
    b.send(&a, 7);
    assert_eq!((a.packet().await.epoch.0, tokio::time::Instant::now()), (7, start));
}

#[tokio::test]
async fn a_node_on_streams_and_a_node_on_sockets_understand_each_other() {
    let (mut a, mut b) = (Node::start(1, over_tcp().await.insecure()).await, Node::tcp(2).await);
    a.reach(&mut b, 0).await;
    b.reach(&mut a, 1).await;
    // Neither side may send a keepalive, or miss one.
    for number in 2..10 {
        skip(std::time::Duration::from_secs(1)).await;
        a.reach(&mut b, number).await;
        b.reach(&mut a, number).await;
    }
    assert_eq!((a.passed, b.passed), (vec![], vec![]));
}
