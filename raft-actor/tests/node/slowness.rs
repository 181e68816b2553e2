//! Slow state machines, followers and disks.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use raft_actor::Replicated;
use raft_actor::storage::Snapshots;
use serde::{Deserialize, Serialize};

use crate::support::*;

fn patient(config: &mut Config) {
    (config.request_timeout, config.operation_timeout) = (ms(600_000), ms(600_000));
}

#[tokio::test(start_paused = true)]
async fn a_slow_apply_causes_no_election() {
    let world = World::with(3, patient).await;
    let terms = world.terms();
    (1..=3).for_each(|id| world.faults(id).slow = Some((Place::Apply, ms(7000))));
    world.write(1, 0..2).await;
    world.assert_holds(0..2).await;
    assert_eq!(world.terms(), terms);
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Blocker {
    #[serde(skip)]
    knobs: Knobs,
}

impl Replicated for Blocker {
    type Command = u64;
    type Output = u64;
    const BLOCKING: bool = true;

    fn apply(&mut self, number: u64) -> u64 {
        self.knobs.pass_blocking(Place::Apply).unwrap();
        number
    }
}

#[tokio::test(start_paused = true)]
async fn a_blocking_apply_causes_no_election_on_a_runtime_of_one_thread() {
    pace_clock();
    let knobs = Knobs::default();
    let machine = Blocker { knobs: knobs.clone() };
    let mut cluster =
        TestCluster::new(3, move |_| machine.clone()).configure(patient).start().await;
    let leader = cluster.leader().await;
    let term = leader.status().term;
    knobs.get().stuck = Some(Place::Apply);
    let (answer, ()) = tokio::join!(leader.propose(7), async {
        cluster.wait_until("apply blocks", || knobs.get().got_stuck).await;
        pass(4000).await;
        assert_eq!(leader.status().commands, 0);
        knobs.get().stuck = None;
    });
    assert_eq!(answer.unwrap(), 7);
    assert!(cluster.nodes().iter().all(|node| node.status().term == term));

    knobs.get().panics = Some(Place::Apply);
    assert_matches!(leader.propose(8).await, Err(Error::OutcomeUnknown(Cause::Stopped(_))));
    assert_matches!(stopped(&leader).await, StopReason::Panicked(_));
    cluster.crash(leader.id()).await;
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Plodder {
    #[serde(skip)]
    applied: Arc<AtomicU64>,
}

impl Replicated for Plodder {
    type Command = ();
    type Output = ();

    fn apply(&mut self, (): ()) {
        std::thread::sleep(ms(1));
        self.applied.fetch_add(1, Ordering::Relaxed);
    }
}

/// Heartbeats come from another task, so this is what keeps a long batch from causing an election.
#[tokio::test]
async fn a_batch_of_many_slow_commands_lets_other_tasks_run() {
    let machine = Plodder::default();
    let builder = Node::builder(1).log_store(MemoryStore::default()).configure(patient);
    let node = builder.spawn(machine.clone()).await.unwrap();
    node.read(|_| ()).await.unwrap();
    let before = node.status().last_index;
    let mut seen = BTreeSet::new();
    let look = async {
        while seen.last() != Some(&400) && node.status().stopped.is_none() {
            seen.insert(machine.applied.load(Ordering::Relaxed));
            tokio::task::yield_now().await;
        }
    };
    let (answers, ()) =
        tokio::join!(futures::future::try_join_all((0..400).map(|_| node.propose(()))), look);
    answers.unwrap();
    assert!(node.status().last_index.since(before) <= 2, "they were not batched");
    assert!(seen.len() >= 6, "{seen:?}");
}

#[tokio::test(start_paused = true)]
async fn a_slow_snapshot_holds_up_no_write_and_shows_the_moment_at_which_it_began() {
    let (dir, world) = (tempfile::tempdir().unwrap(), World::new(3, patient));
    world.faults(1).snapshots = Some(Snapshots::in_dir(dir.path()));
    let mut world = world.start().await;
    world.write(1, 0..3).await;
    let (leader, terms) = (world.node(1), world.terms());
    let applied = leader.status().applied;
    pace_clock();
    world.faults(1).stuck = Some(Place::Snapshot);
    let (covered, ()) = tokio::join!(leader.snapshot(), async {
        world.wait_until("the snapshot is begun", || world.faults(1).got_stuck).await;
        world.write(1, 3..6).await;
        pass(4000).await;
        world.faults(1).stuck = None;
    });
    assert_eq!((covered.unwrap(), world.terms()), (applied, terms));
    world.restart(1).await;
    world.assert_holds(0..6).await;
    assert_eq!(world.node(1).status().commands, 3);
}

#[tokio::test(start_paused = true)]
async fn a_slow_or_hung_follower_holds_up_nothing() {
    let world = World::of(3).await;
    let terms = world.terms();
    for (round, place) in [(0, Place::Write), (1, Place::Apply)] {
        world.faults(3).stuck = Some(place);
        let began = Instant::now();
        world.write(1, round * 300..round * 300 + 300).await;
        assert_eq!(began.elapsed(), ms(0));
        pass(10_000).await;
    }
    world.faults(3).stuck = None;
    world.assert_holds(0..600).await;
    assert_eq!(world.terms(), terms);
}

#[tokio::test(start_paused = true)]
async fn a_short_stall_of_the_leaders_disk_causes_no_election() {
    let world = World::of(3).await;
    let terms = world.terms();
    world.faults(1).slow = Some((Place::Write, ms(2000)));
    world.write(2, 0..3).await;
    pass(10_000).await;
    assert_eq!(world.terms(), terms);
}

#[tokio::test(start_paused = true)]
async fn a_leader_with_a_hung_disk_hands_over_and_says_so() {
    let world = World::of(3).await;
    let (old, mut events) = (world.node(1), world.node(1).events());
    world.faults(1).stuck = Some(Place::Write);
    world.write(2, 0..2).await;
    pass(4500).await;
    assert_eq!(old.status().role, Role::Follower);
    let successor = world.leader().await.id();
    let told =
        |e: &Event| matches!(e, Event::LeaderChanged { leader, .. } if *leader == Some(successor));
    assert!(drain(&mut events).iter().any(told));
    world.write(2, 2..4).await;
    world.faults(1).stuck = None;
    world.assert_holds(0..4).await;
}

#[tokio::test(start_paused = true)]
async fn nothing_is_answered_before_a_majority_has_synced_it() {
    for (size, hung) in [(1, 1..=1), (3, 2..=3), (3, 1..=2)] {
        let world = World::of(size).await;
        hung.clone().for_each(|id| world.faults(id).stuck = Some(Place::Write));
        let call = submit(world.node(1), small(0));
        pass(2000).await;
        assert!(!call.is_finished());
        assert_eq!(stale(&world.node(size)).await, [0; 0]);
        hung.for_each(|id| world.faults(id).stuck = None);
        call.await.unwrap().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_leader_whose_disk_fills_stops_and_rejoins_once_there_is_room() {
    let mut world = World::of(3).await;
    world.faults(1).fails = Some(Place::Write);
    world.write(2, 0..3).await;
    assert_matches!(stopped(&world.node(1)).await, StopReason::Storage(_));
    world.faults(1).fails = None;
    world.restart(1).await;
    world.assert_holds(0..3).await;
}
