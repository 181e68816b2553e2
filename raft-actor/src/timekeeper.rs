//! Moves the cluster's time on, so that it is never ahead of real time.
//!
//! As a leader appends a bundle, it *stamps* it with how long ago the bundle before entered its log,
//! by its own monotonic clock. The cluster's time is the sum of the stamps. When a timer is due and
//! no caller has a bundle, the leader appends an empty one.
//!
//! # Why it is safe
//!
//! A stamp covers a stretch of real time. It ends after the bundle's own commands were proposed, and
//! before the bundle is appended. The next one begins no sooner, since it is measured by the same
//! leader, or by a node that has received that bundle. So the stretches of one log never overlap.
//! Between two commands, they add up to no more than the real time from when the first was proposed
//! until the second was appended.
//!
//! No clock is compared with another, and no wall clock is read. A follower counts too, so a new
//! leader loses little. A node that restarts counts from its start, which only makes timers late.
//! So does a bundle with no stamp.
//!
//! Stamping begins once `apply` uses the time. Until then, entries are what they always were.

use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use bytes::Bytes;

use crate::apply::Timers;
use crate::bundle;
use crate::peers::Peers;
use crate::view::View;

/// The time is written to the log after this many election timeouts at most. That bounds what is
/// lost when a node comes to lead that has restarted since.
const CHECKPOINT_TIMEOUTS: u32 = 10;
/// The same for a leader that sleeps while a timer is set. With none set, it sleeps on.
const SLEEPING_CHECKPOINT_TIMEOUTS: u32 = 300;

/// What the applier tells the timekeeper.
#[derive(Default)]
pub(crate) struct TimeInUse {
    wanted: AtomicBool,
    has_moved: AtomicBool,
    /// Nanoseconds until the next timer is due, as of the last entry applied, or the most.
    until_next: AtomicU64,
}

impl TimeInUse {
    /// `was_read` says that the state machine has asked for the time.
    pub(crate) fn publish(&self, timers: &Timers, was_read: bool) {
        if was_read || timers.has_begun() {
            let until_next = timers.until_next().unwrap_or(Duration::MAX).as_nanos();
            self.until_next.store(until_next.try_into().unwrap_or(u64::MAX), Release);
            self.has_moved.store(!timers.now().is_zero(), Release);
            self.wanted.store(true, Release);
        }
    }

    fn until_next(&self) -> Duration {
        Duration::from_nanos(self.until_next.load(Acquire))
    }
}

#[derive(Default)]
pub(crate) struct Timekeeper {
    stamping: bool,
    /// A moment after the last bundle entered the log, or none until the clock is next read.
    since: Option<Duration>,
    /// For how long the node's clock has stood still since then.
    slept: Duration,
    /// On a leader, when to append an empty bundle.
    due_at: Option<Duration>,
}

impl Timekeeper {
    pub(crate) fn is_stamping(&self) -> bool {
        self.stamping
    }

    /// The bundle as a leader appends it at `now`, which must be read after the bundle was closed.
    pub(crate) fn stamp(&self, now: Duration, bundle: &Bytes) -> Bytes {
        bundle::stamped(bundle, self.elapsed(now))
    }

    fn elapsed(&self, now: Duration) -> Duration {
        self.since.map_or(Duration::ZERO, |since| now.saturating_sub(since) + self.slept)
    }

    /// The node's clock has stood still for so long. The cluster's time goes on through that.
    pub(crate) fn on_slept(&mut self, slept: Duration) {
        if self.since.is_some() {
            self.slept += slept;
        }
    }

    /// How soon a leader that falls asleep now must wake, if a timer is set.
    pub(crate) fn alarm(&self, view: &View, time: &TimeInUse) -> Option<Duration> {
        let is_set = time.wanted.load(Acquire) && time.until_next.load(Acquire) != u64::MAX;
        let wait = time.until_next().min(view.timing.election * SLEEPING_CHECKPOINT_TIMEOUTS);
        (is_set && view.is_leader()).then(|| wait.saturating_sub(self.elapsed(view.now)))
    }

    /// Bundles have entered the log. They were closed before `now`, and any stamp ends by then.
    pub(crate) fn on_appended(&mut self, now: Duration) {
        (self.since, self.slept, self.due_at) = (Some(now), Duration::ZERO, None);
    }

    /// The same, or a snapshot has replaced the log, where no such time is at hand. The count begins
    /// again at the next tick.
    pub(crate) fn on_appended_untimed(&mut self) {
        (self.since, self.slept, self.due_at) = (None, Duration::ZERO, None);
    }

    /// Returns whether the leader should append an empty bundle.
    pub(crate) fn tick(&mut self, view: &View, peers: &Peers, time: &TimeInUse) -> bool {
        let since = *self.since.get_or_insert(view.now);
        // The first release stops at a stamp, so it is waited for during an upgrade.
        let all_can_read = || !view.membership().replicas().any(|it| peers.versions.is_first(it));
        self.stamping =
            time.wanted.load(Acquire) && (time.has_moved.load(Acquire) || all_can_read());
        // Until the whole log is applied, it is not known which timer is next.
        let knows = self.stamping && view.is_leader() && view.applied >= view.core.last.index;
        let wait = time.until_next().min(view.timing.election * CHECKPOINT_TIMEOUTS);
        self.due_at = knows.then(|| (since + wait).saturating_sub(self.slept));
        self.due_at.is_some_and(|at| view.now >= at)
    }

    /// When an idle leader must next be ticked.
    pub(crate) fn due_at(&self) -> Option<Duration> {
        self.due_at
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Encoding;
    use crate::bundle::{BundleId, HEADER_BYTES, Header};
    use crate::test_support::*;

    fn with_timer(millis: u64) -> TimeInUse {
        let (mut timers, time) = (Timers::default(), TimeInUse::default());
        timers.set("key", ms(millis), Bytes::new());
        time.publish(&timers, false);
        time
    }

    fn stamp_at(keeper: &Timekeeper, now: Duration) -> Duration {
        let (id, encoding) = (BundleId { run: 1, number: 1 }, Encoding::Bincode);
        let header = Header { id, encoding, items: 0, digest_for: None, stamp: None };
        let bundle = keeper.stamp(now, &header.finish(vec![0; HEADER_BYTES]));
        Header::take(&mut &bundle[..]).unwrap().stamp.unwrap()
    }

    #[test]
    fn a_stamp_counts_from_the_first_reading_of_the_clock_after_the_last_bundle() {
        let (mut keeper, mut view) = (Timekeeper::default(), follower(2));
        let (peers, time) = (Peers::default(), with_timer(500));
        assert_eq!(stamp_at(&keeper, view.now), ms(0));
        keeper.tick(&view, &peers, &time);
        keeper.tick(view.pass(300), &peers, &time);
        assert_eq!(stamp_at(&keeper, view.now), ms(300));

        keeper.on_appended_untimed();
        keeper.tick(view.pass(40), &peers, &time);
        assert_eq!(stamp_at(&keeper, view.now + ms(5)), ms(5));
    }

    #[test]
    fn a_leader_that_has_applied_its_log_appends_when_a_timer_or_a_checkpoint_is_due() {
        for (timer, due) in [(500, 500), (3_600_000, 10_000)] {
            let (mut keeper, mut view) = (Timekeeper::default(), leader());
            let (peers, time) = (Peers::default(), with_timer(timer));
            assert!(!keeper.tick(&view, &peers, &time));
            assert!(!keeper.tick(view.pass(due - 1), &peers, &time));
            assert!(keeper.tick(view.pass(1), &peers, &time));
            assert!(!keeper.tick(&View { now: view.now, ..follower(2) }, &peers, &time));
            view.applied = view.applied - 1;
            assert!(!keeper.tick(&view, &peers, &time));
        }
    }

    #[test]
    fn stamping_begins_once_the_time_is_used_and_no_member_runs_the_first_release() {
        let (mut keeper, view, mut peers) = (Timekeeper::default(), leader(), Peers::default());
        keeper.tick(&view, &peers, &TimeInUse::default());
        assert!(!keeper.is_stamping());
        for (version, stamps) in [(1, false), (2, true)] {
            peers.versions.on_announced(replica(3), version);
            keeper.tick(&view, &peers, &with_timer(500));
            assert_eq!(keeper.is_stamping(), stamps);
        }
    }
}
