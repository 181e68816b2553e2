//! The runbooks for one node's failure.

use std::fs;
use std::path::Path;

use futures::executor::block_on;
use raft_actor::proto::Payload;
use raft_actor::storage::{LogStore, Wal};
use rustix::process::{Resource, Rlimit, prlimit};
use serde_json::json;

use super::host::copy_tree;
use super::site::{Program, Site};
use crate::harness::wait_until;

/// Changes bytes of a stopped node's commands, with good checksums, as no damage to a disk would.
pub(super) fn edit_commands(dir: &Path, from: &[u8], to: &[u8]) {
    let mut wal = Wal::new(dir);
    let state = block_on(wal.load()).unwrap().unwrap();
    let before = block_on(wal.read(state.indexes(), usize::MAX)).unwrap();
    let mut entries = before.clone();
    for entry in &mut entries {
        if let Payload::Command(payload) = &mut entry.payload {
            let mut bytes = payload.to_vec();
            while let Some(at) = bytes.windows(from.len()).position(|part| part == from) {
                bytes[at..at + from.len()].copy_from_slice(to);
            }
            *payload = bytes.into();
        }
    }
    assert!(entries != before, "no command holds {from:?}");
    block_on(wal.write(state, entries)).unwrap();
    block_on(wal.close()).unwrap();
}

fn empty(site: &mut Site, host: u8) {
    site.turn_to("Disk lost or corrupt").run(host, "set_aside /var/lib/raft-kv");
}

fn wait_for_warning(site: &Site, hosts: &[u8], words: &str) {
    wait_until(&format!("a warning that holds {words:?}"), || {
        hosts.iter().any(|host| site.client(*host).status()["warnings"].to_string().contains(words))
    });
}

pub(super) fn a_stopped_node_is_inspected(site: &mut Site) {
    site.host(3).stop();
    let output = site.run(3, "inspect");
    assert!(output.contains("last index") && output.contains("is whole"), "{output}");
}

pub(super) fn a_node_comes_back_or_is_replaced(site: &mut Site) {
    site.host(3).crash();
    site.write_through(1);
    site.run(3, "restart");
    site.assert_whole(&[1, 2, 3]);

    site.host(3).crash();
    site.run(1, "DELETE");
    site.add_host(4, 4);
    site.copy_certificates();
    site.run(4, "PUT");
    site.assert_whole(&[1, 2, 4]);
}

pub(super) fn a_node_heals_from_a_lost_disk(site: &mut Site) {
    // With no pause between them, as only a readiness that tells the truth allows.
    for host in 1..=3 {
        empty(site, host);
    }
    site.assert_whole(&[1, 2, 3]);
    site.run(2, "set_aside /var/lib/app");
    site.assert_whole(&[1, 2, 3]);
}

pub(super) fn a_node_rejoins_once_there_is_room(site: &mut Site) {
    let (client, limit) = (site.client(1), Some(256 << 10));
    let pid = site.host(3).process.as_ref().unwrap().pid();
    prlimit(Some(pid), Resource::Fsize, Rlimit { current: limit, maximum: limit }).unwrap();
    wait_until("the disk to fill", || {
        client.put("filler", [7; 32 << 10]);
        !site.host(3).is_running()
    });
    assert!(site.host(3).failure().contains("storage failed"));
    assert!(site.run(3, "du").contains("/var/lib/raft-kv/3"));
    site.turn_to("Node down").run(3, "restart");
    site.assert_whole(&[1, 2, 3]);
}

pub(super) fn writes_resume_without_the_absent_voter(site: &mut Site) {
    site.more_flags = &["--max-witness-bytes", "50000"];
    site.turn_to("Turning a node into a witness or back").run(2, "s/$/ --witness/");
    site.turn_to("Restarting a node").run(1, "/can-stop");
    site.host(3).crash();
    let client = site.client(1);
    wait_until("writes to be refused", || {
        let reply = client.send("PUT /kv/filler", [7; 10_000]);
        reply.code == 503 && reply.text().contains("the log that node 3 lacks")
    });
    wait_until("the gauge to show it", || client.metric("raft_witness_bytes") >= 50_000.0);
    assert!(client.get("filler").is_some());

    site.turn_to("Writes refused at the witness limit").run(3, "DELETE");
    site.write_through(1);
    assert_eq!(client.status()["voters"], json!([1, 2]));
}

pub(super) fn a_rolled_back_node_is_emptied(site: &mut Site) {
    let (files, copy) = (site.host(3).path("/var"), site.path("disk snapshot"));
    site.host(3).stop();
    copy_tree(&files, &copy);
    site.start(3);
    site.write_through(3);
    site.settle();
    site.host(3).crash();
    fs::remove_dir_all(&files).unwrap();
    fs::rename(copy, files).unwrap();
    site.start(3);

    empty(site, 3);
    site.assert_whole(&[1, 2, 3]);
}

pub(super) fn a_copy_is_named_and_stopped(site: &mut Site) {
    site.add_host(5, 3);
    site.copy_certificates();
    site.settle();
    site.host(3).stop();
    copy_tree(&site.host(3).path("/var"), &site.host(5).path("/var"));
    site.start(3);
    site.type_in(5, "flags --advertise db-5.example:7001; systemctl start raft-kv@3");
    wait_for_warning(site, &[1, 2, 3], &site.ports.for_peers(5).to_string());

    site.run(5, "disable");
    assert!(!site.host(5).is_running() && !site.host(5).directory().exists());
    site.assert_whole(&[1, 2, 3]);
}

pub(super) fn a_rival_is_backed_up_and_taken_back(site: &mut Site) {
    site.settle();
    (1..=3).for_each(|host| site.host(host).crash());
    fs::remove_dir_all(site.host(1).path("/var/lib")).unwrap();
    site.type_in(1, "flags --advertise db-1.example:7001 --peers 1=db-1.example:7001");
    site.start(1);
    site.client(1).put("rival", "write");
    (2..=3).for_each(|host| site.start(host));
    site.write_through(2);
    wait_for_warning(site, &[1], "cluster");

    site.run(1, "rival.backup");
    site.run(1, "set_aside");
    site.run(1, "--never-found");
    site.assert_whole(&[1, 2, 3]);
    assert_eq!(site.client(1).get("rival"), None);
    site.type_in(1, "raftctl verify rival.backup; grep -q rival rival.backup");
}

pub(super) fn a_diverged_node_gets_the_leader_s_state(site: &mut Site) {
    site.client(3).put("balance", "plenty");
    site.settle();
    site.client(3).get("balance");
    site.host(3).stop();
    match site.program {
        Program::RaftKv => edit_commands(&site.host(3).directory(), b"plenty", b"little"),
        Program::FileKv => {
            let file = site.host(3).state_files().join("table.json");
            fs::write(&file, fs::read_to_string(&file).unwrap().replace("plenty", "little"))
                .unwrap();
        }
    }
    site.start(3);
    assert_eq!(site.client(3).get("balance").unwrap(), "little");
    assert_eq!(site.diverged(&[1, 2, 3]), json!([3]));

    assert!(site.run(1, "/digests").contains("diverged"));
    site.run(1, "/leader");
    empty(site, 3);
    assert_eq!(site.client(3).get("balance").unwrap(), "plenty");
    site.assert_whole(&[1, 2, 3]);
}
