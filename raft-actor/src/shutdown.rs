//! A graceful shutdown: the node hands over its leadership and finishes its work, then stops.
//!
//! A leader offers the leadership to each live voter in turn, longest log first (thesis §3.10). It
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
        let deadline = view.now + view.timing.election * 3;
        Shutdown {
            deadline,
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
        let voters = view.membership().voters().iter().copied();
        let untried = voters.filter(|id| !under_way && is_live(*id) && !self.tried.contains(id));
        let successor = untried.max_by_key(|id| (peers[id].matched, Reverse(*id)));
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
