//! A cluster is founded from existing state once, and every node starts from that state.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use raft_actor::BoxError;

use crate::support::*;

fn existing() -> Result<Diary, BoxError> {
    Ok(Diary(Vec::from([7, 8].map(|value| Line { value, time: Duration::ZERO, version: 0 }))))
}

/// These nodes are given the state. Returns how often it has been opened, too.
fn importing(size: u64, ids: &'static [u64]) -> (TestCluster<Diary>, Arc<AtomicUsize>) {
    let opened = Arc::new(AtomicUsize::new(0));
    let count = opened.clone();
    let cluster = diaries(size).wire(move |id, node, store, endpoint| {
        let (node, count) = (node.log_store(store).network(endpoint), count.clone());
        let open = move || existing().inspect(|_| _ = count.fetch_add(1, SeqCst));
        if ids.contains(&id.0) { node.import(open) } else { node }
    });
    (cluster, opened)
}

#[tokio::test(start_paused = true)]
async fn every_node_gets_the_state_and_a_wiped_importer_does_not_import_again() {
    for (size, ids) in [(3, &[1, 2, 3][..]), (3, &[1]), (5, &[1, 4])] {
        let (cluster, opened) = importing(size, ids);
        let mut cluster = cluster.start().await;
        cluster.node(2).propose(Order::WriteIn(3, 9)).await.unwrap();
        cluster.restart(3).await;
        cluster.wipe(1).await;
        cluster.restart(1).await;
        for node in cluster.nodes() {
            ready(&node).await;
            assert_eq!(values(&node).await, [7, 8, 9]);
            assert_eq!(node.read(|diary| diary.0[2].version).await.unwrap(), 3);
        }
        assert_eq!(opened.load(SeqCst), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_with_no_network_imports_at_its_first_start_only() {
    let store = MemoryStore::new();
    for expected in [&[7, 8, 9][..], &[7, 8, 9, 9]] {
        let builder = Node::builder(1).log_store(store.clone()).import(existing);
        let node = builder.spawn(Diary::default()).await.unwrap();
        node.propose(Order::Write(9)).await.unwrap();
        assert_eq!(values(&node).await, expected);
        node.shutdown().await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn no_cluster_is_founded_without_the_state_that_another_founder_was_given() {
    let (mut cluster, _) = importing(3, &[2]);
    for id in 1..=3 {
        cluster.restart(id).await;
    }
    pass(20_000).await;
    assert_says(cluster.node(1).status().waiting.unwrap(), "[2] have state to import");
    assert_says(cluster.node(2).status().waiting.unwrap(), "only that one imports");
    assert!(cluster.nodes().iter().all(|node| node.status().cluster.is_none()));
}

#[tokio::test(start_paused = true)]
async fn an_import_that_fails_stops_the_node_and_can_be_tried_again() {
    let store = MemoryStore::new();
    let builder = Node::builder(1).log_store(store.clone()).import(|| Err("no such file".into()));
    let node = builder.spawn(Diary::default()).await.unwrap();
    assert_says(stopped(&node).await, "the import failed: no such file");
    let builder = Node::builder(1).log_store(store).import(existing);
    assert_eq!(values(&builder.spawn(Diary::default()).await.unwrap()).await, [7, 8]);
}

/// Node 1 imports a ledger that holds the number 7.
fn importing_world() -> World {
    let world = World::new(3, |config| config.snapshot_chunk_bytes = 1000);
    world.faults(1).import = Some(vec![7]);
    world.faults(1).ballast = 100_000;
    world
}

#[tokio::test(start_paused = true)]
async fn a_crash_before_the_import_is_durable_leaves_the_other_founders_free_to_try_again() {
    let mut world = importing_world();
    for id in 1..=3 {
        world.restart(id).await;
    }
    world.faults(1).stuck = Some(Place::Write);
    pass(10_000).await;
    assert!(world.faults(1).got_stuck);
    world.crash(1).await;
    world.faults(1).stuck = None;
    world.restart(1).await;
    world.assert_holds([7]).await;
}

#[tokio::test(start_paused = true)]
async fn a_transfer_that_takes_many_election_timeouts_ends_and_nothing_commits_before_it() {
    let mut world = importing_world();
    [2, 3].into_iter().for_each(|id| world.network().delay(1, id, ms(120)));
    for id in 1..=3 {
        world.restart(id).await;
    }
    world.wait_until("node 1 leads", || world.node(1).status().role == Role::Leader).await;
    let term = world.node(1).status().term.0;
    assert_matches!(world.node(1).propose(small(8)).await, Err(Error::OutcomeUnknown(_)));
    world.assert_holds([7, 8]).await;
    assert_eq!(world.terms(), [term; 3]);
}

#[tokio::test(start_paused = true)]
async fn a_founder_with_no_list_agrees_only_if_the_state_is_imported() {
    for lowest_imports in [true, false] {
        let mut world = World::new(3, |_| ());
        world.faults(1).import = lowest_imports.then(|| vec![7]);
        for id in [2, 3] {
            let mut faults = world.faults(id);
            (faults.import, faults.lists) = (Some(vec![8]), Some(Vec::new()));
        }
        for id in 1..=3 {
            world.restart(id).await;
        }
        pass(10_000).await;
        match lowest_imports {
            true => world.assert_holds([7]).await,
            false => assert_says(world.node(1).status().waiting.unwrap(), "have state to import"),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_asks_to_join_neither_vouches_for_an_import_nor_sets_off_a_storm() {
    let mut world = World::new(2, |config| config.join = true);
    world.faults(2).lists = Some(Vec::new());
    // Each exchange then takes time, so a storm shows as a count, and not as a hang.
    world.network().delay(2, 3, ms(1));
    for id in [2, 3] {
        world.faults(id).import = Some(vec![7]);
        world.restart(id).await;
    }
    pass(2000).await;
    assert!(world.faults(2).notes < 100, "there is a storm");
    world.restart(1).await;
    pass(5000).await;
    assert!(world.node(1).status().cluster.is_none());

    world.faults(1).import = Some(vec![8]);
    world.restart(1).await;
    ready(&world.node(3)).await;
    world.assert_holds([8]).await;
}
