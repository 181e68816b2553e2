//! The binary, on real directories.

mod hosts;
mod skipping;
mod witnesses;

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use futures::executor::block_on;
use raft_proto::{
    Address, ClusterId, Entry, HardState, Index, LogId, Membership, Payload, Replica, SnapshotMeta,
    Term,
};
use raft_storage::{Identity, LogState, LogStore, SnapshotHeader, Wal};
use serde_json::{Value, json};
use tempfile::TempDir;

/// Node 2 of three in `node`, with a snapshot through 2 and entries through 4, and a `backup`.
fn survivor() -> TempDir {
    let root = tempfile::tempdir().unwrap();
    let mut wal = Wal::new(root.path().join("node"));
    block_on(wal.load()).unwrap();
    let voters = [1, 2, 3].map(|id| (Replica::new(id, id), format!("host:{id}").into()));
    let (last, membership) =
        (LogId::new(1, 2), Arc::new(Membership::of_voters(Membership::FOUNDING, voters)));
    let header = SnapshotHeader { cluster: ClusterId(7), meta: SnapshotMeta { last, membership } };
    let mut writer = wal.snapshots().create(&header).unwrap();
    writer.write_all(&[5; 1000]).unwrap();
    writer.finish().unwrap().export(&root.path().join("backup")).unwrap();

    let mut state = LogState::new(Identity::new(Replica::new(2, 2)));
    state.identity.cluster = Some(header.cluster);
    state.hard_state = HardState { term: Term(3), vote: None, commit: Index(3) };
    (state.snapshot, state.base, state.last) = (Some(last), last, Index(4));
    let entries = [3, 4].map(|index| Entry { id: LogId::new(2, index), payload: Payload::Empty });
    block_on(wal.write(state, entries.into())).unwrap();
    block_on(wal.close()).unwrap();
    root
}

/// Adds committed entries to the log in `node`.
fn append(root: &TempDir, payloads: impl IntoIterator<Item = Payload>) {
    let mut wal = Wal::new(root.path().join("node"));
    let mut state = block_on(wal.load()).unwrap().unwrap();
    let entries = payloads.into_iter().map(|payload| {
        state.last = state.last + 1;
        Entry { id: LogId::new(state.hard_state.term, state.last), payload }
    });
    let entries = entries.collect();
    state.hard_state.commit = state.last;
    block_on(wal.write(state, entries)).unwrap();
    block_on(wal.close()).unwrap();
}

/// What it printed: the output if it succeeded, and otherwise the error.
fn raftctl(root: &TempDir, arguments: &str) -> Result<String, String> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_raftctl"));
    let output = command.current_dir(root).args(arguments.split(' ')).output().unwrap();
    match output.status.success() {
        true => Ok(String::from_utf8(output.stdout).unwrap()),
        false => Err(String::from_utf8(output.stderr).unwrap()),
    }
}

fn exit_code(root: &TempDir, arguments: &str) -> i32 {
    let mut command = Command::new(env!("CARGO_BIN_EXE_raftctl"));
    command.current_dir(root).args(arguments.split(' ')).output().unwrap().status.code().unwrap()
}

fn inspect(root: &TempDir, path: &str) -> Value {
    serde_json::from_str(&raftctl(root, &format!("inspect {path} --json")).unwrap()).unwrap()
}

fn files(dir: &Path) -> BTreeMap<String, Vec<u8>> {
    let read = |entry: fs::DirEntry| {
        (entry.file_name().into_string().unwrap(), fs::read(entry.path()).unwrap())
    };
    fs::read_dir(dir).unwrap().map(|entry| read(entry.unwrap())).collect()
}

#[test]
fn looking_or_declining_changes_nothing() {
    let root = survivor();
    let before = files(&root.path().join("node"));
    let facts = inspect(&root, "node");
    assert_eq!(
        [&facts["id"], &facts["term"], &facts["commit"], &facts["last_index"]],
        [2, 3, 3, 4]
    );
    assert_eq!(facts["members"][2], json!({ "id": 3, "role": "voter", "address": "host:3" }));
    assert_eq!(inspect(&root, "backup")["snapshot"], facts["snapshot"]);
    assert!(raftctl(&root, "inspect node").unwrap().contains("last index      4"));
    raftctl(&root, "verify node").unwrap();
    assert!(raftctl(&root, "recover node").unwrap_err().contains("--yes"));
    raftctl(&root, "restore backup --data new --id 1 --address h:1").unwrap_err();
    raftctl(&root, "inspect new").unwrap_err();
    assert_eq!(files(&root.path().join("node")), before);
    assert!(!root.path().join("new").exists());
}

#[test]
fn verify_names_the_damaged_file_and_nothing_is_built_on_it() {
    for name in files(&survivor().path().join("node"))
        .into_keys()
        .map(|name| format!("node/{name}"))
        .chain(["backup".into()])
    {
        let root = survivor();
        let mut bytes = fs::read(root.path().join(&name)).unwrap();
        let at = bytes.iter().rposition(|byte| *byte != 0).unwrap() * 3 / 4;
        bytes[at] ^= 1;
        if name.ends_with("manifest") {
            // Either of its two copies is enough.
            bytes.chunks_mut(512).for_each(|copy| copy[20] ^= 1);
        }
        fs::write(root.path().join(&name), bytes).unwrap();
        let commands = match &name[..] {
            "backup" => ["verify backup", "restore backup --data new --id 1 --address h:1 --yes"],
            _ => ["verify node", "recover node --yes"],
        };
        for command in commands {
            let error = raftctl(&root, command).unwrap_err();
            assert!(error.contains(&format!("{name} is corrupt")), "{error}");
        }
    }
}

#[test]
fn a_directory_in_use_is_refused() {
    let root = survivor();
    let mut running = Wal::new(root.path().join("node"));
    block_on(running.load()).unwrap();
    for command in [
        "inspect node",
        "recover node --yes",
        "restore backup --data node --id 1 --address h:1 --yes",
    ] {
        assert!(raftctl(&root, command).unwrap_err().contains("in use"), "{command}");
    }
}

#[test]
fn restore_makes_a_new_cluster_of_one_and_overwrites_no_node() {
    let root = survivor();
    let restore = "restore backup --data new --id 9 --address h:9 --yes";
    raftctl(&root, restore).unwrap();
    raftctl(&root, "verify new").unwrap();
    let (old, new) = (inspect(&root, "node"), inspect(&root, "new"));
    assert_ne!(new["cluster"], old["cluster"]);
    assert_eq!(new["made_from"], json!({ "cluster": old["cluster"], "index": 2 }));
    assert_eq!(new["members"], json!([{ "id": 9, "role": "voter", "address": "h:9" }]));
    assert!(raftctl(&root, restore).unwrap_err().contains("already holds"));
}

#[test]
fn recover_keeps_the_whole_log_in_a_new_cluster_of_one() {
    let root = survivor();
    let old = inspect(&root, "node");
    assert!(raftctl(&root, "recover node --yes").unwrap().contains("commits the 1 entries"));
    let new = inspect(&root, "node");
    assert_ne!(new["cluster"], old["cluster"]);
    assert_eq!(
        [&new["term"], &new["commit"], &new["first_index"], &new["last_index"]],
        [4, 5, 3, 5]
    );
    assert_eq!(new["members"], json!([{ "id": 2, "role": "voter", "address": "host:2" }]));
}

#[test]
fn an_interrupted_restore_can_be_run_again() {
    let root = survivor();
    let dir = root.path().join("new");
    let mut wal = Wal::new(&dir);
    block_on(wal.load()).unwrap();
    block_on(wal.close()).unwrap();
    for kind in ["tmp", "snap"] {
        let leftover = dir.join(format!("raft-0000000000000002-1.{kind}"));
        fs::copy(root.path().join("backup"), leftover).unwrap();
    }
    raftctl(&root, "restore backup --data new --id 9 --address h:9 --yes").unwrap();
    raftctl(&root, "verify new").unwrap();
    assert_eq!(inspect(&root, "new")["members"][0]["id"], 9);
}

#[test]
fn restore_refuses_a_directory_with_the_remains_of_a_node_before_it_asks() {
    let root = survivor();
    let dir = root.path().join("node");
    for lost in [".manifest", ".wal"] {
        let name = files(&dir).into_keys().find(|name| name.ends_with(lost)).unwrap();
        fs::remove_file(dir.join(name)).unwrap();
        let before = files(&dir);
        let error = raftctl(&root, "restore backup --data node --id 1 --address h:1").unwrap_err();
        assert!(error.contains("choose an empty directory"), "{error}");
        assert_eq!(files(&dir), before);
    }
}

#[test]
fn an_address_that_tcp_cannot_dial_needs_a_flag() {
    let root = survivor();
    for command in ["restore backup --data new --id 9", "recover node"] {
        for address in ["junk", "0.0.0.0:7001", "::1:7001", "host:0"] {
            let error =
                raftctl(&root, &format!("{command} --address {address} --yes")).unwrap_err();
            assert!(error.contains("bad address") && error.contains("--other-network"), "{error}");
        }
        raftctl(&root, &format!("{command} --address junk --yes --other-network")).unwrap();
    }
}

#[test]
fn verify_mentions_files_that_were_set_aside() {
    let root = survivor();
    assert!(!raftctl(&root, "verify node").unwrap().contains("damaged-1"));
    fs::create_dir(root.path().join("node/damaged-1")).unwrap();
    assert!(raftctl(&root, "verify node").unwrap().contains("damaged-1"));
}

#[test]
fn the_exit_code_tells_damage_from_other_failures() {
    let root = survivor();
    let mut bytes = fs::read(root.path().join("backup")).unwrap();
    bytes[700] ^= 1;
    fs::write(root.path().join("backup"), bytes).unwrap();
    fs::remove_file(root.path().join("node/raft.manifest")).unwrap();
    let code = |path| exit_code(&root, &format!("verify {path}"));
    assert_eq!(["backup", "node", "absent", "--wrong"].map(code), [3, 3, 1, 2]);
}

#[test]
fn a_malformed_address_is_a_wrong_command_line() {
    let root = survivor();
    let too_long = format!("{} --other-network", "a".repeat(Address::MAX_LEN + 1));
    let skip = "skip node --entry 3 --command 1";
    for command in ["restore backup --data new --id 9", "recover node", skip] {
        for address in ["junk", "host:70000", &too_long] {
            assert_eq!(exit_code(&root, &format!("{command} --yes --address {address}")), 2);
        }
    }
}

#[test]
fn a_recovered_cluster_shares_only_what_was_known_to_be_committed() {
    let root = survivor();
    let plan = raftctl(&root, "recover node --yes").unwrap();
    assert!(plan.contains("files of its own, and they are ahead of index 3"), "{plan}");
    assert_eq!(inspect(&root, "node")["made_from"]["index"], 3);
}

#[test]
fn a_recovered_cluster_that_has_run_is_the_parent_of_the_next() {
    let root = survivor();
    raftctl(&root, "recover node --yes").unwrap();
    let first = inspect(&root, "node");
    append(&root, [Payload::Empty]);
    raftctl(&root, "recover node --yes").unwrap();
    let parent = json!({ "cluster": first["cluster"], "index": 6 });
    assert_eq!(inspect(&root, "node")["made_from"], parent);
}

#[test]
fn further_recoveries_before_any_start_keep_the_first_parent() {
    let root = survivor();
    raftctl(&root, "recover node --address wrong:1 --yes").unwrap();
    raftctl(&root, "restore backup --data new --id 9 --address wrong:1 --yes").unwrap();
    for (dir, index) in [("node", 3), ("new", 2)].repeat(2) {
        raftctl(&root, &format!("recover {dir} --address right:1 --yes")).unwrap();
        let parent = json!({ "cluster": ClusterId(7).to_string(), "index": index });
        assert_eq!(inspect(&root, dir)["made_from"], parent);
    }
}
