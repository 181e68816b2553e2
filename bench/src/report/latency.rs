//! Latency under an open loop, at half and at 80% of the peak, for one group and for a host's.

use std::time::Duration;

use anyhow::{Result, ensure};
use peers::load::Tally;

use super::hosts::Fleet;
use crate::child::{self, Machine};
use crate::cluster::{Cluster, Shape, let_disk_settle};
use crate::host_child;
use crate::open_loop::Paced;
use crate::options::Effort;

const SHARES: [f64; 2] = [0.5, 0.8];
/// At the peak, a follower lags and the log grows. This lets that pass.
const WARM_UP: Duration = Duration::from_secs(3);
const GROUPS: u64 = 4;
/// A group first drops some of its log with its second snapshot.
const MIN_SNAPSHOTS: u64 = 3;

pub fn run(effort: Effort) -> Result<()> {
    let time = effort.time_or(Duration::from_secs(10));
    for _ in 0..effort.runs_or(3) {
        lone_nodes(time)?;
        let_disk_settle()?;
        hosts(time)?;
        let_disk_settle()?;
    }
    Ok(())
}

fn lone_nodes(time: Duration) -> Result<()> {
    let mut cluster = Cluster::start(Shape { machine: Machine::Map, ..Shape::default() })?;
    let sent = measure("three nodes", 1, time, |per_second, time| {
        cluster.members[0].order(child::Order::Paced { per_second, time })
    })?;
    cluster.expect_applied(sent)
}

fn hosts(time: Duration) -> Result<()> {
    let mut fleet = Fleet::start(GROUPS)?;
    fleet.load(0, host_child::Order::Create)?;
    let sent =
        measure(&format!("three hosts with {GROUPS} groups"), GROUPS, time, |per_second, time| {
            fleet.hosts[0].order(host_child::Order::Paced { per_second, time })
        })?;
    fleet.acknowledge(sent.count);
    fleet.expect_applied()
}

/// Finds the peak, and then runs each share of it. Returns all that was sent.
fn measure(
    name: &str,
    groups: u64,
    time: Duration,
    mut load: impl FnMut(Option<f64>, Duration) -> Result<Paced>,
) -> Result<Tally> {
    let Paced { per_second: peak, mut sent, .. } = load(None, time)?;
    println!("{name}, open loop: the peak is {peak:.0}/s");
    for share in SHARES {
        sent.merge(load(Some(peak * share), WARM_UP)?.sent);
        let Paced { latencies: [p50, p99, p999, most], snapshots, sent: more, .. } =
            load(Some(peak * share), time)?;
        println!(
            "  at {:.0}%: p50 {p50:.1?}, p99 {p99:.1?}, p99.9 {p999:.1?}, at most {most:.1?}; \
             {snapshots} snapshots",
            share * 100.0
        );
        ensure!(snapshots >= MIN_SNAPSHOTS * groups, "too little log was dropped; run for longer");
        sent.merge(more);
    }
    Ok(sent)
}
