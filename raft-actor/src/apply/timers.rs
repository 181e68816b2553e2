//! The cluster's time, and the timers that `apply` has set.
//!
//! Both are replicated state. The time is the sum of the stamps on the entries so far, which
//! `timekeeper` explains. A timer fires at the first entry that takes the time to when it is due,
//! ahead of that entry's own commands. So it fires once, at the same place on every replica, and no
//! command sees an overdue timer.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Timer {
    key: Arc<str>,
    due: Duration,
    /// An encoding's tag, and the command.
    command: Bytes,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Timers {
    now: Duration,
    /// Each timer gets the next number. That orders those which are due together.
    next_number: u64,
    table: BTreeMap<u64, Timer>,
    by_key: BTreeMap<Arc<str>, u64>,
    by_due: BTreeSet<(Duration, u64)>,
    /// What the current batch has touched.
    changed: BTreeSet<u64>,
}

impl Timers {
    pub(crate) fn now(&self) -> Duration {
        self.now
    }

    pub(crate) fn pass(&mut self, stamp: Duration) {
        self.now = self.now.saturating_add(stamp);
    }

    /// Whether the time has ever moved, or a timer has ever been set.
    pub(crate) fn has_begun(&self) -> bool {
        self.counters() != (Duration::ZERO, 0)
    }

    /// How far the time must move for the next timer to fire. Between entries, it is never zero.
    pub(crate) fn until_next(&self) -> Option<Duration> {
        self.by_due.first().map(|(due, _)| due.saturating_sub(self.now))
    }

    pub(crate) fn set(&mut self, key: &str, after: Duration, command: Bytes) {
        self.cancel(key);
        // Otherwise a timer that sets itself again would never let its entry end.
        let due = self.now.saturating_add(after.max(Duration::from_nanos(1)));
        self.insert(self.next_number, Timer { key: key.into(), due, command });
        self.changed.insert(self.next_number);
        self.next_number += 1;
    }

    /// Returns whether there was such a timer.
    pub(crate) fn cancel(&mut self, key: &str) -> bool {
        self.by_key.get(key).copied().and_then(|number| self.remove(number)).is_some()
    }

    /// Removes the first timer that is due, and returns its key and its command.
    pub(crate) fn fire(&mut self) -> Option<(Arc<str>, Bytes)> {
        let (_, number) = self.by_due.first().filter(|(due, _)| *due <= self.now)?;
        self.remove(*number).map(|timer| (timer.key, timer.command))
    }

    fn remove(&mut self, number: u64) -> Option<Timer> {
        let timer = self.table.remove(&number)?;
        self.by_key.remove(&timer.key);
        self.by_due.remove(&(timer.due, number));
        self.changed.insert(number);
        Some(timer)
    }
}

/// What the bookmark needs.
impl Timers {
    /// The time, and the number of the next timer.
    pub(super) fn counters(&self) -> (Duration, u64) {
        (self.now, self.next_number)
    }

    pub(super) fn set_counters(&mut self, counters: (Duration, u64)) {
        (self.now, self.next_number) = counters;
    }

    pub(super) fn insert(&mut self, number: u64, timer: Timer) {
        self.by_key.insert(timer.key.clone(), number);
        self.by_due.insert((timer.due, number));
        self.table.insert(number, timer);
    }

    pub(super) fn all(&self) -> impl Iterator<Item = (u64, &Timer)> {
        self.table.iter().map(|(number, timer)| (*number, timer))
    }

    pub(super) fn changes(&self) -> impl Iterator<Item = (u64, Option<&Timer>)> {
        self.changed.iter().map(|number| (*number, self.table.get(number)))
    }

    pub(super) fn forget_changes(&mut self) {
        self.changed.clear();
    }
}
