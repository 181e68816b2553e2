//! Runs one node until it is told to stop, leaves, is removed, or fails.

use std::pin::pin;
use std::time::Duration;

use raft_actor::net::{Network, Tls};
use raft_actor::{BoxError, Node, StopReason, TcpNetwork};
use tokio::net::TcpListener;
use tokio::time::timeout;

use super::args::Flags;
use super::console::Console;
use super::metrics::Metrics;
use super::store::Store;
use super::{http, listen, open_files, signals};

/// How long a client gets to take an answer that is ready.
const GRACE: Duration = Duration::from_secs(1);

pub(super) async fn run(flags: Flags, console: &Console) -> Result<(), BoxError> {
    let stop_requested = signals::stop_requested()?;
    let metrics = Metrics::install(flags.id, &flags.data, console.clone())?;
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
        .founders(flags.peers.clone().unwrap_or_default())
        .moved(flags.moved.clone().unwrap_or_default())
        .configure(|config| flags.configure(config))
        .spawn(Store::default())
        .await?;

    let (id, scheme) = (flags.id, if tls.is_some() { "https" } else { "http" });
    console
        .say(format!("node {id}: peers on {peer_address}, clients on {scheme}://{http_address}"));
    open_files::warn_if_few();

    let mut server = http::Server::new(node.clone(), metrics, tls);
    tokio::select! {
        () = server.accept(for_clients) => {}
        () = stop_requested => {}
        () = signals::stdin_closed(), if flags.stop_with_stdin => {}
        _ = node.stopped() => {}
    }

    node.announce_shutdown();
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
