//! Runs both sides of each case in turn, and prints the median of the pairs' ratios.
//!
//! A machine's speed can change from one second to the next. Two runs that are next to each other
//! mostly meet the same speed, and two medians may not.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use peers::load::{Run, Work, drive_cores, two_threads};
use serde_json::json;

use crate::cluster::{Shape, let_disk_settle, measure};
use crate::options::{Effort, Side};
use crate::versus_etcd::{Api, failover, puts};
use crate::{cores, floor, groups, memory, silence};

const DEFAULT_CASES: [&str; 10] = [
    "core",
    "memory-1",
    "memory-64",
    "memory-256",
    "memory-4096",
    "memory-kv",
    "memory-batch",
    "durable-4096",
    "durable-1",
    "read-256",
];

/// In `groups-N`, the number counts groups and not clients.
const GROUP_CLIENTS: u64 = 4096;

pub fn openraft(work: Work, clients: u64, time: Duration) -> Result<Run> {
    two_threads()?.block_on(peers::openraft::run(work, clients, time))
}

fn run_once(case: &str, side: Side, time: Duration) -> Result<Run> {
    let (kind, number) = match case {
        "core" | "core-bulk" | "failover" => (case, 1),
        "memory-kv" => (case, 256),
        "memory-batch" => (case, 64),
        _ => {
            let split = case.rsplit_once('-').and_then(|(kind, it)| Some((kind, it.parse().ok()?)));
            split.unwrap_or(("", 1))
        }
    };
    let clients = if kind == "groups" { GROUP_CLIENTS } else { number };
    ensure!((1..=clients).contains(&number), "{case} needs at least one client for each group");
    let in_memory = |work| match side {
        Side::Ours => memory::run(work, clients, time),
        Side::Peer => openraft(work, clients, time),
    };
    match (kind, side) {
        ("core" | "core-bulk", Side::Ours) => drive_cores(cores::Cluster::new()?, time),
        ("core" | "core-bulk", Side::Peer) => {
            drive_cores(peers::raft_rs::Cluster::new(kind == "core-bulk")?, time)
        }
        ("durable", Side::Ours) => measure(Shape::default(), clients, time),
        ("durable", Side::Peer) if clients == 1 => floor::latency(time),
        ("memory" | "durable", _) => in_memory(Work::Writes),
        ("memory-kv", _) => in_memory(Work::Puts),
        ("memory-batch", _) => in_memory(Work::Batches),
        ("read", _) => in_memory(Work::Reads),
        ("groups", Side::Ours) => groups::run(number as usize, clients, time),
        ("groups", Side::Peer) => {
            two_threads()?.block_on(peers::openraft::groups::run(number as usize, clients, time))
        }
        ("kv-v3", Side::Peer) => puts(side, Api::Grpc, clients, time),
        ("kv" | "kv-v3", _) => puts(side, Api::Http, clients, time),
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

/// Our rate divided by the peer's, for each pair of runs, from the lowest.
struct Ratios(Vec<f64>);

impl Ratios {
    fn of(ours: &[Run], peer: &[Run]) -> Ratios {
        let pairs = ours.iter().zip(peer);
        let mut ratios = Vec::from_iter(pairs.map(|(a, b)| a.per_second / b.per_second));
        ratios.sort_by(f64::total_cmp);
        Ratios(ratios)
    }

    /// The quantile, or NaN if only one side ran.
    fn at(&self, share: f64) -> f64 {
        let place = self.0.len().saturating_sub(1) as f64 * share;
        let near = |place: f64| self.0.get(place as usize).copied().unwrap_or(f64::NAN);
        near(place.floor()) + (near(place.ceil()) - near(place.floor())) * place.fract()
    }
}

impl std::fmt::Display for Ratios {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let [low, first, median, third, high] = [0.0, 0.25, 0.5, 0.75, 1.0].map(|it| self.at(it));
        write!(f, "{median:.2} (middle half {first:.2} to {third:.2}, all {low:.2} to {high:.2})")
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
    for pair in 0..effort.runs() {
        // Neither side always runs in the other's wake.
        let [ours, peer] = &mut runs;
        let mut turns = [(Side::Ours, ours), (Side::Peer, peer)];
        turns.rotate_left(usize::from(pair % 2));
        for (side, runs) in turns {
            if only.is_none_or(|only| only == side) {
                runs.push(run_once(case, side, effort.time())?);
                if !["core", "memory", "read", "groups"].iter().any(|kind| case.starts_with(kind)) {
                    let_disk_settle()?;
                }
            }
        }
    }
    let ratios = Ratios::of(&runs[0], &runs[1]);
    let [ours, peer] = runs.map(Summary::of);
    if as_json {
        let detail = |side: &Summary| json!({ "range": side.range, "p50_us": side.median.p50_us, "p99_us": side.median.p99_us });
        let line = json!({
            "case": case, "ours": ours.median.per_second, "peer": peer.median.per_second,
            "ratio": ratios.at(0.5), "ratio_quartiles": [ratios.at(0.25), ratios.at(0.75)],
            "ratio_range": [ratios.at(0.0), ratios.at(1.0)],
            "ours_detail": detail(&ours), "peer_detail": detail(&peer),
        });
        println!("{line}");
    } else {
        println!("{case}: ratio {ratios}\n  ours {ours}\n  peer {peer}");
    }
    Ok(())
}
