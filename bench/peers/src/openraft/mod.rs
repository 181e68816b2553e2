//! Three openraft nodes with a log in memory, which call each other directly.

pub mod groups;
mod log;
mod machine;
mod network;
mod types;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use openraft::{Config, ReadPolicy, ServerState};

use self::machine::Machine;
use self::network::{Raft, Router};
use self::types::Request;
use crate::load::{Command, Run, Service, Tally, drive, expect_applied};

#[derive(Clone)]
struct Writes(Raft);

impl Service for Writes {
    async fn call(&self, command: Command) -> Result<()> {
        self.0.client_write(Request(command)).await?;
        Ok(())
    }
}

#[derive(Clone)]
struct Reads(Raft, Machine);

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
struct Group {
    nodes: Vec<Raft>,
    machines: [Machine; 3],
    router: Router,
}

impl Group {
    async fn start(config: Arc<Config>, pipelined: bool) -> Result<Group> {
        let (router, machines) = (Router::new(pipelined), [(); 3].map(|()| Machine::default()));
        let mut nodes = Vec::new();
        for (id, machine) in (0..).zip(&machines) {
            nodes.push(
                Raft::new(id, config.clone(), router.clone(), log::Log::default(), machine.clone())
                    .await?,
            );
        }
        router.connect(nodes.clone());
        nodes[0].initialize(BTreeSet::from([0, 1, 2])).await?;
        let wait = nodes[0].wait(Some(Duration::from_secs(10)));
        wait.state(ServerState::Leader, "the election").await?;
        wait.applied_index_at_least(Some(1), "a commit").await?;
        Ok(Group { nodes, machines, router })
    }

    async fn stop(&self) -> Result<()> {
        self.router.connect(Vec::new());
        for node in &self.nodes {
            node.shutdown().await?;
        }
        Ok(())
    }
}

pub async fn run(clients: u64, reads: bool, time: Duration) -> Result<Run> {
    // A pipeline is faster for a lone client only.
    let group = Group::start(Arc::new(settings().validate()?), clients == 1).await?;
    let (leader, machines) = (group.nodes[0].clone(), &group.machines);
    let (run, sent) = if reads {
        let mut sent = Tally::default();
        sent.add(&Command::default());
        Writes(leader.clone()).call(Command::default()).await?;
        (drive(Reads(leader, machines[0].clone()), clients, time).await?, sent)
    } else {
        let run = drive(Writes(leader), clients, time).await?;
        (run, run.sent)
    };
    for machine in machines {
        expect_applied(sent, async || Ok(machine.tally())).await?;
    }
    group.stop().await?;
    Ok(run)
}
