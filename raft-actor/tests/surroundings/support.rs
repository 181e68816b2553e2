use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::process::Command;
use std::time::Duration;
use std::{env, thread};

use raft_actor::storage::Wal;
use raft_actor::{Builder, Node, Replicated};
use serde::{Deserialize, Serialize};

/// Keeps the highest number that it is given, so a proposal is safe to repeat.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Highest(pub(crate) u64);

impl Replicated for Highest {
    type Command = u64;
    type Output = ();

    fn apply(&mut self, number: u64) {
        self.0 = self.0.max(number);
    }
}

pub(crate) async fn soon<T>(work: impl Future<Output = T>) -> T {
    let outcome = tokio::time::timeout(Duration::from_secs(60), work).await;
    outcome.expect("the condition never came about")
}

pub(crate) async fn until(mut holds: impl FnMut() -> bool) {
    soon(async {
        while !holds() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
}

/// Proposes `number` until it commits. The node must keep running.
pub(crate) async fn commit(node: &Node<Highest>, number: u64) {
    soon(async {
        while let Err(error) = node.propose(number).await {
            assert!(node.status().stopped.is_none(), "{error}");
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
}

/// A node that starts a new segment every few writes, and takes a snapshot every ten commands.
pub(crate) fn busy_node(id: u64, dir: &Path) -> Builder<Highest> {
    Node::builder(id).log_store(Wal::new(dir).segment_bytes(500)).configure(|config| {
        config.snapshot_after_commands = Some(10);
        config.raft.election_timeout = Duration::from_millis(500);
        config.raft.heartbeat_interval = Duration::from_millis(50);
    })
}

pub(crate) fn listeners() -> ([TcpListener; 3], [SocketAddr; 3]) {
    let listeners = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let sockets = listeners.each_ref().map(|listener| listener.local_addr().unwrap());
    (listeners, sockets)
}

/// Whether this test has a process to itself, with a low limit on open files. If not, it is run in
/// one, and must pass there.
pub(crate) fn runs_alone() -> bool {
    const ALONE: &str = "RAFT_TEST_ALONE";
    if env::var_os(ALONE).is_some() {
        return true;
    }
    let mut command = Command::new("sh");
    command.args(["-c", r#"ulimit -n 256 && exec "$@""#, "sh"]).arg(env::current_exe().unwrap());
    command.args(["--exact", thread::current().name().unwrap()]).env(ALONE, "1");
    let output = command.output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(report.contains("ok. 1 passed"), "{report}");
    false
}
