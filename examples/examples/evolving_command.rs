//! A command gains a field, and the new program reads the snapshot and the log of the old one.
//!
//! Bincode, the default encoding, stores no field names and cannot do this. MessagePack can.
//!
//! In a cluster, upgrade every node before proposing a command that uses the new field: an old
//! node would ignore it, and reach another state.
//!
//! `cargo run --example evolving_command`

use raft_actor::{BoxError, Node};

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
        #[serde(default)]
        pub(crate) notes: Vec<String>,
    }

    impl Replicated for Account {
        type Command = Deposit;
        type Output = u64;
        const ENCODING: Encoding = Encoding::MessagePack;

        fn apply(&mut self, deposit: Deposit) -> u64 {
            self.balance += deposit.amount;
            self.notes.extend(deposit.note);
            self.balance
        }
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let dir = tempfile::tempdir()?;

    let old = Node::builder(1).data_dir(dir.path()).spawn(v1::Account::default()).await?;
    old.propose(v1::Deposit { amount: 100 }).await?;
    old.snapshot().await?;
    let balance = old.propose(v1::Deposit { amount: 20 }).await?;
    println!("version 1 leaves {balance}: 100 in a snapshot and 20 in the log");
    old.shutdown().await?;

    let new = Node::builder(1).data_dir(dir.path()).spawn(v2::Account::default()).await?;
    new.propose(v2::Deposit { amount: 3, note: Some("interest".into()) }).await?;
    let account = new.read(v2::Account::clone).await?;
    println!("version 2 has {account:?}");
    assert_eq!(account, v2::Account { balance: 123, notes: vec!["interest".into()] });
    Ok(new.shutdown().await?)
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
