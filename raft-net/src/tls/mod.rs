//! Mutual TLS, with each certificate bound to a node id.

mod algorithm;
mod credentials;
mod expiry;
mod explain;
mod key;
mod node_name;
mod pem;
mod x509;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fmt, io};

use raft_proto::NodeId;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use self::credentials::{Contents, Credentials, Files};
use self::expiry::Gauges;
pub(crate) use self::explain::refusal;
pub(crate) use self::node_name::{check_name, name};
use crate::text::printable;
use crate::{NetError, lock};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);

/// A node's certificate and key, and the authorities that it trusts. Clones share them.
///
/// The certificate of node 3 must have the DNS subjectAltName `node-3.raft`, whatever other names
/// it has, and be good for both server and client authentication. Connections use TLS 1.3 through
/// ring, which has no post-quantum key exchange.
///
/// While a [`TcpNetwork`](crate::TcpNetwork) runs with it, the files are read again each second.
/// New connections use the last good set, and established ones carry on. To change authority
/// without a gap, add the new one to every node's bundle, replace the certificates, then remove
/// the old one.
///
/// From 30 days before a certificate runs out, a warning is logged each day. The gauge
/// `raft_certificate_expiry_timestamp_seconds` holds that time, for the node's own chain
/// (`kind="node"`) and for the authorities (`kind="authority"`).
///
/// ```no_run
/// use raft_net::{TcpNetwork, Tls};
///
/// let tls = Tls::from_files("node-3.pem", "node-3.key", "ca.pem")?;
/// let network = TcpNetwork::new("0.0.0.0:7001").advertise("db-3.example:7001").tls(tls);
/// # Ok::<(), raft_net::NetError>(())
/// ```
#[derive(Clone)]
pub struct Tls(Arc<Shared>);

struct Shared {
    files: Files,
    current: Mutex<Arc<Credentials>>,
    /// Held during a reload, so that an older reading cannot replace a newer one.
    loaded: Mutex<Loaded>,
}

struct Loaded {
    contents: Contents,
    /// The nodes that were started with this, which each new certificate must name.
    nodes: BTreeSet<NodeId>,
}

impl Tls {
    /// Reads three PEM files, which may be the same file.
    ///
    /// - `cert`: the node's certificate, with any intermediate ones.
    /// - `key`: its unencrypted private key, as PKCS#8, SEC1 or PKCS#1.
    /// - `ca`: the certificate of each authority that signs for this cluster. Their dates are
    ///   not checked. A node's or a client's certificate among them is ignored.
    ///
    /// It fails if a file is unusable or the key is another certificate's. The certificate's
    /// name, dates and authority are checked when the network starts.
    pub fn from_files(
        cert: impl AsRef<Path>,
        key: impl AsRef<Path>,
        ca: impl AsRef<Path>,
    ) -> Result<Tls, NetError> {
        let files = Files::new(cert.as_ref(), key.as_ref(), ca.as_ref());
        let contents = files.read()?;
        let current = Mutex::new(Arc::new(Credentials::new(&files, &contents)?));
        let loaded = Mutex::new(Loaded { contents, nodes: BTreeSet::new() });
        Ok(Tls(Arc::new(Shared { files, current, loaded })))
    }

    /// Reads the files again now, blocking while it does. If they are unusable, or would not
    /// pass the checks at start, the last good set stays in force.
    pub fn reload(&self) -> Result<(), NetError> {
        let Shared { files, current, loaded } = &*self.0;
        let mut loaded = lock(loaded);
        let contents = files.read()?;
        if contents == loaded.contents {
            return Ok(());
        }
        let credentials = Credentials::new(files, &contents)?;
        credentials.check(files, loaded.nodes.iter().copied())?;
        *lock(current) = Arc::new(credentials);
        loaded.contents = contents;
        tracing::info!(certificate = %printable(&files.cert.to_string_lossy()), "loaded new TLS files");
        Ok(())
    }

    /// Answers a TLS handshake on a port of the application's own, such as its HTTP port. The client
    /// must show a certificate from one of the authorities, with any name.
    ///
    /// It has no deadline of its own. Dropping the future closes the connection.
    pub async fn accept(
        &self,
        tcp: TcpStream,
    ) -> io::Result<impl AsyncRead + AsyncWrite + Send + Sync + Unpin + use<>> {
        // An application may use this with no network, which would otherwise do the warning.
        self.current().expiry.warn();
        self.acceptor().accept(tcp).await.map_err(|error| {
            let inner = error.get_ref().and_then(|inner| inner.downcast_ref());
            match inner.and_then(explain::unsupported_algorithm) {
                Some(words) => io::Error::new(error.kind(), format!("its certificate {words}")),
                None => error,
            }
        })
    }

    fn current(&self) -> Arc<Credentials> {
        lock(&self.0.current).clone()
    }

    pub(crate) fn acceptor(&self) -> TlsAcceptor {
        lock(&self.0.current).server.clone().into()
    }

    pub(crate) fn connector(&self) -> TlsConnector {
        lock(&self.0.current).client.clone().into()
    }

    /// Checks that peers would accept the certificate as node `id`'s.
    pub(crate) async fn serve_as(&self, id: NodeId) -> Result<(), NetError> {
        self.off_runtime(move |tls| {
            let check = || {
                let mut loaded = lock(&tls.0.loaded);
                tls.current().check(&tls.0.files, [id])?;
                loaded.nodes.insert(id);
                Ok(())
            };
            // The certificate may have been renewed since it was read.
            check().or_else(|_: NetError| tls.reload().and_then(|()| check()))
        })
        .await
    }

    /// Reports the certificates' expiry for node `id`, and returns the work that keeps both the
    /// files and that report current.
    pub(crate) fn watch(self, id: NodeId) -> impl Future<Output = ()> {
        let gauges = Gauges::new(id);
        self.report_expiry(&gauges);
        self.watch_files(gauges)
    }

    fn report_expiry(&self, gauges: &Gauges) {
        let expiry = &self.current().expiry;
        gauges.show(expiry);
        expiry.warn();
    }

    async fn watch_files(self, gauges: Gauges) {
        let mut complaint = None;
        loop {
            tokio::time::sleep(WATCH_INTERVAL).await;
            let problem = self.off_runtime(Tls::reload).await.err().map(|error| error.to_string());
            if let Some(new) = problem.as_ref().filter(|_| problem != complaint) {
                tracing::warn!("keeping the last good TLS files: {new}");
            }
            complaint = problem;
            self.report_expiry(&gauges);
        }
    }

    async fn off_runtime(
        &self,
        work: impl FnOnce(&Tls) -> Result<(), NetError> + Send + 'static,
    ) -> Result<(), NetError> {
        let (tls, span) = (self.clone(), tracing::Span::current());
        let task = tokio::task::spawn_blocking(move || span.in_scope(|| work(&tls)));
        task.await.map_err(NetError::other)?
    }
}

/// Shows the paths and never the key.
impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Tls").field(&self.0.files).finish()
    }
}
