//! The hooks through which a simulator replaces the outside world.

use std::task::{Context, Poll};
use std::time::Duration;

use raft_proto::{GroupId, RawNode, Ready};
use raft_storage::LogStore;

/// How `raft-actor-testkit` makes a node deterministic and watches it. Not a stable interface.
#[doc(hidden)]
pub trait Simulation: Send + Sync + 'static {
    /// Replaces the operating system's randomness. It must differ for each start.
    fn seed(&self) -> u64;
    /// Replaces the monotonic clock.
    fn now(&self) -> Duration;
    /// Pending while the node is frozen.
    fn poll_running(&self, cx: &mut Context<'_>) -> Poll<()>;
    /// Sees each batch before the actor acts on it.
    fn observe(&self, core: &RawNode, ready: &Ready);
    /// On a host, may wrap the store of each replica.
    fn watch_store(&self, _group: GroupId, store: Box<dyn LogStore>) -> Box<dyn LogStore> {
        store
    }
    /// On a host, called just before a replica's data is deleted, and again once that `is_done`.
    fn on_removal(&self, _group: GroupId, _is_done: bool) {}
}
