//! The commands on the directories and the backups of real hosts.

use std::path::PathBuf;
use std::time::Duration;

use raft_actor::{
    Builder, Cause, Config, Encoding, Error, Host, HostBuilder, LocalNetwork, Node, Replicated,
};
use raft_proto::{GroupId, NodeId};
use raft_storage::{HostLog, Rebuild};
use serde::{Deserialize, Serialize};

use super::*;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Words(pub(super) Vec<String>);

impl Replicated for Words {
    type Command = String;
    type Output = usize;
    const ENCODING: Encoding = Encoding::Json;

    fn apply(&mut self, word: String) -> usize {
        self.0.push(word);
        self.0.len()
    }
}

fn brisk(config: &mut Config) {
    config.raft.heartbeat_interval = Duration::from_millis(25);
    config.raft.election_timeout = Duration::from_millis(250);
}

/// The host `id` keeps its data in `<prefix><id>`, and is at `h:<id>`.
pub(super) struct Site<'a> {
    root: &'a TempDir,
    prefix: &'static str,
    network: LocalNetwork,
}

impl<'a> Site<'a> {
    pub(super) fn new(root: &'a TempDir, prefix: &'static str) -> Site<'a> {
        Site { root, prefix, network: LocalNetwork::new() }
    }

    fn dir(&self, id: u64) -> PathBuf {
        self.root.path().join(format!("{}{id}", self.prefix))
    }

    pub(super) fn builder(&self, id: u64) -> HostBuilder<Words> {
        let builder = Host::builder(id).log(HostLog::new(self.dir(id)).segment_bytes(64 << 10));
        builder.network(self.network.endpoint(format!("h:{id}"))).configure(brisk)
    }

    /// For a lone node in the host's place.
    pub(super) fn node_builder(&self, id: u64) -> Builder<Words> {
        let builder = Node::builder(id).data_dir(self.dir(id));
        builder.network(self.network.endpoint(format!("h:{id}"))).configure(brisk)
    }

    async fn start(&self, id: u64) -> Host<Words> {
        self.builder(id).spawn(|_| async { Ok(Words::default()) }).await.unwrap()
    }

    async fn found(&self, count: u64) -> Vec<Host<Words>> {
        let mut hosts = Vec::new();
        for id in 1..=count {
            let builder = self.builder(id).founders((1..=count).map(|id| (id, format!("h:{id}"))));
            hosts.push(builder.spawn(|_| async { Ok(Words::default()) }).await.unwrap());
        }
        for host in &hosts {
            host.wait_until_ready().await.unwrap();
        }
        hosts
    }
}

pub(super) async fn write(host: &Host<Words>, group: u64, word: &str) {
    host.group(group).await.unwrap().propose(word.into()).await.unwrap();
}

pub(super) async fn words(host: &Host<Words>, group: u64) -> Vec<String> {
    host.group(group).await.unwrap().read(|words| words.0.clone()).await.unwrap()
}

async fn stop(hosts: impl IntoIterator<Item = Host<Words>>) {
    let hosts = Vec::from_iter(hosts);
    futures::future::try_join_all(hosts.iter().map(Host::shutdown)).await.unwrap();
}

pub(super) async fn until(what: &str, is_so: impl Fn() -> bool) {
    for _ in 0..3000 {
        if is_so() {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("it never came true that {what}");
}

/// Host 1, alone and stopped, with groups 1 to 3 and a `backup`. Group 9 is deleted, and group 2
/// has one more word than the backup.
async fn lone_host() -> TempDir {
    let root = tempfile::tempdir().unwrap();
    let host = Site::new(&root, "host").found(1).await.remove(0);
    for group in [1, 2, 3, 9] {
        host.create(group).await.unwrap();
        write(&host, group, &format!("word of {group}")).await;
    }
    host.delete(9).await.unwrap();
    host.backup(root.path().join("backup")).await.unwrap();
    write(&host, 2, "poison").await;
    until("group 9 is gone", || host.status().replicas.hosted == 3).await;
    stop([host]).await;
    root
}

pub(super) fn flip_last(path: &Path, needle: &str) {
    let mut bytes = fs::read(path).unwrap();
    let at = bytes.windows(needle.len()).rposition(|found| found == needle.as_bytes()).unwrap();
    bytes[at] ^= 1;
    fs::write(path, bytes).unwrap();
}

pub(super) fn assert_refused(root: &TempDir, command: &str, cause: &str) {
    let error = raftctl(root, command).unwrap_err();
    assert!(error.contains(cause), "{command}: {error}");
}

const SEGMENT: &str = "host1/host-0000000000000000.wal";
const RESTORE: &str = "--data new1 --id 1 --address h:1 --yes";

#[tokio::test]
async fn backups_of_several_hosts_restore_each_groups_newest_state_and_the_groups_grow_again() {
    let root = tempfile::tempdir().unwrap();
    let hosts = Site::new(&root, "host").found(3).await;
    let large = "large".repeat(20_000);
    for (group, on) in [(1, &[1, 2][..]), (2, &[2, 3]), (3, &[1]), (4, &[1])] {
        hosts[0].create_on(group, on.iter().copied()).await.unwrap();
    }
    write(&hosts[1], 1, "early").await;
    write(&hosts[2], 2, &large).await;
    write(&hosts[0], 3, "alone").await;
    let session = hosts[0].group(1).await.unwrap().open_session().await.unwrap();
    assert_eq!(hosts[0].backup(root.path().join("first")).await.unwrap(), [GroupId(2)]);
    hosts[0].delete(4).await.unwrap();
    assert_eq!(
        hosts[0].group(1).await.unwrap().propose_once(session, 1, "late".into()).await.unwrap(),
        2
    );
    assert_eq!(hosts[1].backup(root.path().join("second")).await.unwrap(), [GroupId(3)]);
    write(&hosts[0], 1, "too late").await;
    stop(hosts).await;

    assert_eq!(inspect(&root, "first")["held"], "1 3-4");
    assert_eq!(inspect(&root, "first")["lacking"], "2");
    assert_refused(&root, &format!("restore first {RESTORE}"), "holds group 2;");
    assert_refused(&root, &format!("restore second {RESTORE}"), "holds group 3;");
    assert!(!root.path().join("new1").exists());
    let partial = "restore first --data partial --id 1 --address h:1 --drop-missing --yes";
    assert!(raftctl(&root, partial).unwrap().contains("DROPS group 2,"));
    assert_eq!(inspect(&root, "partial")["held"], "1 3-4");
    raftctl(&root, &format!("restore second first {RESTORE}")).unwrap();
    raftctl(&root, "verify new1").unwrap();
    for group in ["1", "directory"] {
        let cluster = |dir| inspect(&root, &format!("{dir} --group {group}"))["cluster"].clone();
        assert_ne!(cluster("new1"), cluster("host1"));
    }

    let site = Site::new(&root, "new");
    let (first, second) = (site.start(1).await, site.start(2).await);
    assert_eq!(first.groups().await.unwrap(), [1, 2, 3].map(GroupId));
    assert_eq!(
        first.group(1).await.unwrap().propose_once(session, 1, "again".into()).await.unwrap(),
        2
    );
    assert!(first.create(4).await.unwrap_err().to_string().contains("was deleted"));
    first.add_host(2, "h:2").await.unwrap();
    let has_grown = |group| {
        second.locate(group).is_some_and(|it| it.replicas.len() == 2 && it.moving_to.is_none())
    };
    until("groups 1 and 2 have two replicas", || has_grown(1) && has_grown(2)).await;
    assert_eq!(words(&second, 1).await, ["early", "late"]);
    assert_eq!(words(&second, 2).await, [large]);
    assert_eq!(first.locate(3).unwrap().replicas.len(), 1);
    stop([first, second]).await;
}

#[tokio::test]
async fn a_backup_fails_by_name_and_leaves_no_file_if_a_group_cannot_be_read() {
    let root = tempfile::tempdir().unwrap();
    let builder =
        Host::builder(1).in_memory().configure(|it| it.request_timeout = Duration::from_secs(1));
    let open = |group| async move {
        if group == GroupId(7) { Err("no state".into()) } else { Ok(Words::default()) }
    };
    let host = builder.spawn(open).await.unwrap();
    host.create(1).await.unwrap();
    host.backup(root.path().join("whole")).await.unwrap();
    let before = files(root.path());
    for path in ["whole", "absent/backup"] {
        let error = host.backup(root.path().join(path)).await.unwrap_err();
        assert!(matches!(error, Error::NotApplied(Cause::Refused(_))), "{error}");
    }
    host.create(7).await.unwrap();
    let error = host.backup(root.path().join("partial")).await.unwrap_err().to_string();
    assert!(error.contains("group 7 cannot be read") && error.contains("no state"), "{error}");
    assert_eq!(files(root.path()), before);
}

#[tokio::test]
async fn looking_at_a_host_or_declining_changes_nothing() {
    let root = lone_host().await;
    let before = files(&root.path().join("host1"));
    let facts = inspect(&root, "host1");
    assert_eq!([&facts["kind"], &facts["held"]], ["host", "1-3"]);
    assert_eq!([&facts["id"], &facts["groups"], &facts["replicas"]], [1, 3, 3]);
    assert_eq!(facts["members"], json!([{ "id": 1, "role": "voter", "address": "h:1" }]));
    assert_eq!(inspect(&root, "backup")["cluster"], facts["cluster"]);
    let group = inspect(&root, "host1 --group 2");
    assert_eq!(inspect(&root, "backup --group 2")["snapshot"], group["snapshot"]);
    let show = format!("show host1 --group 2 --entry {}", group["last_index"]);
    assert!(raftctl(&root, &show).unwrap().contains("\"poison\""));
    for path in
        ["host1", "host1 --group 1", "host1 --group directory", "backup", "backup --group 3"]
    {
        assert!(raftctl(&root, &format!("verify {path}")).unwrap().contains("is whole"));
    }
    assert_refused(&root, "show host1 --entry 1", "pass --group");
    assert_refused(&root, "skip host1 --entry 1 --command 1 --yes", "pass --group");
    assert_refused(&root, "inspect host1 --group 8", "no replica of group 8");
    assert_refused(&root, "recover host1", "--yes");
    assert_refused(
        &root,
        "restore backup --data host1 --id 1 --address h:1 --yes",
        "already holds",
    );
    assert_refused(&survivor(), "inspect node --group 1", "not a host's directory");
    assert_eq!(exit_code(&root, "inspect host1 --group many"), 2);
    assert_eq!(files(&root.path().join("host1")), before);
}

#[tokio::test]
async fn restore_mixes_neither_kinds_nor_clusters_nor_damage() {
    let (root, other, node) = (lone_host().await, lone_host().await, survivor());
    fs::copy(other.path().join("backup"), root.path().join("other")).unwrap();
    fs::copy(node.path().join("backup"), root.path().join("lone")).unwrap();
    fs::copy(root.path().join("backup"), node.path().join("hosts")).unwrap();
    assert_refused(&root, &format!("restore backup other {RESTORE}"), "different clusters");
    assert_refused(&root, &format!("restore backup lone {RESTORE}"), "not a host's backup");
    assert_refused(&root, "restore lone --data host1 --id 1 --address h:1", "already holds");
    assert_refused(&node, "restore hosts --data node --id 2 --address h:1", "already holds");

    let (path, restore) = (root.path().join("backup"), format!("restore backup {RESTORE}"));
    let whole = fs::read(&path).unwrap();
    flip_last(&path, "word of 3");
    assert_refused(&root, "verify backup", "damage in group 3;");
    assert_eq!(exit_code(&root, &restore), 3);
    fs::write(&path, &whole[..whole.len() - 1]).unwrap();
    assert_eq!(["verify backup", &restore].map(|command| exit_code(&root, command)), [3, 3]);
    assert!(!root.path().join("new1").exists());
}

#[tokio::test]
async fn a_damaged_group_is_named_and_recover_drops_it_only_if_told_to() {
    let root = lone_host().await;
    flip_last(&root.path().join(SEGMENT), "poison");
    assert_refused(&root, "verify host1", "damage in group 2;");
    let codes = ["host1", "host1 --group 2", "host1 --group 1"]
        .map(|it| exit_code(&root, &format!("verify {it}")));
    assert_eq!(codes, [3, 3, 0]);
    assert_eq!(inspect(&root, "host1")["damaged"], json!([2]));

    let before = files(&root.path().join("host1"));
    assert_refused(&root, "recover host1 --yes", "no usable replica of group 2.");
    assert_eq!(files(&root.path().join("host1")), before);
    assert!(
        raftctl(&root, "recover host1 --yes --drop-missing").unwrap().contains("DROPS group 2,")
    );
    assert!(raftctl(&root, "verify host1").unwrap().contains("damaged-group-2-1"));
    let host = Site::new(&root, "host").start(1).await;
    assert_eq!(host.groups().await.unwrap(), [1, 3].map(GroupId));
    host.create(2).await.unwrap();
    assert_eq!(words(&host, 2).await, [""; 0]);
    assert_eq!(words(&host, 3).await, ["word of 3"]);
    stop([host]).await;
}

#[tokio::test]
async fn one_survivor_is_recovered_with_every_group_and_the_old_hosts_cannot_join() {
    let root = tempfile::tempdir().unwrap();
    let hosts = Site::new(&root, "host").found(3).await;
    for group in [1, 2] {
        hosts[0].create(group).await.unwrap();
        write(&hosts[0], group, "before").await;
        assert_eq!(words(&hosts[1], group).await, ["before"]);
    }
    stop(hosts).await;
    // A second run, as after a wrong address, does no harm.
    raftctl(&root, "recover host2 --address wrong:1 --yes").unwrap();
    raftctl(&root, "recover host2 --address h:2 --yes").unwrap();

    let site = Site::new(&root, "host");
    let (old, survivor, new) = (site.start(1).await, site.start(2).await, site.start(4).await);
    write(&survivor, 1, "after").await;
    assert_ne!(old.status().directory.cluster, survivor.status().directory.cluster);
    survivor.add_host(4, "h:4").await.unwrap();
    let has_grown = |group| new.locate(group).is_some_and(|it| it.replicas.contains(&NodeId(4)));
    until("the new host has both groups", || has_grown(1) && has_grown(2)).await;
    assert_eq!(words(&new, 1).await, ["before", "after"]);
    assert_eq!(words(&new, 2).await, ["before"]);
    assert!(survivor.status().hosts.keys().eq(&[NodeId(2), NodeId(4)]));
    old.abort();
    stop([survivor, new]).await;
}

#[tokio::test]
async fn skip_takes_a_command_out_of_one_group_and_keeps_the_others() {
    let root = lone_host().await;
    let entry = &inspect(&root, "host1 --group 2")["last_index"];
    let plan =
        raftctl(&root, &format!("skip host1 --group 2 --entry {entry} --command 1 --yes")).unwrap();
    assert!(
        plan.contains("In group 2:\nIt TAKES OUT command 1") && plan.contains("poison"),
        "{plan}"
    );
    let host = Site::new(&root, "host").start(1).await;
    for group in 1..=3 {
        assert_eq!(words(&host, group).await, [format!("word of {group}")]);
    }
    assert!(host.create(9).await.unwrap_err().to_string().contains("was deleted"));
    stop([host]).await;
}

#[tokio::test]
async fn no_host_starts_on_interrupted_work_and_only_the_same_command_finishes_it() {
    let (restore, recover) =
        ("restore backup --data host1 --id 1 --address h:1 --yes", "recover host1 --yes");
    for (work, same, other, count) in
        [(Rebuild::Restore, restore, recover, 1), (Rebuild::Recover, recover, restore, 2)]
    {
        let root = lone_host().await;
        let log = HostLog::new(root.path().join("host1"));
        log.open(NodeId(1), false).await.unwrap();
        log.mark(Some(work)).unwrap();
        log.close().await.unwrap();

        let site = Site::new(&root, "host");
        let refused = site.builder(1).spawn(|_| async { Ok(Words::default()) }).await.unwrap_err();
        assert!(refused.to_string().contains("did not finish"), "{refused}");
        assert_refused(&root, other, "did not finish");
        raftctl(&root, same).unwrap();
        let host = site.start(1).await;
        assert_eq!(words(&host, 2).await.len(), count);
        stop([host]).await;
    }
}

#[tokio::test]
async fn restore_passes_over_a_damaged_snapshot_and_says_so() {
    let root = lone_host().await;
    let host = Site::new(&root, "host").start(1).await;
    host.backup(root.path().join("later")).await.unwrap();
    stop([host]).await;
    flip_last(&root.path().join("later"), "poison");
    assert_refused(&root, &format!("restore later {RESTORE}"), "every snapshot of group 2 is");
    let partial = "restore later --data partial --id 1 --address h:1 --drop-missing --yes";
    assert!(raftctl(&root, partial).unwrap().contains("DROPS group 2,"));

    let plan = raftctl(&root, &format!("restore later backup {RESTORE}")).unwrap();
    assert!(plan.contains("DAMAGED snapshot of group 2,"), "{plan}");
    let host = Site::new(&root, "new").start(1).await;
    assert_eq!(words(&host, 2).await, ["word of 2"]);
    stop([host]).await;
}

async fn open_log(root: &TempDir) -> HostLog {
    let log = HostLog::new(root.path().join("host1")).segment_bytes(64 << 10);
    log.open(NodeId(1), false).await.unwrap();
    log
}

#[tokio::test]
async fn recover_uses_a_replica_that_has_not_caught_up_only_if_told_to() {
    let root = lone_host().await;
    // So a replica looks while it heals: its log names only its former self.
    let log = open_log(&root).await;
    for group in [GroupId(2), GroupId::DIRECTORY] {
        let mut store = log.store(group);
        let mut state = store.load().await.unwrap().unwrap();
        state.identity.replica = Replica::new(1, 77);
        store.write(state, Vec::new()).await.unwrap();
    }
    log.close().await.unwrap();

    let before = files(&root.path().join("host1"));
    let named = "the directory of groups, and group 2";
    assert_refused(&root, "recover host1 --yes --drop-missing", &format!("has left, {named}."));
    assert_eq!(files(&root.path().join("host1")), before);
    assert!(raftctl(&root, "export host1 --group 2 --data copy").unwrap().contains("NO VOTER"));
    let plan = raftctl(&root, "recover host1 --yes --keep-incomplete").unwrap();
    assert!(plan.contains(&format!("INCOMPLETE replica of {named},")), "{plan}");
    let host = Site::new(&root, "host").start(1).await;
    assert_eq!(words(&host, 2).await, ["word of 2", "poison"]);
    stop([host]).await;
}

#[tokio::test]
async fn a_host_whose_directory_of_groups_is_damaged_is_recovered_with_the_groups_that_it_holds() {
    let root = lone_host().await;
    flip_last(&root.path().join(SEGMENT), "Delete");
    assert_refused(&root, "recover host1 --yes", "no usable replica of the directory of groups.");
    assert_refused(&root, "recover host1 --yes --drop-missing", "pass --address");
    let plan = raftctl(&root, "recover host1 --yes --drop-missing --address h:1").unwrap();
    assert!(plan.contains("cannot be named"), "{plan}");
    let host = Site::new(&root, "host").start(1).await;
    assert_eq!(host.groups().await.unwrap(), [1, 2, 3].map(GroupId));
    assert_eq!(words(&host, 2).await, ["word of 2", "poison"]);
    stop([host]).await;
}

#[tokio::test]
async fn a_skip_that_is_run_again_after_a_crash_takes_out_one_command_in_all() {
    for has_written in [false, true] {
        let root = lone_host().await;
        let host = Site::new(&root, "host").start(1).await;
        let node = host.group(3).await.unwrap();
        tokio::try_join!(node.propose("bad".into()), node.propose("good".into())).unwrap();
        stop([host]).await;
        let entry = &inspect(&root, "host1 --group 3")["last_index"];
        let skip = format!("skip host1 --group 3 --entry {entry} --command 1 --yes");
        if has_written {
            raftctl(&root, &skip).unwrap();
        }
        let (log, group) = (open_log(&root).await, GroupId(3));
        let state = log.store(group).load().await.unwrap().unwrap();
        let cluster = state.identity.cluster.filter(|_| has_written).unwrap_or(ClusterId(7));
        log.mark(Some(Rebuild::Skip { group, cluster })).unwrap();
        log.close().await.unwrap();

        assert_eq!(raftctl(&root, &skip).unwrap().contains("TAKES OUT"), !has_written);
        let host = Site::new(&root, "host").start(1).await;
        assert_eq!(words(&host, 3).await, ["word of 3", "good"]);
        stop([host]).await;
    }
}

#[tokio::test]
async fn one_group_is_exported_mended_and_imported_while_the_others_run_on() {
    let root = tempfile::tempdir().unwrap();
    let site = Site::new(&root, "host");
    let mut hosts = site.found(3).await;
    hosts[0].create(1).await.unwrap();
    hosts[0].create_on(2, [3]).await.unwrap();
    // The log takes more than one page.
    let long = "long".repeat(150_000);
    write(&hosts[2], 2, "in the snapshot").await;
    hosts[2].backup(root.path().join("backup")).await.unwrap();
    for word in [&long, &long, "poison", "after"] {
        write(&hosts[2], 2, word).await;
    }
    stop(hosts.pop()).await;

    let before = files(&root.path().join("host3"));
    let entry = inspect(&root, "host3 --group 2")["last_index"].as_u64().unwrap() - 1;
    raftctl(&root, "export host3 --group 2 --data copy").unwrap();
    for to in ["copy", "host3"] {
        assert_refused(&root, &format!("export host3 --group 2 --data {to}"), "already holds");
    }
    assert_refused(&root, "export host3 --group 8 --data other", "no replica of group 8");
    assert_eq!(files(&root.path().join("host3")), before);
    write(&hosts[0], 1, "meanwhile").await;
    hosts.push(site.start(3).await);

    raftctl(&root, &format!("skip copy --entry {entry} --command 1 --yes")).unwrap();
    let copy = Node::builder(3).data_dir(root.path().join("copy"));
    let copy = copy.spawn(Words::default()).await.unwrap();
    hosts[0].import(20, copy.read(Words::clone).await.unwrap()).await.unwrap();
    hosts[0].delete(2).await.unwrap();
    assert!(words(&hosts[0], 20).await == ["in the snapshot", &long, &long, "after"]);
    assert_eq!(words(&hosts[1], 1).await, ["meanwhile"]);
    copy.shutdown().await.unwrap();
    stop(hosts).await;
}
