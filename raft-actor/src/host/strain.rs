//! Stretches the timeouts of all groups while a host is short of processor time.
//!
//! On such a host every task runs late. Its groups would take that for silence, and hold elections,
//! which wake more groups and take more time still. So the host measures how late its beats and its
//! replicas' ticks are, and works out a factor for every heartbeat interval and election timeout.
//! Longer intervals also mean less work. All hosts use the highest factor among them, since each has
//! to wait for the others.

use std::time::Duration;

/// It bounds how much later a host that falls silent is noticed.
pub(super) const MAX_STRETCH: u32 = 8;

pub(super) struct Strain {
    /// How late a task may be without harm. A packet passes through several on its way.
    tolerated: Duration,
    /// How long the factor takes to fall by one.
    recovery: Duration,
    /// At the last two beats.
    was_late_by: [Duration; 2],
    stretch: u32,
    falls_at: Duration,
}

impl Strain {
    pub(super) fn new(heartbeat: Duration, election: Duration) -> Strain {
        let (was_late_by, falls_at) = Default::default();
        Strain { tolerated: heartbeat / 3, recovery: election, was_late_by, stretch: 1, falls_at }
    }

    /// Since the last beat, a task has run so much later than it should have.
    /// Returns the factor that this host needs.
    pub(super) fn on_beat(&mut self, now: Duration, late_by: Duration) -> u32 {
        // A single pause can show at two beats, and is over.
        let [last, before] = self.was_late_by;
        self.was_late_by = [late_by, last];
        let lasting = late_by.min(last).min(before);
        let needed = lasting.as_nanos().div_ceil(self.tolerated.as_nanos());
        let needed = needed.clamp(1, MAX_STRETCH.into()) as u32;
        if needed >= self.stretch || now >= self.falls_at {
            (self.stretch, self.falls_at) = (needed.max(self.stretch - 1), now + self.recovery);
        }
        self.stretch
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::test_support::ms;

    #[test]
    fn the_factor_ignores_a_pause_rises_with_lasting_delay_and_falls_slowly() {
        let mut strain = Strain::new(ms(90), ms(500));
        let delays = [5000, 5000, 0, 100, 100, 100, 9000, 9000, 9000, 0, 0, 0, 0];
        let factors = (0..).zip(delays).map(|(at, late)| strain.on_beat(ms(at * 250), ms(late)));
        assert_eq!(Vec::from_iter(factors), [1, 1, 1, 1, 1, 4, 4, 4, 8, 8, 7, 7, 6]);
    }
}
