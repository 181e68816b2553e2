//! The answering side: the reports that this node owes, and what goes into one.

use std::collections::BTreeMap;

use raft_proto::{NodeId, Replica};

use crate::control::{MemberRole, Report};
use crate::peers::Peers;
use crate::view::View;

/// More requests for a report than this only pile up behind a hung disk. Their senders ask again.
const MAX_OWED: usize = 1024;

/// Names a check of the store. They are numbered in the order in which they begin.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(crate) struct StoreCheck(u64);

impl StoreCheck {
    pub(crate) fn next(self) -> StoreCheck {
        StoreCheck(self.0 + 1)
    }
}

/// Who has asked for a report, for which of its checks. Each waits for a check of the store.
#[derive(Default)]
pub(crate) struct Reports(BTreeMap<(Replica, u64), StoreCheck>);

impl Reports {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the members to greet. If the leader stops, its followers need each other, and they
    /// may never have spoken.
    pub(crate) fn on_ask(
        &mut self,
        view: &View,
        from: Replica,
        check: u64,
        check_store: impl FnOnce() -> StoreCheck,
    ) -> Vec<NodeId> {
        if self.0.len() < MAX_OWED {
            self.0.entry((from, check)).or_insert_with(check_store);
        }
        let from_leader = view.leader() == Some(from.id);
        let voters = view.membership().all_voters();
        voters.filter(|id| from_leader && ![from.id, view.me.id].contains(id)).collect()
    }

    /// The reports that are due, now that the store has passed this check.
    pub(crate) fn take_due(&mut self, passed: StoreCheck) -> Vec<(Replica, u64)> {
        self.0.extract_if(.., |_, awaited| passed >= *awaited).map(|(asker, _)| asker).collect()
    }

    /// This node's report to `asker`, which an operator may be `promoting`.
    pub(crate) fn write(
        view: &View,
        peers: &Peers,
        asker: NodeId,
        promoting: bool,
        stopping: bool,
    ) -> Report {
        let membership = view.membership();
        let works = view.leader().is_some() && !view.core.stalled && !stopping;
        let place = membership.member(asker).filter(|_| view.is_leader()).map(|member| {
            if membership.is_voter(asker) {
                MemberRole::Voter
            } else if member.aspiring || promoting {
                MemberRole::Aspirant
            } else {
                MemberRole::Learner
            }
        });
        let live = view.core.peers.iter().filter(|(_, peer)| peer.live);
        let lately = view.now.saturating_sub(view.timing.greeting);
        let members = membership.members().map(|(id, _)| id);
        let answering = members.filter(|id| peers.liveness.has_answered(view, *id, lately));
        Report {
            stored: works.then_some(view.core.durable),
            place,
            changing: view.is_leader() && !view.is_settled(),
            // A majority of 2n voters is n + 1, and so is a majority of 2n + 1.
            spare_if_promoted: view.is_leader() && membership.voters().len().is_multiple_of(2),
            followers: view.is_leader().then(|| live.map(|(id, it)| (*id, it.matched)).collect()),
            reaches: (view.leader() == Some(asker)).then(|| answering.collect()),
        }
    }
}
