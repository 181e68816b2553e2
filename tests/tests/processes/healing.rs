//! Disks that are lost, damaged or full.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Instant;

use rustix::process::{Resource, Rlimit, prlimit};

use crate::harness::{Cluster, Load, files_in, flip_bit_in, under_shell, wait_until};

const A: u64 = 1;
const B: u64 = 2;
const C: u64 = 3;
const VALUE: &str = "held by A and B alone";

/// Only A and B hold a write, both die, and `damage` is done to B. Returns the cluster once B
/// votes again, or nothing if `damage` finds nothing to do.
fn survive(damage: impl FnOnce(&Path) -> Option<String>) -> Option<Cluster> {
    // A read outlasts the election that B and C must not win.
    let flags = "--election-timeout-ms 300 --request-timeout-ms 1500 --snapshot-every 10";
    let mut cluster = Cluster::new(3, &[flags]);
    (0..12).for_each(|n| cluster.node(B).put(&format!("early-{n}"), "in the snapshot"));
    wait_until("a snapshot", || !cluster.node(B).status()["snapshot"].is_null());
    cluster.kill(&[C]);
    cluster.node(B).put("k", VALUE);
    cluster.kill(&[A, B]);
    let what = damage(&cluster.path(B))?;

    cluster.start(B);
    cluster.start(C);
    for id in [C, B] {
        let reply = cluster.node(id).send("GET /kv/k", "");
        assert!(reply.code == 503 || reply.text() == VALUE, "{what}: {}", reply.text());
    }

    let stale = cluster.node(B).send("GET /kv/early-0?read=stale", "");
    assert_ne!(stale.code, 404, "{what}: a node with no data cannot say that a key is absent");

    let returned = Instant::now();
    cluster.start(A);
    assert_eq!(cluster.node(B).get("k").unwrap(), VALUE, "{what}");
    let caught_up = Instant::now();
    cluster.wait_for_voters(&[A, B, C]);
    let (first, second) = (caught_up - returned, caught_up.elapsed());
    println!("{what}: B caught up {first:.2?} after A returned, and voted {second:.2?} later");

    cluster.assert_same_state();
    cluster.kill(&[A]);
    cluster.node(C).put("needs", "the vote of B");
    assert_eq!(cluster.node(C).get("k").unwrap(), VALUE, "{what}");
    Some(cluster)
}

#[test]
fn a_wiped_node_hides_no_write_and_votes_again() {
    survive(|dir| fs::remove_dir_all(dir).ok().map(|()| "wiped".into())).unwrap();
}

#[test]
fn a_flipped_bit_in_the_last_write_hides_nothing_and_the_file_is_kept() {
    let mut damaged = Vec::new();
    let mut cluster = survive(|dir| {
        damaged = flip_bit_in(dir, VALUE);
        Some("a bit flipped in the last write".into())
    })
    .unwrap();
    cluster.stop(B);
    assert!(cluster.has_set_aside(B));
    let kept: Vec<_> = files_in(&cluster.path(B)).into_iter().map(|(_, bytes)| bytes).collect();
    assert!(damaged.iter().all(|bytes| kept.contains(bytes)));
}

/// Harms each of B's files in turn, each time in a new cluster.
fn survive_for_each_file(verb: &str, harm: impl Fn(PathBuf, Vec<u8>)) {
    let survived = (0..).map_while(|place| {
        survive(|dir| {
            let (path, bytes) = files_in(dir).into_iter().nth(place)?;
            let what = format!("{} {verb}", path.strip_prefix(dir).unwrap().display());
            harm(path, bytes);
            Some(what)
        })
    });
    assert!(survived.count() >= 2, "there is a log and a snapshot at least");
}

#[test]
fn any_one_deleted_file_hides_no_write() {
    survive_for_each_file("deleted", |path, _| fs::remove_file(path).unwrap());
}

#[test]
fn any_one_damaged_file_hides_no_write() {
    survive_for_each_file("damaged", |path, mut bytes| {
        // The middle of what is in use, since a file may end in zeros that await later writes.
        match bytes.iter().rposition(|byte| *byte != 0) {
            Some(last) => bytes[last / 2] ^= 0x10,
            None => bytes.push(0x10),
        }
        fs::write(path, bytes).unwrap();
    });
}

#[test]
fn a_leader_whose_disk_fills_stops_and_rejoins_once_there_is_room() {
    let mut cluster = Cluster::plan(3, &[]);
    // With the signal ignored, a write beyond the limit fails as it would on a full disk.
    cluster.start_with(A, &mut under_shell("trap '' XFSZ", &cluster.command(A)));
    cluster.start(B);
    cluster.start(C);
    cluster.elect(A);
    let load = Load::start(cluster.clients());
    load.advance(20);

    let limit = Rlimit { current: Some(256 << 10), maximum: Some(256 << 10) };
    prlimit(Some(cluster.process(A).pid()), Resource::Fsize, limit).unwrap();
    wait_until("the disk to fill", || {
        cluster.node(B).put("filler", [7; 32 << 10]);
        !cluster.process(A).is_running()
    });
    let log = cluster.exits(A, 1);
    assert!(log.lines().last().unwrap().contains("storage failed"), "{log}");
    load.advance(20);

    cluster.start(A);
    cluster.elect(A);
    load.advance(20);
    load.finish().assert_kept_by(&cluster.clients());
    cluster.assert_same_state();
    assert!(!cluster.has_set_aside(A));
}
