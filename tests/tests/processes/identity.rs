//! One cluster, and one process for each member.

use std::fs;
use std::time::Duration;

use serde_json::{Value, json};

use crate::harness::{Client, Cluster, Port, Process, Proxy, files_in, wait_until};

const ALL: [u64; 5] = [1, 2, 3, 4, 5];
const FOUNDERS: [u64; 2] = [1, 2];

/// Founds a cluster with two nodes, grows it to five, and returns it with its id.
fn grown(flags: &str) -> (Cluster, Proxy, Value) {
    let mut cluster = Cluster::plan(5, &[flags]);
    let proxy = Proxy::in_front_of(&mut cluster);
    cluster.founders = FOUNDERS.into();
    cluster.found();
    for id in [3, 4, 5] {
        cluster.start(id);
        cluster.node(1).insist(&format!("PUT /members/{id}"), cluster.address(id)).is(204);
    }
    cluster.wait_for_voters(&ALL);
    cluster.node(1).put("k", "acknowledged");
    let id = cluster.node(1).status()["cluster"].clone();
    (cluster, proxy, id)
}

fn cut_the_founders_off(proxy: &Proxy) {
    let links = FOUNDERS.into_iter().flat_map(|founder| [3, 4, 5].map(|other| (founder, other)));
    proxy.cut(links.flat_map(|(one, other)| [(one, other), (other, one)]));
}

#[track_caller]
fn assert_founders_heal(cluster: &Cluster, id: &Value) {
    for node in FOUNDERS.map(|id| cluster.node(id)) {
        assert_eq!(node.get("k").as_deref(), Some("acknowledged"));
        assert_eq!(node.status()["cluster"], *id);
        node.insist("GET /ready", "").is(200);
    }
    cluster.wait_for_voters(&ALL);
}

fn warns_of(node: &Client, words: &str) -> bool {
    let warnings = node.status()["warnings"].as_array().unwrap().clone();
    warnings.iter().any(|warning| warning.as_str().unwrap().contains(words))
}

#[test]
fn wiped_founders_heal_into_the_cluster_that_they_founded() {
    // They listen for one election timeout, in which even a busy machine must get a word through.
    let (mut cluster, proxy, id) = grown("--election-timeout-ms 3000");
    for leader in [3, 1] {
        cluster.elect(leader);
        cut_the_founders_off(&proxy);
        cluster.wipe(&FOUNDERS);
        FOUNDERS.into_iter().for_each(|id| cluster.start(id));
        // The founders always find each other before the rest of the cluster finds them.
        std::thread::sleep(Duration::from_millis(500));
        proxy.cut([]);
        assert_founders_heal(&cluster, &id);
    }
}

#[test]
fn founders_that_are_told_never_to_found_wait_out_a_partition() {
    let (mut cluster, proxy, id) = grown("--election-timeout-ms 400 --request-timeout-ms 2000");
    cut_the_founders_off(&proxy);
    cluster.wipe(&FOUNDERS);
    for id in FOUNDERS {
        cluster.start_with(id, cluster.command(id).arg("--never-found"));
    }
    // Each write waits for five election timeouts, which is ample for a founding.
    for node in FOUNDERS.map(|id| cluster.node(id)) {
        node.send("PUT /kv/k", "in a second cluster").is(503);
        node.send("GET /ready", "").is(503);
        assert_eq!(node.status()["cluster"], json!(null));
    }
    proxy.cut([]);
    assert_founders_heal(&cluster, &id);
}

#[test]
fn a_second_cluster_that_was_founded_behind_a_partition_is_reported() {
    let (mut cluster, proxy, id) = grown(Cluster::BRISK);
    cut_the_founders_off(&proxy);
    cluster.wipe(&FOUNDERS);
    FOUNDERS.into_iter().for_each(|id| cluster.start(id));
    let (node, id) = (cluster.node(1), id.as_str().unwrap());
    node.put("k", "in a second cluster");

    proxy.cut([]);
    wait_until("a warning", || warns_of(&node, id) && node.metric("raft_warnings") > 0.0);
    cluster.process(1).wait_to_say(id);
    assert_eq!(cluster.node(3).get("k").unwrap(), "acknowledged");
}

#[test]
fn a_running_copy_of_a_member_does_not_keep_it_from_healing() {
    let mut cluster = Cluster::new(3, &[]);
    cluster.node(1).put("k", "v");
    cluster.stop(3);
    let copy = cluster.path("copy");
    fs::create_dir(&copy).unwrap();
    for (path, bytes) in files_in(&cluster.path(3)) {
        fs::write(copy.join(path.file_name().unwrap()), bytes).unwrap();
    }
    cluster.start(3);
    let port = Port::reserve();
    let address = port.address.to_string();
    let mut process = Process::spawn(&mut cluster.stray(3, &copy, &address, "127.0.0.1:0"));
    process.wait_to_say("clients on");
    let wait_to_name_the_copy = |cluster: &Cluster| {
        wait_until("the leader to name the copy", || {
            warns_of(&cluster.node(cluster.leader()), &address)
        });
    };
    wait_to_name_the_copy(&cluster);

    cluster.wipe(&[3]);
    cluster.start(3);
    cluster.node(1).insist("PUT /members/3", cluster.address(3)).is(204);
    let status = cluster.node(3).status();
    assert!(status["applied"].as_u64() > Some(0), "204 for an empty node: {status}");
    cluster.node(3).insist("GET /ready", "").is(200);
    wait_to_name_the_copy(&cluster);
    cluster.kill(&[2]);
    cluster.node(3).put("needs", "the vote of the real node 3");
    assert_eq!(cluster.node(3).get("k").unwrap(), "v");
}

#[test]
fn a_cluster_whose_addresses_have_all_changed_is_told_where_it_is() {
    let mut cluster = Cluster::new(3, &[Cluster::BRISK]);
    cluster.node(1).put("k", "v");
    cluster.kill(&[1, 2, 3]);
    let _old_ports = std::mem::take(&mut cluster.nodes);
    (1..=3).for_each(|id| cluster.allot(id));
    for id in 1..=3 {
        cluster.start_with(id, cluster.command(id).args(["--moved", &cluster.peers()]));
    }
    assert_eq!(cluster.node(2).get("k").unwrap(), "v");
    let members =
        json!({"1": cluster.address(1), "2": cluster.address(2), "3": cluster.address(3)});
    wait_until("the new addresses", || {
        cluster.clients().iter().all(|node| node.status()["members"] == members)
    });

    cluster.node(1).put("once", "they are stored");
    (1..=3).for_each(|id| cluster.stop(id));
    (1..=3).for_each(|id| cluster.start(id));
    cluster.node(3).put("flag", "is no longer needed");
}
