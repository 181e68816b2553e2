//! What the connections share.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::budget::Budget;
use crate::kv::metrics::Metrics;
use crate::kv::service::Service;

pub(super) struct App {
    pub(super) service: Service,
    pub(super) metrics: Metrics,
    /// Bytes of large heads, large request bodies, and large values on their way to a client.
    pub(super) memory: Arc<Budget>,
    /// Each backup takes room in the temporary directory until it has been sent.
    pub(super) backups: Arc<Budget>,
    /// TLS handshakes run on the node's own threads, so a burst of them must be short.
    pub(super) handshakes: Arc<Budget>,
    /// Whether a new client waits for a place.
    pub(super) crowded: AtomicBool,
}

impl App {
    pub(super) fn new(service: Service, metrics: Metrics) -> App {
        App {
            service,
            metrics,
            memory: Budget::new(256 << 20, Duration::from_secs(5)),
            backups: Budget::new(2, Duration::from_secs(10)),
            handshakes: Budget::new(256, Duration::from_secs(1)),
            crowded: AtomicBool::new(false),
        }
    }
}
