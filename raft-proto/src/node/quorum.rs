//! What a leader does when it cannot commit.
//!
//! Followers ignore candidates while they hear from a leader (thesis §4.2.3). A leader that is
//! heard but cannot commit would therefore keep a working majority from ever electing another. That
//! can happen in two ways.
//!
//! **It hears from no quorum** for an election timeout. With `check_quorum` it steps down, as in
//! §6.2. Without, it keeps its role but stops its heartbeats. In their place it sends *polls*,
//! which get an answer but keep no one from voting. That lasts until a quorum answers, or until it
//! learns of a later term.
//!
//! **It hears from a quorum, but too few store anything.** Their disks are stalled, or its appends
//! do not reach them. It steps down if the others might elect a leader without it. A voter that it
//! does not hear counts among those, since only the link may be broken. With too few others it
//! stays, so that reads at least go on.
//!
//! The polls and the second case are our own.
//!
//! # Why it is safe
//!
//! A leader may stop sending, or step down, at any time. To the others, that looks like a crash.
//! A poll asks for a vote in a term that its sender has already won, so it can elect no one.

use std::time::Duration;

use super::leader::Leader;
use super::{RawNode, State};
use crate::progress::Progress;
use crate::{Ballot, LogId, Message, Replica};

/// The kind of vote that a poll asks for. A reply repeats it, and nothing else about the request.
///
/// A process that runs on a copy of the leader's directory asks for the other kinds, and the
/// replies go to the leader. They would pass for answers from peers that it cannot reach. A copy
/// never asks for this kind, since no leader hands over to it.
const POLL_BALLOT: Ballot = Ballot::Transfer;

impl RawNode {
    /// When it will be an election timeout since a quorum of the peers that `counts` was heard.
    fn quorum_expires_at(&self, leader: &Leader, counts: impl Fn(&Progress) -> bool) -> Duration {
        let heard_at = |peer: &Progress| counts(peer).then_some(peer.heard_at);
        leader
            .quorum_value(&self.membership, (self.me.id, Some(self.now)), heard_at)
            .map_or(Duration::ZERO, |heard| heard + self.config.election_timeout)
    }

    /// When the leader next has to ask itself whether it can commit.
    pub(super) fn next_quorum_check(&self, leader: &Leader) -> Duration {
        let could_vote = |id| leader.peers.get(&id).is_some_and(|peer| !peer.stalled);
        self.quorum_expires_at(leader, |peer| {
            peer.is_storing(self.now, &self.config) || !self.membership.is_quorum(could_vote)
        })
    }

    /// Steps down, stops its heartbeats, or resumes them.
    pub(super) fn check_quorum(&mut self) {
        let State::Leader(leader) = &self.state else { return };
        let unheard = self.now >= self.quorum_expires_at(leader, |_| true);
        if unheard && self.config.check_quorum {
            self.step_down();
        } else if !unheard && self.now >= self.next_quorum_check(leader) {
            let starving = leader.peers.values().any(|p| p.is_starved(self.now, &self.config));
            self.step_down();
            if starving {
                self.timer.on_followers_starved(self.now);
            }
        } else if let State::Leader(leader) = &mut self.state {
            leader.quorum_lost = unheard;
        }
    }

    pub(super) fn has_lost_quorum(&self) -> bool {
        matches!(&self.state, State::Leader(leader) if leader.quorum_lost)
    }

    /// A poll asks for a vote in the leader's own term, and claims an empty log, so that it is
    /// refused. The refusal shows that the peer can be heard, and in which term.
    pub(super) fn send_polls(&mut self) {
        let State::Leader(leader) = &self.state else { return };
        let (last, membership) = (LogId::default(), self.membership.id());
        for peer in leader.peers.values() {
            let poll = Message::VoteRequest { ballot: POLL_BALLOT, last, membership };
            self.outbox.send(peer.replica, poll);
        }
    }

    /// Counts a reply to a vote request as a sign of life, if it answers a poll.
    pub(super) fn note_poll_reply(&mut self, from: Replica, ballot: Ballot) {
        if let State::Leader(leader) = &mut self.state
            && leader.quorum_lost
            && ballot == POLL_BALLOT
        {
            leader.heard(from, self.now);
        }
    }
}
