//! The way in for streams that the application's own server has accepted.

use std::io;
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::mpsc::{self, Receiver, Sender};

use super::security::Stream;
use super::socket::{self, BACKLOG};
use crate::{NetError, lock};

/// Passes the streams that your server accepts to a node. Clones lead to the same node.
///
/// It takes the place of a listening port, for a network made with
/// [`TcpNetwork::from_streams`](crate::TcpNetwork::from_streams). Like a port, it serves one node at
/// a time and outlasts it. So your server keeps the same one when the node restarts.
#[derive(Clone, Debug, Default)]
pub struct StreamAcceptor {
    /// Leads to the network that last opened this, which drops its end when it stops.
    backlog: Arc<Mutex<Option<Sender<Stream>>>>,
}

impl StreamAcceptor {
    /// Makes one that no node uses yet.
    pub fn new() -> StreamAcceptor {
        StreamAcceptor::default()
    }

    /// Gives the node a stream that a peer has dialled. It returns at once, and the node does the
    /// handshake.
    ///
    /// The stream is dropped if no node is running, or if 1,024 others wait for it. That loses
    /// nothing, since the peer dials again.
    pub fn accept(&self, stream: impl AsyncRead + AsyncWrite + Send + 'static) {
        let backlog = lock(&self.backlog).clone();
        if let Some(backlog) = backlog {
            let _ = backlog.try_send(Box::pin(stream));
        }
    }

    /// Whether a running node takes the streams.
    ///
    /// While none does, have your server turn peers away, and have their dial function fail with
    /// [`io::ErrorKind::ConnectionRefused`]. They then replace a leader that has stopped at once,
    /// even though its server lives on.
    pub fn is_open(&self) -> bool {
        lock(&self.backlog).as_ref().is_some_and(|backlog| !backlog.is_closed())
    }

    /// Takes the streams for one network, until it drops the receiver.
    pub(super) async fn open(&self) -> Result<Receiver<Stream>, NetError> {
        let problem = "another running node uses this `StreamAcceptor`; stop that node first, or \
                       give each node its own";
        socket::when_free(|| self.try_open()).await.map_err(|_| NetError::Settings(problem.into()))
    }

    fn try_open(&self) -> io::Result<Receiver<Stream>> {
        let mut backlog = lock(&self.backlog);
        if backlog.as_ref().is_some_and(|backlog| !backlog.is_closed()) {
            return Err(io::ErrorKind::AddrInUse.into());
        }
        let (sender, receiver) = mpsc::channel(BACKLOG as usize);
        *backlog = Some(sender);
        Ok(receiver)
    }
}
