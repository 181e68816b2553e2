//! What one replica and its host tell each other.
//!
//! The host writes the replica's placement and its orders, and then wakes it. The replica writes its
//! standing. So the host can look over all its replicas, and disturb none.

use std::sync::atomic::Ordering::{AcqRel, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use raft_net::Traffic;
use raft_proto::{GroupId, NodeId};
use tokio::sync::Notify;

use super::sleep::Nap;
use super::{Budgets, Permit, Roster, Signs};
use crate::metrics::Metrics;
use crate::sync::lock;
use crate::{Cause, HostConfig, StopReason};

/// What all replicas of a host have in common.
pub(crate) struct Commons {
    pub(crate) config: HostConfig,
    pub(crate) roster: Roster,
    pub(crate) budgets: Budgets,
    /// Every replica counts into the same series.
    pub(crate) metrics: Metrics,
    /// With `suspect_after`, when each other host last sent anything.
    pub(crate) traffic: OnceLock<Traffic>,
    has_changed: AtomicBool,
    /// The most that a tick has lately been late, in milliseconds.
    lateness: AtomicU64,
    ended: Mutex<Vec<GroupId>>,
    any_ended: Notify,
}

pub(crate) struct Seat {
    group: GroupId,
    commons: Arc<Commons>,
    /// The memory that the replica has last reported.
    held_bytes: AtomicUsize,
    /// If it leads, the log that a witness keeps for a full voter.
    witness_bytes: AtomicU64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    placement: Arc<Placement>,
    orders: Orders,
    standing: Standing,
    nap: Option<Nap>,
}

/// Where the directory means a group to be. It is empty while the host does not know.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Placement {
    /// Its hosts, the one that should lead first.
    pub(crate) hosts: Vec<NodeId>,
    /// While the group is on its way to those hosts, the number of that move.
    pub(crate) moving: Option<u64>,
    /// The hosts that it is leaving.
    pub(crate) leaving: Vec<NodeId>,
}

/// What the host wants of a replica.
#[derive(Default)]
pub(crate) struct Orders {
    /// The host has started or woken it, and does so for the next replica once this is dropped.
    pub(crate) pace: Option<Permit>,
    /// Take a snapshot, and drop the whole log behind it.
    pub(crate) shrink_log: bool,
    /// Stop at once, with no handover.
    pub(crate) stop: Option<StopReason>,
}

/// How a replica is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Standing {
    pub(crate) leader: Option<NodeId>,
    pub(crate) fitness: Fitness,
    pub(crate) has_vote: bool,
    /// It has been fit at some time in this run.
    pub(crate) has_been_fit: bool,
    /// It leads, and has finished the move with this number.
    pub(crate) arrived: Option<u64>,
    pub(crate) asleep: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Fitness {
    /// It has no vote, knows no leader, or has yet to catch up.
    #[default]
    Behind,
    /// It has given up looking for a leader.
    Stranded,
    Fit,
}

impl Commons {
    pub(crate) fn new(id: NodeId, config: HostConfig) -> Commons {
        Commons {
            roster: Roster::default(),
            budgets: Budgets::new(&config),
            metrics: Metrics::for_groups(id),
            traffic: OnceLock::new(),
            has_changed: AtomicBool::new(true),
            lateness: AtomicU64::new(0),
            ended: Mutex::default(),
            any_ended: Notify::new(),
            config,
        }
    }

    /// A replica has come or gone, or its standing has changed.
    pub(crate) fn note_change(&self) {
        self.has_changed.store(true, Release);
    }

    /// Whether that has happened since the last call.
    pub(crate) fn take_change(&self) -> bool {
        self.has_changed.swap(false, AcqRel)
    }

    pub(super) fn note_lateness(&self, late_by: Duration) {
        let millis = late_by.as_millis() as u64;
        if millis > self.lateness.load(Relaxed) {
            self.lateness.fetch_max(millis, Relaxed);
        }
    }

    /// The most that any replica's tick has been late since the last call.
    pub(crate) fn take_lateness(&self) -> Duration {
        Duration::from_millis(self.lateness.swap(0, Relaxed))
    }

    /// Waits for replicas to end, and names them. Dropping the future loses none.
    pub(crate) async fn ended(&self) -> Vec<GroupId> {
        self.any_ended.notified().await;
        std::mem::take(&mut lock(&self.ended))
    }
}

impl Seat {
    pub(crate) fn new(group: GroupId, commons: Arc<Commons>, placement: Placement) -> Seat {
        let state = Mutex::new(State { placement: Arc::new(placement), ..State::default() });
        Seat { group, commons, held_bytes: 0.into(), witness_bytes: 0.into(), state }
    }

    pub(crate) fn commons(&self) -> &Arc<Commons> {
        &self.commons
    }

    pub(crate) fn placement(&self) -> Arc<Placement> {
        lock(&self.state).placement.clone()
    }

    pub(crate) fn standing(&self) -> Standing {
        let state = lock(&self.state);
        Standing { asleep: state.nap.is_some(), ..state.standing }
    }

    /// Whether to take a proposal of this size.
    #[inline]
    pub(crate) fn admit(&self, bytes: usize) -> Result<(), Cause> {
        self.commons.budgets.admit(self.held_bytes(), bytes)
    }
}

/// The host's side.
impl Seat {
    /// Returns whether that is a change.
    pub(crate) fn set_placement(&self, placement: Placement) -> bool {
        let mut state = lock(&self.state);
        let is_new = *state.placement != placement;
        if is_new {
            state.placement = Arc::new(placement);
        }
        is_new
    }

    pub(crate) fn witness_bytes(&self) -> u64 {
        self.witness_bytes.load(Relaxed)
    }

    pub(crate) fn order(&self, give: impl FnOnce(&mut Orders)) {
        give(&mut lock(&self.state).orders);
    }

    /// Whether the replica sleeps, and counts on something that is no longer so.
    pub(crate) fn must_wake(&self, signs: &Signs) -> bool {
        lock(&self.state).nap.as_ref().is_some_and(|nap| !nap.holds(signs))
    }
}

/// The replica's side.
impl Seat {
    pub(super) fn take_orders(&self) -> (Orders, Arc<Placement>) {
        let mut state = lock(&self.state);
        (std::mem::take(&mut state.orders), state.placement.clone())
    }

    pub(super) fn set_standing(&self, standing: Standing) {
        if std::mem::replace(&mut lock(&self.state).standing, standing) != standing {
            self.commons.note_change();
        }
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.held_bytes.load(Relaxed)
    }

    pub(super) fn set_held_bytes(&self, bytes: usize) {
        self.commons.budgets.on_held(self.held_bytes.swap(bytes, Relaxed), bytes);
    }

    /// The host looks again each time that this passes a hundredth of the `limit`.
    pub(crate) fn set_witness_bytes(&self, bytes: u64, limit: u64) {
        let percent = |bytes| u128::from(bytes) * 100 / u128::from(limit);
        if percent(self.witness_bytes.swap(bytes, Relaxed)) != percent(bytes) {
            self.commons.note_change();
        }
    }

    /// Returns the nap that this one replaces.
    pub(super) fn set_nap(&self, nap: Option<Nap>) -> Option<Nap> {
        let before = std::mem::replace(&mut lock(&self.state).nap, nap);
        self.commons.note_change();
        before
    }

    /// The replica has stopped.
    pub(super) fn vacate(&self) {
        self.set_held_bytes(0);
        *lock(&self.state) = State::default();
        lock(&self.commons.ended).push(self.group);
        self.commons.any_ended.notify_one();
    }
}
