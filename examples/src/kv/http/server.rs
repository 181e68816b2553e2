//! Accepts connections, with or without TLS, and winds them down.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use metrics_exporter_prometheus::PrometheusHandle;
use raft_actor::Node;
use raft_actor::net::Tls;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};

use super::{App, input, respond};
use crate::kv::store::Store;

/// Beyond either limit, new connections wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 10_000;
const MAX_HANDSHAKES: usize = 256;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// For the head of the next request, so it also closes idle connections.
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);
const MAX_HEAD_BYTES: usize = 128 << 10;

pub(in crate::kv) struct Server {
    app: Arc<App>,
    tls: Option<Tls>,
    connections: GracefulShutdown,
}

impl Server {
    pub(in crate::kv) fn new(
        node: Node<Store>,
        metrics: PrometheusHandle,
        tls: Option<Tls>,
    ) -> Server {
        let app = App { node, metrics, body_bytes: Semaphore::new(input::MAX_BYTES_IN_MEMORY) };
        Server { app: Arc::new(app), tls, connections: GracefulShutdown::new() }
    }

    /// Runs until it is dropped, which closes the port and leaves the connections open.
    pub(in crate::kv) async fn accept(&self, listener: TcpListener) {
        let connections = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
        loop {
            let (place, handshake) = (take(&connections).await, take(&handshakes).await);
            let tcp = match listener.accept().await {
                Ok((tcp, _)) => tcp,
                Err(error) => {
                    tracing::warn!("cannot accept a client: {error}");
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let _ = tcp.set_nodelay(true);
            let (app, watcher) = (self.app.clone(), self.connections.watcher());
            let Some(tls) = self.tls.clone() else {
                tokio::spawn(converse(tcp, app, watcher, place));
                continue;
            };
            tokio::spawn(async move {
                let outcome = timeout(HANDSHAKE_TIMEOUT, tls.accept(tcp)).await;
                drop(handshake);
                match outcome.unwrap_or_else(|late| Err(late.into())) {
                    Ok(stream) => converse(stream, app, watcher, place).await,
                    Err(error) => tracing::debug!("a client's TLS handshake failed: {error}"),
                }
            });
        }
    }

    /// Closes each connection once it has answered the request that it is working on.
    pub(in crate::kv) async fn drain(self) {
        self.connections.shutdown().await;
    }
}

async fn take(permits: &Arc<Semaphore>) -> OwnedSemaphorePermit {
    permits.clone().acquire_owned().await.expect("the semaphore is never closed")
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    app: Arc<App>,
    watcher: Watcher,
    _place: OwnedSemaphorePermit,
) {
    let service = service_fn(move |request| {
        let app = app.clone();
        async move { Ok::<_, Infallible>(respond(&app, request).await) }
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_TIMEOUT)
        .max_buf_size(MAX_HEAD_BYTES)
        // Most answers are small, and one plain write is the cheaper system call.
        .writev(false)
        // A client that has closed only its sending side still gets its answer.
        .half_close(true)
        .serve_connection(TokioIo::new(stream), service);
    if let Err(error) = watcher.watch(connection).await {
        tracing::debug!("a client's connection failed: {error}");
    }
}
