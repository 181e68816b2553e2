//! The node's clock.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::Simulation;

/// It stands still while its node sleeps.
pub(crate) struct Clock {
    source: Source,
    /// For how long it has stood still, in all.
    behind: Duration,
}

enum Source {
    Monotonic(Instant),
    /// A lease must go on ageing while the machine sleeps, which the monotonic clock does not.
    WithSleep(Instant, Duration),
    Simulated(Arc<dyn Simulation>),
}

impl Clock {
    pub(crate) fn new(leases: bool, simulation: Option<Arc<dyn Simulation>>) -> Clock {
        let source = match simulation {
            Some(simulation) => Source::Simulated(simulation),
            None if leases => Source::WithSleep(Instant::now(), time_asleep()),
            None => Source::Monotonic(Instant::now()),
        };
        Clock { source, behind: Duration::ZERO }
    }

    pub(crate) fn now(&self) -> Duration {
        let read = match &self.source {
            Source::Monotonic(start) => start.elapsed(),
            Source::WithSleep(start, before) => {
                time_asleep().saturating_sub(*before) + start.elapsed()
            }
            Source::Simulated(simulation) => simulation.now(),
        };
        read.saturating_sub(self.behind)
    }

    /// Puts the clock back to `then`, unless that is still to come. Returns by how much.
    pub(crate) fn put_back(&mut self, then: Duration) -> Duration {
        let skipped = self.now().saturating_sub(then);
        self.behind += skipped;
        skipped
    }

    /// A source of randomness, which a simulation makes repeatable.
    pub(crate) fn rng(&self) -> fastrand::Rng {
        let seed = self.simulation().map(Simulation::seed);
        fastrand::Rng::with_seed(seed.unwrap_or_else(|| RandomState::new().hash_one(0)))
    }

    pub(crate) fn simulation(&self) -> Option<&dyn Simulation> {
        match &self.source {
            Source::Simulated(simulation) => Some(&**simulation),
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
