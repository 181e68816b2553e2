//! Gathers work for the driver, and takes its answers.
//!
//! `ready` builds one batch from everything that has happened since the last. The driver answers
//! each part when it is done: `advance` for a write, `fetched` for entries read from the store, and
//! `report_applied` for committed entries. The node goes on meanwhile.
//!
//! At most one write is under way. What changes during it goes into the next, so a busy node syncs
//! many entries at once (thesis §10.2.2).
//!
//! # Why it is safe
//!
//! - A node must store its term, its vote and its entries before others rely on them (§3.8). A
//!   message that vouches for them waits in the `Outbox`, and only `advance` lets it go.
//! - With one write at a time, writes cannot finish out of order.
//! - A committed entry may be handed out before this node has stored it. A quorum already has.
//! - The log can change while the driver reads its store. Fetched entries are checked against the
//!   log as it is when they arrive.
//!
//! The thesis does not store the commit index. Here it goes with every write, so that a node that
//! restarts knows which membership is in force. The stored value may lag.

use std::mem;
use std::time::Duration;

use super::{RawNode, State};
use crate::log::Log;
use crate::outbox::Wait;
use crate::progress::Window;
use crate::{
    Config, Entry, Envelope, Fetch, HardState, Index, Message, Ready, SnapshotMeta, Term, Write,
    WriteId,
};

/// The state of the one write that can be outstanding.
#[derive(Debug, Default)]
pub(super) struct WriteState {
    /// Something besides entries has changed since the latest write began.
    pub(super) dirty: bool,
    pub(super) under_way: bool,
    latest: WriteId,
    began: Duration,
    term: Term,
    commit: Index,
    /// How many fetches are unanswered, and since when none has been answered.
    fetches: (usize, Duration),
}

impl WriteState {
    pub(super) fn after(commit: Index) -> WriteState {
        WriteState { commit, ..WriteState::default() }
    }

    pub(super) fn is_stalled(&self, now: Duration, config: &Config) -> bool {
        self.under_way && now >= self.began + config.disk_stall_timeout
    }

    /// The commit index rides with other writes, and gets one of its own only on an idle node.
    pub(super) fn tick(&mut self, now: Duration, commit: Index, config: &Config) {
        self.dirty |= commit > self.commit && now >= self.began + config.heartbeat_interval;
        // Only a write shows that the disk is stalled, and an idle node may be stuck in a read.
        let is_overdue = now >= self.fetches.1.max(self.began) + config.election_timeout;
        self.dirty |= self.awaits_fetch() && is_overdue && !self.under_way;
    }

    pub(super) fn awaits_fetch(&self) -> bool {
        self.fetches.0 > 0
    }

    fn on_fetches(&mut self, now: Duration, count: usize) {
        let (unanswered, since) = self.fetches;
        self.fetches = (unanswered + count, if unanswered == 0 { now } else { since });
    }

    fn on_fetched(&mut self, now: Duration) {
        self.fetches = (self.fetches.0.saturating_sub(1), now);
    }
}

/// How far committed entries have been handed out.
#[derive(Debug)]
pub(super) struct ApplyState {
    /// The last entry put in a batch, which the driver may have yet to collect.
    pub(super) queued: Index,
    /// How far `ready` has returned them. A snapshot labelled by `queued` could lack entries.
    pub(super) returned: SnapshotMeta,
    pub(super) unapplied: Window,
    fetching: bool,
}

impl ApplyState {
    pub(super) fn after(queued: Index, log: &Log) -> ApplyState {
        let returned = log.snapshot_meta_at(queued);
        ApplyState { queued, returned, unapplied: Window::default(), fetching: false }
    }
}

impl RawNode {
    /// The next batch of work, if there is any.
    #[must_use = "the core hands out each piece of work once"]
    pub fn ready(&mut self) -> Option<Ready> {
        self.leave_joint_when_due();
        self.flush_reads();
        self.flush_forwards();
        self.flush_appends();
        self.pass_leadership_on();
        self.send_timeout_now();
        self.hand_out_committed();
        self.start_write();
        self.writing.on_fetches(self.now, self.ready.fetches.len());
        self.log.evict(self.matched_by_all(self.applying.queued), self.config.max_cached_bytes);

        if self.applying.returned.last.index != self.applying.queued {
            self.applying.returned = self.log.snapshot_meta_at(self.applying.queued);
        }
        let soft_state = Some(self.soft_state());
        if mem::replace(&mut self.reported, soft_state) != soft_state {
            self.ready.soft_state = soft_state;
        }
        self.ready.messages = mem::take(&mut self.outbox.ready);
        if self.has_lost_quorum() {
            // The driver answers for a snapshot, so the core must not lose one itself.
            self.ready.messages.retain(|Envelope { message, .. }| {
                !message.is_from_leader() || matches!(message, Message::Snapshot(_))
            });
        }
        (!self.ready.is_empty()).then(|| mem::take(&mut self.ready))
    }

    /// Reports that a [`Write`] is durable. If a write fails, stop the node instead.
    pub fn advance(&mut self, write: WriteId) {
        if !self.writing.under_way || write != self.writing.latest {
            return;
        }
        if self.election_awaits_disk() {
            self.timer.on_write_finished(self.now - self.writing.began, self.is_candidate());
        }
        self.writing.under_way = false;
        self.log.finish_write();
        self.outbox.finish_write();
        self.count_own_vote(self.writing.term);
        self.advance_commit();
    }

    /// Reports that the state machine has applied through `index`, which makes room for more.
    pub fn report_applied(&mut self, index: Index) {
        self.applying.unapplied.free_through(index);
    }

    /// Answers a [`Fetch`]. Answer each one once, even if the node has since lost the leadership.
    /// Pass no entries if the store no longer has them.
    pub fn fetched(&mut self, fetch: Fetch, mut entries: Vec<Entry>) {
        self.writing.on_fetched(self.now);
        // The log may have been cut or compacted while the store was read.
        let current = |(entry, index): &(&Entry, u64)| {
            entry.id.index == Index(*index)
                && entry.id.index > self.log.base().index
                && self.log.terms.holds(entry.id)
        };
        let indexes = fetch.range.start.0..fetch.range.end.0;
        entries.truncate(entries.iter().zip(indexes).take_while(current).count());
        match fetch.peer {
            Some(peer) => self.send_fetched(peer, entries),
            None => {
                self.applying.fetching = false;
                if fetch.range.start == self.applying.queued + 1 {
                    let bytes = entries.iter().map(Entry::size).sum();
                    self.hand_out(entries, bytes);
                }
            }
        }
    }

    /// Whether the whole log is known on disk to be committed.
    pub(super) fn is_commit_durable(&self) -> bool {
        matches!(self.wait_for_disk(), Wait::None) && self.writing.commit == self.log.last().index
    }

    /// The write that makes the present state durable.
    pub(super) fn wait_for_disk(&self) -> Wait {
        if self.writing.dirty || self.log.has_unwritten() {
            Wait::NextWrite
        } else if self.writing.under_way {
            Wait::ThisWrite
        } else {
            Wait::None
        }
    }

    fn start_write(&mut self) {
        if self.writing.under_way || !matches!(self.wait_for_disk(), Wait::NextWrite) {
            return;
        }
        let (term, commit) = (self.term, self.log.commit());
        let latest = WriteId(self.writing.latest.0 + 1);
        let (began, fetches) = (self.now, self.writing.fetches);
        self.writing =
            WriteState { dirty: false, under_way: true, latest, began, term, commit, fetches };
        self.outbox.start_write();
        self.ready.write = Some(Write {
            id: latest,
            hard_state: HardState { term, vote: self.vote, commit },
            snapshot: self.log.snapshot().map(|meta| meta.last),
            base: self.log.base(),
            last: self.log.last().index,
            entries: self.log.start_write(),
        });
    }

    fn hand_out_committed(&mut self) {
        let (next, end) = (self.applying.queued + 1, self.log.commit() + 1);
        let room = self.config.max_unapplied_bytes.saturating_sub(self.applying.unapplied.bytes());
        if next >= end || room == 0 {
            return;
        }
        let in_memory = self.log.tail.first();
        if next >= in_memory {
            let unwanted = self.matched_by_all(self.log.durable());
            let (entries, bytes) = self.log.tail.take_page(next..end, room, unwanted);
            self.hand_out(entries, bytes);
        } else if !mem::replace(&mut self.applying.fetching, true) {
            let range = next..end.min(in_memory);
            let max_bytes = room.min(self.config.max_append_bytes);
            self.ready.fetches.push(Fetch { range, max_bytes, peer: None });
        }
    }

    fn hand_out(&mut self, mut entries: Vec<Entry>, bytes: usize) {
        let Some(last) = entries.last() else { return };
        self.applying.queued = last.id.index;
        self.applying.unapplied.add(last.id.index, bytes);
        if self.ready.committed.is_empty() {
            self.ready.committed = entries;
        } else {
            self.ready.committed.append(&mut entries);
        }
    }

    /// The last entry, up to `limit`, that every follower has acknowledged.
    fn matched_by_all(&self, limit: Index) -> Index {
        let State::Leader(leader) = &self.state else { return limit };
        leader.peers.values().map(|peer| peer.matched).fold(limit, Index::min)
    }
}
