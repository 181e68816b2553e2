//! Loads on the groups of a host. A call that fails is counted, and does not end the load.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use peers::load::command;
use raft_actor::{GroupId, Host, StateMachine};
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use crate::machines::{Counting, Measured};

pub type Machine = Counting<Bytes>;

/// How many groups `for_each_group` works on at a time.
const WORKERS: u64 = 256;

/// What became of some writes.
#[derive(Default, Serialize, Deserialize)]
pub struct Calls {
    pub done: u64,
    pub failed: u64,
    pub first_error: Option<String>,
    pub latencies: Vec<Duration>,
}

impl Calls {
    /// The latency in milliseconds that `percent` of the timed calls did not exceed.
    pub fn percentile(&self, percent: usize) -> f64 {
        let mut sorted = self.latencies.clone();
        sorted.sort();
        let at = (sorted.len() * percent).div_ceil(100).saturating_sub(1);
        sorted.get(at).map_or(f64::NAN, |latency| latency.as_secs_f64() * 1e3)
    }

    /// Returns whether it succeeded.
    async fn write(&mut self, host: &Host<Machine>, group: u64, size: usize) -> bool {
        let call = async {
            let node = host.group(GroupId(group)).await?;
            anyhow::Ok(node.propose(Machine::command(command(group, 0), size)).await?)
        };
        let Err(error) = call.await else {
            self.done += 1;
            return true;
        };
        self.failed += 1;
        self.first_error.get_or_insert_with(|| error.to_string());
        false
    }

    /// Tries again until it succeeds, for a minute from `since` at most.
    async fn insist(&mut self, host: &Host<Machine>, group: u64, since: Instant) {
        while !self.write(host, group, 16).await && since.elapsed().as_secs() < 60 {
            sleep(Duration::from_millis(5)).await;
        }
    }

    pub async fn join(tasks: JoinSet<Calls>) -> Calls {
        tasks.join_all().await.into_iter().sum()
    }
}

impl std::iter::Sum for Calls {
    fn sum<I: Iterator<Item = Calls>>(parts: I) -> Calls {
        parts.fold(Calls::default(), |mut all, part| {
            all.done += part.done;
            all.failed += part.failed;
            all.first_error = all.first_error.or(part.first_error);
            all.latencies.extend(part.latencies);
            all
        })
    }
}

impl std::fmt::Display for Calls {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} of {} calls failed", self.failed, self.failed + self.done)?;
        self.first_error.iter().try_for_each(|error| write!(f, " (the first: {error})"))
    }
}

/// Does `work` for each of the groups `0..groups`, and returns the results in no particular order.
pub async fn for_each_group<S: StateMachine, T: Send + 'static, F>(
    host: &Host<S>,
    groups: u64,
    work: fn(Host<S>, GroupId) -> F,
) -> Result<Vec<T>>
where
    F: Future<Output = Result<T>> + Send + 'static,
{
    let (next, mut workers) = (Arc::new(AtomicU64::new(0)), JoinSet::new());
    for _ in 0..WORKERS {
        let (host, next) = (host.clone(), next.clone());
        workers.spawn(async move {
            let mut results = Vec::new();
            while let Some(group) = Some(next.fetch_add(1, Relaxed)).filter(|at| *at < groups) {
                results.push(work(host.clone(), GroupId(group)).await?);
            }
            anyhow::Ok(results)
        });
    }
    let results = workers.join_all().await.into_iter().collect::<Result<Vec<_>>>()?;
    Ok(results.into_iter().flatten().collect())
}

/// Creates the groups `0..groups`, and writes to each until that succeeds.
pub async fn create(host: &Host<Machine>, groups: u64) -> Result<Calls> {
    let each = for_each_group(host, groups, |host, group| async move {
        host.create(group).await?;
        let mut calls = Calls::default();
        calls.insist(&host, group.0, Instant::now()).await;
        Ok(calls)
    });
    Ok(each.await?.into_iter().sum())
}

/// Writes to random `groups` at a steady rate until `stop` is set. Each call is timed from when it
/// was due, so that a stalled host cannot hide its delay by starting fewer.
pub async fn steady(
    host: Host<Machine>,
    groups: Range<u64>,
    per_second: u32,
    stop: Arc<AtomicBool>,
) -> Calls {
    let (mut due, mut tasks) = (Instant::now(), JoinSet::new());
    while !stop.load(Relaxed) || due < Instant::now() {
        sleep_until(due).await;
        let (host, group) = (host.clone(), fastrand::u64(groups.clone()));
        tasks.spawn(async move {
            let mut calls = Calls::default();
            calls.write(&host, group, 16).await;
            calls.latencies.push(due.elapsed());
            calls
        });
        due += Duration::from_secs(1) / per_second;
    }
    Calls::join(tasks).await
}

/// Runs `clients` for `time`. Each awaits one write at a time, to a random one of `groups`.
pub async fn heavy(
    host: &Host<Machine>,
    groups: Range<u64>,
    clients: u64,
    size: usize,
    time: Duration,
) -> Calls {
    let end = Instant::now() + time;
    let client = |_| {
        let (host, groups) = (host.clone(), groups.clone());
        async move {
            let mut calls = Calls::default();
            while Instant::now() < end {
                if !calls.write(&host, fastrand::u64(groups.clone()), size).await {
                    sleep(Duration::from_millis(1)).await;
                }
            }
            calls
        }
    };
    Calls::join((0..clients).map(client).collect()).await
}

/// Writes to each group at its delay after `origin`, until that succeeds. Each is timed from when it
/// was due.
pub async fn probe(host: &Host<Machine>, origin: Instant, probes: &[(u64, Duration)]) -> Calls {
    let probe = |&(group, delay): &(u64, Duration)| {
        let (host, due) = (host.clone(), origin + delay);
        async move {
            sleep_until(due).await;
            let mut calls = Calls::default();
            calls.insist(&host, group, due).await;
            calls.latencies.push(due.elapsed());
            calls
        }
    };
    Calls::join(probes.iter().map(probe).collect()).await
}
