//! A call with several stages has one deadline, and then says truly what may have happened.

use raft_actor::storage::disk::MemoryDisk;
use raft_actor::storage::{LogStore, Wal};

use crate::support::*;

#[track_caller]
fn assert_took(began: Instant, millis: u64) {
    let took = began.elapsed();
    assert!((ms(millis)..ms(millis + 250)).contains(&took), "it took {took:?}");
}

#[tokio::test(start_paused = true)]
async fn a_read_has_one_deadline_for_its_confirmation_and_its_wait_for_the_state() {
    let world = World::with(1, |config| config.request_timeout = ms(5000)).await;
    // The read must see the first write, and the second then keeps it from the state.
    world.faults(1).slow = Some((Place::Apply, ms(3000)));
    submit(world.node(1), small(0));
    pass(10).await;
    let (node, began) = (world.node(1), Instant::now());
    let (outcome, ()) = tokio::join!(read(&node), async {
        pass(10).await;
        world.faults(1).slow = Some((Place::Apply, ms(60_000)));
        submit(world.node(1), small(1));
    });
    assert_matches!(outcome, Err(Error::NotApplied(Cause::Overloaded)));
    assert_took(began, 5000);
}

#[tokio::test(start_paused = true)]
async fn a_backup_that_hangs_ends_at_a_deadline_that_is_counted_from_the_call() {
    let (dir, disk) = (tempfile::tempdir().unwrap(), MemoryDisk::new(0));
    let world = World::new(3, |config| config.operation_timeout = ms(10_000));
    world.faults(2).snapshots = Some(Wal::new("data").on_disk(disk.process()).snapshots());
    let world = world.start().await;
    world.write(2, 0..1).await;
    // The backup will use this snapshot, so only its copying meets the stall.
    world.node(2).snapshot().await.unwrap();
    disk.stall(ms(100_000));
    world.network().delay(1, 2, ms(200));

    let began = Instant::now();
    let outcome = world.node(2).backup(dir.path().join("backup")).await;
    assert_matches!(&outcome, Err(Error::OutcomeUnknown(Cause::Unfinished(_))));
    assert_says(outcome.unwrap_err(), "the backup was not written in time");
    assert_took(began, 10_000);
}

/// Cuts a node off, and has it campaign once it knows of no leader.
async fn campaign_alone(world: &World, id: u64) -> Result<(), Error> {
    world.network().isolate(id);
    world.wait_until("it has no leader", || world.node(id).status().leader.is_none()).await;
    let began = Instant::now();
    let outcome = world.node(id).campaign().await;
    assert_took(began, 5000);
    outcome
}

#[tokio::test(start_paused = true)]
async fn a_campaign_that_began_an_election_has_an_unknown_outcome_at_its_deadline() {
    let world = World::with(3, |config| config.request_timeout = ms(5000)).await;
    assert_matches!(campaign_alone(&world, 2).await, Err(Error::OutcomeUnknown(Cause::NoLeader)));
}

#[tokio::test(start_paused = true)]
async fn a_campaign_that_could_begin_no_election_is_not_applied() {
    let world = World::with(3, |config| config.request_timeout = ms(5000)).await;
    world.node(2).demote(2).await.unwrap();
    assert_matches!(campaign_alone(&world, 2).await, Err(Error::NotApplied(Cause::NoLeader)));
}
