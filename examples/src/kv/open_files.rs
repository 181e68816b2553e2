//! Divides the process's limit on open files between the node and its clients.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

const MAX_CLIENTS: u64 = 10_000;
/// For the log, snapshots, backups, peers, and the handshakes under way on the port for peers.
const RESERVE: u64 = 384;
/// macOS refuses a soft limit above this, whatever the hard limit is.
const FALLBACK_LIMIT: u64 = 10_240;

/// Raises the soft limit, which is often 1,024, as far as the hard limit allows.
pub(super) fn raise_limit() {
    let Rlimit { current: Some(soft), maximum } = getrlimit(Resource::Nofile) else { return };
    let set = |current| setrlimit(Resource::Nofile, Rlimit { current, maximum });
    if set(maximum).is_err() && soft < FALLBACK_LIMIT {
        let _ = set(Some(FALLBACK_LIMIT));
    }
}

/// How many clients may be connected under the present limit.
pub(super) fn for_clients() -> usize {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    (limit - RESERVE.min(limit / 2)).clamp(1, MAX_CLIENTS) as usize
}

pub(super) fn warn_if_few() {
    let (clients, enough) = (for_clients() as u64, MAX_CLIENTS + RESERVE);
    if clients < MAX_CLIENTS {
        tracing::warn!(
            "the limit on open files leaves room for {clients} clients at a time; \
             a hard limit of {enough} allows {MAX_CLIENTS}"
        );
    }
}
