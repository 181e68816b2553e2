//! The commands on the data of real witnesses, and of the members beside them.

use raft_actor::{Config, Host, HostStatus, Node};
use raft_proto::{Change, NodeId};

use super::hosts::{Site, Words, assert_refused, flip_last, until, words, write};
use super::*;

/// Node 1 is preferred as the leader, and node 3 is a witness.
fn by_id(id: u64) -> impl Fn(&mut Config) {
    move |config| (config.priority, config.witness) = (if id == 1 { 7 } else { 0 }, id == 3)
}

fn founders() -> [(u64, String); 3] {
    [1, 2, 3].map(|id| (id, format!("h:{id}")))
}

fn members() -> Value {
    json!([
        { "id": 1, "role": "voter", "address": "h:1", "priority": 7 },
        { "id": 2, "role": "voter", "address": "h:2" },
        { "id": 3, "role": "voter", "address": "h:3", "witness": true },
    ])
}

/// The commands fail with the cause, and touch neither `dir` nor `out`.
fn assert_no_source(root: &TempDir, dir: &str, commands: &[&str]) {
    let before = files(&root.path().join(dir));
    commands.iter().for_each(|command| assert_refused(root, command, "a witness"));
    assert!(files(&root.path().join(dir)) == before && !root.path().join("out").exists());
}

/// Starts nodes 1 to 3, each as `by_id` has it. Without `founders`, node 1 adds the others.
async fn start_nodes(site: &Site<'_>, founders: &[(u64, String)]) -> Vec<Node<Words>> {
    let mut nodes = Vec::new();
    for id in 1..=3 {
        let builder = site.node_builder(id).configure(by_id(id)).founders(founders.to_vec());
        let builder = builder.configure(|it| it.snapshot_after_commands = Some(3));
        nodes.push(builder.spawn(Words::default()).await.unwrap());
    }
    // The witness comes first, so that it is for a while the only other member.
    for id in [3, 2].into_iter().filter(|_| founders.is_empty()) {
        nodes[0].add_voter(id, format!("h:{id}")).await.unwrap();
    }
    for node in &nodes {
        node.wait_until_ready().await.unwrap();
        until("the priority is recorded", || !node.status().priorities.is_empty()).await;
    }
    nodes
}

async fn stop_nodes(nodes: Vec<Node<Words>>) {
    futures::future::try_join_all(nodes.iter().map(Node::shutdown)).await.unwrap();
}

/// Stopped nodes in `node1` to `node3`, with a `backup` of these words.
async fn nodes_with(words: &[&str]) -> TempDir {
    let root = tempfile::tempdir().unwrap();
    let nodes = start_nodes(&Site::new(&root, "node"), &founders()).await;
    for word in words {
        nodes[0].propose(word.to_string()).await.unwrap();
    }
    let has_snapshot = |node: &Node<Words>| node.status().snapshot.is_some();
    until("all have snapshots", || words.is_empty() || nodes.iter().all(has_snapshot)).await;
    nodes[1].backup(root.path().join("backup")).await.unwrap();
    nodes[0].propose("poison".into()).await.unwrap();
    let last = nodes[0].status().last_index;
    until("all hold the log", || nodes.iter().all(|it| it.status().applied >= last)).await;
    stop_nodes(nodes).await;
    root
}

/// The last entry in `log` that holds the word "poison".
fn poisoned_entry(root: &TempDir, log: &str) -> u64 {
    let shows = |index: &u64| raftctl(root, &format!("show {log} --entry {index}")).unwrap();
    let last = inspect(root, log)["last_index"].as_u64().unwrap();
    (1..=last).rfind(|index| shows(index).contains("poison")).unwrap()
}

#[tokio::test]
async fn a_witness_can_be_looked_at_and_is_no_source_of_state() {
    for (words, has_snapshot) in [(&[][..], false), (&["a", "b", "c"], true)] {
        let root = nodes_with(words).await;
        for (path, is_witness) in [("node1", false), ("node3", true), ("backup", false)] {
            let facts = inspect(&root, path);
            assert_eq!((&facts["witness"], &facts["members"]), (&json!(is_witness), &members()));
            raftctl(&root, &format!("verify {path}")).unwrap();
        }
        let skip = |entry| format!("skip node3 --entry {entry} --command 1 --yes");
        let (skip, covered) = (skip(poisoned_entry(&root, "node3")), skip(1));
        assert_no_source(&root, "node3", &["recover node3 --yes", &skip, &covered]);

        let snapshot =
            files(&root.path().join("node3")).into_keys().find(|it| it.ends_with(".snap"));
        assert_eq!(snapshot.is_some(), has_snapshot);
        if let Some(file) = snapshot.map(|name| format!("node3/{name}")) {
            assert_eq!(inspect(&root, &file)["witness"], true);
            assert!(raftctl(&root, &format!("verify {file}")).unwrap().contains("is no backup"));
            let restore = format!("restore {file} --data out --id 1 --address h:1 --yes");
            assert_no_source(&root, "node3", &[&restore]);
        }
    }
}

#[test]
fn a_witness_is_known_by_its_incarnation_and_even_once_it_is_removed() {
    // The directory's own incarnation is 2.
    for (listed, is_witness) in [(2, true), (99, false)] {
        let root = survivor();
        let member = |id, incarnation| (Replica::new(id, incarnation), format!("host:{id}").into());
        let (earlier, later) = (LogId::new(3, 5), LogId::new(3, 6));
        let with_it = Membership::of_voters(earlier, [member(1, 1), member(2, listed)]);
        let with_it = with_it.changed(&[Change::set_witness(NodeId(2), true)]).unwrap();
        let without = Membership::of_voters(later, [member(1, 1)]);
        let entries = [Entry::membership(earlier, with_it), Entry::membership(later, without)];
        append(&root, entries.map(|entry| entry.payload));
        assert_eq!(inspect(&root, "node")["witness"], is_witness);
    }
}

#[tokio::test]
async fn a_cluster_that_is_rebuilt_from_a_full_node_takes_a_witness_and_a_priority_again() {
    for command in ["recover", "skip", "restore"] {
        let root = nodes_with(&["a", "b", "c"]).await;
        let (command, kept) = match command {
            "recover" => ("recover node1".into(), &["a", "b", "c", "poison"][..]),
            "skip" => {
                let entry = poisoned_entry(&root, "node1");
                (format!("skip node1 --entry {entry} --command 1"), &["a", "b", "c"][..])
            }
            _ => ("restore backup --data new1 --id 1 --address h:1".into(), &["a", "b", "c"][..]),
        };
        let plan = raftctl(&root, &format!("{command} --yes")).unwrap();
        if !command.starts_with("restore") {
            assert!(plan.contains("The witnesses [3] hold the old log too"), "{plan}");
            fs::rename(root.path().join("node1"), root.path().join("new1")).unwrap();
        }

        let site = Site::new(&root, "new");
        let as_witness = site.node_builder(1).configure(by_id(3)).spawn(Words::default()).await;
        assert!(as_witness.err().unwrap().to_string().contains("as a full replica"));
        let nodes = start_nodes(&site, &[]).await;
        assert_eq!(nodes[1].read(|it| it.0.clone()).await.unwrap(), kept);
        stop_nodes(nodes).await;
        assert_eq!(inspect(&root, "new2")["members"], members());
    }
}

/// As `start_nodes`, for hosts.
async fn start_hosts(site: &Site<'_>, founders: &[(u64, String)]) -> Vec<Host<Words>> {
    let mut hosts = Vec::new();
    for id in 1..=3 {
        let builder = site.builder(id).configure(by_id(id)).founders(founders.to_vec());
        hosts.push(builder.spawn(|_| async { Ok(Words::default()) }).await.unwrap());
    }
    for id in [3, 2].into_iter().filter(|_| founders.is_empty()) {
        hosts[0].add_host(id, format!("h:{id}")).await.unwrap();
    }
    for host in &hosts {
        host.wait_until_ready().await.unwrap();
        until("the priority is recorded", || !host.directory_status().priorities.is_empty()).await;
    }
    hosts
}

/// The leader goes last, so that it does not wait for a successor that is stopping too.
async fn stop_hosts(hosts: Vec<Host<Words>>) {
    for host in hosts.iter().rev() {
        host.shutdown().await.unwrap();
    }
}

async fn until_on_all(hosts: &[Host<Words>]) {
    let has_it = |status: HostStatus| {
        (status.replicas.hosted, status.replicas.unready, status.moving) == (1, 0, 0)
    };
    until("every host has the group", || hosts.iter().map(Host::status).all(has_it)).await;
}

/// Stopped hosts in `host1` to `host3`, with group 1 and a `backup` that lacks its last word.
async fn hosts_with_a_group() -> TempDir {
    let root = tempfile::tempdir().unwrap();
    let hosts = start_hosts(&Site::new(&root, "host"), &founders()).await;
    hosts[0].create(1).await.unwrap();
    until_on_all(&hosts).await;
    write(&hosts[0], 1, "a").await;
    hosts[1].backup(root.path().join("backup")).await.unwrap();
    write(&hosts[0], 1, "poison").await;
    stop_hosts(hosts).await;
    root
}

#[tokio::test]
async fn a_witness_host_can_be_looked_at_and_is_no_source_of_state() {
    let root = hosts_with_a_group().await;
    for (path, is_witness) in [("host1", false), ("host3", true)] {
        let facts = inspect(&root, path);
        assert_eq!((&facts["witness"], &facts["members"]), (&json!(is_witness), &members()));
        assert_eq!(inspect(&root, &format!("{path} --group 1"))["witness"], is_witness);
        raftctl(&root, &format!("verify {path}")).unwrap();
    }
    let commands = [
        "recover host3 --drop-missing --keep-incomplete --address h:3 --yes",
        "skip host3 --group 1 --entry 3 --command 1 --drop-missing --yes",
        "export host3 --group 1 --data out",
    ];
    assert_no_source(&root, "host3", &commands);

    flip_last(&root.path().join("host3/host-0000000000000000.wal"), "h:2");
    let facts = inspect(&root, "host3");
    assert_eq!((&facts["damaged"], &facts["witness"]), (&json!(["directory"]), &json!(true)));
    assert_no_source(&root, "host3", &commands);
}

#[tokio::test]
async fn a_witness_host_with_no_replicas_is_refused_too() {
    let root = tempfile::tempdir().unwrap();
    stop_hosts(start_hosts(&Site::new(&root, "host"), &founders()).await).await;
    assert_no_source(&root, "host3", &["recover host3 --drop-missing --yes"]);
}

#[tokio::test]
async fn hosts_that_are_rebuilt_from_a_full_one_take_a_witness_and_a_priority_again() {
    for is_skip in [true, false] {
        let root = hosts_with_a_group().await;
        if is_skip {
            let entry = poisoned_entry(&root, "host1 --group 1");
            let skip = format!("skip host1 --group 1 --entry {entry} --command 1 --yes");
            assert!(raftctl(&root, &skip).unwrap().contains("The witnesses [3]"));
            fs::rename(root.path().join("host1"), root.path().join("new1")).unwrap();
        } else {
            raftctl(&root, "restore backup --data new1 --id 1 --address h:1 --yes").unwrap();
        }
        let hosts = start_hosts(&Site::new(&root, "new"), &[]).await;
        until_on_all(&hosts).await;
        assert_eq!(words(&hosts[1], 1).await, ["a"]);
        stop_hosts(hosts).await;
        assert_eq!(inspect(&root, "new2")["members"], members());
        assert_eq!(inspect(&root, "new2 --group 1")["members"][2]["witness"], true);
    }
}

#[tokio::test]
async fn a_full_replica_of_a_group_with_a_witness_is_exported() {
    let root = hosts_with_a_group().await;
    raftctl(&root, "export host1 --group 1 --data out1").unwrap();
    let node = Site::new(&root, "out").node_builder(1).spawn(Words::default()).await.unwrap();
    assert_eq!(node.read(|it| it.0.clone()).await.unwrap(), ["a", "poison"]);
    node.shutdown().await.unwrap();
}
