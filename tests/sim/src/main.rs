//! Runs the library through a range of simulated clusters, or replays one with logs.

use std::fmt;
use std::io::{Write, stdout};
use std::ops::Range;
use std::process::ExitCode;
use std::sync::OnceLock;

use clap::Parser;
use raft_testkit::sim::{Report, Simulator};
use tokio::time::Instant;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::FormatTime;

/// Simulates raft-actor clusters under faults. Exits with 0 only if every seed passes.
#[derive(Parser)]
#[command(name = "raft-sim", version)]
struct Arguments {
    /// The seeds to run, from A up to but not including B
    #[arg(long, value_name = "A..B", value_parser = parse_seeds, required_unless_present = "replay")]
    seeds: Option<Range<u64>>,
    /// How many seeds to run at once; the totals are the same
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=1024))]
    jobs: u16,
    /// Simulate hosts that run several groups each, in place of one cluster of lone nodes
    #[arg(long)]
    hosts: bool,
    /// Run one seed with logs; RUST_LOG=debug adds calls, and RUST_LOG=trace packets
    #[arg(long, value_name = "SEED", conflicts_with_all = ["seeds", "jobs"], value_parser = clap::value_parser!(u64).range(..u64::MAX))]
    replay: Option<u64>,
}

fn parse_seeds(text: &str) -> Result<Range<u64>, String> {
    let bounds = text.split_once("..").and_then(|(a, b)| Some(a.parse().ok()?..b.parse().ok()?));
    bounds
        .filter(|seeds| !seeds.is_empty())
        .ok_or("give two rising numbers, such as 0..1000".into())
}

/// Stamps each line with the simulated time. The first is logged as the run begins.
#[derive(Default)]
struct SimulatedTime(OnceLock<Instant>);

impl FormatTime for SimulatedTime {
    fn format_time(&self, out: &mut Writer<'_>) -> fmt::Result {
        write!(out, "{:7.3}", self.0.get_or_init(Instant::now).elapsed().as_secs_f64())
    }
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let replay = arguments.replay.map(|seed| seed..seed + 1);
    if replay.is_some() {
        tracing_subscriber::fmt()
            .with_env_filter(EnvFilter::try_from_default_env().unwrap_or_else(|_| "info".into()))
            .with_timer(SimulatedTime::default())
            .with_ansi(false)
            .with_target(false)
            .log_internal_errors(false)
            .init();
    }
    let seeds = replay.or(arguments.seeds).expect("one of the two is required");
    let (total, began) = (seeds.end - seeds.start, std::time::Instant::now());
    let progress = |report: &Report| {
        if report.seeds.is_multiple_of((total / 20).clamp(10, 500)) {
            eprintln!("{} of {total} seeds in {:.0?}", report.seeds, began.elapsed());
        }
    };
    let (simulator, flag) = match arguments.hosts {
        true => (Simulator::hosts(), " --hosts"),
        false => (Simulator::library(), ""),
    };
    match simulator.jobs(arguments.jobs.into()).run_with_progress(seeds, progress) {
        Ok(report) => {
            let counts = report.tally.iter().map(|(name, count)| format!("{count:>12} {name}\n"));
            // A closed pipe is no failure of the run.
            let _ = writeln!(stdout(), "{}{report}", counts.collect::<String>());
            ExitCode::SUCCESS
        }
        Err(failure) => {
            eprintln!("{failure}");
            eprintln!(
                "replay it: cargo run --release --bin raft-sim --{flag} --replay {}",
                failure.seed
            );
            ExitCode::FAILURE
        }
    }
}
