//! Which nodes the cluster needs, and which it can do without.

use std::sync::Arc;

use raft_actor::Index;
use raft_actor::proto::{Membership, Replica};

use super::members::has_vote;
use super::{Oracle, Stored, is_quorum, is_viable};
use crate::sim::util::HostSet;

/// Where the log begins in a cluster that is founded by an import.
const IMPORTED_AT: u64 = 2;

impl Oracle {
    /// The cluster has been founded, and a quorum has stored that.
    pub(crate) fn is_established(&self) -> bool {
        self.settled().is_some()
    }

    /// The latest membership of which a quorum has stored that it is in force.
    fn settled(&self) -> Option<&Arc<Membership>> {
        self.memberships_in(self.commit).find(|membership| {
            let knows = |stored: &Stored| stored.state.hard_state.commit >= membership.id().index;
            is_quorum(membership, |replica| self.durable.get(&replica).is_some_and(knows))
        })
    }

    /// The memberships under which an election or a commit may yet be needed.
    fn needed(&self) -> impl Iterator<Item = &Arc<Membership>> {
        let oldest = self.settled().map(|membership| membership.id()).unwrap_or_default();
        self.memberships.range(oldest..).map(|(_, membership)| membership)
    }

    /// A quorum is of no use without a full voter that can catch up.
    fn has_quorum(&self, counts: impl Fn(Replica) -> bool) -> bool {
        let counts = |replica| counts(replica) && !self.lost.contains(&replica);
        self.needed().all(|m| is_quorum(m, counts) && self.has_state(m, counts))
    }

    /// Whether the intact voters would do, but that a witness's log begins after every full one ends.
    /// It may begin that late only where a full member's did, after a snapshot or an import.
    pub(crate) fn has_gap(&self, imports: bool) -> bool {
        let is_intact = |replica: Replica| !self.lost.contains(&replica);
        let latest = self.installed.max(Index(if imports { IMPORTED_AT } else { 0 }));
        self.membership().is_some_and(|m| {
            is_viable(&m, is_intact)
                && !self.has_state(&m, is_intact)
                && self.witness_start(&m, is_intact).index <= latest
        })
    }

    pub(crate) fn has_entries(&self, replica: Replica) -> bool {
        self.durable.get(&replica).is_some_and(|stored| stored.last.index > Index(0))
    }

    /// Whether the cluster keeps a quorum without `victim`, and a copy of any state that it imported.
    pub(crate) fn can_spare(&self, victim: Replica) -> bool {
        let has_copy =
            |it: &Replica| *it != victim && !self.lost.contains(it) && self.has_entries(*it);
        self.has_quorum(|replica| replica != victim)
            && (!self.imported || self.durable.keys().any(has_copy))
    }

    /// Whether an election or a commit may yet rest on the vote of `replica`.
    pub(crate) fn needs(&self, replica: Replica) -> bool {
        self.needed().any(|membership| has_vote(membership, replica))
    }

    /// The members of the first membership that have stored nothing.
    pub(crate) fn absent_founders(&self) -> Vec<Replica> {
        let founders = self.memberships.values().take(1).flat_map(|first| first.replicas());
        founders.filter(|founder| !self.durable.contains_key(founder)).collect()
    }

    pub(crate) fn possible_voters(&self) -> HostSet {
        let voters = self.needed().flat_map(|m| m.voters().union(m.outgoing()));
        voters.fold(0, |set, id| set | 1 << id.0)
    }

    /// Whether the nodes on these hosts need no others to elect a leader and commit.
    pub(crate) fn could_work(&self, group: HostSet) -> bool {
        let is_in = |replica: Replica| group >> replica.id.0 & 1 == 1;
        let knows = |r: &Replica| is_in(*r) && self.has_entries(*r) && !self.lost.contains(r);
        self.has_quorum(is_in) && self.durable.keys().any(knows)
    }

    /// Whether an intact log holds a membership that is needed and can have no quorum.
    pub(crate) fn is_stranded(&self) -> bool {
        let is_intact = |replica: Replica| !self.lost.contains(&replica);
        self.needed().filter(|membership| !is_viable(membership, is_intact)).any(|membership| {
            let mut logs = self.durable.iter().filter(|(replica, _)| is_intact(**replica));
            logs.any(|(_, stored)| self.holds(stored.last, membership.id()))
        })
    }

    /// Whether `replica`, started on what it has stored, could find itself the only voter.
    pub(crate) fn may_be_sole_voter(&self, replica: Replica) -> bool {
        let known = self.durable.get(&replica).map(|it| it.state.hard_state.commit);
        let in_force = self.memberships_in(self.commit).find(|m| Some(m.id().index) <= known);
        let mut possible = self.memberships.range(in_force.map(|m| m.id()).unwrap_or_default()..);
        possible.any(|(_, membership)| is_quorum(membership, |voter| voter == replica))
    }
}
