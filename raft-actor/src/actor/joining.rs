//! How a node comes to belong to a cluster, and how it learns that it no longer does.
//!
//! The founder with the lowest id founds the cluster once every other founder has said that it
//! belongs to none. A single survivor therefore keeps empty nodes from founding a second one.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use raft_proto::{Address, ClusterId, Incarnation, Membership, NodeId, Replica, Term};

use super::Actor;
use super::peers::Sender;
use crate::control::Control;
use crate::shared::lock;

pub(super) struct Joining {
    /// Emptied once the node has a membership.
    founders: BTreeMap<NodeId, Address>,
    /// The founders that have answered, and whether each has the same list.
    answers: BTreeMap<NodeId, (Incarnation, bool)>,
    own_address: Option<Address>,
    pub(super) cluster_exists: bool,
    /// The cluster still expects another incarnation here.
    displaced: bool,
    started_at: Duration,
    hello_at: Duration,
}

impl Joining {
    pub(super) fn new(founders: BTreeMap<NodeId, Address>, now: Duration) -> Joining {
        Joining {
            founders,
            answers: BTreeMap::new(),
            own_address: None,
            cluster_exists: false,
            displaced: false,
            started_at: now,
            hello_at: now,
        }
    }

    /// This node's address in the list of founders, for as long as that list counts.
    pub(super) fn own_address(&self) -> Option<&Address> {
        self.own_address.as_ref()
    }

    pub(super) fn on_membership(&mut self, me: Replica, membership: &Membership) {
        if membership.contains(me) {
            self.founders.clear();
        }
        self.own_address = self.founders.get(&me.id).cloned();
    }
}

impl Actor {
    /// It has never voted or stored an entry.
    fn is_blank(&self) -> bool {
        self.core.soft_state().term == Term(0)
    }

    pub(super) fn join(&mut self, cluster: ClusterId) {
        tracing::info!(%cluster, "joined the cluster");
        self.writer.identity.cluster = Some(cluster);
        self.packets.set_cluster(cluster);
    }

    /// A node with no leader asks around. That is how founders find each other, and how a node
    /// that was removed while it was away finds out.
    pub(super) fn tick_joining(&mut self) {
        self.found_if_agreed();
        if self.leader().is_some() && self.core.membership().contains(self.me) {
            self.joining.hello_at = self.now;
        }
        if self.leader().is_some() || self.now < self.joining.hello_at {
            return;
        }
        let pause =
            if self.is_blank() { self.heartbeat() / 2 } else { self.election_timeout() / 2 };
        self.joining.hello_at = self.now + pause;
        let membership = self.core.membership().clone();
        let mut known = self.joining.founders.clone();
        known.extend(membership.members().map(|(id, member)| (id, member.address.clone())));
        known.remove(&self.me.id);
        for (id, address) in known {
            self.say_hello(id, &address);
        }
    }

    pub(super) fn say_hello(&mut self, to: NodeId, address: &Address) {
        let listed = self.core.membership().contains(self.me);
        self.send_at(address, to, None, &Control::Hello { listed, via: address.clone() });
    }

    pub(super) fn on_hello(&mut self, sender: &Sender, listed: bool, via: Address) {
        let (membership, id) = (self.core.membership().clone(), sender.replica.id);
        let superseded = membership.member(id).is_some() && !membership.contains(sender.replica);
        let answer = if membership.retired().contains(&id) {
            Control::Removed
        } else if listed && superseded && membership.id().index > sender.epoch {
            Control::Replaced
        } else if sender.epoch.0 == 0 && self.can_welcome() && membership.contains(sender.replica) {
            Control::Welcome(Membership::clone(&membership))
        } else {
            Control::Here { via, founders: self.joining.founders.keys().copied().collect() }
        };
        self.reply(sender, &answer);
    }

    fn may_found(&self) -> bool {
        self.cluster().is_none()
            && !self.joining.cluster_exists
            && !self.writer.identity.replaces_damaged
    }

    pub(super) fn on_founder_here(&mut self, sender: &Sender, theirs: BTreeSet<NodeId>) {
        let Replica { id, incarnation } = sender.replica;
        let joining = &mut self.joining;
        if joining.founders.contains_key(&id) {
            let agrees = theirs.is_empty() || theirs.iter().eq(joining.founders.keys());
            joining.answers.insert(id, (incarnation, agrees));
            self.found_if_agreed();
        }
    }

    fn found_if_agreed(&mut self) {
        if !self.may_found() {
            return;
        }
        let Joining { founders, answers, started_at, .. } = &self.joining;
        let mut voters = Vec::new();
        if self.peers.network.is_none() {
            voters.push((self.me, Address::default()));
        } else {
            // A lone founder has no one to ask. It may have lost its disk after its cluster grew,
            // so it listens for long enough to hear that cluster's leader.
            let listened =
                founders.len() > 1 || self.now >= *started_at + self.election_timeout() * 2;
            if founders.keys().next() != Some(&self.me.id) || !listened {
                return;
            }
            for (id, address) in founders {
                let incarnation = match answers.get(id) {
                    _ if *id == self.me.id => self.me.incarnation,
                    Some((incarnation, true)) => *incarnation,
                    _ => return,
                };
                voters.push((Replica { id: *id, incarnation }, address.clone()));
            }
        }
        self.core.found(voters).expect("the node is empty and among the founders");
        let cluster = ClusterId(lock(&self.shared.rng).u64(..));
        self.join(cluster);
    }

    /// Only a founding that is durable is passed on, or a restart could found a second cluster.
    fn can_welcome(&self) -> bool {
        self.core.membership().id() == Membership::FOUNDING && self.writer.durable.last.0 > 0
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
                self.reply(sender, &Control::Stranger(predecessor));
            }
        }
    }

    /// Why this node cannot serve, if it cannot.
    pub(super) fn waiting_for(&self) -> Option<String> {
        if self.leader().is_some() {
            return None;
        }
        let Joining { founders, answers, displaced, .. } = &self.joining;
        let others = || founders.keys().copied().filter(|id| *id != self.me.id);
        let silent: Vec<_> = others().filter(|id| !answers.contains_key(id)).collect();
        let differing: Vec<_> =
            others().filter(|id| matches!(answers.get(id), Some((_, false)))).collect();
        let membership = self.core.membership();
        let lost_data =
            *displaced || (!self.may_found() && !founders.is_empty()) || self.cluster().is_some();
        let mut reason = if membership.contains(self.me) {
            let voters = Vec::from_iter(membership.voters());
            let also = match Vec::from_iter(membership.outgoing()) {
                old if old.is_empty() => String::new(),
                old => format!(", and until the change of voters ends, a majority of {old:?}"),
            };
            format!("no leader is known; a majority of the voters {voters:?} must be running{also}")
        } else if !self.is_blank() {
            "this node is catching up, and has no leader".into()
        } else if lost_data && !self.shared.config.self_heal {
            "this node has no data and self-healing is off; remove it and add it under a new id"
                .into()
        } else if lost_data || self.writer.identity.replaces_damaged {
            "this node has no data, so it has no vote; it waits for a majority of the voters, \
             without it, to elect a leader that takes it in"
                .into()
        } else if founders.is_empty() {
            "this node is empty and lists no founders, so it waits to be added to a cluster".into()
        } else if !differing.is_empty() {
            format!("the cluster cannot be founded: nodes {differing:?} list other founders")
        } else if !silent.is_empty() {
            // With a wrong address in its own entry, this node's answers go to someone else.
            let mine = &founders[&self.me.id];
            format!(
                "the cluster is founded once every founder answers; {silent:?} have not; \
                 if they are running, check that they reach this very process at {mine}"
            )
        } else {
            "the cluster is being founded".into()
        };
        if lost_data && self.is_blank() && founders.len() < 2 {
            reason += "; if it was the only voter, restore a backup into a new directory";
        }
        let recorded = membership.member(self.me.id).map(|member| &member.address);
        if let Some(recorded) =
            recorded.filter(|at| self.peers.dialable && **at != self.peers.address)
        {
            let actual = &self.peers.address;
            reason = format!(
                "others look for it at {recorded}, and it is at {actual}; if it has moved, record \
                 the new address through another member; otherwise: {reason}"
            );
        }
        for peer in self.peers.refusals.keys().take(3) {
            if let Some(refusal) = self.recent_refusal(*peer) {
                reason += &format!("; node {peer} is refused: {refusal}");
            }
        }
        Some(reason)
    }
}
