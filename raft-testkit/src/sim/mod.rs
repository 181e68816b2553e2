//! A deterministic simulator of whole clusters: the real actor, core and write-ahead log, on
//! virtual time, a faulty network and faulty disks, all driven by one seed.
//!
//! Give it your state machine and a way to make commands. It fails if two replicas ever differ, as
//! they do when `apply` is not deterministic or a snapshot leaves out a field.
//!
//! ```
//! use raft_testkit::sim::Simulator;
//! use std::collections::HashMap;
//!
//! #[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
//! struct Stock(HashMap<u8, u64>);
//!
//! impl raft_actor::Replicated for Stock {
//!     type Command = (u8, u64);
//!     type Output = u64;
//!     fn apply(&mut self, (item, count): (u8, u64)) -> u64 {
//!         *self.0.entry(item).and_modify(|held| *held += count).or_insert(count)
//!     }
//! }
//!
//! Simulator::new(Stock::default, |rng| (rng.u8(..10), rng.u64(..100))).run(0..3)?;
//! # Ok::<(), raft_testkit::sim::Failure>(())
//! ```
//!
//! States and outputs are compared with `==`, never by their bytes, since equal hash maps encode
//! differently. No `digest` is needed; if there is one, it is compared too.
//!
//! Your timers run, and some runs end with a rest of 70 simulated seconds, in which longer ones fire.
//! Some commands are proposed through a [`Leadership`](raft_actor::Leadership). In some runs, nodes
//! join and leave by themselves, have priorities, or are witnesses, which never use their state
//! machine. If your [`APP_VERSION`](StateMachine::APP_VERSION) is above 0, some
//! runs stay at version 0, and some roll out your last two versions node by node. A command that is
//! refused for its version does not fail a run.
//!
//! A seed makes a few hundred writes, and a fault shows only if two replicas run into it. So draw
//! keys from a small range, and run hundreds of seeds in a release build. A later release may check
//! more, and give a seed another run.

// A map for those who work on the simulator. Each part uses only the parts below it.
//
//   groups    A run of hosts, each with replicas of several groups. It has a map of its own.
//   run       One seed from start to verdict. Read this first.
//   clients   Who calls the nodes: the workloads, and an operator who changes members and versions.
//   nemesis   Chooses faults and inflicts them.
//   fleet     All the hosts of a run, and the task that keeps a node running on each.
//   host      One machine: its disk, its end of the network, and the node's process.
//   world     What a run shares: the clock, the network, and the oracle that checks Raft's safety.
//   plan      What the seed decides at the start: the cluster, its settings and its kinds of fault.
//   report, tally, util   What a run returns, what it counts, and small helpers.
//
// A new fault is named in `plan/faults.rs`, carried out in `nemesis/inflict.rs`, and counted in
// `tally.rs`. Every time is in virtual milliseconds. A run must depend on its seed alone, so
// chance comes only from the world's generators, and maps are ordered.

// Some settings and counts serve only the library's own workload.
#![cfg_attr(not(feature = "_library"), expect(dead_code))]

mod clients;
mod fleet;
#[cfg(feature = "_library")]
mod groups;
mod host;
mod nemesis;
mod plan;
mod report;
mod run;
mod tally;
mod util;
mod world;

use std::fmt::{self, Debug};
use std::sync::{Arc, Mutex};

/// The seeded generator from which commands are drawn.
pub use fastrand::Rng;
use raft_actor::StateMachine;

use self::clients::custom::{Custom, UserCode};
pub use self::report::{Failure, Report};
pub use self::tally::Tally;
use self::util::lock;

type RunSeed = dyn Fn(u64) -> Result<Report, Failure> + Send + Sync;

/// Runs seeds. Each is a cluster that lives for at least 20 simulated seconds under load and faults.
#[must_use = "a simulator checks nothing until `run`"]
pub struct Simulator {
    run_seed: Box<RunSeed>,
    jobs: usize,
}

impl Simulator {
    /// Simulates your state machine.
    ///
    /// `machine` makes the state before any command, and is called at every start of a node.
    /// `command` must draw on nothing but its generator.
    pub fn new<S>(
        machine: impl Fn() -> S + Send + Sync + 'static,
        command: impl Fn(&mut Rng) -> S::Command + Send + Sync + 'static,
    ) -> Simulator
    where
        S: StateMachine<Output: PartialEq + Debug> + Clone + PartialEq + Debug,
    {
        Simulator::with_view(machine, command, S::clone)
    }

    /// Like [`new`](Self::new), for a state machine that cannot be cloned or compared. `view` reads
    /// out whatever must be equal on every replica.
    ///
    /// The state machine runs on the simulator's thread and clock, so it may block but must not
    /// wait for other threads with `await`. One that keeps files needs an empty place at each start.
    pub fn with_view<S, V>(
        machine: impl Fn() -> S + Send + Sync + 'static,
        command: impl Fn(&mut Rng) -> S::Command + Send + Sync + 'static,
        view: impl Fn(&S) -> V + Send + Sync + 'static,
    ) -> Simulator
    where
        S: StateMachine<Output: PartialEq + Debug>,
        V: PartialEq + Debug + Send + 'static,
    {
        let (machine, command, view) = (Box::new(machine), Box::new(command), Box::new(view));
        let user = Arc::new(UserCode { machine, command, view });
        let run_seed = move |seed| run::run(seed, |world| Custom::new(world, user.clone()));
        Simulator { run_seed: Box::new(run_seed), jobs: 1 }
    }

    /// Simulates the library itself, with a state machine that checks every answer. This is what
    /// `raft-sim` runs.
    #[doc(hidden)]
    #[cfg(feature = "_library")]
    pub fn library() -> Simulator {
        use self::clients::registers::Registers;
        let run_seed = |seed| run::run(seed, |world| Registers::new(world, world.plan.imports));
        Simulator { run_seed: Box::new(run_seed), jobs: 1 }
    }

    /// Like [`library`](Self::library), with hosts that run several groups each.
    #[doc(hidden)]
    #[cfg(feature = "_library")]
    pub fn hosts() -> Simulator {
        Simulator { run_seed: Box::new(groups::run), jobs: 1 }
    }

    /// Runs this many seeds at once, each on one thread. The result is the same. Default 1.
    pub fn jobs(mut self, jobs: usize) -> Simulator {
        self.jobs = jobs.max(1);
        self
    }

    /// Runs the seeds, and returns their totals or the failure of the lowest one.
    pub fn run(
        &self,
        seeds: impl IntoIterator<Item = u64, IntoIter: Send>,
    ) -> Result<Report, Failure> {
        self.run_with_progress(seeds, |_| {})
    }

    /// Like [`run`](Self::run), and calls `progress` with the totals after each seed.
    pub fn run_with_progress(
        &self,
        seeds: impl IntoIterator<Item = u64, IntoIter: Send>,
        progress: impl Fn(&Report) + Sync,
    ) -> Result<Report, Failure> {
        let (seeds, totals) = (Mutex::new(seeds.into_iter()), Mutex::new(Report::default()));
        let failures = Mutex::new(Vec::new());
        let take = || lock(&seeds).next();
        let work = || {
            while lock(&failures).is_empty()
                && let Some(seed) = take()
            {
                match (self.run_seed)(seed) {
                    Ok(report) => progress(lock(&totals).add(&report)),
                    Err(failure) => lock(&failures).push(failure),
                }
            }
        };
        // Threads of its own let this be called from within a runtime, such as a `tokio::test`.
        std::thread::scope(|scope| (0..self.jobs).for_each(|_| _ = scope.spawn(work)));
        let lowest = lock(&failures).drain(..).min_by_key(|failure| failure.seed);
        lowest.map_or_else(|| Ok(lock(&totals).clone()), Err)
    }
}

impl Debug for Simulator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Simulator").field("jobs", &self.jobs).finish_non_exhaustive()
    }
}
