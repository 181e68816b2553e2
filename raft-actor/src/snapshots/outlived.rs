//! Replaces state on disk that has *outlived* its log: state that is found beside an empty one.
//!
//! An operator empties a directory to be rid of what the node holds: it has diverged, or belongs to
//! a cluster that is gone. A state machine's own files survive that, so the node does not trust
//! them. Only a snapshot can replace a state. So the node takes no entries, and answers each append
//! with `NeedSnapshot`. The leader then sends one, and first takes one if it must.
//!
//! A crash can bring the old state back after the log has named the snapshot, since a state
//! machine need not sync. So the snapshot must end after the old state does, or if that state is
//! another cluster's, the log records that it shares nothing with that cluster. Either way the next
//! start restores the snapshot again.

use raft_proto::{ClusterId, Index, LogId, PeerState, Replica};

use crate::apply::Position;
use crate::view::View;

/// As the index in `Identity::parent`: a snapshot has replaced the state that came from that cluster.
pub(crate) const NOTHING_SHARED: Index = Index(0);

/// The follower's side.
pub(crate) struct Outlived {
    /// The state that was found, until the core has a snapshot to replace it.
    found: Option<Position>,
    /// `Config::keep_state_without_log`.
    trusted: bool,
}

impl Outlived {
    pub(crate) fn new(found: Option<Position>, trusted: bool) -> Outlived {
        Outlived { found, trusted }
    }

    /// The cluster that the state came from, whether or not it is trusted.
    pub(crate) fn origin(&self) -> Option<ClusterId> {
        self.found.map(|found| found.cluster)
    }

    pub(crate) fn awaits_snapshot(&self) -> bool {
        self.found.is_some() && !self.trusted
    }

    /// If a node of `cluster` awaits a snapshot, the index that it must end after.
    pub(crate) fn needs_snapshot_after(&self, cluster: Option<ClusterId>) -> Option<Index> {
        let found = self.found.filter(|_| !self.trusted)?;
        Some(if cluster == Some(found.cluster) { found.index } else { Index(0) })
    }

    /// Whether an append that follows `prev` must be kept from the core. The core refuses every
    /// other one itself, since its log is empty.
    pub(crate) fn blocks_append(&self, prev: LogId) -> bool {
        self.awaits_snapshot() && prev.index == Index(0)
    }

    /// What the node waits for, if it is a snapshot. An older leader does not know `NeedSnapshot`.
    pub(crate) fn explain(&self, leader_understands: bool) -> Option<String> {
        let reason = "the state machine's own files have outlived this node's log, so it waits \
                      for a snapshot to replace them";
        let remedy = match leader_understands {
            true => "",
            false => "; the leader runs an older release, so upgrade it or move those files away",
        };
        self.awaits_snapshot().then(|| format!("{reason}{remedy}"))
    }

    /// A snapshot of `cluster` replaces the state. Returns what to record as `Identity::parent`.
    pub(crate) fn on_replaced(&mut self, cluster: ClusterId) -> Option<(ClusterId, Index)> {
        let origin = self.found.take()?.cluster;
        (origin != cluster).then_some((origin, NOTHING_SHARED))
    }
}

/// The leader's side. The follower asks again until it has a snapshot, so nothing is remembered.
#[derive(Debug, PartialEq)]
pub(crate) enum SnapshotPlan {
    /// Take a newer snapshot. If `log_ends_there`, the log must grow by an entry first.
    Take { log_ends_there: bool },
    /// Send the snapshot. If `under_way`, the core already waits for a transfer.
    Send { under_way: bool },
}

impl SnapshotPlan {
    /// What to do for a follower that needs a snapshot which ends after this index.
    pub(crate) fn choose(view: &View, from: Replica, after: Index) -> Option<SnapshotPlan> {
        let peer = view.core.peers.get(&from.id)?;
        if peer.matched > Index(0) || !view.membership().contains(from) {
            None
        } else if view.core.snapshot.is_none_or(|last| last.index <= after) {
            Some(SnapshotPlan::Take { log_ends_there: view.core.last.index == after })
        } else {
            Some(SnapshotPlan::Send { under_way: peer.state == PeerState::Snapshot })
        }
    }
}
