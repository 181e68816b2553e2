//! What a node finds in its store when it starts.
//!
//! A node needs its term, its vote and its log to restart safely (thesis §3.8). The driver reads
//! those and the snapshot's description, and shows them to `Recovered`. The node then starts as a
//! follower.
//!
//! # Why it is safe
//!
//! Stored state that contradicts itself is refused, not repaired. A node that guessed could break a
//! promise that it made before the restart.
//!
//! The stored commit index may lag. It is raised to what the snapshot and the memberships in the
//! log prove to be committed. `node/reconfigure.rs` says why elections depend on that.

use std::sync::Arc;

use crate::log::Log;
use crate::terms::Terms;
use crate::{Entry, HardState, Index, LogId, Membership, Payload, SnapshotMeta};

/// The stored state that a [`RawNode`](crate::RawNode) starts from. The default is an empty store.
///
/// Show it every stored entry, in order. It keeps only terms and memberships, so the log can be
/// read a page at a time.
#[derive(Debug)]
pub struct Recovered {
    hard_state: HardState,
    terms: Terms,
    memberships: Vec<Arc<Membership>>,
    snapshot: Option<SnapshotMeta>,
    applied: Index,
}

/// The stored state contradicts itself.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct RecoveryError(String);

impl Default for Recovered {
    fn default() -> Recovered {
        Recovered::new(HardState::default(), LogId::default(), None)
    }
}

impl Recovered {
    /// Starts from the fields of the last durable [`Write`](crate::Write).
    pub fn new(hard_state: HardState, base: LogId, snapshot: Option<SnapshotMeta>) -> Recovered {
        let (applied, membership) = match &snapshot {
            Some(meta) => (meta.last.index, meta.membership.clone()),
            None => (Index(0), Arc::default()),
        };
        let (terms, memberships) = (Terms::after(base), vec![membership]);
        Recovered { hard_state, terms, memberships, snapshot, applied }
    }

    /// Takes note of the next stored entry.
    pub fn push(&mut self, entry: &Entry) -> Result<(), RecoveryError> {
        let last = self.terms.last();
        if !last.is_plausible() || !self.terms.can_push(entry.id) || !entry.is_well_formed() {
            return Err(RecoveryError(format!("{} cannot follow {last}", entry.id)));
        }
        self.terms.push(entry.id);
        if let Payload::Membership(membership) = &entry.payload
            && entry.id.index > self.snapshot_id().index
        {
            self.memberships.push(membership.clone());
        }
        Ok(())
    }

    /// Skips the replay of entries that the state machine already holds.
    ///
    /// Entries that are not yet known to be committed are handed out even so, because the state
    /// machine may have reached its disk before the log did. The driver skips those.
    pub fn skip_applied(&mut self, applied: Index) {
        self.applied = self.applied.max(applied);
    }

    fn snapshot_id(&self) -> LogId {
        self.snapshot.as_ref().map(|meta| meta.last).unwrap_or_default()
    }

    pub(crate) fn finish(self) -> Result<(HardState, Log, Index), RecoveryError> {
        let (last, snapshot) = (self.terms.last(), self.snapshot_id());
        let HardState { term, commit, .. } = self.hard_state;
        let fail = |problem: String| Err(RecoveryError(problem));
        if !self.terms.holds(snapshot) {
            return fail(format!("the snapshot at {snapshot} does not join the log"));
        }
        if self.memberships[0].id().index > snapshot.index {
            return fail("the snapshot's membership is newer than the snapshot".into());
        }
        if commit > last.index {
            return fail(format!("index {commit} is committed, but the log ends at {last}"));
        }
        if term < last.term || !LogId::new(term, last.index).is_plausible() {
            return fail(format!("the term is {term}, but the log ends at {last}"));
        }
        // A leader appends a membership only once the one before is committed. Forgetting that
        // would let this node campaign two memberships behind, where quorums need not overlap.
        let implied = self.memberships.iter().rev().nth(1).map(|m| m.id().index);
        let commit = commit.max(snapshot.index).max(implied.unwrap_or_default());
        let log = Log::stored(self.terms, self.memberships, self.snapshot, commit);
        Ok((self.hard_state, log, self.applied.min(commit)))
    }
}
