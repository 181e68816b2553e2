//! Addresses outgoing packets.

use std::collections::BTreeMap;

use raft_net::{Body, Packet};
use raft_proto::{Address, Envelope, Incarnation, NodeId, Replica};

use super::Sender;
use crate::actor::Actor;
use crate::control::{Control, Note, VERSION};

impl Actor {
    pub(in crate::actor) fn send_raft(&mut self, Envelope { to, term, message, .. }: Envelope) {
        self.send_body(to, Body::Raft(term, message));
    }

    pub(in crate::actor) fn send_control(&mut self, to: Replica, control: &Control) {
        self.send_body(to, Body::Control(control.encode()));
    }

    /// The replica that speaks for node `id`.
    pub(in crate::actor) fn speaker_for(&self, id: NodeId) -> Option<Replica> {
        let newer = self.peers.newer.get(&id).map(|(replica, _)| *replica);
        newer.or_else(|| self.core.membership().replica(id))
    }

    /// Where member `id` is sought.
    pub(in crate::actor) fn address_of(&self, id: NodeId) -> Option<&Address> {
        let recorded = &self.core.membership().member(id)?.address;
        Some(self.moves.address(id).unwrap_or(recorded))
    }

    /// The other members, and while it counts, those on the list of founders.
    pub(in crate::actor) fn others(&self) -> BTreeMap<NodeId, Address> {
        let mut known = self.founding.founders().clone();
        let members = self.core.membership().members();
        known.extend(members.filter_map(|(id, _)| Some((id, self.address_of(id)?.clone()))));
        known.remove(&self.me.id);
        known
    }

    pub(in crate::actor) fn announce_peers(&mut self) {
        let addresses = Vec::from_iter(self.others().into_values());
        self.peers.network.iter_mut().for_each(|network| network.set_peers(&addresses));
    }

    pub(in crate::actor) fn send_to_node(&mut self, to: NodeId, control: &Control) {
        if let Some(replica) = self.speaker_for(to) {
            self.send_control(replica, control);
        }
    }

    /// Sends nothing to a peer that could not read it.
    pub(in crate::actor) fn send_note(&mut self, to: Replica, note: &Note) {
        if self.peers.takes_notes(to) {
            self.send_control(to, &Control::Note(note.encode()));
        }
    }

    pub(in crate::actor) fn reply_note(&mut self, to: &Sender, note: &Note) {
        if to.speaks >= Note::VERSION {
            self.reply(to, &Control::Note(note.encode()));
        }
    }

    pub(in crate::actor) fn reply(&mut self, to: &Sender, control: &Control) {
        let Replica { id, incarnation } = to.replica;
        self.send_at(&to.address, id, Some(incarnation), control);
    }

    pub(in crate::actor) fn send_at(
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

    pub(in crate::actor) fn send_body(&mut self, to: Replica, body: Body) {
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
        let is_following = self.leader().is_some_and(|leader| leader != self.me.id);
        // Others may reach this node at an address that it does not know as its own.
        let reply_to = match (recorded, &body) {
            (Some(address), Body::Raft(..)) => address,
            // A node that its leader reaches is at its recorded address.
            (Some(address), _) if !self.peers.dialable || is_following => address,
            // Answers to a founder go to its listed address, or a stray process could found a cluster.
            _ => self.founding.founders().get(&self.me.id).unwrap_or(&self.peers.address),
        };
        let mut packet = Packet::new(self.me, reply_to.clone(), to, body);
        (packet.cluster, packet.epoch) = (self.cluster(), membership.id().index);
        packet.to_incarnation = to_incarnation;
        packet.announce(VERSION);
        packet
    }
}
