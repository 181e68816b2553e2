//! Read-only views of a node.
//!
//! They show what this node believes, which may be out of date. A node can call itself the leader
//! after another has been elected. For a linearizable read, use `read_index`.

use std::sync::Arc;

use super::{RawNode, State};
use crate::progress::{Flow, Progress};
use crate::{
    Ballot, Index, Membership, NodeId, PeerState, PeerStatus, Role, SoftState, Status, Term,
};

impl RawNode {
    /// The role, leader and term.
    pub fn soft_state(&self) -> SoftState {
        let role = match &self.state {
            State::Leader(_) => Role::Leader,
            State::Candidate { ballot: Ballot::PreVote, .. } => Role::PreCandidate,
            State::Candidate { .. } => Role::Candidate,
            State::Follower { .. } if self.is_voter() => Role::Follower,
            State::Follower { .. } => Role::Learner,
        };
        SoftState { role, leader: self.leader(), term: self.term }
    }

    /// The leader alone, which is cheaper to find than the role. Not a stable interface.
    #[doc(hidden)]
    pub fn leader(&self) -> Option<NodeId> {
        match &self.state {
            State::Leader(_) => Some(self.me.id),
            State::Candidate { .. } => None,
            State::Follower { leader } => leader.map(|leader| leader.id),
        }
    }

    /// The term alone. Not a stable interface.
    #[doc(hidden)]
    pub fn term(&self) -> Term {
        self.term
    }

    /// The membership in force.
    pub fn membership(&self) -> &Arc<Membership> {
        &self.membership
    }

    /// The highest index known to be committed.
    pub fn commit(&self) -> Index {
        self.log.commit()
    }

    /// The end of the log, without the cost of a status. Not a stable interface.
    #[doc(hidden)]
    pub fn last_index(&self) -> Index {
        self.log.last().index
    }

    /// A full picture of the node.
    pub fn status(&self) -> Status {
        let leader = match &self.state {
            State::Leader(leader) => Some(leader),
            _ => None,
        };
        let peers = leader.into_iter().flat_map(|leader| &leader.peers);
        Status {
            soft_state: self.soft_state(),
            base: self.log.base(),
            last: self.log.last(),
            durable: self.log.durable(),
            commit: self.log.commit(),
            snapshot: self.log.snapshot().map(|meta| meta.last),
            membership: self.membership.clone(),
            settled: self.is_settled() && !self.must_leave_joint(),
            transfer: leader.and_then(|leader| leader.transfer.as_ref()).map(|t| t.to),
            suspect_after: self.suspicion.patience(&self.config),
            stalled: self.writing.is_stalled(self.now, &self.config),
            forwarded: self.forwards.len(),
            uncommitted_bytes: self.log.uncommitted_bytes(),
            unapplied_bytes: self.applying.unapplied.bytes(),
            cached_bytes: self.log.tail.bytes_from(Index(0)),
            peers: peers.map(|(id, peer)| (*id, self.peer_status(peer))).collect(),
        }
    }

    fn peer_status(&self, peer: &Progress) -> PeerStatus {
        let (state, inflight_messages, inflight_bytes) = match &peer.flow {
            Flow::Probe { .. } => (PeerState::Probe, 0, 0),
            Flow::Replicate(window) => (PeerState::Replicate, window.len(), window.bytes()),
            Flow::Snapshot => (PeerState::Snapshot, 0, 0),
        };
        let (matched, next, live) = (peer.matched, peer.next, peer.is_live(self.now, &self.config));
        PeerStatus { matched, next, state, live, inflight_messages, inflight_bytes }
    }
}
