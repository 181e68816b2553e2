//! Three openraft nodes with a log in memory, which call each other directly.

pub mod groups;
mod log;
mod machine;
mod network;
mod types;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use futures::TryStreamExt;
use openraft::{Config, ReadPolicy, ServerState, SnapshotPolicy};

use self::machine::{Machine, Shown};
use self::network::{Raft, Router};
use self::types::{App, Counting, Request, Storing};
use crate::load::{BATCH, Command, Run, Service, Tally, Work, batch, drive, expect_applied};
use crate::state::State;

#[derive(Clone)]
struct Writes<A: App>(Raft<A>);

impl<A: App> Service for Writes<A> {
    async fn call(&self, command: Command) -> Result<()> {
        self.0.client_write(Request(A::State::request(command))).await?;
        Ok(())
    }
}

#[derive(Clone)]
struct Batches(Raft<Counting>);

impl Service for Batches {
    const COMMANDS: u64 = BATCH;

    async fn call(&self, first: Command) -> Result<()> {
        let mut results = self.0.client_write_many(batch(first, BATCH).map(Request)).await?;
        while let Some(result) = results.try_next().await? {
            ensure!(result.is_ok(), "a write of a batch failed");
        }
        Ok(())
    }
}

#[derive(Clone)]
struct Reads(Raft<Counting>, Shown);

impl Service for Reads {
    async fn call(&self, _: Command) -> Result<()> {
        self.0.ensure_linearizable(ReadPolicy::ReadIndex).await?;
        std::hint::black_box(self.1.tally());
        Ok(())
    }
}

/// Of the settings tried, these are the fastest: the batch sizes of openraft's own benchmark, and its
/// default snapshots, which keep the log small. The timeouts are as long as ours, so that a busy
/// machine causes no election.
fn settings() -> Config {
    Config {
        heartbeat_interval: 100,
        election_timeout_min: 1000,
        election_timeout_max: 2000,
        max_payload_entries: 1024,
        purge_batch_size: 1024,
        replication_lag_threshold: 1_000_000,
        ..Config::default()
    }
}

/// The first node leads.
struct Group<A: App> {
    nodes: Vec<Raft<A>>,
    machines: Vec<Shown>,
    router: Router<A>,
}

impl<A: App> Group<A> {
    async fn start(config: Arc<Config>, pipelined: bool) -> Result<Group<A>> {
        let (router, mut nodes, mut machines) = (Router::new(pipelined), Vec::new(), Vec::new());
        for id in 0..3 {
            let (log, machine) = (log::Log::default(), Machine::default());
            machines.push(machine.shown());
            nodes.push(Raft::new(id, config.clone(), router.clone(), log, machine).await?);
        }
        router.connect(nodes.clone());
        nodes[0].initialize(BTreeSet::from([0, 1, 2])).await?;
        let wait = nodes[0].wait(Some(Duration::from_secs(10)));
        wait.state(ServerState::Leader, "the election").await?;
        wait.applied_index_at_least(Some(1), "a commit").await?;
        Ok(Group { nodes, machines, router })
    }

    async fn finish(&self, sent: Tally) -> Result<()> {
        for machine in &self.machines {
            expect_applied(sent, async || Ok(machine.tally())).await?;
        }
        self.stop().await
    }

    async fn stop(&self) -> Result<()> {
        self.router.connect(Vec::new());
        for node in &self.nodes {
            node.shutdown().await?;
        }
        Ok(())
    }
}

pub async fn run(work: Work, clients: u64, time: Duration) -> Result<Run> {
    let mut config = settings();
    if matches!(work, Work::Puts | Work::Batches) {
        // For these, rarer snapshots were a little faster.
        config.snapshot_policy = SnapshotPolicy::LogsSinceLast(50_000);
    }
    // A pipeline is faster for a lone client only.
    let (config, pipelined) = (Arc::new(config.validate()?), clients == 1);
    if work == Work::Puts {
        let group = Group::<Storing>::start(config, pipelined).await?;
        let run = drive(Writes(group.nodes[0].clone()), clients, time).await?;
        return group.finish(run.sent).await.map(|()| run);
    }
    let group = Group::<Counting>::start(config, pipelined).await?;
    let leader = group.nodes[0].clone();
    let run = match work {
        Work::Batches => drive(Batches(leader), clients, time).await?,
        Work::Reads => {
            Writes(leader.clone()).call(Command::default()).await?;
            let run = drive(Reads(leader, group.machines[0].clone()), clients, time).await?;
            Run { sent: Tally::of_one(), ..run }
        }
        _ => drive(Writes(leader), clients, time).await?,
    };
    group.finish(run.sent).await.map(|()| run)
}
