//! The options that several commands share.

use std::time::Duration;

use anyhow::Result;
use clap::{Args, ValueEnum};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Side {
    Ours,
    Peer,
}

#[derive(Args, Clone, Copy)]
pub struct Effort {
    /// How long each run is measured [default: 1, or 600 for needless-elections]
    #[arg(long = "seconds", value_name = "SECONDS", value_parser = seconds)]
    time: Option<Duration>,
    /// How many runs the median is taken of [default: 5, or 21 for silent-failover]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..))]
    runs: Option<u8>,
}

impl Effort {
    pub fn time(self) -> Duration {
        self.time_or(Duration::from_secs(1))
    }

    pub fn time_or(self, default: Duration) -> Duration {
        self.time.unwrap_or(default)
    }

    pub fn runs(self) -> u8 {
        self.runs_or(5)
    }

    pub fn runs_or(self, default: u8) -> u8 {
        self.runs.unwrap_or(default)
    }
}

fn seconds(text: &str) -> Result<Duration> {
    Ok(Duration::try_from_secs_f64(text.parse()?)?)
}
