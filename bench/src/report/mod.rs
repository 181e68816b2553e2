//! Measurements with no peer.

mod footprint;
mod hosts;
mod latency;
mod snapshot;

use std::time::Duration;

use anyhow::Result;
use clap::{Args, ValueEnum};

use crate::child::Machine;
use crate::cluster::{Shape, measure};
use crate::compare::Summary;
use crate::options::Effort;
use crate::{floor, memory};

#[derive(Clone, Copy, ValueEnum)]
pub enum Case {
    LargeCommands,
    FiveVoters,
    Tls,
    FollowerStopped,
    ThroughFollower,
    RoundTrip,
    Latency,
    Overload,
    Idle,
    Longevity,
    Snapshot,
    Hosts,
}

#[derive(Args, Clone, Copy)]
pub struct Sizes {
    /// The size of the state in the snapshot case.
    #[arg(long, default_value_t = 1024)]
    state_mib: u64,
    /// How many groups the hosts run. The hosts case first runs a tenth as many, to show growth.
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u64).range(100..))]
    groups: u64,
}

pub fn run(cases: &[Case], sizes: Sizes, effort: Effort) -> Result<()> {
    let durable = |name: &str, shape: Shape| {
        println!(
            "{name}, 4096 clients: {}",
            Summary::measure(effort, |time| measure(shape, 4096, time))?
        );
        anyhow::Ok(())
    };
    let usual = Shape::default();
    for case in if cases.is_empty() { Case::value_variants() } else { cases } {
        match case {
            Case::LargeCommands => large_commands(effort)?,
            Case::FiveVoters => durable("five voters", Shape { voters: 5, ..usual })?,
            Case::Tls => durable("TLS", Shape { tls: true, ..usual })?,
            Case::FollowerStopped => {
                durable("one follower stopped", Shape { one_stopped: true, ..usual })?
            }
            Case::ThroughFollower => {
                durable("through a follower", Shape { through_follower: true, ..usual })?
            }
            Case::RoundTrip => {
                for clients in [1, 4096] {
                    let run =
                        |time| memory::run_at_a_distance(Duration::from_millis(10), clients, time);
                    println!(
                        "10 ms round trip in memory, {clients} clients: {}",
                        Summary::measure(effort, run)?
                    );
                }
            }
            Case::Latency => latency::run(effort)?,
            Case::Overload => footprint::overload()?,
            Case::Idle => footprint::idle()?,
            Case::Longevity => footprint::longevity()?,
            Case::Snapshot => snapshot::run(sizes.state_mib)?,
            Case::Hosts => hosts::run(sizes.groups)?,
        }
    }
    Ok(())
}

fn large_commands(effort: Effort) -> Result<()> {
    for (kib, clients) in [(1, 4096), (64, 128)] {
        let shape = Shape { machine: Machine::Large, size: kib << 10, ..Shape::default() };
        let ours = Summary::measure(effort, |time| measure(shape, clients, time))?;
        let disk = Summary::measure(effort, |time| floor::sync_writers(1 << 20, time))?;
        println!(
            "{kib} KiB commands, {clients} clients: {ours}; {:.0} MiB/s a node, beside {:.0} MiB/s for \
             each of three writers that sync 1 MiB at a time",
            ours.median.per_second * kib as f64 / 1024.0,
            disk.median.per_second
        );
    }
    Ok(())
}
