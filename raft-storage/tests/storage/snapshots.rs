//! Writing, reading, receiving and deleting snapshot files.

use std::io::{Read, Write};
use std::path::Path;
use std::sync::Arc;

use raft_proto::{ClusterId, LogId, SnapshotMeta};
use raft_storage::disk::MemoryDisk;
use raft_storage::{LogStore, SnapshotFile, SnapshotHeader, Snapshots, StorageError};

use crate::model::{copy, identity, killed_log, open};

fn write(home: &Snapshots, index: u64, body: &[u8]) -> Result<SnapshotFile, StorageError> {
    let meta = SnapshotMeta { last: LogId::new(1, index), membership: Arc::default() };
    let mut writer = home.create(&SnapshotHeader { cluster: ClusterId(7), meta })?;
    // Ignored on purpose: `finish` must fail if this did.
    let _ = writer.write_all(body);
    writer.finish()
}

fn read(file: &SnapshotFile) -> Vec<u8> {
    let mut body = Vec::new();
    file.reader().read_to_end(&mut body).unwrap();
    body
}

fn body(size: usize) -> Vec<u8> {
    (0..size).map(|at| (at % 251) as u8).collect()
}

#[test]
fn a_body_of_any_size_reads_back() {
    let dir = tempfile::tempdir().unwrap();
    for home in [Snapshots::in_memory(), Snapshots::in_dir(dir.path().join("new"))] {
        for size in [0, 1, 128 << 10, (128 << 10) + 1, 300_000] {
            let written = write(&home, 5, &body(size)).unwrap();
            let opened = home.open(LogId::new(1, 5)).unwrap();
            assert_eq!((opened.id(), read(&opened)), (written.id(), body(size)));
        }
    }
}

#[test]
fn any_flipped_bit_or_cut_is_corruption() {
    let disk = MemoryDisk::new(0);
    let last = write(&open(&disk).snapshots(), 5, &body(100)).unwrap().id().last;
    let [(path, size)] = &disk.files()[..] else { panic!("there is one file") };
    for (at, cut) in (0..*size).flat_map(|at| [(at, false), (at, true)]) {
        let damaged = copy(&disk, 0);
        match cut {
            true => damaged.edit(path, |bytes| bytes.truncate(at as usize)),
            false => damaged.flip_bit(path, at * 8 + at % 8),
        }
        let error = open(&damaged).snapshots().open(last).and_then(|file| file.verify());
        assert!(error.unwrap_err().is_corruption(), "byte {at}");
    }
    disk.delete(path);
    assert!(open(&disk).snapshots().open(last).unwrap_err().is_corruption());
}

#[test]
fn after_a_crash_a_snapshot_is_whole_or_absent() {
    for (seed, operations) in (0..6).flat_map(|seed| (0..13).map(move |at| (seed, at))) {
        let disk = MemoryDisk::new(seed);
        disk.fail_after(operations);
        let finished = write(&open(&disk).snapshots(), 5, &body(140_000)).is_ok();
        assert!(finished || operations < 12);
        disk.power_loss();
        let (home, last) = (open(&disk).snapshots(), LogId::new(1, 5));
        home.clean(Some(last)).unwrap();
        match home.open(last) {
            Ok(file) => assert_eq!((read(&file), disk.files().len()), (body(140_000), 1)),
            Err(_) => assert!(!finished && disk.files().is_empty()),
        }
    }
}

#[test]
fn a_snapshot_that_fills_the_disk_fails_and_leaves_nothing() {
    let disk = MemoryDisk::new(0);
    disk.set_capacity(Some(1000));
    write(&open(&disk).snapshots(), 5, &body(300_000)).unwrap_err();
    assert_eq!(disk.used(), 0);
}

#[test]
fn a_transfer_resumes_after_a_restart_and_is_checked_as_a_whole() {
    let source = write(&Snapshots::in_memory(), 5, &body(5000)).unwrap();
    for spoil in [false, true] {
        let disk = MemoryDisk::new(0);
        let mut first = open(&disk).snapshots().receive(source.id()).unwrap();
        first.append(&source.read_raw(0, 2000).unwrap()).unwrap();
        disk.kill();
        if spoil {
            disk.flip_bit(&disk.files()[0].0, 8000);
        }
        let home = open(&disk).snapshots();
        home.clean(None).unwrap();
        let mut second = home.receive(source.id()).unwrap();
        assert_eq!(second.received(), 2000);
        second.append(&source.read_raw(2000, usize::MAX).unwrap()).unwrap();
        match second.finish() {
            Ok(file) => assert!(!spoil && read(&file) == body(5000)),
            Err(error) => assert!(spoil && error.is_corruption() && disk.files().is_empty()),
        }
    }
}

#[test]
fn pruning_keeps_newer_files_and_an_open_one_stays_readable() {
    let dir = tempfile::tempdir().unwrap();
    let home = Snapshots::in_dir(dir.path());
    let files = [3, 5, 7].map(|index| write(&home, index, b"state").unwrap());
    for _ in 0..2 {
        home.prune(LogId::new(1, 5)).unwrap();
    }
    assert_eq!(files.each_ref().map(|file| home.open(file.id().last).is_ok()), [false, true, true]);
    assert_eq!(read(&files[0]), b"state");
}

#[test]
fn an_export_is_a_whole_copy_and_overwrites_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let (path, home) = (dir.path().join("backup"), Snapshots::in_memory());
    write(&home, 5, b"first").unwrap().export(&path).unwrap();
    write(&home, 6, b"second").unwrap().export(&path).unwrap_err();
    assert_eq!(read(&SnapshotFile::open(&path).unwrap()), b"first");
    assert_eq!(std::fs::read_dir(dir.path()).unwrap().count(), 1);
}

#[tokio::test]
async fn files_that_only_resemble_ours_are_neither_deleted_nor_moved() {
    let disk = MemoryDisk::new(0);
    for name in [
        "raft-2026-12-18.snap",
        "raft-1-backup.snap",
        "raft-1-2.snap",
        "raft-0000000000000005-1.copy.snap",
        "raft-0000000000000005-1.snap.0badf00d.tmp",
        "raft-0000000000000005-1-download.part",
        "raft-+000000000000001.wal",
    ] {
        disk.edit(&Path::new("data").join(name), |bytes| bytes.push(1));
    }
    let (theirs, mut wal) = (disk.files(), open(&disk));
    assert_eq!(wal.load().await.unwrap(), None);
    wal.snapshots().prune(LogId::new(1, 9999)).unwrap();
    wal.snapshots().clean(None).unwrap();
    wal.set_aside(identity(1, 2, None)).await.unwrap();
    let left = disk.files();
    assert!(theirs.iter().all(|file| left.contains(file)), "{left:?}");
}

#[test]
fn a_partial_snapshot_is_deleted_once_another_begins_or_it_is_superseded() {
    let [first, second] = [5, 6].map(|at| write(&Snapshots::in_memory(), at, b"x").unwrap().id());
    let disk = MemoryDisk::new(0);
    let home = open(&disk).snapshots();
    home.receive(first).unwrap();
    home.receive(second).unwrap();
    home.prune(first.last).unwrap();
    assert_eq!(disk.files().len(), 1);
    home.prune(second.last).unwrap();
    assert_eq!(disk.files(), []);
}

#[tokio::test]
async fn a_snapshot_whose_log_is_gone_is_not_taken_for_an_unused_store() {
    let (disk, _) = killed_log(1, 2).await;
    let log = disk.files();
    write(&open(&disk).snapshots(), 5, b"the only copy").unwrap();
    log.iter().for_each(|(path, _)| disk.delete(path));
    assert!(open(&disk).read_only().load().await.unwrap_err().is_corruption());
    let mut wal = open(&disk);
    assert!(wal.load().await.unwrap_err().is_corruption());

    let aside = wal.set_aside(identity(1, 2, None)).await.unwrap().unwrap().moved_to;
    assert!(wal.load().await.unwrap().unwrap().identity.replaces_damaged);
    assert!(disk.contents(&aside.join("raft-0000000000000005-1.snap")).is_some());
}
