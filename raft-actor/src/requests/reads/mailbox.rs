//! The mailbox for reads. Callers that arrive together share one confirmation, so it holds a few
//! small values however many of them wait.
//!
//! Reads need no order among themselves. So each thread has a *stripe* of the mailbox, and the callers
//! on one core touch no memory that another is writing.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use raft_proto::Confirm;
use tokio::sync::SetOnce;

use crate::Cause;
use crate::requests::batching::{Returning, Yield};
use crate::sync::{CachePadded, Wakeup, lock};

/// Set once the callers may read, with the time that they have left, or must give up.
pub(crate) type Permission = Arc<SetOnce<Result<Duration, Cause>>>;

pub(crate) struct ReadMailbox {
    stripes: Box<[CachePadded<Mutex<Stripe>>]>,
    /// Set whenever a stripe has a caller. It saves the actor a look at each in every turn.
    may_have_callers: AtomicBool,
    returning: Mutex<Returning>,
}

#[derive(Default)]
struct Stripe {
    permission: Option<Permission>,
    callers: usize,
    needs_quorum: bool,
    closed: Option<Cause>,
}

/// The callers that the actor has taken at one time, from all stripes.
#[derive(Default)]
pub(crate) struct ReadGroup {
    permissions: Vec<Permission>,
    callers: usize,
}

fn thread_number() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static NUMBER: usize = THREADS.fetch_add(1, Relaxed));
    NUMBER.with(|number| *number)
}

impl ReadMailbox {
    pub(crate) fn new(stripes: usize) -> ReadMailbox {
        let stripes = (0..stripes).map(|_| CachePadded(Mutex::default())).collect();
        ReadMailbox { stripes, may_have_callers: false.into(), returning: Mutex::default() }
    }

    pub(crate) fn join(&self, confirm: Confirm, wakeup: &Wakeup) -> Result<Permission, Cause> {
        let mut stripe = lock(&self.stripes[thread_number() % self.stripes.len()].0);
        if let Some(cause) = &stripe.closed {
            return Err(cause.clone());
        }
        stripe.callers += 1;
        stripe.needs_quorum |= confirm == Confirm::Quorum;
        if let Some(permission) = &stripe.permission {
            return Ok(permission.clone());
        }
        let permission = stripe.permission.insert(Permission::default()).clone();
        self.may_have_callers.store(true, SeqCst);
        drop(stripe);
        wakeup.notify();
        Ok(permission)
    }

    /// Later callers start a new group: this one's confirmation may predate them.
    pub(crate) fn take(&self, yielding: &mut Yield) -> Option<(ReadGroup, Confirm)> {
        if !self.may_have_callers.load(SeqCst) {
            return None;
        }
        let present = self.stripes().map(|stripe| stripe.callers).sum();
        if present > 0 && !lock(&self.returning).take(present, yielding) {
            return None;
        }
        // Cleared first, so that a caller who comes to a stripe just after its turn sets it again.
        self.may_have_callers.store(false, SeqCst);
        let (mut group, mut needs_quorum) = (ReadGroup::default(), false);
        for mut stripe in self.stripes() {
            group.permissions.extend(stripe.permission.take());
            group.callers += std::mem::take(&mut stripe.callers);
            needs_quorum |= std::mem::take(&mut stripe.needs_quorum);
        }
        let confirm = if needs_quorum { Confirm::Quorum } else { Confirm::Lease };
        (group.callers > 0).then_some((group, confirm))
    }

    pub(crate) fn answer(&self, group: ReadGroup, outcome: Result<Duration, Cause>) {
        lock(&self.returning).expect(group.callers);
        for permission in group.permissions {
            let _ = permission.set(outcome.clone());
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.stripes().all(|stripe| stripe.callers == 0)
    }

    pub(crate) fn close(&self, cause: Cause) {
        self.stripes().for_each(|mut stripe| stripe.closed = Some(cause.clone()));
    }

    /// Locks one after the other.
    fn stripes(&self) -> impl Iterator<Item = MutexGuard<'_, Stripe>> {
        self.stripes.iter().map(|stripe| lock(&stripe.0))
    }
}
