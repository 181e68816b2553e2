//! Raft's safety properties, checked against everything that any node does or stores.
//!
//! A term has one leader, which only appends. So the entry after which each term began is enough
//! to tell the whole content of a log from its last entry.

pub(crate) mod members;
mod quorums;
mod time;
pub(crate) mod witnesses;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use raft_actor::proto::{
    Ballot, Entry, Envelope, LogId, Membership, Message, Payload, RawNode, Ready, Replica,
};
use raft_actor::storage::LogState;
use raft_actor::{ClusterId, Index, NodeId, Role, Term};

use super::journal::{Journal, Moment};
use crate::sim::tally::Counter;
use crate::sim::util::{Check, ensure};

/// What one write left in a store.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stored {
    pub(crate) state: LogState,
    pub(crate) last: LogId,
}

/// The cluster was recovered from the log of one node of another.
#[derive(Clone, Copy)]
pub(crate) struct Recovery {
    pub(crate) survivor: Replica,
    /// The last index that the two clusters are known to share.
    pub(crate) shared: Index,
}

#[derive(Default)]
pub(crate) struct Oracle {
    pub(crate) recovery: Option<Recovery>,
    /// Some membership has had no quorum from its start, in a way that the guarantees allow for.
    pub(crate) relied_on_lost_disk: bool,
    /// Entries that have been seen for the first time, until they are taken from here.
    pub(crate) proposed: Vec<Entry>,
    /// The cluster was founded from a snapshot.
    pub(crate) imported: bool,
    /// Some entry has moved the cluster's time on.
    pub(crate) uses_time: bool,
    pub(crate) cluster: Option<ClusterId>,
    /// What each replica's store has reported durable.
    pub(crate) durable: BTreeMap<Replica, Stored>,
    /// Replicas whose files were wiped or damaged on purpose, unless they have started again.
    pub(crate) lost: BTreeSet<Replica>,
    /// How often that has been done.
    pub(crate) losses: u32,
    /// The latest entry that any node has taken for committed.
    pub(crate) commit: LogId,
    /// For each term, the latest entry that was first taken for committed in it.
    commits: BTreeMap<Term, LogId>,
    /// Each term's leader, and the last entry that it had when it stood.
    leaders: BTreeMap<Term, (Replica, LogId)>,
    /// Each replica's latest candidacy: its term, its last entry and its membership.
    candidacies: BTreeMap<Replica, (Term, LogId, Arc<Membership>)>,
    votes: BTreeMap<(Term, Replica), Replica>,
    /// The latest promise on which a lease may rest: in which term, and until when.
    promises: BTreeMap<Replica, (Term, u64)>,
    transfers: BTreeSet<(Term, Replica)>,
    /// Who has asked for pre-votes while it still followed a leader, and for which term.
    suspicions: BTreeSet<(Term, Replica)>,
    /// Where the log of a leader began as it offered a snapshot.
    log_starts: BTreeSet<LogId>,
    /// The latest snapshot from which a full member has caught up.
    installed: Index,
    entries: BTreeMap<LogId, Payload>,
    memberships: BTreeMap<LogId, Arc<Membership>>,
    /// The real time, in nanoseconds, before which no clock can have reached each entry's time.
    earliest: BTreeMap<LogId, u64>,
}

/// Written apart from the core's rule, so that a fault in that one shows.
pub(crate) fn is_quorum(membership: &Membership, agrees: impl Fn(Replica) -> bool) -> bool {
    let majority = |voters: &BTreeSet<NodeId>| {
        let replicas = voters.iter().filter_map(|id| membership.replica(*id));
        replicas.filter(|replica| agrees(*replica)).count() * 2 > voters.len()
    };
    majority(membership.voters())
        && (membership.outgoing().is_empty() || majority(membership.outgoing()))
}

/// Whether those that agree are a quorum with a full voter, without which no one could lead for long.
pub(crate) fn is_viable(membership: &Membership, agrees: impl Fn(Replica) -> bool) -> bool {
    membership.full_voters().filter_map(|id| membership.replica(id)).any(&agrees)
        && is_quorum(membership, agrees)
}

impl Oracle {
    /// The entry at `index` of the log that ends at `last`, or `last` if the log is shorter.
    pub(crate) fn entry_at(&self, mut last: LogId, index: Index) -> LogId {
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

    pub(crate) fn holds(&self, last: LogId, entry: LogId) -> bool {
        self.entry_at(last, entry.index) == entry
    }

    /// The memberships in the log that ends at `last`, latest first.
    fn memberships_in(&self, last: LogId) -> impl Iterator<Item = &Arc<Membership>> {
        let earlier = self.memberships.range(..=last).rev();
        earlier.filter(move |(id, _)| self.holds(last, **id)).map(|(_, membership)| membership)
    }

    /// The latest membership that is committed.
    pub(crate) fn membership(&self) -> Option<Arc<Membership>> {
        self.memberships_in(self.commit).next().cloned()
    }

    /// Whether any membership in force from index `since` on has passed `test`.
    pub(crate) fn was_in_force(&self, since: Index, test: impl Fn(&Membership) -> bool) -> bool {
        let mut memberships = self.memberships_in(self.commit);
        memberships.find(|m| test(m) || m.id().index <= since).is_some_and(|found| test(found))
    }

    /// There is none before an imported snapshot.
    pub(crate) fn committed_entry(&self, index: Index) -> Option<(LogId, &Payload)> {
        let id = self.entry_at(self.commit, index);
        self.entries.get(&id).map(|payload| (id, payload))
    }

    /// The leader of `term`, and the last index of the terms before.
    pub(crate) fn leader_of(&self, term: Term) -> Option<(NodeId, Index)> {
        self.leaders.get(&term).map(|(leader, last)| (leader.id, last.index))
    }

    /// The node that was elected last. It may have stopped since.
    pub(crate) fn leader(&self) -> Option<u64> {
        self.leaders.last_key_value().map(|(_, (leader, _))| leader.id.0)
    }

    /// A founding that reached no disk is as if it had never been.
    pub(crate) fn forget_founding(&mut self) {
        self.entries.clear();
        self.memberships.clear();
    }

    /// Goes on with a new cluster, whose log is `entry` after the survivor's, which ends at `last`.
    /// Returns how far that log agrees with what the old cluster committed.
    pub(crate) fn recover(
        &mut self,
        cluster: ClusterId,
        survivor: Replica,
        last: LogId,
        shared: Index,
        entry: &Entry,
    ) -> Index {
        let agrees = |index: &Index| self.holds(last, self.entry_at(self.commit, *index));
        let common = (0..=self.commit.index.0).rev().map(Index).find(agrees).unwrap_or_default();
        let old = std::mem::take(self);
        let is_kept = |id: &LogId| old.holds(last, *id);
        let entries = old.entries.iter().filter(|(id, _)| is_kept(id));
        self.entries.extend(entries.map(|(id, payload)| (*id, payload.clone())));
        let memberships = old.memberships.iter().filter(|(id, _)| is_kept(id));
        self.memberships.extend(memberships.map(|(id, membership)| (*id, membership.clone())));
        self.keep_stamps(&old, is_kept);
        self.leaders.extend(old.leaders.range(..=last.term));
        self.leaders.insert(entry.id.term, (survivor, last));
        if let Payload::Membership(membership) = &entry.payload {
            self.memberships.insert(entry.id, membership.clone());
        }
        self.entries.insert(entry.id, entry.payload.clone());
        (self.cluster, self.commit) = (Some(cluster), entry.id);
        self.recovery = Some(Recovery { survivor, shared });
        common
    }

    /// Checks consecutive entries against every other sighting of them.
    pub(crate) fn check_entries(&mut self, mut prev: Option<LogId>, entries: &[Entry]) -> Check {
        for entry @ Entry { id, payload } in entries {
            let known = self.entries.entry(*id).or_insert_with(|| {
                self.proposed.push(entry.clone());
                payload.clone()
            });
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

    /// Checks one batch of a node's effects. `drift` is the plan's bound on the error of clocks.
    pub(crate) fn observe(
        &mut self,
        journal: &Journal,
        drift: u64,
        me: Replica,
        core: &RawNode,
        ready: &Ready,
    ) -> Check {
        // A node can win and be deposed between two batches. Only its log then shows that it led.
        if ready.soft_state.is_some_and(|state| state.role != Role::Leader)
            && let Some(&(term, ..)) = self.candidacies.get(&me)
            && !self.leaders.contains_key(&term)
            && core.status().last.term == term
        {
            self.on_leader(journal, me, term)?;
        }
        match ready.soft_state.map(|state| (state.role, state.term)) {
            Some((Role::Candidate, term)) => self.on_candidate(me, term, core)?,
            Some((Role::Leader, term)) => self.on_leader(journal, me, term)?,
            _ => {}
        }
        for envelope in &ready.messages {
            self.on_message(journal, drift, envelope)?;
            match envelope.message {
                Message::Snapshot(_) => self.check_offer(core, me, envelope.to)?,
                Message::VoteRequest { ballot: Ballot::PreVote, .. } if core.leader().is_some() => {
                    self.suspicions.insert((envelope.term, me));
                }
                _ => {}
            }
        }
        if let Some(write) = &ready.write {
            self.check_entries(None, &write.entries)?;
            let is_change = |entry: &Entry| matches!(entry.payload, Payload::Membership(_));
            if core.soft_state().role == Role::Leader && write.entries.iter().any(is_change) {
                journal.reach(Moment::ProposedChange, me.id.0);
            }
        }
        if core.commit() > self.commit.index {
            self.on_commit(journal, me, core)?;
        }
        self.check_entries(None, &ready.committed)?;
        let restored = ready.restore.as_ref().map(|meta| meta.last);
        for id in ready.committed.last().map(|entry| entry.id).into_iter().chain(restored) {
            ensure!(
                self.holds(self.commit, id),
                "state machine safety: node {} applies {id}, but {} is committed",
                me.id,
                self.entry_at(self.commit, id.index)
            );
        }
        if let Some(last) = restored {
            // What follows that entry may have been acknowledged (Figure 13 of the Raft paper).
            let Stored { state, last: stored } = self.durable[&me];
            ensure!(
                state.hard_state.term < core.soft_state().term || !self.holds(stored, last),
                "durability: node {} drops a log through {stored} for a snapshot through {last}",
                me.id
            );
            if self.is_witness(me) {
                journal.count(Counter::WitnessStarted);
            } else {
                self.installed = self.installed.max(last.index);
            }
            journal.reach(Moment::InstallingSnapshot, me.id.0);
        }
        if !ready.fetches.is_empty() {
            journal.count(Counter::LogFetch);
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
        self.candidacies.insert(me, (term, last, membership));
        Ok(())
    }

    fn on_leader(&mut self, journal: &Journal, me: Replica, term: Term) -> Check {
        let id = me.id;
        let Some((_, last, membership)) = self.candidacies.remove(&me).filter(|it| it.0 == term)
        else {
            return Err(format!("one leader per term: node {id} leads term {term} unelected"));
        };
        let former = self.leader().map(|id| membership.priority(NodeId(id)));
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
        journal.count(Counter::Election);
        if self.transfers.contains(&(term, me)) {
            journal.count(Counter::Transfer);
            if former.is_some_and(|former| former < membership.priority(id)) {
                journal.count(Counter::Preferred);
            }
        } else if self.suspicions.contains(&(term, me)) {
            journal.count(Counter::Suspicion);
        } else if self.is_rescue(me, term, &membership) {
            journal.count(Counter::WitnessRescue);
        }
        journal.reach(Moment::Elected, id.0);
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

    fn on_message(&mut self, journal: &Journal, drift: u64, envelope: &Envelope) -> Check {
        let Envelope { from, to, term, ref message } = *envelope;
        if let Message::VoteRequest { ballot: Ballot::Election, .. }
        | Message::VoteReply { ballot: Ballot::Election, granted: true, .. } = message
            && let Some(&(promised_in, until)) = self.promises.get(&from)
        {
            ensure!(
                term <= promised_in || journal.now() >= until,
                "leases hold: node {} votes in term {term}, {} ms before its promise ends",
                from.id,
                until - journal.now()
            );
        }
        match *message {
            Message::HeartbeatReply { promise, .. } if !promise.is_zero() => {
                let on_fastest_clock = promise.as_millis() as u64 * 1000 / (1000 + drift);
                self.promises.insert(from, (term, journal.now() + on_fastest_clock));
            }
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
                journal.reach(Moment::Voted, from.id.0);
            }
            Message::Append { prev, ref entries, .. } => self.check_entries(Some(prev), entries)?,
            Message::Appended { through } => {
                let Stored { state, last } = self.durable[&from];
                let entry = self.entry_at(LogId::new(term, through), through);
                ensure!(
                    state.hard_state.term > term || self.holds(last, entry),
                    "durability: node {} acknowledges {entry} with only {last} on disk",
                    from.id
                );
                journal.reach(Moment::Acknowledged, from.id.0);
            }
            Message::TimeoutNow { .. } => journal.reach(Moment::HandingOver, from.id.0),
            _ => {}
        }
        Ok(())
    }

    fn on_commit(&mut self, journal: &Journal, me: Replica, core: &RawNode) -> Check {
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
        for rival in membership.replicas() {
            let last = last_of(rival);
            ensure!(
                self.holds(last, commit) || !is_quorum(&membership, |v| last_of(v) <= last),
                "leader completeness: node {} commits {commit}, but the log of node {} ends at \
                 {last} and could still win an election",
                me.id,
                rival.id
            );
        }

        journal.reach(Moment::Committed, me.id.0);
        if membership.id() != before.id() {
            if membership.is_joint() {
                journal.count(Counter::JointState);
                journal.reach(Moment::Joint, me.id.0);
            }
            members::count_changes(journal, me.id, &before, &membership);
        }
        Ok(())
    }
}
