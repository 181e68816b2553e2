//! New clusters of hosts from backups or a survivor, made with `raftctl`.

use std::fs;

use super::{assert_same_state, count, four_hosts, is_on, key_where, settle};
use crate::harness::{Cluster, Load};
use crate::recovery::raftctl;

/// Host 1 is a cluster of its own. Hosts 2 and 3 start empty, and get their replicas.
fn grow(cluster: &mut Cluster) {
    cluster.founders.clear();
    cluster.start(1);
    for id in [2, 3] {
        fs::remove_dir_all(cluster.path(id)).unwrap();
        cluster.start(id);
        cluster.node(1).insist(&format!("PUT /members/{id}"), cluster.address(id)).is(204);
    }
    settle(cluster);
    assert_same_state(cluster);
}

#[test]
fn the_backups_of_all_hosts_make_a_new_cluster() {
    let mut cluster = four_hosts();
    let one = cluster.node(1);
    let load = Load::start(cluster.clients());
    load.advance(50);
    let writes = load.finish();
    let session = one.insist("POST /sessions?key=n", "").is(200).text();
    let increment = || one.in_session(&session, 1).insist("POST /kv/n/incr", "").is(200).text();
    assert_eq!(increment(), "1");
    for host in cluster.clients() {
        let backup = host.insist("POST /backup", "").is(200);
        assert!(
            backup.head.lines().any(|line| line == "raft-shards-lacking: 2"),
            "{}",
            backup.head
        );
        fs::write(cluster.path(format!("backup-{}", host.id)), backup.body).unwrap();
    }
    one.put("after", "the backups");
    cluster.kill(&[2, 3, 4]);
    cluster.wipe(&[1]);

    assert!(raftctl(&cluster, "verify backup-2"));
    let restore = |files: &str| {
        let address = cluster.address(1);
        raftctl(&cluster, &format!("restore {files} --data 1 --id 1 --address {address} --yes"))
    };
    assert!(!restore("backup-1"), "one of four hosts does not have every shard");
    assert!(restore("backup-1 backup-2 backup-3 backup-4"));

    grow(&mut cluster);
    writes.assert_kept_among(&cluster.clients());
    assert_eq!(increment(), "1");
    assert_eq!(one.get("after"), None);
}

#[test]
fn a_survivor_keeps_the_keys_that_it_has_and_the_lost_shards_come_back_empty() {
    let mut cluster = four_hosts();
    let one = cluster.node(1);
    let (kept, _) = key_where(&one, |at| is_on(at, 1));
    let (lost, _) = key_where(&one, |at| !is_on(at, 1));
    one.put(&lost, "elsewhere");
    one.put(&kept, "here");
    cluster.kill(&[2, 3, 4]);
    cluster.stop(1);

    assert!(!raftctl(&cluster, "recover 1 --yes"), "no one has agreed to lose shards");
    assert!(raftctl(&cluster, "recover 1 --drop-missing --yes"));

    // Six groups are left, and they must not pass for a cluster of six shards.
    let six = Cluster::plan(1, &[Cluster::BRISK, "--shards 6"]);
    cluster.start_with(1, &mut six.stray(1, &cluster.path(1), &cluster.address(1), "127.0.0.1:0"));
    assert!(cluster.exits(1, 1).contains("--shards 6, and its cluster has 8"));

    grow(&mut cluster);
    assert_eq!(count(&one, "total"), 8);
    assert_eq!([&kept, &lost].map(|key| cluster.node(3).get(key)), [Some("here".into()), None]);
}
