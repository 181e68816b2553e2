//! Nodes that an operator adds, removes and moves.

use serde_json::json;

use crate::harness::{Client, Cluster, Load, Port, Process, wait_until};

#[test]
fn three_new_nodes_replace_the_founders_under_load() {
    let mut cluster = Cluster::new(3, &[Cluster::BRISK, "--snapshot-every 25"]);
    let load = Load::start(cluster.clients());
    wait_until("compaction", || {
        cluster.clients().iter().all(|node| node.status()["first_index"].as_u64() > Some(10))
    });
    for (old, new) in [(1, 4), (2, 5), (3, 6)] {
        cluster.start(new);
        cluster.node(old).insist(&format!("PUT /members/{new}"), cluster.address(new)).is(204);
        wait_until("a snapshot", || {
            cluster.node(new).metric("raft_snapshots_installed_total") > 0.0
        });
        load.aim_at(cluster.clients());
        load.advance(30);

        cluster.elect(old);
        cluster.node(new).insist(&format!("DELETE /members/{old}"), "").is(204);
        cluster.exits(old, 0);
        load.advance(30);
    }
    cluster.wait_for_voters(&[4, 5, 6]);
    load.finish().assert_kept_by(&cluster.clients());
    cluster.assert_same_state();
}

#[test]
fn a_learner_serves_and_each_change_is_safe_to_repeat() {
    let mut cluster = Cluster::new(1, &[]);
    cluster.node(1).put("k", "v");
    cluster.start(2);
    let [one, two] = [1, 2].map(|id| cluster.node(id));
    for _ in 0..2 {
        one.insist("PUT /members/2?learner", cluster.address(2) + "\n").is(204);
        assert_eq!(one.status()["learners"], json!([2]));
    }
    assert_eq!(two.get("k").unwrap(), "v");
    two.put("through", "a learner");
    for _ in 0..2 {
        two.insist("PUT /members/2", cluster.address(2)).is(204);
        assert_eq!(two.status()["voters"], json!([1, 2]));
    }

    // The node that is removed is the one that has to answer.
    one.send("DELETE /members/1", "").is(204);
    cluster.exits(1, 0);
    two.insist("DELETE /members/1", "").is(204);
    two.insist("PUT /members/1", cluster.address(1)).fails(400, "removed");
    assert_eq!(two.get("through").unwrap(), "a learner");
}

#[test]
fn a_node_that_was_removed_while_down_exits_when_it_returns() {
    let mut cluster = Cluster::new(3, &[Cluster::BRISK]);
    cluster.kill(&[3]);
    cluster.node(2).insist("DELETE /members/3", "").is(204);
    cluster.start(3);
    assert!(cluster.exits(3, 0).contains("removed"));
}

#[test]
fn a_node_moves_to_another_address_with_its_data() {
    let mut cluster = Cluster::new(3, &[Cluster::BRISK]);
    cluster.stop(3);
    let _old_ports = cluster.nodes.remove(&3);
    cluster.start(3);
    cluster.node(1).insist("PUT /members/3", cluster.address(3)).is(204);
    cluster.kill(&[1]);
    cluster.node(3).put("k", "v");
    assert_eq!(cluster.node(2).status()["members"]["3"], cluster.address(3));
}

#[test]
fn a_second_process_with_a_live_id_displaces_no_one() {
    let mut cluster = Cluster::new(3, &["--election-timeout-ms 3000"]);
    let (listen, http) = (Port::reserve(), Port::reserve());
    let (address, twin) = (listen.address.to_string(), Client::new(2, http.address));
    let mut command = cluster.stray(2, &cluster.path("twin"), &address, &http.address.to_string());
    let _process = Process::spawn(command.args(["--peers", &cluster.peers()]));
    let load = Load::start(cluster.clients());
    twin.waits_because(&format!("this very process at {}", cluster.address(2)));
    cluster.node(1).send("PUT /members/2", &address).fails(503, "still running");
    load.finish().assert_none_failed();

    assert_eq!(twin.status()["cluster"], json!(null));
    assert_eq!(cluster.node(1).status()["members"]["2"], cluster.address(2));
    cluster.kill(&[3]);
    cluster.node(2).put("needs", "the vote of the first");
}
