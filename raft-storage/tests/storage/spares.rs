//! New segments are written over dropped ones.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use raft_proto::{Entry, Index, LogId, Payload};
use raft_storage::disk::{Disk, MemoryDisk};
use raft_storage::{LogState, LogStore, StorageError, Wal};

use crate::model::identity;

/// Five records fill a segment. They are all as long, so an old one lies wherever a new one could.
const SEGMENT_BYTES: u64 = 2_500;

fn entry(index: u64) -> Entry {
    Entry { id: LogId::new(1, index), payload: Payload::Command(vec![index as u8; 500].into()) }
}

/// Appends one entry, and drops all but the last eight.
async fn append(wal: &mut Wal, index: u64) -> Result<(), StorageError> {
    let mut state = LogState::new(identity(1, 2, None));
    let base = index.saturating_sub(8);
    (state.base, state.last) = (LogId::new(base.min(1), base), Index(index));
    wal.write(state, vec![entry(index)]).await
}

/// Returns the last index.
async fn assert_whole(wal: &mut Wal) -> u64 {
    let state = wal.load().await.unwrap().unwrap();
    let due = Vec::from_iter((state.base.index.0 + 1..=state.last.0).map(entry));
    assert_eq!(wal.read(state.indexes(), usize::MAX).await.unwrap(), due);
    state.last.0
}

fn segments(dir: &Path) -> BTreeSet<PathBuf> {
    let paths = fs::read_dir(dir).unwrap().map(|file| file.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|it| it == "wal")).collect()
}

/// A log whose oldest file is a spare, and its last index.
async fn with_a_spare(dir: &Path) -> (Wal, u64) {
    let mut wal = Wal::new(dir).segment_bytes(SEGMENT_BYTES);
    for index in 1..=14 {
        append(&mut wal, index).await.unwrap();
    }
    (wal, 14)
}

#[tokio::test]
async fn a_log_of_steady_size_makes_no_new_files_and_keeps_no_spare_once_it_is_closed() {
    let dir = tempfile::tempdir().unwrap();
    let (mut wal, last) = with_a_spare(dir.path()).await;
    // An open file's number is not given to another.
    let open = Vec::from_iter(segments(dir.path()).iter().map(|it| fs::File::open(it).unwrap()));
    for index in last + 1..=last + 100 {
        append(&mut wal, index).await.unwrap();
    }
    assert!(open.iter().all(|file| file.metadata().unwrap().nlink() == 1));
    assert_eq!(segments(dir.path()).len(), open.len());
    wal.close().await.unwrap();
    assert_eq!(segments(dir.path()).len(), open.len() - 1);
    assert_eq!(assert_whole(&mut Wal::new(dir.path())).await, last + 100);
}

#[tokio::test]
async fn a_spare_may_be_deleted_and_one_with_another_name_is_not_overwritten() {
    for links in [false, true] {
        let (dir, elsewhere) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let (mut wal, last) = with_a_spare(dir.path()).await;
        let (spare, link) = (segments(dir.path()).pop_first().unwrap(), elsewhere.path().join("a"));
        let contents = fs::read(&spare).unwrap();
        if links { fs::hard_link(&spare, &link) } else { fs::remove_file(&spare) }.unwrap();
        for index in last + 1..=last + 20 {
            append(&mut wal, index).await.unwrap();
        }
        wal.check().await.unwrap();
        assert_whole(&mut wal).await;
        assert!(!spare.exists());
        assert_eq!(fs::read(link).ok(), links.then_some(contents));
    }
}

#[tokio::test(start_paused = true)]
async fn a_power_loss_at_any_step_brings_no_old_record_back_and_is_not_taken_for_damage() {
    for (seed, operations) in (0..3).flat_map(|seed| (0..60).map(move |count| (seed, count))) {
        let disk = MemoryDisk::new(seed);
        let open = || Wal::new("data").segment_bytes(SEGMENT_BYTES).on_disk(disk.process());
        let (mut wal, mut last) = (open(), 0);
        while last < 100 && append(&mut wal, last + 1).await.is_ok() {
            last += 1;
            if last == 30 {
                assert!(disk.list(Path::new("data")).unwrap().len() <= 5);
                disk.fail_after(operations);
            }
        }
        assert!((30..100).contains(&last));
        disk.power_loss();
        assert!((last..=last + 1).contains(&assert_whole(&mut open()).await));
    }
}
