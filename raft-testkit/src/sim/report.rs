//! What a simulation returns.

use std::fmt::{self, Debug};
use std::time::Duration;

use super::tally::{Counter, Tally};

/// What passing runs have covered.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// How many seeds ran.
    pub seeds: u64,
    /// Their simulated time together.
    pub simulated: Duration,
    /// What they reached.
    pub tally: Tally,
    /// A hash of every step of every run. It depends on the seeds and the code alone.
    pub hash: u64,
}

/// A check failed. Running the same seed fails the same way, if the state machine is deterministic.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Failure {
    /// The seed.
    pub seed: u64,
    /// When which check failed, and what it found.
    pub reason: String,
}

impl Report {
    /// Sums do not depend on the order in which seeds end.
    pub(super) fn add(&mut self, other: &Report) -> &Report {
        self.seeds += other.seeds;
        self.simulated += other.simulated;
        self.tally.add(&other.tally);
        self.hash = self.hash.wrapping_add(other.hash);
        self
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Report { seeds, simulated, hash, .. } = self;
        let (seconds, writes) = (simulated.as_secs(), self.tally.of(Counter::Write));
        write!(f, "{seeds} seeds passed, {seconds} s simulated, {writes} writes, hash {hash:016x}")
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "seed {} fails {}", self.seed, self.reason)
    }
}

/// `unwrap` and `?` in a test print this, so it reads like `Display`.
impl Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Failure {}
