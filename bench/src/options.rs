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
    /// How long each run is measured.
    #[arg(long = "seconds", default_value = "1", value_parser = seconds)]
    pub time: Duration,
    /// How many runs the median is taken of.
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    pub runs: u8,
}

fn seconds(text: &str) -> Result<Duration> {
    Ok(Duration::try_from_secs_f64(text.parse()?)?)
}
