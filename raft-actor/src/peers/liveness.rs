//! Which members are alive.
//!
//! Only an *answer* is a sign of life: something that the member could not have sent unless a
//! packet to its address had reached it. A process that runs elsewhere with a copy of its directory
//! can greet and ask for votes in its name, but is sent nothing to answer. So it displaces no one,
//! and does not hold up healing.
//!
//! Followers do not talk to each other, so the leader tells them whom it does not hear.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use raft_proto::{Membership, NodeId, Replica};

use crate::Event;
use crate::control::Note;
use crate::view::View;

#[derive(Default)]
pub(crate) struct Liveness {
    answered_at: BTreeMap<NodeId, Duration>,
    /// What this node has seen for itself.
    unreachable: BTreeSet<NodeId>,
    /// The leader's list of unreachable members, and when it was last sent or received.
    leaders_list: Vec<NodeId>,
    listed_at: Duration,
}

impl Liveness {
    pub(crate) fn on_membership(&mut self, membership: &Membership) {
        self.answered_at.retain(|id, _| membership.member(*id).is_some());
        self.unreachable.retain(|id| membership.member(*id).is_some());
    }

    pub(crate) fn on_leader_changed(&mut self) {
        self.leaders_list.clear();
    }

    pub(crate) fn on_answer(
        &mut self,
        now: Duration,
        membership: &Membership,
        from: Replica,
    ) -> Option<Event> {
        let peer = membership.contains(from).then_some(from.id)?;
        self.answered_at.insert(peer, now);
        self.unreachable.take(&peer).map(|peer| Event::PeerReachable { peer })
    }

    /// The network has failed to reach `peer`, or `peer` has been silent for too long.
    pub(crate) fn on_unreachable(&mut self, view: &View, peer: NodeId) -> Option<Event> {
        let is_peer = peer != view.me.id && view.membership().member(peer).is_some();
        (is_peer && self.unreachable.insert(peer)).then_some(Event::PeerUnreachable { peer })
    }

    /// Silence counts only on a node that sends to every member: a leader, or a node with none.
    pub(crate) fn tick(&mut self, view: &View) -> Vec<Event> {
        let mut events = Vec::new();
        if !view.is_following() && view.timeout_since(view.leader_since) {
            for (id, _) in view.membership().members() {
                if !self.has_answered(view, id, Duration::ZERO) {
                    events.extend(self.on_unreachable(view, id));
                }
            }
        }
        events
    }

    /// On a leader, the list to send to every member, if it has changed or is due again.
    pub(crate) fn list_due(&mut self, view: &View) -> Option<Note> {
        let members = view.is_leader().then(|| self.unreachable(view))?;
        let repeat = !members.is_empty() && view.now >= self.listed_at + view.timing.election / 2;
        (members != self.leaders_list || repeat).then(|| {
            (self.leaders_list, self.listed_at) = (members.clone(), view.now);
            Note::Unreachable { members }
        })
    }

    pub(crate) fn on_list(&mut self, view: &View, from: NodeId, mut members: Vec<NodeId>) {
        if view.is_following() && view.leader() == Some(from) {
            members.retain(|id| view.membership().member(*id).is_some());
            (self.leaders_list, self.listed_at) = (members, view.now);
        }
    }

    /// Whether a member has answered within an election timeout, and after `since`.
    pub(crate) fn has_answered(&self, view: &View, id: NodeId, since: Duration) -> bool {
        let is_fresh = |at: &Duration| *at > since && !view.timeout_since(*at);
        id == view.me.id || self.answered_at.get(&id).is_some_and(is_fresh)
    }

    /// The members that the leader does not hear from, or with no leader, that this node does not.
    pub(crate) fn unreachable(&self, view: &View) -> Vec<NodeId> {
        if !view.is_following() {
            self.unreachable.iter().copied().collect()
        } else if view.now < self.listed_at + view.timing.election * 2 {
            self.leaders_list.clone()
        } else {
            Vec::new()
        }
    }
}
