//! Taking, sending and installing snapshots.

use std::path::Path;

use raft_actor::PeerState;
use raft_actor::storage::Snapshots;

use raft_actor::net::Body;
use raft_actor::proto::Message;

use crate::support::*;

const BALLAST: usize = 200_000;

fn small_chunks(config: &mut Config) {
    config.snapshot_chunk_bytes = 2000;
}

/// Node 3 is down, and needs a snapshot of a hundred pieces from node 1 or node 2.
async fn with_a_straggler(world: World) -> World {
    let mut world = world.start().await;
    (1..=2).for_each(|id| world.faults(id).ballast = BALLAST);
    world.crash(3).await;
    world.write_and_compact(&[1, 2], 0..5).await;
    world
}

/// Node 3 is running, and has been sent half of its snapshot.
async fn half_way() -> World {
    let mut world = with_a_straggler(World::new(3, small_chunks)).await;
    world.faults(1).bulk_limit = Some(BALLAST / 2);
    world.restart(3).await;
    world.wait_until("half is sent", || world.faults(1).bulk_bytes >= BALLAST / 2).await;
    pass(100).await;
    world
}

fn bytes_under(path: &Path) -> u64 {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| bytes_under(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |file| file.len()),
    }
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_is_taken_after_so_many_commands_or_bytes() {
    let by_commands = World::with(3, |config| config.snapshot_after_commands = Some(10)).await;
    let by_bytes = World::with(3, |config| config.snapshot_after_bytes = 100_000).await;
    for world in [by_commands, by_bytes] {
        let mut events = world.node(2).events();
        for n in 0..35 {
            assert_eq!(world.node(1).status().snapshot.is_some(), n >= 10);
            world.node(1).propose(sized(n, 10_000)).await.unwrap();
            pass(50).await;
        }
        let taken =
            drain(&mut events).into_iter().filter(|e| matches!(e, Event::SnapshotTaken { .. }));
        assert_eq!(taken.count(), 3);
        assert!(world.nodes().iter().all(|node| node.status().first_index > Index(20)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_on_request_covers_all_that_is_applied_and_a_restart_begins_from_it() {
    let mut world = World::of(3).await;
    world.write(2, 0..5).await;
    let covered = world.node(2).snapshot().await.unwrap();
    assert_eq!(covered, world.node(2).status().applied);
    assert_eq!(world.node(2).snapshot().await.unwrap(), covered);
    assert_eq!([1, 2].map(|id| world.node(id).status().snapshot), [None, Some(covered)]);
    world.write(2, 5..7).await;
    world.restart(2).await;
    world.assert_holds(0..7).await;
    assert_eq!(world.node(2).status().commands, 2);
}

#[tokio::test(start_paused = true)]
async fn a_failed_snapshot_keeps_the_log_and_is_tried_again() {
    for place in [Place::Capture, Place::Snapshot] {
        let world = World::with(1, |config| config.snapshot_after_commands = Some(2)).await;
        world.faults(1).fails = Some(place);
        world.write(1, 0..10).await;
        assert_unavailable(world.node(1).snapshot().await.map(drop), "planted failure");
        assert_eq!(world.node(1).status().first_index, Index(1));
        world.faults(1).fails = None;
        world.wait_until("one is taken", || world.node(1).status().snapshot.is_some()).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_follower_that_lags_briefly_needs_no_snapshot() {
    let world = World::with(3, |config| config.snapshot_after_commands = Some(10)).await;
    world.network().isolate(3);
    for n in 0..50 {
        world.write(1, n..n + 1).await;
        pass(10).await;
    }
    assert!(world.node(1).status().snapshot > Some(Index(40)));
    world.network().heal();
    world.assert_holds(0..50).await;
    assert_eq!(world.faults(1).bulk_bytes, 0);
}

#[tokio::test(start_paused = true)]
async fn a_hung_follower_holds_back_no_more_log_than_the_limit() {
    let world = World::with(3, |config| {
        (config.snapshot_after_bytes, config.max_retained_bytes) = (10_000, 30_000);
    })
    .await;
    world.faults(3).stuck = Some(Place::Write);
    for n in 0..200 {
        world.node(1).propose(sized(n, 1000)).await.unwrap();
        pass(30).await;
        let status = world.node(1).status();
        assert!(status.last_index.since(status.first_index) <= 60, "{status:?}");
    }
    world.faults(3).stuck = None;
    world.assert_holds(0..200).await;
}

#[tokio::test(start_paused = true)]
async fn a_transfer_that_is_cut_goes_on_from_where_it_was() {
    // The longer cut outlasts the leader's patience, so the core is told of a failure.
    for cut in [2000, 20_000] {
        let world = half_way().await;
        let mut events = world.node(3).events();
        world.network().isolate(3);
        pass(cut).await;
        world.faults(1).bulk_limit = None;
        world.network().heal();
        world.assert_holds(0..5).await;
        let sent = world.faults(1).bulk_bytes;
        assert!((BALLAST..BALLAST * 11 / 10).contains(&sent), "{sent}");
        assert!(drain(&mut events).iter().any(|e| matches!(e, Event::SnapshotInstalled { .. })));
    }
}

#[tokio::test(start_paused = true)]
async fn a_follower_that_crashes_in_mid_transfer_is_not_left_behind() {
    let mut world = half_way().await;
    assert_eq!(world.node(1).status().peers[&NodeId(3)].state, PeerState::Snapshot);
    world.crash(3).await;
    world.write(1, 5..7).await;
    world.faults(1).bulk_limit = None;
    world.restart(3).await;
    world.assert_holds(0..7).await;
}

#[tokio::test(start_paused = true)]
async fn a_new_leader_takes_over_a_transfer() {
    let mut world = half_way().await;
    world.crash(1).await;
    world.write(2, 5..7).await;
    world.assert_holds(0..7).await;
    assert_eq!(world.faults(3).restores, 1);
}

#[tokio::test(start_paused = true)]
async fn a_long_transfer_under_steady_writes_needs_one_snapshot_and_no_election() {
    let settings = |config: &mut Config| {
        small_chunks(config);
        config.snapshot_after_commands = Some(20);
    };
    let mut world = with_a_straggler(World::new(3, settings)).await;
    // Twenty-five round trips take longer than any of the leader's timeouts.
    world.network().delay(1, 3, ms(200));
    world.restart(3).await;
    let terms = world.terms();
    for n in 5..200 {
        world.write(1, n..n + 1).await;
        pass(100).await;
    }
    assert!(world.node(3).status().commands > 150, "{:?}", *world);
    world.assert_holds(0..200).await;
    assert_eq!((world.faults(3).restores, world.terms()), (1, terms));
}

#[tokio::test(start_paused = true)]
async fn an_installed_snapshot_replaces_a_conflicting_log_for_good() {
    let mut world = World::of(3).await;
    world.network().isolate(1);
    for n in 100..130 {
        submit(world.node(1), small(n));
        pass(30).await;
    }
    pass(6000).await;
    world.write_and_compact(&[2, 3], 0..5).await;
    world.network().heal();
    world.write(1, 5..7).await;
    assert_eq!(world.faults(1).restores, 1);
    world.restart(1).await;
    world.assert_holds(0..7).await;
}

#[tokio::test(start_paused = true)]
async fn a_crash_before_the_log_records_an_install_loses_nothing() {
    for on_disk in [false, true] {
        let world = World::new(3, small_chunks);
        world.faults(3).disk = on_disk.then(Disk::default);
        let mut world = with_a_straggler(world).await;
        world.faults(1).bulk_limit = Some(0);
        world.restart(3).await;
        pass(1000).await;
        world.faults(3).stuck = Some(Place::Write);
        world.faults(1).bulk_limit = None;
        world.wait_until("the state is restored", || world.faults(3).restores == 1).await;
        world.crash(3).await;
        world.faults(3).stuck = None;
        world.restart(3).await;
        world.write(3, 5..7).await;
        world.restart(3).await;
        world.assert_holds(0..7).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_crash_before_the_state_is_restored_loses_nothing() {
    let world = World::new(3, small_chunks);
    world.faults(3).disk = Some(Disk::default());
    let mut world = with_a_straggler(world).await;
    world.faults(3).fails = Some(Place::Restore);
    world.restart(3).await;
    assert_matches!(stopped(&world.node(3)).await, StopReason::StateMachine(_));
    world.faults(3).fails = None;
    world.restart(3).await;
    world.assert_holds(0..5).await;
}

#[tokio::test(start_paused = true)]
async fn two_snapshots_in_quick_succession_are_installed_in_order() {
    // The second comes while the first waits for the applier, or for the log.
    for place in [Place::Apply, Place::Write] {
        let (dir, world) = (tempfile::tempdir().unwrap(), World::new(3, |_| ()));
        world.faults(3).snapshots = Some(Snapshots::in_dir(dir.path()));
        let mut world = world.start().await;
        world.faults(3).stuck = Some(place);
        world.write(1, 0..1).await;
        let (node, mut events) = (world.node(3), world.node(3).events());
        for values in [1..4, 4..7] {
            pass(100).await;
            world.network().isolate(3);
            world.write_and_compact(&[1], values).await;
            world.network().heal();
            pass(8000).await;
        }
        assert!(drain(&mut events).iter().any(|e| matches!(e, Event::SnapshotInstalled { .. })));
        world.faults(3).stuck = None;
        let (mut applied, goal) = (Index(0), world.node(1).status().commit);
        world
            .wait_until("node 3 has caught up", || {
                assert!(std::mem::replace(&mut applied, node.status().applied) <= applied);
                applied >= goal
            })
            .await;
        world.restart(3).await;
        world.assert_holds(0..7).await;
    }
}

#[tokio::test]
async fn disk_use_levels_off() {
    let dir = tempfile::tempdir().unwrap();
    let builder = Node::builder(1).data_dir(dir.path()).configure(|config| {
        (config.snapshot_after_bytes, config.request_timeout) = (2 << 20, ms(60_000));
    });
    let node = builder.spawn(Ledger::default()).await.unwrap();
    for n in 0..160 {
        node.propose(sized(n, 1 << 20)).await.unwrap();
    }
    node.snapshot().await.unwrap();
    node.shutdown().await.unwrap();
    let used = bytes_under(dir.path());
    assert!(used < 80 << 20, "{used} bytes are left of 160 MiB written");
}

#[tokio::test(start_paused = true)]
async fn old_snapshot_files_are_deleted() {
    let (dir, world) = (tempfile::tempdir().unwrap(), World::new(1, |_| ()));
    world.faults(1).snapshots = Some(Snapshots::in_dir(dir.path()));
    world.faults(1).ballast = BALLAST;
    let world = world.start().await;
    for n in 0..5 {
        world.write(1, n..n + 1).await;
        world.node(1).snapshot().await.unwrap();
    }
    pass(100).await;
    assert_eq!(bytes_under(dir.path()) as usize / BALLAST, 1);
}

#[tokio::test(start_paused = true)]
async fn a_backup_through_a_lagging_follower_covers_every_acknowledged_write() {
    let (dir, world) = (tempfile::tempdir().unwrap(), World::of(3).await);
    world.faults(3).ballast = BALLAST;
    world.network().delay(1, 3, ms(100));
    world.write(1, 0..5).await;
    let (path, acknowledged) = (dir.path().join("backup"), world.node(1).status().applied);
    assert!(world.node(3).backup(&path).await.unwrap() >= acknowledged);
    let bytes = std::fs::read(&path).unwrap();
    assert!(bytes.windows(6).any(|window| window == [5, 0, 1, 2, 3, 4]) && bytes.len() > BALLAST);

    world.write(1, 5..6).await;
    assert_refused(world.node(1).backup(&path).await, "backup");
    assert_eq!(std::fs::read(&path).unwrap(), bytes, "the first backup was overwritten");
    assert_refused(world.node(1).backup(path.join("below a file")).await, "backup");
    world.write(1, 6..7).await;
}

#[tokio::test(start_paused = true)]
async fn pieces_that_are_only_slow_are_not_sent_again() {
    let mut world = with_a_straggler(World::new(3, small_chunks)).await;
    world.faults(1).withholds = Some(|packet| packet.is_bulk());
    world.restart(3).await;
    // Longer than the leader waits for progress.
    pass(12_000).await;
    world.faults(1).withholds = None;
    world.assert_holds(0..5).await;
    let sent = world.faults(1).bulk_offered;
    assert!(sent > BALLAST && sent < BALLAST + BALLAST / 50, "{sent} bytes were sent");
}

#[tokio::test(start_paused = true)]
async fn a_follower_that_cannot_store_a_snapshot_is_not_pestered() {
    let mut world = with_a_straggler(World::new(3, small_chunks)).await;
    let blocked = tempfile::tempdir().unwrap();
    let dir = blocked.path().join("snapshots");
    world.faults(3).snapshots = Some(Snapshots::in_dir(&dir));
    world.network().isolate(3);
    world.restart(3).await;
    std::fs::write(&dir, "a file in the way").unwrap();
    let before = world.faults(1).offers;
    world.network().heal();
    pass(12_000).await;
    let offers = world.faults(1).offers - before;
    assert!((2..8).contains(&offers), "{offers} offers");
    std::fs::remove_file(dir).unwrap();
    world.assert_holds(0..5).await;
}

#[tokio::test(start_paused = true)]
async fn a_proposal_on_a_restarted_node_is_not_hidden_by_the_snapshot_that_catches_it_up() {
    let mut world = with_a_straggler(World::new(3, small_chunks)).await;
    world.faults(1).withholds = Some(|packet| {
        packet.to == NodeId(3) && matches!(packet.body, Body::Raft(_, Message::Append { .. }))
    });
    world.restart(3).await;
    let call = submit(world.node(3), small(6));
    pass(500).await;
    world.write(1, 5..6).await;
    world.node(1).snapshot().await.unwrap();
    world.faults(1).withholds = None;
    assert_eq!(call.await.unwrap().unwrap(), (6, 7));
    assert_eq!(world.faults(3).restores, 1);
}

/// The simulator relies on this: a run must depend on its seed alone.
#[tokio::test(start_paused = true)]
async fn callers_that_wait_for_one_snapshot_return_in_the_order_of_their_calls() {
    let world = World::of(1).await;
    world.write(1, 0..1).await;
    let mut calls = tokio::task::JoinSet::new();
    for caller in 0..16 {
        let node = world.node(1);
        calls.spawn(async move { node.snapshot().await.map(|_| caller).unwrap() });
    }
    assert_eq!(calls.join_all().await, Vec::from_iter(0..16));
}
