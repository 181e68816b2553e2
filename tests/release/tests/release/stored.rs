//! Data written in each format version must open in every later release.
//!
//! Files under `fixtures/` are never rewritten. For a new version, `WRITE_FIXTURES=1` adds a folder.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use raft_actor::storage::FORMAT_VERSION;
use raft_actor::{LocalNetwork, MemoryStore, Node, NodeId, Replicated, SessionId};
use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Words(pub(crate) Vec<String>);

impl Replicated for Words {
    type Command = String;
    type Output = usize;
    fn apply(&mut self, word: String) -> usize {
        self.0.push(word);
        self.0.len()
    }
}

pub(crate) fn fixture(version: u32) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("fixtures/format-{version}"))
}

/// The snapshot and the log after it each hold a session, commands and a membership change.
async fn write_fixture(dir: &Path) {
    let network = LocalNetwork::new();
    let builder = Node::builder(1).data_dir(dir.join("node")).network(network.endpoint("one"));
    let node = builder.founders([(1, "one")]).spawn(Words::default()).await.unwrap();
    let (mut sessions, mut learners) = (Vec::new(), Vec::new());
    for (id, [plain, once]) in [(2, ["in", "snapshot"]), (3, ["after", "it"])] {
        let builder = Node::builder(id).log_store(MemoryStore::new());
        let builder = builder.network(network.endpoint(format!("learner {id}")));
        learners.push(builder.spawn(Words::default()).await.unwrap());
        node.add_learner(id, format!("learner {id}")).await.unwrap();
        let session = node.open_session().await.unwrap();
        sessions.push(session.to_string());
        node.propose(plain.into()).await.unwrap();
        node.propose_once(session, 1, once.into()).await.unwrap();
        if id == 2 {
            node.backup(dir.join("backup")).await.unwrap();
        }
    }
    node.remove(2).await.unwrap();
    node.compare_digests().await.unwrap_err();
    node.shutdown().await.unwrap();
    // Opening the log again cuts off the zeros ahead of it, which keeps the fixture small.
    let mut wal = raft_actor::storage::Wal::new(dir.join("node"));
    raft_actor::storage::LogStore::load(&mut wal).await.unwrap();
    fs::write(dir.join("sessions"), sessions.join("\n")).unwrap();
}

async fn check(dir: &Path, words: &[&str], sessions: &[SessionId]) -> Node<Words> {
    let node = Node::builder(1).data_dir(dir).spawn(Words::default()).await.unwrap();
    for (session, first_answer) in sessions.iter().zip([2, 4]) {
        assert_eq!(node.propose_once(*session, 1, "again".into()).await.unwrap(), first_answer);
    }
    assert_eq!(node.read(|state| state.0.clone()).await.unwrap(), words);
    node
}

#[tokio::test]
async fn every_version_of_a_directory_and_a_backup_opens_whole() {
    if std::env::var_os("WRITE_FIXTURES").is_some() && !fixture(FORMAT_VERSION).exists() {
        write_fixture(&fixture(FORMAT_VERSION)).await;
    }
    for fixture in (1..=FORMAT_VERSION).map(fixture) {
        let sessions = fs::read_to_string(fixture.join("sessions")).unwrap();
        let sessions: Vec<_> = sessions.lines().map(|line| line.parse().unwrap()).collect();
        let (copy, restored) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        for file in fs::read_dir(fixture.join("node")).unwrap().map(Result::unwrap) {
            fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
        }
        let node = check(copy.path(), &["in", "snapshot", "after", "it"], &sessions).await;
        let status = node.status();
        assert_eq!((status.voters, status.learners), (vec![NodeId(1)], vec![NodeId(3)]));
        assert_eq!(status.members[&NodeId(3)].as_str(), "learner 3");
        node.shutdown().await.unwrap();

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
        check(restored.path(), &["in", "snapshot"], &sessions[..1]).await.shutdown().await.unwrap();
    }
}
