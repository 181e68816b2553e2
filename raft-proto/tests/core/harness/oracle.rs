//! Sees everything that the nodes do, and checks the safety properties of the Raft paper's Figure 3.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use raft_proto::{Entry, Index, LogId, Membership, Payload, Replica, SnapshotMeta, Term};

#[derive(Debug, Default)]
pub(crate) struct Oracle {
    /// Every entry ever sent or written, with the one before it.
    entries: BTreeMap<LogId, (LogId, Entry)>,
    /// The first entry of each term.
    firsts: BTreeMap<Term, LogId>,
    /// The latest entry committed in each term.
    commits: BTreeMap<Term, LogId>,
    /// The leader of each term, and how far its log has grown.
    leaders: BTreeMap<Term, (Replica, Index)>,
    memberships: Vec<Arc<Membership>>,
    commands: BTreeSet<Bytes>,
    pub(crate) proposed: BTreeMap<Bytes, Term>,
    pub(crate) committed: Vec<Entry>,
}

impl Oracle {
    pub(crate) fn commit(&self) -> Index {
        Index(self.committed.len() as u64)
    }

    pub(crate) fn is_committed(&self, command: &Bytes) -> bool {
        self.commands.contains(command)
    }

    pub(crate) fn membership_at(&self, index: Index) -> Arc<Membership> {
        self.memberships.iter().rfind(|m| m.id().index <= index).cloned().unwrap_or_default()
    }

    /// Whether any membership has listed `replica` as a witness.
    pub(crate) fn is_witness(&self, replica: Replica) -> bool {
        self.memberships.iter().any(|it| it.contains(replica) && it.is_witness(replica.id))
    }

    pub(crate) fn saw_leader(&mut self, leader: Replica, last: LogId) {
        let (known, end) = self.leaders.entry(last.term).or_insert((leader, last.index));
        assert_eq!(*known, leader, "election safety: two leaders in term {}", last.term);
        assert!(last.index >= *end, "leader append-only: the log shrank to {last}");
        *end = last.index;
    }

    pub(crate) fn saw_entries(&mut self, mut prev: LogId, entries: &[Entry]) {
        for entry in entries {
            // By induction, two logs that share an entry share all before it.
            match self.entries.get(&entry.id) {
                Some(known) => assert_eq!((known.0, &known.1), (prev, entry), "log matching"),
                None => self.saw_new_entry(prev, entry),
            }
            prev = entry.id;
        }
    }

    fn saw_new_entry(&mut self, prev: LogId, entry: &Entry) {
        self.entries.insert(entry.id, (prev, entry.clone()));
        if entry.id.term > prev.term {
            self.firsts.insert(entry.id.term, entry.id);
            if let Some((_, committed)) = self.commits.range(..entry.id.term).next_back() {
                self.assert_descends(entry.id, *committed);
            }
        }
        if let Payload::Membership(_) = entry.payload {
            let pending = self.chain(prev).take_while(|e| e.id.index > self.commit());
            let changes = pending.filter(|e| matches!(e.payload, Payload::Membership(_)));
            assert_eq!(changes.count(), 0, "a change at {} while another is pending", entry.id);
        }
    }

    /// The entry `id`, then each before it.
    fn chain(&self, id: LogId) -> impl Iterator<Item = &Entry> {
        std::iter::successors(self.entries.get(&id), |(prev, _)| self.entries.get(prev))
            .map(|(_, entry)| entry)
    }

    fn assert_descends(&self, first: LogId, committed: LogId) {
        let there = self.chain(first).map(|e| e.id).find(|id| id.index <= committed.index);
        assert_eq!(there, Some(committed), "leader completeness in term {}", first.term);
    }

    /// The leader of `id.term` has committed through `id`.
    pub(crate) fn saw_commit(&mut self, id: LogId) {
        let fresh = self.chain(id).take_while(|entry| entry.id.index > self.commit());
        let fresh: Vec<Entry> = fresh.cloned().collect();
        assert_eq!(fresh.len() as u64, id.index.since(self.commit()), "no log holds {id}");
        for first in self.firsts.range(id.term.next()..).map(|(_, first)| *first) {
            self.assert_descends(first, id);
        }
        if let Some(last) = self.committed.last() {
            self.assert_descends(id, last.id);
        }
        self.commits.insert(id.term, id);
        for entry in fresh.into_iter().rev() {
            match &entry.payload {
                Payload::Membership(membership) => self.memberships.push(membership.clone()),
                Payload::Command(command) => {
                    assert!(self.commands.insert(command.clone()), "{command:?} committed twice");
                    assert_eq!(self.proposed.get(command), Some(&entry.id.term), "{command:?}");
                }
                _ => {}
            }
            self.committed.push(entry);
        }
    }

    pub(crate) fn saw_applied(&self, entry: &Entry) {
        let committed = self.committed.get(entry.id.index.0 as usize - 1);
        assert_eq!(committed, Some(entry), "state machine safety");
    }

    pub(crate) fn saw_snapshot(&self, meta: &SnapshotMeta) {
        assert_eq!(self.committed[meta.last.index.0 as usize - 1].id, meta.last);
        // A witness may be started where the leader no longer knows the membership.
        if *meta.membership != Membership::default() {
            assert_eq!(meta.membership, self.membership_at(meta.last.index));
        }
    }
}
