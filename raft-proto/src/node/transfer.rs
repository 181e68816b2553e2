//! Leadership transfer (thesis §3.10).
//!
//! The leader stops taking proposals and brings its successor's log up to date. It then sends
//! `TimeoutNow`, on which the successor campaigns at once. Voters do not ignore that election,
//! though they still hear a leader (§4.2.3). After an election timeout, the leader gives the
//! transfer up.
//!
//! A transfer starts on request. It also starts by itself when the leader has been demoted, or when
//! its disk is stalled. If such a leader finds no successor, it steps down.
//!
//! # Why it is safe
//!
//! The successor has to win an election by the usual rules of votes and logs. But that election
//! overrides the promises on which a lease rests (§6.4.1), and `TimeoutNow` can be delayed for any
//! time. So a leader that has sent one uses no lease for the rest of its term.
//!
//! # Beyond the thesis
//!
//! A successor that cannot campaign says so, which ends the transfer early.

use std::cmp::Reverse;
use std::time::Duration;

use super::leader::Leader;
use super::{RawNode, State};
use crate::progress::Progress;
use crate::{Ballot, LogId, Message, NodeId, Refusal, Replica};

#[derive(Debug)]
pub(super) struct Transfer {
    pub(super) to: NodeId,
    deadline: Duration,
    /// When to send `TimeoutNow`, or send it again.
    timeout_now_at: Duration,
}

impl RawNode {
    /// Starts to hand leadership to `to`, or to the live voter with the longest log, and returns
    /// the successor. Only the leader can, and only while it is not handing over to another: see
    /// [`request_transfer`](Self::request_transfer).
    ///
    /// Proposals are refused until the successor takes over, for one election timeout at most.
    pub fn transfer_leadership(&mut self, to: Option<NodeId>) -> Result<NodeId, Refusal> {
        let State::Leader(leader) = &self.state else { return Err(self.not_leader()) };
        if let Some(transfer) = &leader.transfer {
            let same = to.is_none_or(|to| to == transfer.to);
            return if same { Ok(transfer.to) } else { Err(Refusal::Transferring) };
        }
        let to = match to {
            Some(to) => self.check_successor(to).map(|()| to)?,
            None if self.membership.full_voters().eq([self.me.id]) => {
                return Err(Refusal::Invalid("there is no other voter that can lead".into()));
            }
            None => self
                .best_successor(leader)
                .ok_or_else(|| Refusal::Unavailable("no other voter is reachable".into()))?,
        };
        self.begin_transfer(to);
        Ok(to)
    }

    /// Asks that `to` become the leader, as etcd-raft's `TransferLeader` does.
    ///
    /// A follower passes the request to its leader. There is no answer, so watch who leads, and ask
    /// again if need be. The request takes the place of a transfer under way, and a request for the
    /// leader itself ends one. A successor that has already been told to stand may still win.
    ///
    /// The first release cannot decode the request, so call this on a follower only once no node runs that.
    pub fn request_transfer(&mut self, to: NodeId) -> Result<(), Refusal> {
        let State::Follower { leader: Some(leader) } = self.state else {
            if !self.is_leader() {
                return Err(Refusal::NoLeader);
            }
            return self.check_successor(to).map(|()| self.begin_transfer(to));
        };
        self.check_successor(to)?;
        self.outbox.send(leader, Message::TransferRequest { to });
        Ok(())
    }

    pub(super) fn on_transfer_request(&mut self, from: Replica, to: NodeId) {
        if self.membership.contains(from) && self.check_successor(to).is_ok() {
            self.begin_transfer(to);
        }
    }

    fn check_successor(&self, id: NodeId) -> Result<(), Refusal> {
        if !self.membership.voters().contains(&id) {
            Err(Refusal::Invalid(format!("node {id} is not a voter")))
        } else if self.membership.is_witness(id) {
            Err(Refusal::Invalid(format!(
                "node {id} is a witness, which has no state to lead with"
            )))
        } else {
            Ok(())
        }
    }

    /// The live full voter with the longest log.
    pub(super) fn best_successor(&self, leader: &Leader) -> Option<NodeId> {
        let full = self.membership.full_voters().filter_map(|id| leader.peers.get(&id));
        let merit = |peer: &&Progress| {
            let id = peer.replica.id;
            let tried = self.tried_successors.iter().position(|it| *it == id);
            (peer.matched, Reverse(tried), self.membership.priority(id), peer.heard_at, Reverse(id))
        };
        let best = full.filter(|peer| peer.is_live(self.now, &self.config)).max_by_key(merit);
        best.map(|peer| peer.replica.id)
    }

    /// A transfer to the same successor keeps its deadline.
    pub(super) fn begin_transfer(&mut self, to: NodeId) {
        let State::Leader(leader) = &mut self.state else { return };
        leader.transfer.take_if(|transfer| transfer.to != to);
        if to != self.me.id {
            let deadline = self.now + self.config.election_timeout;
            leader.transfer.get_or_insert(Transfer { to, deadline, timeout_now_at: self.now });
        }
    }

    pub(super) fn is_transferring(&self) -> bool {
        matches!(&self.state, State::Leader(leader) if leader.transfer.is_some())
    }

    /// A demoted leader stays until a quorum knows of the demotion, and a sole full voter has no one
    /// to make way for.
    fn must_hand_over(&self) -> bool {
        let demoted = !self.is_voter() && self.is_settled();
        let indispensable = self.membership.is_sole_voter(self.me.id)
            || (!self.membership.is_joint() && self.membership.full_voters().eq([self.me.id]));
        demoted || (self.writing.is_stalled(self.now, &self.config) && !indispensable)
    }

    pub(super) fn tick_transfer(&mut self) {
        let State::Leader(leader) = &self.state else { return };
        if let Some(transfer) = &leader.transfer {
            if self.now >= transfer.deadline {
                self.abandon_transfer();
            }
        } else if self.must_hand_over() && self.transfer_leadership(None).is_err() {
            self.step_down();
        }
    }

    fn abandon_transfer(&mut self) {
        if self.must_hand_over() || self.is_witness {
            self.step_down();
        } else if let State::Leader(leader) = &mut self.state {
            leader.transfer = None;
        }
    }

    /// Waiting for the commit too means that nothing more is appended, so the successor's log
    /// stays as long as any.
    pub(super) fn send_timeout_now(&mut self) {
        let last = self.log.last();
        if let State::Leader(leader) = &mut self.state
            && let Some(transfer) = &mut leader.transfer
            && let Some(peer) = leader.peers.get(&transfer.to)
            && peer.matched == last.index
            && self.log.commit() == last.index
            && self.now >= transfer.timeout_now_at
        {
            transfer.timeout_now_at = self.now + self.config.heartbeat_interval;
            leader.lease_revoked = true;
            self.outbox.send(peer.replica, Message::TimeoutNow { commit: last });
        }
    }

    pub(super) fn on_timeout_now(&mut self, leader: Replica, commit: LogId) {
        self.learn_commit(commit);
        match self.check_eligible() {
            Ok(()) => self.start_campaign(Ballot::Transfer),
            Err(_) => self.outbox.send(leader, Message::TransferRefused),
        }
    }

    pub(super) fn on_transfer_refused(&mut self, from: Replica) {
        if let State::Leader(leader) = &self.state
            && leader.transfer.as_ref().is_some_and(|transfer| transfer.to == from.id)
        {
            self.abandon_transfer();
        }
    }
}
