//! Members that vote and keep the log, and have no state.

use raft_actor::StartError;

use crate::support::*;

fn frequent_snapshots(config: &mut Config) {
    config.snapshot_after_commands = Some(10);
}

fn marked(size: u64, witnesses: &[u64], settings: fn(&mut Config)) -> World {
    let world = World::new(size, settings);
    witnesses.iter().for_each(|id| world.faults(*id).witness = true);
    world
}

/// Node 1 leads, and node 3 is a witness.
async fn two_and_a_witness(settings: fn(&mut Config)) -> World {
    marked(3, &[3], settings).start().await
}

/// Writes slowly enough for the leader to give up the log of those that are away.
async fn write_slowly(world: &World, id: u64, values: std::ops::Range<u64>) {
    for value in values {
        world.write(id, value..value + 1).await;
        pass(100).await;
    }
}

#[track_caller]
fn assert_witness<T: std::fmt::Debug>(outcome: Result<T, Error>) {
    assert_matches!(outcome, Err(Error::NotApplied(Cause::Witness)));
}

#[tokio::test(start_paused = true)]
async fn a_witness_passes_on_what_a_full_voter_missed_through_many_snapshots_and_a_restart() {
    let mut world = two_and_a_witness(frequent_snapshots).await;
    write_slowly(&world, 1, 0..50).await;
    assert!(world.node(3).status().first_index > Index(20), "it drops what all have");
    world.crash(2).await;
    write_slowly(&world, 1, 50..100).await;
    world.restart(3).await;
    write_slowly(&world, 1, 100..150).await;
    assert!(world.node(1).status().witness_bytes > 0);
    world.wipe(1).await;
    world.restart(2).await;
    write_slowly(&world, 2, 150..180).await;
    world.assert_holds(0..180).await;

    world.restart(1).await;
    ready(&world.node(1)).await;
    write_slowly(&world, 1, 180..220).await;
    world.assert_holds(0..220).await;
    assert!(world.node(3).status().first_index > Index(180));
    assert_eq!(world.faults(3).restores, 0);
}

#[tokio::test(start_paused = true)]
async fn a_witness_that_fell_behind_is_sent_all_that_an_absent_full_voter_lacks() {
    let mut world = marked(5, &[4, 5], frequent_snapshots).start().await;
    world.crash(5).await;
    write_slowly(&world, 1, 0..50).await;
    world.crash(3).await;
    write_slowly(&world, 1, 50..100).await;
    world.restart(5).await;
    ready(&world.node(5)).await;
    world.crash(4).await;
    write_slowly(&world, 1, 100..110).await;
    for id in [1, 2] {
        world.wipe(id).await;
    }
    for id in [3, 4] {
        world.restart(id).await;
    }
    world.write(3, 110..111).await;
    world.assert_holds(0..111).await;
}

#[tokio::test(start_paused = true)]
async fn at_the_limit_writes_are_refused_with_the_cause_and_nothing_is_lost() {
    let mut world = marked(5, &[5], |it| it.max_witness_bytes = 20_000).start().await;
    world.crash(2).await;
    pass(1000).await;
    let mut written = 0;
    while world.node(3).propose(sized(written, 1000)).await.is_ok() {
        written += 1;
        assert!(written <= 20);
        pass(100).await;
    }
    assert!(written >= 18);
    for restarted in [None, Some(1), Some(3), Some(4)] {
        if let Some(id) = restarted {
            world.restart(id).await;
            pass(3000).await;
        }
        for node in [1, 3].map(|id| world.node(id)) {
            assert_unavailable(node.propose(small(99)).await.map(drop), "node 2 lacks");
            assert_says(&node.status().warnings[0], "max_witness_bytes");
            assert_eq!(read(&node).await.unwrap().len() as u64, written);
        }
    }
    world.restart(2).await;
    pass(1000).await;
    world.write(3, written..written + 1).await;
    world.assert_holds(0..=written).await;
    assert!(world.node(1).status().warnings.is_empty());
}

#[tokio::test(start_paused = true)]
async fn removing_the_absent_voter_lifts_the_limit() {
    let mut world = two_and_a_witness(|it| it.max_witness_bytes = 2000).await;
    world.crash(2).await;
    world.node(1).propose(sized(0, 3000)).await.unwrap();
    pass(1500).await;
    assert_unavailable(world.node(1).propose(small(9)).await.map(drop), "node 2 lacks");
    world.node(3).remove(2).await.unwrap();
    pass(100).await;
    world.write(1, 1..3).await;
}

#[tokio::test(start_paused = true)]
async fn a_witness_is_no_source_of_state_and_no_leader() {
    let (world, dir) = (two_and_a_witness(|_| ()).await, tempfile::tempdir().unwrap());
    let witness = world.node(3);
    assert_witness(witness.propose(small(0)).await);
    assert_witness(witness.open_session().await);
    assert_witness(witness.read(|_| ()).await);
    assert_witness(witness.read_with(Consistency::Stale, |_| ()).await);
    assert_witness(witness.read_barrier(Consistency::Lease).await);
    assert_witness(witness.wait_until(|_| true).await);
    assert_witness(witness.snapshot().await);
    assert_witness(witness.backup(dir.path().join("backup")).await);
    assert_witness(witness.compare_digests().await);
    assert_witness(witness.campaign().await);
    assert_witness(witness.set_priority(1).await);
    assert_refused(world.node(2).transfer_leadership(3).await, "is a witness");
    assert_refused(world.node(2).set_voters([3]).await, "every voter would be a witness");

    let began = Instant::now();
    let digests = world.node(2).compare_digests().await.unwrap().digests;
    assert!(digests.into_keys().eq(ids([1, 2])) && began.elapsed() < ms(1000));
    assert_eq!(world.node(1).status().witnesses, ids([3]));
    witness.check_ready().await.unwrap();
    witness.check_can_stop().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn the_only_full_voter_cannot_be_spared() {
    let world = marked(3, &[2, 3], |_| ()).start().await;
    assert_unavailable(world.node(1).check_can_stop().await, "only witnesses");
    assert_refused(world.node(1).leave().await, "every voter would be a witness");
    world.network().isolate(1);
    pass(5000).await;
    let waiting = world.node(2).status().waiting.unwrap();
    assert!(waiting.contains("one of [1] among them") && waiting.contains("restore a backup"));
}

#[tokio::test(start_paused = true)]
async fn a_witness_is_added_joins_and_heals_without_being_sent_the_state() {
    let mut world = World::with(2, |it| it.join = true).await;
    world.faults(1).ballast = 100_000;
    world.write_and_compact(&[1, 2], 0..5).await;
    world.faults(3).witness = true;
    world.restart(3).await;
    ready(&world.node(3)).await;
    world.wipe(3).await;
    world.restart(3).await;
    ready(&world.node(3)).await;
    world.node(1).remove(3).await.unwrap();

    let outsider = world.outsider(4, "node-4").configure(|it| it.witness = true);
    let added = outsider.log_store(MemoryStore::default()).spawn(Ledger::default()).await.unwrap();
    world.node(2).add_voter(4, "node-4").await.unwrap();
    assert_eq!((added.status().witnesses, added.status().voters), (ids([4]), ids([1, 2, 4])));
    assert!((1..10_000).contains(&world.faults(1).bulk_bytes));
}

#[tokio::test(start_paused = true)]
async fn a_node_changes_its_kind_only_with_an_empty_directory() {
    let mut world = two_and_a_witness(frequent_snapshots).await;
    write_slowly(&world, 1, 0..30).await;
    for (id, witness, words) in [(3, false, "holds no state"), (2, true, "as a full replica")] {
        world.faults(id).witness = witness;
        let started = world.restart_with(id, |_| ()).await;
        assert_matches!(started, Err(StartError::Settings(reason)) if reason.contains(words));
        world.wipe(id).await;
        world.restart(id).await;
        ready(&world.node(id)).await;
    }
    assert_eq!(world.node(1).status().witnesses, ids([2]));
    world.assert_holds(0..30).await;
}

#[tokio::test(start_paused = true)]
async fn a_node_that_changes_its_kind_as_it_is_being_added_stops_with_the_cause() {
    let mut world = World::of(2).await;
    world.write_and_compact(&[1, 2], 0..5).await;
    (world.faults(3).witness, world.faults(1).bulk_limit) = (true, Some(0));
    world.restart(3).await;
    world.node(1).add_learner(3, world.address(3)).await.unwrap();
    world.faults(3).witness = false;
    world.restart(3).await;
    world.faults(1).bulk_limit = None;
    assert_says(stopped(&world.node(3)).await, "that of a witness");
    assert_eq!(world.faults(3).restores, 0);
}

#[tokio::test(start_paused = true)]
async fn any_founder_can_be_a_witness_but_not_all() {
    let mut world = marked(3, &[1, 2, 3], |_| ());
    for id in 1..=3 {
        world.restart(id).await;
    }
    pass(5000).await;
    assert_says(world.node(1).status().waiting.unwrap(), "every voter would be a witness");
    world.faults(3).witness = false;
    world.restart(3).await;
    world.write(3, 0..1).await;
    assert_eq!(world.node(3).status().witnesses, ids([1, 2]));

    let alone =
        Node::builder(1).log_store(MemoryStore::default()).configure(|it| it.witness = true);
    assert_says(alone.spawn(Ledger::default()).await.unwrap_err(), "cluster by itself");
}

#[tokio::test(start_paused = true)]
async fn a_witness_takes_part_in_an_import_but_cannot_make_it() {
    let mut world = marked(3, &[1], |_| ());
    (1..=3).for_each(|id| world.faults(id).import = Some(vec![0, 1]));
    assert_says(world.restart_with(1, |_| ()).await.unwrap_err(), "does the import");
    (world.faults(1).witness, world.faults(3).witness) = (false, true);
    let world = world.start().await;
    world.write(2, 2..3).await;
    world.assert_holds(0..3).await;
}

#[tokio::test(start_paused = true)]
async fn the_first_witness_gets_no_vote_while_it_could_not_serve_every_full_voter() {
    let mut world = World::with(3, frequent_snapshots).await;
    world.crash(3).await;
    write_slowly(&world, 1, 0..50).await;
    (world.faults(4).witness, world.faults(4).lists) = (true, Some(Vec::new()));
    world.restart(4).await;
    let refusal = world.node(1).add_voter(4, world.address(4)).await.unwrap_err();
    assert_says(refusal, "node 3 must catch up before a witness");
    world.restart(3).await;
    world.node(1).add_voter(4, world.address(4)).await.unwrap();
    world.crash(3).await;
    world.node(1).remove(2).await.unwrap();
    write_slowly(&world, 1, 50..100).await;
    world.wipe(1).await;
    world.restart(3).await;
    assert_eq!(read(&world.node(3)).await.unwrap(), Vec::from_iter(0..100));
}

#[tokio::test(start_paused = true)]
async fn a_restart_does_not_count_what_an_absent_voter_holds_against_the_limit() {
    for restarted in [&[1][..], &[1, 3]] {
        let mut world = two_and_a_witness(|it| it.max_witness_bytes = 30_000).await;
        // Only a witness with snapshots knows anything after its own restart.
        let often = (restarted.len() == 2).then_some(5);
        let settings = |it: &mut Config| it.snapshot_after_commands = often;
        world.restart_with(3, settings).await.unwrap();
        for value in 0..50 {
            world.node(1).propose(sized(value, 1000)).await.unwrap();
            pass(100).await;
        }
        pass(3000).await;
        world.crash(2).await;
        for id in restarted {
            world.crash(*id).await;
        }
        for id in restarted {
            world.restart(*id).await;
        }
        pass(5000).await;
        world.write(1, 50..51).await;
    }
}
