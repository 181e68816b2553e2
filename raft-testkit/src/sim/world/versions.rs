//! Which application version each host has installed, and which its node has declared.

use std::collections::BTreeMap;

use raft_actor::NodeId;
use raft_actor::proto::Membership;

use super::oracle::members::version_in;
use crate::sim::plan::Rollout;
use crate::sim::util::{Check, ensure};

pub(crate) struct Versions {
    /// The version that is being rolled out.
    pub(crate) target: u32,
    /// The version that the cluster must have in the end.
    pub(crate) last: u32,
    /// What each host's next process declares. For a host that is not here, it is the target.
    installed: BTreeMap<u64, u32>,
    /// Until when a node has declared a version. Second processes do not count.
    declared: BTreeMap<(NodeId, u32), u64>,
}

impl Versions {
    /// `newest` is the state machine's own version.
    pub(crate) fn new(rollout: Rollout, newest: u32) -> Versions {
        let (target, last) = match rollout {
            Rollout::HeldBack => (0, 0),
            Rollout::Done => (newest, newest),
            // Each step restarts every node, so a run has time for only a few.
            Rollout::Rolling => (newest.saturating_sub(2), newest),
        };
        Versions { target, last, installed: BTreeMap::new(), declared: BTreeMap::new() }
    }

    pub(crate) fn installed(&mut self, host: u64) -> u32 {
        *self.installed.entry(host).or_insert(self.target)
    }

    pub(crate) fn install(&mut self, host: u64, version: u32) {
        self.installed.insert(host, version);
    }

    pub(crate) fn declare(&mut self, id: NodeId, version: u32, until: u64) {
        self.declared.insert((id, version), until);
    }

    pub(crate) fn has_ever_had(&self, id: NodeId, version: u32) -> bool {
        self.declared.range((id, version)..=(id, u32::MAX)).next().is_some()
    }

    pub(crate) fn has_ever_lagged(&self, host: u64) -> bool {
        self.has_lacked_since(NodeId(host), self.last, 0)
    }

    pub(crate) fn has_lacked_since(&self, id: NodeId, version: u32, since: u64) -> bool {
        self.declared.range((id, 0)..(id, version)).any(|(_, until)| *until >= since)
    }

    /// Neither a rise nor a new member may leave a node with less than the cluster's version.
    pub(crate) fn check_members(&self, membership: &Membership) -> Check {
        let version = version_in(membership, None);
        for (id, _) in membership.members() {
            ensure!(
                self.has_ever_had(id, version),
                "versions: a membership of version {version} has node {id}, which never declared it"
            );
        }
        Ok(())
    }
}
