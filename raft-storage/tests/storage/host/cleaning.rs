//! Cleaning frees room, and never changes what a read or a recovery returns.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use raft_proto::{GroupId, Index};
use raft_storage::disk::{Disk, MemoryDisk, Mode, OsDisk};
use raft_storage::{HostLog, LogStore};

use super::model::*;
use super::watched::Watched;
use crate::model::{copy, identity};

#[tokio::test(start_paused = true)]
async fn the_files_stay_within_twice_the_live_bytes_though_idle_groups_never_write() {
    let (disk, mut host) = (MemoryDisk::new(0), Host::default());
    let log = open(&disk).await;
    for id in 0..40 {
        let mut store = log.store(GroupId(id));
        host.group(id).append(&mut store, &[1; 100]).await.unwrap();
        host.group(id).compact(&mut store, &[id as u8; SMALL]).await.unwrap();
        host.group(id).append(&mut store, &[id as u8; 100]).await.unwrap();
    }
    let live = log.usage().live_bytes;
    for _ in 0..30 {
        churn(&log, 10_000).await.unwrap();
        let files: usize = segments(&disk).iter().map(|it| disk.contents(it).unwrap().len()).sum();
        assert!((files as u64) < 3 * live, "{files} bytes of files hold {live}");
    }
    settle().await;
    let usage = log.usage();
    assert_eq!(usage.live_bytes, live);
    assert!(usage.file_bytes <= 2 * live + SEGMENT_BYTES, "{usage:?}");
    assert_eq!(Host::of(&log).await.unwrap(), host);

    for id in 0..40 {
        log.remove(GroupId(id)).await.unwrap();
    }
    settle().await;
    assert_eq!((log.usage().live_bytes, segments(&disk).len()), (0, 1));
}

#[tokio::test(start_paused = true)]
async fn a_crash_at_any_step_of_reusing_segments_brings_none_of_their_old_records_back() {
    let (disk, mut host) = (MemoryDisk::new(0), Host::default());
    let log = open(&disk).await;
    for id in 0..6 {
        let third = vec![id as u8; SEGMENT_BYTES as usize / 3];
        host.group(id).append(&mut log.store(GroupId(id)), &third).await.unwrap();
    }
    crash_at_every_step(&disk, &host, async |log| churn(log, 10 * SEGMENT_BYTES).await).await;

    let watched = Watched::new(&copy(&disk, 0));
    let log = log_on(watched.clone());
    log.open(HOST, false).await.unwrap();
    churn(&log, 10 * SEGMENT_BYTES).await.unwrap();
    assert!(watched.renames.count() > 0, "that work reuses no segment");
}

#[tokio::test]
async fn a_reused_segment_whose_first_record_finds_no_room_is_not_taken_for_cut_short() {
    let (dir, watched) = (tempfile::tempdir().unwrap(), Watched::over(Arc::new(OsDisk)));
    let log = HostLog::new(dir.path()).segment_bytes(SEGMENT_BYTES).on_disk(watched.clone());
    log.open(HOST, false).await.unwrap();
    for id in 1..=6 {
        let third = vec![7; SEGMENT_BYTES as usize / 3];
        Group::default().append(&mut log.store(GroupId(id)), &third).await.unwrap();
    }
    watched.fills_up.store(true, SeqCst);
    let check_when_full = async {
        while watched.renames.count() <= 1 {
            tokio::task::yield_now().await;
        }
        let checked = log.store(GroupId::DIRECTORY).check().await;
        watched.fills_up.store(false, SeqCst);
        checked
    };
    let both = async { tokio::try_join!(churn(&log, 30 * SEGMENT_BYTES), check_when_full) };
    tokio::time::timeout(Duration::from_secs(60), both).await.unwrap().unwrap();
}

/// Runs `work` on a copy of `disk` again and again, and cuts the power one disk operation later
/// each time, until the work gets to its end. Each restart must find `host`.
async fn crash_at_every_step(
    disk: &MemoryDisk,
    host: &Host,
    work: impl AsyncFn(&HostLog) -> Result<()>,
) {
    let first = segments(disk);
    for operations in 0..2000 {
        let disk = copy(disk, operations);
        let log = open(&disk).await;
        disk.fail_after(operations);
        let ended = work(&log).await.is_ok();
        disk.power_loss();
        let mut found = Host::of(&open(&disk).await).await.unwrap();
        found.0.remove(&GroupId(99));
        assert_eq!(found, *host, "operation {operations}");
        if ended {
            let is_cleaned = segments(&disk).iter().all(|path| !first.contains(path));
            return assert!(is_cleaned, "the work did not clean every segment");
        }
    }
    panic!("the work never ended");
}

#[tokio::test(start_paused = true)]
async fn a_removed_replica_that_returns_is_recovered_whole_with_nothing_of_the_old() {
    let (disk, mut host) = (MemoryDisk::new(0), Host::default());
    let log = open(&disk).await;
    // Group 1 returns and group 2 does not. Group 3 keeps each segment from being dropped early.
    let mut filler = log.store(GroupId(3));
    host.group(3).append(&mut filler, b"first").await.unwrap();
    for id in [1, 2] {
        let (mut store, mut old) = (log.store(GroupId(id)), Group::default());
        old.append(&mut store, b"old").await.unwrap();
        old.compact(&mut store, &[1; SMALL]).await.unwrap();
        for _ in 0..3 {
            old.vote(&mut store).await.unwrap();
            old.append(&mut store, b"old").await.unwrap();
        }
    }
    host.group(3).append(&mut filler, &[3; 3000]).await.unwrap();
    log.remove(GroupId(1)).await.unwrap();
    log.remove(GroupId(2)).await.unwrap();
    host.group(3).append(&mut filler, &[3; 3000]).await.unwrap();
    let (mut store, new) = (log.store(GroupId(1)), host.group(1));
    assert_eq!(store.load().await.unwrap(), None);
    new.state().identity = identity(1, 12, Some(7));
    new.append(&mut store, b"new").await.unwrap();
    new.append(&mut store, b"new").await.unwrap();
    assert!(segments(&disk).len() >= 3, "the old data, the removal and the new are apart");

    crash_at_every_step(&disk, &host, async |log| churn(log, 22_000).await).await;
}

#[tokio::test(start_paused = true)]
async fn a_crash_in_the_middle_of_cleaning_changes_nothing() {
    let (disk, mut host) = (MemoryDisk::new(0), Host::default());
    let log = open(&disk).await;
    let mut store = log.store(GroupId(7));
    for size in 0..12 {
        host.group(7).append(&mut store, &vec![7; size * 40]).await.unwrap();
        host.write(&log, size as u64, 1).await;
    }
    crash_at_every_step(&disk, &host, async |log| churn(log, 30_000).await).await;
}

#[tokio::test]
async fn a_read_of_a_place_that_cleaning_frees_meanwhile_returns_the_same() {
    read_while_freed(|file| file.truncate(0).unwrap()).await;
    // A file that is reused gives other bytes, and no error.
    read_while_freed(|file| file.write_at(0, &vec![0; file.size().unwrap() as usize]).unwrap())
        .await;
}

async fn read_while_freed(free: fn(&dyn raft_storage::disk::File)) {
    let (disk, mut group) = (MemoryDisk::new(0), Group::default());
    let watched = Watched::new(&disk);
    let log = log_on(watched.clone());
    log.open(HOST, false).await.unwrap();
    let mut store = log.store(GroupId(1));
    group.append(&mut store, b"first").await.unwrap();
    group.append(&mut store, b"second").await.unwrap();
    let segment = segments(&disk).remove(0);
    let inode = disk.open(&segment, Mode::Write);

    let (arrived, release) = watched.reads.hold();
    let read = tokio::spawn(async move { store.read(Index(1)..Index(3), 1000).await });
    arrived.await.unwrap();
    for _ in 0..1000 {
        if !segments(&disk).contains(&segment) {
            break;
        }
        churn_without_removing(&log).await;
    }
    assert!(!segments(&disk).contains(&segment));
    // The reader has the file open, so only this makes the old place useless to it.
    free(&*inode.unwrap());
    drop(release);
    assert_eq!(read.await.unwrap().unwrap(), group.log.entries);
}

/// It needs nothing of the reading thread.
async fn churn_without_removing(log: &HostLog) {
    let (mut store, mut group) = (log.store(GroupId(2)), Group::default());
    for _ in 0..50 {
        group.vote(&mut store).await.unwrap();
    }
    LogStore::close(&mut store).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn damage_that_cleaning_meets_stays_with_its_group_and_is_not_forgotten() {
    let (disk, mut host) = (MemoryDisk::new(0), Host::default());
    let log = open(&disk).await;
    let mut hit = log.store(GroupId(1));
    host.group(1).append(&mut hit, b"will be damaged").await.unwrap();
    host.group(2).append(&mut log.store(GroupId(2)), b"will not be").await.unwrap();
    assert_eq!(damage(&disk, b"will be damaged"), 1);
    // Cleaning does not read tables, so it outlasts their loss too.
    let first = segments(&disk).remove(0);
    disk.edit(&first, |bytes| bytes[..140].fill(0));
    hit.check().await.unwrap();

    churn(&log, 20_000).await.unwrap();
    assert!(!segments(&disk).contains(&first));
    assert!(hit.check().await.unwrap_err().is_corruption());
    disk.power_loss();
    let log = open(&disk).await;
    let error = log.store(GroupId(1)).load().await.unwrap_err();
    assert!(error.is_corruption() && error.to_string().contains("entry 1 of group 1"), "{error}");
    assert_eq!(Group::of(&log, GroupId(2)).await.unwrap(), *host.group(2));
}
