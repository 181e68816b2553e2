//! Proposes a fixed number of commands to three voters, on one thread and a paused clock, so that
//! the count of instructions does not depend on what else the machine does.
//!
//! The difference between a run of some rounds and a run of none is the cost of the proposals.

use std::marker::PhantomData;

use bytes::Bytes;
use raft_actor::{BoxError, LocalNetwork, MemoryStore, Node, Replicated};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;

const USAGE: &str =
    "usage: instructions <integer|array|record|bytes|uncompared> <clients> <rounds>";

trait Command: Clone + Serialize + DeserializeOwned + Send + Sync + 'static {}
impl<C: Clone + Serialize + DeserializeOwned + Send + Sync + 'static> Command for C {}

#[derive(Clone, Serialize, Deserialize)]
struct Record<V> {
    key: String,
    value: V,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(bound = "")]
struct Sink<C, const COMPARES: bool>(PhantomData<C>);

impl<C: Command, const COMPARES: bool> Replicated for Sink<C, COMPARES> {
    type Command = C;
    type Output = ();
    const COMPARE_COPIES: bool = COMPARES;

    fn apply(&mut self, command: C) {
        std::hint::black_box(command);
    }
}

async fn run<C: Command, const COMPARES: bool>(
    command: C,
    clients: usize,
    rounds: usize,
) -> Result<(), BoxError> {
    let (network, founders) = (LocalNetwork::new(), [(1, "one"), (2, "two"), (3, "three")]);
    let mut nodes = Vec::new();
    for (id, address) in founders {
        let node = Node::builder(id).log_store(MemoryStore::new()).founders(founders);
        nodes.push(
            node.network(network.endpoint(address)).spawn(Sink::<C, COMPARES>(PhantomData)).await?,
        );
    }
    nodes[0].campaign().await?;

    let mut running = JoinSet::new();
    for _ in 0..clients {
        let (leader, command) = (nodes[0].clone(), command.clone());
        running.spawn(async move {
            for _ in 0..rounds {
                leader.propose(command.clone()).await?;
            }
            Ok::<(), BoxError>(())
        });
    }
    running.join_all().await.into_iter().collect::<Result<(), _>>()?;
    for node in &nodes {
        node.read(|_| ()).await?;
        assert_eq!(node.status().commands, (clients * rounds) as u64);
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn main() -> Result<(), BoxError> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [kind, clients, rounds] = &arguments[..] else { return Err(USAGE.into()) };
    let (clients, rounds) = (clients.parse()?, rounds.parse()?);
    let (key, value) = (String::from("user/0000012345"), Vec::from_iter(0..=255_u8));
    match kind.as_str() {
        "integer" => run::<_, true>(1_u64 << 40, clients, rounds).await,
        "array" => run::<_, true>([7_u8; 32], clients, rounds).await,
        "record" => run::<_, true>(Record { key, value }, clients, rounds).await,
        "bytes" => run::<_, true>(Record { key, value: Bytes::from(value) }, clients, rounds).await,
        "uncompared" => run::<_, false>(Record { key, value }, clients, rounds).await,
        _ => Err(USAGE.into()),
    }
}
