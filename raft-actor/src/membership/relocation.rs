//! On the leader of a host's group: moves the group to the hosts that the directory names.
//!
//! The steps are an operator's: each new host is added as a learner and promoted, and then each old
//! one is demoted and removed. Every step is worked out afresh, so a new leader carries on.
//!
//! # Why it is safe
//!
//! The old hosts delete their replicas once the move is reported as done, so nothing may give them a
//! vote after that. Moves are numbered, and every step records its number in the membership. A leader
//! whose host knows only of an earlier move finds a higher number there, and does nothing.

use std::time::Duration;

use raft_proto::{Address, Change, NodeId, Replica};

use super::planner::{Next, Planner, Probes};
use crate::attributes::{last_move, set_last_move};
use crate::control::Goal;
use crate::hosted::Placement;
use crate::view::View;

#[derive(Default)]
pub(crate) struct Relocation {
    /// The move, and when this node began to lead it.
    begun: Option<(u64, Duration)>,
    probes: Probes,
    greet_at: Duration,
}

#[derive(Debug, PartialEq)]
pub(crate) enum RelocateAction {
    /// Greet these new hosts. Their answers go to `on_here`.
    Greet(Vec<(NodeId, Address)>),
    Propose(Vec<Change>),
}

/// What a group's membership records as the address of a host. Its packets are routed by the id, so
/// a host can move with no change to any of its groups.
pub(crate) fn host_address(id: NodeId) -> Address {
    format!("host-{id}").into()
}

impl Relocation {
    /// The number of the move, if this node leads and has finished it.
    pub(crate) fn arrived(view: &View, placement: &Placement) -> Option<u64> {
        let membership = view.membership();
        placement.moving.filter(|number| {
            view.is_settled()
                && last_move(membership) == *number
                && membership.members().count() == placement.hosts.len()
                && placement.hosts.iter().all(|id| membership.is_voter(*id))
        })
    }

    /// Whether this node leads, and has steps left to take.
    pub(crate) fn is_under_way(view: &View, placement: &Placement) -> bool {
        view.is_leader()
            && placement.moving.is_some_and(|number| number >= last_move(view.membership()))
            && Relocation::arrived(view, placement).is_none()
    }

    pub(crate) fn on_here(&mut self, now: Duration, from: Replica, via: &Address) {
        self.probes.on_answer(now, from, via);
    }

    pub(crate) fn tick(
        &mut self,
        view: &View,
        planner: &Planner<'_>,
        placement: &Placement,
    ) -> Option<RelocateAction> {
        let can_act = view.is_settled() && Relocation::is_under_way(view, placement);
        let (number, membership) = (placement.moving.filter(|_| can_act)?, view.membership());
        let since = match self.begun {
            Some((known, since)) if known == number && since >= view.leader_since => since,
            _ => self.begun.insert((number, view.now)).1,
        };
        let coming = Vec::from_iter(placement.hosts.iter().filter(|id| !membership.is_voter(**id)));
        // A voter stays until all that are to come have their votes.
        let may_go = |id: &NodeId| coming.is_empty() || !membership.is_voter(*id);
        let going =
            membership.members().map(|(id, _)| id).filter(|id| !placement.hosts.contains(id));
        let add =
            |id: &&NodeId| Goal::Member { id: **id, address: host_address(**id), voter: true };
        let goals =
            Vec::from_iter(coming.iter().map(add).chain(going.filter(may_go).map(Goal::Gone)));

        let (mut step, mut strangers) = (goals.is_empty().then(Vec::new), Vec::new());
        for goal in &goals {
            match planner.change(goal, since, &mut self.probes) {
                Next::Propose(changes) => step = step.or(Some(changes)),
                Next::Probe(id, address, _) => strangers.push((id, address)),
                _ => {}
            }
        }
        if let Some(mut changes) = step {
            changes.push(set_last_move(number));
            return Some(RelocateAction::Propose(changes));
        }
        (!strangers.is_empty() && view.now >= self.greet_at).then(|| {
            self.greet_at = view.now + view.timing.heartbeat;
            RelocateAction::Greet(strangers)
        })
    }
}
