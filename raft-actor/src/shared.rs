//! What the handles, the actor and the applier have in common.

use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::task::Waker;

use futures::task::AtomicWaker;
use raft_proto::Index;
use raft_storage::Snapshots;
use tokio::sync::{broadcast, watch};

use crate::machine::Place;
use crate::mailbox::Reads;
use crate::metrics::Metrics;
use crate::{Cause, Config, Event, Status, StopReason};

pub(crate) struct Shared {
    pub(crate) config: Config,
    /// Drawn at random for this run of the node.
    pub(crate) run: u64,
    pub(crate) rng: Mutex<fastrand::Rng>,
    pub(crate) snapshots: Snapshots,
    pub(crate) metrics: Metrics,
    pub(crate) bell: Bell,
    pub(crate) reads: Reads,
    pub(crate) status: watch::Sender<Status>,
    pub(crate) events: broadcast::Sender<Event>,
    pub(crate) commit: AtomicU64,
    pub(crate) commands: AtomicU64,
    pub(crate) applied: AtomicU64,
    pub(crate) place: Arc<Place>,
    /// The applier wakes the actor on reaching this index. Mostly there is no need.
    pub(crate) wake_at: AtomicU64,
    /// The state machine holds state that has outlived its log, and must not be read.
    pub(crate) outlived: AtomicBool,
    /// The application means to shut the node down.
    pub(crate) stop_announced: AtomicBool,
    /// A graceful shutdown has been asked for.
    pub(crate) leaving: AtomicBool,
    pub(crate) stop: OnceLock<StopReason>,
}

impl Shared {
    pub(crate) fn applied(&self) -> Index {
        Index(self.applied.load(SeqCst))
    }

    /// It never goes back: state on disk can start out ahead of the snapshot.
    pub(crate) fn set_applied(&self, index: Index) {
        self.applied.fetch_max(index.0, SeqCst);
        if index.0 >= self.wake_at.load(SeqCst) {
            self.bell.ring();
        }
    }

    /// Asks to be woken once `index` is applied, and says whether it already is.
    pub(crate) fn wake_when_applied(&self, index: Option<Index>) -> bool {
        let index = index.map_or(u64::MAX, |index| index.0);
        if self.wake_at.load(SeqCst) != index {
            self.wake_at.store(index, SeqCst);
        }
        self.applied.load(SeqCst) >= index
    }

    /// The first reason given is the one that stands.
    pub(crate) fn note_stop(&self, reason: StopReason) -> StopReason {
        self.stop.get_or_init(|| reason).clone()
    }

    pub(crate) fn has_stopped(&self) -> bool {
        self.stop.get().is_some()
    }

    pub(crate) fn stopped_cause(&self) -> Cause {
        Cause::Stopped(self.stop.get().cloned().unwrap_or(StopReason::Shutdown))
    }
}

/// Wakes the actor to look in its mailboxes.
#[derive(Default)]
pub(crate) struct Bell {
    waker: AtomicWaker,
    rung: AtomicBool,
}

impl Bell {
    pub(crate) fn ring(&self) {
        self.rung.store(true, Release);
        self.waker.wake();
    }

    pub(crate) fn listen(&self, waker: &Waker) {
        self.waker.register(waker);
    }

    /// Whether it has rung since the last call.
    pub(crate) fn has_rung(&self) -> bool {
        self.rung.load(Acquire) && self.rung.swap(false, SeqCst)
    }
}

/// No user code runs under these locks, and callers must get their answers even after a panic.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
