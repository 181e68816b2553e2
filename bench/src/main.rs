//! Measures raft-actor beside openraft, raft-rs and etcd. `docs/performance.md` has the method.

mod calls;
mod chart;
mod child;
mod cluster;
mod compare;
mod cores;
mod floor;
mod groups;
mod host_child;
mod machines;
mod memory;
mod open_loop;
mod options;
mod report;
mod servers;
mod silence;
mod versus_etcd;

use std::path::PathBuf;

use anyhow::Result;
use clap::Parser;

use self::options::{Effort, Side};

#[derive(Parser)]
enum Command {
    /// Alternates raft-actor and a peer. With no case: core, memory-1, memory-64, memory-256,
    /// memory-4096, memory-kv, memory-batch, durable-4096, durable-1 and read-256. There are also
    /// core-bulk and groups-1000. With etcd installed, there are also failover, silent-failover and
    /// needless-elections. With wrk too, there are kv-1 and kv-256, and with protoc as well, kv-v3-1
    /// and kv-v3-256.
    Compare {
        cases: Vec<String>,
        /// Prints one object for each case.
        #[arg(long)]
        json: bool,
        /// Runs one side only, for profiling.
        #[arg(long)]
        only: Option<Side>,
        #[command(flatten)]
        effort: Effort,
    },
    /// Measures what has no peer. With no case, all of them.
    Report {
        cases: Vec<report::Case>,
        #[command(flatten)]
        sizes: report::Sizes,
        #[command(flatten)]
        effort: Effort,
    },
    /// Draws latency against throughput, as SVG.
    Chart {
        path: PathBuf,
        #[command(flatten)]
        effort: Effort,
    },
    #[command(hide = true)]
    Node,
    #[command(hide = true)]
    Host { listen: String },
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Compare { cases, json, only, effort } => compare::run(&cases, json, only, effort),
        Command::Report { cases, sizes, effort } => report::run(&cases, sizes, effort),
        Command::Chart { path, effort } => chart::draw(&path, effort),
        Command::Node => child::serve(),
        Command::Host { listen } => host_child::serve(&listen),
    }
}
