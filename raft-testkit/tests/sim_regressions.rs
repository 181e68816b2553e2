//! The stories behind faults that the simulator found, each told without chance.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use raft_actor::storage::Wal;
use raft_actor::storage::disk::MemoryDisk;
use raft_actor::{Applied, Batch, BoxError, LocalNetwork, Node, Restore, Snapshot, StateMachine};
use tokio::time::sleep;

/// Keeps nothing but its bookmark, which outlives the node.
#[derive(Clone, Default)]
struct OnDisk(Arc<Mutex<BTreeMap<u64, Vec<u8>>>>);

impl StateMachine for OnDisk {
    type Command = ();
    type Output = ();

    async fn apply(&mut self, mut batch: Batch<OnDisk>) -> Result<Applied<OnDisk>, BoxError> {
        while let Some(((), reply)) = batch.next_command() {
            reply.send(());
        }
        let applied = batch.finish()?;
        let records = applied.bookmark().filter_map(|(key, value)| Some((key, value?)));
        self.0.lock().unwrap().extend(records);
        Ok(applied)
    }

    fn snapshot(&self) -> Result<Snapshot, BoxError> {
        Err("this state machine takes no snapshots".into())
    }

    fn restore(&mut self, _: Restore<'_>) -> Result<(), BoxError> {
        Err("this state machine takes no snapshots".into())
    }

    fn bookmark(&self) -> Result<Vec<(u64, Vec<u8>)>, BoxError> {
        Ok(self.0.lock().unwrap().clone().into_iter().collect())
    }
}

#[tokio::test(start_paused = true)]
async fn state_on_disk_survives_a_crash_before_the_log_has_stored_its_cluster() {
    let (disk, machine) = (MemoryDisk::new(0), OnDisk::default());
    let builder = || Node::builder(1).log_store(Wal::new("data").on_disk(disk.process()));
    let node = builder().spawn(machine.clone()).await.unwrap();
    disk.stall(Duration::from_secs(10));
    sleep(Duration::from_secs(1)).await;
    assert!(node.status().cluster.is_some(), "the cluster is founded, in memory");
    node.abort();
    disk.power_loss();
    disk.repair();

    let node = builder().spawn(machine.clone()).await.unwrap();
    node.propose(()).await.unwrap();
    assert!(!machine.bookmark().unwrap().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_process_that_is_not_at_its_founders_address_founds_nothing() {
    let network = LocalNetwork::new();
    let start = |id: u64, address: &str| {
        Node::builder(id)
            .log_store(Wal::new("data").on_disk(MemoryDisk::new(id).process()))
            .network(network.endpoint(address))
            .founders([(1, "one"), (2, "two")])
            .spawn(OnDisk::default())
    };
    let two = start(2, "two").await.unwrap();
    let stray = start(1, "elsewhere").await.unwrap();
    sleep(Duration::from_secs(10)).await;
    assert_eq!((stray.status().cluster, two.status().cluster), (None, None));

    let one = start(1, "one").await.unwrap();
    one.propose(()).await.unwrap();
    assert_eq!(stray.status().cluster, None);
}
