//! The state machine in its cell, and what must outlive it.

use std::sync::{Arc, Mutex, Weak};

use tokio::sync::RwLock;

use crate::encoding::stack::Deep;
use crate::shared::lock;

/// The state machine is taken out while it changes, so that after a failure or a panic no reader can
/// see it half changed.
pub(crate) type Cell<S> = Arc<RwLock<Option<Box<Resident<S>>>>>;

/// Whatever holds this may still change the state.
pub(crate) type Kept = Mutex<Option<Box<dyn Send>>>;

pub(crate) struct Resident<S> {
    pub(crate) machine: Deep<S>,
    /// Declared last, so that it is dropped last.
    pub(crate) kept: Arc<Kept>,
}

/// Lasts as long as the state machine, which nothing can stop while it blocks a thread.
pub(crate) struct Tenancy(Weak<Kept>);

impl<S> Resident<S> {
    pub(crate) fn new(machine: S) -> (Box<Resident<S>>, Tenancy) {
        let kept = Arc::default();
        let tenancy = Tenancy(Arc::downgrade(&kept));
        (Box::new(Resident { machine: Deep::new(machine), kept }), tenancy)
    }
}

impl Tenancy {
    pub(crate) fn is_over(&self) -> bool {
        self.0.strong_count() == 0
    }

    /// Drops `value` once the state machine has been dropped.
    pub(crate) fn keep(&self, value: impl Send + 'static) {
        if let Some(kept) = self.0.upgrade() {
            *lock(&kept) = Some(Box::new(value));
        }
    }
}
