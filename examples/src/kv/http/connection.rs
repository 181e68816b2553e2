//! Serves one connection, from its TLS handshake to its close.

use std::convert::Infallible;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use raft_actor::net::Tls;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::answer;
use super::app::App;
use super::client::Client;
use super::routes::respond;
use super::socket::{MAX_HEAD_BYTES, Socket};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// Closes a connection that is idle, or whose client does not take its answer.
const STALL_TIMEOUT: Duration = Duration::from_secs(45);
/// Once the node is stopping, a client has this long to send a request or to take an answer.
const STOPPING_TIMEOUT: Duration = Duration::from_secs(10);
/// After the last answer, what a client still sends is discarded for this long.
const LINGER_TIMEOUT: Duration = Duration::from_secs(45);
/// The same, if it pauses.
const LINGER_PAUSE: Duration = Duration::from_secs(10);

pub(super) struct Connection {
    pub(super) app: Arc<App>,
    pub(super) client: Arc<Client>,
    pub(super) stopping: CancellationToken,
}

impl Connection {
    pub(super) async fn run(self, tcp: TcpStream, tls: Option<Tls>) {
        tune(&tcp);
        let serve = async {
            match tls {
                // Boxed, so that a plain connection does not pay for the size of a TLS one.
                Some(tls) => Box::pin(self.converse_securely(tcp, tls)).await,
                None => self.converse(tcp).await,
            }
        };
        let late_for_the_stop = async {
            self.stopping.cancelled().await;
            self.client.awaited_for(STOPPING_TIMEOUT).await;
        };
        let cause = tokio::select! {
            biased;
            () = self.client.dismissed() => "another client needs what it holds",
            () = serve => return,
            () = self.client.stalled_for(STALL_TIMEOUT) => "it is idle",
            () = late_for_the_stop => "the node is stopping",
        };
        tracing::debug!("closing a client's connection: {cause}");
    }

    async fn converse_securely(&self, tcp: TcpStream, tls: Tls) {
        let handshake = timeout(HANDSHAKE_TIMEOUT, async {
            // A client that says nothing takes no one's turn.
            tcp.peek(&mut [0]).await?;
            let _turn = self.app.handshakes.claim(&self.client, 1).await;
            self.client.begin_wait();
            tls.accept(tcp).await
        });
        let Some(outcome) = self.stopping.run_until_cancelled(handshake).await else { return };
        match outcome.unwrap_or_else(|late| Err(io::Error::from(late))) {
            Ok(stream) => self.converse(stream).await,
            Err(error) => tracing::debug!("a client's TLS handshake failed: {error}"),
        }
    }

    async fn converse(&self, stream: impl AsyncRead + AsyncWrite + Unpin) {
        let mut socket = Socket::new(stream, self.client.clone(), self.app.memory.clone());
        self.answer_requests(&mut socket).await;
        tokio::select! {
            _ = discard_the_rest(socket.into_inner(), &self.client) => {}
            () = self.client.awaited_for(LINGER_TIMEOUT) => {}
            () = self.client.stalled_for(LINGER_PAUSE) => {}
            () = self.stopping.cancelled() => {}
        }
    }

    async fn answer_requests(&self, socket: impl AsyncRead + AsyncWrite + Unpin) {
        let Connection { app, client, stopping } = self;
        let service = service_fn(|request| async {
            let mut response = respond(app, client, request).await;
            // A client that is never idle would otherwise keep its place, or its buffer, for ever.
            if app.crowded.load(Ordering::Relaxed) || client.sent_large_head() {
                answer::close_after(&mut response);
            }
            Ok::<_, Infallible>(response)
        });
        let mut connection = pin!(
            http1::Builder::new()
                .header_read_timeout(None)
                .max_buf_size(MAX_HEAD_BYTES)
                // Otherwise each answer is copied into a buffer that never shrinks.
                .writev(true)
                // A client that has closed only its sending side still gets its answer.
                .half_close(true)
                .serve_connection(TokioIo::new(socket), service)
        );
        let outcome = tokio::select! {
            biased;
            outcome = &mut connection => outcome,
            () = stopping.cancelled() => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        };
        if let Err(error) = outcome {
            tracing::debug!("a client's connection failed: {error}");
        }
    }
}

/// Closing on a client that is still sending would reset the connection before it reads why.
async fn discard_the_rest(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    client: &Client,
) -> io::Result<()> {
    stream.shutdown().await?;
    let mut buffer = vec![0; 16 << 10];
    while let count @ 1.. = stream.read(&mut buffer).await? {
        client.on_read(count);
    }
    Ok(())
}

fn tune(tcp: &TcpStream) {
    let _ = tcp.set_nodelay(true);
    // Otherwise the kernel holds megabytes for each slow reader, out of what the peers need too.
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(tcp).set_tcp_notsent_lowat(128 << 10);
}
