//! A command and the state each gain a field, and a cluster is upgraded one node at a time.
//!
//! MessagePack lets the new program read the old one's log and snapshots, which the default encoding
//! could not. The application version holds the new field back until every node understands it.
//!
//! `cargo run --example evolving_command`

use std::time::Duration;

use raft_actor::{BoxError, Cause, Error, LocalNetwork, MemoryStore, Node, NodeId, StateMachine};
use tokio::time::timeout;

mod v1 {
    use raft_actor::{Encoding, Replicated};
    use serde::{Deserialize, Serialize};

    #[derive(Serialize, Deserialize)]
    pub(crate) struct Deposit {
        pub(crate) amount: u64,
    }

    #[derive(Clone, Default, Serialize, Deserialize)]
    pub(crate) struct Account {
        pub(crate) balance: u64,
    }

    impl Replicated for Account {
        type Command = Deposit;
        type Output = u64;
        const ENCODING: Encoding = Encoding::MessagePack;
        const APP_VERSION: u32 = 1;

        fn apply(&mut self, deposit: Deposit) -> u64 {
            self.balance += deposit.amount;
            self.balance
        }
    }
}

mod v2 {
    use raft_actor::{Encoding, Replicated};
    use serde::{Deserialize, Serialize};

    #[derive(Serialize, Deserialize)]
    pub(crate) struct Deposit {
        pub(crate) amount: u64,
        /// The default must mean what the old command meant, or replay gives another state.
        #[serde(default)]
        pub(crate) note: Option<String>,
    }

    #[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
    pub(crate) struct Account {
        pub(crate) balance: u64,
        /// It stays empty until the cluster has version 2. An old node that restores a new node's
        /// snapshot drops the field, and so loses nothing.
        #[serde(default)]
        pub(crate) notes: Vec<String>,
    }

    impl Replicated for Account {
        type Command = Deposit;
        type Output = u64;
        const ENCODING: Encoding = Encoding::MessagePack;
        const APP_VERSION: u32 = 2;

        fn version_needed(deposit: &Deposit) -> u32 {
            if deposit.note.is_some() { 2 } else { 1 }
        }

        fn apply(&mut self, deposit: Deposit) -> u64 {
            self.balance += deposit.amount;
            self.notes.extend(deposit.note);
            self.balance
        }
    }
}

/// What outlasts the nodes' programs.
#[derive(Default)]
struct Hosts {
    network: LocalNetwork,
    stores: [MemoryStore; 3],
}

impl Hosts {
    async fn start<S: StateMachine + Default>(&self, id: u64) -> Result<Node<S>, BoxError> {
        let node = Node::builder(id).log_store(self.stores[id as usize - 1].clone());
        let node = node.network(self.network.endpoint(id.to_string()));
        Ok(node.founders([(1, "1"), (2, "2"), (3, "3")]).spawn(S::default()).await?)
    }

    async fn upgrade(&self, old: Node<v1::Account>) -> Result<Node<v2::Account>, BoxError> {
        old.shutdown().await?;
        let new = self.start(old.id().0).await?;
        new.read(|_| ()).await?;
        println!("node {} is upgraded", new.id());
        Ok(new)
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let hosts = Hosts::default();
    let start = |id| hosts.start::<v1::Account>(id);
    let (one, two, three) = (start(1).await?, start(2).await?, start(3).await?);
    one.propose(v1::Deposit { amount: 100 }).await?;
    one.snapshot().await?;
    one.propose(v1::Deposit { amount: 20 }).await?;
    println!("version 1 leaves 100 in a snapshot, and 20 in the log");

    let (one, two) = (hosts.upgrade(one).await?, hosts.upgrade(two).await?);
    let balance = one.propose(v2::Deposit { amount: 1, note: None }).await?;
    println!("a deposit with no note goes through: {balance}");
    let with_note = || v2::Deposit { amount: 2, note: Some("interest".into()) };
    let refusal = one.propose(with_note()).await.expect_err("node 3 would ignore the note");
    println!("one with a note is {refusal}");
    assert!(matches!(
        refusal,
        Error::NotApplied(Cause::NeedsVersion { lagging, .. }) if lagging.contains(&NodeId(3))
    ));

    let three = hosts.upgrade(three).await?;
    let mut status = one.watch();
    timeout(Duration::from_secs(60), status.wait_for(|status| status.app_version == 2)).await??;
    one.propose(with_note()).await?;
    let account = three.read(v2::Account::clone).await?;
    println!("the cluster has version 2, and node 3 reads {account:?}");
    assert_eq!(account, v2::Account { balance: 123, notes: vec!["interest".into()] });

    for node in [three, two, one] {
        node.shutdown().await?;
    }
    let refusal = start(3).await.expect_err("the old program would drop the notes");
    println!("the old program no longer starts: {refusal}");
    Ok(())
}

#[test]
fn runs() -> Result<(), BoxError> {
    main()
}

#[tokio::test]
async fn both_versions_conform() -> Result<(), raft_testkit::conformance::BrokenRule> {
    use raft_testkit::conformance::check_state_machine;
    let old = (0..20).map(|amount| v1::Deposit { amount });
    check_state_machine(|_| v1::Account::default(), old, |account| account.balance).await?;
    let new = (0..20).map(|amount| v2::Deposit { amount, note: Some(amount.to_string()) });
    check_state_machine(|_| v2::Account::default(), new, v2::Account::clone).await
}
