//! Snapshots and compaction (thesis §5.1).
//!
//! A *snapshot* is a copy of the state machine as of one entry. Once a node has one, it can
//! *compact* its log, which drops the entries up to there. A follower that needs entries which the
//! leader has dropped is sent the leader's snapshot.
//!
//! In the thesis, the snapshot's data travels in Raft's own messages. Here the core sees only its
//! description: the last entry and the membership. The driver stores and moves the data.
//!
//! # Why it is safe
//!
//! - A snapshot covers only committed entries, so it can never conflict with a later leader's log.
//! - The driver makes the data durable before it tells the core. The log is then never dropped in
//!   favour of a snapshot that a crash could lose.
//! - A follower replaces its log only if the snapshot ends beyond its commit index, at an entry
//!   that it does not hold. Nothing that it drops can then be a committed entry that the snapshot
//!   lacks.

use super::{RawNode, State};
use crate::progress::Flow;
use crate::{Index, Message, NodeId, Refusal, Replica, SnapshotMeta, SnapshotOutcome};

impl RawNode {
    /// Describes the snapshot that the state machine would give after everything that
    /// [`ready`](Self::ready) has returned so far.
    pub fn snapshot_meta(&self) -> SnapshotMeta {
        self.applying.returned.clone()
    }

    /// Adopts a snapshot whose data is durable, and drops the entries through `base`.
    ///
    /// The entries between `base` and the snapshot are kept for slow followers. Delete the
    /// previous snapshot only after a [`Write`](crate::Write) that names this one is durable.
    pub fn compact(&mut self, snapshot: SnapshotMeta, base: Index) -> Result<(), Refusal> {
        let index = snapshot.last.index;
        let current = self.log.snapshot().map(|meta| meta.last.index).unwrap_or_default();
        let problem = if index <= current {
            format!("the snapshot at {index} is no newer than the one at {current}")
        } else if index > self.applying.queued || !self.log.terms.holds(snapshot.last) {
            format!("{} has not been handed out to be applied", snapshot.last)
        } else if snapshot.membership != *self.log.membership_at(index) {
            format!("the snapshot's membership is not the one at {index}")
        } else {
            self.log.compact(snapshot, base.min(index));
            self.writing.dirty = true;
            return Ok(());
        };
        Err(Refusal::Invalid(problem))
    }

    /// Reports how the transfer asked for by a [`Message::Snapshot`] ended. Until this call
    /// or an acknowledgement, the follower is sent no entries.
    pub fn report_snapshot(&mut self, peer: NodeId, outcome: SnapshotOutcome) {
        if let State::Leader(leader) = &mut self.state
            && let Some(peer) = leader.peers.get_mut(&peer)
            && let Flow::Snapshot = peer.flow
        {
            let delivered = outcome == SnapshotOutcome::Delivered;
            if !delivered {
                peer.lose_snapshot(self.now);
            }
            peer.probe(self.log.base().index, delivered);
        }
    }

    /// Has this leader send its snapshot to a follower with an empty log, even if the log would do.
    /// It is for a follower whose state machine cannot start from the first entry. It does nothing
    /// if there is no snapshot, or one is already on its way.
    pub fn send_snapshot(&mut self, to: Replica) {
        if let State::Leader(leader) = &mut self.state
            && let Some(peer) = leader.peer(to)
            && let Some(snapshot) = self.log.snapshot()
            && !self.is_witness
            && peer.matched == Index(0)
            && !matches!(peer.flow, Flow::Snapshot)
        {
            peer.flow = Flow::Snapshot;
            self.outbox.send(to, Message::Snapshot(snapshot.clone()));
        }
    }

    /// Any membership is accepted, even one without this node: the log that follows will add it.
    pub(super) fn on_snapshot(&mut self, leader: Replica, snapshot: SnapshotMeta) {
        let last = snapshot.last;
        // A log that holds the snapshot's last entry is kept: what follows may be acknowledged.
        if last.index > self.log.commit() && !self.log.terms.holds(last) {
            self.replace_log(snapshot);
        }
        self.commit_through(last.index);
        self.acknowledge(leader, self.log.commit());
    }

    pub(super) fn replace_log(&mut self, snapshot: SnapshotMeta) {
        self.log.reset(snapshot.clone());
        self.writing.dirty = true;
        self.applying.queued = snapshot.last.index;
        self.ready.committed.clear();
        // The driver will never see those entries, so it cannot report them applied.
        self.applying.unapplied.forget_after(self.applying.returned.last.index);
        self.ready.restore = Some(snapshot);
    }
}
