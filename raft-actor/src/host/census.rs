//! One look over all of a host's replicas, which wakes none of them.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use raft_proto::GroupId;

use super::ReplicaCounts;
use super::replicas::{Slot, State};
use super::site::Site;
use crate::StateMachine;
use crate::hosted::Fitness;

/// How many failed replicas are given with their causes.
const MAX_FAILURES: usize = 16;

#[derive(Default)]
pub(super) struct Census {
    pub(super) counts: ReplicaCounts,
    /// The replicas that cannot be counted on for a quorum.
    pub(super) unfit: Vec<GroupId>,
    /// Those that the host has had from its start, and that are still finding their feet.
    pub(super) unsettled: Vec<GroupId>,
    /// The first few that have failed.
    pub(super) failures: BTreeMap<GroupId, String>,
    pub(super) commands: u64,
    /// The most in any one group.
    pub(super) witness_bytes: u64,
}

impl Census {
    pub(super) fn take<S: StateMachine>(site: &Site<S>) -> Census {
        let (mut census, signs) = (Census::default(), site.commons.roster.signs());
        for (&group, Slot { state, is_awaited }) in site.replicas.table().iter() {
            let (counts, mut has_settled, mut is_fit) = (&mut census.counts, false, false);
            counts.hosted += 1;
            match state {
                State::Pending => {}
                State::Running(running) => {
                    let standing = running.seat.standing();
                    has_settled = standing.has_been_fit || standing.fitness == Fitness::Stranded;
                    // One that waits to be woken may have missed anything.
                    is_fit = standing.fitness == Fitness::Fit && !running.seat.must_wake(&signs);
                    counts.led += usize::from(standing.leader == Some(site.id));
                    counts.asleep += usize::from(standing.asleep);
                    census.commands += running.node.shared().commands.load(Relaxed);
                    census.witness_bytes = census.witness_bytes.max(running.seat.witness_bytes());
                }
                State::Failed(reason) => {
                    counts.failed += 1;
                    if counts.failed <= MAX_FAILURES {
                        census.failures.insert(group, reason.clone());
                    }
                }
            }
            census.unfit.extend((!is_fit).then_some(group));
            census.unsettled.extend((*is_awaited && !has_settled).then_some(group));
        }
        census.counts.unready = census.unfit.len() - census.counts.failed;
        census
    }
}
