//! Keeps the log that a full voter lacks, so that a witness can pass it on.
//!
//! A witness has no snapshot to send. So it must keep every entry after the *floor*: the index through
//! which every full voter holds the log. The leader works the floor out, and tells all members. Full
//! members keep those entries too, since a witness that falls behind gets them from whoever leads.
//!
//! While a full voter is away, the floor stands still and the logs grow. Once that voter lacks
//! `max_witness_bytes`, the leader has all members refuse their callers' proposals.
//!
//! # Why no full voter is stranded
//!
//! The floor is a committed index, and no voter loses an entry that is committed. So it stays true, and
//! a node that has yet to be told one cuts nothing. That leaves changes of the voters. A learner is
//! promoted only once it holds a recent commit index, and the first witness only once every full voter
//! does. The floor never passes that index, nor does it rise while a change is under way.
//!
//! # After a restart
//!
//! The floor is not stored. A leader that has lost it is reminded by a member that has not. If all have
//! lost it, what an absent voter lacks is measured from where the witness's log begins.

use std::time::Duration;

use raft_proto::{Entry, Index, NodeId};

use super::Backlog;
use crate::control::Note;
use crate::view::View;

pub(crate) struct Retention {
    is_witness: bool,
    backlog: Backlog,
    floor: Index,
    /// On a leader: where a witness's log is known to begin.
    witness_base: Index,
    /// On a leader: what the full voter that is furthest behind lacks.
    lacking: u64,
    /// Why proposals are refused, if they are.
    refusal: Option<String>,
    tell_at: Duration,
}

impl Retention {
    pub(crate) fn new(is_witness: bool, backlog: Backlog) -> Retention {
        let (floor, witness_base, tell_at) = (Index(0), Index(0), Duration::ZERO);
        Retention { is_witness, backlog, floor, witness_base, lacking: 0, refusal: None, tell_at }
    }

    pub(crate) fn on_committed(&mut self, entries: &[Entry]) {
        entries.iter().for_each(|entry| self.backlog.count(entry));
    }

    /// The highest index at which the log may be cut.
    pub(crate) fn limit_of_cuts(&self, view: &View) -> Index {
        if self.is_witness || has_witness(view) { self.floor } else { Index(u64::MAX) }
    }

    pub(crate) fn refusal(&self) -> Option<&str> {
        self.refusal.as_deref()
    }

    pub(crate) fn lacking(&self) -> u64 {
        self.lacking
    }

    /// Whether followers go on forwarding though they have been told not to.
    pub(crate) fn is_overrun(&self) -> bool {
        self.refusal.is_some() && self.lacking / 2 > self.backlog.limit()
    }

    /// Returns what to tell the members. A learner is promoted once it holds `caught_up`.
    pub(crate) fn tick(&mut self, view: &View, caught_up: Index) -> Option<Note> {
        self.lacking = 0;
        if !has_witness(view) {
            self.refusal = None;
            return None;
        } else if !view.is_leader() {
            return None;
        }
        let laggard = furthest_behind(view);
        if view.is_settled() {
            let held = laggard.map_or(view.core.commit, |(held, _)| held);
            self.floor = self.floor.max(held.min(caught_up).min(view.core.commit));
        }
        let base = self.floor.max(self.witness_base);
        let kept_after = |(held, _): (Index, NodeId)| held.max(base).max(view.core.base.index);
        self.lacking = laggard.map_or(0, |it| self.backlog.after(kept_after(it)));
        // A new leader takes a moment to learn what its followers hold.
        let is_sure = self.refusal.is_some() || view.timeout_since(view.leader_since);
        let at_limit = laggard.filter(|_| is_sure && self.lacking >= self.backlog.limit());
        let refusal = at_limit.map(|(_, id)| {
            format!(
                "writes are refused: the witness keeps the log that node {id} lacks, and that has \
                 reached `max_witness_bytes` ({}); start node {id} and let it catch up, or remove it",
                self.backlog.limit()
            )
        });
        let has_changed = self.refusal != refusal;
        self.refusal.clone_from(&refusal);
        (has_changed || view.now >= self.tell_at).then(|| {
            self.tell_at = view.now + view.timing.greeting;
            Note::Floor { floor: self.floor, base, refusal }
        })
    }

    /// Node `from` has sent `Floor`. Returns the reminder for a leader that knows less than this node.
    pub(crate) fn on_floor(
        &mut self,
        view: &View,
        from: NodeId,
        (floor, base): (Index, Index),
        refusal: Option<String>,
    ) -> Option<Note> {
        view.leader().filter(|leader| *leader == from)?;
        (self.floor, self.refusal) = (self.floor.max(floor), refusal);
        let own_base = if self.is_witness { view.core.base.index } else { Index(0) };
        (self.floor > floor || own_base > base)
            .then_some(Note::Kept { floor: self.floor, base: own_base })
    }

    /// A member has sent `Kept`.
    pub(crate) fn on_kept(&mut self, floor: Index, base: Index) {
        (self.floor, self.witness_base) = (self.floor.max(floor), self.witness_base.max(base));
    }
}

fn has_witness(view: &View) -> bool {
    view.membership().members().any(|(id, _)| view.membership().is_witness(id))
}

/// If a witness votes: the least that a full voter holds, and which voter that is.
fn furthest_behind(view: &View) -> Option<(Index, NodeId)> {
    let membership = view.membership();
    let held = |id| (view.core.peers.get(&id).map_or(view.core.durable, |it| it.matched), id);
    let full = membership.all_voters().filter(|id| !membership.is_witness(*id));
    full.map(held).min().filter(|_| membership.all_voters().any(|id| membership.is_witness(id)))
}
