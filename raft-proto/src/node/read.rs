//! Linearizable reads: reads that see every write that finished before they began.
//!
//! A read needs no log entry. It needs a *read index*: a commit index that was the cluster's latest
//! at some moment after the read began. Any node may serve the read once it has applied that far. A
//! follower asks the leader for the index (thesis §6.4).
//!
//! The leader must first rule out that it has been replaced. There are two ways.
//!
//! - **By quorum** (§6.4). It sends a round of heartbeats, and waits until a quorum has answered.
//! - **By lease** (§6.4.1). With `lease_reads`, each heartbeat reply promises to elect no one else
//!   for a time. While the promises of a quorum last, the leader answers at once.
//!
//! An index that is good for a read is good for every earlier read on the same node. So a node only
//! counts its reads, and asks about the latest. It asks again until it has an answer.
//!
//! # Why it is safe
//!
//! - A leader answers nothing until it has committed an entry of its own term. Before that, its
//!   commit index may be behind its predecessor's.
//! - Only a round sent after the request arrived can confirm it. A quorum was then still in this
//!   term, so no later leader had been elected when the read began.
//! - A promise is counted from when the heartbeat was sent, and is shortened by `clock_drift`. A
//!   lease is safe only while the rates of the clocks differ by no more than that.
//! - A reply names the run of the process that asked. A node that has restarted cannot take an old
//!   reply for a new one.

use std::time::Duration;

use super::{RawNode, State};
use crate::{Confirm, Index, Membership, Message, ReadId, ReadState, Replica};

/// Requests beyond this are dropped, and their nodes ask again. Dropping the oldest instead could
/// drop each one before its round is confirmed.
const MAX_PENDING_READS: usize = 1024;

#[derive(Debug, Default)]
pub(super) struct Reads {
    /// The number of the latest read requested on this node.
    latest: u64,
    /// The latest that may not be answered from a lease.
    needs_quorum: u64,
    /// The latest that the leader has been asked about.
    asked: u64,
    /// The latest that the leader has confirmed.
    confirmed: u64,
    retry_at: Duration,
}

impl Reads {
    pub(super) fn is_empty(&self) -> bool {
        self.confirmed == self.latest
    }

    pub(super) fn ask_again(&mut self) {
        self.asked = self.confirmed;
    }

    pub(super) fn tick(&mut self, now: Duration) {
        if now >= self.retry_at {
            self.ask_again();
        }
    }
}

/// A request that the leader has yet to confirm.
#[derive(Debug)]
pub(super) struct PendingRead {
    from: Replica,
    origin: u64,
    read: u64,
    /// The first heartbeat round sent after it arrived. The leader numbers rounds itself, so no
    /// reply to an earlier one can confirm it.
    round: u64,
}

impl RawNode {
    /// Asks for the index that must be applied before a read is linearizable.
    ///
    /// It works on any member. The answer comes in [`Ready::read`](crate::Ready::read); the core
    /// asks again through losses and elections until it has one. `now` must be read after the
    /// read was requested.
    pub fn read_index(&mut self, now: Duration, confirm: Confirm) -> ReadId {
        self.set_clock(now);
        self.reads.latest += 1;
        if confirm == Confirm::Quorum {
            self.reads.needs_quorum = self.reads.latest;
        }
        ReadId(self.reads.latest)
    }

    pub(super) fn flush_reads(&mut self) {
        self.ask_leader();
        let State::Leader(leader) = &self.state else { return };
        if leader.reads.back().is_some_and(|read| read.round > leader.round) {
            self.send_heartbeats(Membership::is_voter);
        }
        self.release_reads();
    }

    fn ask_leader(&mut self) {
        let Reads { latest: read, needs_quorum, asked, confirmed, .. } = self.reads;
        if read <= asked {
            return;
        }
        let (origin, lease) = (self.origin, needs_quorum <= confirmed);
        match self.state {
            State::Leader(_) => self.on_read_request(self.me, origin, read, lease),
            State::Follower { leader: Some(leader) } => {
                self.outbox.send(leader, Message::ReadRequest { origin, read, lease });
            }
            _ => return,
        }
        self.reads.asked = read;
        self.reads.retry_at = self.now + self.config.heartbeat_interval;
    }

    pub(super) fn on_read_request(&mut self, from: Replica, origin: u64, read: u64, lease: bool) {
        let from_lease = lease && self.holds_lease();
        let State::Leader(leader) = &mut self.state else { return };
        let request = PendingRead { from, origin, read, round: leader.round + 1 };
        if from_lease {
            return self.answer_read(request);
        }
        if leader.reads.len() < MAX_PENDING_READS {
            leader.reads.push_back(request);
        }
    }

    fn holds_lease(&self) -> bool {
        let State::Leader(leader) = &self.state else { return false };
        let own = (self.me.id, Duration::MAX);
        self.config.lease_reads
            && !leader.lease_revoked
            && self.log.commit() >= leader.term_start
            && self.now < leader.quorum_value(&self.membership, own, |peer| peer.lease_until)
    }

    fn release_reads(&mut self) {
        let State::Leader(leader) = &self.state else { return };
        // Before its first commit, a leader's commit index may miss acknowledged writes.
        if leader.reads.is_empty() || self.log.commit() < leader.term_start {
            return;
        }
        let own = (self.me.id, leader.round);
        let confirmed = leader.quorum_value(&self.membership, own, |peer| peer.round);
        while let State::Leader(leader) = &mut self.state
            && let Some(request) = leader.reads.pop_front_if(|read| read.round <= confirmed)
        {
            self.answer_read(request);
        }
    }

    fn answer_read(&mut self, PendingRead { from, origin, read, .. }: PendingRead) {
        let index = self.log.commit();
        if from == self.me {
            return self.on_read_reply(origin, read, index);
        }
        if let State::Leader(leader) = &mut self.state
            && let Some(peer) = leader.peer(from)
        {
            peer.awaits_commit = peer.awaits_commit.max(index);
            self.outbox.send(from, Message::ReadReply { origin, read, index });
        }
    }

    pub(super) fn on_read_reply(&mut self, origin: u64, read: u64, index: Index) {
        if origin == self.origin && read > self.reads.confirmed && read <= self.reads.latest {
            self.reads.confirmed = read;
            self.reads.asked = self.reads.asked.max(read);
            self.ready.read = Some(ReadState { through: ReadId(read), index });
        }
    }
}
