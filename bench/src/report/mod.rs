//! Measurements with no peer.

mod footprint;
mod snapshot;

use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;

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
    Overload,
    Idle,
    Longevity,
    Snapshot,
}

pub fn run(cases: &[Case], state_mib: u64, effort: Effort) -> Result<()> {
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
                    let run = |time| memory::run(clients, false, Duration::from_millis(10), time);
                    println!(
                        "10 ms round trip in memory, {clients} clients: {}",
                        Summary::measure(effort, run)?
                    );
                }
            }
            Case::Overload => footprint::overload()?,
            Case::Idle => footprint::idle()?,
            Case::Longevity => footprint::longevity()?,
            Case::Snapshot => snapshot::run(state_mib)?,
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
