//! On a full disk, commands wait, while votes and cleaning go on.

use std::path::Path;
use std::time::Duration;

use raft_proto::{GroupId, LogId};
use raft_storage::disk::MemoryDisk;
use raft_storage::{HostLog, Rebuild};
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::model::*;
use crate::model::identity;

const LONG: Duration = Duration::from_secs(10);

/// Appends to groups 1 and 2 in turn, so that every segment holds both, until the disk is full.
async fn fill(disk: &MemoryDisk, log: &HostLog, host: &mut Host, room: u64) {
    disk.set_capacity(Some(disk.used() + room));
    for turn in 0..1000 {
        let id = 1 + turn % 2;
        let mut store = log.store(GroupId(id));
        timeout(LONG, host.group(id).append(&mut store, &[7; 400])).await.unwrap().unwrap();
        settle().await;
        if log.usage().is_full {
            return;
        }
    }
    panic!("the disk never filled");
}

/// A write that is too large for what commands may take of the reserve.
async fn stuck_write(log: &HostLog, host: &mut Host) -> JoinHandle<()> {
    let (mut store, mut group) = (log.store(GroupId(3)), Group::default());
    host.group(3).append(&mut raft_storage::MemoryStore::new(), &[3; 12_000]).await.unwrap();
    let write = tokio::spawn(async move { group.append(&mut store, &[3; 12_000]).await.unwrap() });
    settle().await;
    assert!(!write.is_finished() && log.usage().is_full);
    write
}

#[tokio::test(start_paused = true)]
async fn cleaning_has_a_reserve_on_a_full_disk_and_proposals_are_refused_first() {
    for room in (40_000..44_000).step_by(397) {
        let (disk, mut host) = (MemoryDisk::new(room), Host::default());
        let log = open(&disk).await;
        // The host hears that the disk is full while every write still succeeds.
        fill(&disk, &log, &mut host, room).await;
        let stuck = stuck_write(&log, &mut host).await;

        let mut store = log.store(GroupId(2));
        for _ in 0..200 {
            timeout(LONG, host.group(2).vote(&mut store)).await.unwrap().unwrap();
        }
        assert!(!stuck.is_finished());
        // This frees no segment by itself: group 1's entries must be copied out of each.
        timeout(LONG, host.group(2).compact(&mut store, &[2; SMALL])).await.unwrap().unwrap();
        timeout(LONG, stuck).await.unwrap().unwrap();
        settle().await;
        assert!(!log.usage().is_full);
        disk.power_loss();
        assert_eq!(Host::of(&open(&disk).await).await.unwrap(), host, "room {room}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_waits_for_room_and_the_disk_stays_full_until_it_has_gone() {
    let (disk, mut host) = (MemoryDisk::new(0), Host::default());
    let log = open(&disk).await;
    fill(&disk, &log, &mut host, 10_000).await;
    let (stuck, files) = (stuck_write(&log, &mut host).await, disk.files());
    for _ in 0..50 {
        tokio::time::sleep(Duration::from_millis(30)).await;
        assert!(log.usage().is_full && disk.files() == files, "the writer churns");
    }
    timeout(LONG, log.store(GroupId::DIRECTORY).check()).await.unwrap().unwrap();

    disk.set_capacity(None);
    timeout(LONG, stuck).await.unwrap().unwrap();
    settle().await;
    assert!(!log.usage().is_full);
    assert_eq!(Host::of(&log).await.unwrap(), host);
}

#[tokio::test(start_paused = true)]
async fn a_host_restarts_on_a_full_disk_and_gets_room_by_removing_a_group() {
    let (disk, mut host) = (MemoryDisk::new(0), Host::default());
    fill(&disk, &open(&disk).await, &mut host, 40_000).await;
    disk.kill();
    let log = open(&disk).await;
    assert_eq!(Host::of(&log).await.unwrap(), host);
    let stuck = stuck_write(&log, &mut host).await;
    timeout(LONG, log.remove(GroupId(1))).await.unwrap().unwrap();
    timeout(LONG, stuck).await.unwrap().unwrap();
    host.0.remove(&GroupId(1));
    assert_eq!(Host::of(&log).await.unwrap(), host);
}

#[tokio::test(start_paused = true)]
async fn a_power_loss_on_a_full_disk_loses_no_acknowledged_write() {
    let mut filled = 0;
    for seed in 0..150 {
        let (disk, mut host) = (MemoryDisk::new(seed), Host::default());
        let log = open(&disk).await;
        host.write(&log, seed, 10).await;
        disk.set_capacity(Some(disk.used() + seed * 13));
        disk.fail_after(seed * 2);
        let rounds = async {
            let (mut rng, mut failed) = (fastrand::Rng::with_seed(seed), Vec::new());
            while failed.is_empty() {
                failed = host.round(&log, &mut rng).await;
                filled += u32::from(log.usage().is_full);
            }
            failed
        };
        let failed = timeout(LONG * 100, rounds).await.unwrap();
        disk.power_loss();
        let found = Host::of(&open(&disk).await).await.unwrap();
        host.assert_allows(&found, failed, &format!("seed {seed}"));
    }
    assert!(filled > 100, "the disk was full in only {filled} rounds");
}

#[tokio::test(start_paused = true)]
async fn a_group_whose_write_waits_for_room_can_be_removed_once_its_caller_has_gone() {
    let (disk, mut host) = (MemoryDisk::new(0), Host::default());
    let log = open(&disk).await;
    fill(&disk, &log, &mut host, 40_000).await;
    let (mut store, mut group) = (log.store(GroupId(1)), host.0.remove(&GroupId(1)).unwrap());
    timeout(LONG, group.append(&mut store, &[3; 12_000])).await.unwrap_err();
    drop(store);
    settle().await;
    timeout(LONG, log.remove(GroupId(1))).await.unwrap().unwrap();
    settle().await;
    assert!(!log.usage().is_full);
    disk.power_loss();
    assert_eq!(Host::of(&open(&disk).await).await.unwrap(), host);
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_whose_write_was_given_up_is_no_longer_needed() {
    let (disk, mut host) = (MemoryDisk::new(0), Host::default());
    let (log, last) = (open(&disk).await, LogId::new(1, 1));
    let mut store = log.store(GroupId(3));
    host.group(3).append(&mut store, b"first").await.unwrap();
    take_snapshot(&store.snapshots(), last, &[3; LARGE]).unwrap();
    fill(&disk, &log, &mut host, 10_000).await;
    let mut group = host.group(3).clone();
    group.state().snapshot = Some(last);
    timeout(LONG, group.append(&mut store, &[3; 12_000])).await.unwrap_err();
    settle().await;
    // A snapshot that a state names would not be replaced.
    take_snapshot(&store.snapshots(), last, &[4; SMALL]).unwrap();
    assert_eq!(body(&store.snapshots().open(last).unwrap()).unwrap(), [4; SMALL]);
}

#[tokio::test(start_paused = true)]
async fn with_no_room_for_the_reserve_a_first_write_fails_and_the_room_is_given_back() {
    let disk = MemoryDisk::new(0);
    disk.set_capacity(Some(20_000));
    let log = open(&disk).await;
    let mut store = log.store(GroupId::DIRECTORY);
    let error = timeout(LONG, Group::default().vote(&mut store)).await.unwrap().unwrap_err();
    assert!(error.to_string().contains("the disk is full; free at least 1 MiB"), "{error}");
    log.close().await.unwrap();
    assert!(disk.used() < 2000);
}

#[tokio::test(start_paused = true)]
async fn healing_and_rebuilding_fail_where_they_would_wait_for_room() {
    let (disk, mut host) = (MemoryDisk::new(0), Host::default());
    host.group(1).append(&mut open(&disk).await.store(GroupId(1)), b"first").await.unwrap();
    disk.kill();
    disk.delete(Path::new("data/host.reserve"));
    disk.set_capacity(Some(20_000));
    for is_rebuild in [false, true] {
        let log = log_on(disk.process());
        let log = if is_rebuild { log.resuming(Rebuild::Recover) } else { log };
        log.open(HOST, false).await.unwrap();
        let (mut store, mut group) = (log.store(GroupId(1)), host.group(1).clone());
        let error = match is_rebuild {
            true => timeout(LONG, group.vote(&mut store)).await.unwrap().unwrap_err(),
            false => {
                timeout(LONG, store.set_aside(identity(1, 12, None))).await.unwrap().unwrap_err()
            }
        };
        assert!(error.to_string().contains("the disk is full"), "{error}");
        store.close().await.unwrap();
        assert_eq!(Host::of(&log).await.unwrap(), host);
        log.close().await.unwrap();
    }
}
