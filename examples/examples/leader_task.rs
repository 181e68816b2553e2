//! Runs a task only while its node leads.
//!
//! **This is no lock.** A leader that is paused or cut off learns late that it has been replaced,
//! so for a while two nodes can run the task, and a proposal outlives the task that made it. Use
//! it to avoid duplicate work. Where overlap would do harm, send the term along, and have the
//! receiver refuse an older one, as `Chores` does.
//!
//! `cargo run --example leader_task`

use std::time::Duration;

use raft_actor::{
    BoxError, LocalNetwork, MemoryStore, Node, NodeId, Replicated, Role, Status, Term,
};
use serde::{Deserialize, Serialize};

/// Who did each chore, and in which term.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Chores(Vec<(NodeId, Term)>);

impl Replicated for Chores {
    type Command = (NodeId, Term);
    type Output = bool;

    fn apply(&mut self, (node, term): (NodeId, Term)) -> bool {
        let current = self.0.last().is_none_or(|(_, latest)| term >= *latest);
        if current {
            self.0.push((node, term));
        }
        current
    }
}

/// Starts `task` for each term that `node` leads, and drops it when that ends. Returns once the
/// node has stopped.
async fn while_leading(node: &Node<Chores>, task: impl AsyncFn(Term)) {
    let leads = |status: &Status| (status.role == Role::Leader).then_some(status.term);
    let mut watch = node.watch();
    while let Ok(Status { term, .. }) = watch.wait_for(|status| leads(status).is_some()).await {
        println!("node {} starts the task in term {term}", node.id());
        let run = async {
            task(term).await;
            std::future::pending().await
        };
        // The term is compared too: a watch can miss a short spell as a follower.
        tokio::select! {
            _ = watch.wait_for(|status| leads(status) != Some(term)) => {}
            () = run => {}
        }
        println!("node {} stops the task", node.id());
    }
}

async fn do_chores(node: Node<Chores>) {
    let node = &node;
    while_leading(node, async |term| {
        loop {
            if let Err(error) = node.propose((node.id(), term)).await {
                println!("node {} missed a chore: {error}", node.id());
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
}

/// Hands the leadership to each node in turn, and waits for it to do a chore.
async fn rotate(nodes: &[Node<Chores>]) -> Result<(), BoxError> {
    for node in nodes {
        node.campaign().await?;
        let chore = (node.id(), node.status().term);
        while node.read(|chores| chores.0.last() != Some(&chore)).await? {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
    let mut turns = nodes[0].read(|chores| chores.0.clone()).await?;
    turns.dedup();
    println!("the chores were done by (node, term): {turns:?}");
    assert!(turns.is_sorted_by(|(_, earlier), (_, later)| earlier < later));
    for node in nodes {
        node.shutdown().await?;
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let (network, founders) = (LocalNetwork::new(), [(1, "a"), (2, "b"), (3, "c")]);
    let mut nodes = Vec::new();
    for (id, address) in founders {
        let builder = Node::builder(id).log_store(MemoryStore::default()).founders(founders);
        nodes.push(builder.network(network.endpoint(address)).spawn(Chores::default()).await?);
    }
    let tasks = futures::future::join_all(nodes.iter().cloned().map(do_chores));
    let story = futures::future::try_join(rotate(&nodes), async { Ok(tasks.await) });
    tokio::time::timeout(Duration::from_secs(60), story).await??;
    Ok(())
}

#[test]
fn runs() -> Result<(), BoxError> {
    main()
}

#[tokio::test]
async fn the_chores_conform() -> Result<(), raft_testkit::conformance::BrokenRule> {
    let chores = (0..20).map(|n| (NodeId(n % 3), Term(n / 2 + n % 4)));
    raft_testkit::conformance::check_state_machine(|_| Chores::default(), chores, Chores::clone)
        .await
}
