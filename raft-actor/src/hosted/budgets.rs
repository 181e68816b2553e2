//! The limits that all replicas of a host share.
//!
//! Each replica reports at every tick how much memory it holds, so a proposal costs no write to a
//! shared counter. While the sum is over the budget, a replica that holds more than a little refuses
//! proposals and keeps no entries for slow followers. The quiet ones go on.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{Cause, HostConfig};

/// What a replica may hold even on a host that is short of memory.
const GUARANTEED_BYTES: usize = 16 << 10;
/// How many replicas may be starting at once.
const MAX_STARTING: usize = 256;
/// How many may be being woken by their host. It is low, since the elections of groups that no one is
/// waiting for must leave processor time for those of the others.
const MAX_WAKING: usize = 48;
/// How many replicas may be having their data deleted at once.
const MAX_DELETIONS: usize = 64;

pub(crate) type Permit = OwnedSemaphorePermit;

pub(crate) struct Budgets {
    max_memory_bytes: usize,
    memory_bytes: AtomicUsize,
    disk_is_full: AtomicBool,
    /// For a replica that its host starts, until it has found its leader.
    pub(crate) starts: Arc<Semaphore>,
    /// The same for one that its host wakes.
    pub(crate) wakings: Arc<Semaphore>,
    pub(crate) deletions: Semaphore,
    /// For capturing a snapshot and writing it.
    pub(crate) snapshots: Arc<Semaphore>,
    /// For sending snapshots to followers.
    pub(crate) transfers: Arc<Semaphore>,
    /// For a thread on which a state machine blocks.
    pub(crate) appliers: Arc<Semaphore>,
    /// For a thread on which a read blocks.
    pub(crate) readers: Arc<Semaphore>,
    /// How many of those one replica may have.
    pub(crate) readers_each: usize,
}

impl Budgets {
    pub(crate) fn new(config: &HostConfig) -> Budgets {
        let permits = |count| Arc::new(Semaphore::new(count));
        Budgets {
            max_memory_bytes: config.max_memory_bytes,
            memory_bytes: AtomicUsize::new(0),
            disk_is_full: AtomicBool::new(false),
            starts: permits(MAX_STARTING),
            wakings: permits(MAX_WAKING),
            deletions: Semaphore::new(MAX_DELETIONS),
            snapshots: permits(config.max_snapshots),
            transfers: permits(config.max_transfers),
            appliers: permits(config.max_threads),
            readers: permits(config.max_threads),
            readers_each: config.max_threads.div_ceil(2),
        }
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        self.memory_bytes.load(Relaxed)
    }

    /// A replica that held `before` bytes now holds `after`.
    pub(super) fn on_held(&self, before: usize, after: usize) {
        if before != after {
            self.memory_bytes.fetch_add(after.wrapping_sub(before), Relaxed);
        }
    }

    /// Whether a replica that has reported so many bytes as `held` may have `more`.
    pub(crate) fn affords(&self, held: usize, more: usize) -> bool {
        held + more <= GUARANTEED_BYTES || self.memory_bytes() + more <= self.max_memory_bytes
    }

    /// Whether a replica that holds any more than is guaranteed would be refused.
    pub(crate) fn is_short_of_memory(&self) -> bool {
        !self.affords(GUARANTEED_BYTES, GUARANTEED_BYTES)
    }

    /// Returns whether that is a change.
    pub(crate) fn set_disk_full(&self, full: bool) -> bool {
        self.disk_is_full.swap(full, Relaxed) != full
    }

    /// Whether a replica takes a proposal of this `size`.
    pub(super) fn admit(&self, held: usize, size: usize) -> Result<(), Cause> {
        let reason = if self.disk_is_full.load(Relaxed) {
            "this host's disk is full; free some room, or add a host"
        } else if !self.affords(held, size) {
            "this host has used up `max_memory_bytes`, and this group is among the busy ones; try \
             again later"
        } else {
            return Ok(());
        };
        Err(Cause::Unavailable(reason.into()))
    }
}
