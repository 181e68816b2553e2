//! Binds a port.

use std::io;
use std::net::SocketAddr;

use tokio::net::{TcpListener, TcpSocket, lookup_host};

const BACKLOG: u32 = 4096;

/// Listens on the `address` that was given with `flag`.
pub(super) async fn bind(
    flag: &str,
    address: &str,
    beyond_loopback: bool,
) -> Result<TcpListener, String> {
    let fail = |problem: &str| format!("{flag} {address}: {problem}");
    let sockets: Vec<_> =
        lookup_host(address).await.map_err(|error| fail(&error.to_string()))?.collect();
    if !beyond_loopback && sockets.iter().any(|socket| !socket.ip().to_canonical().is_loopback()) {
        return Err(fail(
            "this is beyond loopback, where anyone could read or change the data; \
             give --tls-cert, --tls-key and --tls-ca, or --insecure on a network that you trust",
        ));
    }
    let mut problem = "the name has no address".to_owned();
    for socket in sockets {
        match listen(socket) {
            Ok(listener) => return Ok(listener),
            // Going on to the name's next address would let two nodes share one HOST:PORT.
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                return Err(fail("already in use; stop what listens there, or choose another"));
            }
            Err(error) => problem = format!("cannot listen there: {error}"),
        }
    }
    Err(fail(&problem))
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // Otherwise a restart would have to wait for the last run's connections to expire.
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}
