//! The leader's state, its heartbeats, and the rule by which it commits.
//!
//! An entry is *committed* when no later leader can lack it. The leader commits an entry of its own
//! term once a quorum has stored it, and that commits all earlier entries too (thesis §3.5). A new
//! leader appends an empty entry, so that it has one of its own term to commit (§6.4).
//!
//! In the thesis, a heartbeat is an append with no entries. Here it is a message of its own, which
//! is answered without waiting for the disk. Heartbeats go out in numbered *rounds*, and a reply
//! repeats the number. That is how `read` knows that a reply is recent.
//!
//! # Why it is safe
//!
//! - The leader never commits an entry of an earlier term by counting its copies (§3.6.2).
//! - It writes its log while it sends it, and counts its own copy only once that is durable
//!   (§10.2.1).
//! - A heartbeat does not check that the two logs agree. So the commit index that it carries stops
//!   at what that follower has acknowledged.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::read::PendingRead;
use super::transfer::Transfer;
use super::{RawNode, State};
use crate::progress::Progress;
use crate::{Entry, Index, LogId, Membership, Message, NodeId, Payload, Replica, StepError};

/// Everything that ends with the leadership.
#[derive(Debug, Default)]
pub(super) struct Leader {
    pub(super) peers: BTreeMap<NodeId, Progress>,
    pub(super) elected_at: Duration,
    /// The first entry of this term.
    pub(super) term_start: Index,
    /// Once this commits, a quorum has stored that the membership is in force.
    pub(super) settles_at: Index,
    heartbeat_at: Duration,
    /// The latest heartbeat round.
    pub(super) round: u64,
    /// A tick has passed, so followers are told of the commit index even if none waits for it.
    pub(super) announce_commit: bool,
    pub(super) reads: VecDeque<PendingRead>,
    /// For each run of each follower, the number of the next forwarded command to accept.
    pub(super) next_forward: BTreeMap<(NodeId, u64), u64>,
    pub(super) transfer: Option<Transfer>,
    /// A `TimeoutNow` has been sent. It can arrive at any time, and its election ignores promises.
    pub(super) lease_revoked: bool,
    /// Promises through this heartbeat round do not count, since the clock has stood still since.
    pub(super) slept_after_round: u64,
    /// It hears no quorum, and sends nothing that would keep a follower from voting.
    pub(super) quorum_lost: bool,
}

impl Leader {
    /// The progress of `replica`, if it is a member in this very incarnation.
    pub(super) fn peer(&mut self, replica: Replica) -> Option<&mut Progress> {
        self.peers.get_mut(&replica.id).filter(|peer| peer.replica == replica)
    }

    /// Like [`peer`](Self::peer), and notes that it has answered.
    pub(super) fn heard(&mut self, replica: Replica, now: Duration) -> Option<&mut Progress> {
        let peer = self.peer(replica)?;
        peer.heard_at = now;
        peer.answering = true;
        Some(peer)
    }

    /// The next heartbeat goes with the next tick.
    pub(super) fn hasten_heartbeat(&mut self, now: Duration) {
        self.heartbeat_at = self.heartbeat_at.min(now);
    }

    /// The highest value that a quorum has reached, given the leader's own.
    pub(super) fn quorum_value<T: Ord + Copy + Default>(
        &self,
        membership: &Membership,
        (me, own): (NodeId, T),
        value: impl Fn(&Progress) -> T,
    ) -> T {
        membership.quorum_value(|id| match self.peers.get(&id) {
            Some(peer) => value(peer),
            None if id == me => own,
            None => T::default(),
        })
    }
}

impl RawNode {
    pub(super) fn become_leader(&mut self) {
        let (term_start, now) = (self.next_id().index, self.now);
        let leader = Leader {
            elected_at: now,
            term_start,
            settles_at: term_start,
            heartbeat_at: now,
            ..Leader::default()
        };
        self.state = State::Leader(Box::new(leader));
        self.timer.on_leader_elected();
        self.track_members();
        // Until an entry of this term commits, the leader cannot know how much is committed.
        self.append(Payload::Empty);
    }

    pub(super) fn next_id(&self) -> LogId {
        LogId { term: self.term, index: self.log.last().index + 1 }
    }

    #[inline]
    pub(super) fn append(&mut self, payload: Payload) -> Index {
        let id = self.next_id();
        self.log.push(Entry { id, payload });
        id.index
    }

    pub(super) fn advance_commit(&mut self) {
        let State::Leader(leader) = &self.state else { return };
        let own = (self.me.id, self.log.durable());
        let stored = leader.quorum_value(&self.membership, own, |peer| peer.matched);
        // A later leader may overwrite an older term's entry even after a majority stored it
        // (thesis §3.6.2).
        if stored > self.log.commit() && stored >= leader.term_start {
            self.commit_through(stored);
        }
    }

    pub(super) fn leader_idle_until(&self, leader: &Leader) -> Option<Duration> {
        let all_sent =
            leader.peers.values().all(|peer| peer.unsent_commit(self.log.commit()).is_none());
        let stays = leader.transfer.is_none() && self.is_voter() && !self.is_witness;
        (all_sent && stays && !leader.quorum_lost)
            .then(|| leader.heartbeat_at.min(self.next_quorum_check(leader)))
    }

    pub(super) fn tick_leader(&mut self) {
        self.check_quorum();
        let State::Leader(leader) = &mut self.state else { return };
        leader.announce_commit = true;
        if self.now >= leader.heartbeat_at {
            // Counting from when it was due keeps a late tick from stretching every interval.
            let interval = self.config.heartbeat_pace();
            leader.heartbeat_at = (leader.heartbeat_at + interval).max(self.now + interval / 2);
            match leader.quorum_lost {
                true => self.send_polls(),
                false => self.send_heartbeats(|_, _| true),
            }
        }
        self.tick_transfer();
        self.step_down_if_useless();
    }

    pub(super) fn send_heartbeats(&mut self, wanted: fn(&Membership, NodeId) -> bool) {
        let State::Leader(leader) = &mut self.state else { return };
        leader.round += 1;
        for peer in leader.peers.values().filter(|p| wanted(&self.membership, p.replica.id)) {
            let commit = self.log.commit().min(peer.matched);
            let heartbeat = Message::Heartbeat { round: leader.round, sent: self.now, commit };
            self.outbox.send(peer.replica, heartbeat);
        }
    }

    pub(super) fn on_heartbeat_reply(
        &mut self,
        from: Replica,
        round: u64,
        sent: Duration,
        promise: Duration,
        stalled: bool,
    ) -> Result<(), StepError> {
        let State::Leader(leader) = &mut self.state else { return Ok(()) };
        if round > leader.round || sent > self.now {
            return Err(StepError::Malformed("no such heartbeat was sent"));
        }
        let is_timed = round > leader.slept_after_round;
        let Some(peer) = leader.heard(from, self.now) else { return Ok(()) };
        peer.stalled = stalled;
        peer.round = peer.round.max(round);
        // The follower counts from when it received the heartbeat, which is later.
        if is_timed && !promise.is_zero() {
            let promise = promise.min(self.config.election_timeout);
            let trusted = promise.mul_f64(1.0 - self.config.clock_drift);
            peer.lease_until = peer.lease_until.max(sent + trusted);
        }
        self.resume_if_stuck(from);
        Ok(())
    }
}
