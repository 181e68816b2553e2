//! Hosts that disagree on `--shards`, and crashes while the shards are being created.

use super::{count, hosts, settle};
use crate::harness::{Cluster, Process, files_in, wait_until};

/// Host `id` must exit without serving a key.
#[track_caller]
fn assert_refuses(cluster: &mut Cluster, id: u64, words: &str) {
    let host = cluster.node(id);
    wait_until("the host to exit", || {
        if let Ok(reply) = host.try_send("PUT /kv/k", "misrouted") {
            reply.is(503);
        }
        !cluster.process(id).is_running()
    });
    let output = cluster.exits(id, 1);
    assert!(output.lines().last().unwrap().contains(words), "{output}");
}

#[test]
fn a_host_with_another_count_refuses_whatever_its_directory_holds() {
    let mut cluster = Cluster::plan(3, &[Cluster::BRISK]);
    (1..=3).for_each(|id| cluster.set_flags(id, "--shards 8"));
    (1..=3).for_each(|id| cluster.start(id));
    settle(&cluster);
    cluster.node(1).put("k", "v");

    cluster.kill(&[3]);
    for (shards, wiped) in [(4, false), (16, false), (1, true)] {
        if wiped {
            std::fs::remove_dir_all(cluster.path(3)).unwrap();
        }
        cluster.set_flags(3, &format!("--shards {shards}"));
        cluster.start(3);
        assert_refuses(&mut cluster, 3, &format!("--shards {shards}, and its cluster has 8"));
    }

    // Alone, it has only its own files to go by.
    cluster.stop(1);
    cluster.stop(2);
    cluster.set_flags(1, "--shards 9");
    cluster.start(1);
    assert_refuses(&mut cluster, 1, "--shards 9, and its cluster has 8");

    (1..=3).for_each(|id| cluster.set_flags(id, "--shards 8"));
    (1..=3).for_each(|id| cluster.start(id));
    settle(&cluster);
    assert_eq!(count(&cluster.node(3), "total"), 8);
    assert_eq!(cluster.node(3).get("k").unwrap(), "v");
}

#[test]
fn founders_that_disagree_create_nothing_until_they_agree() {
    let mut cluster = Cluster::plan(3, &[Cluster::BRISK, "--request-timeout-ms 300"]);
    for (id, flags) in [(1, "--shards 8"), (2, "--shards 8"), (3, "--shards 16")] {
        cluster.set_flags(id, flags);
        cluster.start(id);
    }
    cluster.node(1).waits_because("host 3 has --shards 16, and this one has 8");
    cluster.node(3).waits_because("has --shards 8, and this one has 16");
    for host in cluster.clients() {
        host.send("PUT /kv/k", "v").is(503);
        assert_eq!(count(&host, "total"), 0);
    }

    cluster.stop(3);
    cluster.set_flags(3, "--shards 8");
    cluster.start(3);
    settle(&cluster);
    assert_eq!(count(&cluster.node(3), "total"), 8);
}

#[test]
fn a_creation_that_a_crash_cut_short_is_finished_with_its_own_count() {
    const SHARDS: u64 = 300;
    let mut cluster = Cluster::plan(1, &[Cluster::BRISK]);
    cluster.set_flags(1, &format!("--shards {SHARDS}"));
    cluster.start(1);
    wait_until("the first shard", || count(&cluster.node(1), "total") > 0);
    cluster.kill(&[1]);

    cluster.set_flags(1, "--shards 2");
    cluster.start(1);
    assert_refuses(&mut cluster, 1, &format!("its cluster has {SHARDS}"));

    cluster.set_flags(1, &format!("--shards {SHARDS}"));
    cluster.start(1);
    cluster.node(1).insist("GET /ready", "").is(200);
    assert_eq!(["total", "led"].map(|name| count(&cluster.node(1), name)), [SHARDS; 2]);
    assert_eq!(cluster.node(1).get("k"), None);
}

#[test]
fn each_kind_of_directory_is_refused_as_the_other_and_left_untouched() {
    let lone = Cluster::new(1, &[Cluster::BRISK]);
    let host = hosts(1, &[Cluster::BRISK, "--shards 4"]);
    for (mut cluster, other_kind, words) in [(lone, "--shards 4", "lone node"), (host, "", "host")]
    {
        cluster.node(1).put("k", "v");
        cluster.stop(1);
        let before = files_in(&cluster.path(1));

        let mut other =
            Cluster::plan(1, &[]).stray(1, &cluster.path(1), "127.0.0.1:0", "127.0.0.1:0");
        Process::spawn(other.args(other_kind.split_whitespace())).assert_refused(&[words]);
        assert!(files_in(&cluster.path(1)) == before);

        cluster.start(1);
        assert_eq!(cluster.node(1).get("k").unwrap(), "v");
    }
}
