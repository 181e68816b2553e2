//! Three of our nodes in one process, on the memory store and the in-process network.

use std::time::Duration;

use anyhow::{Result, ensure};
use peers::load::{Command, Run, Service, Slow, Tally, drive, expect_applied, two_threads};
use raft_actor::{Consistency, LocalNetwork, MemoryStore, Node};

use crate::machines::{Counting, Measured, Writes};

#[derive(Clone)]
struct Reads(Node<Counting<u128>>);

impl Service for Reads {
    async fn call(&self, _: Command) -> Result<()> {
        std::hint::black_box(self.0.read(Measured::tally).await?);
        Ok(())
    }
}

pub fn run(clients: u64, reads: bool, round_trip: Duration, time: Duration) -> Result<Run> {
    two_threads()?.block_on(async {
        let (network, founders) = (LocalNetwork::new(), [(1, "a"), (2, "b"), (3, "c")]);
        let mut nodes = Vec::new();
        for (id, address) in founders {
            let builder = Node::builder(id).log_store(MemoryStore::new()).founders(founders);
            nodes
                .push(builder.network(network.endpoint(address)).spawn(Counting::default()).await?);
        }
        let leader = nodes[0].clone();
        leader.campaign().await?;
        if !round_trip.is_zero() {
            [2, 3].into_iter().for_each(|follower| network.delay(1, follower, round_trip / 2));
        }

        let (run, sent) = if reads {
            let mut sent = Tally::default();
            sent.add(&Command::default());
            Writes(leader.clone(), 16).call(Command::default()).await?;
            (drive(Reads(leader), clients, time).await?, sent)
        } else {
            let run = match round_trip.is_zero() {
                true => drive(Writes(leader, 16), clients, time).await?,
                false => drive(Slow(Writes(leader, 16)), clients, time).await?,
            };
            (run, run.sent)
        };
        for node in &nodes {
            expect_applied(sent, async || {
                Ok(node.read_with(Consistency::Stale, Measured::tally).await?)
            })
            .await?;
        }
        if reads {
            network.isolate(1);
            let read =
                tokio::time::timeout(Duration::from_millis(100), nodes[0].read(|_| ())).await;
            ensure!(!matches!(read, Ok(Ok(()))), "a read succeeded with no quorum");
        }
        nodes.iter().for_each(Node::abort);
        Ok(run)
    })
}
