//! Three nodes that each serve their own HTTP and Raft on one port. A peer asks for `/raft`, and
//! that connection is upgraded to Raft's protocol.
//!
//! `cargo run --example own_port`

use std::io;

use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::header::{CONNECTION, HOST, UPGRADE};
use hyper::service::service_fn;
use hyper::upgrade::Upgraded;
use hyper::{Request, Response, StatusCode, client, server, upgrade};
use hyper_util::rt::TokioIo;
use raft_actor::net::StreamAcceptor;
use raft_actor::{Address, BoxError, MemoryStore, Node, Replicated, TcpNetwork};
use serde::{Deserialize, Serialize};
use tokio::net::{TcpListener, TcpStream};

#[derive(Clone, Default, Serialize, Deserialize)]
struct Visits(u64);

impl Replicated for Visits {
    type Command = ();
    type Output = u64;

    fn apply(&mut self, (): ()) -> u64 {
        self.0 += 1;
        self.0
    }
}

/// Opens a stream to the node at `address`.
async fn dial(address: Address) -> Result<TokioIo<Upgraded>, BoxError> {
    let request = Request::get("/raft").header(CONNECTION, "upgrade").header(UPGRADE, "raft");
    let response = send(&address, request).await?;
    match response.status() {
        StatusCode::SWITCHING_PROTOCOLS => Ok(TokioIo::new(upgrade::on(response).await?)),
        // This error says that the node is not running, so a new leader is elected at once.
        StatusCode::GONE => Err(io::Error::from(io::ErrorKind::ConnectionRefused).into()),
        status => Err(format!("the server answered {status}").into()),
    }
}

/// Answers the request that `dial` sends.
fn accept(
    request: Request<Incoming>,
    acceptor: StreamAcceptor,
) -> Result<Response<String>, BoxError> {
    if !acceptor.is_open() {
        return Ok(Response::builder().status(StatusCode::GONE).body(String::new())?);
    }
    tokio::spawn(async move {
        if let Ok(stream) = upgrade::on(request).await {
            acceptor.accept(TokioIo::new(stream));
        }
    });
    let response = Response::builder().status(StatusCode::SWITCHING_PROTOCOLS);
    Ok(response.header(CONNECTION, "upgrade").header(UPGRADE, "raft").body(String::new())?)
}

/// The application's server.
async fn serve(port: TcpListener, node: Node<Visits>, acceptor: StreamAcceptor) -> io::Result<()> {
    loop {
        let (tcp, _) = port.accept().await?;
        let (node, acceptor) = (node.clone(), acceptor.clone());
        let service = service_fn(move |request: Request<Incoming>| {
            let (node, acceptor) = (node.clone(), acceptor.clone());
            async move {
                match request.uri().path() {
                    "/raft" => accept(request, acceptor),
                    _ => Ok(Response::new(format!("visit {}", node.propose(()).await?))),
                }
            }
        });
        let http = server::conn::http1::Builder::new();
        tokio::spawn(http.serve_connection(TokioIo::new(tcp), service).with_upgrades());
    }
}

/// The application's client.
async fn send(
    to: &Address,
    request: hyper::http::request::Builder,
) -> Result<Response<Incoming>, BoxError> {
    let tcp = TcpStream::connect(to.as_str()).await?;
    tcp.set_nodelay(true)?;
    let (mut sender, connection) = client::conn::http1::handshake(TokioIo::new(tcp)).await?;
    tokio::spawn(connection.with_upgrades());
    Ok(sender.send_request(request.header(HOST, to.as_str()).body(String::new())?).await?)
}

async fn visit(address: &Address) -> Result<String, BoxError> {
    let body = send(address, Request::post("/visits")).await?.collect().await?;
    let answer = String::from_utf8(body.to_bytes().into())?;
    println!("http://{address}/visits answers {answer:?}");
    Ok(answer)
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let (mut ports, mut founders) = (Vec::new(), Vec::new());
    for id in 1..=3 {
        let port = TcpListener::bind("127.0.0.1:0").await?;
        founders.push((id, Address::from(port.local_addr()?)));
        ports.push(port);
    }
    let mut nodes = Vec::new();
    for ((id, address), port) in founders.iter().cloned().zip(ports) {
        let acceptor = StreamAcceptor::new();
        // Anyone who can reach `/raft` can speak as a node. Beyond loopback, use `.tls(..)`.
        let network = TcpNetwork::from_streams(address.clone(), &acceptor, dial).insecure();
        let builder = Node::builder(id).log_store(MemoryStore::default()).network(network);
        let node = builder.founders(founders.clone()).spawn(Visits::default()).await?;
        tokio::spawn(serve(port, node.clone(), acceptor));
        nodes.push((node, address));
    }

    for (count, (_, address)) in (1..).zip(&nodes) {
        assert_eq!(visit(address).await?, format!("visit {count}"));
    }

    let leader = nodes[0].0.wait_for_leader().await?;
    println!("node {leader} leads, and crashes");
    nodes.extract_if(.., |(node, _)| node.id() == leader).for_each(|(node, _)| node.abort());
    assert_eq!(visit(&nodes[0].1).await?, "visit 4");

    for (node, _) in nodes {
        node.shutdown().await?;
    }
    Ok(())
}

#[test]
fn runs() -> Result<(), BoxError> {
    main()
}

#[tokio::test]
async fn the_network_conforms_over_http() -> Result<(), BoxError> {
    let mut servers = Vec::new();
    for _ in 1..=3 {
        let (port, acceptor) = (TcpListener::bind("127.0.0.1:0").await?, StreamAcceptor::new());
        servers.push((port.local_addr()?, acceptor.clone()));
        tokio::spawn(async move {
            while let Ok((tcp, _)) = port.accept().await {
                let acceptor = acceptor.clone();
                let service = service_fn(move |request| {
                    std::future::ready(accept(request, acceptor.clone()))
                });
                let http = server::conn::http1::Builder::new();
                tokio::spawn(http.serve_connection(TokioIo::new(tcp), service).with_upgrades());
            }
        });
    }
    let checked = raft_testkit::conformance::check_network(|id, _| {
        let (address, acceptor) = &servers[id.0 as usize - 1];
        TcpNetwork::from_streams(*address, acceptor, dial).insecure()
    });
    Ok(checked.await?)
}
