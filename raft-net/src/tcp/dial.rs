//! Establishes an outgoing connection.
//!
//! An IP address is simply dialled. A host name may have several addresses, and they may change.
//! Its known addresses are tried in turn while the name is looked up again. Each gets a head start
//! of `STAGGER`, and the first to complete the handshake wins. Once connected, the link follows the
//! name: it keeps the old connection until the peer answers at a new address.
//!
//! If the application supplies the streams, the address goes to its dial function as it is.
//!
//! A stale or wrong address is safe to try. A node with another id, or of another cluster, refuses
//! the handshake. Any other mistake is left to the checks that a node makes on each packet.

use std::future::pending;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use raft_proto::{Address, NodeId};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::dialler::Dialler;
use super::handshake::{self, Failure, Hello, Reply};
use super::listener::Remote;
use super::name::Name;
use super::resolver::RESOLVE_TIMEOUT;
use super::security::Stream;
use super::shared::Shared;
use super::socket::{self, HANDSHAKE_TIMEOUT};
use crate::address::{HostPort, check_opaque};

/// How long an address has to answer before the next is tried beside it.
const STAGGER: Duration = Duration::from_millis(250);
/// How often a name's new address is tried while the old one still serves.
const FOLLOW_INTERVAL: Duration = Duration::from_millis(500);

pub(super) struct Connection {
    pub(super) stream: Stream,
    pub(super) remote: Remote,
    pub(super) version: u16,
    /// The same socket, if a lone node's frames go on it as they are.
    pub(super) direct: Option<std::net::TcpStream>,
}

type Outcome = Result<Connection, Failure>;

/// Whom a link dials.
pub(super) enum Target {
    Ip(SocketAddr),
    Name(Name),
    Supplied(Dialler, Address),
    /// Why the address cannot be dialled.
    Malformed(String),
}

impl Target {
    pub(super) fn new(shared: &Shared, address: &Address) -> Target {
        let target = match &shared.dialler {
            Some(dialler) => check_opaque(address.as_str())
                .map(|()| Target::Supplied(dialler.clone(), address.clone())),
            None => HostPort::to_dial(address.as_str()).map(|parsed| match parsed {
                HostPort::Ip(remote) => Target::Ip(remote),
                HostPort::Name(host, port) => Target::Name(shared.names.get(host, port)),
            }),
        };
        target.unwrap_or_else(|error| Target::Malformed(error.to_string()))
    }

    pub(super) async fn dial(&self, shared: &Arc<Shared>, peer: NodeId) -> Outcome {
        match self {
            Target::Ip(remote) => at(shared, peer, *remote).await,
            Target::Name(name) => by_name(shared, peer, name).await,
            Target::Supplied(dialler, address) => {
                open(shared, peer, dialler.dial(address).await?, Remote::Unknown).await
            }
            Target::Malformed(reason) => Err(Failure::Refused(reason.clone())),
        }
    }

    /// Dials the very socket that a connection led to, if that is known.
    pub(super) async fn redial(
        &self,
        shared: &Arc<Shared>,
        peer: NodeId,
        remote: Remote,
    ) -> Outcome {
        match remote {
            Remote::Socket(socket) => at(shared, peer, socket).await,
            Remote::Unknown => self.dial(shared, peer).await,
        }
    }

    /// Starts to find out whether the target has moved.
    pub(super) fn refresh(&self) {
        if let Target::Name(name) = self {
            name.refresh();
        }
    }

    /// Resolves once the target has left `remote`, and `peer` answers where it is now.
    pub(super) async fn follow(
        &self,
        shared: &Arc<Shared>,
        peer: NodeId,
        remote: Remote,
    ) -> Connection {
        let (Target::Name(name), Remote::Socket(socket)) = (self, remote) else {
            return pending().await;
        };
        let mut record = name.watch();
        loop {
            drop(record.wait_for(|record| record.has_moved_from(socket)).await);
            match by_name(shared, peer, name).await {
                Ok(connection) if connection.remote != remote => return connection,
                _ => sleep(FOLLOW_INTERVAL).await,
            }
        }
    }
}

/// Connects to the first of the name's addresses that answers as `peer`. Those already known are
/// tried while the name is looked up again, and one that is silent holds up no other.
async fn by_name(shared: &Arc<Shared>, peer: NodeId, name: &Name) -> Outcome {
    let (mut record, deadline) = (name.watch(), Instant::now() + RESOLVE_TIMEOUT);
    let (mut attempts, mut tried, mut failed) = (JoinSet::new(), Vec::new(), Vec::new());
    let mut worst = None;
    name.refresh();
    loop {
        let next = {
            let record = record.borrow_and_update();
            let (candidates, late) = (record.candidates(), Instant::now() >= deadline);
            let next = candidates.iter().copied().find(|remote| !tried.contains(remote));
            // An attempt at an address that the name has left is not waited for.
            let any_left = candidates.iter().any(|remote| !failed.contains(remote));
            // Waiting for a bad name server would keep the known addresses from their next try.
            let awaits_lookup =
                record.is_pending() && !late && (tried.is_empty() || !record.is_in_doubt());
            if !any_left && !awaits_lookup {
                return Err(worst.unwrap_or_else(|| Failure::Io(record.error())));
            }
            next
        };
        if let Some(remote) = next {
            tried.push(remote);
            let shared = shared.clone();
            attempts.spawn(async move { (remote, at(&shared, peer, remote).await) });
        }
        tokio::select! {
            biased;
            Some(ended) = attempts.join_next() => match ended.map_err(io::Error::other)? {
                (remote, Ok(connection)) => {
                    name.worked(remote);
                    return Ok(connection);
                }
                (remote, Err(failure)) => {
                    failed.push(remote);
                    // A stated reason tells the operator more than another address's silence.
                    if !matches!(worst, Some(Failure::Refused(_))) {
                        worst = Some(failure);
                    }
                }
            },
            _ = record.changed() => {}
            () = sleep(STAGGER) => if Instant::now() < deadline {
                name.refresh();
            },
        }
    }
}

async fn at(shared: &Shared, peer: NodeId, remote: SocketAddr) -> Outcome {
    shared.security.permit(remote).map_err(|error| Failure::Refused(error.to_string()))?;
    let tcp = socket::connect(remote).await?;
    let mut direct = None;
    if shared.inbox.is_for_host() {
        socket::keep_unsent_short(&tcp);
    } else if shared.security.is_plain() {
        direct = socket::duplicate(&tcp).ok();
    }
    let connection = open(shared, peer, Box::pin(tcp), Remote::Socket(remote)).await?;
    Ok(Connection { direct, ..connection })
}

/// Does the handshake on a new stream.
async fn open(shared: &Shared, peer: NodeId, raw: Stream, remote: Remote) -> Outcome {
    let hello = Hello {
        versions: shared.versions(),
        group: shared.group(),
        from: shared.inbox.id(),
        to: peer,
        cluster: shared.inbox.cluster(),
        address: shared.address.clone(),
    };
    socket::within(HANDSHAKE_TIMEOUT, async {
        let mut stream = shared.security.connect(raw, peer).await?;
        handshake::write(&mut stream, &hello).await?;
        match handshake::read(&mut stream).await? {
            Reply::Accepted { version } if hello.versions.contains(&version) => {
                Ok(Connection { stream, remote, version, direct: None })
            }
            Reply::Accepted { version } => Err(Failure::Refused(format!(
                "it chose protocol version {version}, which this node did not offer"
            ))),
            Reply::Refused(reason) => Err(Failure::Refused(reason)),
        }
    })
    .await
}
