//! Runs one node or host until it is told to stop, leaves, is removed, or fails.

use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use raft_actor::net::{Network, Tls};
use raft_actor::{BoxError, Host, Node, StopReason, TcpNetwork};
use tokio::net::TcpListener;
use tokio::time::timeout;

use super::args::Flags;
use super::console::Console;
use super::metrics::Metrics;
use super::service::Service;
use super::shards::{Card, Shards, WrongCount};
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

    let (id, scheme) = (flags.id, if tls.is_some() { "https" } else { "http" });
    let network = network(&flags, for_peers, tls.clone())?;
    let service = match flags.shards {
        None => start_node(&flags, network).await?,
        Some(count) => {
            start_host(&flags, network, card(&flags, count, scheme, http_address)?).await?
        }
    };

    console
        .say(format!("node {id}: peers on {peer_address}, clients on {scheme}://{http_address}"));
    open_files::warn_if_few();

    let mut server = http::Server::new(service.clone(), metrics, tls);
    let mut refusal = None;
    tokio::select! {
        () = server.accept(for_clients) => {}
        () = stop_requested => {}
        () = signals::stdin_closed(), if flags.stop_with_stdin => {}
        _ = service.stopped() => {}
        Err(wrong) = establish(&service) => refusal = Some(wrong),
    }

    service.announce_shutdown();
    // A membership change can outlast the first wait. The shutdown then gives it its answer.
    let mut drained = pin!(server.drain());
    let in_time = timeout(flags.request_timeout() + GRACE, &mut drained).await.is_ok();
    let outcome = service.shutdown().await;
    if !in_time {
        let _ = timeout(GRACE, drained).await;
    }
    if let Some(wrong) = refusal {
        return Err(format!("node {id} stopped: {wrong}").into());
    }
    match outcome {
        Ok(()) | Err(StopReason::Removed) => Ok(()),
        Err(reason) => Err(format!("node {id} stopped: {reason}").into()),
    }
}

async fn start_node(flags: &Flags, network: TcpNetwork) -> Result<Service, BoxError> {
    let node = Node::builder(flags.id)
        .data_dir(&flags.data)
        .network(network)
        .founders(flags.peers.clone().unwrap_or_default())
        .moved(flags.moved.clone().unwrap_or_default())
        .configure(|config| flags.configure(config))
        .spawn(Store::default())
        .await?;
    Ok(Service::Node(node))
}

async fn start_host(flags: &Flags, network: TcpNetwork, card: Card) -> Result<Service, BoxError> {
    let builder = Host::builder(flags.id)
        .data_dir(&flags.data)
        .network(network)
        .founders(flags.peers.clone().unwrap_or_default())
        .moved(flags.moved.clone().unwrap_or_default())
        .configure(|config| flags.configure(config));
    Ok(Service::Host(Shards::start(builder, card, flags.request_timeout()).await?))
}

async fn establish(service: &Service) -> Result<(), WrongCount> {
    match service {
        Service::Node(_) => Ok(()),
        Service::Host(shards) => shards.establish().await,
    }
}

fn card(flags: &Flags, shards: u64, scheme: &str, bound: SocketAddr) -> Result<Card, BoxError> {
    let (name, port) = match flags.advertise_http.as_deref().and_then(|it| it.rsplit_once(':')) {
        Some((name, port)) => (Some(name), port.parse()?),
        None => (name_as_given(&flags.http, bound), bound.port()),
    };
    Ok(Card { shards, scheme: scheme.into(), name: name.map(String::from), port })
}

/// The host in a `HOST:PORT` that was listened on, unless it is a wildcard. A name is passed on as
/// it is, since the address behind it may change.
fn name_as_given(given: &str, bound: SocketAddr) -> Option<&str> {
    given.rsplit_once(':').filter(|_| !bound.ip().is_unspecified()).map(|(name, _)| name)
}

fn network(flags: &Flags, listener: TcpListener, tls: Option<Tls>) -> Result<TcpNetwork, BoxError> {
    let bound = listener.local_addr()?;
    let as_given =
        name_as_given(&flags.listen, bound).map(|name| format!("{name}:{}", bound.port()));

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
