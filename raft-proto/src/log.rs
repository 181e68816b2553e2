//! The core's view of the log: what it holds, and how much of that is committed and durable.
//!
//! The log starts after its *base*, the last entry that compaction has dropped (thesis §5.1). The
//! snapshot ends at the base or later. An entry is *written* once it has been handed to the driver
//! to store, and *durable* once the driver reports it synced.
//!
//! The core never reads storage. It knows the term of every index (`Terms`), every membership since
//! the snapshot, and the content of the newest entries (`Tail`). That is enough for every decision.
//!
//! # Why it is safe
//!
//! - The commit index never falls, and cutting the log below it is a panic.
//! - An entry is evicted from memory only when it is both committed and durable, or a snapshot
//!   covers it. So the store can always supply what is not in memory.

use std::sync::Arc;

use crate::tail::Tail;
use crate::terms::Terms;
use crate::{Entry, Index, LogId, Membership, Payload, SnapshotMeta};

#[derive(Debug)]
pub(crate) struct Log {
    pub(crate) terms: Terms,
    pub(crate) tail: Tail,
    /// The membership as of the snapshot, then each later one in the log.
    memberships: Vec<Arc<Membership>>,
    snapshot: Option<SnapshotMeta>,
    commit: Index,
    /// The log is on disk through here. Truncation lowers this and `written`, so a write that
    /// completes late never vouches for entries that have replaced its own.
    durable: Index,
    /// The log has been handed to a write through here.
    written: Index,
}

impl Log {
    /// A log that is wholly on disk.
    pub(crate) fn stored(
        terms: Terms,
        memberships: Vec<Arc<Membership>>,
        snapshot: Option<SnapshotMeta>,
        commit: Index,
    ) -> Log {
        let last = terms.last().index;
        let tail = Tail::starting_at(last + 1);
        Log { terms, tail, memberships, snapshot, commit, durable: last, written: last }
    }

    pub(crate) fn last(&self) -> LogId {
        self.terms.last()
    }

    pub(crate) fn base(&self) -> LogId {
        self.terms.base()
    }

    pub(crate) fn commit(&self) -> Index {
        self.commit
    }

    pub(crate) fn durable(&self) -> Index {
        self.durable
    }

    pub(crate) fn snapshot(&self) -> Option<&SnapshotMeta> {
        self.snapshot.as_ref()
    }

    /// The entry at an index that is known to be in the log.
    pub(crate) fn id_at(&self, index: Index) -> LogId {
        self.terms.get(index).unwrap_or_else(|| panic!("index {index} is outside the log"))
    }

    pub(crate) fn membership_at(&self, index: Index) -> &Arc<Membership> {
        let in_force = self.memberships.iter().rev().find(|m| m.id().index <= index);
        in_force.unwrap_or(&self.memberships[0])
    }

    /// Describes a snapshot that ends at `index`.
    pub(crate) fn snapshot_meta_at(&self, index: Index) -> SnapshotMeta {
        SnapshotMeta { last: self.id_at(index), membership: self.membership_at(index).clone() }
    }

    pub(crate) fn has_uncommitted_membership(&self) -> bool {
        self.membership_at(self.last().index).id().index > self.commit
    }

    /// The size of the entries that must stay in memory.
    pub(crate) fn uncommitted_bytes(&self) -> usize {
        self.tail.bytes_from(self.commit.min(self.durable) + 1)
    }

    #[inline]
    pub(crate) fn push(&mut self, entry: Entry) {
        self.track(&entry);
        self.tail.push(entry);
    }

    /// Like [`push`](Self::push) for each, but moves them all in one copy.
    pub(crate) fn extend(&mut self, entries: std::vec::IntoIter<Entry>) {
        entries.as_slice().iter().for_each(|entry| self.track(entry));
        self.tail.extend(entries);
    }

    #[inline]
    fn track(&mut self, entry: &Entry) {
        self.terms.push(entry.id);
        if let Payload::Membership(membership) = &entry.payload {
            self.memberships.push(membership.clone());
        }
    }

    pub(crate) fn drop_after(&mut self, index: Index) {
        assert!(index >= self.commit, "cutting after {index} would erase commit {}", self.commit);
        self.terms.drop_after(index);
        self.tail.drop_after(index);
        self.memberships.retain(|membership| membership.id().index <= index);
        self.durable = self.durable.min(index);
        self.written = self.written.min(index);
    }

    pub(crate) fn commit_through(&mut self, index: Index) {
        assert!(index <= self.last().index, "commit {index} is beyond {}", self.last());
        self.commit = self.commit.max(index);
    }

    /// Replaces the whole log by a snapshot from the leader.
    pub(crate) fn reset(&mut self, snapshot: SnapshotMeta) {
        self.drop_after(self.commit);
        self.terms = Terms::after(snapshot.last);
        self.tail = Tail::starting_at(snapshot.last.index + 1);
        self.memberships = vec![snapshot.membership.clone()];
        self.commit = snapshot.last.index;
        self.snapshot = Some(snapshot);
    }

    /// Adopts a local snapshot, and forgets the entries through `base`.
    pub(crate) fn compact(&mut self, snapshot: SnapshotMeta, base: Index) {
        if base > self.base().index {
            self.terms.drop_through(base);
            self.tail.drop_through(base);
        }
        self.memberships.retain(|membership| membership.id().index > snapshot.last.index);
        self.memberships.insert(0, snapshot.membership.clone());
        self.snapshot = Some(snapshot);
    }

    /// Frees entries through `unwanted`, and any more that exceed `max_bytes`.
    pub(crate) fn evict(&mut self, unwanted: Index, max_bytes: usize) {
        let safe = self.commit.min(self.durable);
        self.tail.drop_through(unwanted.min(safe));
        self.tail.shrink(safe, max_bytes);
    }

    pub(crate) fn has_unwritten(&self) -> bool {
        self.written < self.last().index
    }

    /// The entries for the next write.
    pub(crate) fn start_write(&mut self) -> Vec<Entry> {
        let first = self.written.max(self.base().index) + 1;
        self.written = self.last().index;
        self.tail.copy(first..self.written + 1)
    }

    pub(crate) fn finish_write(&mut self) {
        self.durable = self.written;
    }
}
