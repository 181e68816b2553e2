//! New clusters from a backup or a survivor, made with `raftctl`.

use std::fs;
use std::process::Command;

use serde_json::json;

use crate::harness::{Cluster, Load, Process, files_in};

/// Runs it in the directory that holds the nodes' directories, and returns whether it succeeded.
pub(crate) fn raftctl(cluster: &Cluster, arguments: &str) -> bool {
    let mut command = Command::new(env!("CARGO_BIN_EXE_raftctl-under-test"));
    let mut process =
        Process::spawn(command.current_dir(cluster.path("")).args(arguments.split(' ')));
    let succeeded = process.wait().success();
    print!("{}", process.output());
    succeeded
}

/// Node 1 leads a new cluster, and nodes 2 and 3 still have the old one's data.
fn shut_out_the_old_nodes_and_grow(cluster: &mut Cluster) {
    cluster.node(1).put("era", "new");
    cluster.start(2);
    cluster.start(3);
    cluster.node(2).put("era", "old");
    cluster.node(1).send("PUT /members/2", cluster.address(2)).fails(503, "belongs to cluster");
    assert_ne!(cluster.node(1).status()["cluster"], cluster.node(2).status()["cluster"]);
    assert_eq!(cluster.node(1).status()["members"], json!({"1": cluster.address(1)}));
    assert_eq!(cluster.node(1).get("era").unwrap(), "new");

    cluster.kill(&[2, 3]);
    cluster.founders.clear();
    for id in [2, 3] {
        fs::remove_dir_all(cluster.path(id)).unwrap();
        cluster.start(id);
        cluster.node(1).insist(&format!("PUT /members/{id}"), cluster.address(id)).is(204);
    }
    cluster.wait_for_voters(&[1, 2, 3]);
    cluster.assert_same_state();
    assert_eq!(cluster.node(3).get("era").unwrap(), "new");
}

#[test]
fn a_backup_makes_a_new_cluster_that_the_old_nodes_cannot_join() {
    let mut cluster = Cluster::new(3, &[Cluster::BRISK]);
    let load = Load::start(cluster.clients());
    load.advance(50);
    let writes = load.finish();
    fs::write(cluster.path("backup"), cluster.node(2).insist("POST /backup", "").is(200).body)
        .unwrap();
    cluster.node(1).put("after", "the backup");
    cluster.kill(&[1, 2, 3]);

    assert!(raftctl(&cluster, "verify backup"));
    let restore = format!("restore backup --data 1 --id 1 --address {} --yes", cluster.address(1));
    assert!(!raftctl(&cluster, &restore), "it must not replace a node's data");
    fs::remove_dir_all(cluster.path(1)).unwrap();
    assert!(raftctl(&cluster, &restore));
    cluster.start(1);

    shut_out_the_old_nodes_and_grow(&mut cluster);
    writes.assert_kept_by(&cluster.clients());
    assert_eq!(cluster.node(1).get("after"), None);
}

#[test]
fn one_survivor_makes_a_new_cluster_that_the_old_nodes_cannot_join() {
    let mut cluster = Cluster::new(3, &[Cluster::BRISK, "--snapshot-every 20"]);
    // Through node 1 alone, since only its own log survives.
    let load = Load::start(vec![cluster.node(1)]);
    load.advance(50);
    let writes = load.finish();
    cluster.kill(&[2, 3]);
    assert!(!raftctl(&cluster, "recover 1 --yes"), "the node is still running");
    cluster.stop(1);

    let before = files_in(&cluster.path(1));
    assert!(!raftctl(&cluster, "recover 1"), "no one has agreed");
    assert!(files_in(&cluster.path(1)) == before);
    assert!(raftctl(&cluster, "recover 1 --yes"));
    cluster.start(1);

    shut_out_the_old_nodes_and_grow(&mut cluster);
    writes.assert_kept_by(&cluster.clients());
}
