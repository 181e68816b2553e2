//! The line in which proposals wait for room, in order of arrival.
//!
//! A waiting command belongs to its caller. If the caller gives up, the bytes are freed at once, so
//! the line holds nothing but a bounded number of places.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::SetOnce;

/// Callers beyond this many are refused at once. A longer line would outlast their deadlines, and
/// its tasks would take the processor from the calls that can succeed.
const MAX_WAITING: usize = 16_384;

/// A call that has joined the line. It keeps its place for as long as its caller holds this.
pub(crate) struct Queued(Arc<Call>);

struct Call {
    items: Box<[u8]>,
    /// Set as the call leaves the line.
    is_let_in: SetOnce<bool>,
}

pub(super) struct Line<R>(VecDeque<Waiter<R>>);

struct Waiter<R> {
    call: Weak<Call>,
    reply: R,
    /// The first tick after its arrival.
    since: Option<Duration>,
}

impl Queued {
    /// Its items, as they go into a bundle.
    pub(super) fn items(&self) -> &[u8] {
        &self.0.items
    }

    /// Waits for the call to leave the line, and says whether it went into a bundle.
    pub(crate) async fn is_let_in(&self) -> bool {
        *self.0.is_let_in.wait().await
    }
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

    pub(super) fn join(&mut self, items: &[u8], reply: R) -> Option<Queued> {
        if self.is_full() {
            return None;
        }
        let call = Arc::new(Call { items: items.into(), is_let_in: SetOnce::new() });
        self.0.push_back(Waiter { call: Arc::downgrade(&call), reply, since: None });
        Some(Queued(call))
    }

    /// Lets in the first caller that still waits, if a call of its size `fits`.
    pub(super) fn pop_if(
        &mut self,
        fits: impl Fn(usize, &R) -> bool,
    ) -> Option<(Queued, R, Option<Duration>)> {
        loop {
            let first = self.0.front()?;
            let call = first.call.upgrade();
            if call.as_ref().is_some_and(|call| !fits(call.items.len(), &first.reply)) {
                return None;
            }
            let Waiter { reply, since, .. } = self.0.pop_front()?;
            if let Some(call) = call {
                let _ = call.is_let_in.set(true);
                return Some((Queued(call), reply, since));
            }
        }
    }

    /// Notes the time for newcomers, and removes those who came at or before `cutoff`.
    pub(super) fn expire(&mut self, cutoff: Option<Duration>, now: Duration) -> Vec<R> {
        for waiter in self.0.iter_mut().rev().take_while(|waiter| waiter.since.is_none()) {
            waiter.since = Some(now);
        }
        let late = self.0.partition_point(|waiter| waiter.since <= cutoff);
        let turn_away = |Waiter { call, reply, .. }: Waiter<R>| {
            let _ = call.upgrade().map(|call| call.is_let_in.set(false));
            reply
        };
        self.0.drain(..late).map(turn_away).collect()
    }
}
