//! The log on the real file system, with its thread and its lock.

use std::fs;

use raft_proto::{Entry, Index, LogId, Payload};
use raft_storage::{LogState, LogStore, StorageError, Wal};

use crate::model::{Model, identity};

#[tokio::test]
async fn a_log_survives_a_reopen_and_leaves_other_files_alone() {
    let root = tempfile::tempdir().unwrap();
    let (dir, mut model) = (root.path().join("a/b"), Model::default());
    let mut wal = Wal::new(&dir).segment_bytes(4000);
    assert_eq!(wal.load().await.unwrap(), None);
    fs::write(dir.join("app.db"), "mine").unwrap();
    model.write(&mut wal, 1, 60).await;
    wal.close().await.unwrap();
    assert_eq!(Model::of(&mut Wal::new(&dir)).await.unwrap(), model);
    assert_eq!(fs::read(dir.join("app.db")).unwrap(), b"mine");
}

#[tokio::test]
async fn a_directory_in_use_is_refused_until_it_is_closed() {
    let dir = tempfile::tempdir().unwrap();
    let (mut first, mut second) = (Wal::new(dir.path()), Wal::new(dir.path()));
    first.load().await.unwrap();
    assert!(matches!(second.load().await, Err(StorageError::InUse { .. })));
    assert!(matches!(
        second.set_aside(identity(1, 2, None)).await,
        Err(StorageError::InUse { .. })
    ));
    first.close().await.unwrap();
    second.load().await.unwrap();
}

#[tokio::test]
async fn reading_only_creates_nothing_and_refuses_writes() {
    let dir = tempfile::tempdir().unwrap();
    Wal::new(dir.path().join("absent")).read_only().load().await.unwrap_err();
    let mut wal = Wal::new(dir.path()).read_only();
    assert!(wal.load().await.unwrap_err().to_string().contains("holds no log"));
    wal.write(LogState::new(identity(1, 2, None)), Vec::new()).await.unwrap_err();
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
}

#[tokio::test]
async fn a_write_that_would_leave_a_gap_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    let state = LogState { last: Index(5), ..LogState::new(identity(1, 2, None)) };
    let entry = Entry { id: LogId::new(1, 5), payload: Payload::Empty };
    let error = Wal::new(dir.path()).write(state, vec![entry]).await.unwrap_err();
    assert!(error.to_string().contains("gap"), "{error}");
}
