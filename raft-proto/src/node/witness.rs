//! Witnesses: voters that keep the log, and have no state machine.
//!
//! A member that does have one is *full*. An entry can be committed by the leader and a witness
//! alone. If the leader is then lost, the witness has the longest log, and no one else can win. So it
//! stands for election itself. As leader it takes no proposals: it sends the full voters what they
//! lack, and then hands over.
//!
//! A witness stands as soon as it has refused a candidate with a shorter log, and otherwise after
//! every full voter's turn. It wins only with the vote of a full voter, and steps down once it has
//! none to pass the log to. Its successor may reach too few voters to win, and the witness may then be
//! elected again before any other. So it tries each full voter in turn.
//!
//! A witness's snapshots have no data, so it sends none to a full member. When a witness needs a
//! snapshot itself, it gets one that ends where the leader's log *begins*. It then holds all that the
//! leader's log does. The driver sees to it that no log is cut above what a full voter holds.
//!
//! # Why it is safe
//!
//! In elections and commits, a witness is a voter like any other. It only leads less willingly.

use std::collections::BTreeSet;

use super::leader::Leader;
use super::{RawNode, State};
use crate::{NodeId, SnapshotMeta};

impl RawNode {
    /// Describes the snapshot, with no data, from which a witness continues this node's log. Not a
    /// stable interface.
    #[doc(hidden)]
    pub fn start_for_witness(&self) -> SnapshotMeta {
        let last = self.log.base();
        // If the membership there is no longer known, the log after it holds a newer one. Until then
        // the witness has none, like a node that has just joined: it can vote, and cannot stand.
        let known = Some(self.log.membership_at(last.index)).filter(|it| it.id() <= last);
        SnapshotMeta { last, membership: known.cloned().unwrap_or_default() }
    }

    /// On a witness that has just won: its voters are live, though they have yet to answer it as leader.
    pub(super) fn count_on(&mut self, voters: &BTreeSet<NodeId>) {
        let State::Leader(leader) = &mut self.state else { return };
        for voter in voters.iter().filter_map(|id| self.membership.replica(*id)) {
            leader.heard(voter, self.now);
        }
    }

    /// On a witness that leads: hands over to a full voter that has the whole log.
    #[inline]
    pub(super) fn pass_leadership_on(&mut self) {
        if self.is_witness
            && let State::Leader(leader) = &self.state
            && leader.transfer.is_none()
            && let Some(to) = self.best_successor(leader)
            && leader.peers[&to].matched == self.log.last().index
            && !self.waits_for_others(leader)
        {
            self.tried_successors.retain(|id| *id != to);
            self.tried_successors.push(to);
            self.begin_transfer(to);
        }
    }

    /// The successor may be unable to lead, or to reach the other full voters. So they too get some
    /// time to catch up. It is short, since no write is taken meanwhile. They keep what they have
    /// gained, and so catch up in the end if the witness has to lead again and again.
    fn waits_for_others(&self, leader: &Leader) -> bool {
        let mut full = self.membership.full_voters().filter_map(|id| leader.peers.get(&id));
        self.now < leader.elected_at + self.config.election_timeout * 2
            && full
                .any(|it| it.is_live(self.now, &self.config) && it.matched < self.log.last().index)
    }

    /// Its heartbeats could keep a full voter that it does not reach from being elected.
    pub(super) fn step_down_if_useless(&mut self) {
        let State::Leader(leader) = &self.state else { return };
        let may_be_live =
            |id| leader.peers.get(&id).is_some_and(|peer| peer.may_be_live(self.now, &self.config));
        if self.is_witness && !self.membership.full_voters().any(may_be_live) {
            self.step_down();
            self.timer.on_followers_starved(self.now);
        }
    }
}
