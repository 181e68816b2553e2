//! Looks host names up, each on a thread of its own.
//!
//! The system's resolver blocks, and cannot be cancelled. On tokio's blocking pool, a silent name
//! server would take the threads that snapshots need, and hold up the runtime's shutdown.

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io, thread};

use tokio::sync::{Semaphore, oneshot};
use tokio::time::timeout;

/// How long anything waits for a lookup. The lookup itself goes on.
pub(super) const RESOLVE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_THREADS: usize = 256;

pub(super) type Answer = io::Result<Vec<SocketAddr>>;
type Lookup = dyn Fn(&str, u16) -> Answer + Send + Sync;

#[derive(Clone)]
pub(super) struct Resolver {
    lookup: Arc<Lookup>,
    threads: Arc<Semaphore>,
}

impl Resolver {
    pub(super) fn new(lookup: impl Fn(&str, u16) -> Answer + Send + Sync + 'static) -> Resolver {
        Resolver { lookup: Arc::new(lookup), threads: Arc::new(Semaphore::new(MAX_THREADS)) }
    }

    /// Starts a lookup, whose thread passes the answer to `done`.
    pub(super) fn start(
        &self,
        host: &str,
        port: u16,
        done: impl FnOnce(Answer) + Send + 'static,
    ) -> io::Result<()> {
        let permit = self.threads.clone().try_acquire_owned();
        let permit = permit.map_err(|_| io::Error::other("too many name lookups are under way"))?;
        let (lookup, host) = (self.lookup.clone(), host.to_owned());
        let work = move || {
            let answer = lookup(&host, port);
            drop(permit);
            done(answer);
        };
        thread::Builder::new().name("raft-resolve".into()).spawn(work).map(drop)
    }

    pub(super) async fn resolve(&self, host: &str, port: u16) -> Answer {
        let (reply, answer) = oneshot::channel();
        self.start(host, port, |found| drop(reply.send(found)))?;
        timeout(RESOLVE_TIMEOUT, answer).await?.map_err(io::Error::other)?
    }
}

impl Default for Resolver {
    fn default() -> Resolver {
        Resolver::new(|host, port| Ok((host, port).to_socket_addrs()?.collect()))
    }
}

impl fmt::Debug for Resolver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Resolver").finish_non_exhaustive()
    }
}
