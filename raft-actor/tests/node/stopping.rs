//! However a node ends, every call resolves.

use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use tokio::task::JoinHandle;

use raft_actor::{Applied, Batch, BoxError, Restore, Snapshot, StateMachine};

use crate::support::*;

/// One call of each kind that can be left waiting. The first is a proposal.
fn calls_of_every_kind(node: &Node<Ledger>) -> JoinHandle<Vec<Result<(), Error>>> {
    let node = node.clone();
    tokio::spawn(async move {
        let calls: [BoxFuture<'_, Result<(), Error>>; 6] = [
            node.propose(small(9)).map(|outcome| outcome.map(drop)).boxed(),
            node.open_session().map(|outcome| outcome.map(drop)).boxed(),
            node.read(|_| ()).boxed(),
            node.add_voter(7, "nowhere").boxed(),
            node.transfer_leadership(3).boxed(),
            node.compare_digests().map(|outcome| outcome.map(drop)).boxed(),
        ];
        join_all(calls).await
    })
}

async fn assert_all_told_of_the_stop(calls: JoinHandle<Vec<Result<(), Error>>>) {
    for outcome in calls.await.unwrap() {
        assert_matches!(outcome.unwrap_err().cause(), Cause::Stopped(_));
    }
}

async fn assert_refuses_everything(node: &Node<Ledger>) {
    let mut outcomes = calls_of_every_kind(node).await.unwrap();
    outcomes.push(node.snapshot().await.map(drop));
    outcomes.push(node.wait_for_leader().await.map(drop));
    outcomes.push(node.read_with(Consistency::Stale, |_| ()).await);
    for outcome in outcomes {
        assert_matches!(outcome, Err(Error::NotApplied(Cause::Stopped(_))));
    }
}

#[tokio::test(start_paused = true)]
async fn a_leader_that_shuts_down_finishes_its_calls_and_hands_over() {
    let mut world = World::with(3, |config| config.fast_failover = false).await;
    for id in [2, 3] {
        world.network().delay(1, id, ms(10));
    }
    let calls: Vec<_> = (0..50).map(|n| submit(world.node(1), small(n))).collect();
    pass(1).await;
    let began = Instant::now();
    world.shutdown(1).await;
    for call in calls {
        call.await.unwrap().unwrap();
    }
    world.write(2, 50..51).await;
    assert!(began.elapsed() < ms(500));
    world.assert_holds(0..51).await;
    assert_refuses_everything(&world.node(1)).await;
    world.node(1).shutdown().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_rolling_restart_fails_no_call_to_a_running_node() {
    let mut world = World::of(3).await;
    for (a, b) in [(1, 2), (1, 3), (2, 3)] {
        world.network().delay(a, b, ms(3));
    }
    for round in 0..6 {
        let (leaving, staying) = (round % 3 + 1, world.node((round + 1) % 3 + 1));
        let load = async {
            for n in round * 30..round * 30 + 30 {
                staying.propose(small(n)).await.unwrap();
                assert_eq!(read(&staying).await.unwrap().last(), Some(&n));
            }
        };
        tokio::join!(load, async {
            pass(20).await;
            world.shutdown(leaving).await;
            world.restart(leaving).await;
        });
    }
    world.assert_holds(0..180).await;
}

#[tokio::test(start_paused = true)]
async fn shutdown_and_abort_resolve_every_call_with_no_quorum() {
    for (id, graceful) in [(1, true), (2, true), (1, false), (2, false)] {
        let mut world = World::with(3, |config| config.request_timeout = ms(60_000)).await;
        world.network().isolate(id);
        let calls = calls_of_every_kind(&world.node(id));
        pass(100).await;
        let began = Instant::now();
        if graceful {
            world.shutdown(id).await
        } else {
            world.crash(id).await
        }
        assert_all_told_of_the_stop(calls).await;
        assert!(began.elapsed() <= if graceful { ms(3100) } else { ms(0) });
        assert_refuses_everything(&world.node(id)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn callers_that_wait_for_room_are_refused_at_a_stop() {
    let mut world =
        World::with(3, |c| (c.max_command_bytes, c.max_pending_bytes) = (900, 900)).await;
    world.network().isolate(1);
    let mut calls: Vec<_> = (0..20).map(|n| submit(world.node(1), sized(n, 600))).collect();
    pass(100).await;
    world.crash(1).await;
    assert_matches!(calls.remove(0).await.unwrap(), Err(Error::OutcomeUnknown(Cause::Stopped(_))));
    for call in calls {
        assert_matches!(call.await.unwrap(), Err(Error::NotApplied(Cause::Stopped(_))));
    }
}

#[tokio::test(start_paused = true)]
async fn shutdown_is_bounded_with_a_hung_disk_or_state_machine() {
    for place in [Place::Write, Place::Apply] {
        let mut world = World::of(1).await;
        world.faults(1).stuck = Some(place);
        let (node, call) = (world.node(1), submit(world.node(1), small(0)));
        pass(100).await;
        let began = Instant::now();
        world.shutdown(1).await;
        assert!(began.elapsed() < ms(10_000));
        assert_matches!(call.await.unwrap(), Err(Error::OutcomeUnknown(Cause::Stopped(_))));
        assert_refuses_everything(&node).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_that_is_under_way_resolves_at_a_shutdown() {
    let mut world = World::of(1).await;
    // Slower than a graceful shutdown waits.
    world.faults(1).slow = Some((Place::Write, ms(4000)));
    let node = world.node(1);
    let (outcome, ()) = tokio::join!(node.snapshot(), async {
        pass(100).await;
        world.shutdown(1).await;
    });
    assert_matches!(outcome.unwrap_err().cause(), Cause::Stopped(_));
}

#[tokio::test(start_paused = true)]
async fn dropping_the_last_handle_hands_over_and_frees_the_address() {
    let mut world = World::of(3).await;
    world.shutdown(3).await;
    let node = world.outsider(3, "node-3").log_store(world.store(3));
    let node = node.spawn(Ledger::default()).await.unwrap();
    node.campaign().await.unwrap();
    let (copy, mut watch) = (node.clone(), node.watch());
    drop(node);
    copy.propose(small(0)).await.unwrap();
    drop(copy);
    world.wait_until("it has stopped", || watch.get().stopped.is_some()).await;
    assert_matches!(world.node(1).status().leader, Some(NodeId(1 | 2)));
    world.restart(3).await;
    world.assert_holds([0]).await;
}

#[tokio::test(start_paused = true)]
async fn a_panic_anywhere_stops_that_node_and_resolves_its_calls() {
    for place in [Place::Apply, Place::Capture, Place::Snapshot, Place::Write, Place::Send] {
        let mut world = World::of(3).await;
        world.write(1, 0..1).await;
        world.faults(1).panics = Some(place);
        let (node, mut events) = (world.node(1), world.node(1).events());
        let (patient, began) = (node.clone(), Instant::now());
        let waiting = tokio::spawn(async move { patient.add_voter(7, "nowhere").await });
        let error = match place {
            Place::Capture | Place::Snapshot => node.snapshot().await.unwrap_err(),
            _ => node.propose(small(1)).await.unwrap_err(),
        };
        assert_matches!(error.cause(), Cause::Stopped(StopReason::Panicked(_)));
        assert_matches!(waiting.await.unwrap().unwrap_err().cause(), Cause::Stopped(_));
        assert_says(node.shutdown().await.unwrap_err(), &format!("planted panic in {place:?}"));
        assert!(began.elapsed() < ms(100));
        assert_matches!(drain(&mut events).pop(), Some(Event::Stopped(StopReason::Panicked(_))));
        assert_refuses_everything(&node).await;

        world.faults(1).panics = None;
        world.restart(1).await;
        let values = read(&world.node(1)).await.unwrap();
        assert!(values == [0] || (values == [0, 1] && matches!(error, Error::OutcomeUnknown(_))));
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_restore_stops_a_running_node_and_fails_a_start() {
    let mut world = World::of(3).await;
    world.network().isolate(3);
    world.write_and_compact(&[1], 0..3).await;
    world.faults(3).panics = Some(Place::Restore);
    world.network().heal();
    let error = read(&world.node(3)).await.unwrap_err();
    assert_matches!(error, Error::NotApplied(Cause::Stopped(StopReason::Panicked(_))));

    world.shutdown(1).await;
    let knobs = Knobs::default();
    knobs.get().panics = Some(Place::Restore);
    let started = world.outsider(1, "node-1").log_store(world.store(1)).spawn(Ledger::new(knobs));
    assert_says(started.await.unwrap_err(), "planted panic in Restore");
}

#[tokio::test(start_paused = true)]
async fn an_error_in_apply_stops_the_node_and_a_panic_in_a_query_does_not() {
    let world = World::of(1).await;
    let node = world.node(1);
    let reader = node.clone();
    let query = tokio::spawn(async move { reader.read(|ledger| ledger.values[9]).await });
    assert!(query.await.unwrap_err().is_panic());
    world.write(1, 0..1).await;
    world.faults(1).fails = Some(Place::Apply);
    let error = node.propose(small(1)).await.unwrap_err();
    assert_matches!(error, Error::OutcomeUnknown(Cause::Stopped(StopReason::StateMachine(_))));
}

#[tokio::test(start_paused = true)]
async fn a_hung_follower_can_be_removed() {
    let world = World::of(3).await;
    world.faults(3).stuck = Some(Place::Write);
    world.write(1, 0..3).await;
    world.node(1).remove(3).await.unwrap();
    assert_matches!(stopped(&world.node(3)).await, StopReason::Removed);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_abort_during_a_read_still_frees_the_state_machine() {
    let mut world = World::of(1).await;
    let node = world.node(1);
    let query = |_: &Ledger| {
        node.abort();
        // Time for the node's tasks to end on the other threads.
        std::thread::sleep(ms(200));
    };
    node.read(query).await.unwrap();
    world.crash(1).await;
    assert_refuses_everything(&node).await;
}

#[test]
fn a_handle_that_outlives_its_runtime_refuses_calls() {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let builder = Node::builder(1).log_store(MemoryStore::default());
    let node = runtime().block_on(builder.spawn(Ledger::default())).unwrap();
    runtime().block_on(assert_refuses_everything(&node));
}

/// Blocks in `apply` for as long as its knobs say.
struct Blocker(Ledger, Knobs);

impl StateMachine for Blocker {
    type Command = ();
    type Output = ();
    const BLOCKING: bool = true;

    async fn apply(&mut self, mut batch: Batch<Self>) -> Result<Applied<Self>, BoxError> {
        while let Some(((), reply)) = batch.next_command() {
            reply.send(self.1.pass_blocking(Place::Apply)?);
        }
        batch.finish()
    }

    fn snapshot(&self) -> Result<Snapshot, BoxError> {
        self.0.snapshot()
    }

    fn restore(&mut self, snapshot: Restore<'_>) -> Result<(), BoxError> {
        self.0.restore(snapshot)
    }
}

#[tokio::test]
async fn the_directory_stays_locked_while_an_aborted_node_is_still_applying() {
    let (dir, knobs) = (tempfile::tempdir().unwrap(), Knobs::default());
    let start =
        || Node::builder(1).data_dir(dir.path()).spawn(Blocker(Ledger::default(), knobs.clone()));
    let node = start().await.unwrap();
    knobs.get().stuck = Some(Place::Apply);
    let (proposer, began) = (node.clone(), Instant::now());
    tokio::spawn(async move { proposer.propose(()).await });
    let wait = async || {
        assert!(began.elapsed() < ms(50_000));
        pass(5).await;
    };
    while !knobs.get().got_stuck {
        wait().await;
    }
    node.abort();
    node.stopped().await;
    // The start asks for the lock again and again before it gives up.
    assert_says(start().await.unwrap_err(), "is in use");
    knobs.get().stuck = None;
    while start().await.is_err() {
        wait().await;
    }
}

#[tokio::test]
async fn a_restart_straight_after_an_abort_waits_for_the_old_run() {
    let (dir, knobs) = (tempfile::tempdir().unwrap(), Knobs::default());
    let start =
        || Node::builder(1).data_dir(dir.path()).spawn(Blocker(Ledger::default(), knobs.clone()));
    for _ in 0..10 {
        let node = start().await.unwrap();
        node.propose(()).await.unwrap();
        node.abort();
    }
}

#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
struct Divider;

impl raft_actor::Replicated for Divider {
    type Command = u64;
    type Output = u64;
    fn apply(&mut self, by: u64) -> u64 {
        12 / by
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_apply_names_its_command_at_every_start() {
    let store = MemoryStore::new();
    let start = || Node::builder(1).log_store(store.clone()).spawn(Divider);
    let node = start().await.unwrap();
    node.propose(1).await.unwrap();
    let place = format!("command 2 of entry {}", node.status().applied + 1);
    let _ = tokio::join!(node.propose(2), node.propose(0), node.propose(3));
    assert_says(stopped(&node).await, &place);
    assert_says(stopped(&start().await.unwrap()).await, &place);
}

struct Picky;

impl StateMachine for Picky {
    type Command = ();
    type Output = ();

    async fn apply(&mut self, mut batch: Batch<Self>) -> Result<Applied<Self>, BoxError> {
        match batch.next_command() {
            Some(_) => Err(std::fmt::Error.into()),
            None => batch.finish(),
        }
    }

    fn snapshot(&self) -> Result<Snapshot, BoxError> {
        Ok(Snapshot::new(|_| Ok(())))
    }

    fn restore(&mut self, _: Restore<'_>) -> Result<(), BoxError> {
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn an_error_in_apply_keeps_its_type_and_the_last_status_names_its_command() {
    let node = Node::builder(1).log_store(MemoryStore::new()).spawn(Picky).await.unwrap();
    node.propose(()).await.unwrap_err();
    assert_matches!(stopped(&node).await, StopReason::StateMachine(it) if it.is::<std::fmt::Error>());
    assert_says(&node.status().warnings[0], "command 1 of entry 3");
}
