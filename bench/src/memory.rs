//! Three of our nodes in one process, on the memory store and the in-process network.

use std::time::Duration;

use anyhow::{Result, ensure};
use peers::load::{
    BATCH, Command, Run, Service, Slow, Tally, Work, batch, drive, expect_applied, two_threads,
};
use raft_actor::{Consistency, LocalNetwork, MemoryStore, Node};

use crate::machines::{Counting, Measured, Storing, Writes};

type Small = Counting<u128>;

#[derive(Clone)]
struct Batches(Node<Small>);

impl Service for Batches {
    const COMMANDS: u64 = BATCH;

    async fn call(&self, first: Command) -> Result<()> {
        self.0.propose_batch(batch(first, BATCH).map(|head| Small::command(head, 16))).await?;
        Ok(())
    }
}

#[derive(Clone)]
struct Reads(Node<Small>);

impl Service for Reads {
    async fn call(&self, _: Command) -> Result<()> {
        std::hint::black_box(self.0.read(Measured::tally).await?);
        Ok(())
    }
}

pub fn run(work: Work, clients: u64, time: Duration) -> Result<Run> {
    match work {
        Work::Writes => measure(async |it, _| drive(Writes::<Small>(it, 16), clients, time).await),
        Work::Batches => measure(async |it, _| drive(Batches(it), clients, time).await),
        Work::Puts => measure(async |it, _| drive(Writes::<Storing>(it, 0), clients, time).await),
        Work::Reads => measure(async |leader, network| read(leader, network, clients, time).await),
    }
}

/// Writes, with a delay on the leader's links.
pub fn run_at_a_distance(round_trip: Duration, clients: u64, time: Duration) -> Result<Run> {
    measure(async |leader, network| {
        [2, 3].into_iter().for_each(|follower| network.delay(1, follower, round_trip / 2));
        drive(Slow(Writes::<Small>(leader, 16)), clients, time).await
    })
}

/// It ends by checking that such a read does need a quorum.
async fn read(
    leader: Node<Small>,
    network: &LocalNetwork,
    clients: u64,
    time: Duration,
) -> Result<Run> {
    Writes(leader.clone(), 16).call(Command::default()).await?;
    let run = drive(Reads(leader.clone()), clients, time).await?;
    network.isolate(1);
    let read = tokio::time::timeout(Duration::from_millis(100), leader.read(|_| ())).await;
    ensure!(!matches!(read, Ok(Ok(()))), "a read succeeded with no quorum");
    Ok(Run { sent: Tally::of_one(), ..run })
}

/// Runs `load` on the leader, and checks that every replica has applied what it sent.
fn measure<S: Measured + Default>(
    load: impl AsyncFnOnce(Node<S>, &LocalNetwork) -> Result<Run>,
) -> Result<Run> {
    two_threads()?.block_on(async {
        let (network, founders) = (LocalNetwork::new(), [(1, "a"), (2, "b"), (3, "c")]);
        let mut nodes = Vec::new();
        for (id, address) in founders {
            let builder = Node::builder(id).log_store(MemoryStore::new()).founders(founders);
            nodes.push(builder.network(network.endpoint(address)).spawn(S::default()).await?);
        }
        nodes[0].campaign().await?;
        let run = load(nodes[0].clone(), &network).await?;
        for node in &nodes {
            expect_applied(run.sent, async || {
                Ok(node.read_with(Consistency::Stale, Measured::tally).await?)
            })
            .await?;
        }
        nodes.iter().for_each(Node::abort);
        Ok(run)
    })
}
