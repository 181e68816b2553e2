//! The hooks through which a simulator replaces the outside world.

use std::task::{Context, Poll};
use std::time::Duration;

use raft_proto::{RawNode, Ready};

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
}
