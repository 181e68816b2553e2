//! The line in which proposals wait for room, in order of arrival.
//!
//! A waiting command belongs to its caller. If the caller gives up, the bytes are freed at once, so
//! the line holds nothing but a bounded number of places.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::bundle::Item;

/// Callers beyond this many are refused at once. A longer line would outlast their deadlines, and
/// its tasks would take the processor from the calls that can succeed.
const MAX_WAITING: usize = 16_384;

/// An item, as it goes into a bundle.
pub(super) type QueuedItem = Arc<Vec<u8>>;

pub(super) struct Line<R>(VecDeque<Waiter<R>>);

struct Waiter<R> {
    item: Weak<Vec<u8>>,
    reply: R,
    /// The first tick after its arrival.
    since: Option<Duration>,
}

impl<R> Default for Line<R> {
    fn default() -> Line<R> {
        Line(VecDeque::new())
    }
}

impl<R> Line<R> {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn is_full(&self) -> bool {
        self.0.len() >= MAX_WAITING
    }

    pub(super) fn join(&mut self, item: Item<'_>, reply: R) -> Option<QueuedItem> {
        if self.is_full() {
            return None;
        }
        let mut bytes = Vec::with_capacity(item.size());
        item.put(&mut bytes);
        let queued = Arc::new(bytes);
        self.0.push_back(Waiter { item: Arc::downgrade(&queued), reply, since: None });
        Some(queued)
    }

    /// The first caller that still waits, if an item of its size `fits`.
    pub(super) fn pop_if(
        &mut self,
        fits: impl Fn(usize) -> bool,
    ) -> Option<(QueuedItem, R, Option<Duration>)> {
        loop {
            let item = self.0.front()?.item.upgrade();
            if item.as_ref().is_some_and(|item| !fits(item.len())) {
                return None;
            }
            let Waiter { reply, since, .. } = self.0.pop_front()?;
            if let Some(item) = item {
                return Some((item, reply, since));
            }
        }
    }

    /// Notes the time for newcomers, and removes those who came at or before `cutoff`.
    pub(super) fn expire(&mut self, cutoff: Option<Duration>, now: Duration) -> Vec<R> {
        for waiter in self.0.iter_mut().rev().take_while(|waiter| waiter.since.is_none()) {
            waiter.since = Some(now);
        }
        let late = self.0.partition_point(|waiter| waiter.since <= cutoff);
        self.0.drain(..late).map(|waiter| waiter.reply).collect()
    }
}
