//! The TCP transport. Its bytes are described in `docs/wire-format.md`.
//!
//! A connection carries packets one way, from the side that dials. A *link* is the sending end. It
//! outlasts its connections, and dials again when one fails.
//!
//! | Subject | Files |
//! |---|---|
//! | sending | `table` finds the link, `queue` holds frames, `send` is its task, `dial` connects |
//! | sending for a host | `backlog` shares a link between groups, `lane` holds the packets of one |
//! | receiving | `listener` yields connections, `accept` answers them, `receive` reads one into the inbox |
//! | both ends | `handshake`, `frame`, `socket`, `security`, and the state in `shared` |
//! | the application's streams | `dialler` opens them, `acceptor` takes them in, `keepalive` watches them |
//! | host names | `resolver` looks one up, `name` keeps its addresses, `names` refreshes them all |

mod accept;
mod acceptor;
mod backlog;
mod dial;
mod dialler;
pub(crate) mod frame;
pub(crate) mod handshake;
mod keepalive;
mod lane;
mod listener;
mod name;
mod names;
mod queue;
mod receive;
mod resolver;
mod security;
mod send;
mod shared;
mod socket;
mod table;

use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use raft_proto::Address;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tracing::{Instrument, Span};

pub use self::acceptor::StreamAcceptor;
use self::dialler::Dialler;
use self::listener::{Listener, Source};
use self::resolver::Resolver;
use self::security::Security;
use self::shared::Shared;
use self::table::Link;
use crate::address::{HostPort, check_opaque};
use crate::{Inbox, LinkEvent, NetError, Network, Packet};

/// How long `stop` waits for queued packets to be written.
const FLUSH_TIMEOUT: Duration = Duration::from_millis(500);

/// A [`Network`] over TCP. Addresses are `host:port`.
///
/// A name is looked up at each reconnect, and a member's every 15 seconds. Its last known address
/// is dialled meanwhile, so a cluster outlasts its name server.
///
/// It stays on loopback, both listening and dialling, unless it is given `tls` or made
/// [`insecure`](Self::insecure).
///
/// Given to a host, it carries all of that host's groups over one connection to each peer, and one
/// more for snapshots. Each group gets a fair share of them.
///
/// To share a port with your own server, see [`from_streams`](Self::from_streams).
///
/// ```
/// use raft_net::TcpNetwork;
///
/// let network = TcpNetwork::new("0.0.0.0:7001").advertise("db-1.example:7001").insecure();
/// ```
#[derive(Debug)]
pub struct TcpNetwork {
    /// Taken by `start`.
    listen: Option<Listen>,
    advertise: Option<Address>,
    security: Security,
    /// Present if the application supplies the streams.
    dialler: Option<Dialler>,
    resolver: Resolver,
    running: Option<Running>,
}

#[derive(Debug)]
enum Listen {
    At(Address),
    Bound(std::net::TcpListener),
    Streams(Address, StreamAcceptor),
}

#[derive(Debug)]
struct Running {
    shared: Arc<Shared>,
    listener: Arc<Listener>,
    links: JoinSet<()>,
    acceptor: JoinSet<()>,
    background: JoinSet<()>,
    runtime: Handle,
    span: Span,
}

impl TcpNetwork {
    /// A network that will listen on `listen`, a `host:port`. Port 0 picks a free one.
    pub fn new(listen: impl Into<Address>) -> TcpNetwork {
        TcpNetwork::listening(Listen::At(listen.into()))
    }

    /// A network on a socket that is already bound, so that its port is known before it starts.
    pub fn from_listener(listener: std::net::TcpListener) -> TcpNetwork {
        TcpNetwork::listening(Listen::Bound(listener))
    }

    /// A network that opens no socket, and runs over streams that you supply, such as upgraded HTTP
    /// connections. Peers reach this node at `address`.
    ///
    /// The node calls `dial` with a peer's address to open a stream to it. Your server, on that
    /// peer, passes the other end to `acceptor`. A stream must carry bytes both ways, reliably and
    /// in order. If it runs over TCP, turn on `TCP_NODELAY`. For a host, keep its buffers small too,
    /// as with `TCP_NOTSENT_LOWAT`: a quiet group cannot overtake what a busy one has put there.
    ///
    /// - **Addresses** are any printable text of up to 512 bytes, such as a URL. They are logged,
    ///   so put no secret in one. A node that is not a member can ask to be answered at any address,
    ///   so `dial` should check an address before it sends credentials there.
    /// - **Security.** The start fails without `tls` or [`insecure`](Self::insecure), even on
    ///   loopback. TLS runs inside your stream, so it passes through proxies. With `insecure`,
    ///   whoever gets a stream to `acceptor` can speak as any node.
    /// - **Failures.** `dial` must not block. If it fails, panics or takes over 5 seconds, it is
    ///   called again when there is more to send.
    /// - **Fast failover** needs an error that is, or is caused by,
    ///   [`io::ErrorKind::ConnectionRefused`]. That says that the peer is not running.
    ///
    /// ```
    /// use raft_net::{StreamAcceptor, TcpNetwork};
    /// use tokio::io::AsyncWriteExt;
    /// use tokio::net::TcpStream;
    ///
    /// // The server passes a connection that starts with `R` to `acceptor.accept`.
    /// let acceptor = StreamAcceptor::new();
    /// let network = TcpNetwork::from_streams("db-1.example:80", &acceptor, |address| async move {
    ///     let mut stream = TcpStream::connect(address.as_str()).await?;
    ///     stream.set_nodelay(true)?;
    ///     stream.write_u8(b'R').await?;
    ///     std::io::Result::Ok(stream)
    /// })
    /// .insecure();
    /// ```
    pub fn from_streams<F, S, E>(
        address: impl Into<Address>,
        acceptor: &StreamAcceptor,
        dial: impl Fn(Address) -> F + Send + Sync + 'static,
    ) -> TcpNetwork
    where
        F: Future<Output = Result<S, E>> + Send + 'static,
        S: AsyncRead + AsyncWrite + Send + 'static,
        E: Into<Box<dyn Error + Send + Sync>>,
    {
        let listen = Listen::Streams(address.into(), acceptor.clone());
        TcpNetwork { dialler: Some(Dialler::new(dial)), ..TcpNetwork::listening(listen) }
    }

    fn listening(listen: Listen) -> TcpNetwork {
        TcpNetwork {
            listen: Some(listen),
            advertise: None,
            security: Security::default(),
            dialler: None,
            resolver: Resolver::default(),
            running: None,
        }
    }

    /// Sets the address at which peers reach this node, if that is not the one it listens on.
    #[must_use]
    pub fn advertise(mut self, address: impl Into<Address>) -> TcpNetwork {
        self.advertise = Some(address.into());
        self
    }

    /// Allows plain traffic beyond loopback, or over your own streams. Anyone who can reach the
    /// port can then read and change the cluster's data.
    #[must_use]
    pub fn insecure(mut self) -> TcpNetwork {
        self.security.insecure = true;
        self
    }

    /// Uses mutual TLS on every connection. All nodes of a cluster must do so, or none.
    #[cfg(feature = "tls")]
    #[must_use]
    pub fn tls(mut self, tls: crate::Tls) -> TcpNetwork {
        self.security.tls = Some(tls);
        self
    }

    /// Looks host names up with `lookup`, which may block, and not with the system's resolver.
    #[doc(hidden)]
    #[must_use]
    pub fn resolver(
        mut self,
        lookup: impl Fn(&str, u16) -> io::Result<Vec<SocketAddr>> + Send + Sync + 'static,
    ) -> TcpNetwork {
        self.resolver = Resolver::new(lookup);
        self
    }

    /// Starts to take connections, and returns the address at which it does.
    async fn open(&self, listen: Listen) -> Result<(Source, Address), NetError> {
        let (listener, address) = match listen {
            Listen::At(address) => {
                socket::listen(address.as_str().trim(), &self.security, &self.resolver).await?
            }
            Listen::Bound(listener) => socket::adopt(listener, &self.security)?,
            Listen::Streams(address, acceptor) => {
                self.security.permit_streams()?;
                self.check_address(&address)?;
                return Ok((Source::Streams(acceptor.open().await?), address));
            }
        };
        Ok((Source::Socket(listener), address))
    }
}

#[async_trait]
impl Network for TcpNetwork {
    async fn start(&mut self, inbox: Inbox) -> Result<Address, NetError> {
        let listen = self.listen.take().ok_or_else(NetError::started_twice)?;
        let mut background = JoinSet::new();
        background.spawn(self.security.start(inbox.id()).await?.in_current_span());
        if let Some(address) = &self.advertise {
            self.check_address(address)?;
        }
        let (source, bound) = self.open(listen).await?;
        let address = self.advertise.clone().unwrap_or(bound);

        let (security, resolver) = (self.security.clone(), self.resolver.clone());
        let dialler = self.dialler.clone();
        let shared = Arc::new(Shared::new(inbox, address.clone(), security, dialler, resolver));
        let listener = Arc::new(Listener::new(source));
        let mut acceptor = JoinSet::new();
        acceptor.spawn(accept::run(listener.clone(), shared.clone()).in_current_span());
        background.spawn(shared.clone().keep_names_fresh().in_current_span());
        let (links, runtime, span) = (JoinSet::new(), Handle::current(), Span::current());
        self.running =
            Some(Running { shared, listener, links, acceptor, background, runtime, span });
        Ok(address)
    }

    fn send(&mut self, address: &Address, packet: Packet) {
        let Some(Running { shared, links, runtime, span, .. }) = &mut self.running else { return };
        let enqueue = |link: &Link, packet| send::enqueue(link, packet, shared);
        let Some(packet) = shared.table.with(address, packet, enqueue) else { return };
        while links.try_join_next().is_some() {}
        if let Some(evicted) = shared.table.make_room(packet.to)
            && !evicted.queue.is_empty()
        {
            shared.inbox.report(evicted.peer, LinkEvent::Unreachable);
        }
        let link = shared.table.add(address, &packet);
        enqueue(&link, packet);
        let task = send::run(link.clone(), shared.clone()).instrument(span.clone());
        link.set_task(links.spawn_on(task, runtime));
    }

    fn set_peers(&mut self, addresses: &[Address]) {
        // A dial function does its own lookups.
        if let (Some(running), None) = (&self.running, &self.dialler) {
            running.shared.names.set_members(addresses);
        }
    }

    async fn stop(&mut self) {
        let Some(mut running) = self.running.take() else { return };
        running.shared.table.stop();
        let flush = async { while running.links.join_next().await.is_some() {} };
        let _ = tokio::time::timeout(FLUSH_TIMEOUT, flush).await;
        running.links.shutdown().await;
        running.listener.close();
        running.acceptor.join_next().await;
        running.background.shutdown().await;
    }

    fn check_address(&self, address: &Address) -> Result<(), NetError> {
        if self.dialler.is_some() {
            return check_opaque(address.as_str());
        }
        match HostPort::to_dial(address.as_str())? {
            HostPort::Ip(socket) => self.security.permit(socket),
            HostPort::Name(..) => Ok(()),
        }
    }
}

impl Drop for Running {
    /// Aborted tasks end later, and the port must be free at once.
    fn drop(&mut self) {
        self.listener.close();
    }
}
