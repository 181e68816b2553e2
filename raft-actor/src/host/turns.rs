//! The line in which replicas wait for their turn to start.

use std::collections::{BTreeSet, VecDeque};

use raft_proto::GroupId;

/// First come, first served, so that all hosts start a group at about the same time.
#[derive(Default)]
pub(super) struct Turns {
    waiting: BTreeSet<GroupId>,
    /// It may still have those that have gone out of turn.
    order: VecDeque<GroupId>,
    /// The groups that a caller or a peer has asked for. They go first.
    urgent: BTreeSet<GroupId>,
}

impl Turns {
    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub(super) fn join(&mut self, group: GroupId) {
        if self.waiting.insert(group) {
            self.order.push_back(group);
        }
    }

    pub(super) fn hurry(&mut self, groups: BTreeSet<GroupId>) {
        self.urgent.extend(groups.into_iter().filter(|group| self.waiting.contains(group)));
    }

    pub(super) fn next(&mut self) -> Option<GroupId> {
        let mut candidates =
            std::iter::from_fn(|| self.urgent.pop_first().or_else(|| self.order.pop_front()));
        let next = candidates.find(|group| self.waiting.remove(group));
        if self.waiting.is_empty() {
            *self = Turns::default();
        }
        next
    }
}
