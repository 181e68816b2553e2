//! The cluster's version rises at one place once every member has it, and keeps older nodes out.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use raft_actor::StartError;

use crate::support::*;

/// A cluster of diaries, in which each node runs the version that is installed for it.
struct Fleet {
    cluster: TestCluster<Diary>,
    installed: Arc<[AtomicU32; 5]>,
}

impl Fleet {
    async fn of(versions: [u32; 3]) -> Fleet {
        let installed = Arc::new([0, versions[0], versions[1], versions[2], 0].map(AtomicU32::new));
        let read = installed.clone();
        let cluster = diaries(3).wire(move |id, node, store, endpoint| {
            let version = read[id.0 as usize].load(SeqCst);
            node.log_store(store).network(endpoint).configure(|it| it.app_version = Some(version))
        });
        Fleet { cluster: cluster.start().await, installed }
    }

    async fn install(&mut self, id: u64, version: u32) {
        self.installed[id as usize].store(version, SeqCst);
        self.cluster.restart(id).await;
    }

    async fn restart(&mut self, id: u64, version: u32) -> Node<Diary> {
        self.install(id, version).await;
        self.cluster.node(id)
    }

    /// Every node refuses a command of this version promptly, and names these nodes.
    async fn assert_lagging(&self, version: u32, expected: &[NodeId]) {
        pass(5000).await;
        for node in self.cluster.nodes() {
            let began = Instant::now();
            assert_matches!(
                node.propose(Order::WriteIn(version, 99)).await,
                Err(Error::NotApplied(Cause::NeedsVersion { needed, lagging, .. }))
                    if needed == version && lagging == expected
            );
            assert!(began.elapsed() < ms(400));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_first_command_of_a_new_cluster_sees_its_founders_lowest_version() {
    for (versions, lowest) in [([3, 3, 3], 3), ([3, 2, 3], 2), ([2, 3, 0], 0), ([0, 3, 3], 0)] {
        let node = Fleet::of(versions).await.cluster.node(3);
        assert_eq!(node.status().app_version, lowest);
    }
    let alone = Node::builder(1).log_store(MemoryStore::new()).spawn(Diary::default());
    let alone = alone.await.unwrap();
    tokio::try_join!(alone.propose(Order::Write(0)), alone.propose(Order::WriteIn(3, 1))).unwrap();
    assert!(alone.read(|diary| diary.0.iter().all(|line| line.version == 3)).await.unwrap());
}

#[tokio::test(start_paused = true)]
async fn the_version_rises_once_the_last_member_has_it_and_at_one_place_on_every_replica() {
    for from in [0, 1] {
        let mut fleet = Fleet::of([from; 3]).await;
        fleet.assert_lagging(2, &ids([1, 2, 3])).await;
        fleet.install(1, 2).await;
        fleet.assert_lagging(2, &ids([2, 3])).await;
        fleet.install(2, 3).await;
        fleet.cluster.crash(3).await;
        fleet.assert_lagging(2, &ids([3])).await;

        let writer = fleet.cluster.node(1);
        writer.propose(Order::Write(0)).await.unwrap();
        fleet.install(3, 3).await;
        for value in 1..100 {
            writer.propose(Order::Write(value)).await.unwrap();
            pass(10).await;
        }
        writer.propose(Order::WriteIn(2, 100)).await.unwrap();
        fleet.assert_lagging(3, &ids([1])).await;

        let diary = writer.read(Diary::clone).await.unwrap();
        assert!(diary.0.is_sorted_by_key(|line| line.version));
        assert_eq!((diary.0[0].version, diary.0[100].version), (from, 2));
        for node in fleet.cluster.nodes() {
            assert_eq!(node.read(Diary::clone).await.unwrap(), diary);
            assert_eq!(Vec::from_iter(node.status().app_versions.into_values()), [2, 3, 3]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_upgrade_can_be_undone_until_the_version_rises_and_a_learner_counts() {
    let mut fleet = Fleet::of([1; 3]).await;
    let learner = fleet.restart(4, 1).await;
    fleet.cluster.node(1).add_learner(4, "node-4").await.unwrap();
    for id in 1..=3 {
        fleet.install(id, 2).await;
    }
    fleet.assert_lagging(2, &ids([4])).await;
    fleet.install(2, 1).await;
    fleet.assert_lagging(2, &ids([2, 4])).await;
    learner.leave().await.unwrap();
    fleet.assert_lagging(2, &ids([2])).await;
    fleet.cluster.node(1).remove(2).await.unwrap();
    fleet.cluster.node(1).propose(Order::WriteIn(2, 0)).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn an_old_binary_is_refused_at_its_start_and_leaves_the_data_as_it_was() {
    let mut fleet = Fleet::of([2; 3]).await;
    fleet.cluster.node(3).propose(Order::WriteIn(2, 5)).await.unwrap();
    fleet.cluster.shutdown(3).await;
    let endpoint = fleet.cluster.network().endpoint("node-3");
    let old = Node::builder(3).log_store(fleet.cluster.store(3)).network(endpoint);
    let started = old.configure(|it| it.app_version = Some(1)).spawn(Diary::default()).await;
    assert_matches!(started, Err(StartError::TooOld { declared: 1, cluster: 2, .. }));
    assert_eq!(values(&fleet.restart(3, 2).await).await, [5]);

    let boastful = Node::builder(1).log_store(MemoryStore::new());
    let started = boastful.configure(|it| it.app_version = Some(4)).spawn(Diary::default()).await;
    assert_matches!(started, Err(StartError::Settings(_)));
}

#[tokio::test(start_paused = true)]
async fn an_old_binary_is_not_added_and_not_healed() {
    let mut fleet = Fleet::of([2; 3]).await;
    let member = fleet.cluster.node(1);
    fleet.install(4, 1).await;
    assert_refused(member.add_voter(4, "node-4").await, "version 1, and the cluster has 2");
    fleet.install(4, 2).await;
    member.add_voter(4, "node-4").await.unwrap();

    // Node 3 greets the other founders. Node 4 greets no one, and is sent the log.
    for id in [3, 4] {
        fleet.cluster.wipe(id).await;
        let old = fleet.restart(id, 1).await;
        assert_matches!(stopped(&old).await, StopReason::TooOld { declared: 1, cluster: 2, .. });
        ready(&fleet.restart(id, 2).await).await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_old_binary_does_not_restore_a_snapshot_of_a_higher_version() {
    let mut fleet = Fleet::of([2; 3]).await;
    let leader = fleet.cluster.leader().await;
    fleet.install(4, 2).await;
    leader.add_learner(4, "node-4").await.unwrap();
    fleet.cluster.wipe(4).await;
    pass(2000).await;
    for value in 0..2 {
        leader.propose(Order::WriteIn(2, value)).await.unwrap();
        leader.snapshot().await.unwrap();
    }
    assert_matches!(stopped(&fleet.restart(4, 1).await).await, StopReason::TooOld { .. });
}

#[tokio::test(start_paused = true)]
async fn a_node_that_is_downgraded_after_it_has_declared_applies_nothing_of_the_new_version() {
    let mut fleet = Fleet::of([1, 2, 2]).await;
    fleet.cluster.crash(3).await;
    let upgraded = fleet.restart(1, 2).await;
    fleet.cluster.wait_until("the version rises", || upgraded.status().app_version == 2).await;
    upgraded.propose(Order::WriteIn(2, 0)).await.unwrap();
    let old = fleet.restart(3, 1).await;
    assert_matches!(stopped(&old).await, StopReason::TooOld { .. });
    assert_eq!(old.status().commands, 0);
}

#[tokio::test(start_paused = true)]
async fn a_command_that_comes_straight_after_the_last_upgrade_is_taken() {
    for from in [0, 1] {
        let mut fleet = Fleet::of([from; 3]).await;
        for id in 1..=3 {
            fleet.install(id, 2).await;
            fleet.cluster.converge().await;
        }
        fleet.cluster.node(1).propose(Order::WriteIn(2, 0)).await.unwrap();
    }
}
