//! The lock between the applier and the readers of the state.
//!
//! tokio's `RwLock` hands itself to a waiting reader, whether or not that is being polled. A caller
//! may well leave a read aside, as `buffered` does, while it awaits a proposal. The applier would
//! then wait for that read, and the proposal for the applier.
//!
//! So readers never queue on the lock: they wait beside it, and try again. To keep them from
//! starving, the applier lets those who wait go first, but only for a moment.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::sync::{Notify, OwnedRwLockWriteGuard, RwLock, RwLockReadGuard};
use tokio::time::timeout;

/// How long the applier waits for readers that it has woken.
const READERS_TURN: Duration = Duration::from_millis(2);

pub(crate) struct StateLock<T> {
    lock: Arc<RwLock<T>>,
    released: Arc<Notify>,
    waiting: AtomicUsize,
    none_waiting: Notify,
}

/// Its fields are dropped in this order, so readers are woken once the lock is free.
pub(crate) struct WriteGuard<T> {
    guard: OwnedRwLockWriteGuard<T>,
    _release: Release,
}

struct Release(Arc<Notify>);

struct Waiting<'a, T>(&'a StateLock<T>);

impl<T> StateLock<T> {
    pub(crate) fn new(value: T) -> StateLock<T> {
        let (lock, released) = (Arc::new(RwLock::new(value)), Arc::default());
        StateLock { lock, released, waiting: 0.into(), none_waiting: Notify::new() }
    }

    #[inline]
    pub(crate) fn try_read(&self) -> Option<RwLockReadGuard<'_, T>> {
        self.lock.try_read().ok()
    }

    /// Do not hold the guard across an await in a future that a caller owns.
    pub(crate) async fn read(&self) -> RwLockReadGuard<'_, T> {
        self.waiting.fetch_add(1, SeqCst);
        let _waiting = Waiting(self);
        loop {
            let released = self.released.notified();
            match self.try_read() {
                Some(guard) => return guard,
                None => released.await,
            }
        }
    }

    pub(crate) fn try_write(&self) -> Option<WriteGuard<T>> {
        let _release = Release(self.released.clone());
        Some(WriteGuard { guard: self.lock.clone().try_write_owned().ok()?, _release })
    }

    pub(crate) async fn write(&self) -> WriteGuard<T> {
        if self.waiting.load(SeqCst) > 0 {
            let none_waiting = self.none_waiting.notified();
            if self.waiting.load(SeqCst) > 0 {
                let _ = Box::pin(timeout(READERS_TURN, none_waiting)).await;
            }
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

impl<T> Drop for Waiting<'_, T> {
    fn drop(&mut self) {
        if self.0.waiting.fetch_sub(1, SeqCst) == 1 {
            self.0.none_waiting.notify_waiters();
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
