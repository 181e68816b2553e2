//! The mailbox for ticks: four a heartbeat, and fewer while the node is idle.
//!
//! Waking from sleep is most of what an idle node costs. So an idle leader sleeps until its next
//! heartbeat, and an idle follower takes its tick when that heartbeat wakes it anyway.

use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Instant, Interval, MissedTickBehavior};

const NEVER: Duration = Duration::from_secs(365 * 86_400);

pub(super) struct Ticks {
    timer: Interval,
    idle: Option<Idle>,
    /// When the timer was due, if it caused the latest tick.
    fired_for: Option<Instant>,
}

#[derive(Clone, Copy)]
struct Idle {
    /// When a busy node would tick. From then on, anything that wakes this one is a tick too.
    due: Duration,
    /// What the timer is set to, once it has been put off.
    until: Option<Duration>,
}

impl Ticks {
    pub(super) fn new(interval: Duration) -> Ticks {
        let mut timer = tokio::time::interval(interval);
        // After a stall, one tick is enough: the core reads the time, and does not count ticks.
        timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Ticks { timer, idle: None, fired_for: None }
    }

    pub(super) fn set_interval(&mut self, interval: Duration) {
        *self = Ticks::new(interval);
        self.timer.reset();
    }

    /// Returns whether it is time for a tick.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>, now: Duration) -> bool {
        self.fired_for = match self.timer.poll_tick(cx) {
            Poll::Ready(due) => Some(due),
            Poll::Pending if self.idle.is_none_or(|idle| now < idle.due) => return false,
            Poll::Pending => None,
        };
        if self.idle.take().is_some() {
            self.timer.reset();
        }
        true
    }

    /// How long the latest tick had to wait for the processor.
    pub(super) fn lateness(&self) -> Duration {
        self.fired_for.map_or(Duration::ZERO, |due| due.elapsed())
    }

    /// The node was idle at this tick, so the next may be put off.
    pub(super) fn on_idle(&mut self, now: Duration) {
        self.idle = Some(Idle { due: now + self.timer.period(), until: None });
    }

    pub(super) fn is_idle(&self) -> bool {
        self.idle.is_some()
    }

    /// The node falls asleep. It has no tick until `alarm` has passed, or with none, ever.
    pub(super) fn stop(&mut self, alarm: Option<Duration>) {
        self.idle = None;
        self.timer.reset_after(alarm.unwrap_or(NEVER));
    }

    pub(super) fn resume(&mut self) {
        self.timer.reset();
    }

    /// Puts the next tick off until `needed_at`, or with none, brings it back. Returns whether the
    /// timer must be polled again.
    pub(super) fn pace(&mut self, now: Duration, needed_at: Option<Duration>) -> bool {
        let Some(idle) = &mut self.idle else { return false };
        let next = match (needed_at, idle.until) {
            (Some(needed_at), Some(until)) if needed_at >= until => return false,
            (Some(needed_at), None) => *idle.until.insert(needed_at),
            _ => self.idle.take().map_or(now, |idle| idle.due),
        };
        self.timer.reset_after(next.saturating_sub(now).max(Duration::from_millis(1)));
        true
    }
}
