//! How groups share the writer, and who may use a group.

use std::time::Duration;

use raft_proto::{GroupId, Index};
use raft_storage::disk::MemoryDisk;
use raft_storage::{HostLog, StorageError};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::model::*;
use super::watched::Watched;

const SYNC: Duration = Duration::from_millis(10);

fn is_in_use<T>(outcome: Result<T>) -> bool {
    matches!(outcome, Err(StorageError::InUse { .. }))
}

#[tokio::test]
async fn waiting_groups_share_one_sync_and_a_read_does_not_wait_for_it() {
    let watched = Watched::new(&MemoryDisk::new(0));
    let log = log_on(watched.clone()).segment_bytes(1 << 20);
    log.open(HOST, false).await.unwrap();
    let (mut store, mut group) = (log.store(GroupId(0)), Group::default());
    group.append(&mut store, b"stored").await.unwrap();

    let ((arrived, release), syncs) = (watched.syncs.hold(), watched.syncs.count());
    let (mut writes, mut arrived) = (JoinSet::new(), Some(arrived));
    for id in 1..=500 {
        let mut store = log.store(GroupId(id));
        writes.spawn(async move { Group::default().append(&mut store, b"command").await });
        if let Some(arrived) = arrived.take() {
            arrived.await.unwrap();
        }
        tokio::task::yield_now().await;
    }
    assert_eq!(store.read(Index(1)..Index(2), 1).await.unwrap(), group.log.entries);
    assert!(writes.try_join_next().is_none() && log.usage().busy_for > Duration::ZERO);
    drop(release);
    writes.join_all().await.into_iter().for_each(Result::unwrap);
    assert_eq!(watched.syncs.count() - syncs, 2);
}

#[tokio::test(start_paused = true)]
async fn a_small_write_waits_for_two_records_however_many_large_ones_wait() {
    let disk = MemoryDisk::new(0);
    let log = open(&disk).await;
    disk.set_latency(SYNC, SYNC);
    let (start, mut floods) = (Instant::now(), JoinSet::new());
    for id in 1..=30 {
        let mut store = log.store(GroupId(id));
        floods.spawn(async move { Group::default().append(&mut store, &[0; 3500]).await });
    }
    let (mut store, mut group) = (log.store(GroupId(0)), Group::default());
    for _ in 0..5 {
        let asked = Instant::now();
        group.append(&mut store, b"small").await.unwrap();
        assert!(asked.elapsed() <= 2 * SYNC, "{:?}", asked.elapsed());
    }
    floods.join_all().await.into_iter().for_each(Result::unwrap);
    // Records are bounded, and every one takes a large write.
    assert!((15 * SYNC..=31 * SYNC).contains(&start.elapsed()), "{:?}", start.elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_group_has_one_user_until_its_store_and_its_write_have_both_ended() {
    let disk = MemoryDisk::new(0);
    for log in [HostLog::in_memory(), log_on(disk.process())] {
        log.open(HOST, false).await.unwrap();
        let mut store = log.store(GroupId(1));
        assert_eq!(store.load().await.unwrap(), None);
        assert!(!log.contains(GroupId(1)));
        assert!(
            is_in_use(log.store(GroupId(1)).load().await)
                && is_in_use(log.remove(GroupId(1)).await)
        );
        store.close().await.unwrap();
        log.remove(GroupId(1)).await.unwrap();
        log.close().await.unwrap();
    }

    let (log, mut group) = (open(&disk).await, Group::default());
    disk.stall(10 * SYNC);
    timeout(SYNC, group.append(&mut log.store(GroupId(1)), b"dropped")).await.unwrap_err();
    assert!(is_in_use(log.store(GroupId(1)).load().await));
    assert_eq!(log.usage().busy_for, SYNC);
    sleep(10 * SYNC).await;
    assert_eq!(log.usage().busy_for, Duration::ZERO);
    assert_eq!(Group::of(&log, GroupId(1)).await.unwrap(), group);
}

#[tokio::test(start_paused = true)]
async fn a_write_that_would_leave_a_gap_fails_its_own_group_only() {
    let log = open(&MemoryDisk::new(0)).await;
    let mut group = Group::default();
    group.state().last = Index(5);
    let error = group.append(&mut log.store(GroupId(1)), b"sixth").await.unwrap_err();
    assert!(error.to_string().contains("gap"), "{error}");
    Group::default().vote(&mut log.store(GroupId(2))).await.unwrap();
    assert_eq!(log.groups(), [GroupId(2)]);
}

#[tokio::test(start_paused = true)]
async fn the_largest_groups_are_those_with_the_most_live_entries() {
    for log in [HostLog::in_memory(), log_on(MemoryDisk::new(0).process())] {
        log.open(HOST, false).await.unwrap();
        let mut host = Host::default();
        for (id, size) in [(1, 100), (2, 3000), (3, 1000), (4, 2000)] {
            host.group(id).append(&mut log.store(GroupId(id)), &vec![0; size]).await.unwrap();
        }
        let before = log.usage().live_bytes;
        host.group(2).compact(&mut log.store(GroupId(2)), b"small").await.unwrap();
        assert!((2500..3200).contains(&(before - log.usage().live_bytes)));
        let largest = log.largest(2);
        assert_eq!([largest[0].0, largest[1].0], [GroupId(4), GroupId(3)]);
        assert!((2000..2200).contains(&largest[0].1));
        assert_eq!(log.largest(9).len(), 3);
    }
}

#[tokio::test(start_paused = true)]
async fn after_an_abort_every_call_fails_and_the_lock_goes_with_the_last_store() {
    let disk = MemoryDisk::new(0);
    let (log, mut group) = (open(&disk).await, Group::default());
    let mut store = log.store(GroupId(1));
    group.vote(&mut store).await.unwrap();
    log.abort();
    group.clone().vote(&mut store).await.unwrap_err();
    log.store(GroupId(2)).load().await.unwrap_err();
    log.remove(GroupId(2)).await.unwrap_err();
    take_snapshot(&store.snapshots(), Default::default(), b"late").unwrap_err();
    settle().await;
    assert!(is_in_use(try_open(&disk).await));
    drop(store);
    assert_eq!(Group::of(&open(&disk).await, GroupId(1)).await.unwrap(), group);
    // That log has been dropped with no `close`.
    settle().await;
    open(&disk).await;
}

#[tokio::test(start_paused = true)]
async fn snapshot_jobs_of_all_groups_share_the_limit_in_order_of_arrival() {
    let disk = MemoryDisk::new(0);
    let log = open(&disk).await.limit_threads(2);
    disk.set_latency(SYNC, SYNC);
    let start = Instant::now();
    let job = |id| {
        let snapshots = log.store(GroupId(id)).snapshots();
        tokio::spawn(async move { snapshots.unblock(move || start.elapsed()).await })
    };
    for (job, turn) in (0..5).map(job).collect::<Vec<_>>().into_iter().zip([1, 1, 2, 2, 3]) {
        assert_eq!(job.await.unwrap(), turn * SYNC);
    }
}
