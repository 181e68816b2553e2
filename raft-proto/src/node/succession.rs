//! The order in which voters stand for election, when several could.
//!
//! Full voters go before witnesses, and a higher priority goes before a lower one. Among equals, the
//! driver's order counts, and then the lower id.
//!
//! # Why it is safe
//!
//! The order decides only when a node stands. It never decides a vote. So if the only node with the
//! latest log comes last, the others are refused, and it wins when its turn comes.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::RawNode;
use crate::NodeId;

/// For a driver of many groups. Not a stable interface.
#[doc(hidden)]
impl RawNode {
    /// Gives the driver's order. Nodes that are not listed come last.
    pub fn set_succession(&mut self, order: &[NodeId]) {
        order.clone_into(&mut self.succession);
    }

    /// For a node that has just started: lets the voters that come before it stand first.
    pub fn wait_for_turn(&mut self) {
        self.timer.on_others_first(self.voters_ahead(None));
    }
}

impl RawNode {
    /// The lower, the sooner that `id` stands for election.
    pub(super) fn turn_of(&self, id: NodeId) -> impl Ord + use<> {
        let place = self.succession.iter().position(|it| *it == id).unwrap_or(usize::MAX);
        (self.membership.is_witness(id), Reverse(self.membership.priority(id)), place, id)
    }

    /// How many voters stand for election before this node, other than one that is `down`.
    pub(super) fn voters_ahead(&self, down: Option<NodeId>) -> u32 {
        let is_ahead = |id: &&NodeId| self.turn_of(**id) < self.turn_of(self.me.id);
        self.membership.voters().iter().filter(|id| Some(**id) != down).filter(is_ahead).count()
            as u32
    }

    /// Gives each priority its own part of the time in which election timers run out. The leader
    /// needs none, since they run out only if it has failed.
    pub(super) fn take_turn(&mut self) {
        let rivals = self.membership.full_voters().filter(|id| Some(*id) != self.leader());
        let own = self.membership.priority(self.me.id);
        let mut priorities = BTreeSet::from_iter(rivals.map(|id| self.membership.priority(id)));
        if !self.is_witness {
            priorities.insert(own);
        }
        let parts = priorities.len().max(1) as u32;
        let ahead = priorities.iter().filter(|it| **it > own).count() as u32;
        self.timer.set_part(if self.is_witness { parts } else { ahead }, parts);
    }
}
