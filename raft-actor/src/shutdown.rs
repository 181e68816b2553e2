//! A graceful shutdown: the node hands over its leadership and finishes its work, then stops.
//!
//! A leader offers the leadership to each live full voter in turn (thesis §3.10). Those that have
//! caught up go first, by priority, and then those with the longest log. It
//! stays for the election, since the successor may need its vote. None of this is needed for
//! safety, as a crash is safe too, so it all ends after three election timeouts.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::time::Duration;

use raft_proto::{Index, NodeId};

use crate::view::View;

pub(crate) struct Shutdown {
    deadline: Duration,
    /// What was committed when it began.
    commit: Index,
    /// The voters that have been offered the leadership.
    tried: BTreeSet<NodeId>,
    /// Until then, the node waits for another to lead.
    stay_until: Duration,
}

impl Shutdown {
    pub(crate) fn begin(view: &View) -> Shutdown {
        Shutdown {
            deadline: view.now + view.timing.election * 3,
            commit: view.core.commit,
            tried: BTreeSet::new(),
            stay_until: view.now,
        }
    }

    /// Returns the voter to hand over to. If the core agrees, call `on_offered`.
    pub(crate) fn tick(&mut self, view: &View) -> Option<NodeId> {
        let peers = &view.core.peers;
        let is_live = |id: NodeId| peers.get(&id).is_some_and(|peer| peer.live);
        let under_way = view.core.transfer.is_some_and(is_live);
        let voters = view.membership().full_voters();
        let untried = voters.filter(|id| !under_way && is_live(*id) && !self.tried.contains(id));
        let successor = untried.max_by_key(|id| {
            let (matched, priority) = (peers[id].matched, view.membership().priority(*id));
            (matched.min(self.commit), priority, matched, Reverse(*id))
        });
        if under_way || successor.is_some() {
            self.stay_until = view.now + view.timing.election;
        } else if !peers.is_empty() {
            self.stay_until = view.now;
        }
        successor
    }

    pub(crate) fn on_offered(&mut self, successor: NodeId) {
        self.tried.insert(successor);
    }

    pub(crate) fn is_over(&self, view: &View, callers_answered: bool) -> bool {
        // Without the commit index, a restart with no quorum would serve older stale reads.
        let saved = view.stored.hard_state.commit >= self.commit;
        let handed_over = view.is_following() || view.now >= self.stay_until;
        view.now >= self.deadline || (saved && callers_answered && handed_over)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::test_support::*;

    #[test]
    fn a_leader_offers_the_leadership_to_each_live_voter_longest_log_first() {
        let mut view = leader();
        view.peer(2).matched = Index(99);
        let mut shutdown = Shutdown::begin(&view);
        for successor in [NodeId(3), NodeId(2)] {
            assert_eq!(shutdown.tick(&view), Some(successor));
            shutdown.on_offered(successor);
            view.core.transfer = Some(successor);
            assert_eq!(shutdown.tick(&view), None);
            assert!(!shutdown.is_over(&view, true));
            view.core.transfer = None;
        }
        assert_eq!(shutdown.tick(&view), None);
        assert!(shutdown.is_over(&view, true));
    }

    #[test]
    fn a_former_leader_stays_to_vote_until_another_leads() {
        let mut shutdown = Shutdown::begin(&leader());
        shutdown.tick(&leader());
        let mut view = follower(1).without_leader();
        shutdown.tick(&view);
        assert!(!shutdown.is_over(&view, true));
        view.core.soft_state.leader = Some(NodeId(2));
        assert!(shutdown.is_over(&view, true));
    }

    #[test]
    fn it_waits_for_callers_and_for_the_commit_index_to_be_saved_but_not_for_ever() {
        let mut view = follower(2);
        let shutdown = Shutdown::begin(&view);
        assert!(shutdown.is_over(&view, true));
        assert!(!shutdown.is_over(&view, false));
        view.stored.hard_state.commit = Index(99);
        assert!(!shutdown.is_over(view.pass(2999), true));
        assert!(shutdown.is_over(view.pass(1), false));
    }
}
