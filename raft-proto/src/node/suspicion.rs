//! Replacing a silent leader ahead of the election timeout.
//!
//! With `suspect_after`, a leader sends four heartbeats in that time. A follower that hears nothing
//! for that long *suspects* its leader. It goes on following, but it no longer ignores candidates,
//! and it asks the other voters for pre-votes. Those that still hear the leader ignore that. So an
//! election begins only once a quorum suspects.
//!
//! Two things keep a leader that is alive in office.
//!
//! - A follower counts only silence that it was running to notice. If it was held up itself, it
//!   starts again.
//! - A suspicion was *wrong* if the leader is heard within an election timeout after all. From the
//!   third on, each wrong one doubles this node's patience. A long calm halves it again.
//!
//! # Why it is safe
//!
//! A suspicion only brings an ordinary election forward (thesis §3.9). It ends leader stickiness
//! early, on which nothing but a lease rests. So a node that gives promises cannot have the setting.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{RawNode, State};
use crate::{Ballot, Config, NodeId, Replica};

/// So many wrong suspicions can be chance.
const FREE_MISTAKES: u32 = 2;
/// One is forgiven after so many election timeouts in which the leader was never late.
const CALM_TIMEOUTS: u32 = 60;

#[derive(Debug, Default)]
pub(super) struct Suspicion {
    /// When the silence that counts began.
    since: Duration,
    /// When this node was last known to be running.
    ran_at: Duration,
    /// Present while it suspects its leader.
    canvass: Option<Canvass>,
    /// The last leader that it suspected, and until when a word from there proves that wrong.
    suspect: Option<(NodeId, Duration)>,
    mistakes: u32,
    calm_since: Duration,
    /// How long the node has slept since then, which its clock does not show.
    slept: Duration,
}

#[derive(Debug)]
struct Canvass {
    ask_at: Duration,
    /// When each voter last agreed.
    agreed: BTreeMap<NodeId, Duration>,
}

impl Suspicion {
    /// How long a leader may be silent.
    pub(super) fn patience(&self, config: &Config) -> Option<Duration> {
        let doubled = 1 << self.mistakes.saturating_sub(FREE_MISTAKES);
        config.suspect_after.map(|least| config.election_timeout.min(least * doubled))
    }

    /// When an idle follower needs a tick, so that it does not seem to have been held up.
    pub(super) fn tick_due(&self, config: &Config) -> Duration {
        self.patience(config).map_or(Duration::MAX, |patience| self.since + patience / 3)
    }

    pub(super) fn on_leader_heard(&mut self, at: Duration, config: &Config) {
        let Some(patience) = self.patience(config).filter(|_| at >= self.since) else { return };
        if at >= self.since + patience / 2 {
            self.end_calm(at);
        }
        (self.since, self.canvass) = (at, None);
    }

    /// Any node has been heard, whether or not it still leads.
    #[inline]
    pub(super) fn on_heard(&mut self, now: Duration, from: NodeId, config: &Config) {
        if let Some((_, until)) = self.suspect.take_if(|(id, _)| *id == from)
            && now < until
        {
            self.mistakes += u32::from(self.patience(config) < Some(config.election_timeout));
            self.end_calm(now);
        }
    }

    fn end_calm(&mut self, now: Duration) {
        (self.calm_since, self.slept) = (now, Duration::ZERO);
    }

    pub(super) fn on_slept(&mut self, time: Duration) {
        self.slept += time;
    }

    pub(super) fn is_halfway(&self, now: Duration, config: &Config) -> bool {
        let silence = now.saturating_sub(self.since);
        self.patience(config).is_some_and(|patience| (patience / 2..patience).contains(&silence))
    }

    /// Returns whether to ask for pre-votes now. It lets `ahead` other voters ask first.
    fn tick(&mut self, now: Duration, leader: NodeId, ahead: u32, config: &Config) -> bool {
        let Some(patience) = self.patience(config) else { return false };
        if now > std::mem::replace(&mut self.ran_at, now).max(self.since) + patience / 2 {
            (self.since, self.canvass) = (now, None);
        }
        if now + self.slept >= self.calm_since + config.election_timeout * CALM_TIMEOUTS {
            self.mistakes = self.mistakes.saturating_sub(1);
            self.end_calm(now);
        }
        if now < self.since + patience {
            return false;
        }
        let canvass = self.canvass.get_or_insert_with(|| {
            self.suspect = Some((leader, now + config.election_timeout));
            Canvass { ask_at: now + patience / 4 * ahead, agreed: BTreeMap::new() }
        });
        canvass.agreed.retain(|_, at| now < *at + patience);
        let is_due = now >= canvass.ask_at;
        if is_due {
            canvass.ask_at = now + patience / 10;
        }
        is_due
    }

    /// This node has backed a rival, and gives it time to win.
    pub(super) fn on_rival_first(&mut self, now: Duration, config: &Config) {
        if let Some((patience, canvass)) = self.patience(config).zip(self.canvass.as_mut()) {
            *canvass = Canvass { ask_at: now + patience, agreed: BTreeMap::new() };
        }
    }
}

impl RawNode {
    /// Reports that something arrived from `peer` at the time `at`, such as a part of a large message.
    ///
    /// A leader's heartbeats can wait behind such a message. This keeps that from looking like
    /// silence to [`suspect_after`](Config::suspect_after), and has no other effect.
    pub fn report_heard(&mut self, at: Duration, peer: NodeId) {
        if self.leader() == Some(peer) && at > self.suspicion.since {
            self.suspicion.on_heard(at, peer, &self.config);
            self.suspicion.on_leader_heard(at, &self.config);
        }
    }

    pub(super) fn suspects_leader(&self) -> bool {
        self.suspicion.canvass.is_some()
            && matches!(self.state, State::Follower { leader: Some(_) })
    }

    fn may_replace_leader(&self) -> bool {
        self.check_eligible().is_ok() && !self.is_witness && !self.timer.holds_back(self.now)
    }

    pub(super) fn tick_suspicion(&mut self) {
        if let State::Follower { leader: Some(leader) } = self.state
            && self.config.suspect_after.is_some()
            && self.suspicion.tick(
                self.now,
                leader.id,
                self.voters_ahead(Some(leader.id)),
                &self.config,
            )
            && self.may_replace_leader()
        {
            self.ask_for_votes(Ballot::PreVote);
        }
    }

    /// `voter` has granted a pre-vote for the next term.
    pub(super) fn on_suspicion_shared(&mut self, voter: Replica) {
        let may_stand = self.suspects_leader() && self.may_replace_leader();
        let Some(Canvass { agreed, .. }) = self.suspicion.canvass.as_mut().filter(|_| may_stand)
        else {
            return;
        };
        agreed.insert(voter.id, self.now);
        if self.membership.is_quorum(|id| id == self.me.id || agreed.contains_key(&id)) {
            // Should the vote be split, there is still no leader to wait for.
            self.timer.on_leader_down(self.now, 0);
            self.start_campaign(Ballot::Election);
        }
    }
}
