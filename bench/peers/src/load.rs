//! Closed-loop clients, the same for every library.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};

const WARM_UP: Duration = Duration::from_millis(300);
const LAST_CALL_TIMEOUT: Duration = Duration::from_secs(30);

const WARMING: u8 = 0;
const MEASURING: u8 = 1;
const OVER: u8 = 2;

pub type Command = [u8; 16];

pub fn command(client: u64, number: u64) -> Command {
    (u128::from(client) << 64 | u128::from(number)).to_le_bytes()
}

/// How many commands a client proposes at once, in [`Work::Batches`].
pub const BATCH: u64 = 64;

/// What the clients ask for.
#[derive(Clone, Copy, PartialEq)]
pub enum Work {
    /// One small command in each call.
    Writes,
    Batches,
    /// One [`Change`](crate::state::Change) in each call.
    Puts,
    Reads,
}

/// A client's next `count` commands.
#[inline]
pub fn batch(first: Command, count: u64) -> impl Iterator<Item = Command> {
    (0..count).map(move |at| (u128::from_le_bytes(first) + u128::from(at)).to_le_bytes())
}

/// The group that the client of `command` writes to. Each client keeps to one.
pub fn group_of(command: Command, groups: usize) -> usize {
    (u128::from_le_bytes(command) >> 64) as usize % groups
}

/// The whole state machine: how many commands it has seen, and a checksum of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub count: u64,
    pub sum: u64,
}

impl Tally {
    #[inline]
    pub fn add(&mut self, command: &[u8]) -> u64 {
        let value = u128::from_le_bytes(*command.first_chunk().expect("at least 16 bytes"));
        self.sum = self.sum.wrapping_add((value as u64 + 1).wrapping_mul((value >> 63) as u64 | 1));
        self.count += 1;
        self.count
    }

    /// The tally after the one write that goes before a run of reads.
    pub fn of_one() -> Tally {
        let mut tally = Tally::default();
        tally.add(&Command::default());
        tally
    }

    pub fn merge(&mut self, other: Tally) {
        self.count += other.count;
        self.sum = self.sum.wrapping_add(other.sum);
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Run {
    pub per_second: f64,
    pub p50_us: f64,
    pub p99_us: f64,
    /// Every command acknowledged, the warm-up's too.
    pub sent: Tally,
}

impl Run {
    pub fn new(calls: u64, time: Duration, mut latencies: Vec<Duration>, sent: Tally) -> Run {
        latencies.sort();
        let at = |share: usize| latencies.get(latencies.len() * share / 100).copied();
        let micros = |share| at(share).unwrap_or_default().as_secs_f64() * 1e6;
        let per_second = calls as f64 / time.as_secs_f64();
        Run { per_second, p50_us: micros(50), p99_us: micros(99), sent }
    }
}

/// Something that clients call.
pub trait Service: Clone + Send + Sync + 'static {
    /// Whether calls take so long that each can be timed. Otherwise one in 61 is, so that reading the
    /// clock costs neither side much.
    const SLOW: bool = false;
    /// A call proposes a [`batch`] of this many commands.
    const COMMANDS: u64 = 1;
    fn call(&self, command: Command) -> impl Future<Output = Result<()>> + Send;
}

/// A service whose every call is timed.
#[derive(Clone)]
pub struct Slow<S>(pub S);

impl<S: Service> Service for Slow<S> {
    const SLOW: bool = true;
    const COMMANDS: u64 = S::COMMANDS;

    fn call(&self, command: Command) -> impl Future<Output = Result<()>> + Send {
        self.0.call(command)
    }
}

/// Runs `clients` tasks that each await one call at a time. Any failed call fails the run.
pub async fn drive<S: Service>(service: S, clients: u64, time: Duration) -> Result<Run> {
    let phase = Arc::new(AtomicU8::new(WARMING));
    let client = |id| {
        let (service, phase) = (service.clone(), phase.clone());
        tokio::spawn(async move {
            let (mut sent, mut measured, mut latencies) = (Tally::default(), 0, Vec::new());
            while phase.load(Ordering::Relaxed) != OVER {
                let command = command(id, sent.count);
                let began = (S::SLOW || (id + sent.count) % 61 == 0).then(Instant::now);
                service.call(command).await?;
                batch(command, S::COMMANDS).for_each(|command| _ = sent.add(&command));
                if phase.load(Ordering::Relaxed) == MEASURING {
                    measured += S::COMMANDS;
                    latencies.extend(began.map(|began| began.elapsed()));
                }
            }
            anyhow::Ok((sent, measured, latencies))
        })
    };
    let tasks: Vec<_> = (0..clients).map(client).collect();
    tokio::time::sleep(WARM_UP).await;
    let began = Instant::now();
    phase.store(MEASURING, Ordering::Relaxed);
    tokio::time::sleep(time).await;
    phase.store(OVER, Ordering::Relaxed);
    let time = began.elapsed();

    let (mut sent, mut calls, mut latencies) = (Tally::default(), 0, Vec::new());
    for task in tasks {
        let ended = tokio::time::timeout(LAST_CALL_TIMEOUT, task).await;
        let (tally, measured, samples) = ended.context("a call was never answered")???;
        sent.merge(tally);
        calls += measured;
        latencies.extend(samples);
    }
    anyhow::ensure!(!latencies.is_empty(), "no call was timed; run for longer");
    Ok(Run::new(calls, time, latencies, sent))
}

/// Fails unless a replica comes to hold exactly the commands that were acknowledged.
pub async fn expect_applied(sent: Tally, applied: impl AsyncFn() -> Result<Tally>) -> Result<()> {
    for _ in 0..2000 {
        if applied().await? == sent {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    bail!("a replica applied {:?}, and {sent:?} was acknowledged", applied().await?)
}

/// Fails unless every group has applied something, and all of them together exactly `sent`.
pub async fn expect_applied_by_groups(
    sent: Tally,
    groups: usize,
    applied: impl AsyncFn(usize) -> Result<Tally>,
) -> Result<()> {
    let sum = async || {
        let mut sum = Tally::default();
        for group in 0..groups {
            sum.merge(applied(group).await?);
        }
        Ok(sum)
    };
    expect_applied(sent, sum).await?;
    for group in 0..groups {
        anyhow::ensure!(applied(group).await?.count > 0, "group {group} was not active");
    }
    Ok(())
}

/// Three cores on one thread.
pub trait Cores {
    /// Proposes each command by itself, then moves messages until there is nothing to do.
    fn commit(&mut self, commands: &[Command]) -> Result<()>;
    fn applied(&self) -> [Tally; 3];
}

pub fn drive_cores(mut cores: impl Cores, time: Duration) -> Result<Run> {
    let (mut sent, mut latencies) = (Tally::default(), Vec::new());
    let mut began = Instant::now();
    for phase in [WARM_UP, time] {
        (began, latencies) = (Instant::now(), Vec::new());
        while began.elapsed() < phase {
            let batch: [Command; 256] = std::array::from_fn(|at| command(at as u64, sent.count));
            let start = Instant::now();
            cores.commit(&batch)?;
            latencies.push(start.elapsed());
            for command in &batch {
                sent.add(command);
            }
        }
    }
    let time = began.elapsed();
    if cores.applied() != [sent; 3] {
        bail!("the replicas applied {:?}, and {sent:?} was proposed", cores.applied());
    }
    Ok(Run::new(latencies.len() as u64 * 256, time, latencies, sent))
}

pub fn two_threads() -> Result<tokio::runtime::Runtime> {
    Ok(tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?)
}
