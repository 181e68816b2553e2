//! The lock between the applier and the readers of the state.
//!
//! tokio's `RwLock` hands itself to a waiting reader, whether or not that is being polled. A caller
//! may well leave a read aside, as `buffered` does, while it awaits a proposal. The applier would
//! then wait for that read, and the proposal for the applier.
//!
//! So readers never queue on the lock: they wait beside it, and try again. To keep them from
//! starving, the applier lets those who wait go first, but only for a moment.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{Notify, OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock, RwLockReadGuard};
use tokio::time::timeout;

use crate::sync::lock;

/// How long the applier waits for readers that it has woken.
const READERS_TURN: Duration = Duration::from_millis(10);

pub(crate) struct StateLock<T> {
    lock: Arc<RwLock<T>>,
    released: Arc<Notify>,
    turn: Mutex<Turn>,
    turn_over: Notify,
}

/// The readers that go before the next write. One that misses its turn counts again only once it
/// has tried again.
#[derive(Default)]
struct Turn {
    number: u64,
    readers: usize,
}

/// Its fields are dropped in this order, so readers are woken once the lock is free.
pub(crate) struct WriteGuard<T> {
    guard: OwnedRwLockWriteGuard<T>,
    _release: Release,
}

struct Release(Arc<Notify>);

/// A reader's place in the turn with this number.
struct Place<'a, T>(&'a StateLock<T>, u64);

impl<T> StateLock<T> {
    pub(crate) fn new(value: T) -> StateLock<T> {
        let (lock, released) = (Arc::new(RwLock::new(value)), Arc::default());
        StateLock { lock, released, turn: Mutex::default(), turn_over: Notify::new() }
    }

    #[inline]
    pub(crate) fn try_read(&self) -> Option<RwLockReadGuard<'_, T>> {
        self.lock.try_read().ok()
    }

    /// Do not hold the guard across an await in a future that a caller owns.
    pub(crate) async fn read(&self) -> RwLockReadGuard<'_, T> {
        self.wait(|| self.try_read()).await
    }

    pub(crate) async fn read_owned(&self) -> OwnedRwLockReadGuard<T> {
        self.wait(|| self.lock.clone().try_read_owned().ok()).await
    }

    async fn wait<G>(&self, try_read: impl Fn() -> Option<G>) -> G {
        let mut _place;
        loop {
            // The new place is taken before the old is given up, so the applier cannot slip between.
            _place = self.take_place();
            let released = self.released.notified();
            match try_read() {
                Some(guard) => return guard,
                None => released.await,
            }
        }
    }

    fn take_place(&self) -> Place<'_, T> {
        let mut turn = lock(&self.turn);
        turn.readers += 1;
        Place(self, turn.number)
    }

    pub(crate) fn try_write(&self) -> Option<WriteGuard<T>> {
        let _release = Release(self.released.clone());
        Some(WriteGuard { guard: self.lock.clone().try_write_owned().ok()?, _release })
    }

    pub(crate) async fn write(&self) -> WriteGuard<T> {
        let over = self.turn_over.notified();
        if lock(&self.turn).readers > 0 && Box::pin(timeout(READERS_TURN, over)).await.is_err() {
            let mut turn = lock(&self.turn);
            *turn = Turn { number: turn.number + 1, readers: 0 };
        }
        // A writer that merely waits keeps readers out too, so they are woken if it is dropped.
        let _release = Release(self.released.clone());
        WriteGuard { guard: self.lock.clone().write_owned().await, _release }
    }
}

impl Drop for Release {
    fn drop(&mut self) {
        self.0.notify_waiters();
    }
}

impl<T> Drop for Place<'_, T> {
    fn drop(&mut self) {
        let mut turn = lock(&self.0.turn);
        if turn.number == self.1 {
            turn.readers -= 1;
            if turn.readers == 0 {
                self.0.turn_over.notify_waiters();
            }
        }
    }
}

impl<T> Deref for WriteGuard<T> {
    type Target = T;
    fn deref(&self) -> &T {
        &self.guard
    }
}

impl<T> DerefMut for WriteGuard<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.guard
    }
}
