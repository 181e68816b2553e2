//! `raft-kv demo`.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::harness::{Client, Process, raft_kv, wait_until};

fn demo(flags: &[&str]) -> (TempDir, Process) {
    let dir = tempfile::tempdir().unwrap();
    let demo = Process::spawn(raft_kv().arg("demo").args(flags).env("TMPDIR", dir.path()));
    (dir, demo)
}

/// How many processes have `dir` on their command line.
fn nodes_in(dir: &Path) -> usize {
    let processes = fs::read_dir("/proc").unwrap().flatten();
    let lines = processes.filter_map(|entry| fs::read_to_string(entry.path().join("cmdline")).ok());
    lines.filter(|line| line.contains(dir.to_str().unwrap())).count()
}

#[track_caller]
fn assert_nothing_left(dir: &Path) {
    assert_eq!(nodes_in(dir), 0);
    assert_eq!(fs::read_dir(dir).unwrap().count(), 0);
}

#[test]
fn the_demo_fails_over_and_cleans_up() {
    let (dir, mut demo) = demo(&[]);
    assert!(demo.wait().success());
    assert!(demo.output().contains("Nothing was lost"));
    assert_nothing_left(dir.path());
}

#[test]
fn a_kept_cluster_serves_until_ctrl_c() {
    let (dir, mut demo) = demo(&["--keep"]);
    demo.wait_to_say("/status");
    let output = demo.output();
    let url = output.lines().last().unwrap().trim().strip_prefix("curl http://").unwrap();
    let address: SocketAddr = url.strip_suffix("/status").unwrap().parse().unwrap();
    assert_eq!(Client::new(1, address).get("key-7").unwrap(), "value-7");
    assert_eq!(nodes_in(dir.path()), 3);

    demo.signal(Signal::INT);
    assert!(demo.wait().success());
    assert_nothing_left(dir.path());
}

#[test]
fn an_interrupted_demo_cleans_up() {
    for signal in [Signal::INT, Signal::TERM, Signal::HUP] {
        let (dir, mut demo) = demo(&["--keep"]);
        demo.wait_to_say("Started node 3");
        demo.signal(signal);
        assert!(demo.wait().code().is_some());
        assert_nothing_left(dir.path());
    }
}

#[test]
fn the_nodes_do_not_outlive_a_killed_demo() {
    let (dir, mut demo) = demo(&["--keep"]);
    wait_until("the nodes to start", || nodes_in(dir.path()) == 3);
    demo.signal(Signal::KILL);
    wait_until("the nodes to end", || nodes_in(dir.path()) == 0);
}
