//! A counter on three nodes, each with a write-ahead log and a TCP port. It outlives its leader.
//!
//! `cargo run --example counter`

use std::net::TcpListener;

use raft_actor::{BoxError, Node, Replicated, TcpNetwork};
use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Serialize, Deserialize)]
struct Counter(u64);

impl Replicated for Counter {
    type Command = u64;
    type Output = u64;

    fn apply(&mut self, add: u64) -> u64 {
        self.0 += add;
        self.0
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let dir = tempfile::tempdir()?;
    // A real node has a fixed address, and calls `.listen("127.0.0.1:7001")`.
    let (mut listeners, mut founders) = (Vec::new(), Vec::new());
    for id in 1..=3 {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        founders.push((id, listener.local_addr()?));
        listeners.push((id, listener));
    }
    let mut nodes = Vec::new();
    for (id, listener) in listeners {
        let builder = Node::builder(id)
            .data_dir(dir.path().join(id.to_string()))
            .network(TcpNetwork::from_listener(listener))
            .founders(founders.clone());
        nodes.push(builder.spawn(Counter::default()).await?);
    }

    for node in &nodes {
        println!("node {} adds 10: {}", node.id(), node.propose(10).await?);
    }

    let leader = nodes[0].wait_for_leader().await?;
    println!("node {leader} leads, and crashes");
    nodes.extract_if(.., |node| node.id() == leader).for_each(|node| node.abort());

    assert_eq!(nodes[0].propose(12).await?, 42);
    let total = nodes[1].read(|counter| counter.0).await?;
    println!("node {} adds 12, and node {} reads {total}", nodes[0].id(), nodes[1].id());
    assert_eq!(total, 42);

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
async fn the_counter_conforms() -> Result<(), raft_testkit::conformance::BrokenRule> {
    raft_testkit::conformance::check_state_machine(|_| Counter::default(), 0..20, |c| c.0).await
}
