//! Which packets a node accepts, and what it remembers of those that it refuses.
//!
//! Every packet names its cluster, its sender and its recipient. The node checks them itself, so the
//! checks hold on any `Network`.

use std::collections::BTreeMap;
use std::time::Duration;

use raft_net::Packet;
use raft_proto::{Address, ClusterId, GroupId, Index, NodeId, Replica};

use super::table::insert_bounded;
use crate::Event;

/// A refusal is logged and published at most this often for one peer.
const REFUSAL_INTERVAL: Duration = Duration::from_secs(10);

/// The sender of an accepted packet, and the way back to it.
pub(crate) struct Sender {
    pub(crate) replica: Replica,
    pub(crate) address: Address,
    /// The index of its membership.
    pub(crate) epoch: Index,
    /// It has joined a cluster; if this node has too, the same one.
    pub(crate) cluster: Option<ClusterId>,
}

/// Why node `me` of `cluster` must not act on `packet`, if it must not.
#[inline]
pub(crate) fn why_refused(
    packet: &Packet,
    me: NodeId,
    cluster: Option<ClusterId>,
) -> Option<String> {
    let Packet { group, to, reply_to, .. } = packet;
    if let Some((theirs, ours)) = packet.cluster.zip(cluster).filter(|(a, b)| a != b) {
        Some(format!("it belongs to cluster {theirs}, and this node to cluster {ours}"))
    } else if *group >= GroupId::RESERVED {
        Some("it is a host of many groups, and this is a lone node".into())
    } else if *to != me || *group != GroupId(0) {
        Some(format!("it wants node {to} of group {group}, and this is node {me}"))
    } else {
        (reply_to.as_str().len() > Address::MAX_LEN).then(|| "its address is too long".into())
    }
}

/// When each peer was last reported as refused, and why.
#[derive(Default)]
pub(crate) struct Refusals(BTreeMap<NodeId, (Duration, String)>);

impl Refusals {
    /// Returns the event to publish, unless there has just been one.
    pub(crate) fn record(&mut self, now: Duration, peer: NodeId, reason: String) -> Option<Event> {
        if self.0.get(&peer).is_some_and(|(at, _)| now < *at + REFUSAL_INTERVAL) {
            return None;
        }
        tracing::warn!(%peer, "refused: {reason}");
        insert_bounded(&mut self.0, peer, (now, reason.clone()));
        Some(Event::PeerRefused { peer, reason })
    }

    /// Why `peer` was refused, if that was recently.
    pub(crate) fn recent(&self, now: Duration, peer: NodeId) -> Option<&str> {
        let (at, reason) = self.0.get(&peer)?;
        (now < *at + REFUSAL_INTERVAL * 2).then_some(reason)
    }

    /// A few recent refusals, to be put at the end of a sentence.
    pub(crate) fn describe(&self, now: Duration) -> String {
        let clause = |peer| Some(format!("; node {peer} is refused: {}", self.recent(now, peer)?));
        self.0.keys().copied().take(3).filter_map(clause).collect()
    }
}
