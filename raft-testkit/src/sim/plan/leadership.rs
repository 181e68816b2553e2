//! What a seed decides about who leads: suspicion, priorities and witnesses.

use std::time::Duration;

use fastrand::Rng;
use raft_actor::{Config, NodeId};

use super::{Plan, pick};
use crate::sim::util::{ALL_HOSTS, HostSet};

/// A member's priority is below this. A second process declares this one.
pub(crate) const PRIORITIES: u32 = 4;

#[derive(Debug, Default)]
pub(crate) struct LeadershipPlan {
    suspect_after: Option<Duration>,
    /// The ids that have `suspect_after`. They do without leases, even if the others have them.
    suspicious: HostSet,
    /// Nodes start with priorities, and the operator changes them.
    pub(crate) has_priorities: bool,
    /// The ids that begin as witnesses. Some may never be started.
    pub(crate) witnesses: HostSet,
    max_witness_bytes: Option<u64>,
}

impl LeadershipPlan {
    /// At least a third of the runs have none of the three.
    pub(super) fn draw(rng: &mut Rng, plan: &Plan) -> LeadershipPlan {
        let mut drawn = LeadershipPlan::default();
        if rng.u8(..3) == 0 {
            return drawn;
        }
        let raft = &plan.config.raft;
        if raft.pre_vote && rng.u8(..3) == 0 {
            drawn.suspect_after = Some(Duration::from_millis(pick(rng, &[100, 200, 300, 300])));
            let is_mixed = raft.lease_reads || rng.u8(..4) == 0;
            drawn.suspicious = if is_mixed { rng.u64(..) } else { ALL_HOSTS };
        }
        drawn.has_priorities = rng.bool();
        for _ in 0..pick(rng, &[0, 1, 1, 2]) {
            let newcomers = if plan.changes_members && rng.u8(..3) == 0 { 2 } else { 0 };
            let id = rng.u64(1..=plan.grows_to + newcomers);
            // Some founder must hold the state, and only the first can import it.
            let is_full = |it: u64| it != id && drawn.witnesses >> it & 1 == 0;
            if (1..=if plan.imports { 1 } else { plan.founders }).any(is_full) {
                drawn.witnesses |= 1 << id;
            }
        }
        drawn.max_witness_bytes = pick(rng, &[None, None, Some(800), Some(4000)]);
        drawn
    }

    pub(crate) fn has_witnesses(&self) -> bool {
        self.witnesses != 0
    }

    pub(crate) fn has_suspicion(&self) -> bool {
        self.suspect_after.is_some()
    }

    /// Whether only some of the nodes may have `suspect_after`.
    pub(crate) fn has_mixed_suspicion(&self) -> bool {
        self.has_suspicion() && self.suspicious != ALL_HOSTS
    }

    /// Whether a run can write as much as `max_witness_bytes`.
    pub(crate) fn may_reach_witness_limit(&self) -> bool {
        self.max_witness_bytes.is_some()
    }

    /// Gives node `id` its own settings, but for its priority and its kind.
    pub(crate) fn configure(&self, id: NodeId, config: &mut Config) {
        if self.suspicious >> id.0 & 1 == 1 {
            (config.raft.suspect_after, config.raft.lease_reads) = (self.suspect_after, false);
        }
        config.max_witness_bytes = self.max_witness_bytes.unwrap_or(config.max_witness_bytes);
    }
}
