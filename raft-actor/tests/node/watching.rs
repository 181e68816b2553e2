//! A watcher sees every change or is told that it has not, and holds nothing up.

use std::sync::Arc;

use futures::FutureExt;
use raft_actor::StateWatch;
use tokio::time::timeout;

use crate::support::*;

fn last(diary: &Diary) -> Option<u64> {
    diary.0.last().map(|line| line.value)
}

/// The updates that are waiting, each with whether some were missed before it.
fn waiting<T>(watch: &mut StateWatch<T>) -> Vec<(T, bool)> {
    std::iter::from_fn(|| watch.next().now_or_never()?).map(|it| (it.value, it.missed)).collect()
}

/// Writes these numbers in one entry.
async fn write_together(node: &Node<Diary>, values: impl IntoIterator<Item = u64>) {
    let writes = values.into_iter().map(|value| node.propose(Order::Write(value)));
    futures::future::try_join_all(writes).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn each_change_is_seen_even_within_one_entry_and_nothing_else_is() {
    let cluster = diaries(3).start().await;
    let follower = cluster.followers().await.remove(0);
    cluster.leader().await.propose(Order::Write(1)).await.unwrap();
    let mut watch = follower.watch_state(last).await.unwrap();
    write_together(&follower, [2, 2, 1, 3, 3]).await;
    assert_eq!(waiting(&mut watch), [1, 2, 1, 3].map(|value| (Some(value), false)));
    write_together(&follower, [3]).await;
    assert_eq!(waiting(&mut watch), []);
}

#[tokio::test(start_paused = true)]
async fn a_watcher_that_does_not_read_keeps_the_latest_value_and_is_told_of_the_gap() {
    let cluster = diaries(1).start().await;
    let mut watch = cluster.node(1).watch_state(last).await.unwrap();
    for hundred in 0..10 {
        write_together(&cluster.node(1), hundred * 100..hundred * 100 + 100).await;
    }
    let mut expected =
        Vec::from_iter([None].into_iter().chain((0..254).map(Some)).map(|it| (it, false)));
    expected.push((Some(999), true));
    assert_eq!(waiting(&mut watch), expected);
    write_together(&cluster.node(1), [5]).await;
    assert_eq!(waiting(&mut watch), [(Some(5), false)]);
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_gives_an_update_even_if_the_value_is_the_same() {
    let world = World::of(3).await;
    let mut length = world.node(3).watch_state(|it| it.values.len()).await.unwrap();
    let mut parity = world.node(3).watch_state(|it| it.values.len() % 2).await.unwrap();
    world.network().isolate(3);
    world.write_and_compact(&[1, 2], 0..4).await;
    world.network().heal();
    world.assert_holds(0..4).await;
    assert_eq!(waiting(&mut length), [(0, false), (4, true)]);
    assert_eq!(waiting(&mut parity), [(0, false), (0, true)]);
}

#[tokio::test(start_paused = true)]
async fn a_full_state_machine_is_seen_between_batches() {
    let world = World::of(1).await;
    let node = world.node(1);
    let mut watch = node.watch_state(|it| it.values.len()).await.unwrap();
    world.write(1, 0..1).await;
    futures::future::try_join_all([1, 2].map(|it| node.propose(small(it)))).await.unwrap();
    assert_eq!(waiting(&mut watch), [(0, false), (1, false), (3, true)]);
}

#[tokio::test]
async fn a_slow_projection_is_run_less_often() {
    let builder = Node::builder(1).log_store(MemoryStore::new());
    let node = builder.spawn(Diary::default()).await.unwrap();
    let slow = |diary: &Diary| {
        std::thread::sleep(ms(11));
        last(diary)
    };
    let mut watch = node.watch_state(slow).await.unwrap();
    write_together(&node, 0..20).await;
    assert_eq!(waiting(&mut watch), [(None, false), (Some(0), false), (Some(19), true)]);
}

#[tokio::test(start_paused = true)]
async fn a_wait_sees_a_condition_that_holds_for_one_command_and_ends_with_the_node() {
    let cluster = diaries(1).start().await;
    let wait_for = |value| {
        let node = cluster.node(1);
        tokio::spawn(async move { node.wait_until(move |it| last(it) == Some(value)).await })
    };
    let (brief, never) = (wait_for(2), wait_for(9));
    let mut watch = cluster.node(1).watch_state(|_| ()).await.unwrap();
    pass(60_000).await;
    assert!(!brief.is_finished());
    write_together(&cluster.node(1), [1, 2, 3]).await;
    timeout(ms(1), brief).await.unwrap().unwrap().unwrap();
    wait_for(3).await.unwrap().unwrap();

    cluster.node(1).shutdown().await.unwrap();
    assert_matches!(never.await.unwrap(), Err(Error::NotApplied(Cause::Stopped(_))));
    assert!(watch.next().await.is_some() && watch.next().await.is_none());
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_a_projection_reaches_only_its_watcher() {
    let cluster = diaries(1).start().await;
    let node = cluster.node(1);
    let mut faulty = node.watch_state(|it| assert!(it.0.is_empty(), "planted")).await.unwrap();
    let mut sound = node.watch_state(last).await.unwrap();
    write_together(&node, [1, 2]).await;
    assert_eq!(waiting(&mut sound).len(), 3);
    let reader = tokio::spawn(async move { while faulty.next().await.is_some() {} });
    assert!(reader.await.unwrap_err().is_panic());
}

#[tokio::test(start_paused = true)]
async fn watches_are_bounded_and_a_dropped_one_frees_its_place_and_its_projection() {
    let cluster = diaries(1).start().await;
    let (node, held) = (cluster.node(1), Arc::new(()));
    let watch = || {
        let held = held.clone();
        node.watch_state(move |_| Arc::strong_count(&held))
    };
    let mut watches = Vec::new();
    for _ in 0..64 {
        watches.extend(futures::future::try_join_all((0..1024).map(|_| watch())).await.unwrap());
    }
    assert_matches!(watch().await, Err(Error::NotApplied(Cause::Overloaded)));
    watches.clear();
    assert_eq!(Arc::strong_count(&held), 1);
    assert_matches!(watch().await, Ok(_));
}

#[tokio::test(start_paused = true)]
async fn a_wait_for_a_value_returns_the_first_that_is_found() {
    let cluster = diaries(1).start().await;
    let node = cluster.node(1);
    let later = async {
        pass(1000).await;
        write_together(&node, [1, 5, 7]).await;
    };
    let found = node.wait_for(|diary| last(diary).filter(|value| *value > 3));
    assert_eq!(tokio::join!(found, later).0.unwrap(), 5);
    assert_eq!(node.wait_for(last).await.unwrap(), 7);
}
