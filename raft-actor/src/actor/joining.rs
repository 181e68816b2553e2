//! How a node comes to belong to a cluster, and how it learns that it no longer does.
//!
//! A node that hears no leader *greets* every node that it knows of. That is how founders find each
//! other, how wiped founders learn that their cluster lives on, and how a node that was removed
//! while it was away finds out. `founding` decides what the answers add up to.

use std::collections::BTreeSet;
use std::time::Duration;

use raft_proto::{Address, ClusterId, Incarnation, Membership, NodeId, Replica, Term};

use super::Actor;
use super::peers::Sender;
use super::warnings::Subject;
use crate::control::{Control, Note};
use crate::sync::lock;

#[derive(Default)]
pub(super) struct Joining {
    /// The cluster still expects another incarnation here.
    pub(super) displaced: bool,
    /// This run founded the cluster, and is next to stand for its first election at this time.
    campaign_at: Option<Duration>,
    /// When to greet, unless a leader is heard first.
    pub(super) greet_at: Duration,
}

impl Actor {
    /// It has never voted or stored an entry.
    pub(super) fn is_blank(&self) -> bool {
        self.core.soft_state().term == Term(0)
    }

    pub(super) fn join(&mut self, cluster: ClusterId) {
        tracing::info!(%cluster, "joined the cluster");
        self.writer.identity.cluster = Some(cluster);
        self.packets.set_cluster(cluster);
    }

    pub(super) fn tick_joining(&mut self) {
        self.found_if_agreed();
        self.seek_first_leader();
        if self.is_leader() || self.now < self.joining.greet_at {
            return;
        }
        let pause = match self.is_blank() {
            true => self.heartbeat() / 2,
            false => self.shared.config.greeting_interval(),
        };
        self.joining.greet_at = self.now + pause;
        for (id, address) in self.others() {
            self.say_hello(id, &address);
        }
    }

    pub(super) fn say_hello(&mut self, to: NodeId, address: &Address) {
        let listed = self.core.membership().contains(self.me);
        self.send_at(address, to, None, &Control::Hello { listed, via: address.clone() });
    }

    pub(super) fn on_hello(&mut self, sender: &Sender, listed: bool, via: Address) {
        let (membership, id) = (self.core.membership().clone(), sender.replica.id);
        self.note_greeting(sender);
        let superseded = membership.member(id).is_some() && !membership.contains(sender.replica);
        let is_founding = self.cluster().is_none() && sender.cluster.is_none();
        let answer = if membership.retired().contains(&id) {
            Control::Removed
        } else if listed && superseded && membership.id().index > sender.epoch {
            self.on_superseded_greeting(sender);
            Control::Replaced
        } else if self.awaits_welcome(sender) {
            Control::Welcome(Membership::clone(&membership))
        } else if let Some(objection) = self.founding.objection(self.now).filter(|_| is_founding) {
            return self.reply_note(sender, &Note::Declined { objection });
        } else {
            Control::Here { via, founders: self.founding.founders().keys().copied().collect() }
        };
        self.reply(sender, &answer);
    }

    pub(super) fn on_here(&mut self, sender: &Sender, via: &Address, list: &BTreeSet<NodeId>) {
        let from = sender.replica;
        self.steward.on_here(from, via, self.now);
        if self.core.membership().contains(from) {
            self.moves.on_answer(self.now, from.id, via);
            if self.address_of(from.id) == Some(via) {
                self.warnings.clear(Subject::Move(from.id));
                self.note_life(from);
                self.health.on_plain_answer(sender);
            }
        }
        // A founder that has no list of its own never greets, and may have missed its welcome.
        if self.awaits_welcome(sender) {
            self.reply(sender, &Control::Welcome(Membership::clone(self.core.membership())));
        }
        self.founding.on_answer(self.now, from, list);
        self.found_if_agreed();
    }

    fn found_if_agreed(&mut self) {
        let voters = match self.peers.network {
            _ if self.cluster().is_some() => None,
            // The start has made sure that it may.
            None => Some(vec![(self.me, Address::default())]),
            Some(_) => self.founding.agreed(self.now),
        };
        if let Some(voters) = voters {
            self.core.found(voters).expect("the node is empty and among the founders");
            let cluster = ClusterId(lock(&self.shared.rng).u64(..));
            self.join(cluster);
            self.joining.campaign_at = Some(self.now);
        }
    }

    /// With leases, or without PreVote, the core waits a whole timeout before its first election.
    /// The founders have listened for as long already.
    fn seek_first_leader(&mut self) {
        let raft = &self.shared.config.raft;
        if self.joining.campaign_at.is_some_and(|at| self.now >= at)
            && (raft.lease_reads || !raft.pre_vote)
            && self.can_welcome()
            && self.core.soft_state().term == Membership::FOUNDING.term
        {
            self.joining.campaign_at = Some(self.now + self.election_timeout() / 10);
            // It is refused while a promise from before this start may still hold.
            let _ = self.core.campaign();
        }
    }

    /// Only a founding that is durable is passed on, or a restart could found a second cluster.
    fn can_welcome(&self) -> bool {
        self.core.membership().id() == Membership::FOUNDING && self.writer.durable.last.0 > 0
    }

    fn awaits_welcome(&self, sender: &Sender) -> bool {
        sender.epoch.0 == 0 && self.can_welcome() && self.core.membership().contains(sender.replica)
    }

    pub(super) fn welcome_founders(&mut self) {
        let membership = self.core.membership().clone();
        if self.can_welcome() && membership.voters().first() == Some(&self.me.id) {
            let welcome = Control::Welcome(Membership::clone(&membership));
            for id in membership.voters().iter().skip(1) {
                self.send_to_node(*id, &welcome);
            }
        }
    }

    pub(super) fn on_welcome(&mut self, sender: &Sender, membership: &Membership) {
        let voters = membership.members().map(|(id, member)| {
            (Replica { id, incarnation: member.incarnation }, member.address.clone())
        });
        if let Some(cluster) = sender.cluster
            && self.outlived().is_none()
            && self.core.found(voters).is_ok()
            && self.cluster().is_none()
        {
            self.join(cluster);
        }
    }

    /// Only the process that really has the member's address gets such a packet, so a second
    /// process with the same id elsewhere cannot displace the first.
    pub(super) fn on_packet_for_predecessor(&mut self, sender: &Sender, predecessor: Incarnation) {
        if self.is_blank() && sender.cluster.is_some() {
            self.joining.displaced = true;
            if self.shared.config.self_heal {
                self.reply(sender, &Control::Replaces(predecessor));
            }
        }
    }
}
