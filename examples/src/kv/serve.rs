//! Runs one node until it is told to stop, is removed, or fails.

use std::io::{self, IsTerminal, Write};
use std::pin::pin;
use std::time::Duration;

use raft_actor::net::{Network, Tls};
use raft_actor::{BoxError, Node, StopReason, TcpNetwork, parse_peers};
use tokio::net::TcpListener;
use tokio::time::timeout;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

use super::args::Flags;
use super::store::Store;
use super::{http, listen, metrics, signals};

/// How long a client gets to take an answer that is ready.
const GRACE: Duration = Duration::from_secs(1);

pub(super) async fn run(flags: Flags) -> Result<(), BoxError> {
    start_logging();
    let stop_requested = signals::stop_requested()?;
    let metrics = metrics::install()?;
    let founders = flags.peers.as_deref().map(parse_peers).transpose()?.unwrap_or_default();
    let tls = match (&flags.tls_cert, &flags.tls_key, &flags.tls_ca) {
        (Some(cert), Some(key), Some(ca)) => Some(Tls::from_files(cert, key, ca)?),
        _ => None,
    };

    // The ports come first, so that a mistake in them leaves the directory untouched.
    let beyond_loopback = flags.insecure || tls.is_some();
    let for_peers = listen::bind("--listen", &flags.listen, beyond_loopback).await?;
    let for_clients = listen::bind("--http", &flags.http, beyond_loopback).await?;
    let (peer_address, http_address) = (for_peers.local_addr()?, for_clients.local_addr()?);

    let node = Node::builder(flags.id)
        .data_dir(&flags.data)
        .network(network(&flags, for_peers, tls.clone())?)
        .founders(founders)
        .configure(|config| flags.configure(config))
        .spawn(Store::default())
        .await?;

    let (id, scheme) = (flags.id, if tls.is_some() { "https" } else { "http" });
    let ready = format!("node {id}: peers on {peer_address}, clients on {scheme}://{http_address}");
    // Unlike `println!`, this survives a closed pipe.
    let _ = writeln!(io::stdout(), "{ready}");

    let server = http::Server::new(node.clone(), metrics, tls);
    tokio::select! {
        () = server.accept(for_clients) => {}
        () = stop_requested => {}
        () = signals::stdin_closed(), if flags.stop_with_stdin => {}
        _ = node.stopped() => {}
    }

    // A membership change can outlast the first wait. The shutdown then gives it its answer.
    let mut drained = pin!(server.drain());
    let in_time = timeout(flags.request_timeout() + GRACE, &mut drained).await.is_ok();
    let outcome = node.shutdown().await;
    if !in_time {
        let _ = timeout(GRACE, drained).await;
    }
    match outcome {
        Ok(()) | Err(StopReason::Removed) => Ok(()),
        Err(reason) => Err(format!("node {id} stopped: {reason}").into()),
    }
}

fn network(flags: &Flags, listener: TcpListener, tls: Option<Tls>) -> Result<TcpNetwork, BoxError> {
    // A host name is passed on as it is, since the address behind it may change.
    let bound = listener.local_addr()?;
    let host = flags.listen.rsplit_once(':').filter(|_| !bound.ip().is_unspecified());
    let as_given = host.map(|(host, _)| format!("{host}:{}", bound.port()));

    let mut network = TcpNetwork::from_listener(listener.into_std()?);
    if flags.insecure {
        network = network.insecure();
    }
    if let Some(tls) = tls {
        network = network.tls(tls);
    }
    if let Some(address) = flags.advertise.clone().or(as_given) {
        let address = address.into();
        network.check_address(&address)?;
        network = network.advertise(address);
    }
    Ok(network)
}

fn start_logging() {
    let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into());
    tracing_subscriber::fmt()
        .with_env_filter(filter.from_env_lossy())
        .with_target(false)
        .with_ansi(io::stderr().is_terminal())
        .with_writer(io::stderr)
        // Its complaint about a full or closed stderr would go to stderr, and panic.
        .log_internal_errors(false)
        .init();
}
