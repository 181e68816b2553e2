//! Runs both sides of each case in turn, and prints the medians.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use peers::load::{Run, drive_cores, two_threads};
use serde_json::json;

use crate::cluster::{Shape, let_disk_settle, measure};
use crate::options::{Effort, Side};
use crate::versus_etcd::{failover, puts};
use crate::{cores, floor, groups, memory, silence};

const DEFAULT_CASES: [&str; 8] = [
    "core",
    "memory-1",
    "memory-64",
    "memory-256",
    "memory-4096",
    "durable-4096",
    "durable-1",
    "read-256",
];

/// In `groups-N`, the number counts groups and not clients.
const GROUP_CLIENTS: u64 = 4096;

pub fn openraft(clients: u64, reads: bool, time: Duration) -> Result<Run> {
    two_threads()?.block_on(peers::openraft::run(clients, reads, time))
}

fn run_once(case: &str, side: Side, time: Duration) -> Result<Run> {
    let (kind, number) = match case.split_once('-') {
        Some((kind, number)) if case != "core-bulk" => (kind, number.parse()?),
        _ => (case, 1),
    };
    let clients = if kind == "groups" { GROUP_CLIENTS } else { number };
    ensure!((1..=clients).contains(&number), "{case} needs at least one client for each group");
    match (kind, side) {
        ("core" | "core-bulk", Side::Ours) => drive_cores(cores::Cluster::new()?, time),
        ("core" | "core-bulk", Side::Peer) => {
            drive_cores(peers::raft_rs::Cluster::new(kind == "core-bulk")?, time)
        }
        ("memory" | "read", Side::Ours) => {
            memory::run(clients, kind == "read", Duration::ZERO, time)
        }
        ("durable", Side::Ours) => measure(Shape::default(), clients, time),
        ("durable", Side::Peer) if clients == 1 => floor::latency(time),
        ("memory" | "read" | "durable", Side::Peer) => openraft(clients, kind == "read", time),
        ("groups", Side::Ours) => groups::run(number as usize, clients, time),
        ("groups", Side::Peer) => {
            two_threads()?.block_on(peers::openraft::groups::run(number as usize, clients, time))
        }
        ("kv", _) => puts(side, clients, time),
        ("failover", _) => failover(side),
        _ => bail!("there is no case {case}; see --help"),
    }
}

/// The median run, and the slowest and fastest rates.
#[derive(Default)]
pub struct Summary {
    pub median: Run,
    range: [f64; 2],
}

impl Summary {
    pub fn of(mut runs: Vec<Run>) -> Summary {
        runs.sort_by(|a, b| a.per_second.total_cmp(&b.per_second));
        let (Some(slowest), Some(fastest)) = (runs.first(), runs.last()) else {
            return Summary::default();
        };
        Summary { median: runs[runs.len() / 2], range: [slowest.per_second, fastest.per_second] }
    }

    pub fn measure(effort: Effort, run: impl Fn(Duration) -> Result<Run>) -> Result<Summary> {
        (0..effort.runs()).map(|_| run(effort.time())).collect::<Result<_>>().map(Summary::of)
    }
}

impl std::fmt::Display for Summary {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (Run { per_second, p50_us, p99_us, .. }, [low, high]) = (self.median, self.range);
        let digits = if high < 100.0 { 2 } else { 0 };
        write!(
            f,
            "{per_second:.digits$}/s ({low:.digits$} to {high:.digits$}), p50 {p50_us:.0} µs, p99 {p99_us:.0} µs"
        )
    }
}

pub fn run(cases: &[String], as_json: bool, only: Option<Side>, effort: Effort) -> Result<()> {
    let defaults = DEFAULT_CASES.map(String::from);
    for case in if cases.is_empty() { &defaults[..] } else { cases } {
        match case.as_str() {
            "silent-failover" => silence::failover::run(as_json, only, effort)?,
            "needless-elections" => silence::elections::run(as_json, only, effort)?,
            _ => compare_rates(case, as_json, only, effort)?,
        }
    }
    Ok(())
}

fn compare_rates(case: &str, as_json: bool, only: Option<Side>, effort: Effort) -> Result<()> {
    let mut runs = [Vec::new(), Vec::new()];
    for _ in 0..effort.runs() {
        for (side, runs) in [Side::Ours, Side::Peer].into_iter().zip(&mut runs) {
            if only.is_none_or(|only| only == side) {
                runs.push(run_once(case, side, effort.time())?);
                if !["core", "memory", "read", "groups"].iter().any(|kind| case.starts_with(kind)) {
                    let_disk_settle()?;
                }
            }
        }
    }
    let [ours, peer] = runs.map(Summary::of);
    let ratio = ours.median.per_second / peer.median.per_second;
    if as_json {
        let detail = |side: &Summary| json!({ "range": side.range, "p50_us": side.median.p50_us, "p99_us": side.median.p99_us });
        let line = json!({
            "case": case, "ours": ours.median.per_second, "peer": peer.median.per_second,
            "ratio": ratio, "ours_detail": detail(&ours), "peer_detail": detail(&peer),
        });
        println!("{line}");
    } else {
        println!("{case}: ratio {ratio:.2}\n  ours {ours}\n  peer {peer}");
    }
    Ok(())
}
