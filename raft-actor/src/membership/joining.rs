//! How a node comes to belong to a cluster, and how it learns that it no longer does.
//!
//! A node that hears no leader *greets* every node that it knows of with `Hello`. That is how
//! founders find each other, how wiped founders learn that their cluster lives on, and how a node
//! that was removed while it was away finds out. `founding` decides what the answers add up to.
//! No greeting is answered by another, or two nodes could keep each other at it without end.
//!
//! An empty node joins a cluster in one of two ways. A founder is sent the first membership in a
//! `Welcome`. Any other node is sent an append, a heartbeat or a request for its vote. Both are safe
//! because those messages go only to an incarnation that a membership lists, and the node accepts
//! them only if that incarnation is its own.
//!
//! Any member may tell a node that it was `Removed`, unless the node is listed in a newer membership
//! than the member's own. `applicant` decides whether to believe it.

use std::time::Duration;

use raft_proto::{Address, Index, Membership, Message, NodeId};

use super::founding::Founding;
use crate::Config;
use crate::control::{Control, Note};
use crate::peers::Sender;
use crate::view::View;

pub(crate) struct Joining {
    /// When to greet, unless a leader is heard first.
    greet_at: Duration,
    /// This run founded the cluster, and is next to stand for its first election at this time.
    campaign_at: Option<Duration>,
    /// With leases, or without PreVote, the core waits a whole timeout before its first election.
    core_waits: bool,
    /// A founding may be waiting for this node.
    may_found: bool,
}

impl Joining {
    pub(crate) fn new(config: &Config) -> Joining {
        let core_waits = config.raft.lease_reads || !config.raft.pre_vote;
        Joining { greet_at: Duration::ZERO, campaign_at: None, core_waits, may_found: true }
    }

    /// For a replica on a host, which takes no part in a founding.
    pub(crate) fn hosted(config: &Config) -> Joining {
        Joining { may_found: false, ..Joining::new(config) }
    }

    pub(crate) fn on_leader_heard(&mut self, now: Duration, greeting_interval: Duration) {
        self.greet_at = now + greeting_interval;
    }

    pub(crate) fn next_greeting(&self) -> Duration {
        self.greet_at
    }

    /// Whether to greet everyone now. An empty node is quicker, since a founding waits for it.
    pub(crate) fn greeting_due(&mut self, view: &View) -> bool {
        let due = !view.is_leader() && view.now >= self.greet_at;
        if due {
            let (timing, hurries) = (view.timing, self.may_found && view.is_blank());
            self.greet_at = view.now + if hurries { timing.heartbeat / 2 } else { timing.greeting };
        }
        due
    }

    /// The answer to a greeting that was sent to `via`, by a node that believes itself `listed` in
    /// the membership, or not.
    pub(crate) fn answer(
        view: &View,
        founding: &Founding,
        sender: &Sender,
        listed: bool,
        via: Address,
    ) -> Control {
        let (membership, id) = (view.membership(), sender.replica.id);
        let superseded = membership.member(id).is_some() && !membership.contains(sender.replica);
        let both_empty = view.cluster.is_none() && sender.cluster.is_none();
        // A member of a newer membership has come back, and as a leader needs an answer.
        let has_returned = listed && sender.epoch > view.epoch();
        if membership.retired().contains(&id) && !has_returned {
            Control::Removed
        } else if listed && superseded && view.epoch() > sender.epoch {
            Control::Replaced
        } else if let Some(welcome) = Joining::welcome_for(view, sender) {
            welcome
        } else if let Some(objection) = founding.objection(view.now).filter(|_| both_empty) {
            Note::Declined { objection }.into()
        } else {
            Control::Here { via, founders: founding.founders().keys().copied().collect() }
        }
    }

    /// The first membership, if `sender` is a founder that still lacks it.
    pub(crate) fn welcome_for(view: &View, sender: &Sender) -> Option<Control> {
        let awaits = sender.epoch == Index(0) && view.membership().contains(sender.replica);
        (awaits && can_welcome(view)).then(|| Control::Welcome(view.membership().clone()))
    }

    /// The node's first entry has become durable. If it founded the cluster, it welcomes the others.
    pub(crate) fn first_welcomes(view: &View) -> Vec<(NodeId, Control)> {
        let mut voters = view.membership().voters().iter();
        if !can_welcome(view) || voters.next() != Some(&view.me.id) {
            return Vec::new();
        }
        voters.map(|id| (*id, Control::Welcome(view.membership().clone()))).collect()
    }

    /// Whether an empty node joins the cluster of `sender`, which has addressed `message` to it.
    pub(crate) fn is_invitation(sender: &Sender, message: &Message) -> bool {
        match message {
            Message::Append { .. } | Message::Heartbeat { .. } => true,
            // The first membership may not be durable yet, and comes by `Welcome` once it is.
            Message::VoteRequest { .. } => sender.epoch > Membership::FOUNDING.index,
            _ => false,
        }
    }

    pub(crate) fn on_founded(&mut self, now: Duration) {
        self.campaign_at = Some(now);
    }

    /// Whether to stand for the first election ahead of the core's timer. The founders have
    /// listened for as long as the core would wait.
    pub(crate) fn campaign_due(&mut self, view: &View) -> bool {
        let due = self.campaign_at.is_some_and(|at| view.now >= at)
            && self.core_waits
            && can_welcome(view)
            && view.term() == Membership::FOUNDING.term;
        if due {
            self.campaign_at = Some(view.now + view.timing.election / 10);
        }
        due
    }
}

/// Only a founding that is durable is passed on, or a restart could found a second cluster.
fn can_welcome(view: &View) -> bool {
    view.membership().id() == Membership::FOUNDING && view.stored.last > Index(0)
}
