use std::time::Duration;

use raft_net::Network;
use tokio::io::AsyncReadExt;
use tokio::time::{Instant, sleep};

use super::*;

#[tokio::test(start_paused = true)]
async fn plain_streams_must_be_asked_for_and_a_failed_start_leaves_the_acceptor_closed() {
    let servers = Servers::default();
    assert_says(start_error(1, servers.network(1)).await, "use TLS, or choose `insecure`");
    assert!(!servers.acceptor(url(1)).is_open());
}

#[tokio::test(start_paused = true)]
async fn an_address_is_any_short_printable_text_and_no_other_is_dialled() {
    let (mut node, mut dialled) = dialling_the_test().await;
    for good in ["wss://[::1]/a b", "/run/app.sock", "0.0.0.0:0", &"x".repeat(512)] {
        node.network.check_address(&good.into()).unwrap();
    }
    for (peer, bad, words) in
        [(2, "", "empty"), (3, "a\r\nHost: b", "line break"), (4, &"x".repeat(513), "too long")]
    {
        assert_says(node.network.check_address(&bad.into()).unwrap_err(), words);
        node.network.send(&bad.into(), packet(1, peer, 0, 10));
        assert_says(node.refusal(peer).await, words);
        let dial = |_| async { io::Result::Ok(pipe().0) };
        let network = TcpNetwork::from_streams(bad, &StreamAcceptor::new(), dial);
        assert_says(start_error(1, network.insecure()).await, words);
    }
    assert!(dialled.try_recv().is_err());
}

#[tokio::test]
async fn the_node_looks_up_no_name() {
    let (looked_up, mut lookups) = mpsc::unbounded_channel();
    let network = Servers::default().network(1).insecure().resolver(move |host, _| {
        looked_up.send(host.to_owned()).unwrap();
        Ok(Vec::new())
    });
    let mut node = Node::start(1, network).await;
    node.network.set_peers(&["two.test:7".into()]);
    node.network.send(&"two.test:7".into(), packet(1, 2, 0, 10));
    node.event(2, raft_net::LinkEvent::Unreachable).await;
    drop(node);
    assert_eq!(soon(lookups.recv()).await, None);
}

#[tokio::test(start_paused = true)]
async fn an_acceptor_outlasts_its_nodes_and_drops_streams_while_none_runs() {
    let (servers, start) = (Servers::default(), Instant::now());
    let (acceptor, mut other) = (servers.acceptor(url(1)), servers.node(2).await);
    for (round, stop) in (0..).zip([true, false, true]) {
        assert!(!acceptor.is_open());
        let mut unwanted = servers.call(1, &hello(3, 1)).await;
        assert_eq!(soon(unwanted.read(&mut [0])).await.unwrap(), 0);

        let mut node = servers.node(1).await;
        assert!(acceptor.is_open());
        other.reach(&mut node, round).await;
        let mut established = servers.call(1, &hello(3, 1)).await;
        assert_eq!(read_handshake(&mut established).await, ACCEPTED);
        let mut waiting = servers.call(1, b"").await;
        if stop {
            node.network.stop().await;
        } else {
            drop(node);
        }
        closed(&mut established).await;
        closed(&mut waiting).await;
    }
    assert!(start.elapsed() < Duration::from_secs(1), "a timeout closed them");
}

#[tokio::test(start_paused = true)]
async fn an_acceptor_serves_one_node_at_a_time() {
    let servers = Servers::default();
    let (mut first, mut other) = (servers.node(1).await, servers.node(2).await);
    assert_says(start_error(1, servers.network(1).insecure()).await, "another running node");
    other.reach(&mut first, 0).await;

    let ending = async {
        sleep(Duration::from_millis(100)).await;
        drop(first);
    };
    let (mut second, ()) = tokio::join!(servers.node(1), ending);
    other.reach(&mut second, 1).await;
}

#[tokio::test(start_paused = true)]
async fn stop_ends_each_stream_in_order_and_waits_briefly_for_the_peer_to_close() {
    for peer_closes in [true, false] {
        let (mut node, mut dialled) = dialling_the_test().await;
        node.network.send(&url(2), packet(1, 2, 0, 10));
        let start = Instant::now();
        let peer = async {
            let mut stream = dialled.recv().await.unwrap();
            read_handshake(&mut stream).await;
            stream.write_all(&handshake(&[0, 2, 0])).await.unwrap();
            assert_eq!(read_packet(&mut stream).await, packet(1, 2, 0, 10));
            closed(&mut stream).await;
            stream.write_u8(0).await.expect("the stream was shut down, and not yet dropped");
            (!peer_closes).then_some(stream)
        };
        let _kept = tokio::join!(node.network.stop(), peer);
        assert_eq!(start.elapsed().as_millis(), if peer_closes { 0 } else { 500 });
    }
}
