//! Replication, on the follower's side (thesis §3.5).
//!
//! An append names the entry before its first one, `prev`. A follower that holds `prev` takes the
//! entries, and drops any of its own that conflict with them. Otherwise it rejects the append, with
//! a hint of where the two logs may agree.
//!
//! # Why it is safe
//!
//! - Two logs that hold an entry with the same index and term are equal up to that entry. The check
//!   of `prev` keeps this true. The thesis calls it the Log Matching Property.
//! - The log is cut only at a real conflict, and never below the commit index. A late or repeated
//!   append therefore removes nothing.
//! - The follower commits only as far as it knows its log to match the leader's.
//! - An acknowledgement leaves only when the entries are durable (§3.8).
//!
//! # Beyond the thesis
//!
//! A heartbeat's commit index is one that this follower has acknowledged. If the log ends before
//! it, the disk has lost synced data. The node then reports `LogRolledBack`, and must stop.

use std::time::Duration;

use super::{RawNode, State};
use crate::{Entry, Index, LogId, Message, Replica, StepError};

impl RawNode {
    /// Accepts `leader` as the leader of the current term.
    pub(super) fn follow(&mut self, leader: Replica) -> Result<(), StepError> {
        match self.state {
            State::Follower { leader: Some(known) } if known == leader => {}
            State::Leader(_) | State::Follower { leader: Some(_) } => {
                return Err(StepError::Malformed("the term already has another leader"));
            }
            _ => {
                self.state = State::Follower { leader: Some(leader) };
                self.take_turn();
                if !self.membership.is_witness(leader.id) {
                    self.tried_successors.clear();
                }
            }
        }
        self.suspicion.on_leader_heard(self.now, &self.config);
        self.timer.on_leader_heard(self.now);
        Ok(())
    }

    /// Commits an entry that a peer knows to be committed, if this log holds it.
    ///
    /// Vote messages use this too. Otherwise the node that knows of a committed membership and
    /// the node with the longest log could block each other for ever.
    pub(super) fn learn_commit(&mut self, committed: LogId) {
        if !self.is_leader() && self.log.terms.holds(committed) {
            self.commit_through(committed.index);
        }
    }

    pub(super) fn on_append(
        &mut self,
        leader: Replica,
        prev: LogId,
        entries: Vec<Entry>,
        commit: Index,
    ) -> Result<(), StepError> {
        // The leader holds every committed entry, so the logs agree that far without a check.
        let committed = self.log.id_at(self.log.commit());
        if prev.index >= committed.index && !self.log.terms.holds(prev) {
            let hint = self.log.terms.last_within(prev).unwrap_or(committed);
            self.outbox.send(leader, Message::Rejected { prev: prev.index, hint });
            return Ok(());
        }
        let overlap = committed.index.since(prev.index).checked_sub(1);
        if overlap.and_then(|at| entries.get(at as usize)).is_some_and(|e| e.id != committed) {
            return Err(StepError::Malformed("the entries contradict a committed one"));
        }
        // The leader's window is its own setting. It sends again once this disk has caught up.
        let unsynced = self.log.tail.bytes_from(self.log.durable() + 1);
        if !entries.is_empty() && unsynced >= self.config.max_uncommitted_bytes {
            return Ok(());
        }

        let through = committed.index.max(prev.index + entries.len() as u64);
        // A late copy of an append must not cut off what has followed it.
        let is_new = |e: &Entry| e.id.index > committed.index && !self.log.terms.holds(e.id);
        if let Some(at) = entries.iter().position(is_new) {
            let kept = entries[at].id.index - 1;
            if kept < self.log.last().index {
                self.log.drop_after(kept);
            }
            let mut entries = entries.into_iter();
            entries.by_ref().take(at).for_each(drop);
            self.log.extend(entries);
        }
        self.commit_through(commit.min(through));
        self.acknowledge(leader, through);
        Ok(())
    }

    pub(super) fn acknowledge(&mut self, leader: Replica, through: Index) {
        self.outbox.send_after(self.wait_for_disk(), leader, Message::Appended { through });
    }

    pub(super) fn on_heartbeat(
        &mut self,
        leader: Replica,
        round: u64,
        sent: Duration,
        commit: Index,
    ) -> Result<(), StepError> {
        let last = self.log.last().index;
        if commit > last {
            return Err(StepError::LogRolledBack { acknowledged: commit, last });
        }
        self.commit_through(commit);
        let promise = self.config.lease_promise() / self.stretch;
        let stalled = self.writing.is_stalled(self.now, &self.config);
        self.outbox.send(leader, Message::HeartbeatReply { round, sent, promise, stalled });
        Ok(())
    }
}
