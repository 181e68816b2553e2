//! A network in a process that has run out of file descriptors.

use std::fs::File;
use std::process::Command;
use std::time::Duration;
use std::{env, thread};

use tokio::io::AsyncWriteExt;
use tokio::time::advance;

use crate::support::*;

/// Whether this test has a process to itself, with a low limit on open files. If not, it is run in
/// one, and must pass there.
pub(crate) fn runs_alone() -> bool {
    const ALONE: &str = "RAFT_TEST_ALONE";
    if env::var_os(ALONE).is_some() {
        return true;
    }
    let mut command = Command::new("sh");
    command.args(["-c", r#"ulimit -n 128 && exec "$@""#, "sh"]).arg(env::current_exe().unwrap());
    command.args(["--exact", thread::current().name().unwrap()]).env(ALONE, "1");
    let output = command.output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(report.contains("ok. 1 passed"), "{report}");
    false
}

/// Holds every descriptor that was free.
pub(crate) struct Hog(Vec<File>);

impl Hog {
    pub(crate) fn all() -> Hog {
        Hog(std::iter::from_fn(|| File::open("/dev/null").ok()).collect())
    }

    fn release(&mut self, count: usize) {
        self.0.truncate(self.0.len() - count);
    }
}

#[tokio::test]
async fn open_links_carry_on_and_new_ones_follow_once_descriptors_are_back() {
    if !runs_alone() {
        return;
    }
    let (mut a, mut b) = (Node::tcp(1).await, Node::tcp(2).await);
    a.send(&b, 0);
    b.packet().await;
    let hog = Hog::all();
    b.send(&a, 1);
    b.event(1, raft_net::LinkEvent::Unreachable).await;
    a.reach(&mut b, 2).await;
    drop(hog);
    b.reach(&mut a, 3).await;
    b.assert_never_down();
}

#[tokio::test]
async fn a_peer_that_gets_the_last_descriptor_keeps_it_for_its_handshake() {
    if !runs_alone() {
        return;
    }
    let (node, _frozen) = (Node::tcp(2).await, freeze_time());
    let mut hog = Hog::all();
    hog.release(2);
    let mut stream = connect(&node, b"").await;
    for _ in 0..20 {
        advance(Duration::from_millis(50)).await;
    }
    stream.write_all(&hello(1, 2)).await.unwrap();
    assert_eq!(read_handshake(&mut stream).await, ACCEPTED);
}
