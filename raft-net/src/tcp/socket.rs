//! Opens sockets and sets their options.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use raft_proto::Address;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::{Instant, sleep, timeout};

use super::resolver::Resolver;
use super::security::Security;
use crate::NetError;
use crate::address::HostPort;

/// A connection that takes no bytes, or acknowledges none, for this long is given up.
pub(super) const STALL_TIMEOUT: Duration = Duration::from_secs(5);
/// For the whole handshake, with TLS if there is any.
pub(super) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// Long enough for one lost SYN to be sent again.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// A node that was just aborted or killed may hold its port for a moment longer.
const BIND_TIMEOUT: Duration = Duration::from_secs(2);
const BIND_INTERVAL: Duration = Duration::from_millis(10);
/// How many connections may wait to be accepted.
pub(super) const BACKLOG: u32 = 1024;

pub(super) async fn within<T, E: From<io::Error>>(
    limit: Duration,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, E> {
    timeout(limit, work).await.map_err(io::Error::from)?
}

/// Returns the listener, and `address` with the port that it got.
pub(super) async fn listen(
    address: &str,
    security: &Security,
    resolver: &Resolver,
) -> Result<(TcpListener, Address), NetError> {
    let failed = |error| NetError::listen(address, error);
    let parsed = HostPort::to_listen(address)?;
    let sockets = match &parsed {
        HostPort::Ip(socket) => vec![*socket],
        HostPort::Name(host, port) => resolver.resolve(host, *port).await.map_err(failed)?,
    };
    sockets.iter().try_for_each(|socket| security.permit(*socket))?;
    let mut last = io::Error::other("the name has no address");
    for socket in sockets {
        match when_free(|| bind(socket)).await {
            Ok(listener) if parsed.port() == 0 => {
                let (host, _) = address.rsplit_once(':').expect("it was parsed as host:port");
                let port = listener.local_addr().map_err(failed)?.port();
                return Ok((listener, format!("{host}:{port}").into()));
            }
            Ok(listener) => return Ok((listener, address.into())),
            // Going on to the name's next address would let two nodes share one `host:port`.
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => return Err(failed(error)),
            Err(error) => last = error,
        }
    }
    Err(failed(last))
}

pub(super) fn adopt(
    listener: std::net::TcpListener,
    security: &Security,
) -> Result<(TcpListener, Address), NetError> {
    let failed = |error| NetError::listen("the given socket", error);
    let socket = listener.local_addr().map_err(failed)?;
    security.permit(socket)?;
    listener.set_nonblocking(true).map_err(failed)?;
    Ok((TcpListener::from_std(listener).map_err(failed)?, socket.into()))
}

/// Tries `claim` again for a while, as long as it fails with `AddrInUse`.
pub(super) async fn when_free<T>(claim: impl Fn() -> io::Result<T>) -> io::Result<T> {
    let deadline = Instant::now() + BIND_TIMEOUT;
    loop {
        match claim() {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && Instant::now() < deadline => {
                sleep(BIND_INTERVAL).await;
            }
            bound => return bound,
        }
    }
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = open(address)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

fn open(address: SocketAddr) -> io::Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // Outgoing sockets get this too: one may be given the port of a node that is restarting.
    // On Windows it would instead let a second listener steal the port.
    socket.set_reuseaddr(cfg!(unix))?;
    Ok(socket)
}

pub(super) async fn connect(address: SocketAddr) -> io::Result<TcpStream> {
    let stream = within(CONNECT_TIMEOUT, open(address)?.connect(address)).await?;
    // With no listener on a local port, the kernel may connect that port to itself.
    if stream.local_addr()? == address {
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    tune(&stream)?;
    Ok(stream)
}

pub(super) fn tune(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let socket = SockRef::from(stream);
    let keepalive = TcpKeepalive::new().with_time(STALL_TIMEOUT);
    #[cfg(any(target_os = "linux", target_os = "macos", windows))]
    let keepalive = keepalive.with_interval(Duration::from_secs(1));
    // Sandboxed kernels lack these options, and a connection works without them.
    let _ = socket.set_tcp_keepalive(&keepalive);
    // Heartbeats into a black hole would take hours to fill the buffer and stall a write.
    #[cfg(target_os = "linux")]
    let _ = socket.set_tcp_user_timeout(Some(STALL_TIMEOUT));
    Ok(())
}

/// The kernel sends in order. By default it would take megabytes from one busy group, and every
/// other group would wait behind them. This does not limit what is in flight.
pub(super) fn keep_unsent_short(stream: &TcpStream) {
    #[cfg(target_os = "linux")]
    let _ = SockRef::from(stream).set_tcp_notsent_lowat(128 << 10);
    #[cfg(not(target_os = "linux"))]
    let _ = stream;
}

/// A second handle on the socket, to write to it from outside its task. It does not block.
pub(super) fn duplicate(stream: &TcpStream) -> io::Result<std::net::TcpStream> {
    Ok(SockRef::from(stream).try_clone()?.into())
}

/// Waits for the peer to close first. Closing with unread bytes would reset the connection, and
/// the peer might never read the last that it was sent.
pub(super) async fn linger(mut stream: impl AsyncRead + AsyncWrite + Unpin) {
    let _ = stream.shutdown().await;
    let _ = tokio::io::copy(&mut stream.take(16 << 10), &mut tokio::io::sink()).await;
}
