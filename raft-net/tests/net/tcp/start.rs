use raft_net::{Inbox, NetError, TcpNetwork};

use crate::support::*;

#[tokio::test]
async fn start_returns_the_advertised_address_or_else_the_one_listened_on() {
    let mut named = Node::start(1, TcpNetwork::new("localhost:0")).await;
    let port = named.address.as_str().strip_prefix("localhost:").unwrap();
    assert_ne!(port, "0");

    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().into();
    let mut bound = Node::start(2, TcpNetwork::from_listener(listener)).await;
    assert_eq!(bound.address, address);
    bound.reach(&mut named, 0).await;
    named.reach(&mut bound, 1).await;

    let advertised = Node::start(3, TcpNetwork::new("127.0.0.1:0").advertise("db-3:7001")).await;
    assert_eq!(advertised.address.as_str(), "db-3:7001");
}

#[tokio::test]
async fn a_start_that_cannot_work_says_why() {
    let mut running = Node::tcp(1).await;
    let error = start_error(2, TcpNetwork::new(running.address.as_str())).await;
    assert!(matches!(error, NetError::AddressInUse(_)), "{error}");
    assert_says(start_error(2, TcpNetwork::new("7001")).await, "write host:port");
    assert_says(start_error(2, TcpNetwork::new("0.0.0.0:0")).await, "beyond loopback");
    let wildcard = TcpNetwork::new("127.0.0.1:0").advertise("0.0.0.0:7001");
    assert_says(start_error(2, wildcard).await, "wildcard");
    let again = running.network.start(Inbox::channel(1.into(), MIB).0).await;
    assert_says(again.unwrap_err(), "started before");
}

#[tokio::test]
async fn stopping_or_dropping_frees_the_port_at_once_and_ends_every_task() {
    let (port, mut other) = (Port::new(), Node::tcp(2).await);
    let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
    let before = tasks();
    for stop in [true, false, true, false] {
        let mut node = port.node(1).await;
        let mut stream = connect_as(3, &node).await;
        node.reach(&mut other, 0).await;
        if stop {
            node.network.stop().await;
        } else {
            drop(node);
        }
        drop(port.listen().await);
        closed(&mut stream).await;
    }
    soon(async {
        while tasks() > before {
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        }
    })
    .await;
}

#[tokio::test]
async fn a_start_waits_for_an_earlier_run_to_free_the_port() {
    let port = Port::new();
    let (earlier, _frozen) = (port.node(1).await, freeze_time());
    let ending = async {
        tokio::task::yield_now().await;
        drop(earlier);
        tokio::time::advance(std::time::Duration::from_millis(100)).await;
    };
    let (restarted, ()) = tokio::join!(biased; port.node(1), ending);
    assert_eq!(restarted.address, port.address());
}
