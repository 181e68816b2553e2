//! The runbooks on a state machine that keeps a file outside the data directory.

use std::{fs, thread};

use super::rebuilding::{self, add_the_others, choose, note_place, number_after, start_first};
use super::site::{Program, Site};
use super::{failures, planned, tools};
use crate::harness::wait_until;

fn follow(section: &'static str, scenario: impl FnOnce(&mut Site)) {
    if let Some(shell) = tools::default_shell() {
        scenario(Site::deploy(shell, Program::FileKv).turn_to(section));
    }
}

#[test]
fn a_node_heals_from_a_lost_disk() {
    follow("Disk lost or corrupt", failures::a_node_heals_from_a_lost_disk);
}

#[test]
fn a_rolled_back_node_is_emptied() {
    follow("Rolled-back copy", failures::a_rolled_back_node_is_emptied);
}

#[test]
fn a_rival_is_backed_up_and_taken_back() {
    follow("Rival cluster", failures::a_rival_is_backed_up_and_taken_back);
}

#[test]
fn a_diverged_node_gets_the_leader_s_state() {
    follow("Divergence", failures::a_diverged_node_gets_the_leader_s_state);
}

#[test]
fn the_best_survivor_carries_on() {
    follow("Quorum lost", rebuilding::the_best_survivor_carries_on);
}

#[test]
fn a_backup_is_restored_over_a_used_directory() {
    follow("Backup and restore", rebuilding::a_backup_is_restored_over_a_used_directory);
}

#[test]
fn a_node_moves() {
    follow("Moving a node", planned::a_node_moves);
}

/// Commits a command with this key, and returns the last words of a node that it stops.
fn send_a_fatal_command(site: &mut Site, key: &str) -> String {
    let client = site.client(1);
    wait_until("the command to be taken", || {
        !client.try_send(&format!("PUT /kv/{key}"), "").is_ok_and(|reply| reply.code == 503)
    });
    // A node that did not learn of the commit needs the others back to reach the command.
    let mut logs = [None, None, None];
    wait_until("every node to stop", || {
        for (host, log) in (1..).zip(&mut logs) {
            if !site.host(host).is_running() {
                *log = Some(site.host(host).failure());
                site.start(host);
            }
        }
        logs.iter().all(Option::is_some)
    });
    logs[0].take().unwrap()
}

#[test]
fn a_command_that_panics_is_skipped() {
    follow("A command stops every node", |site| {
        let log = send_a_fatal_command(site, "panic");
        note_place(site, &log);
        let first = choose(site, &[1, 2, 3]);
        let shown = site.turn_to("A command stops every node").run(first, "show");
        assert!(shown.contains(r#"["panic",""]"#), "{shown}");
        site.run(first, "--command");
        start_first(site, first).unwrap();
        add_the_others(site, first);
    });
}

#[test]
fn a_command_that_aborts_is_found_and_skipped() {
    follow("A command stops every node", |site| {
        send_a_fatal_command(site, "abort");
        let first = choose(site, &[1, 2, 3]);
        let last = number_after("last index", &site.run(first, "inspect"));
        site.turn_to("A command stops every node");
        let found = (1..=last).rev().any(|entry| {
            site.set("entry", entry);
            site.run(first, "show").contains("abort")
        });
        assert!(found);
        site.run(first, "--all-commands");
        start_first(site, first).unwrap();
        add_the_others(site, first);
    });
}

#[test]
fn a_deposed_leader_s_state_is_not_taken_for_its_log_s() {
    follow("Quorum lost", |site| {
        let hold = [1, 2, 3].map(|host| site.host(host).path("/hold"));
        // Node 1 must stay in office, however busy the machine, while it gets a tail of its own.
        site.more_flags = &["--election-timeout-ms", "5000"];
        (1..=3).for_each(|host| site.host(host).stop());
        (1..=3).for_each(|host| site.start(host));
        site.settle();
        hold[1..].iter().for_each(|marker| fs::write(marker, "").unwrap());
        let last_index = |site: &Site, host| site.client(host).status()["last_index"].as_u64();
        for _ in 0..20 {
            let (client, before) = (site.client(1), last_index(site, 1));
            thread::spawn(move || client.try_send("PUT /kv/tail", "of node 1"));
            wait_until("the tail to grow", || last_index(site, 1) > before);
        }
        (1..=3).for_each(|host| site.host(host).crash());

        site.more_flags = &[];
        hold[1..].iter().for_each(|marker| fs::remove_file(marker).unwrap());
        (2..=3).for_each(|host| site.start(host));
        site.client(2).put("successor", "wrote this");
        fs::write(&hold[0], "").unwrap();
        site.start(1);
        let file = site.host(1).state_files().join("table.json");
        wait_until("node 1 to apply", || fs::read_to_string(&file).unwrap().contains("successor"));
        let applied_at_most = last_index(site, 2).unwrap();
        (1..=3).for_each(|host| site.host(host).crash());
        fs::remove_file(&hold[0]).unwrap();
        (2..=3).for_each(|host| fs::remove_dir_all(site.host(host).path("/var/lib")).unwrap());

        // By their indexes alone, the log accounts for the state.
        assert!(number_after("last index", &site.run(1, "inspect")) >= applied_at_most);
        site.run(1, "recover");
        start_first(site, 1).unwrap();
        add_the_others(site, 1);
        assert_eq!(site.client(1).get("tail").unwrap(), "of node 1");
        assert_eq!(site.client(1).get("successor"), None);
    });
}
