//! The store stays locked for as long as any thread may change the state. Otherwise a restart
//! could read a bookmark that the old run is about to move.

use std::ops::Range;
use std::sync::{Arc, Weak};

use raft_actor::proto::Entry;
use raft_actor::storage::{LogState, LogStore, Snapshots, StorageError};
use raft_actor::{Applied, Batch, BoxError, Restore, Snapshot, StateMachine, async_trait};

use crate::support::*;

/// Holds its lock until it is closed or dropped, as the WAL does.
struct Locking {
    store: MemoryStore,
    lock: Option<Arc<()>>,
}

/// Shows whether something is still held.
struct Held(Weak<()>);

impl Held {
    fn new() -> (Arc<()>, Held) {
        let token = Arc::new(());
        let held = Held(Arc::downgrade(&token));
        (token, held)
    }

    fn is_held(&self) -> bool {
        self.0.strong_count() > 0
    }
}

fn locking(store: MemoryStore) -> (Locking, Held) {
    let (lock, held) = Held::new();
    (Locking { store, lock: Some(lock) }, held)
}

#[async_trait]
impl LogStore for Locking {
    async fn load(&mut self) -> Result<Option<LogState>, StorageError> {
        self.store.load().await
    }

    async fn write(&mut self, state: LogState, entries: Vec<Entry>) -> Result<(), StorageError> {
        self.store.write(state, entries).await
    }

    async fn read(&mut self, range: Range<Index>, max: usize) -> Result<Vec<Entry>, StorageError> {
        self.store.read(range, max).await
    }

    fn snapshots(&self) -> Snapshots {
        self.store.snapshots()
    }

    async fn close(&mut self) -> Result<(), StorageError> {
        self.lock = None;
        Ok(())
    }
}

/// For tests that call `pace_clock`.
async fn until(what: &str, condition: impl Fn() -> bool) {
    let began = std::time::Instant::now();
    while !condition() {
        assert!(began.elapsed() < ms(50_000), "it never came about that {what}");
        pass(10).await;
    }
}

/// The lock outlasts the node's tasks, and ends once the stuck thread is let go.
async fn assert_locked_until_released(lock: Held, knobs: &Knobs) {
    pass(200).await;
    let was_held = lock.is_held();
    knobs.get().stuck = None;
    assert!(was_held, "the lock ended while another thread could still change the state");
    until("the lock has ended", || !lock.is_held()).await;
}

/// Hands each batch to another thread, as one that uses a blocking database would.
struct Delegator {
    knobs: Knobs,
    _alive: Arc<()>,
}

impl StateMachine for Delegator {
    type Command = ();
    type Output = ();

    async fn apply(&mut self, mut batch: Batch<Self>) -> Result<Applied<Self>, BoxError> {
        let knobs = self.knobs.clone();
        let work = move || {
            while let Some(((), reply)) = batch.next_command() {
                reply.send(knobs.pass_blocking(Place::Apply)?);
            }
            batch.finish()
        };
        tokio::task::spawn_blocking(work).await?
    }

    fn snapshot(&self) -> Result<Snapshot, BoxError> {
        Ok(Snapshot::new(|_| Ok(())))
    }

    fn restore(&mut self, _: Restore<'_>) -> Result<(), BoxError> {
        Ok(())
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_on_another_thread_keeps_the_lock_after_an_abort() {
    let ((store, lock), (_alive, machine)) = (locking(MemoryStore::new()), Held::new());
    let knobs = Knobs::default();
    let delegator = Delegator { knobs: knobs.clone(), _alive };
    let node = Node::builder(1).log_store(store).spawn(delegator).await.unwrap();
    node.propose(()).await.unwrap();

    pace_clock();
    knobs.get().stuck = Some(Place::Apply);
    let proposer = node.clone();
    tokio::spawn(async move { proposer.propose(()).await });
    until("the batch is stuck", || knobs.get().got_stuck).await;
    node.abort();
    node.stopped().await;
    until("the state machine is gone", || !machine.is_held()).await;
    assert_locked_until_released(lock, &knobs).await;
}

/// A ledger whose `restore` hangs, and a store for it.
fn stuck_in_restore(store: MemoryStore) -> (Ledger, Knobs, Locking, Held) {
    let (knobs, (store, lock)) = (Knobs::default(), locking(store));
    knobs.get().stuck = Some(Place::Restore);
    (Ledger::new(knobs.clone()), knobs, store, lock)
}

#[tokio::test(start_paused = true)]
async fn a_restore_keeps_the_lock_after_an_abort() {
    let mut world = World::of(3).await;
    world.shutdown(3).await;
    world.write_and_compact(&[1, 2], 0..3).await;

    pace_clock();
    let (ledger, knobs, store, lock) = stuck_in_restore(world.store(3));
    let node = world.outsider(3, "node-3").log_store(store).spawn(ledger).await.unwrap();
    until("the restore is stuck", || knobs.get().got_stuck).await;
    node.abort();
    node.stopped().await;
    assert_locked_until_released(lock, &knobs).await;
}

#[tokio::test(start_paused = true)]
async fn a_restore_keeps_the_lock_after_its_start_is_dropped() {
    let mut world = World::of(1).await;
    world.write_and_compact(&[1], 0..3).await;
    world.shutdown(1).await;

    pace_clock();
    let (ledger, knobs, store, lock) = stuck_in_restore(world.store(1));
    tokio::select! {
        started = world.outsider(1, "node-1").log_store(store).spawn(ledger) => {
            panic!("the start did not wait for its restore: {started:?}")
        }
        () = until("the restore is stuck", || knobs.get().got_stuck) => {}
    }
    assert_locked_until_released(lock, &knobs).await;
}
