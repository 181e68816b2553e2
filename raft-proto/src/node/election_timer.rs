//! The election timer: when this node campaigns, and when it ignores other candidates.
//!
//! The basic rule is Raft's (thesis §3.4). A node campaigns if it hears no leader for a random
//! time, here between one and two election timeouts. The randomness makes split votes rare.
//!
//! *Leader stickiness* is from thesis §4.2.3. For one election timeout after it hears its leader,
//! a node ignores candidates. A node that is cut off or removed then cannot depose that leader.
//! With `check_quorum` off, it ignores only pre-votes.
//!
//! Three rules are our own.
//!
//! - **Short timeouts.** At start, at founding, and when the leader's process is reported dead,
//!   there is probably no leader to wait for. For one election timeout, the timer then runs for
//!   only about a heartbeat interval. This needs `pre_vote`, and does not apply with leases.
//! - **Slow disks.** A vote is stored before it is sent, so a slow disk could make every election
//!   time out. The timer therefore gives back the time that this node's writes take. It cannot see
//!   the voters' disks, so each election that fails also makes the next one longer.
//! - **Turns.** A node waits longer when it knows that another should go first.
//!
//! # Why it is safe
//!
//! Raft is safe whenever a node campaigns (thesis §3.9), so the deadline affects only how soon
//! there is a leader. Stickiness matters to safety only with `lease_reads`. It is then a promise on
//! which the leader's lease rests (§6.4.1), and nothing here ends it early: not a new term, a
//! report that the leader is dead, or a restart with the same settings. Only the leader can waive
//! it: see `transfer`.

use std::time::Duration;

use crate::{Ballot, Config};

/// How many election timeouts a leader holds back after its entries failed to get through: at
/// first, and at most.
const STARVED_LEADER_WAIT: (u32, u32) = (4, 16);

#[derive(Debug)]
pub(super) struct ElectionTimer {
    config: Config,
    rng: fastrand::Rng,
    /// When to campaign. It means nothing on a leader.
    deadline: Duration,
    /// What a real election gets on top of its timeout. It grows until a leader is known.
    backoff: Duration,
    /// Until then, this node supports no candidate but one chosen by its leader.
    sticky_until: Duration,
    /// Until then, there is reason to think that no leader exists.
    short_timeouts_until: Duration,
    /// Until when this node holds back, whoever leads meanwhile, and how many timeouts that was.
    holds_back: Option<(Duration, u32)>,
    /// Until then, or until there is a leader, a rival with a later log has its turn.
    yields_until: Duration,
    /// Which part of the random range is this node's, and of how many.
    part: (u32, u32),
}

impl ElectionTimer {
    pub(super) fn new(config: Config, rng: fastrand::Rng, now: Duration) -> Self {
        // An earlier run may have made a promise just before it ended.
        let (sticky_until, backoff) = (now + config.lease_promise(), Duration::ZERO);
        let (deadline, short_timeouts_until) = (now, now);
        Self {
            config,
            rng,
            deadline,
            backoff,
            sticky_until,
            short_timeouts_until,
            holds_back: None,
            yields_until: Duration::ZERO,
            part: (0, 1),
        }
    }

    /// The times have changed by some factor. So does what is left of the waits under way. The times
    /// are never shorter than those that were configured, so a promise is still kept in full.
    pub(super) fn set_config(&mut self, now: Duration, config: Config) {
        let factor = config.election_timeout.div_duration_f64(self.config.election_timeout);
        let Self { deadline, short_timeouts_until, sticky_until, yields_until, .. } = self;
        let held_back = self.holds_back.as_mut().map(|(until, _)| until);
        let ends = [deadline, short_timeouts_until, sticky_until, yields_until];
        for end in ends.into_iter().chain(held_back) {
            *end = now.min(*end) + end.saturating_sub(now).mul_f64(factor);
        }
        self.config = config;
    }

    pub(super) fn deadline(&self) -> Duration {
        let deadline = self.deadline.max(self.yields_until);
        self.holds_back.map_or(deadline, |(until, _)| until.max(deadline))
    }

    pub(super) fn holds_back(&self, now: Duration) -> bool {
        self.holds_back.is_some_and(|(until, _)| now < until)
    }

    /// From now on, deadlines fall in this part of their range, counted from 0. The part may lie
    /// just beyond the range.
    pub(super) fn set_part(&mut self, part: u32, parts: u32) {
        self.part = (part, parts);
    }

    /// Whether this node still stands by the leader that it last heard.
    pub(super) fn is_sticky(&self, now: Duration) -> bool {
        now < self.sticky_until
    }

    /// Draws a new deadline. It is for a node that has voted, stepped down or cannot campaign.
    pub(super) fn restart(&mut self, now: Duration) {
        self.draw(now, self.config.heartbeat_interval);
    }

    /// This node has started, or has founded a cluster.
    pub(super) fn on_start(&mut self, now: Duration) {
        self.shorten_timeouts(now);
        self.restart(now);
    }

    /// So many other nodes are to have their chance before this one.
    pub(super) fn on_others_first(&mut self, ahead: u32) {
        self.deadline += self.config.election_timeout / 2 * ahead;
    }

    /// This node is to campaign at `time` at the latest, unless it votes, hears a leader or makes way.
    pub(super) fn bring_forward(&mut self, time: Duration) {
        self.deadline = self.deadline.min(time);
    }

    pub(super) fn on_leader_heard(&mut self, now: Duration) {
        self.sticky_until = now + self.config.election_timeout;
        self.on_leader_elected();
        self.restart(now);
    }

    /// The term has a leader, which may be this node.
    pub(super) fn on_leader_elected(&mut self) {
        (self.short_timeouts_until, self.backoff) = (Duration::ZERO, Duration::ZERO);
        self.yields_until = Duration::ZERO;
    }

    /// The leader's process is reported dead. Returns whether the settings allow acting on that.
    ///
    /// Every follower learns of it at the same moment, so they take turns. This one goes after
    /// `ahead` others.
    pub(super) fn on_leader_down(&mut self, now: Duration, ahead: u32) -> bool {
        let allowed = self.shorten_timeouts(now);
        if allowed {
            self.sticky_until = Duration::ZERO;
            self.deadline = now + self.config.heartbeat_interval / 4 * ahead;
        }
        allowed
    }

    /// The deadline runs on. If a new term reset it, a candidate that cannot win could keep the
    /// ones that can from ever timing out.
    pub(super) fn on_new_term(&mut self) {
        // A lease rests on the promise, and its holder may not know that its term is over.
        if !self.config.lease_reads {
            self.sticky_until = Duration::ZERO;
        }
    }

    /// This node asks for votes. A real election has two syncs to wait for; a pre-vote has none.
    pub(super) fn on_campaign(&mut self, now: Duration, ballot: Ballot) {
        if ballot == Ballot::PreVote {
            return self.draw(now, self.config.heartbeat_interval / 4);
        }
        self.restart(now);
        self.deadline += self.backoff;
    }

    /// This node's real election has timed out. A short timeout says nothing about disks.
    pub(super) fn on_election_failed(&mut self, now: Duration) {
        if now >= self.short_timeouts_until {
            let most = (self.config.disk_stall_timeout * 2).min(self.config.election_timeout * 8);
            self.backoff = (self.backoff * 2 + self.config.election_timeout / 2).min(most);
        }
    }

    /// A write has finished while no leader was known. A candidate gets its time back twice, since
    /// its voters have to write too.
    pub(super) fn on_write_finished(&mut self, took: Duration, is_candidate: bool) {
        let took = took.min(self.config.disk_stall_timeout);
        self.deadline += if is_candidate { took * 2 } else { took };
    }

    /// This candidate has refused a rival with a later log, having voted for itself. The rival may
    /// be missing from this node's membership, and so never hear of its terms. It would find each
    /// term taken, unless it is let go first. A vote for some third node does not cut that short.
    pub(super) fn on_better_rival(&mut self, now: Duration) {
        self.on_campaign(now, Ballot::Election);
        self.yields_until = self.deadline + self.config.election_timeout;
    }

    /// This node has stepped down because its entries did not reach its followers. It has the
    /// longest log and would win again, so it lets the others go first. Two such nodes could take
    /// turns for ever, so the wait outlasts the next leader, and grows if this keeps happening.
    pub(super) fn on_followers_starved(&mut self, now: Duration) {
        let (timeout, (least, most)) = (self.config.election_timeout, STARVED_LEADER_WAIT);
        let lately = self.holds_back.filter(|(until, _)| now < *until + timeout * most);
        let wait = lately.map_or(least, |(_, wait)| most.min(wait * 2));
        self.restart(now);
        self.holds_back = Some((self.deadline + timeout * (wait - 1), wait));
    }

    /// This node's chosen successor campaigned too late. It has deposed this node and cannot win,
    /// so there is no one to wait for.
    pub(super) fn on_successor_too_late(&mut self, now: Duration) {
        self.deadline = now;
    }

    /// Returns whether that is allowed. A leader may turn out to exist, and then only a pre-vote is
    /// harmless. With leases, the voters would be bound by their promises anyway.
    fn shorten_timeouts(&mut self, now: Duration) -> bool {
        let allowed = self.config.pre_vote && !self.config.lease_reads;
        if allowed {
            self.short_timeouts_until = now + self.config.election_timeout;
        }
        allowed
    }

    /// Sets the deadline between one and two timeouts away. While they are short, one is `short`.
    fn draw(&mut self, now: Duration, short: Duration) {
        let least =
            if now < self.short_timeouts_until { short } else { self.config.election_timeout };
        let random = Duration::from_nanos(self.rng.u64(..least.as_nanos() as u64));
        let (part, parts) = self.part;
        self.deadline = now + least + (least * part + random) / parts;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    // The default settings.
    const HEARTBEAT: Duration = Duration::from_millis(100);
    const TIMEOUT: Duration = Duration::from_secs(1);
    const STALL: Duration = Duration::from_secs(3);

    const START: Duration = Duration::from_secs(60);
    /// When the short timeouts of the start are over.
    const LATER: Duration = Duration::from_secs(61);
    const INSTANT: Duration = Duration::from_nanos(1);

    fn started(config: Config) -> ElectionTimer {
        let mut timer = ElectionTimer::new(config, fastrand::Rng::with_seed(7), START);
        timer.on_start(START);
        timer
    }

    fn leases() -> Config {
        Config { lease_reads: true, ..Config::default() }
    }

    fn no_pre_vote() -> Config {
        Config { pre_vote: false, ..Config::default() }
    }

    #[test]
    fn a_starved_leader_holds_back_for_as_many_timeouts_once_those_are_stretched() {
        let mut timer = started(Config::default());
        timer.on_followers_starved(LATER);
        let wait = timer.deadline() - LATER;
        timer.set_config(LATER, Config { election_timeout: TIMEOUT * 2, ..Config::default() });
        assert!((timer.deadline() - LATER).abs_diff(wait * 2) <= INSTANT);
    }

    /// Checks that `event` draws from all of `earliest..earliest + spread`, and only from there.
    #[track_caller]
    fn assert_draws(
        timer: &mut ElectionTimer,
        (earliest, spread): (Duration, Duration),
        event: impl Fn(&mut ElectionTimer),
    ) {
        let draw = |_| {
            event(timer);
            timer.deadline()
        };
        let deadlines: std::collections::BTreeSet<_> = (0..200).map(draw).collect();
        let (first, last) = (*deadlines.first().unwrap(), *deadlines.last().unwrap());
        assert!(first >= earliest && last < earliest + spread, "drew {first:?} to {last:?}");
        assert!(last - first > spread * 9 / 10, "drew only {first:?} to {last:?}");
    }

    #[test]
    fn follower_waits_one_to_two_timeouts_after_hearing_its_leader() {
        let timer = &mut started(Config::default());
        assert_draws(timer, (START + TIMEOUT, TIMEOUT), |it| it.on_leader_heard(START));
    }

    #[test]
    fn timeouts_are_short_for_one_election_timeout_after_the_start() {
        let timer = &mut started(Config::default());
        let (now, quarter) = (LATER - INSTANT, HEARTBEAT / 4);
        assert_draws(timer, (now + HEARTBEAT, HEARTBEAT), |it| it.restart(now));
        assert_draws(timer, (now + quarter, quarter), |it| it.on_campaign(now, Ballot::PreVote));
        assert_draws(timer, (LATER + TIMEOUT, TIMEOUT), |it| it.restart(LATER));
    }

    #[test]
    fn nothing_is_hurried_with_leases_or_without_pre_vote() {
        for config in [leases(), no_pre_vote()] {
            let timer = &mut started(config);
            assert_draws(timer, (START + TIMEOUT, TIMEOUT), |it| it.on_start(START));
            timer.on_leader_heard(LATER);
            let deadline = timer.deadline();
            assert!(!timer.on_leader_down(LATER, 0));
            assert!(timer.is_sticky(LATER) && timer.deadline() == deadline);
        }
    }

    #[test]
    fn followers_of_a_dead_leader_take_turns() {
        for ahead in 0..3 {
            let timer = &mut started(Config::default());
            timer.on_leader_heard(LATER);
            assert!(timer.on_leader_down(LATER, ahead) && !timer.is_sticky(LATER));
            assert_eq!(timer.deadline(), LATER + HEARTBEAT / 4 * ahead);
            assert_draws(timer, (LATER + HEARTBEAT, HEARTBEAT), |it| it.restart(LATER));
        }
    }

    #[test]
    fn stickiness_lasts_one_timeout_or_until_a_new_term() {
        let mut timer = started(Config::default());
        assert!(!timer.is_sticky(START));
        timer.on_leader_heard(START);
        assert!(timer.is_sticky(LATER - INSTANT) && !timer.is_sticky(LATER));
        let deadline = timer.deadline();
        timer.on_new_term();
        assert!(!timer.is_sticky(START));
        assert_eq!(timer.deadline(), deadline);
    }

    #[test]
    fn lease_promise_outlasts_a_restart_and_a_new_term() {
        let mut timer = started(leases());
        timer.on_new_term();
        assert!(timer.is_sticky(LATER - INSTANT) && !timer.is_sticky(LATER));
    }

    #[test]
    fn failed_elections_get_longer_up_to_a_limit_until_there_is_a_leader() {
        let timer = &mut started(Config::default());
        let elect = |it: &mut ElectionTimer| it.on_campaign(LATER, Ballot::Election);
        let poll = |it: &mut ElectionTimer| it.on_campaign(LATER, Ballot::PreVote);
        timer.on_election_failed(START); // A short timeout does not count.
        for backoff in [0, 500, 1500, 3500, 6000, 6000].map(Duration::from_millis) {
            assert_draws(timer, (LATER + TIMEOUT + backoff, TIMEOUT), elect);
            assert_draws(timer, (LATER + TIMEOUT, TIMEOUT), poll);
            timer.on_election_failed(LATER);
        }
        timer.on_leader_elected();
        assert_draws(timer, (LATER + TIMEOUT, TIMEOUT), elect);
    }

    #[test]
    fn time_spent_writing_is_given_back_up_to_the_stall_timeout() {
        let cases =
            [(TIMEOUT, false, TIMEOUT), (TIMEOUT, true, TIMEOUT * 2), (STALL * 9, false, STALL)];
        for (took, is_candidate, given) in cases {
            let mut timer = started(Config::default());
            let before = timer.deadline();
            timer.on_write_finished(took, is_candidate);
            assert_eq!(timer.deadline(), before + given);
        }
    }

    #[test]
    fn node_lets_a_better_rival_go_first() {
        let timer = &mut started(Config::default());
        assert_draws(timer, (LATER + TIMEOUT * 2, TIMEOUT), |it| it.on_better_rival(LATER));
    }

    #[test]
    fn a_better_rival_keeps_its_turn_through_a_vote_and_until_there_is_a_leader() {
        let mut timer = started(no_pre_vote());
        timer.on_better_rival(LATER);
        let deadline = timer.deadline();
        timer.restart(LATER);
        assert_eq!(timer.deadline(), deadline);
        timer.on_leader_heard(LATER);
        assert!(timer.deadline() < LATER + TIMEOUT * 2);
    }

    #[test]
    fn leader_that_keeps_starving_its_followers_holds_back_longer_whoever_leads_meanwhile() {
        let (mut timer, mut now) = (started(Config::default()), LATER);
        for (pause, wait) in [(0, 4), (1, 8), (1, 16), (15, 16), (16, 4)] {
            now += TIMEOUT * pause;
            timer.on_followers_starved(now);
            timer.on_leader_heard(now + TIMEOUT);
            assert_eq!((timer.deadline() - now).as_secs(), wait);
            now = timer.deadline();
        }
    }

    #[test]
    fn leader_deposed_by_a_late_successor_campaigns_at_once() {
        let mut timer = started(Config::default());
        timer.restart(LATER);
        timer.on_successor_too_late(LATER);
        assert_eq!(timer.deadline(), LATER);
    }
}
