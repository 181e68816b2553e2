//! A host's log keeps the contract of a store, and its data opens in every later release.
//!
//! Files under `fixtures/` are never rewritten. For a new version, `WRITE_FIXTURES=1` adds a folder.

use std::fs;
use std::path::Path;
use std::process::ExitCode;

use raft_actor::storage::{HOST_VERSION, HostLog};
use raft_actor::{GroupId, Host, NodeId};
use raft_testkit::conformance::check_log_store;

use crate::stored::{Words, fixture};

const FIRST_HOST_VERSION: u32 = 1001;
/// Small, so that a snapshot of 2 KiB is a file.
const SEGMENT_BYTES: u64 = 4 << 10;

#[tokio::test]
async fn a_groups_store_keeps_the_contract_in_memory_and_on_disk() {
    let dir = tempfile::tempdir().unwrap();
    for log in [HostLog::in_memory(), HostLog::new(dir.path()).segment_bytes(64 << 10)] {
        log.open(NodeId(1), false).await.unwrap();
        for group in [GroupId(0), GroupId::DIRECTORY] {
            check_log_store(|| log.store(group)).await.unwrap();
        }
        log.close().await.unwrap();
    }
}

async fn start(dir: &Path) -> Host<Words> {
    let log = HostLog::new(dir).segment_bytes(SEGMENT_BYTES);
    Host::builder(1).log(log).spawn(|_| async { Ok(Words::default()) }).await.unwrap()
}

fn first_word(group: u64) -> String {
    "word".repeat(if group == 2 { 500 } else { 1 })
}

/// Group 1 has its snapshot in the log, and group 2 in a file. Group 3 is deleted.
async fn write_fixture(dir: &Path) {
    let host = start(&dir.join("host")).await;
    for group in 1..=3 {
        host.create(group).await.unwrap();
        host.group(group).await.unwrap().propose(first_word(group)).await.unwrap();
    }
    host.delete(3).await.unwrap();
    host.backup(dir.join("backup")).await.unwrap();
    for group in 1..=2 {
        host.group(group).await.unwrap().propose("after".into()).await.unwrap();
    }
    host.shutdown().await.unwrap();
    // It holds only zeros, and is made again.
    fs::remove_file(dir.join("host/host.reserve")).unwrap();
}

async fn check(dir: &Path, later: &[&str]) {
    let host = start(dir).await;
    assert_eq!(host.groups().await.unwrap(), [GroupId(1), GroupId(2)]);
    for group in 1..=2 {
        let words = host.group(group).await.unwrap().read(|state| state.0.clone()).await.unwrap();
        assert_eq!(words[0], first_word(group));
        assert_eq!(words[1..], *later);
    }
    assert!(host.create(3).await.unwrap_err().to_string().contains("was deleted"));
    host.shutdown().await.unwrap();
}

#[tokio::test]
async fn every_version_of_a_hosts_directory_and_backup_opens_whole() {
    if std::env::var_os("WRITE_FIXTURES").is_some() && !fixture(HOST_VERSION).exists() {
        write_fixture(&fixture(HOST_VERSION)).await;
    }
    for fixture in (FIRST_HOST_VERSION..=HOST_VERSION).map(fixture) {
        let (copy, restored) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        for file in fs::read_dir(fixture.join("host")).unwrap().map(Result::unwrap) {
            fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
        }
        check(copy.path(), &["after"]).await;

        let (backup, data) = (fixture.join("backup"), restored.path().to_owned());
        let restore = std::thread::spawn(move || {
            let (backup, data) = (backup.to_str().unwrap(), data.to_str().unwrap());
            raftctl::run([
                "raftctl",
                "restore",
                backup,
                "--data",
                data,
                "--id=1",
                "--address=h:1",
                "--yes",
            ])
        });
        assert_eq!(restore.join().unwrap(), ExitCode::SUCCESS);
        check(restored.path(), &[]).await;
    }
}
