//! Whose directory it is, and files that vanish from it.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use raft_proto::{GroupId, NodeId};
use raft_storage::disk::MemoryDisk;
use raft_storage::{FORMAT_VERSION, HostLog, LogStore, StorageError};

use super::model::*;
use crate::model::{self as lone, copy, identity};

pub(super) fn contents(disk: &MemoryDisk) -> BTreeMap<PathBuf, Vec<u8>> {
    disk.files()
        .into_iter()
        .map(|(path, _)| (path.clone(), disk.contents(&path).unwrap()))
        .collect()
}

/// The directory as it is, with a damaged manifest, and with none.
fn with_harms(disk: &MemoryDisk) -> [MemoryDisk; 3] {
    let (disks, manifest) =
        ([0, 1, 2].map(|seed| copy(disk, seed)), Path::new("data/raft.manifest"));
    disks[1].edit(manifest, |bytes| bytes.fill(1));
    disks[2].delete(manifest);
    disks
}

#[tokio::test(start_paused = true)]
async fn a_lone_nodes_directory_is_refused_as_a_hosts_and_left_untouched() {
    for disk in with_harms(&lone::killed_log(0, 10).await.0) {
        let before = contents(&disk);
        let error = log_on(disk.process()).open(HOST, true).await.unwrap_err();
        assert!(error.to_string().contains("the data of a lone node"), "{error}");
        assert!(!error.is_corruption());
        assert_eq!(contents(&disk), before);
    }
}

#[tokio::test(start_paused = true)]
async fn a_hosts_directory_is_refused_as_a_lone_nodes_and_left_untouched() {
    let disk = MemoryDisk::new(0);
    Host::default().write(&open(&disk).await, 0, 10).await;
    // A release that knows no hosts goes by this alone.
    let manifest = disk.contents(Path::new("data/raft.manifest")).unwrap();
    assert!(manifest.starts_with(b"RAFTMANI"));
    assert!(u32::from_le_bytes(manifest[8..12].try_into().unwrap()) > FORMAT_VERSION);

    for disk in with_harms(&disk) {
        let (before, mut wal) = (contents(&disk), lone::open(&disk));
        let healed = wal.set_aside(identity(1, 12, None)).await;
        for error in [wal.load().await.unwrap_err(), healed.unwrap_err()] {
            assert!(error.to_string().contains("the data of a host"), "{error}");
            assert!(!error.is_corruption());
        }
        wal.close().await.unwrap();
        assert_eq!(contents(&disk), before);
    }
}

#[tokio::test(start_paused = true)]
async fn a_newer_format_is_refused_and_not_healed() {
    let disk = MemoryDisk::new(0);
    open(&disk).await.close().await.unwrap();
    disk.edit(Path::new("data/raft.manifest"), |bytes| {
        bytes[8..12].copy_from_slice(&1002u32.to_le_bytes());
        let body = &bytes[20..20 + usize::from(bytes[12])];
        let sum = crc32fast::hash(&[&bytes[..16], body].concat());
        bytes[16..20].copy_from_slice(&sum.to_le_bytes());
    });
    let error = log_on(disk.process()).open(HOST, true).await.unwrap_err();
    assert!(matches!(error, StorageError::NewerFormat { found: 1002, .. }), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_log_that_is_only_read_changes_nothing() {
    let (disk, mut host) = (MemoryDisk::new(0), Host::default());
    log_on(disk.process()).read_only().open(HOST, true).await.unwrap_err();
    host.write(&open(&disk).await, 0, 30).await;
    disk.kill();
    let (before, log) = (contents(&disk), log_on(disk.process()).read_only());
    log.open(HOST, true).await.unwrap();
    assert_eq!(Host::of(&log).await.unwrap(), host);
    Group::default().vote(&mut log.store(GroupId(9))).await.unwrap_err();
    log.store(GroupId(0)).set_aside(identity(1, 12, None)).await.unwrap_err();
    log.remove(GroupId(0)).await.unwrap_err();
    log.close().await.unwrap();
    assert_eq!(contents(&disk), before);
}

async fn open_real(dir: &Path) -> HostLog {
    let log = HostLog::new(dir).segment_bytes(SEGMENT_BYTES);
    log.open(HOST, false).await.unwrap();
    log
}

#[tokio::test]
async fn a_real_directory_is_locked_until_close_and_belongs_to_one_host() {
    let (dir, mut host) = (tempfile::tempdir().unwrap(), Host::default());
    assert_eq!(HostLog::owner_of(dir.path()).unwrap(), None);
    let log = open_real(dir.path()).await;
    host.write(&log, 0, 40).await;
    let second = HostLog::new(dir.path());
    assert!(matches!(second.open(HOST, true).await, Err(StorageError::InUse { .. })));
    let mut store = log.store(GroupId(0));
    store.load().await.unwrap();
    log.close().await.unwrap();
    store.check().await.unwrap_err();

    assert_eq!(HostLog::owner_of(dir.path()).unwrap(), Some(HOST));
    assert!(matches!(second.open(NodeId(2), true).await, Err(StorageError::WrongNode { .. })));
    second.open(HOST, true).await.unwrap();
    assert_eq!(Host::of(&second).await.unwrap(), host);
}

#[tokio::test]
async fn a_file_of_the_log_that_vanishes_stops_every_group() {
    for (name, is_last) in [
        ("raft.manifest", false),
        ("host-0000000000000000.wal", false),
        ("host-0000000000000001.wal", true),
    ] {
        let (dir, mut group) = (tempfile::tempdir().unwrap(), Group::default());
        let log = open_real(dir.path()).await;
        let (mut store, mut directory) = (log.store(GroupId(1)), log.store(GroupId::DIRECTORY));
        group.append(&mut store, &[1; 2500]).await.unwrap();
        group.append(&mut store, &[1; 2500]).await.unwrap();
        directory.check().await.unwrap();
        fs::remove_file(dir.path().join(name)).unwrap();
        // No write to a deleted file is acknowledged.
        let noticed = if is_last { group.vote(&mut store).await } else { directory.check().await };
        for error in [noticed.unwrap_err(), store.check().await.unwrap_err()] {
            assert!(error.to_string().contains(&format!("{name} was deleted")), "{error}");
        }
    }
}

#[tokio::test]
async fn a_snapshot_file_that_vanishes_fails_its_own_group() {
    let dir = tempfile::tempdir().unwrap();
    let log = open_real(dir.path()).await;
    for id in [1, 2] {
        let (mut store, mut group) = (log.store(GroupId(id)), Group::default());
        group.append(&mut store, b"first").await.unwrap();
        group.compact(&mut store, &[1; LARGE]).await.unwrap();
    }
    fs::remove_file(dir.path().join("group-1-raft-0000000000000001-1.snap")).unwrap();
    log.store(GroupId::DIRECTORY).check().await.unwrap();
    log.store(GroupId(2)).check().await.unwrap();
    let mut store = log.store(GroupId(1));
    assert!(store.check().await.unwrap_err().is_corruption());
    store.set_aside(identity(1, 12, None)).await.unwrap();
    store.check().await.unwrap();
}
