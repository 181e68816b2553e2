//! What the handles, the actor and the applier have in common.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, OnceLock};

use raft_proto::{Index, NodeId};
use raft_storage::Snapshots;
use tokio::sync::{SetOnce, broadcast, watch};

use crate::hosted::Hosting;
use crate::machine::CurrentCommand;
use crate::metrics::Metrics;
use crate::requests::ReadMailbox;
use crate::sync::{Signal, Wakeup, lock};
use crate::timekeeper::TimeInUse;
use crate::{Cause, Config, Error, Event, Status, StopReason};

/// Events beyond this many are lost to a listener that does not keep up.
const MAX_EVENTS: usize = 256;

/// With more threads than this, some share a stripe of the mailbox for reads.
const READ_STRIPES: usize = 8;

pub(crate) struct Shared {
    pub(crate) config: Config,
    pub(crate) hosting: Hosting,
    /// Drawn at random for this run of the node.
    pub(crate) run: u64,
    /// The application version that this node declares.
    pub(crate) app_version: u32,
    /// The cluster's, by the membership in force.
    pub(crate) cluster_version: Signal,
    /// The term that this node leads, once it has applied all earlier ones. Otherwise 0.
    pub(crate) leading: Arc<Signal>,
    /// The priority that this node declares.
    pub(crate) priority: AtomicU32,
    pub(crate) time: TimeInUse,
    pub(crate) rng: Mutex<fastrand::Rng>,
    pub(crate) snapshots: Snapshots,
    pub(crate) metrics: Metrics,
    pub(crate) wakeup: Wakeup,
    pub(crate) reads: Arc<ReadMailbox>,
    pub(crate) status: watch::Sender<Status>,
    /// Made for the first listener, since its buffer is most of an idle node's memory.
    pub(crate) events: OnceLock<broadcast::Sender<Event>>,
    pub(crate) commit: AtomicU64,
    pub(crate) commands: AtomicU64,
    pub(crate) applied: AtomicU64,
    pub(crate) current_command: Arc<CurrentCommand>,
    /// The applier wakes the actor on reaching this index. Mostly there is no need.
    pub(crate) wake_at: AtomicU64,
    /// The state machine holds state that has outlived its log, and must not be read.
    pub(crate) outlived: AtomicBool,
    /// The application means to shut the node down.
    pub(crate) stop_announced: AtomicBool,
    /// A graceful shutdown has been asked for.
    pub(crate) shutdown_asked: AtomicBool,
    pub(crate) stop: OnceLock<StopReason>,
    /// Set once the actor is gone, and has published why.
    pub(crate) ended: SetOnce<()>,
}

impl Shared {
    pub(crate) fn new(
        id: NodeId,
        config: Config,
        mut rng: fastrand::Rng,
        snapshots: Snapshots,
        hosting: Hosting,
    ) -> Shared {
        let metrics = hosting.seat().map(|seat| seat.commons().metrics.clone());
        // A host's callers are spread over its groups, whose idle memory counts thousands of times.
        let stripes = if hosting.seat().is_some() { 1 } else { READ_STRIPES };
        Shared {
            priority: AtomicU32::new(if config.witness { 0 } else { config.priority }),
            config,
            hosting,
            run: rng.u64(..),
            app_version: 0,
            cluster_version: Signal::default(),
            leading: Arc::default(),
            time: TimeInUse::default(),
            rng: Mutex::new(rng),
            snapshots,
            metrics: metrics.unwrap_or_else(|| Metrics::new(id)),
            wakeup: Wakeup::default(),
            reads: Arc::new(ReadMailbox::new(stripes)),
            status: watch::Sender::new(Status::blank(id)),
            events: OnceLock::new(),
            commit: AtomicU64::new(0),
            commands: AtomicU64::new(0),
            applied: AtomicU64::new(0),
            current_command: Arc::default(),
            wake_at: AtomicU64::new(u64::MAX),
            outlived: AtomicBool::new(false),
            stop_announced: AtomicBool::new(false),
            shutdown_asked: AtomicBool::new(false),
            stop: OnceLock::new(),
            ended: SetOnce::new(),
        }
    }

    pub(crate) fn listen(&self) -> broadcast::Receiver<Event> {
        self.events.get_or_init(|| broadcast::Sender::new(MAX_EVENTS)).subscribe()
    }

    pub(crate) fn emit(&self, event: Event) {
        let _ = self.events.get().map(|events| events.send(event));
    }

    pub(crate) fn random(&self) -> u64 {
        lock(&self.rng).u64(..)
    }

    pub(crate) fn applied(&self) -> Index {
        Index(self.applied.load(SeqCst))
    }

    /// It never goes back: state on disk can start out ahead of the snapshot.
    pub(crate) fn set_applied(&self, index: Index) {
        self.applied.fetch_max(index.0, SeqCst);
        if index.0 >= self.wake_at.load(SeqCst) {
            self.wakeup.notify();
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

    /// What a caller is told if the node ended without answering it.
    pub(crate) fn abandoned(&self) -> Error {
        Error::OutcomeUnknown(self.stopped_cause())
    }

    pub(crate) fn stopped_cause(&self) -> Cause {
        Cause::Stopped(self.stop.get().cloned().unwrap_or(StopReason::Shutdown))
    }
}
