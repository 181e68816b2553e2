//! What the networks write to the log.

use std::cell::RefCell;
use std::io;
use std::sync::Once;
use std::time::Duration;

use raft_net::{Inbox, Incoming, LinkEvent, LocalNetwork, NetError, Network, TcpNetwork, Tls};
use raft_proto::NodeId;

use crate::support::*;

thread_local! {
    static WRITTEN: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// The warnings that are logged on this thread, where a test's own runtime runs all its tasks.
pub(crate) struct Log;

impl Log {
    pub(crate) fn capture() -> Log {
        static SUBSCRIBE: Once = Once::new();
        let warnings = tracing_subscriber::fmt().with_max_level(tracing::Level::WARN);
        SUBSCRIBE.call_once(|| warnings.with_ansi(false).with_writer(|| Log).init());
        WRITTEN.take();
        Log
    }

    pub(crate) fn text(&self) -> String {
        WRITTEN.with_borrow(|bytes| String::from_utf8_lossy(bytes).into())
    }
}

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        WRITTEN.with_borrow_mut(|written| written.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

const FORGERY: &str = "a:1\n ERROR forged\r\u{1b}[2J\u{9b}\u{2028}\u{202e}";

#[track_caller]
fn assert_one_clean_line(text: &str) {
    let line = text.strip_suffix('\n').unwrap_or(text);
    assert!(line.contains("forged") && line.chars().all(|c| matches!(c, ' '..='~')), "{text:?}");
}

#[tokio::test]
async fn a_stored_address_forges_no_line() {
    let (log, mut node) = (Log::capture(), Node::tcp(1).await);
    node.network.send(&FORGERY.into(), packet(1, 2, 0, 10));
    assert_one_clean_line(&node.refusal(2).await);
    assert_one_clean_line(&log.text());
}

#[tokio::test]
async fn a_callers_address_forges_no_line() {
    let (log, node) = (Log::capture(), Node::tcp(2).await);
    let fixed = hello_payload([1, 1], 0, 1, 3);
    let address = [&[FORGERY.len() as u8, 0], FORGERY.as_bytes()].concat();
    let hello = handshake(&[&fixed[..fixed.len() - b"..here".len()], &address].concat());
    read_refusal(&mut connect(&node, &hello).await).await;
    assert_one_clean_line(&log.text());
}

#[tokio::test]
async fn another_networks_reason_forges_no_line() {
    let (inbox, mut receiver) = Inbox::channel(NodeId(1), MAX_PACKET);
    inbox.report(NodeId(2), LinkEvent::Refused(FORGERY.into()));
    let Incoming::Link(_, LinkEvent::Refused(reason)) = receiver.recv().await else { panic!() };
    assert_one_clean_line(&reason);
}

#[test]
fn an_error_forges_no_line() {
    for error in [
        TcpNetwork::new("127.0.0.1:0").check_address(&FORGERY.into()).unwrap_err(),
        LocalNetwork::new().endpoint("a").check_address(&FORGERY.into()).unwrap_err(),
        raft_net::parse_peers("1=forged\u{1b}[2J:1").unwrap_err(),
        NetError::listen(FORGERY, io::ErrorKind::AddrInUse.into()),
        NetError::listen(FORGERY, io::ErrorKind::PermissionDenied.into()),
        Tls::from_files(FORGERY, FORGERY, FORGERY).unwrap_err(),
    ] {
        assert_one_clean_line(&error.to_string());
    }
}

#[test]
fn a_network_with_no_rule_of_its_own_refuses_control_characters() {
    struct Bare;
    #[async_trait::async_trait]
    impl Network for Bare {
        async fn start(&mut self, _: Inbox) -> Result<raft_proto::Address, NetError> {
            Ok("here".into())
        }
        fn send(&mut self, _: &raft_proto::Address, _: raft_net::Packet) {}
    }
    assert_says(Bare.check_address(&FORGERY.into()).unwrap_err(), "control character");
    Bare.check_address(&"queue 7 in Zürich".into()).unwrap();
}

#[tokio::test]
async fn a_members_name_that_stops_resolving_is_logged() {
    let (log, once) =
        (Log::capture(), std::sync::Mutex::new(Some(vec![([127, 0, 0, 1], 7).into()])));
    let lookup =
        move |_: &str, _| once.lock().unwrap().take().ok_or(io::Error::other("it is down"));
    let mut node = Node::start(1, TcpNetwork::new("127.0.0.1:0").resolver(lookup)).await;
    node.network.set_peers(&["two.test:7".into()]);
    for _ in 0..30_000 {
        if !log.text().is_empty() {
            break;
        }
        skip(Duration::from_secs(1)).await;
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    assert_says(log.text(), "cannot look up two.test, so its last address, 127.0.0.1:7, is kept");
}
