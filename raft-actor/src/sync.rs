//! Small tools for sharing between tasks.

use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::Waker;

use futures::task::AtomicWaker;
use tokio::sync::Notify;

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

/// A number that tasks can wait for. Unlike tokio's `watch`, it wakes them in a fixed order, so a
/// simulated run can be replayed.
#[derive(Default)]
pub(crate) struct Signal {
    value: AtomicU64,
    changed: Notify,
}

impl Signal {
    #[inline]
    pub(crate) fn get(&self) -> u64 {
        self.value.load(Acquire)
    }

    pub(crate) fn set(&self, value: u64) {
        if self.value.swap(value, SeqCst) != value {
            self.changed.notify_waiters();
        }
    }

    /// Adds one. Only one task may change a signal this way.
    pub(crate) fn raise(&self) {
        self.set(self.get() + 1);
    }

    pub(crate) async fn wait_for(&self, condition: impl Fn(u64) -> bool) -> u64 {
        loop {
            let (changed, value) = (self.changed.notified(), self.get());
            if condition(value) {
                return value;
            }
            changed.await;
        }
    }
}

/// Has its cache lines to itself. With callers on several cores, moving those is most of what a
/// call costs.
#[repr(align(128))]
pub(crate) struct CachePadded<T>(pub(crate) T);

/// Callers must get their answers even after a panic, so a poisoned lock is used as it is.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
