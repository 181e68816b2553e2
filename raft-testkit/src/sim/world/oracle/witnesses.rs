//! What witnesses must keep, and when they can bring a full voter up to date.

use raft_actor::Term;
use raft_actor::proto::{LogId, Membership, RawNode, Replica};

use super::Oracle;
use crate::sim::tally::Counter;
use crate::sim::util::{Check, HostSet, ensure};
use crate::sim::world::journal::Journal;

pub(crate) fn has_voting_witness(membership: &Membership) -> bool {
    membership.all_voters().any(|id| membership.is_witness(id))
}

/// Its full voters, outgoing ones too.
fn full_voters(membership: &Membership) -> impl Iterator<Item = Replica> {
    let full = membership.all_voters().filter(|id| !membership.is_witness(*id));
    full.filter_map(|id| membership.replica(id))
}

impl Oracle {
    fn has_stored(&self, replica: Replica, entry: LogId) -> bool {
        self.holds(self.durable.get(&replica).map(|it| it.last).unwrap_or_default(), entry)
    }

    /// Whether `replica` has ever been listed as a witness.
    pub(super) fn is_witness(&self, replica: Replica) -> bool {
        let listed = self.memberships.values().rfind(|it| it.contains(replica));
        listed.is_some_and(|membership| membership.is_witness(replica.id))
    }

    /// `me` drops its own log through `base`. While a witness votes, every full voter must have that.
    pub(crate) fn check_cut(&self, journal: &Journal, me: Replica, base: LogId) -> Check {
        if self.is_witness(me) {
            journal.count(Counter::WitnessCut);
        }
        // A full member may have chosen its cut before it knew that a witness votes.
        let guarded = self.memberships_in(self.commit).take_while(|it| has_voting_witness(it));
        let binds = guarded.last().is_some_and(|it| self.is_witness(me) || base >= it.id());
        let Some(membership) = self.membership().filter(|_| binds) else { return Ok(()) };
        // A voter that is on its way out is not waited for when the first witness comes in.
        let staying = membership.full_voters().filter_map(|id| membership.replica(id));
        for voter in staying.filter(|it| *it != me && !self.lost.contains(it)) {
            ensure!(
                self.has_stored(voter, base),
                "witnesses: node {} cuts its log at {base}, which the full voter {} lacks",
                me.id,
                voter.id
            );
        }
        Ok(())
    }

    /// A witness sends a full member no snapshot.
    pub(super) fn check_offer(&mut self, core: &RawNode, from: Replica, to: Replica) -> Check {
        ensure!(
            !self.is_witness(from) || self.is_witness(to),
            "witnesses: node {} has no state, and sends a snapshot to node {}",
            from.id,
            to.id
        );
        self.log_starts.insert(core.status().base);
        Ok(())
    }

    /// `me` restores a snapshot through `last`. A witness must then get all of a leader's log.
    pub(crate) fn check_start(&self, me: Replica, last: LogId) -> Check {
        ensure!(
            !self.is_witness(me) || self.log_starts.contains(&last),
            "witnesses: node {} starts at {last}, where no leader's log began",
            me.id
        );
        Ok(())
    }

    /// Whether one of these replicas is a full voter, whose log reaches that of each witness among
    /// them. Otherwise it needs a snapshot, which a witness cannot send.
    pub(super) fn has_state(
        &self,
        membership: &Membership,
        counts: impl Fn(Replica) -> bool,
    ) -> bool {
        let start = self.witness_start(membership, &counts);
        let mut full = membership.full_voters().filter_map(|id| membership.replica(id));
        full.any(|it| counts(it) && self.has_stored(it, start))
    }

    /// The latest entry at which the log of a voting witness begins, among those that count.
    pub(super) fn witness_start(
        &self,
        membership: &Membership,
        counts: impl Fn(Replica) -> bool,
    ) -> LogId {
        let witnesses = membership.all_voters().filter(|id| membership.is_witness(*id));
        let witnesses = witnesses.filter_map(|id| membership.replica(id)).filter(|it| counts(*it));
        let starts = witnesses.filter_map(|it| self.durable.get(&it)).map(|it| it.state.base);
        starts.max().unwrap_or_default()
    }

    /// Whether a witness votes, and some full voter has lost its disk or is on a `broken` host.
    pub(crate) fn misses_full_voter(&self, broken: HostSet) -> bool {
        let is_away = |it: Replica| self.lost.contains(&it) || broken >> it.id.0 & 1 == 1;
        self.membership().is_some_and(|it| has_voting_witness(&it) && full_voters(&it).any(is_away))
    }

    /// Whether a witness has won `term` with the votes only of full voters that could not have.
    pub(super) fn is_rescue(&self, me: Replica, term: Term, them: &Membership) -> bool {
        let mut backers = full_voters(them).filter(|it| self.votes.get(&(term, *it)) == Some(&me));
        them.is_witness(me.id) && backers.all(|it| !self.has_stored(it, self.commit))
    }
}
