//! State on disk that has outlived its log is replaced.

use raft_actor::proto::Replica;
use raft_actor::storage::{Identity, LogState, LogStore};

use crate::support::*;

/// Node 3 keeps its state on disk, and that has gone wrong.
async fn with_a_bad_replica(settings: fn(&mut Config)) -> World {
    let world = World::new(3, settings);
    world.faults(3).disk = Some(Disk::default());
    let mut world = world.start().await;
    world.write(3, 0..3).await;
    world.wipe(3).await;
    world.faults(3).disk.as_mut().unwrap().values[0] = 999;
    world
}

#[tokio::test(start_paused = true)]
async fn emptying_the_directory_of_a_diverged_node_mends_it() {
    let mut world = with_a_bad_replica(|_| ()).await;
    world.restart(3).await;
    let node = world.node(3);
    let early = node.read_with(Consistency::Stale, |_| ()).await;
    assert_unavailable(early, "has outlived its log");
    ready(&node).await;
    world.assert_holds(0..3).await;
}

#[tokio::test(start_paused = true)]
async fn a_crash_that_brings_the_old_state_back_has_it_replaced_again() {
    for compacted in [false, true] {
        let world = World::new(3, |_| ());
        world.faults(3).disk = Some(Disk::default());
        let mut world = world.start().await;
        // The leader's own snapshot is then no newer than the state.
        match compacted {
            true => world.write_and_compact(&[1], 0..3).await,
            false => world.write(1, 0..3).await,
        }
        world.converge().await;
        world.wipe(3).await;
        world.faults(3).disk.as_mut().unwrap().values[0] = 999;
        let bad = world.faults(3).disk.clone();
        for _ in 0..2 {
            world.faults(3).disk = bad.clone();
            world.restart(3).await;
            ready(&world.node(3)).await;
            world.assert_holds(0..3).await;
            world.crash(3).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_state_can_be_kept_on_request() {
    let mut world = with_a_bad_replica(|config| config.keep_state_without_log = true).await;
    world.restart(3).await;
    ready(&world.node(3)).await;
    assert_eq!((stale(&world.node(3)).await, world.faults(3).restores), (vec![999, 1, 2], 0));
}

#[tokio::test(start_paused = true)]
async fn under_a_leader_of_the_first_release_it_waits_and_says_what_to_do() {
    let mut world = with_a_bad_replica(|_| ()).await;
    world.faults(1).speaks_1 = true;
    world.faults(3).notes = 0;
    world.restart(3).await;
    pass(10_000).await;
    assert_unavailable(world.node(3).check_ready().await, "move those files away");
    assert_eq!(world.faults(3).notes, 0, "the leader could not have read them");
    world.node(1).transfer_leadership(2).await.unwrap();
    ready(&world.node(3)).await;
    world.assert_holds(0..3).await;
}

#[tokio::test(start_paused = true)]
async fn a_node_with_the_state_of_a_cluster_that_is_gone_can_be_added_to_another() {
    let old = with_a_bad_replica(|_| ()).await.faults(3).disk.clone();
    let mut world = World::of(1).await;
    world.faults(2).disk = old.clone();
    world.add_empty().await;
    world.node(1).add_voter(2, "node-2").await.unwrap();
    world.write(2, 7..8).await;
    world.assert_holds([7]).await;

    world.crash(2).await;
    world.faults(2).disk = old;
    world.restart(2).await;
    world.assert_holds([7]).await;
}

#[tokio::test(start_paused = true)]
async fn founders_whose_state_outlived_their_logs_found_nothing_and_name_its_files() {
    let world = World::new(2, |_| ());
    world.faults(2).disk = Some(Disk::default());
    let mut world = world.start().await;
    world.write(2, 0..1).await;
    world.wipe(1).await;
    world.wipe(2).await;
    world.restart(1).await;
    world.restart(2).await;
    pass(10_000).await;
    assert_says(world.node(1).status().waiting.unwrap(), "[2] have been in one before");
    assert_says(world.node(2).status().waiting.unwrap(), "the state machine's own files");

    world.crash(2).await;
    world.faults(2).disk = Some(Disk::default());
    world.restart(2).await;
    world.write(2, 5..6).await;
}

#[tokio::test(start_paused = true)]
async fn an_empty_log_that_the_first_release_tied_to_a_cluster_is_free_again() {
    let mut world = World::of(1).await;
    let (mut store, mut identity) = (world.store(2), Identity::new(Replica::new(2, 7)));
    identity.cluster = Some(42.into());
    store.load().await.unwrap();
    store.write(LogState::new(identity), Vec::new()).await.unwrap();
    store.close().await.unwrap();
    world.add_empty().await;
    world.node(1).add_voter(2, "node-2").await.unwrap();
}
