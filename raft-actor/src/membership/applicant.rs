//! Whether this node is out of its cluster, and if `join` is on, how it asks to come in.
//!
//! An *applicant* is a new incarnation: an empty one, or one that has just been drawn. It greets the founders, and sends
//! `Join` to each node of the cluster that answers. Those refer it to the leader, whose side is in
//! `intake`. It asks until a leader sends it the log.
//!
//! A node that is told that it is out stops. But with `join` on, one that finds this out as it starts
//! was started in order to return. It draws a new incarnation, keeps its log, and applies.
//!
//! # Why it is safe
//!
//! - An incarnation that has stored an entry or a vote never applies. So once such a one is out, it
//!   is out for good.
//! - An id can return, so a member whose membership is old may wrongly call it retired. The node
//!   believes `Removed` only if that membership is no older than one which is known to list it.
//! - A learner is promoted only once it holds the entry that added it. So one whose own membership
//!   does not list it has no vote to lose by drawing a new incarnation. At worst it must be healed.
//! - The new incarnation is an ordinary learner. The log that it keeps is checked against the
//!   leader's, like any follower's.

use std::time::Duration;

use raft_proto::{Address, Index, Membership, NodeId, Replica};

use super::healing::Healing;
use crate::control::Note;
use crate::peers::{AddressList, Sender};
use crate::view::View;

#[derive(Default)]
pub(crate) struct Applicant {
    /// `Config::join`.
    enabled: bool,
    /// The founders that the application gave, if `join` is on.
    founders: AddressList,
    /// The leader that this node was last referred to. It need not be a founder.
    referral: Option<(NodeId, Address)>,
    /// The member that has last greeted this node. It may be a stray copy of one, which greets often,
    /// so it must not displace the referral.
    greeter: Option<(NodeId, Address)>,
    /// The latest epoch of a node that has sent this incarnation a leader's message.
    served_at: Option<Index>,
    /// A quorum has confirmed a read of this run, so the node was a member after it started. A
    /// leader's message would not show that, since it may be an old one.
    has_served: bool,
    /// This incarnation was drawn in this run, for a directory that has data.
    renewed: bool,
    /// A member has said that this id is retired.
    was_removed: bool,
    refusal: Option<(String, Duration)>,
    call_at: Duration,
}

/// What a node does on being told that it is out.
#[derive(Debug, PartialEq)]
pub(crate) enum Dismissal {
    Ignore,
    Stop,
    /// Draw a new incarnation.
    Renew,
}

impl Applicant {
    pub(crate) fn new(enabled: bool, founders: &AddressList) -> Applicant {
        let founders = if enabled { founders.clone() } else { AddressList::new() };
        Applicant { enabled, founders, ..Applicant::default() }
    }

    /// After a renewal, the read may be that of the incarnation before.
    pub(crate) fn on_read_confirmed(&mut self) {
        self.has_served |= !self.renewed;
    }

    /// A leader whose membership is at `epoch` has sent this incarnation a message.
    pub(crate) fn on_leader_heard(&mut self, epoch: Index) {
        self.served_at = self.served_at.max(Some(epoch));
    }

    /// Whether this incarnation has yet to be sent anything by a leader.
    pub(crate) fn is_new(&self, view: &View) -> bool {
        view.is_blank()
            || (self.renewed && self.served_at.is_none() && view.stored.identity.replica == view.me)
    }

    /// An empty node with no founders waits to be added, perhaps as a learner.
    fn applies(&self, view: &View) -> bool {
        self.enabled && self.is_new(view) && (self.renewed || !self.founders.is_empty())
    }

    /// A member whose membership is at `epoch` says that this node was removed, or was replaced.
    pub(crate) fn on_dismissed(&mut self, view: &View, epoch: Index) -> Dismissal {
        let listed_at = view.membership().contains(view.me).then(|| view.epoch());
        if Some(epoch) < self.served_at.max(listed_at) {
            return Dismissal::Ignore;
        }
        let has_returned = self.renewed && self.served_at.is_some();
        if !self.enabled || self.has_served || has_returned {
            return Dismissal::Stop;
        }
        self.was_removed = true;
        if self.try_renew(view) { Dismissal::Renew } else { Dismissal::Ignore }
    }

    /// The cluster looks for another incarnation here. Returns whether to draw a new one, which can
    /// be healed. No one tells a node that it was replaced unless it believes itself a member.
    pub(crate) fn on_misaddressed(&mut self, view: &View) -> bool {
        self.enabled
            && self.served_at.is_none()
            && !view.membership().contains(view.me)
            && self.try_renew(view)
    }

    /// Once in a run is enough, and an empty node is new already.
    fn try_renew(&mut self, view: &View) -> bool {
        let renews = !view.is_blank() && !self.renewed;
        if renews {
            (self.renewed, self.served_at) = (true, None);
        }
        renews
    }

    /// What to send to a node that has answered a greeting.
    pub(crate) fn on_answer(&self, view: &View, sender: &Sender) -> Option<Note> {
        let is_member = sender.cluster.is_some() && sender.epoch > Index(0);
        (is_member && self.applies(view)).then_some(Note::Join { epoch: sender.epoch })
    }

    pub(crate) fn on_referred(&mut self, view: &View, leader: NodeId, address: &Address) {
        if self.needs_contact(view) && address.as_str().len() <= Address::MAX_LEN {
            self.referral = Some((leader, address.clone()));
        }
    }

    /// A member has greeted from `address`.
    pub(crate) fn on_greeted(&mut self, view: &View, id: NodeId, address: &Address) {
        if self.needs_contact(view) {
            self.greeter = Some((id, address.clone()));
        }
    }

    /// Whom to greet, besides the founders and the members.
    pub(crate) fn contacts(&self, view: &View) -> Vec<(NodeId, Address)> {
        let known = self.referral.iter().chain(&self.greeter);
        known.filter(|_| self.needs_contact(view)).cloned().collect()
    }

    /// A founder that is out may know of no one who could tell it so, except those who greet it.
    fn needs_contact(&self, view: &View) -> bool {
        self.applies(view) || (self.enabled && view.leader().is_none())
    }

    pub(crate) fn on_refused(&mut self, view: &View, reason: String) {
        self.refusal = Some((reason, view.now + view.timing.election * 2));
    }

    /// Member `id` has answered, and cannot be asked. That matters if no other refers to a leader,
    /// or if it is the leader.
    pub(crate) fn on_first_release(&mut self, view: &View, id: NodeId) {
        if self.referral.as_ref().is_none_or(|(leader, _)| *leader == id) {
            let reason = format!(
                "node {id} runs a release that takes no one in; upgrade it, or have a member add \
                 this node"
            );
            self.on_refused(view, reason);
        }
    }

    /// The founders whose addresses are still of use. A member knows better where it is itself, once
    /// it has a leader or followers to confirm that.
    pub(crate) fn founders(&self, me: Replica, membership: &Membership) -> AddressList {
        let needs_own = !membership.contains(me) || membership.is_sole_voter(me.id);
        let mut founders = self.founders.clone();
        founders.retain(|id, _| *id != me.id || needs_own);
        founders
    }

    /// On a leader, the founders to greet now: those that have left. If they came back empty and
    /// heard no one, they would found a second cluster.
    pub(crate) fn calls_due(&mut self, view: &View) -> Vec<(NodeId, Address)> {
        if !view.is_leader() || view.now < self.call_at {
            return Vec::new();
        }
        self.call_at = view.now + view.timing.greeting;
        let absent =
            self.founders.iter().filter(|(id, _)| view.membership().member(**id).is_none());
        absent.map(|(id, address)| (*id, address.clone())).collect()
    }

    /// What the node waits for, if it is to be taken in.
    pub(crate) fn explain(&self, view: &View, own: &Address, healing: &Healing) -> Option<String> {
        let refusal = self.refusal.as_ref().filter(|(_, until)| view.now < *until);
        let is_outsider = !self.founders.is_empty() && !self.founders.contains_key(&view.me.id);
        match refusal {
            _ if !self.applies(view) => None,
            Some((reason, _)) => Some(format!("this node asks to join, and is refused: {reason}")),
            None if healing.replaces_a_member() => None,
            None if is_outsider || self.was_removed => Some(format!(
                "this node asks to join; one of the founders {:?} must be running, and the \
                 cluster must have a leader that reaches this node at {}",
                Vec::from_iter(self.founders.keys()),
                self.founders.get(&view.me.id).unwrap_or(own)
            )),
            None => None,
        }
    }
}
