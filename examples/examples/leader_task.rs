//! Runs a task only while its node leads.
//!
//! What the task proposes is applied in its own term or not at all, so a former leader's chore never
//! follows a later one's. That protects the state alone. A leader that is cut off learns late that it
//! was replaced, so anything outside the cluster should be sent the term, and refuse an older one.
//!
//! `cargo run --example leader_task`

use std::time::Duration;

use raft_actor::{BoxError, Leadership, LocalNetwork, MemoryStore, Node, NodeId, Replicated, Term};
use serde::{Deserialize, Serialize};

/// The term of each chore, and the node that did it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Chores(Vec<(Term, NodeId)>);

impl Replicated for Chores {
    type Command = (Term, NodeId);
    type Output = ();

    fn apply(&mut self, chore: (Term, NodeId)) {
        self.0.push(chore);
    }
}

/// Starts when this node's term does, and is dropped when that ends.
async fn do_chores(leader: Leadership<Chores>) {
    loop {
        if let Err(error) = leader.propose((leader.term(), leader.node().id())).await {
            println!("a chore may have been missed: {error}");
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let (network, founders) = (LocalNetwork::new(), [(1, "a"), (2, "b"), (3, "c")]);
    let mut nodes = Vec::new();
    for (id, address) in founders {
        let builder = Node::builder(id).log_store(MemoryStore::default()).founders(founders);
        let node = builder.network(network.endpoint(address)).spawn(Chores::default()).await?;
        nodes.push(node.clone());
        tokio::spawn(async move { node.while_leading(do_chores).await });
    }

    for node in &nodes {
        node.campaign().await?;
        let id = node.id();
        let done = node.wait_until(move |chores| chores.0.last().is_some_and(|it| it.1 == id));
        tokio::time::timeout(Duration::from_secs(60), done).await??;
    }
    let Chores(mut turns) = nodes[0].read(Chores::clone).await?;
    turns.dedup();
    turns.iter().for_each(|(term, node)| println!("in term {term}, node {node} did the chores"));
    assert!(turns.is_sorted_by(|(earlier, _), (later, _)| earlier < later));
    for node in nodes {
        node.shutdown().await?;
    }
    Ok(())
}

#[test]
fn runs() -> Result<(), BoxError> {
    main()
}

#[tokio::test]
async fn the_chores_conform() -> Result<(), raft_testkit::conformance::BrokenRule> {
    let chores = (0..20).map(|n| (Term(n / 2), NodeId(n % 3)));
    raft_testkit::conformance::check_state_machine(|_| Chores::default(), chores, Chores::clone)
        .await
}
