//! Hands the leadership to the voter with the highest priority.
//!
//! The core lets that voter stand first, but another may win, or it may come back later. So a leader
//! watches the voters that outrank it. Once one has kept up for a few election timeouts, the leader
//! hands over by an ordinary transfer.
//!
//! A preferred node that keeps crashing would cause an election each time. So every node counts its
//! *falls*: the times that it lost the leadership to a lower priority, or failed to take it. Each
//! fall after the first doubles the time for which it must keep up.

use std::collections::BTreeMap;
use std::time::Duration;

use raft_proto::{Index, NodeId, PeerState};

use crate::view::View;

/// How long a node must keep up, in election timeouts: at first, and at most.
const PROBATION: (u32, u32) = (3, 192);
/// Falls are forgotten after so many election timeouts with no other.
const MEMORY: u32 = 600;

/// How often a node has failed lately.
#[derive(Clone, Copy, Default)]
pub(crate) struct Falls {
    count: u32,
    latest: Duration,
}

impl Falls {
    fn recent(&self, now: Duration, timeout: Duration) -> u32 {
        if now < self.latest + timeout * MEMORY { self.count } else { 0 }
    }

    pub(crate) fn add(&mut self, now: Duration, timeout: Duration) {
        *self = Falls { count: self.recent(now, timeout).saturating_add(1), latest: now };
    }

    /// For how long the node must do well before it is given the leadership.
    pub(crate) fn probation(&self, now: Duration, timeout: Duration) -> Duration {
        let (least, most) = PROBATION;
        let doubled = 2_u32.saturating_pow(self.recent(now, timeout).saturating_sub(1));
        timeout * least.saturating_mul(doubled).min(most)
    }
}

#[derive(Default)]
pub(crate) struct Preference {
    /// The last leader that was known.
    leader: Option<NodeId>,
    /// The voter that this node is handing over to.
    offered: Option<NodeId>,
    /// Since when each voter that outranks this leader has kept up.
    keeps_up: BTreeMap<NodeId, Duration>,
    falls: BTreeMap<NodeId, Falls>,
}

impl Preference {
    pub(crate) fn on_leader_changed(&mut self, view: &View) {
        self.keeps_up.clear();
        let (Some(leader), membership) = (view.leader(), view.membership()) else { return };
        self.falls.retain(|id, _| membership.member(*id).is_some());
        let outranks = |id: &NodeId| membership.priority(*id) > membership.priority(leader);
        for fallen in [self.leader.replace(leader), self.offered.take()] {
            if let Some(id) = fallen.filter(outranks) {
                self.falls.entry(id).or_default().add(view.now, view.timing.election);
            }
        }
    }

    /// Only a leader is ticked. Returns the voter to hand over to, which holds the log through
    /// `caught_up`. If the core agrees, call `on_offered`.
    pub(crate) fn tick(&mut self, view: &View, caught_up: Index) -> Option<NodeId> {
        if view.core.transfer.is_some() {
            return None;
        }
        let (membership, now, timeout) = (view.membership(), view.now, view.timing.election);
        if let Some(id) = self.offered.take() {
            self.falls.entry(id).or_default().add(now, timeout);
            self.keeps_up.remove(&id);
        }
        let is_better = |id: &NodeId| {
            let peer = view.core.peers.get(id).filter(|it| it.state == PeerState::Replicate);
            membership.priority(*id) > membership.priority(view.me.id)
                && peer.is_some_and(|it| it.live && it.matched >= caught_up)
        };
        let since = |id| (id, self.keeps_up.get(&id).copied().unwrap_or(now));
        self.keeps_up = membership.full_voters().filter(is_better).map(since).collect();

        let probation =
            |id| self.falls.get(id).copied().unwrap_or_default().probation(now, timeout);
        let proven = self.keeps_up.iter().filter(|(id, since)| now >= **since + probation(*id));
        let best = proven.map(|(id, _)| *id).max_by_key(|id| membership.priority(*id));
        best.filter(|_| view.is_settled())
    }

    pub(crate) fn on_offered(&mut self, successor: NodeId) {
        self.offered = Some(successor);
    }
}

#[cfg(test)]
mod tests {
    use raft_proto::Change;

    use super::*;
    use crate::test_support::*;

    /// Node 1 leads, and the priorities rise with the ids.
    fn outranked() -> View {
        let mut view = leader();
        view.commit(&[1, 2, 3].map(|id| Change::set_priority(NodeId(id), id as u32)));
        view
    }

    /// Whom the leader first hands over to, and after how many seconds.
    fn next_handover(preference: &mut Preference, view: &mut View) -> Option<(u64, u64)> {
        (0..300).find_map(|seconds| Some((preference.tick(view.pass(1000), COMMIT)?.0, seconds)))
    }

    #[test]
    fn the_best_voter_that_is_live_and_has_caught_up_is_handed_the_leadership() {
        let handover = |edit: fn(&mut View)| {
            let mut view = outranked();
            edit(&mut view);
            next_handover(&mut Preference::default(), &mut view)
        };
        assert_eq!(handover(|_| ()), Some((3, 3)));
        assert_eq!(handover(|view| view.peer(3).live = false), Some((2, 3)));
        assert_eq!(handover(|view| view.peer(3).matched = Index(99)), Some((2, 3)));
        assert_eq!(handover(|view| view.commit(&[Change::Demote(NodeId(3))])), Some((2, 3)));
        assert_eq!(handover(|view| view.commit(&[Change::set_priority(NodeId(1), 3)])), None);
    }

    #[test]
    fn a_voter_that_keeps_falling_waits_longer_each_time_until_that_is_forgotten() {
        let (mut preference, mut view) = (Preference::default(), outranked());
        view.peer(2).live = false;
        for (lasts, waits) in [(1, 3), (1, 6), (1, 12), (1, 24), (600, 3)] {
            for leader in [3, 1] {
                view.core.soft_state.leader = Some(NodeId(leader));
                preference.on_leader_changed(view.pass(lasts * 500));
            }
            assert_eq!(next_handover(&mut preference, &mut view), Some((3, waits)));
        }
    }

    #[test]
    fn a_handover_that_fails_counts_as_a_fall() {
        let (mut preference, mut view) = (Preference::default(), outranked());
        view.peer(2).live = false;
        for waits in [3, 3, 6, 12, 24, 48, 96, 192, 192] {
            assert_eq!(next_handover(&mut preference, &mut view), Some((3, waits)));
            preference.on_offered(NodeId(3));
        }
    }
}
