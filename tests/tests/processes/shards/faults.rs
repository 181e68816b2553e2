//! Faults on hosts with 64 shards, under load. No acknowledged write may be lost, and every answer is
//! checked for linearizability.

use std::fs;
use std::path::Path;
use std::thread;
use std::time::Duration;

use super::{assert_same_state, count, hosts, settle};
use crate::harness::{Cluster, History, Load, flip_bit_in};

/// Runs `faults` while clients use hosts 1 to `most`. It is handed a wait for more of their writes.
fn under_load(flags: &str, most: u64, faults: impl FnOnce(&mut Cluster, &dyn Fn())) -> Cluster {
    let mut cluster = hosts(3, &["--shards 64 --request-timeout-ms 1500", flags]);
    (4..=most).for_each(|id| cluster.allot(id));
    let mut all: Vec<_> = (1..=most).map(|id| cluster.node(id)).collect();
    all.iter_mut().for_each(|host| host.timeout = Duration::from_secs(3));
    let (load, history) = (Load::paced(all.clone(), Duration::from_millis(30)), &History::new());
    let advance = || {
        load.advance(32);
        history.advance();
    };
    thread::scope(|scope| {
        let _stop = history.stop_on_drop();
        for host in &all {
            scope.spawn(move || history.act(host.id, host, true));
        }
        advance();
        faults(&mut cluster, &advance);
        advance();
    });
    let writes = load.finish();
    settle(&cluster);
    writes.assert_kept_among(&cluster.clients());
    assert_same_state(&cluster);
    history.assert_linearizable();
    cluster
}

/// Only hosts 1 and 2 hold `value` when both die, and `damage` is done to host 2. It returns with host
/// 1 down, so that every shard needs the vote of host 2.
fn survive(cluster: &mut Cluster, value: &str, damage: impl FnOnce(&Path)) {
    cluster.node(2).put("k", value);
    cluster.kill(&[1, 2]);
    damage(&cluster.path(2));

    cluster.start(2);
    cluster.start(3);
    let reply = cluster.node(3).send("GET /kv/k", "");
    assert!(reply.code == 503 || reply.text() == value, "{}", reply.text());

    cluster.start(1);
    cluster.node(1).insist("GET /can-stop", "").is(200);
    cluster.kill(&[1]);
    assert_eq!(cluster.node(3).get("k").unwrap(), value);
}

/// One test, since founding and checking 64 shards takes as long as a fault.
#[test]
fn kills_a_flipped_bit_and_a_wiped_host_lose_nothing() {
    under_load("--snapshot-every 4", 3, |cluster, advance| {
        cluster.kill(&[1, 2, 3]);
        (1..=2).for_each(|id| cluster.start(id));
        advance();
        // Healing would hide a recovery that takes a crash for damage.
        assert_eq!([1, 2].map(|id| evidence(cluster, id)), [0, 0]);

        const MARKED: &str = "a bit of this is flipped";
        survive(cluster, MARKED, |dir| drop(flip_bit_in(dir, MARKED)));
        advance();
        assert_eq!([2, 3].map(|id| evidence(cluster, id)), [1, 0]);
        assert!(!cluster.has_set_aside(2), "the damage is confined to one shard");

        cluster.start(1);
        cluster.node(3).insist("GET /can-stop", "").is(200);
        cluster.kill(&[3]);
        survive(cluster, "this is wiped", |dir| fs::remove_dir_all(dir).unwrap());
        cluster.start(1);
    });
}

/// How often a host has set damaged data aside.
fn evidence(cluster: &Cluster, id: u64) -> usize {
    let names = fs::read_dir(cluster.path(id)).unwrap().map(|entry| entry.unwrap().file_name());
    names.filter(|name| name.to_string_lossy().starts_with("damaged-")).count()
}

#[test]
fn replacing_all_three_hosts_loses_nothing() {
    let cluster = under_load("--snapshot-every 4 --lease-reads", 6, |cluster, advance| {
        for (old, new) in [(1, 4), (2, 5), (3, 6)] {
            cluster.start(new);
            cluster.node(old).insist(&format!("PUT /members/{new}"), cluster.address(new)).is(204);
            // One is drained through itself, one through another host, and one after its death.
            let asked = cluster.node(if old == 1 { old } else { new });
            if old == 3 {
                cluster.kill(&[old]);
            }
            asked.insist(&format!("DELETE /members/{old}"), "").is(204);
            if old != 3 {
                cluster.exits(old, 0);
            }
            cluster.node(new).insist(&format!("DELETE /members/{old}"), "").is(204);
            advance();
        }
    });
    assert!((4..=6).all(|id| count(&cluster.node(id), "hosted") == 64));
}
