//! The node's clock.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::Simulation;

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
