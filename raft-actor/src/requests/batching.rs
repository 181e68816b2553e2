//! Keeps batches large when many callers come straight back for more.
//!
//! tokio runs a task that has just been woken before the others in its queue. Left alone, the actor
//! would run after the first of a thousand answered callers, and make a batch of one. So when more
//! callers are probably about to arrive, it goes to the back of the queue, once. No timer is
//! involved, and a lone caller never waits.

/// Whether the actor lets other tasks run before it takes a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Yield {
    NotAsked,
    /// It is to yield, and be polled again at once.
    Asked,
    /// It has yielded, so it takes whatever is there.
    Done,
}

impl Yield {
    /// The actor is being polled again.
    pub(crate) fn on_poll(&mut self) {
        *self = if *self == Yield::Asked { Yield::Done } else { Yield::NotAsked }
    }
}

/// Counts the callers that are likely to come back.
#[derive(Debug, Default)]
pub(super) struct Returning {
    /// Callers that were answered and have not been seen again.
    expected: usize,
    /// The size of the batch when the actor yielded.
    seen: usize,
}

impl Returning {
    pub(super) fn expect(&mut self, callers: usize) {
        self.expected += callers;
    }

    /// Whether to take a batch of `present` callers now.
    pub(super) fn take(&mut self, present: usize, yielding: &mut Yield) -> bool {
        if present < self.expected && *yielding != Yield::Done {
            (self.seen, *yielding) = (present, Yield::Asked);
            return false;
        }
        // If no one came during the yield, the others are not coming back.
        let in_vain = *yielding == Yield::Done && present == self.seen;
        self.expected = if in_vain { 0 } else { self.expected.saturating_sub(present) };
        *yielding = Yield::NotAsked;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_actor_yields_once_for_a_crowd_and_not_for_a_lone_caller() {
        let (mut returning, mut yielding) = (Returning::default(), Yield::NotAsked);
        returning.expect(100);
        assert!(!returning.take(1, &mut yielding));
        assert_eq!(yielding, Yield::Asked);
        assert!(returning.take(1, &mut Yield::Done));

        returning.expect(1);
        assert!(returning.take(1, &mut Yield::NotAsked));
    }
}
