//! Reads that block or await are fresh and bounded, and a barrier holds nothing up.

use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};

use tokio::time::timeout;

use crate::support::*;

const FRESH: Consistency = Consistency::Linearizable;

async fn lone_node(settings: fn(&mut Config)) -> Node<Ledger> {
    let builder = Node::builder(1).log_store(MemoryStore::new()).configure(settings);
    builder.spawn(Ledger::default()).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn each_kind_waits_for_what_was_acknowledged_and_needs_a_quorum() {
    let mut world = World::of(3).await;
    world.faults(2).slow = Some((Place::Apply, ms(700)));
    let (node, length) = (world.node(2), |ledger: &Ledger| ledger.values.len());
    world.write(1, 0..1).await;
    assert_eq!(node.read_blocking(FRESH, length).await.unwrap(), 1);
    world.write(1, 1..2).await;
    assert_eq!(
        node.read_async(FRESH, move |it| Box::pin(async move { length(it) })).await.unwrap(),
        2
    );
    world.write(1, 2..3).await;
    let committed = world.node(1).status().commit;
    assert!(node.status().applied < committed);
    node.read_barrier(FRESH).await.unwrap();
    assert!(node.status().applied >= committed);

    world.crash(1).await;
    world.crash(3).await;
    assert_matches!(node.read_barrier(FRESH).await, Err(Error::NotApplied(_)));
    assert_matches!(node.read_blocking(FRESH, length).await, Err(Error::NotApplied(_)));
    assert_eq!(node.read_blocking(Consistency::Stale, length).await.unwrap(), 3);
}

#[tokio::test]
async fn a_blocking_query_leaves_the_only_thread_of_the_runtime_free() {
    let node = lone_node(|_| ()).await;
    let ((release, released), (begin, begun)) = (mpsc::channel(), tokio::sync::oneshot::channel());
    let query = move |_: &Ledger| {
        begin.send(()).unwrap();
        released.recv_timeout(ms(60_000)).unwrap()
    };
    let meanwhile = async {
        begun.await.unwrap();
        node.read(|_| ()).await.unwrap();
        release.send(7).unwrap();
    };
    assert_eq!(tokio::join!(node.read_blocking(FRESH, query), meanwhile).0.unwrap(), 7);
}

#[tokio::test]
async fn only_so_many_queries_block_at_once_and_a_panic_reaches_the_caller() {
    let node = lone_node(|config| config.request_timeout = ms(600_000)).await;
    let (running, most) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)));
    let queries = (0..100).map(|_| {
        let (running, most) = (running.clone(), most.clone());
        node.read_blocking(FRESH, move |_| {
            most.fetch_max(running.fetch_add(1, SeqCst) + 1, SeqCst);
            std::thread::sleep(ms(20));
            running.fetch_sub(1, SeqCst);
        })
    });
    futures::future::try_join_all(queries).await.unwrap();
    assert!(most.load(SeqCst) <= 16);

    let reader = node.clone();
    let faulty = async move { reader.read_blocking::<()>(FRESH, |_| panic!("planted")).await };
    assert!(tokio::spawn(faulty).await.unwrap_err().is_panic());
    node.propose(small(1)).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_query_that_never_ends_is_dropped_at_its_deadline_even_if_its_caller_is_not_polled() {
    let node = lone_node(|config| config.request_timeout = ms(2000)).await;
    let mut stuck = pin!(node.read_async::<(), _>(FRESH, |_| Box::pin(std::future::pending())));
    assert!(timeout(ms(1000), &mut stuck).await.is_err());
    let began = Instant::now();
    node.propose(small(1)).await.unwrap();
    assert!(began.elapsed() >= ms(900));
    assert_matches!(stuck.await, Err(Error::NotApplied(Cause::Unavailable(_))));
}

#[tokio::test(start_paused = true)]
async fn a_read_that_is_left_aside_as_it_waits_for_the_state_holds_up_no_proposal() {
    let world = World::of(1).await;
    world.faults(1).slow = Some((Place::Apply, ms(100)));
    let (node, first) = (world.node(1), submit(world.node(1), small(0)));
    pass(50).await;
    let mut aside = pin!(node.read_with(Consistency::Stale, |it| it.values.len()));
    assert!(timeout(ms(1), &mut aside).await.is_err());
    first.await.unwrap().unwrap();
    world.faults(1).slow = None;
    let began = Instant::now();
    world.write(1, 1..50).await;
    assert!(began.elapsed() < ms(50), "it slows more than one batch");
    assert_eq!(aside.await.unwrap(), 50);
}

#[tokio::test(start_paused = true)]
async fn a_blocking_query_takes_no_thread_while_it_waits_for_the_state() {
    let world = World::of(1).await;
    world.faults(1).slow = Some((Place::Apply, ms(100)));
    submit(world.node(1), small(0));
    pass(50).await;
    // A thread that waited would keep the paused clock, and so the batch, from moving on.
    let length = world.node(1).read_blocking(Consistency::Stale, |it| it.values.len()).await;
    assert_eq!(length.unwrap(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_read_gets_its_turn_between_batches_that_follow_each_other_without_a_pause() {
    let world = World::of(1).await;
    world.faults(1).slow = Some((Place::Apply, ms(100)));
    let node = world.node(1);
    tokio::spawn(async move {
        for value in 0..200 {
            submit(node.clone(), small(value));
            pass(30).await;
        }
    });
    pass(1010).await;
    let began = Instant::now();
    stale(&world.node(1)).await;
    assert!(began.elapsed() <= ms(100));
}

#[tokio::test(start_paused = true)]
async fn a_barrier_fails_on_a_node_that_has_stopped() {
    let node = lone_node(|_| ()).await;
    node.shutdown().await.unwrap();
    for consistency in [FRESH, Consistency::Stale] {
        let passed = node.read_barrier(consistency).await;
        assert_matches!(passed, Err(Error::NotApplied(Cause::Stopped(_))));
    }
}
