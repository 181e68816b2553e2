//! Addresses outgoing packets, and checks incoming ones before anything acts on them.

use std::collections::BTreeMap;
use std::time::Duration;

use raft_net::{Body, Incoming, LinkEvent, Network, Packet};
use raft_proto::{
    Address, Envelope, GroupId, Incarnation, Index, Membership, Message, NodeId, Replica,
    StepError, Term,
};

use super::{Actor, Flow};
use crate::control::{Control, Note, VERSION};
use crate::{Event, StopReason};

/// A refusal is logged and published at most this often for one peer.
const REFUSAL_INTERVAL: Duration = Duration::from_secs(10);

pub(super) struct Peers {
    pub(super) network: Option<Box<dyn Network>>,
    /// What the network gave as this node's address.
    pub(super) address: Address,
    /// Others could connect to that address. They cannot if it is a wildcard.
    pub(super) dialable: bool,
    /// Where senders that this node's membership is too old for say that they are.
    newer: BTreeMap<NodeId, (Replica, Address)>,
    /// The protocol version that each sender last announced.
    versions: BTreeMap<Replica, u8>,
    /// When this node last heard its leader.
    pub(super) leader_heard_at: Duration,
    /// Since when it has heard a leader with no long silence.
    pub(super) in_touch_since: Duration,
    /// The highest commit index that a leader has named.
    pub(super) leaders_commit: Index,
    pub(super) refusals: BTreeMap<NodeId, (Duration, String)>,
}

/// The sender of a packet, and the way back to it.
pub(super) struct Sender {
    pub(super) replica: Replica,
    pub(super) address: Address,
    pub(super) epoch: Index,
    pub(super) speaks: u8,
    /// It has joined a cluster; if this node has too, the same one.
    pub(super) cluster: Option<raft_proto::ClusterId>,
}

impl Peers {
    pub(super) fn new(network: Option<Box<dyn Network>>, address: Address) -> Peers {
        let dialable = network.as_ref().is_some_and(|net| net.check_address(&address).is_ok());
        Peers {
            network,
            address,
            dialable,
            newer: BTreeMap::new(),
            versions: BTreeMap::new(),
            leader_heard_at: Duration::ZERO,
            in_touch_since: Duration::ZERO,
            leaders_commit: Index(0),
            refusals: BTreeMap::new(),
        }
    }

    /// Every release speaks version 1.
    pub(super) fn speaks(&self, replica: Replica) -> u8 {
        self.versions.get(&replica).copied().unwrap_or(1)
    }

    pub(super) fn takes_notes(&self, replica: Replica) -> bool {
        self.speaks(replica) >= Note::VERSION
    }

    pub(super) fn on_membership(&mut self, membership: &Membership) {
        // The leader's address is kept: it may be all that lets this node ask for the next change.
        self.newer.retain(|_, (replica, address)| {
            !membership.contains(*replica)
                || membership.member(replica.id).is_some_and(|member| member.address != *address)
        });
    }
}

/// Strangers choose the keys of these tables, so they are emptied when they outgrow any cluster.
fn insert_bounded<K: Ord, V>(table: &mut BTreeMap<K, V>, key: K, value: V) {
    if table.len() > 2 * Membership::MAX_MEMBERS {
        table.clear();
    }
    table.insert(key, value);
}

impl Actor {
    pub(super) fn send_raft(&mut self, Envelope { to, term, message, .. }: Envelope) {
        self.send_body(to, Body::Raft(term, message));
    }

    pub(super) fn send_control(&mut self, to: Replica, control: &Control) {
        self.send_body(to, Body::Control(control.encode()));
    }

    /// The replica that speaks for node `id`.
    pub(super) fn speaker_for(&self, id: NodeId) -> Option<Replica> {
        let newer = self.peers.newer.get(&id).map(|(replica, _)| *replica);
        newer.or_else(|| self.core.membership().replica(id))
    }

    /// Where member `id` is sought.
    pub(super) fn address_of(&self, id: NodeId) -> Option<&Address> {
        let recorded = &self.core.membership().member(id)?.address;
        Some(self.moves.address(id).unwrap_or(recorded))
    }

    /// The other members, and while it counts, those on the list of founders.
    pub(super) fn others(&self) -> BTreeMap<NodeId, Address> {
        let mut known = self.founding.founders().clone();
        let members = self.core.membership().members();
        known.extend(members.filter_map(|(id, _)| Some((id, self.address_of(id)?.clone()))));
        known.remove(&self.me.id);
        known
    }

    pub(super) fn announce_peers(&mut self) {
        let addresses = Vec::from_iter(self.others().into_values());
        self.peers.network.iter_mut().for_each(|network| network.set_peers(&addresses));
    }

    pub(super) fn send_to_node(&mut self, to: NodeId, control: &Control) {
        if let Some(replica) = self.speaker_for(to) {
            self.send_control(replica, control);
        }
    }

    /// Sends nothing to a peer that could not read it.
    pub(super) fn send_note(&mut self, to: Replica, note: &Note) {
        if self.peers.takes_notes(to) {
            self.send_control(to, &Control::Note(note.encode()));
        }
    }

    pub(super) fn reply_note(&mut self, to: &Sender, note: &Note) {
        if to.speaks >= Note::VERSION {
            self.reply(to, &Control::Note(note.encode()));
        }
    }

    pub(super) fn reply(&mut self, to: &Sender, control: &Control) {
        let Replica { id, incarnation } = to.replica;
        self.send_at(&to.address, id, Some(incarnation), control);
    }

    pub(super) fn send_at(
        &mut self,
        address: &Address,
        to: NodeId,
        incarnation: Option<Incarnation>,
        control: &Control,
    ) {
        let packet = self.packet(to, incarnation, Body::Control(control.encode()));
        if let Some(network) = &mut self.peers.network {
            network.send(address, packet);
        }
    }

    pub(super) fn send_body(&mut self, to: Replica, body: Body) {
        let packet = self.packet(to.id, Some(to.incarnation), body);
        let newer = self.peers.newer.get(&to.id).filter(|(replica, _)| *replica == to);
        let recorded = || self.core.membership().member(to.id).map(|member| &member.address);
        let learned = || newer.map(|(_, address)| address).or_else(recorded);
        if let Some(address) = self.moves.address(to.id).or_else(learned)
            && let Some(network) = &mut self.peers.network
        {
            network.send(address, packet);
        }
    }

    fn packet(&self, to: NodeId, to_incarnation: Option<Incarnation>, body: Body) -> Packet {
        let membership = self.core.membership();
        let recorded = self.address_of(self.me.id).filter(|_| membership.contains(self.me));
        // Others may reach this node at an address that it does not know as its own.
        let reply_to = match (recorded, &body) {
            (Some(address), Body::Raft(..)) => address,
            (Some(address), _) if !self.peers.dialable => address,
            // Answers to a founder go to its listed address, or a stray process could found a cluster.
            _ => self.founding.founders().get(&self.me.id).unwrap_or(&self.peers.address),
        };
        let mut packet = Packet::new(self.me, reply_to.clone(), to, body);
        (packet.cluster, packet.epoch) = (self.cluster(), membership.id().index);
        packet.to_incarnation = to_incarnation;
        packet.announce(VERSION);
        packet
    }

    pub(super) fn receive_packets(&mut self) -> Flow {
        let mut incoming = std::mem::take(&mut self.incoming);
        for next in incoming.drain(..) {
            match next {
                Incoming::Packet(packet) => self.receive(packet)?,
                Incoming::Link(peer, event) => self.on_link_event(peer, event),
                _ => {}
            }
        }
        self.incoming = incoming;
        Ok(())
    }

    fn receive(&mut self, packet: Packet) -> Flow {
        let speaks = packet.speaks();
        let Packet { group, cluster, from, reply_to, epoch, to, to_incarnation, body, .. } = packet;
        let foreign = cluster.zip(self.cluster()).filter(|(theirs, ours)| theirs != ours);
        let problem = if let Some((theirs, ours)) = foreign {
            if to == self.me.id {
                self.on_other_cluster(from.id, theirs);
            }
            Some(format!("it belongs to cluster {theirs}, and this node to cluster {ours}"))
        } else if to != self.me.id || group != GroupId(0) {
            Some(format!("it wants node {to} of group {group}, and this is node {}", self.me.id))
        } else if reply_to.as_str().len() > Address::MAX_LEN {
            Some("its address is too long".into())
        } else {
            None
        };
        if let Some(problem) = problem {
            self.on_refusal(from.id, problem);
            return Ok(());
        }

        let sender = Sender { replica: from, address: reply_to, epoch, speaks, cluster };
        if cluster.is_some() {
            self.founding.on_member_heard(epoch);
        }
        if self.peers.speaks(from) != speaks {
            insert_bounded(&mut self.peers.versions, from, speaks);
        }
        if let Some(other) = to_incarnation.filter(|wanted| *wanted != self.me.incarnation) {
            self.on_packet_for_predecessor(&sender, other);
            return Ok(());
        }
        self.doubt_move(from.id, &sender.address);
        let addressed = to_incarnation.is_some();
        match body {
            Body::Raft(term, message) if addressed => self.on_raft(&sender, term, message),
            Body::Bulk(chunk) if addressed => {
                self.on_chunk(from, &chunk);
                Ok(())
            }
            Body::Control(bytes) => match Control::decode(&bytes) {
                Ok(control) if addressed || matches!(control, Control::Hello { .. }) => {
                    self.on_control(&sender, control)
                }
                Ok(_) => Ok(()),
                Err(problem) => {
                    self.on_refusal(from.id, problem);
                    Ok(())
                }
            },
            _ => Ok(()),
        }
    }

    /// A node that lags must be able to answer a leader that it has never heard of.
    fn learn_address(&mut self, sender: &Sender) {
        let (Sender { replica, address, epoch, .. }, membership) = (sender, self.core.membership());
        if *epoch > membership.id().index || !membership.contains(*replica) {
            if !self.is_leader() {
                insert_bounded(&mut self.peers.newer, replica.id, (*replica, address.clone()));
            }
        } else if *epoch == membership.id().index {
            self.peers.newer.remove(&replica.id);
        }
    }

    pub(super) fn forget_learned_addresses(&mut self) {
        self.peers.newer.clear();
    }

    fn on_raft(&mut self, sender: &Sender, term: Term, message: Message) -> Flow {
        let Some(cluster) = sender.cluster else { return Ok(()) };
        if self.cluster().is_none() {
            // Only a membership that lists this incarnation could have addressed it.
            let from_membership = match message {
                Message::Append { .. } | Message::Heartbeat { .. } => true,
                // The first membership may not be durable yet, and comes by `Welcome` once it is.
                Message::VoteRequest { .. } => sender.epoch > Membership::FOUNDING.index,
                _ => false,
            };
            if !from_membership {
                return Ok(());
            }
            self.join(cluster);
        }
        self.learn_address(sender);
        if self.leaving.is_some() && matches!(message, Message::TimeoutNow { .. }) {
            self.send_body(sender.replica, Body::Raft(term, Message::TransferRefused));
            return Ok(());
        }
        if !matches!(message, Message::VoteRequest { .. }) {
            self.note_life(sender.replica);
        }
        if self.declines_entries(sender, &message) {
            return Ok(());
        }
        let commit = if let Message::Append { commit, .. } = message { commit } else { Index(0) };
        self.step(Envelope { from: sender.replica, to: self.me, term, message })?;
        let state = self.core.soft_state();
        if state.leader == Some(sender.replica.id) && state.term == term {
            self.on_leader_heard(commit);
        }
        Ok(())
    }

    fn on_leader_heard(&mut self, commit: Index) {
        let before = std::mem::replace(&mut self.peers.leader_heard_at, self.now);
        // The leader keeps no log for a follower that has been away for this long.
        if self.now >= before + self.election_timeout() {
            self.peers.in_touch_since = self.now;
            self.measure_lag();
        }
        self.peers.leaders_commit = self.peers.leaders_commit.max(commit);
        self.joining.greet_at = self.now + self.shared.config.greeting_interval();
    }

    pub(super) fn step(&mut self, envelope: Envelope) -> Flow {
        let from = envelope.from.id;
        match self.core.step(self.now, envelope) {
            Ok(()) => {}
            Err(StepError::LogRolledBack { .. }) => return Err(StopReason::RolledBack),
            Err(error) => self.on_refusal(from, error.to_string()),
        }
        Ok(())
    }

    fn on_control(&mut self, sender: &Sender, control: Control) -> Flow {
        let from = sender.replica;
        let same_cluster = sender.cluster.is_some() && sender.cluster == self.cluster();
        match control {
            Control::Hello { listed, via } => self.on_hello(sender, listed, via),
            Control::Here { via, founders } => self.on_here(sender, &via, &founders),
            Control::Note(bytes) => {
                Note::decode(&bytes).into_iter().for_each(|note| self.on_note(sender, note))
            }
            Control::Welcome(membership) => self.on_welcome(sender, &membership),
            Control::Stranger(replaces) => self.on_stranger(from, replaces),
            // An empty node has no cluster to compare.
            Control::Removed => return sender.cluster.map_or(Ok(()), |_| Err(StopReason::Removed)),
            _ if !same_cluster => {}
            Control::Replaced => return Err(StopReason::Replaced),
            Control::Reach { request, term, epoch, goal } => {
                if let Some(verdict) = self.judge(request, term, epoch, &goal) {
                    self.send_control(from, &Control::Verdict { request, verdict });
                }
            }
            Control::Verdict { request, verdict } => {
                self.on_verdict(request, sender.epoch, verdict)
            }
            Control::Offer { term, id } => self.on_offer(from, term, id),
            Control::Have { id, bytes, gap } => self.on_have(from, id, bytes, gap),
            Control::Received { id, installed } => self.on_received(from, id, installed),
            Control::Digest { check, index, digest } => {
                self.on_digest(from.id, check, index, digest)
            }
        }
        Ok(())
    }

    fn on_note(&mut self, sender: &Sender, note: Note) {
        let from = sender.replica;
        let is_member = self.core.membership().contains(from);
        match note {
            Note::Declined { objection } => self.founding.on_declined(self.now, from.id, objection),
            _ if sender.cluster.is_none() || sender.cluster != self.cluster() => {}
            Note::Moved { members } if is_member => self.on_moved(members),
            Note::Moved { .. } => {}
            Note::NeedSnapshot { after } => self.on_snapshot_needed(from, after),
            Note::Unreachable { members } => self.on_unreachable(from.id, members),
            Note::Ask { check } => self.on_ask(from, check),
            Note::Report { check, report } => self.health.on_report(sender, check, report),
        }
    }

    fn on_link_event(&mut self, peer: NodeId, event: LinkEvent) {
        match event {
            LinkEvent::Down if self.shared.config.fast_failover => {
                self.core.report_down(self.now, peer)
            }
            LinkEvent::OtherCluster(theirs) => return self.on_other_cluster(peer, theirs),
            LinkEvent::Refused(reason) => {
                self.core.report_unreachable(peer);
                self.on_refusal(peer, reason);
            }
            _ => self.core.report_unreachable(peer),
        }
        self.set_reachable(peer, false);
    }

    fn on_refusal(&mut self, peer: NodeId, reason: String) {
        self.shared.metrics.peers_refused.increment(1);
        if self.peers.refusals.get(&peer).is_none_or(|(at, _)| self.now >= *at + REFUSAL_INTERVAL) {
            tracing::warn!(%peer, "refused: {reason}");
            insert_bounded(&mut self.peers.refusals, peer, (self.now, reason.clone()));
            self.emit(Event::PeerRefused { peer, reason });
        }
    }

    /// Why `peer` was refused, if that was recently.
    pub(super) fn recent_refusal(&self, peer: NodeId) -> Option<&str> {
        let (at, reason) = self.peers.refusals.get(&peer)?;
        (self.now < *at + REFUSAL_INTERVAL * 2).then_some(reason)
    }
}
