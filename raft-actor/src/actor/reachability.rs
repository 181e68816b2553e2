//! Keeps track of which members are alive.
//!
//! Only an *answer* is a sign of life: something that the member could not have sent unless a
//! packet to its address had reached it. A process that runs elsewhere with a copy of its directory
//! can greet and ask for votes in its name, but is sent nothing to answer.
//!
//! Followers do not talk to each other, so the leader tells them whom it does not hear.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use raft_proto::{Membership, NodeId, Replica};

use super::Actor;
use crate::Event;
use crate::control::Note;

#[derive(Default)]
pub(super) struct Reachability {
    /// When each member last answered.
    heard: BTreeMap<NodeId, Duration>,
    unreachable: BTreeSet<NodeId>,
    /// The leader's list, and when it was last sent or received.
    told: (Vec<NodeId>, Duration),
}

impl Reachability {
    pub(super) fn on_membership(&mut self, membership: &Membership) {
        self.heard.retain(|id, _| membership.member(*id).is_some());
        self.unreachable.retain(|id| membership.member(*id).is_some());
    }

    pub(super) fn on_leader_changed(&mut self) {
        self.told.0.clear();
    }
}

impl Actor {
    /// `replica` has answered.
    pub(super) fn note_life(&mut self, replica: Replica) {
        if self.core.membership().contains(replica) {
            self.reachability.heard.insert(replica.id, self.now);
            self.set_reachable(replica.id, true);
        }
    }

    /// Whether a member has answered lately, and after `since`.
    pub(super) fn is_live(&self, id: NodeId, since: Duration) -> bool {
        let fresh = |at: &Duration| *at > since && self.now < *at + self.election_timeout();
        id == self.me.id || self.reachability.heard.get(&id).is_some_and(fresh)
    }

    pub(super) fn set_reachable(&mut self, peer: NodeId, reachable: bool) {
        if reachable && self.reachability.unreachable.remove(&peer) {
            tracing::info!(%peer, "peer is reachable");
            self.emit(Event::PeerReachable { peer });
        } else if !reachable
            && peer != self.me.id
            && self.core.membership().member(peer).is_some()
            && self.reachability.unreachable.insert(peer)
        {
            tracing::warn!(%peer, "peer is unreachable");
            self.emit(Event::PeerUnreachable { peer });
        }
    }

    pub(super) fn tick_reachability(&mut self) {
        // A leader sends to every member, and so does a node with no leader.
        let asks_all = self.leader().is_none_or(|leader| leader == self.me.id);
        let membership = self.core.membership().clone();
        if asks_all && self.now >= self.steward.since() + self.election_timeout() {
            for (id, _) in membership.members() {
                if !self.is_live(id, Duration::ZERO) {
                    self.set_reachable(id, false);
                }
            }
        }
        if !self.is_leader() {
            return;
        }
        let (members, (told, at)) = (self.unreachable(), &self.reachability.told);
        let repeat = !members.is_empty() && self.now >= *at + self.election_timeout() / 2;
        if members != *told || repeat {
            self.reachability.told = (members.clone(), self.now);
            let note = Note::Unreachable { members };
            let others = membership.members().filter_map(|(id, _)| membership.replica(id));
            let me = self.me;
            others.filter(|to| *to != me).for_each(|to| self.send_note(to, &note));
        }
    }

    pub(super) fn on_unreachable(&mut self, from: NodeId, mut members: Vec<NodeId>) {
        if self.leader() == Some(from) && !self.is_leader() {
            members.retain(|id| self.core.membership().member(*id).is_some());
            self.reachability.told = (members, self.now);
        }
    }

    /// The members that the leader does not hear from, or with no leader, that this node does not.
    pub(super) fn unreachable(&self) -> Vec<NodeId> {
        let (told, at) = &self.reachability.told;
        match self.leader().filter(|leader| *leader != self.me.id) {
            None => self.reachability.unreachable.iter().copied().collect(),
            Some(_) if self.now < *at + self.election_timeout() * 2 => told.clone(),
            Some(_) => Vec::new(),
        }
    }
}
