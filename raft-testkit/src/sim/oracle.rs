//! Raft's safety properties, checked against everything that any node does or stores.
//!
//! A term has one leader, which only appends. So the entry after which each term began is enough
//! to tell the whole content of a log from its last entry.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use raft_actor::proto::{
    Ballot, Entry, Envelope, LogId, Membership, Message, Payload, RawNode, Ready, Replica,
};
use raft_actor::storage::LogState;
use raft_actor::{ClusterId, Index, NodeId, Role, Term};

use super::tally::Seen;
use super::world::{Check, Moment, World};

macro_rules! ensure {
    ($holds:expr, $($reason:tt)*) => {
        let holds: bool = $holds;
        if !holds {
            return Err(format!($($reason)*));
        }
    };
}
pub(super) use ensure;

/// What one write left in a store.
#[derive(Clone, Copy, Debug)]
pub(super) struct Stored {
    pub(super) state: LogState,
    pub(super) last: LogId,
}

#[derive(Default)]
pub(super) struct Oracle {
    pub(super) cluster: Option<ClusterId>,
    /// What each replica's store has reported durable.
    pub(super) durable: BTreeMap<Replica, Stored>,
    /// Replicas whose files were wiped or damaged on purpose.
    pub(super) lost: BTreeSet<Replica>,
    /// The latest entry that any node has taken for committed.
    pub(super) commit: LogId,
    /// For each term, the latest entry that was first taken for committed in it.
    commits: BTreeMap<Term, LogId>,
    /// Each term's leader, and the last entry that it had when it stood.
    leaders: BTreeMap<Term, (Replica, LogId)>,
    /// Each replica's latest candidacy: its term, its last entry and its membership.
    standing: BTreeMap<Replica, (Term, LogId, Arc<Membership>)>,
    votes: BTreeMap<(Term, Replica), Replica>,
    transfers: BTreeSet<(Term, Replica)>,
    entries: BTreeMap<LogId, Payload>,
    memberships: BTreeMap<LogId, Arc<Membership>>,
}

/// Written apart from the core's rule, so that a fault in that one shows.
fn is_quorum(membership: &Membership, agrees: impl Fn(Replica) -> bool) -> bool {
    let majority = |voters: &BTreeSet<NodeId>| {
        let replicas = voters.iter().filter_map(|id| membership.replica(*id));
        replicas.filter(|replica| agrees(*replica)).count() * 2 > voters.len()
    };
    majority(membership.voters())
        && (membership.outgoing().is_empty() || majority(membership.outgoing()))
}

impl Oracle {
    /// The entry at `index` of the log that ends at `last`, or `last` if the log is shorter.
    pub(super) fn entry_at(&self, mut last: LogId, index: Index) -> LogId {
        while let Some((_, before)) = self.leaders.get(&last.term)
            && index <= before.index
        {
            last = *before;
        }
        if index == Index(0) {
            LogId::default()
        } else {
            LogId::new(last.term, index.min(last.index))
        }
    }

    pub(super) fn holds(&self, last: LogId, entry: LogId) -> bool {
        self.entry_at(last, entry.index) == entry
    }

    /// The memberships in the log that ends at `last`, latest first.
    fn memberships_in(&self, last: LogId) -> impl Iterator<Item = &Arc<Membership>> {
        let earlier = self.memberships.range(..=last).rev();
        earlier.filter(move |(id, _)| self.holds(last, **id)).map(|(_, membership)| membership)
    }

    /// The latest membership that is committed.
    pub(super) fn membership(&self) -> Option<Arc<Membership>> {
        self.memberships_in(self.commit).next().cloned()
    }

    /// Whether any membership in force from index `since` on has passed `test`.
    pub(super) fn was_in_force(&self, since: Index, test: impl Fn(&Membership) -> bool) -> bool {
        let mut memberships = self.memberships_in(self.commit);
        memberships.find(|m| test(m) || m.id().index <= since).is_some_and(|found| test(found))
    }

    /// The node that was elected last. It may have stopped since.
    pub(super) fn leader(&self) -> Option<u64> {
        self.leaders.last_key_value().map(|(_, (leader, _))| leader.id.0)
    }

    /// Whether every membership that may yet be needed keeps a quorum without `victim`.
    pub(super) fn can_spare(&self, victim: Replica) -> bool {
        let is_known = |membership: &&Arc<Membership>| {
            let knows = |stored: &Stored| stored.state.hard_state.commit >= membership.id().index;
            is_quorum(membership, |replica| self.durable.get(&replica).is_some_and(knows))
        };
        let Some(oldest) = self.memberships_in(self.commit).find(is_known) else { return false };
        self.memberships.range(oldest.id()..).all(|(_, membership)| {
            // A learner that is about to be the second voter is as good as needed.
            let awaited = membership.voters().len() == 1
                && membership.member(victim.id).is_some_and(|member| member.aspiring);
            !awaited && is_quorum(membership, |r| r != victim && !self.lost.contains(&r))
        })
    }

    /// Checks consecutive entries against every other sighting of them.
    pub(super) fn see(&mut self, mut prev: Option<LogId>, entries: &[Entry]) -> Check {
        for Entry { id, payload } in entries {
            let known = self.entries.entry(*id).or_insert_with(|| payload.clone());
            ensure!(known == payload, "log matching: {id} is both {known:?} and {payload:?}");
            if let Some(prev) = prev.replace(*id) {
                let follows = prev.index + 1 == id.index && self.holds(*id, prev);
                ensure!(follows, "log matching: {id} comes after {prev} in only some logs");
            }
            if let Payload::Membership(membership) = payload {
                self.memberships.insert(*id, membership.clone());
            }
        }
        Ok(())
    }

    pub(super) fn observe(
        &mut self,
        world: &World,
        me: Replica,
        core: &RawNode,
        ready: &Ready,
    ) -> Check {
        // A node can win and be deposed between two batches. Only its log then shows that it led.
        if ready.soft_state.is_some_and(|state| state.role != Role::Leader)
            && let Some(&(term, ..)) = self.standing.get(&me)
            && !self.leaders.contains_key(&term)
            && core.status().last.term == term
        {
            self.on_leader(world, me, term)?;
        }
        match ready.soft_state.map(|state| (state.role, state.term)) {
            Some((Role::Candidate, term)) => self.on_candidate(me, term, core)?,
            Some((Role::Leader, term)) => self.on_leader(world, me, term)?,
            _ => {}
        }
        for envelope in &ready.messages {
            self.on_message(world, envelope)?;
        }
        if let Some(write) = &ready.write {
            self.see(None, &write.entries)?;
            let is_change = |entry: &Entry| matches!(entry.payload, Payload::Membership(_));
            if core.soft_state().role == Role::Leader && write.entries.iter().any(is_change) {
                world.reach(Moment::ProposedChange, me.id.0);
            }
        }
        if core.commit() > self.commit.index {
            self.on_commit(world, me, core)?;
        }
        self.see(None, &ready.committed)?;
        let restored = ready.restore.as_ref().map(|meta| meta.last);
        for id in ready.committed.last().map(|entry| entry.id).into_iter().chain(restored) {
            ensure!(
                self.holds(self.commit, id),
                "state machine safety: node {} applies {id}, but {} is committed",
                me.id,
                self.entry_at(self.commit, id.index)
            );
        }
        if restored.is_some() {
            world.reach(Moment::InstallingSnapshot, me.id.0);
        }
        if !ready.fetches.is_empty() {
            world.count(Seen::LogFetch);
        }
        Ok(())
    }

    fn on_candidate(&mut self, me: Replica, term: Term, core: &RawNode) -> Check {
        let (last, membership) = (core.status().last, core.membership().clone());
        let newer = self.memberships_in(last).take_while(|m| m.id() > membership.id()).count();
        ensure!(
            newer <= 1,
            "overlapping quorums: node {} stands in term {term} with a membership {newer} changes \
             behind its log",
            me.id
        );
        self.standing.insert(me, (term, last, membership));
        Ok(())
    }

    fn on_leader(&mut self, world: &World, me: Replica, term: Term) -> Check {
        let id = me.id;
        let Some((_, last, membership)) = self.standing.remove(&me).filter(|it| it.0 == term)
        else {
            return Err(format!("one leader per term: node {id} leads term {term} unelected"));
        };
        if let Some((other, _)) = self.leaders.insert(term, (me, last)) {
            return Err(format!("one leader per term: {} and {id} both lead {term}", other.id));
        }
        self.on_vote(me, term, me)?;
        ensure!(
            is_quorum(&membership, |voter| self.votes.get(&(term, voter)) == Some(&me)),
            "one leader per term: node {id} leads term {term} without a quorum of {membership:?}"
        );
        if let Some((_, committed)) = self.commits.range(..term).next_back() {
            ensure!(
                self.holds(last, *committed),
                "leader completeness: node {id} leads term {term} without {committed}"
            );
        }
        world.count(Seen::Election);
        if self.transfers.contains(&(term, me)) {
            world.count(Seen::Transfer);
        }
        world.reach(Moment::Elected, id.0);
        Ok(())
    }

    fn on_vote(&mut self, voter: Replica, term: Term, candidate: Replica) -> Check {
        let (id, first) = (voter.id, *self.votes.entry((term, voter)).or_insert(candidate));
        ensure!(first == candidate, "one vote per term: node {id} votes twice in term {term}");
        let stored = self.durable[&voter].state.hard_state;
        ensure!(
            stored.term > term || (stored.term, stored.vote) == (term, Some(candidate)),
            "durability: node {id} votes in term {term} before its vote is on disk"
        );
        Ok(())
    }

    fn on_message(&mut self, world: &World, envelope: &Envelope) -> Check {
        let Envelope { from, to, term, ref message } = *envelope;
        match *message {
            Message::VoteRequest { ballot: Ballot::PreVote, .. }
            | Message::VoteReply { ballot: Ballot::PreVote, .. } => {}
            Message::VoteRequest { ballot, .. } => {
                if ballot == Ballot::Transfer {
                    self.transfers.insert((term, from));
                }
                self.on_vote(from, term, from)?;
            }
            Message::VoteReply { granted: true, .. } => {
                self.on_vote(from, term, to)?;
                world.reach(Moment::Voted, from.id.0);
            }
            Message::Append { prev, ref entries, .. } => self.see(Some(prev), entries)?,
            Message::Appended { through } => {
                let Stored { state, last } = self.durable[&from];
                let entry = self.entry_at(LogId::new(term, through), through);
                ensure!(
                    state.hard_state.term > term || self.holds(last, entry),
                    "durability: node {} acknowledges {entry} with only {last} on disk",
                    from.id
                );
                world.reach(Moment::Acknowledged, from.id.0);
            }
            Message::TimeoutNow { .. } => world.reach(Moment::HandingOver, from.id.0),
            _ => {}
        }
        Ok(())
    }

    fn on_commit(&mut self, world: &World, me: Replica, core: &RawNode) -> Check {
        let (status, before) = (core.status(), self.membership());
        let commit = self.entry_at(status.last, status.commit);
        ensure!(
            self.holds(commit, self.commit),
            "state machine safety: node {} commits {commit}, in a log without {}",
            me.id,
            self.commit
        );
        self.commit = commit;
        self.commits.insert(commit.term, commit);
        let (Some(before), Some(membership)) = (before, self.membership()) else { return Ok(()) };

        // Waiting for the wrong node to win would miss most faults, so ask whether it could.
        let last_of = |replica| self.durable.get(&replica).map(|s| s.last).unwrap_or_default();
        for rival in membership.members().filter_map(|(id, _)| membership.replica(id)) {
            let last = last_of(rival);
            ensure!(
                self.holds(last, commit) || !is_quorum(&membership, |v| last_of(v) <= last),
                "leader completeness: node {} commits {commit}, but the log of node {} ends at \
                 {last} and could still win an election",
                me.id,
                rival.id
            );
        }

        world.reach(Moment::Committed, me.id.0);
        if membership.id() != before.id() {
            if membership.is_joint() {
                world.count(Seen::JointState);
                world.reach(Moment::Joint, me.id.0);
            }
            let is_back = |id: &NodeId| {
                before.member(*id).is_some_and(|member| member.aspiring) && !before.is_voter(*id)
            };
            if membership.voters().iter().any(is_back) {
                world.count(Seen::Healed);
            }
        }
        Ok(())
    }
}
