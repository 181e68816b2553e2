//! When each peer last sent anything at all, even a part of a packet.
//!
//! A heartbeat can wait behind a large packet, or on a host, behind those of other groups. A node
//! that watches for a silent leader looks here, so as not to take that for silence.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use raft_proto::NodeId;
use tokio::time::Instant;

use crate::lock;

/// More senders than this cannot all be members, so the table starts again.
const MAX_PEERS: usize = 1024;

/// Clones share one table. Not a stable interface.
#[doc(hidden)]
#[derive(Clone, Debug, Default)]
pub struct Traffic(Arc<Mutex<BTreeMap<NodeId, Instant>>>);

impl Traffic {
    pub(crate) fn note(&self, peer: NodeId) {
        let mut latest = lock(&self.0);
        if latest.len() >= MAX_PEERS {
            latest.clear();
        }
        latest.insert(peer, Instant::now());
    }

    /// When something last came from `peer`.
    pub fn latest(&self, peer: NodeId) -> Option<Instant> {
        lock(&self.0).get(&peer).copied()
    }
}
