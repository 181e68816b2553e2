//! The state machine in its cell, and the guard that keeps the store locked for as long as it lives.
//!
//! Nothing can stop a state machine while it blocks a thread. If the store were unlocked meanwhile,
//! a restart could read the bookmark while the old run is still applying, and apply those commands
//! again. So a node that ends early hands its store to the guard.

use std::sync::{Arc, Mutex, Weak};

use super::Watchers;
use super::lock::StateLock;
use crate::encoding::stack::Deep;
use crate::sync::lock;

/// The state machine is taken out while it changes, so that after a failure or a panic no reader can
/// see it half changed.
pub(crate) type Cell<S> = Arc<StateLock<Option<Box<Guarded<S>>>>>;

/// Shared by everything that may still change the state. The last of them drops what it holds.
pub(crate) type StoreGuard = Mutex<Option<Box<dyn Send>>>;

/// A state machine with its watchers and its guard.
pub(crate) struct Guarded<S> {
    pub(crate) machine: Deep<S>,
    pub(crate) watchers: Watchers<S>,
    /// Declared last, so that it is dropped last.
    pub(crate) guard: Arc<StoreGuard>,
}

/// The store's side of the guard, which does not keep it alive.
#[derive(Default)]
pub(crate) struct WeakStoreGuard(Weak<StoreGuard>);

impl<S> Guarded<S> {
    pub(crate) fn new(machine: S) -> (Box<Guarded<S>>, WeakStoreGuard) {
        let guard = Arc::default();
        let weak = WeakStoreGuard(Arc::downgrade(&guard));
        let (machine, watchers) = (Deep::new(machine), Watchers::default());
        (Box::new(Guarded { machine, watchers, guard }), weak)
    }
}

impl WeakStoreGuard {
    /// Whether the state can no longer change.
    pub(crate) fn is_released(&self) -> bool {
        self.0.strong_count() == 0
    }

    /// Drops `value` once the state machine has been dropped.
    pub(crate) fn hold(&self, value: impl Send + 'static) {
        if let Some(guard) = self.0.upgrade() {
            *lock(&guard) = Some(Box::new(value));
        }
    }
}
