//! The runbooks that end in a new cluster.

use std::fs;

use super::failures::edit_commands;
use super::site::Site;

/// The number that follows the last `label` in `text`.
#[track_caller]
pub(super) fn number_after(label: &str, text: &str) -> u64 {
    let (_, rest) = text.rsplit_once(label).unwrap_or_else(|| panic!("no {label:?} in {text}"));
    rest.trim_start().split(|c: char| !c.is_ascii_digit()).next().unwrap().parse().unwrap()
}

/// Stops the nodes on these hosts, and returns the host whose log is the most complete.
pub(super) fn choose(site: &mut Site, hosts: &[u8]) -> u8 {
    let end_of_log = |host: &u8| {
        let facts = site.turn_to("Quorum lost").run(*host, "inspect");
        (number_after("last term", &facts), number_after("last index", &facts))
    };
    hosts.iter().copied().max_by_key(end_of_log).unwrap()
}

/// Starts the one node of a new cluster, and rebuilds its state files if it asks for that.
pub(super) fn start_first(site: &mut Site, first: u8) -> Result<(), String> {
    site.turn_to("Growing a new cluster").run(first, "systemctl start");
    match site.outcome_of_start(first) {
        Err(log) if log.contains("the state machine cannot start") => {
            assert!(log.contains("files"), "{log}");
            site.run(first, "set_aside /var/lib/app");
            site.outcome_of_start(first)
        }
        outcome => outcome,
    }
}

pub(super) fn add_the_others(site: &mut Site, first: u8) {
    site.turn_to("Growing a new cluster").set("first", first);
    for host in (1..=3).filter(|host| *host != first) {
        site.run(host, "PUT");
    }
    site.assert_whole(&[1, 2, 3]);
}

/// Takes the two numbers from a node's last words.
#[track_caller]
pub(super) fn note_place(site: &mut Site, log: &str) {
    let (before, _) = log.rsplit_once(" of entry ").unwrap_or_else(|| panic!("no place in {log}"));
    site.set("command", number_after("command ", before));
    site.set("entry", number_after(" of entry ", log));
}

pub(super) fn the_best_survivor_carries_on(site: &mut Site) {
    // The last writes reach nodes 1 and 2 alone. Node 1 is then lost, and node 3 is behind.
    site.host(3).crash();
    site.write_through(1);
    site.host(1).crash();
    fs::remove_dir_all(site.host(1).path("/var/lib")).unwrap();

    assert_eq!(choose(site, &[2, 3]), 2);
    site.run(2, "recover");
    start_first(site, 2).unwrap();
    add_the_others(site, 2);
}

pub(super) fn a_cluster_of_one_grows(site: &mut Site) {
    let first = choose(site, &[1, 2, 3]);
    site.run(first, "recover");
    start_first(site, first).unwrap();
    // The step for state files does no harm where it is not called for.
    site.run(first, "set_aside /var/lib/app");
    add_the_others(site, first);
}

pub(super) fn unreadable_commands_are_skipped(site: &mut Site) {
    site.client(1).put("bad-1", "");
    site.client(1).put("bad-2", "");
    site.write_through(1);
    site.settle();
    (1..=3).for_each(|host| site.host(host).crash());
    for host in 1..=3 {
        // As if a later version had written a kind of command that this one lacks.
        edit_commands(&site.host(host).directory(), b"\x00\x05bad-", b"\x63\x05bad-");
        site.start(host);
    }
    let logs = [1, 2, 3].map(|host| site.host(host).failure());
    note_place(site, &logs[0]);

    let first = choose(site, &[1, 2, 3]);
    assert!(site.turn_to("A command stops every node").run(first, "show").contains("bad-1"));
    assert!(site.run(first, "--command").contains("bad-1"));
    let mut further_skips = 0;
    while let Err(log) = start_first(site, first) {
        // More than one is needed only if a write had to be sent again.
        further_skips += 1;
        assert!(further_skips < 10, "{log}");
        note_place(site, &log);
        site.turn_to("A command stops every node").run(first, "--all-commands");
    }
    assert!(further_skips > 0);
    add_the_others(site, first);
}

pub(super) fn a_backup_is_restored_over_a_used_directory(site: &mut Site) {
    // The second round finds what the first has set aside.
    for round in 1..=2 {
        site.client(2).get("any");
        site.turn_to("Backup and restore").run(1, "/backup");
        site.client(1).put("later", "than the backup");
        site.run_on_each(&[1, 2, 3], "systemctl stop");
        let copy = site.host(1).path("/var/lib/raft-kv/kv.backup");
        fs::copy(site.path("kv.backup"), copy).unwrap();
        site.run(1, "raftctl restore");
        let whole =
            site.type_in(1, "for old in /var/lib/raft-kv/1.old-*/1; do raftctl verify $old; done");
        assert_eq!(whole.matches("is whole").count(), round);

        start_first(site, 1).unwrap();
        add_the_others(site, 1);
        assert!((1..=3).all(|host| site.client(host).get("later").is_none()));
    }
}
