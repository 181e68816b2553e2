//! Where incoming connections come from: a socket, or the application's own server.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::Mutex;
use std::task::{Context, Poll, ready};
use std::{fmt, io};

use tokio::net::TcpListener;
use tokio::sync::Notify;
use tokio::sync::mpsc::Receiver;

use super::security::Stream;
use super::socket;
use crate::lock;

/// The far end of a connection, as far as it is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Remote {
    Socket(SocketAddr),
    /// The application supplied the stream, and only it knows where that leads.
    Unknown,
}

#[derive(Debug)]
pub(super) enum Source {
    Socket(TcpListener),
    Streams(Receiver<Stream>),
}

/// A source of connections that can be closed from outside its task.
#[derive(Debug)]
pub(super) struct Listener {
    source: Mutex<Option<Source>>,
    closed: Notify,
}

impl Listener {
    pub(super) fn new(source: Source) -> Listener {
        Listener { source: Mutex::new(Some(source)), closed: Notify::new() }
    }

    pub(super) fn close(&self) {
        lock(&self.source).take();
        self.closed.notify_one();
    }

    /// Only the task that accepts may wait here.
    pub(super) async fn closed(&self) {
        self.closed.notified().await;
    }

    pub(super) async fn accept(&self) -> io::Result<(Stream, Remote)> {
        poll_fn(|cx| lock(&self.source).as_mut().map_or(Poll::Pending, |open| open.poll_accept(cx)))
            .await
    }
}

impl Source {
    fn poll_accept(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<(Stream, Remote)>> {
        match self {
            Source::Socket(listener) => {
                let (tcp, remote) = ready!(listener.poll_accept(cx))?;
                socket::tune(&tcp)
                    .map_err(|_| io::Error::from(io::ErrorKind::ConnectionAborted))?;
                Poll::Ready(Ok((Box::pin(tcp), Remote::Socket(remote))))
            }
            Source::Streams(streams) => match ready!(streams.poll_recv(cx)) {
                Some(stream) => Poll::Ready(Ok((stream, Remote::Unknown))),
                // The application has dropped every `StreamAcceptor`, so no more can come.
                None => Poll::Pending,
            },
        }
    }
}

impl fmt::Display for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Remote::Socket(socket) => socket.fmt(f),
            Remote::Unknown => f.write_str("a client of the application's server"),
        }
    }
}
