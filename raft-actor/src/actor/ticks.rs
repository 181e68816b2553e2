//! The mailbox for ticks: four a heartbeat, and fewer while the node is idle.
//!
//! Waking from sleep is most of what an idle node costs. So an idle leader sleeps until its next
//! heartbeat, and an idle follower takes its tick when that heartbeat wakes it anyway.

use std::task::Context;
use std::time::Duration;

use tokio::time::{Interval, MissedTickBehavior};

use super::Actor;

pub(super) struct Ticks {
    timer: Interval,
    doze: Option<Doze>,
}

#[derive(Clone, Copy)]
struct Doze {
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
        Ticks { timer, doze: None }
    }
}

impl Actor {
    /// Returns whether it was time for a tick.
    pub(super) fn poll_tick(&mut self, cx: &mut Context<'_>) -> bool {
        let fired = self.ticks.timer.poll_tick(cx).is_ready();
        if !fired && self.ticks.doze.is_none_or(|doze| self.now < doze.due) {
            return false;
        }
        if self.ticks.doze.is_some() {
            self.ticks.timer.reset();
        }
        // Judged before the tick, so that the status which it publishes is the final one.
        let due = self.now + self.ticks.timer.period();
        self.ticks.doze = self.is_idle().then_some(Doze { due, until: None });

        self.core.tick(self.now);
        self.note_timeouts();
        self.expire_proposals();
        self.expire_reads();
        self.writer.tick(self.now);
        self.tick_joining();
        self.tick_moves();
        self.tick_health();
        self.tick_goals();
        self.tick_steward();
        self.tick_compaction();
        self.tick_snapshots_out();
        self.tick_digests();
        self.tick_leaving();
        self.tick_reachability();
        self.tick_waiting();
        self.publish_status();
        true
    }

    /// Puts the next tick off, or brings it back. Returns whether the timer must be polled again.
    pub(super) fn pace_ticks(&mut self) -> bool {
        let Some(doze) = self.ticks.doze else { return false };
        let greet_at = if self.is_leader() { Duration::MAX } else { self.joining.greet_at };
        let idle_until = self.core.idle_until().filter(|_| self.is_idle());
        let next = match (idle_until.map(|until| until.min(greet_at)), doze.until) {
            (Some(idle), Some(until)) if idle >= until => return false,
            (Some(until), None) => {
                self.ticks.doze = Some(Doze { until: Some(until), ..doze });
                until
            }
            _ => {
                self.ticks.doze = None;
                doze.due
            }
        };
        self.ticks.timer.reset_after(next.saturating_sub(self.now).max(Duration::from_millis(1)));
        true
    }

    /// No caller or peer waits for anything that a tick would move on.
    fn is_idle(&self) -> bool {
        self.shared.applied() >= self.core.commit()
            && self.proposing.source.pending_bytes() == 0
            && self.reading.is_empty()
            && self.goals.len() + self.digests.len() + self.compaction.callers() == 0
            && self.health.is_idle()
            && self.snapshots_out.is_empty()
            && self.leaving.is_none()
    }
}
