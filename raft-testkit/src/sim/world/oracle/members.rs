//! Who comes into the membership, and what it records about them.

use raft_actor::NodeId;
use raft_actor::proto::{Membership, Replica};

use super::Oracle;
use crate::sim::plan::leadership::PRIORITIES;
use crate::sim::tally::Counter;
use crate::sim::util::{Check, ensure};
use crate::sim::world::journal::{Journal, Moment};

// The keys of a membership's attributes, as in `docs/disk-format.md`.
const APP_VERSION: u16 = 1;
const METADATA: u16 = 2;

/// The application version that is recorded for a member, or with no `owner`, for the cluster.
pub(crate) fn version_in(membership: &Membership, owner: Option<NodeId>) -> u32 {
    let bytes = membership.attribute(owner, APP_VERSION).and_then(|bytes| bytes.first_chunk());
    bytes.map_or(0, |bytes| u32::from_le_bytes(*bytes))
}

/// What a host's process declares as its metadata.
pub(crate) fn metadata(host: u64, edition: u64) -> String {
    format!("{host}/{edition}")
}

pub(crate) fn has_vote(membership: &Membership, replica: Replica) -> bool {
    membership.contains(replica) && membership.all_voters().any(|id| id == replica.id)
}

/// Fails if a full voter has a higher priority than `leader`.
pub(crate) fn check_preferred(
    membership: &Membership,
    leader: u64,
    priority: impl Fn(NodeId) -> u32,
) -> Check {
    let better = membership.full_voters().find(|id| priority(*id) > priority(NodeId(leader)));
    better.map_or(Ok(()), |id| Err(format!("node {leader} leads, and {id} has a higher priority")))
}

impl Oracle {
    /// The cluster's application version, as of the latest commit.
    pub(crate) fn version(&self) -> u32 {
        self.membership().map_or(0, |membership| version_in(&membership, None))
    }

    /// Checks a membership that has just been proposed against those before it.
    /// A group that moves `may_return` to a replica that its host has yet to remove.
    pub(crate) fn check_succession(&self, next: &Membership, may_return: bool) -> Check {
        for (id, _) in next.members() {
            let bytes = next.attribute(Some(id), METADATA);
            ensure!(
                bytes.is_none_or(|bytes| bytes.starts_with(format!("{id}/").as_bytes())),
                "identity: node {id} is given the metadata of another process, {bytes:?}"
            );
            ensure!(
                next.priority(id) < PRIORITIES,
                "identity: node {id} is given the priority of another process"
            );
        }
        let Some(before) = self.memberships_in(next.id()).nth(1) else { return Ok(()) };
        for replica in next.replicas().filter(|it| !before.contains(*it) && !may_return) {
            // A founder that has never seen a term was a voter in name only.
            let has_term =
                self.durable.get(&replica).is_some_and(|it| it.state.hard_state.term.0 > 0);
            ensure!(
                !has_term || !self.memberships_in(before.id()).any(|m| has_vote(m, replica)),
                "out for good: node {} returns as the incarnation that was once a voter",
                replica.id
            );
        }
        let (old, new) = (version_in(before, None), version_in(next, None));
        ensure!(new >= old, "versions: the cluster's version falls from {old} to {new}");
        let lagging = next.members().map(|(id, _)| id).find(|id| version_in(next, Some(*id)) < new);
        match lagging.filter(|_| new > old) {
            Some(id) => Err(format!("versions: the cluster rises to {new}, while node {id} lags")),
            None => Ok(()),
        }
    }
}

/// Counts what has become of the members, now that `leader` has committed `after`.
pub(super) fn count_changes(
    journal: &Journal,
    leader: NodeId,
    before: &Membership,
    after: &Membership,
) {
    let is_back = |id: &NodeId| {
        before.member(*id).is_some_and(|member| member.aspiring) && !before.is_voter(*id)
    };
    if after.voters().iter().any(is_back) {
        journal.count(Counter::AspirantPromoted);
    }
    for (id, member) in after.members() {
        let count_witness = |counter| after.is_witness(id).then(|| journal.count(counter));
        if after.is_voter(id) && !before.is_voter(id) {
            count_witness(Counter::WitnessPromoted);
        }
        match before.member(id) {
            Some(old) if old.incarnation != member.incarnation => {
                journal.count(Counter::Healed);
                count_witness(Counter::WitnessHealed);
                if before.is_witness(id) != after.is_witness(id) {
                    journal.count(Counter::KindChanged);
                }
            }
            None if member.aspiring => {
                let returns = before.retired().contains(&id);
                journal.count(if returns { Counter::Return } else { Counter::Join });
                count_witness(Counter::WitnessJoined);
                journal.reach(Moment::Admitted, id.0);
            }
            _ => {}
        }
    }
    if version_in(after, None) > version_in(before, None) {
        journal.count(Counter::VersionRise);
        journal.reach(Moment::VersionRaised, leader.0);
    }
}
