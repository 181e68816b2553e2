//! What a node knows of the others' addresses and versions, and the way to and from them.

mod receiving;
mod sending;

use std::collections::BTreeMap;
use std::time::Duration;

use raft_net::Network;
use raft_proto::{Address, Index, Membership, NodeId, Replica};

use crate::control::Note;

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
