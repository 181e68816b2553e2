//! The one true sequence of states, against which every replica and every answer is checked.

use std::collections::{BTreeMap, BTreeSet};

use raft_actor::{Index, NodeId};
use serde::{Deserialize, Serialize};

use super::order::Order;
use super::timers::Timers;
use crate::sim::util::{Check, ensure, mix};

pub(super) const KEYS: usize = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct State {
    pub(super) values: [u64; KEYS],
    /// How many steps have led here. A step is a swap, a timer's firing or the import.
    pub(super) count: usize,
    /// Of every step so far, in order.
    pub(super) hash: u64,
    pub(super) timers: Timers,
    /// The cluster's application version at the last step.
    pub(super) version: u32,
}

/// The answer to a swap.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Swapped {
    pub(super) previous: u64,
    /// How many steps the state holds with this one.
    pub(super) count: usize,
}

impl State {
    /// What a cluster imports.
    pub(super) fn imported() -> State {
        State { count: 1, hash: 1, ..State::default() }
    }

    pub(super) fn step(&mut self, value: u64) {
        self.count += 1;
        self.hash = mix(self.hash, value);
    }

    pub(super) fn swap(&mut self, key: usize, value: u64) -> Swapped {
        self.step(value);
        Swapped { previous: std::mem::replace(&mut self.values[key], value), count: self.count }
    }
}

#[derive(Default)]
pub(super) struct Ledger {
    /// The state after each step, from the replica that got there first.
    states: Vec<State>,
    /// How many steps the log holds through an index.
    counts: BTreeMap<Index, usize>,
    /// For each value, the count at which it was applied.
    applied: BTreeMap<u64, usize>,
    refused: BTreeSet<u64>,
    pub(super) order: Order,
    /// The end of the last batch that each host has applied.
    pub(super) reached: BTreeMap<u64, Index>,
    /// The latest state that an answer has shown to a client. No later call may see an older one.
    pub(super) shown: usize,
}

impl Ledger {
    pub(super) fn after_import() -> Ledger {
        let counts = [(Index(0), State::imported().count)].into();
        Ledger { states: vec![State::imported()], counts, ..Ledger::default() }
    }

    pub(super) fn latest(&self) -> State {
        self.states.last().copied().unwrap_or_default()
    }

    pub(super) fn state_after(&self, value: u64) -> Option<State> {
        self.state(*self.applied.get(&value)?)
    }

    fn state(&self, count: usize) -> Option<State> {
        count.checked_sub(1).map_or(Some(State::default()), |at| self.states.get(at).copied())
    }

    /// The count at the last batch that ended at or before `index`.
    pub(super) fn count_at(&self, index: Index) -> usize {
        self.counts.range(..=index).next_back().map_or(0, |(_, count)| *count)
    }

    /// Forgets all after `common`. The recovered log may also hold writes that had been refused.
    pub(super) fn rewind(&mut self, common: Index) {
        let count = self.count_at(common);
        self.states.truncate(count);
        self.counts.retain(|index, _| *index <= common);
        self.applied.retain(|_, at| *at <= count);
        self.refused.clear();
        self.order = Order::default();
        self.shown = self.shown.min(count);
    }

    pub(super) fn is_applied(&self, value: u64) -> bool {
        self.applied.contains_key(&value)
    }

    pub(super) fn on_applied(&mut self, node: NodeId, value: u64, state: State) -> Check {
        let first = *self.applied.entry(value).or_insert(state.count);
        ensure!(first == state.count, "at most once: node {node} applies write {value} again");
        ensure!(!self.refused.contains(&value), "refusals hold: node {node} applies write {value}");
        self.order.on_applied(value);
        self.on_step(node, state)
    }

    pub(super) fn on_step(&mut self, node: NodeId, state: State) -> Check {
        if state.count > self.states.len() {
            self.states.push(state);
        }
        self.on_state(node, state)
    }

    pub(super) fn on_state(&self, node: NodeId, state: State) -> Check {
        let known = self.state(state.count);
        ensure!(known == Some(state), "equal states: node {node} has {state:?}, not {known:?}");
        Ok(())
    }

    pub(super) fn on_index(&mut self, node: NodeId, index: Index, state: State) -> Check {
        let (count, known) = (state.count, *self.counts.entry(index).or_insert(state.count));
        ensure!(
            count == known,
            "equal states: at index {index}, node {node} has {count} writes and another {known}"
        );
        self.order.check(&self.applied)
    }

    pub(super) fn on_refused(&mut self, value: u64) -> Check {
        self.refused.insert(value);
        ensure!(
            !self.is_applied(value),
            "refusals hold: write {value} is refused, and was applied"
        );
        Ok(())
    }

    pub(super) fn on_acknowledged(&mut self, key: usize, value: u64, answer: Swapped) -> Check {
        let before = self.applied.get(&value).and_then(|count| self.state(count - 1));
        let due = before.map(|mut state| state.swap(key, value));
        ensure!(due == Some(answer), "right answers: write {value} gets {answer:?}, not {due:?}");
        self.shown = self.shown.max(answer.count);
        Ok(())
    }

    /// `floor` is what had been shown when the read began.
    pub(super) fn on_read(&mut self, node: NodeId, floor: usize, state: State) -> Check {
        ensure!(
            state.count >= floor,
            "fresh reads: node {node} shows {} writes, after a client has seen {floor}",
            state.count
        );
        self.shown = self.shown.max(state.count);
        self.on_state(node, state)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NODE: NodeId = NodeId(1);

    fn after_one_write() -> (Ledger, State, Swapped) {
        let (mut ledger, mut state) = (Ledger::default(), State::default());
        let answer = state.swap(0, 7);
        ledger.on_applied(NODE, 7, state).unwrap();
        ledger.on_acknowledged(0, 7, answer).unwrap();
        (ledger, state, answer)
    }

    #[test]
    fn a_write_applied_twice_is_caught() {
        let (mut ledger, mut state, _) = after_one_write();
        state.swap(0, 7);
        assert!(ledger.on_applied(NODE, 7, state).unwrap_err().starts_with("at most once"));
    }

    #[test]
    fn a_refused_write_is_caught_whether_it_is_applied_before_or_after() {
        let (mut ledger, mut state, _) = after_one_write();
        assert!(ledger.on_refused(7).is_err());
        ledger.on_refused(8).unwrap();
        state.swap(0, 8);
        assert!(ledger.on_applied(NODE, 8, state).unwrap_err().starts_with("refusals hold"));
    }

    #[test]
    fn a_lost_write_is_caught_in_a_replica_and_in_a_read() {
        let (mut ledger, ..) = after_one_write();
        let mut without = State::default();
        assert!(
            ledger.on_read(NODE, ledger.shown, without).unwrap_err().starts_with("fresh reads")
        );
        without.swap(0, 8);
        assert!(ledger.on_applied(NODE, 8, without).unwrap_err().starts_with("equal states"));
    }

    #[test]
    fn another_calls_answer_is_caught() {
        let (mut ledger, _, answer) = after_one_write();
        assert!(ledger.on_acknowledged(0, 8, answer).unwrap_err().starts_with("right answers"));
    }
}
