//! Puts a node's messages into packets, and hands them to its network.

use raft_net::{Body, Network, Packet};
use raft_proto::{Address, ClusterId, Incarnation, NodeId, RawNode, Replica};

use crate::control::{Control, VERSION};
use crate::peers::{Peers, Sender};

/// The way out of a node, borrowed for one message. With no network, or no address for the
/// recipient, the message is dropped.
pub(super) struct Outbound<'a> {
    pub(super) network: Option<&'a mut Box<dyn Network>>,
    pub(super) me: Replica,
    pub(super) cluster: Option<ClusterId>,
    pub(super) core: &'a RawNode,
    pub(super) peers: &'a Peers,
}

impl Outbound<'_> {
    pub(super) fn send_body(self, to: Replica, body: Body) {
        if let Some(address) = self.peers.addresses.route(self.core.membership(), to) {
            self.transmit(address, to.id, Some(to.incarnation), body);
        }
    }

    pub(super) fn send(self, to: Replica, control: impl Into<Control>) {
        if let Some(address) = self.peers.addresses.route(self.core.membership(), to) {
            self.send_at(address, to, control.into());
        }
    }

    /// Sends to whichever incarnation speaks for node `to`.
    pub(super) fn send_to_node(self, to: NodeId, control: Control) {
        if let Some(replica) = self.peers.addresses.replica(self.core.membership(), to) {
            self.send(replica, control);
        }
    }

    pub(super) fn reply(self, to: &Sender, control: impl Into<Control>) {
        self.send_at(&to.address, to.replica, control.into());
    }

    /// Nothing is sent to a peer that could not read it.
    pub(super) fn send_at(self, address: &Address, to: Replica, control: Control) {
        if control.version() <= self.peers.versions.of(to) {
            self.transmit(address, to.id, Some(to.incarnation), Body::Control(control.encode()));
        }
    }

    /// Asks which incarnation of node `to` is at `address`.
    pub(super) fn greet(self, to: NodeId, address: &Address) {
        let listed = self.core.membership().contains(self.me);
        let hello = Control::Hello { listed, via: address.clone() };
        self.transmit(address, to, None, Body::Control(hello.encode()));
    }

    pub(super) fn greet_member(self, to: NodeId) {
        if let Some(address) = self.peers.addresses.of(self.core.membership(), to) {
            self.greet(to, address);
        }
    }

    fn transmit(self, address: &Address, to: NodeId, incarnation: Option<Incarnation>, body: Body) {
        let Some(network) = self.network else { return };
        let (membership, leader) = (self.core.membership(), self.core.leader());
        let reply_to = self.peers.addresses.reply_to(membership, self.me, leader, &body);
        let mut packet = Packet::new(self.me, reply_to, to, body);
        (packet.cluster, packet.epoch) = (self.cluster, membership.id().index);
        packet.to_incarnation = incarnation;
        packet.announce(VERSION);
        network.send(address, packet);
    }
}
