use std::future::pending;
use std::pin::Pin;
use std::sync::atomic::{AtomicU32, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use raft_net::{Incoming, LinkEvent};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::time::{Instant, sleep};

use super::*;
use crate::logs::Log;

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

#[derive(Clone, Copy)]
enum Dial {
    Works,
    Fails,
    Hangs,
    Panics,
    PanicsLater,
    GivesAStreamThatPanics,
    /// The stream reports its end as an error of no particular kind, as a WebSocket's adapter may.
    GivesAVagueStream,
}

/// Node 1, whose dial function follows `script`, and works after that.
async fn scripted(servers: &Servers, script: &'static [Dial]) -> Node {
    let (acceptor, servers, calls) = (servers.acceptor(url(1)), servers.clone(), AtomicU32::new(0));
    let dial = move |address| {
        let step = script.get(calls.fetch_add(1, Ordering::Relaxed) as usize).copied();
        assert!(!matches!(step, Some(Dial::Panics)), "planted");
        let servers = servers.clone();
        async move {
            let stream: Box<dyn Stream> = match step {
                Some(Dial::Fails) => return Err(io::Error::other("status 404")),
                Some(Dial::Hangs) => pending().await,
                Some(Dial::PanicsLater) => panic!("planted"),
                Some(Dial::GivesAStreamThatPanics) => Box::new(Fragile(servers.dial(address)?)),
                Some(Dial::GivesAVagueStream) => {
                    let (reader, writer) = tokio::io::split(servers.dial(address)?);
                    Box::new(tokio::io::join(reader.chain(Vague), writer))
                }
                _ => Box::new(servers.dial(address)?),
            };
            Ok(stream)
        }
    };
    Node::start(1, TcpNetwork::from_streams(url(1), &acceptor, dial).insecure()).await
}

struct Vague;

impl AsyncRead for Vague {
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        _: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Poll::Ready(Err(io::Error::other("the connection is closed")))
    }
}

/// It panics at the first write that is not a handshake.
struct Fragile<S>(S);

impl<S: Stream> AsyncRead for Fragile<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buf)
    }
}

impl<S: Stream> AsyncWrite for Fragile<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        assert!(buf.starts_with(b"RAFTACTR"), "planted");
        Pin::new(&mut self.0).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}

#[tokio::test(start_paused = true)]
async fn a_dial_that_fails_hangs_or_panics_is_logged_and_tried_again() {
    for (script, seconds, words) in [
        (&[Dial::Fails], 0, "the dial function failed: status 404"),
        (&[Dial::Hangs], 5, "the dial function did not finish in 5s"),
        (&[Dial::Panics], 0, "the dial function or its stream panicked"),
        (&[Dial::PanicsLater], 0, "the dial function or its stream panicked"),
        (&[Dial::GivesAStreamThatPanics], 0, "the dial function or its stream panicked"),
    ] {
        let (servers, log, start) = (Servers::default(), Log::capture(), Instant::now());
        let (mut a, mut b) = (scripted(&servers, script).await, servers.node(2).await);
        a.send(&b, 0);
        a.event(2, LinkEvent::Unreachable).await;
        assert_eq!(start.elapsed().as_secs(), seconds);
        assert_says(log.text(), &format!("cannot reach node 2 at {}: {words}", url(2)));
        a.send(&b, 1);
        assert_eq!(b.packet().await.epoch.0, 1);
        a.assert_never_down();
    }
}

#[tokio::test(start_paused = true)]
async fn a_dial_that_hangs_holds_up_no_other_peer_and_no_stop() {
    let (servers, start) = (Servers::default(), Instant::now());
    let (mut a, mut c) = (scripted(&servers, &[Dial::Hangs]).await, servers.node(3).await);
    a.network.send(&url(2), packet(1, 2, 0, 10));
    a.send(&c, 0);
    c.packet().await;
    a.network.stop().await;
    assert_eq!(start.elapsed().as_millis(), 500);
}

#[tokio::test(start_paused = true)]
async fn an_incoming_stream_that_panics_costs_only_itself() {
    let servers = Servers::default();
    let (mut a, mut b, (mut near, far)) = (servers.node(1).await, servers.node(2).await, pipe());
    servers.acceptor(url(2)).accept(Fragile(far));
    near.write_all(&handshake(&hello_payload([1, 2], 0, 3, 2))).await.unwrap();
    let start = Instant::now();
    closed(&mut near).await;
    assert_eq!(start.elapsed().as_secs(), 1, "its first keepalive ends it");
    a.reach(&mut b, 0).await;
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_closes_and_then_refuses_is_down_at_once() {
    // A dying server may cut a request short before its port closes.
    for script in
        [&[Dial::Works][..], &[Dial::Works, Dial::Fails, Dial::Fails], &[Dial::GivesAVagueStream]]
    {
        let servers = Servers::default();
        let (mut a, mut b) = (scripted(&servers, script).await, servers.node(2).await);
        a.reach(&mut b, 0).await;
        let start = Instant::now();
        drop(b);
        a.event(2, LinkEvent::Down).await;
        assert_eq!(Instant::now(), start);
    }
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_closes_and_is_not_heard_to_refuse_is_not_down() {
    use Dial::*;
    for script in [&[Works, Hangs][..], &[Works, Fails, Fails, Fails, Fails, Fails, Fails]] {
        let servers = Servers::default();
        let (mut a, mut b) = (scripted(&servers, script).await, servers.node(2).await);
        a.reach(&mut b, 0).await;
        drop(b);
        sleep(Duration::from_secs(30)).await;
        let unreachable = Incoming::Link(2.into(), LinkEvent::Unreachable);
        assert_eq!(drain(&mut a.inbox), [unreachable.clone(), unreachable]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_takes_bytes_and_leads_nowhere_is_replaced() {
    let (log, (mut node, mut dialled)) = (Log::capture(), dialling_the_test().await);
    node.network.send(&url(2), packet(1, 2, 0, 10));
    let mut stream = dialled.recv().await.unwrap();
    assert_eq!(read_handshake(&mut stream).await[..4], [1, 0, 2, 0]);
    stream.write_all(&handshake(&[0, 2, 0])).await.unwrap();
    for _ in 0..3 {
        sleep(Duration::from_secs(4)).await;
        stream.write_u8(0).await.unwrap();
    }
    let last_heard = Instant::now();
    node.event(2, LinkEvent::Unreachable).await;
    assert_eq!(last_heard.elapsed().as_secs(), 5);
    assert_says(log.text(), "its stream has been silent for 5s");
    node.network.send(&url(2), packet(1, 2, 1, 10));
    soon(dialled.recv()).await.unwrap();
    node.assert_never_down();
}

#[tokio::test(start_paused = true)]
async fn a_keepalive_comes_each_second_if_the_caller_speaks_version_2() {
    let servers = Servers::default();
    let _node = servers.node(2).await;
    for (version, keepalives) in [(1, 0), (2, 3)] {
        let mut stream = servers.call(2, &handshake(&hello_payload([1, version], 0, 1, 2))).await;
        assert_eq!(read_handshake(&mut stream).await, [0, version as u8, 0]);
        sleep(Duration::from_millis(3500)).await;
        stream.shutdown().await.unwrap();
        let mut rest = Vec::new();
        soon(stream.read_to_end(&mut rest)).await.unwrap();
        assert_eq!(rest, vec![0; keepalives]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_quiet_stream_is_kept_even_while_its_node_has_no_room() {
    let servers = Servers::default();
    let (mut a, mut b) = (servers.node(1).await, servers.node(2).await);
    for number in 0..17 {
        a.network.send(&b.address, packet(1, 2, number, MIB));
        sleep(Duration::from_millis(1)).await;
    }
    sleep(Duration::from_secs(20)).await;
    for number in 0..17 {
        assert_eq!(b.packet().await.epoch.0, number);
    }
    assert_eq!(drain(&mut a.inbox), []);
}
