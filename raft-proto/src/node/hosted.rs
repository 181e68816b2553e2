//! What a driver needs in order to run many groups: letting one sleep, and slowing them all down
//! under load.
//!
//! A driver puts a node to *sleep* by stopping its clock. It makes no call meanwhile, and afterwards
//! passes times that leave the sleep out. No timeout has then run on, so a leader still leads and
//! its followers still stand by it.
//!
//! None of this is a stable interface.
//!
//! # Why it is safe
//!
//! Only leases rest on a clock. A follower whose clock stops keeps its promise for longer than it
//! has to. But a leader would trust a promise for too long. So when it wakes, it forgets those that
//! it holds, and ignores any that answers a heartbeat from before its sleep.
//!
//! A promise is never stretched, since a node that restarts keeps it only for the configured time.

use std::num::NonZeroU32;
use std::time::Duration;

use super::{RawNode, State};
use crate::{Config, NodeId};

#[doc(hidden)]
impl RawNode {
    /// The node's clock has stood still for so long since the last call. Call this before any other.
    pub fn wake(&mut self, slept: Duration) {
        self.suspicion.on_slept(slept);
        if let State::Leader(leader) = &mut self.state {
            leader.slept_after_round = leader.round;
            leader.peers.values_mut().for_each(|peer| peer.lease_until = Duration::ZERO);
        }
    }

    /// The leader, if this node is halfway to suspecting it.
    pub fn late_leader(&self) -> Option<NodeId> {
        let State::Follower { leader } = self.state else { return None };
        leader.map(|it| it.id).filter(|_| self.suspicion.is_halfway(self.now, &self.config))
    }

    /// From now on, the heartbeat interval, the election timeout and `suspect_after` are `factor` times
    /// what the config says.
    pub fn stretch(&mut self, factor: NonZeroU32) {
        let before = std::mem::replace(&mut self.stretch, factor.get());
        let Config { heartbeat_interval, election_timeout, suspect_after, .. } = &mut self.config;
        for time in [heartbeat_interval, election_timeout].into_iter().chain(suspect_after) {
            *time = *time / before * factor.get();
        }
        self.timer.set_config(self.now, self.config.clone());
        // Silence that was in order under the old times must not be too long for shorter ones.
        if let State::Leader(leader) = &mut self.state
            && factor.get() < before
        {
            leader.hasten_heartbeat(self.now);
            for peer in leader.peers.values_mut() {
                peer.heard_at = self.now - (self.now - peer.heard_at) / before * factor.get();
            }
        }
    }

    /// Frees the entries that are kept in memory for slow followers.
    pub fn drop_cache(&mut self) {
        self.log.evict(self.log.commit(), 0);
    }

    /// Frees those entries, and the room that the node's queues have grown to.
    pub fn shrink(&mut self) {
        self.drop_cache();
        self.log.tail.shrink_to_fit();
        self.outbox.shrink_to_fit();
    }
}
