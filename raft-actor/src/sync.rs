//! Small tools for sharing between tasks.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::Waker;

use futures::task::AtomicWaker;

/// Wakes the actor to look in its mailboxes.
#[derive(Default)]
pub(crate) struct Wakeup {
    waker: AtomicWaker,
    notified: AtomicBool,
}

impl Wakeup {
    pub(crate) fn notify(&self) {
        self.notified.store(true, Release);
        self.waker.wake();
    }

    pub(crate) fn register(&self, waker: &Waker) {
        self.waker.register(waker);
    }

    /// Whether it has been notified since the last call.
    pub(crate) fn take(&self) -> bool {
        self.notified.load(Acquire) && self.notified.swap(false, SeqCst)
    }
}

/// No user code runs under these locks, and callers must get their answers even after a panic.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
