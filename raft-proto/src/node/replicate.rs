//! Replication, on the leader's side (thesis §3.5).
//!
//! The leader streams appends to each follower, many entries in each, without waiting for replies
//! (§10.2.2). When one is rejected, it *probes*: it sends empty appends until it finds an entry
//! that both logs hold. If it has compacted that entry away, it sends a snapshot (§5.1). `Progress`
//! records which of these is going on.
//!
//! Entries that are no longer in memory are *fetched*: the driver reads them from its store.
//!
//! # Why it is safe
//!
//! Everything here is a guess at what a follower needs, and the follower checks each append itself.
//! A wrong guess costs a round trip. Only an acknowledgement counts towards a commit, and only one
//! of this term from the recorded incarnation.
//!
//! # Beyond the thesis
//!
//! The thesis repeats a request until it is answered (§3.7). Here no entry is sent again on a
//! timeout, because copies of data that is merely slow would swamp the link. An empty append asks
//! first.
//!
//! A `Commit` message announces a new commit index, so that followers need not wait for the next
//! append or heartbeat.

use std::time::Duration;

use super::{RawNode, State};
use crate::log::Log;
use crate::outbox::Outbox;
use crate::progress::{Flow, Progress};
use crate::{Config, Entry, Fetch, Index, LogId, Message, NodeId, Replica, StepError};

/// The parts of a leader that replication to one follower needs.
struct Replicator<'a> {
    peer: &'a mut Progress,
    log: &'a Log,
    outbox: &'a mut Outbox,
    config: &'a Config,
    now: Duration,
}

impl Replicator<'_> {
    /// Sends what the follower's state allows, or asks for the entries from the store.
    fn send_appends(&mut self) -> Option<Fetch> {
        let base = self.log.base().index;
        if self.peer.next <= base {
            // A rejection at the base is what starts a snapshot, so none goes to a dead node.
            match self.peer.flow {
                Flow::Replicate(_) => self.peer.probe(base, true),
                Flow::Probe { sent } => self.peer.probe(base, !sent),
                Flow::Snapshot => {}
            }
        }
        if let Flow::Probe { sent: sent @ false } = &mut self.peer.flow {
            *sent = true;
            self.send(Vec::new(), 0);
        }
        let (last, in_memory) = (self.log.last().index, self.log.tail.first());
        let max_bytes = self.peer.max_append_bytes(self.config);
        while self.peer.next <= last && self.peer.has_room(self.config) {
            if self.peer.next < in_memory {
                let (range, peer) = (self.peer.next..in_memory, Some(self.peer.replica.id));
                let asked = std::mem::replace(&mut self.peer.fetching, true);
                return (!asked).then_some(Fetch { range, max_bytes, peer });
            }
            let (entries, bytes) = self.log.tail.page(self.peer.next..last + 1, max_bytes);
            self.send(entries, bytes);
        }
        None
    }

    fn send(&mut self, entries: Vec<Entry>, bytes: usize) {
        let (prev, commit) = (self.log.id_at(self.peer.next - 1), self.log.commit());
        let last = prev.index + entries.len() as u64;
        if entries.is_empty() || self.peer.matched == prev.index {
            self.peer.retry_at = self.now + self.config.heartbeat_interval / 2;
        }
        if let Flow::Replicate(window) = &mut self.peer.flow
            && !entries.is_empty()
        {
            window.add(last, bytes);
            self.peer.next = last + 1;
            self.peer.sent_commit = commit.min(last);
        }
        self.outbox.send(self.peer.replica, Message::Append { prev, entries, commit });
    }

    fn announce_commit(&mut self, to_all: bool) {
        if (to_all || self.peer.awaits_commit > self.peer.sent_commit)
            && let Some(commit) = self.peer.unsent_commit(self.log.commit())
        {
            self.peer.sent_commit = commit;
            let through = self.log.id_at(commit);
            self.outbox.send(self.peer.replica, Message::Commit { through });
        }
    }
}

impl RawNode {
    /// Reports that messages to `peer` were lost, so that the leader stops streaming to it until
    /// it answers a heartbeat.
    pub fn report_unreachable(&mut self, peer: NodeId) {
        let Some(Replicator { peer, now, .. }) = self.replicator(peer) else { return };
        peer.answering = false;
        peer.lose_appends(now);
        if let Flow::Replicate(_) = peer.flow {
            peer.probe(peer.next - 1, false);
        }
    }

    fn replicator(&mut self, peer: NodeId) -> Option<Replicator<'_>> {
        let RawNode { state: State::Leader(leader), log, outbox, config, now, .. } = self else {
            return None;
        };
        Some(Replicator { peer: leader.peers.get_mut(&peer)?, log, outbox, config, now: *now })
    }

    /// Appends are built when the driver collects them, so that they carry all that has gathered.
    pub(super) fn flush_appends(&mut self) {
        let RawNode { state: State::Leader(leader), log, outbox, config, now, ready, .. } = self
        else {
            return;
        };
        let to_all = std::mem::take(&mut leader.announce_commit) || config.eager_commit;
        for peer in leader.peers.values_mut() {
            let mut replicator = Replicator { peer, log, outbox, config, now: *now };
            ready.fetches.extend(replicator.send_appends());
            replicator.announce_commit(to_all);
        }
    }

    pub(super) fn send_fetched(&mut self, peer: NodeId, mut entries: Vec<Entry>) {
        let Some(mut replicator) = self.replicator(peer) else { return };
        replicator.peer.fetching = false;
        let wanted = entries.first().is_some_and(|first| first.id.index == replicator.peer.next);
        if wanted && replicator.peer.has_room(replicator.config) {
            entries.truncate(Message::MAX_ITEMS);
            let bytes = entries.iter().map(Entry::size).sum();
            replicator.send(entries, bytes);
        }
    }

    /// The follower answers heartbeats but has acknowledged nothing for a while, so an append or
    /// its reply may be lost. An empty append finds out, and costs nothing if it is merely slow.
    pub(super) fn resume_if_stuck(&mut self, peer: Replica) {
        let Some(mut replicator) = self.replicator(peer.id) else { return };
        if replicator.now < replicator.peer.retry_at {
            return;
        }
        let prev = replicator.peer.next - 1;
        match replicator.peer.flow {
            Flow::Probe { .. } => replicator.peer.probe(prev, true),
            Flow::Replicate(_)
                if replicator.peer.matched < prev && prev >= replicator.log.base().index =>
            {
                replicator.send(Vec::new(), 0);
            }
            Flow::Replicate(_) | Flow::Snapshot => {}
        }
    }

    pub(super) fn on_appended(&mut self, from: Replica, through: Index) -> Result<(), StepError> {
        let State::Leader(leader) = &mut self.state else { return Ok(()) };
        if through > self.log.last().index {
            return Err(StepError::Malformed("the acknowledged entry was never sent"));
        }
        let Some(peer) = leader.heard(from, self.now) else { return Ok(()) };
        if through > peer.matched {
            peer.retry_at = self.now + self.config.heartbeat_interval / 2;
        }
        peer.acknowledge(through, self.log.base().index);
        self.advance_commit();
        Ok(())
    }

    pub(super) fn on_rejected(&mut self, from: Replica, prev: Index, hint: LogId) {
        let State::Leader(leader) = &mut self.state else { return };
        let Some(peer) = leader.heard(from, self.now) else { return };
        if !peer.expects_rejection(prev) {
            return;
        }
        peer.lose_appends(self.now);
        // Resending at once what keeps being lost would fill the link, so that waits for a heartbeat.
        let at_once = !(peer.keeps_losing() && matches!(peer.flow, Flow::Replicate(_)));
        // Skipping every entry of a later term than the hint makes repair cost a round trip per
        // term, not per entry.
        let limit = LogId { term: hint.term, index: hint.index.min(prev - 1) };
        match (self.log.terms.last_within(limit), self.log.snapshot()) {
            (Some(candidate), _) => peer.probe(candidate.index, at_once),
            // The hint is older than an acknowledgement that joined the log.
            (None, _) if peer.matched >= self.log.base().index => peer.probe(peer.matched, at_once),
            (None, _) if self.membership.is_witness(from.id) => {
                peer.flow = Flow::Snapshot;
                self.outbox.send(from, Message::Snapshot(self.start_for_witness()));
            }
            (None, _) if self.is_witness => {
                peer.lose_snapshot(self.now);
                peer.probe(self.log.base().index, false);
            }
            (None, Some(snapshot)) => {
                peer.flow = Flow::Snapshot;
                self.outbox.send(from, Message::Snapshot(snapshot.clone()));
            }
            (None, None) => unreachable!("a log with no snapshot starts at index 0 of term 0"),
        }
    }
}
