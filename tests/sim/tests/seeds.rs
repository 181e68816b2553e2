//! The library under the simulator, and the `raft-sim` command.

use std::process::{Command, Output};

use raft_testkit::sim::Simulator;

fn raft_sim(arguments: &[&str]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_raft-sim"));
    command.args(arguments).env_remove("RUST_LOG").output().expect("raft-sim starts")
}

fn last_line(output: &Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).lines().last().expect("there are totals").into()
}

#[track_caller]
fn assert_reaches_every_kind_of_event(simulator: Simulator, seeds: u64) {
    let report = simulator.jobs(2).run(0..seeds).unwrap();
    assert!(report.simulated.as_secs() >= seeds * 20);
    let (uncovered, events): (Vec<_>, Vec<_>) =
        report.tally.iter().partition(|(name, _)| name.starts_with("not covered"));
    assert!(uncovered.iter().map(|(_, count)| count).sum::<u64>() <= 2, "{uncovered:?}");
    let missed: Vec<_> = events.into_iter().filter(|(_, count)| *count == 0).collect();
    assert!(missed.is_empty(), "never reached: {missed:?}");
}

#[test]
fn a_slice_of_seeds_passes_and_reaches_every_kind_of_event() {
    assert_reaches_every_kind_of_event(Simulator::library(), 50);
}

#[test]
fn a_slice_of_seeds_with_hosts_passes_and_reaches_every_kind_of_event() {
    assert_reaches_every_kind_of_event(Simulator::hosts(), 24);
}

#[test]
fn a_replay_of_hosts_logs_the_same_run() {
    let replay = raft_sim(&["--hosts", "--replay", "7"]);
    assert!(String::from_utf8_lossy(&replay.stdout).contains("to create group"));
    assert_eq!(last_line(&replay), last_line(&raft_sim(&["--hosts", "--seeds", "7..8"])));
}

#[test]
fn separate_processes_give_the_same_hash_whatever_the_number_of_jobs() {
    let totals = last_line(&raft_sim(&["--seeds", "100..108"]));
    assert!(totals.starts_with("8 seeds passed"), "{totals}");
    assert_eq!(last_line(&raft_sim(&["--seeds", "100..108", "--jobs", "3"])), totals);
}

#[test]
fn a_replay_logs_the_same_run_and_another_seed_has_another_hash() {
    let replay = raft_sim(&["--replay", "7"]);
    assert!(String::from_utf8_lossy(&replay.stdout).contains("a leader is known"));
    assert_eq!(last_line(&replay), last_line(&raft_sim(&["--seeds", "7..8"])));
    let hash = |seed| Simulator::library().run(seed..seed + 1).unwrap().hash;
    assert_ne!(hash(7), hash(8));
}

#[test]
fn a_range_with_no_seeds_is_refused() {
    for seeds in ["5..5", "9..2", "7", "a..b"] {
        let output = raft_sim(&["--seeds", seeds]);
        assert!(!output.status.success());
        assert!(String::from_utf8_lossy(&output.stderr).contains("such as 0..1000"));
    }
}
