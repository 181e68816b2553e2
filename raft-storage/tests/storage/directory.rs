//! The log on the real file system, with its thread and its lock.

use std::path::Path;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;
use std::{fs, io};

use raft_proto::{Entry, Index, LogId, Payload};
use raft_storage::disk::{Disk, File, Lock, Mode, OsDisk};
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
    let mut state = LogState::new(identity(1, 2, None));
    state.last = Index(5);
    let entry = Entry { id: LogId::new(1, 5), payload: Payload::Empty };
    let error = Wal::new(dir.path()).write(state, vec![entry]).await.unwrap_err();
    assert!(error.to_string().contains("gap"), "{error}");
}

/// The real disk, on which nothing is deleted until the channel's sender is dropped.
#[derive(Debug)]
struct SlowToDelete(Mutex<mpsc::Receiver<()>>);

impl Disk for SlowToDelete {
    fn remove(&self, path: &Path) -> io::Result<()> {
        match self.0.lock().unwrap().recv_timeout(Duration::from_secs(30)) {
            Err(mpsc::RecvTimeoutError::Timeout) => Err(io::Error::other("a write waited")),
            _ => OsDisk.remove(path),
        }
    }
    fn open(&self, path: &Path, mode: Mode) -> io::Result<Arc<dyn File>> {
        OsDisk.open(path, mode)
    }
    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        OsDisk.list(dir)
    }
    fn create_dir(&self, dir: &Path) -> io::Result<bool> {
        OsDisk.create_dir(dir)
    }
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        OsDisk.rename(from, to)
    }
    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        OsDisk.sync_dir(dir)
    }
    fn lock(&self, dir: &Path) -> io::Result<Option<Lock>> {
        OsDisk.lock(dir)
    }
}

#[tokio::test]
async fn writes_do_not_wait_for_old_segments_to_be_deleted_but_closing_does() {
    let (dir, (hold, held)) = (tempfile::tempdir().unwrap(), mpsc::channel());
    let disk = Arc::new(SlowToDelete(Mutex::new(held)));
    let mut wal = Wal::new(dir.path()).segment_bytes(1).on_disk(disk);
    let mut state = LogState::new(identity(1, 2, None));
    for index in 1..=6 {
        let entry = Entry { id: LogId::new(1, index), payload: Payload::Empty };
        state.last = entry.id.index;
        if index == 5 {
            state.base = LogId::new(1, 4);
        }
        wal.write(state, vec![entry]).await.unwrap();
    }
    let segments = || fs::read_dir(dir.path()).unwrap().count() - 1;
    assert_eq!(segments(), 6);
    drop(hold);
    wal.close().await.unwrap();
    assert_eq!(segments(), 2);
}
