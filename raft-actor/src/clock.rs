//! The node's clock, and the hooks through which a simulator replaces the outside world.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use raft_proto::{RawNode, Ready};
use tokio::time::Instant;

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

pub(crate) enum Clock {
    Monotonic(Instant),
    /// A lease must go on ageing while the machine sleeps, which the monotonic clock does not.
    WithSleep(Instant, Duration),
    Simulated(Arc<dyn Simulation>),
}

impl Clock {
    pub(crate) fn new(leases: bool, simulation: Option<Arc<dyn Simulation>>) -> Clock {
        match simulation {
            Some(simulation) => Clock::Simulated(simulation),
            None if leases => Clock::WithSleep(Instant::now(), time_asleep()),
            None => Clock::Monotonic(Instant::now()),
        }
    }

    pub(crate) fn now(&self) -> Duration {
        match self {
            Clock::Monotonic(start) => start.elapsed(),
            Clock::WithSleep(start, before) => {
                time_asleep().saturating_sub(*before) + start.elapsed()
            }
            Clock::Simulated(simulation) => simulation.now(),
        }
    }

    pub(crate) fn simulation(&self) -> Option<&dyn Simulation> {
        match self {
            Clock::Simulated(simulation) => Some(&**simulation),
            _ => None,
        }
    }
}

#[cfg(target_os = "linux")]
fn time_asleep() -> Duration {
    use rustix::time::{ClockId, clock_gettime};
    let read = |clock| Duration::try_from(clock_gettime(clock)).unwrap_or_default();
    // The two clocks cannot be read at once. A preemption between them can only lower a reading,
    // so the better of two is taken.
    let asleep = || read(ClockId::Boottime).saturating_sub(read(ClockId::Monotonic));
    asleep().max(asleep())
}

#[cfg(not(target_os = "linux"))]
fn time_asleep() -> Duration {
    Duration::ZERO
}
