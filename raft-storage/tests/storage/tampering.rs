//! Files that are deleted, moved or replaced under an open log.

use std::fs;
use std::io::Write;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use raft_proto::{ClusterId, Entry, LogId, Payload, SnapshotMeta};
use raft_storage::{LogState, LogStore, SnapshotHeader, StorageError, Wal};
use tempfile::TempDir;

use crate::model::identity;

const MANIFEST: &str = "raft.manifest";
const FIRST: &str = "raft-0000000000000000.wal";
const LAST: &str = "raft-0000000000000002.wal";
const SNAPSHOT: &str = "raft-0000000000000002-1.snap";

struct Open {
    wal: Wal,
    state: LogState,
    dir: PathBuf,
    _root: TempDir,
}

impl Open {
    /// A log of three segments and a snapshot, reached through a symbolic link. A segment holds
    /// four entries, so the last has room.
    async fn new() -> Open {
        let root = tempfile::tempdir().unwrap();
        fs::create_dir(root.path().join("volume")).unwrap();
        symlink("volume", root.path().join("link")).unwrap();
        let dir = root.path().join("link/data");
        let (wal, state) =
            (Wal::new(&dir).segment_bytes(4000), LogState::new(identity(1, 2, None)));
        let mut open = Open { wal, state, dir, _root: root };
        for _ in 0..8 {
            open.append().await.unwrap();
        }
        open.snapshot(2, b"state");
        open.append().await.unwrap();
        open.wal.check().await.unwrap();
        open
    }

    async fn append(&mut self) -> Result<(), StorageError> {
        self.state.last = self.state.last + 1;
        let payload = Payload::Command(vec![7; 1000].into());
        let entry = Entry { id: LogId::new(1, self.state.last), payload };
        self.wal.write(self.state, vec![entry]).await
    }

    fn snapshot(&mut self, index: u64, body: &[u8]) {
        let meta = SnapshotMeta { last: LogId::new(1, index), membership: Arc::default() };
        let header = SnapshotHeader { cluster: ClusterId(7), meta };
        let mut writer = self.wal.snapshots().create(&header).unwrap();
        writer.write_all(body).unwrap();
        self.state.snapshot = Some(writer.finish().unwrap().id().last);
    }
}

fn copy_files(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
    }
}

fn delete(path: &Path) {
    if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }.unwrap();
}

fn move_away(path: &Path) {
    fs::rename(path, path.with_extension("old")).unwrap();
}

fn replace_by_copy(path: &Path) {
    move_away(path);
    match path.with_extension("old") {
        old if old.is_dir() => copy_files(&old, path),
        old => drop(fs::copy(old, path).unwrap()),
    }
}

fn empty(path: &Path) {
    fs::write(path, "").unwrap();
}

fn zero(path: &Path) {
    fs::write(path, vec![0; fs::read(path).unwrap().len()]).unwrap();
}

#[track_caller]
fn assert_names(outcome: Result<(), StorageError>, name: &str, how: &str) {
    let expected = format!("{name} was {how} while the node was running");
    let error = outcome.expect_err(&expected).to_string();
    assert!(error.contains(&expected), "{error:?} does not say {expected:?}");
}

type Case = (&'static str, fn(&Path), &'static str);

/// What both a check and a write notice.
const AT_THE_TAIL: [Case; 5] = [
    ("data", delete, "deleted or moved"),
    ("data", move_away, "deleted or moved"),
    ("data", replace_by_copy, "replaced"),
    (LAST, delete, "deleted or moved"),
    (LAST, replace_by_copy, "replaced"),
];

async fn tampered(name: &str, tamper: fn(&Path)) -> Open {
    let open = Open::new().await;
    tamper(&if name == "data" { open.dir.clone() } else { open.dir.join(name) });
    open
}

#[tokio::test]
async fn a_check_names_the_file_that_a_restart_would_miss() {
    let elsewhere: [Case; 11] = [
        (MANIFEST, delete, "deleted or moved"),
        (MANIFEST, replace_by_copy, "replaced"),
        (MANIFEST, empty, "cut short"),
        (MANIFEST, zero, "overwritten"),
        (LAST, empty, "cut short"),
        (LAST, zero, "overwritten"),
        (FIRST, delete, "deleted or moved"),
        (FIRST, replace_by_copy, "replaced"),
        (FIRST, empty, "cut short"),
        (SNAPSHOT, delete, "deleted or moved"),
        (SNAPSHOT, empty, "replaced or damaged"),
    ];
    for (name, tamper, how) in AT_THE_TAIL.into_iter().chain(elsewhere) {
        assert_names(tampered(name, tamper).await.wal.check().await, name, how);
    }
}

#[tokio::test]
async fn a_write_to_a_lost_file_is_not_acknowledged() {
    for (name, tamper, how) in AT_THE_TAIL {
        assert_names(tampered(name, tamper).await.append().await, name, how);
    }
}

#[tokio::test]
async fn files_from_before_a_restart_are_checked_too() {
    for name in [FIRST, LAST, MANIFEST, SNAPSHOT] {
        let mut open = Open::new().await;
        open.wal.close().await.unwrap();
        let mut wal = Wal::new(&open.dir);
        wal.load().await.unwrap();
        wal.check().await.unwrap();
        delete(&open.dir.join(name));
        assert_names(wal.check().await, name, "deleted or moved");
    }
}

#[tokio::test]
async fn an_older_copy_put_over_the_files_is_noticed_though_writes_go_on() {
    let mut open = Open::new().await;
    let backup = open.dir.with_extension("backup");
    copy_files(&open.dir, &backup);
    open.append().await.unwrap();
    open.wal.check().await.unwrap();
    copy_files(&backup, &open.dir);
    open.append().await.unwrap();
    open.append().await.unwrap();
    assert_names(open.wal.check().await, LAST, "overwritten");
}

#[tokio::test]
async fn a_new_segment_overwrites_nothing_in_a_directory_that_took_the_logs_place() {
    let mut open = Open::new().await;
    for _ in 0..3 {
        open.append().await.unwrap();
    }
    move_away(&open.dir);
    fs::create_dir(&open.dir).unwrap();
    let theirs = open.dir.join("raft-0000000000000003.wal");
    fs::write(&theirs, "another node's").unwrap();
    assert_names(open.append().await, "data", "replaced");
    assert_eq!(fs::read(theirs).unwrap(), b"another node's");
}

#[tokio::test]
async fn the_nodes_own_changes_and_other_peoples_files_raise_no_alarm() {
    let mut open = Open::new().await;
    for round in 10..70 {
        fs::write(open.dir.join("notes"), "mine").unwrap();
        open.wal.check().await.unwrap();
        delete(&open.dir.join("notes"));
        if round % 7 == 0 {
            open.state.base = open.state.snapshot.unwrap();
            open.snapshot(round - 1, b"taken");
        }
        open.append().await.unwrap();
        open.wal.check().await.unwrap();
        let kept = open.state.snapshot.unwrap();
        open.wal.snapshots().prune(kept).unwrap();
        open.snapshot(kept.index.0, b"the same one, received");
    }
    assert!(!open.dir.join(FIRST).exists() && !open.dir.join(SNAPSHOT).exists());
    open.wal.check().await.unwrap();
}
