//! The cluster's time never runs ahead, and a timer fires once and never early.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use raft_actor::proto::Payload;
use raft_actor::storage::LogStore;
use raft_actor::{
    Applied, Batch, BoxError, Context, Encoding, ReplicatedWithContext, Restore, Snapshot,
    StateMachine,
};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use crate::support::*;

/// How long it has been since `began` when `node` has written `value`.
async fn written(node: &Node<Diary>, value: u64, began: Instant) -> Duration {
    let is_there = move |diary: &Diary| diary.0.iter().any(|line| line.value == value);
    timeout(ms(7_200_000), node.wait_until(is_there)).await.unwrap().unwrap();
    began.elapsed()
}

#[track_caller]
fn assert_within(time: Duration, millis: std::ops::Range<u64>) {
    assert!((ms(millis.start)..ms(millis.end)).contains(&time), "{time:?} is not in {millis:?} ms");
}

async fn assert_equal(cluster: &TestCluster<Diary>) {
    let expected = cluster.leader().await.read(Diary::clone).await.unwrap();
    assert!(expected.0.is_sorted_by_key(|line| line.time));
    for node in cluster.nodes() {
        assert_eq!(node.read(Diary::clone).await.unwrap(), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_timer_that_is_set_through_any_node_fires_once_and_on_time() {
    let cluster = diaries(3).start().await;
    for node in cluster.nodes() {
        // A time that had stood still meanwhile would leap, and fire the timer early.
        pass(20_000).await;
        let (began, value) = (Instant::now(), node.id().0);
        node.propose(Order::later(0, 3000, value)).await.unwrap();
        assert_within(written(&node, value, began).await, 3000..3200);
    }
    pass(20_000).await;
    assert_eq!(values(&cluster.node(1)).await, [1, 2, 3]);
    assert_equal(&cluster).await;
}

#[tokio::test(start_paused = true)]
async fn the_time_keeps_up_with_real_time_under_load_and_when_idle() {
    let cluster = diaries(3).start().await;
    let (began, nodes) = (Instant::now(), cluster.nodes());
    for value in 0..300 {
        nodes[value % 3].propose(Order::Write(value as u64)).await.unwrap();
        pass(if value % 100 == 50 { 60_000 } else { 3 }).await;
    }
    let lines: Vec<Line> = nodes[0].read(|diary| diary.0.clone()).await.unwrap();
    assert_eq!(lines[0].time, Duration::ZERO);
    assert_within(began.elapsed() - lines[299].time, 0..200);
    assert_equal(&cluster).await;
}

#[tokio::test(start_paused = true)]
async fn timers_fire_in_order_unless_they_are_cancelled_or_replaced() {
    let cluster = diaries(1).start().await;
    let node = cluster.node(1);
    for (key, millis, value) in [(1, 900, 1), (2, 500, 2), (3, 700, 3), (4, 100, 4), (4, 1500, 5)] {
        node.propose(Order::later(key, millis, value)).await.unwrap();
    }
    assert!(node.propose(Order::Cancel(3)).await.unwrap());
    node.propose(Order::Later(9, Duration::MAX, Order::Write(9).into())).await.unwrap();
    pass(60_000).await;
    assert_eq!(values(&node).await, [2, 1, 5]);
    for gone in [1, 3, 8] {
        assert!(!node.propose(Order::Cancel(gone)).await.unwrap());
    }
}

#[tokio::test(start_paused = true)]
async fn no_command_sees_an_overdue_timer_and_each_caller_gets_its_own_output() {
    let cluster = diaries(1).start().await;
    let node = cluster.node(1);
    node.propose(Order::later(2, 60_000, 2)).await.unwrap();
    pass(1000).await;
    node.propose(Order::later(1, 1, 1)).await.unwrap();
    // No tick comes between, so the next entry is the one that fires it.
    pass(2).await;
    let outputs = tokio::join!(node.propose(Order::Cancel(1)), node.propose(Order::Cancel(2)));
    assert_matches!(outputs, (Ok(false), Ok(true)));
    assert_eq!(values(&node).await, [1]);
}

#[tokio::test(start_paused = true)]
async fn a_timer_with_no_delay_waits_for_the_next_entry() {
    let cluster = diaries(1).start().await;
    let node = cluster.node(1);
    node.propose(Order::CountDown(5)).await.unwrap();
    written(&node, 0, Instant::now()).await;
    let times = node.read(|diary| Vec::from_iter(diary.0.iter().map(|it| it.time))).await.unwrap();
    assert!(times.len() == 6 && times.is_sorted_by(|a, b| a < b), "{times:?}");
}

#[tokio::test(start_paused = true)]
async fn a_failover_costs_a_timer_next_to_nothing() {
    let mut cluster = diaries(3).start().await;
    let (began, old) = (Instant::now(), cluster.leader().await);
    old.propose(Order::later(0, 9000, 1)).await.unwrap();
    pass(5000).await;
    cluster.crash(old.id()).await;
    assert_within(written(&cluster.leader().await, 1, began).await, 9000..9300);
    cluster.restart(old.id()).await;
    assert_equal(&cluster).await;
}

#[tokio::test(start_paused = true)]
async fn a_restart_of_every_node_costs_the_downtime_and_one_checkpoint_at_most() {
    let mut cluster = diaries(3).start().await;
    let began = Instant::now();
    cluster.node(1).propose(Order::later(0, 100_000, 1)).await.unwrap();
    pass(55_000).await;
    cluster.node(1).snapshot().await.unwrap();
    for id in 1..=3 {
        cluster.crash(id).await;
    }
    pass(20_000).await;
    for id in 1..=3 {
        cluster.restart(id).await;
    }
    assert_within(written(&cluster.leader().await, 1, began).await, 120_000..130_000);
    assert_eq!(values(&cluster.node(1)).await, [1]);
    assert_equal(&cluster).await;
}

#[tokio::test(start_paused = true)]
async fn a_long_idle_time_is_not_lost_in_a_rolling_restart_though_no_timer_is_set() {
    let mut cluster = diaries(3).start().await;
    cluster.node(1).propose(Order::Write(0)).await.unwrap();
    pass(65_000).await;
    for id in 1..=3 {
        cluster.restart(id).await;
        cluster.converge().await;
    }
    cluster.node(1).propose(Order::Write(1)).await.unwrap();
    assert!(cluster.node(1).read(|diary| diary.0[1].time).await.unwrap() >= ms(55_000));
}

#[tokio::test(start_paused = true)]
async fn a_timer_that_an_entry_of_raftctl_cancels_does_not_fire() {
    let mut cluster = diaries(1).start().await;
    for key in [1, 2] {
        cluster.node(1).propose(Order::later(key, 1000, key.into())).await.unwrap();
    }
    pass(1500).await;
    assert_eq!(values(&cluster.node(1)).await, [1, 2]);
    cluster.shutdown(1).await;

    let mut store = cluster.store(1);
    let state = store.load().await.unwrap().unwrap();
    let mut last = store.read(state.last..state.last + 1, 1).await.unwrap().remove(0);
    let Payload::Command(bundle) = last.payload else { panic!("the timers fired at a bundle") };
    let mut commands = raft_actor::stored::Commands::parse(&bundle).unwrap();
    commands.cancel_timer("1");
    last.payload = Payload::Command(commands.keeping(|_, _| true));
    store.write(state, vec![last]).await.unwrap();
    store.close().await.unwrap();
    cluster.restart(1).await;
    pass(5000).await;
    assert_eq!(values(&cluster.node(1)).await, [2]);
}

#[tokio::test(start_paused = true)]
async fn a_node_that_has_its_timers_from_a_snapshot_fires_them_as_leader() {
    let mut cluster = diaries(3).start().await;
    let (began, first) = (Instant::now(), cluster.node(1));
    first.campaign().await.unwrap();
    first.propose(Order::later(0, 30_000, 7)).await.unwrap();
    cluster.wipe(3).await;
    pass(2000).await;
    for value in 0..2 {
        first.propose(Order::Write(value)).await.unwrap();
        first.snapshot().await.unwrap();
    }
    cluster.restart(3).await;
    let healed = cluster.node(3);
    ready(&healed).await;
    assert!(healed.status().first_index > Index(1));
    healed.campaign().await.unwrap();
    assert_within(written(&healed, 7, began).await, 30_000..40_000);
    assert_equal(&cluster).await;
}

/// Keeps a count of the timers that have fired, and its bookmark, on a disk that outlives it.
struct Alarm(Arc<Mutex<(u64, Records)>>);

type Records = BTreeMap<u64, Vec<u8>>;

impl StateMachine for Alarm {
    /// A delay in milliseconds, or the timer itself.
    type Command = Option<u64>;
    type Output = ();

    async fn apply(&mut self, mut batch: Batch<Self>) -> Result<Applied<Self>, BoxError> {
        let (fired, bookmark) = &mut *self.0.lock().unwrap();
        while let Some((delay, mut reply)) = batch.next_command() {
            match delay {
                Some(delay) => reply.context().set_timer(delay, ms(delay), None),
                None => *fired += 1,
            }
            reply.send(());
        }
        let applied = batch.finish()?;
        for (key, value) in applied.bookmark() {
            assert!(i64::try_from(key).is_ok());
            match value {
                Some(value) => bookmark.insert(key, value),
                None => bookmark.remove(&key),
            };
        }
        Ok(applied)
    }

    fn snapshot(&self) -> Result<Snapshot, BoxError> {
        Err("the test takes no snapshot".into())
    }

    fn restore(&mut self, _: Restore<'_>) -> Result<(), BoxError> {
        Err("the test takes no snapshot".into())
    }

    fn bookmark(&self) -> Result<Vec<(u64, Vec<u8>)>, BoxError> {
        Ok(Vec::from_iter(self.0.lock().unwrap().1.clone()))
    }
}

#[tokio::test(start_paused = true)]
async fn state_on_disk_keeps_its_timers_and_fires_none_twice() {
    let disk = Arc::<Mutex<_>>::default();
    let opened = disk.clone();
    let mut cluster = TestCluster::new(1, move |_| Alarm(opened.clone())).start().await;
    for delay in [1000, 5000] {
        cluster.node(1).propose(Some(delay)).await.unwrap();
    }
    // Beside the position and the time, the bookmark holds each timer that has not fired.
    for (wait, fired, records) in [(500, 0, 4), (2000, 1, 3), (5000, 2, 2), (60_000, 2, 2)] {
        pass(wait).await;
        let disk = disk.lock().unwrap().clone();
        assert_eq!((disk.0, disk.1.len()), (fired, records));
        cluster.restart(1).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_state_machine_that_uses_no_time_writes_what_the_first_release_does() {
    let world = World::new(3, |_| ());
    world.faults(1).disk = Some(Disk::default());
    let mut world = world.start().await;
    world.write(2, 0..3).await;
    pass(60_000).await;
    world.write(1, 3..6).await;
    let bookmark = world.node(1).read(|ledger| ledger.bookmark().unwrap()).await.unwrap();
    assert_eq!(bookmark.len(), 1);

    world.shutdown(1).await;
    let mut store = world.store(1);
    let state = store.load().await.unwrap().unwrap();
    let entries = store.read(state.indexes(), usize::MAX).await.unwrap();
    let forms = entries.iter().filter_map(|entry| match &entry.payload {
        Payload::Command(bundle) => Some(bundle[0]),
        Payload::Membership(membership) => Some(membership.version()),
        _ => None,
    });
    assert_eq!(Vec::from_iter(forms), [1; 7]);
}

#[tokio::test(start_paused = true)]
async fn a_timer_takes_the_deepest_command_that_a_caller_can_propose() {
    #[derive(Clone, Default, Serialize, Deserialize)]
    struct Wrapper(u64);

    #[derive(Serialize, Deserialize)]
    enum Deep {
        End,
        In(Box<Deep>),
        Fired(Box<Deep>),
    }

    impl ReplicatedWithContext for Wrapper {
        type Command = Deep;
        type Output = ();
        const ENCODING: Encoding = Encoding::Json;

        fn apply(&mut self, command: Deep, context: &mut Context<'_, Wrapper>) {
            match command {
                Deep::Fired(_) => self.0 += 1,
                other => context.set_timer(0, ms(1), Deep::Fired(Deep::In(other.into()).into())),
            }
        }
    }

    let cluster = TestCluster::new(1, |_| Wrapper::default()).start().await;
    let mut taken = 0;
    for depth in 100..130 {
        let command = (0..depth).fold(Deep::End, |inner, _| Deep::In(inner.into()));
        taken += u64::from(cluster.node(1).propose(command).await.is_ok());
        pass(200).await;
    }
    assert!((1..30).contains(&taken));
    assert_eq!(cluster.node(1).read(|it| it.0).await.unwrap(), taken);
}

#[tokio::test(start_paused = true)]
async fn a_fault_in_a_timer_stops_the_node_and_is_named() {
    #[derive(Clone, Serialize, Deserialize)]
    struct Faulty;

    impl ReplicatedWithContext for Faulty {
        type Command = Option<f64>;
        type Output = ();
        const ENCODING: Encoding = Encoding::Json;

        fn apply(&mut self, divisor: Option<f64>, context: &mut Context<'_, Faulty>) {
            let divisor = divisor.expect("planted panic");
            context.set_timer("half", ms(1), Some(1.0 / divisor).filter(|it| *it != 1.0));
        }
    }

    for (divisor, says) in
        [(0.0, "timer \"half\" does not survive"), (1.0, "at timer \"half\" of entry")]
    {
        let cluster = TestCluster::new(1, |_| Faulty).start().await;
        let _ = cluster.node(1).propose(Some(divisor)).await;
        assert_says(stopped(&cluster.node(1)).await, says);
    }
}
