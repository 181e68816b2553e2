//! Replaces state on disk that has outlived its log.
//!
//! An operator empties a directory to be rid of what the node holds: it has diverged, or belongs to
//! a cluster that is gone. A state machine's own files survive that, so a node that finds state
//! beside an empty log does not trust it. Only a snapshot can replace a state, so the node takes no
//! entries, and asks the leader for one.
//!
//! A crash can bring the old state back after the log has named the snapshot, since a state
//! machine need not sync. So the snapshot must end after the old state does, or if that state is
//! another cluster's, the log records that it shares nothing with that cluster. Either way the next
//! start restores the snapshot again.

use raft_proto::{Index, Message, NodeId, PeerState, Replica};

use super::Actor;
use super::peers::Sender;
use crate::apply::Position;
use crate::control::Note;
use crate::start::NOTHING_SHARED;

impl Actor {
    /// The state that is yet to be replaced, if there is one.
    pub(super) fn outlived(&self) -> Option<Position> {
        self.state_without_log.filter(|_| !self.shared.config.keep_state_without_log)
    }

    /// On a node whose state has outlived its log, the index that a snapshot must end after.
    fn snapshot_needed_after(&self) -> Option<Index> {
        let held = self.outlived()?;
        Some(if self.cluster() == Some(held.cluster) { held.index } else { Index(0) })
    }

    /// Returns whether `message` must be kept from the core. The core refuses every other append
    /// itself, since its log is empty.
    pub(super) fn declines_entries(&mut self, leader: &Sender, message: &Message) -> bool {
        let (Some(after), Message::Append { prev, .. }) = (self.snapshot_needed_after(), message)
        else {
            return false;
        };
        self.reply_note(leader, &Note::NeedSnapshot { after });
        prev.index == Index(0)
    }

    /// Returns whether a snapshot that ends at `index` is too old to replace the state.
    pub(super) fn declines_snapshot(&mut self, leader: Replica, index: Index) -> bool {
        let after = self.snapshot_needed_after().filter(|after| index <= *after);
        after.inspect(|&after| self.send_note(leader, &Note::NeedSnapshot { after })).is_some()
    }

    pub(super) fn on_state_replaced(&mut self) {
        if let Some(held) = self.state_without_log.take()
            && self.cluster() != Some(held.cluster)
        {
            self.writer.identity.parent = Some((held.cluster, NOTHING_SHARED));
        }
    }

    pub(super) fn why_outlived(&self, leader: NodeId) -> String {
        let is_old = self.speaker_for(leader).is_none_or(|it| !self.peers.takes_notes(it));
        let remedy = match is_old {
            true => "; the leader runs an older release, so upgrade it or move those files away",
            false => "",
        };
        format!(
            "the state machine's own files have outlived this node's log, so it waits for a \
             snapshot to replace them{remedy}"
        )
    }

    /// The leader's side. The follower asks again until it has a snapshot.
    pub(super) fn on_snapshot_needed(&mut self, from: Replica, after: Index) {
        let status = self.core.status();
        let Some(peer) = status.peers.get(&from.id) else { return };
        if peer.matched > Index(0) || !status.membership.contains(from) {
            return;
        }
        if status.snapshot.is_none_or(|last| last.index <= after) {
            if status.last.index == after && self.proposing.oldest_uncommitted().is_none() {
                self.proposing.push_empty(self.now);
            }
            self.compaction.demand(after);
            return self.snapshot_if_due();
        }
        let too_old = self.snapshots_out.get(&from.id).is_some_and(|out| out.index() <= after);
        if too_old {
            self.snapshots_out.remove(&from.id);
        }
        match peer.state {
            PeerState::Snapshot if too_old => self.send_snapshot(from, status.soft_state.term),
            _ => self.core.send_snapshot(from),
        }
    }
}
