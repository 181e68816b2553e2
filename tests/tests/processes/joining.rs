//! Nodes that join by themselves. All have the same flags, but for their ids, ports and directories.

use std::{fs, thread};

use serde_json::json;

use crate::harness::{Client, Cluster, History, Load, Port, Process};
use crate::leaving::leave_at_once;

fn start_all(cluster: &mut Cluster, ids: &[u64], voters: &[u64]) {
    ids.iter().for_each(|id| cluster.start(*id));
    ids.iter().for_each(|id| drop(cluster.node(*id).insist("GET /ready", "").is(200)));
    cluster.wait_for_voters(voters);
}

#[test]
fn a_cluster_goes_from_three_to_five_and_back_again_under_load_and_loses_nothing() {
    const ALL: &[u64] = &[1, 2, 3, 4, 5];
    let mut cluster = Cluster::plan(3, &[Cluster::BRISK, "--join --snapshot-every 200"]);
    [4, 5].into_iter().for_each(|id| cluster.allot(id));
    cluster.found();
    let id_of_cluster = cluster.node(1).status()["cluster"].clone();
    let clients = Vec::from_iter(ALL.iter().map(|id| cluster.node(*id)));
    let (load, history) = (Load::start(clients.clone()), &History::new());
    let advance = || {
        load.advance(20);
        history.advance();
    };
    thread::scope(|scope| {
        let _stop = history.stop_on_drop();
        for node in &clients {
            scope.spawn(|| history.act(node.id, node, true));
        }
        advance();
        start_all(&mut cluster, &[4, 5], ALL);

        // In each round the leader leaves with one other node, and one of the two is emptied. Node
        // 1 is the founder that would found a second cluster.
        for (leader, other, emptied) in [(1, 4, 1), (5, 2, 5), (3, 1, 1)] {
            advance();
            cluster.elect(leader);
            leave_at_once(&mut cluster, &[leader, other]);
            let rest = ALL.iter().copied().filter(|id| ![leader, other].contains(id));
            cluster.wait_for_voters(&Vec::from_iter(rest));
            advance();
            fs::remove_dir_all(cluster.path(emptied)).unwrap();
            start_all(&mut cluster, &[leader, other], ALL);
        }

        // What is left has a quorum only if those that came back really vote.
        cluster.kill(&[2, 4]);
        advance();
        start_all(&mut cluster, &[2, 4], ALL);
    });
    load.finish().assert_kept_by(&clients);
    history.assert_linearizable();
    cluster.assert_same_state();
    for node in &clients {
        assert_eq!(node.status()["cluster"], id_of_cluster);
        assert!(!cluster.has_set_aside(node.id));
    }
}

#[test]
fn five_nodes_that_start_at_once_become_one_cluster() {
    let mut cluster = Cluster::plan(3, &[Cluster::BRISK, "--join --no-self-heal"]);
    start_all(&mut cluster, &[5, 4, 3, 2, 1], &[1, 2, 3, 4, 5]);
    // Either of these would keep the first release from being a member.
    let status = cluster.node(5).status();
    assert_eq!((&status["metadata"], &status["app_version"]), (&json!({}), &json!(0)));
}

#[test]
fn founders_that_have_all_left_come_back_empty_and_found_no_rival() {
    let mut cluster = Cluster::new(2, &["--election-timeout-ms 1000 --join"]);
    cluster.node(1).put("k", "v");
    start_all(&mut cluster, &[3], &[1, 2, 3]);
    leave_at_once(&mut cluster, &[1, 2]);
    [1, 2].iter().for_each(|id| fs::remove_dir_all(cluster.path(id)).unwrap());
    start_all(&mut cluster, &[1, 2], &[1, 2, 3]);
    assert_eq!(cluster.node(1).get("k").unwrap(), "v");
}

#[test]
fn a_cluster_without_the_flag_takes_no_one_in_and_the_node_says_why() {
    let mut cluster = Cluster::new(3, &[Cluster::BRISK]);
    cluster.allot(4);
    cluster.nodes.get_mut(&4).unwrap().flags.push("--join".into());
    cluster.start(4);
    cluster.node(4).waits_because("takes no one in");
    cluster.node(4).send("GET /ready", "").fails(503, "--join");
    cluster.process(4).wait_to_say("takes no one in");
    assert_eq!(cluster.node(1).status()["members"]["4"], json!(null));

    cluster.node(1).insist("PUT /members/4", cluster.address(4)).is(204);
    cluster.wait_for_voters(&[1, 2, 3, 4]);
}

#[test]
fn a_node_that_was_removed_comes_back_whether_it_was_running_or_down() {
    let mut cluster = Cluster::new(3, &[Cluster::BRISK, "--join"]);
    cluster.node(3).put("k", "before");
    cluster.node(1).insist("DELETE /members/3", "").is(204);
    cluster.exits(3, 0);
    start_all(&mut cluster, &[3], &[1, 2, 3]);

    cluster.kill(&[3]);
    cluster.node(1).insist("DELETE /members/3", "").is(204);
    cluster.node(1).put("k", "after");
    start_all(&mut cluster, &[3], &[1, 2, 3]);
    cluster.kill(&[1]);
    assert_eq!(cluster.node(3).get("k").unwrap(), "after");
}

#[test]
fn a_node_does_not_join_under_the_id_of_a_member() {
    let mut cluster = Cluster::new(1, &[Cluster::BRISK, "--join"]);
    start_all(&mut cluster, &[2], &[1, 2]);
    let http = Port::reserve();
    let mut command =
        cluster.stray(2, &cluster.path("twin"), "127.0.0.1:0", &http.address.to_string());
    let _twin = Process::spawn(command.args(["--peers", &cluster.peers()]));
    Client::new(2, http.address).waits_because("is a member already");
    assert_eq!(cluster.node(1).status()["members"]["2"], cluster.address(2));
    cluster.node(2).put("needs", "the vote of the first");
}
