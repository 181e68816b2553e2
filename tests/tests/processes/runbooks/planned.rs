//! The deployment, and the runbooks for planned work.

use std::fs;
use std::os::unix::fs::symlink;

use serde_json::json;

use super::host::RAFTCTL;
use super::site::Site;
use crate::harness::{Load, wait_until};

pub(super) fn only_the_authority_s_clients_get_in(site: &mut Site) {
    assert_eq!(
        site.type_in(1, "retry kv db-3.example /kv/greeting 2> errors | tail -c 5"),
        "hello"
    );
    site.type_in(1, "certify admin");
    assert!(site.client(1).try_send("GET /status", "").is_err());
}

pub(super) fn nothing_that_is_set_aside_is_overwritten(site: &mut Site) {
    let lines = "set_aside d; for n in 1 2; do mkdir d; echo $n > d/f; set_aside d; done";
    assert_eq!(site.type_in(1, &format!("{lines}; [ ! -e d ]; sort d.old-*/d/f")), "1\n2\n");
}

pub(super) fn emptied_founders_found_nothing(site: &mut Site) {
    (1..=3).for_each(|host| site.host(host).crash());
    for host in 1..=3 {
        fs::remove_dir_all(site.host(host).directory()).unwrap();
        site.start(host);
    }
    (1..=3).for_each(|host| drop(site.client(host).status()));
    // It waits for a whole request timeout, which is several times what a founding takes.
    site.client(1).send("PUT /kv/key", "value").is(503);
    assert!((1..=3).all(|host| site.client(host).status()["cluster"].is_null()));
}

fn restart(site: &mut Site, host: u8) {
    site.turn_to("Restarting a node").run(host, "restart");
}

pub(super) fn a_rolling_restart_loses_nothing(site: &mut Site) {
    let clients = [1, 2, 3].map(|host| site.client(host));
    let load = Load::start(clients.to_vec());
    site.run(1, "/leader");
    for host in 1..=3 {
        load.advance(5);
        let before = site.host(host).process.as_ref().unwrap().pid();
        restart(site, host);
        assert_ne!(site.host(host).process.as_ref().unwrap().pid(), before);
    }
    load.finish().assert_kept_by(&clients[2..]);
    site.assert_whole(&[1, 2, 3]);
}

pub(super) fn a_node_joins_and_leaves(site: &mut Site) {
    for host in 1..=3 {
        site.turn_to("Joining and leaving").run(host, "sed");
        restart(site, host);
    }
    site.turn_to("Joining and leaving").run(1, "issue_node");
    site.add_host(4, 4);
    site.copy_certificates();
    site.run(4, "--peers");
    site.assert_whole(&[1, 2, 3, 4]);

    site.run(1, "/leave");
    assert!(site.host(1).process.as_mut().unwrap().wait().success());
    site.assert_whole(&[2, 3, 4]);
}

/// Both programs are this build. `scripts/upgrade-test` mixes real releases.
pub(super) fn a_program_is_replaced_and_put_back(site: &mut Site) {
    symlink(site.program.path(), site.path("raft-kv")).unwrap();
    symlink(RAFTCTL, site.path("raftctl")).unwrap();
    let old = fs::canonicalize(site.program.path()).unwrap();
    let runs_the_old = |site: &mut Site| {
        let pid = site.host(3).process.as_ref().unwrap().pid().as_raw_nonzero();
        fs::read_link(format!("/proc/{pid}/exe")).unwrap() == old
    };
    site.run(3, "install");
    restart(site, 3);
    assert!(!runs_the_old(site));
    site.write_through(3);

    site.turn_to("Upgrading").run(3, "raft-kv.previous /usr");
    restart(site, 3);
    assert!(runs_the_old(site));
    site.assert_whole(&[1, 2, 3]);
}

pub(super) fn the_authority_changes_with_no_restart(site: &mut Site) {
    let old_client = site.client(1);
    for step in ["new_authority", "issue_node", "mv new-ca.pem"] {
        site.run(1, step);
        site.copy_certificates();
        site.assert_whole(&[1, 2, 3]);
    }
    // One that trusts the nodes, and has a certificate from the old authority.
    site.type_in(
        1,
        "mkdir new; cp admin.* new; certify admin -CA old-ca.pem -CAkey old-ca.key \
        -addext basicConstraints=critical,CA:FALSE -addext extendedKeyUsage=clientAuth",
    );
    let leaked = site.client(1);
    site.type_in(1, "cp new/admin.* .");
    for client in [old_client, leaked] {
        wait_until("an old client to be shut out", || client.try_send("GET /status", "").is_err());
    }
    restart(site, 2);
    site.assert_whole(&[1, 2, 3]);
}

fn move_files(site: &mut Site, from: u8, to: u8) {
    let id = site.host(from).id;
    site.add_host(to, id);
    fs::remove_dir_all(site.host(to).path("/var")).unwrap();
    fs::rename(site.host(from).path("/var"), site.host(to).path("/var")).unwrap();
}

pub(super) fn a_node_moves(site: &mut Site) {
    site.run(3, "disable");
    move_files(site, 3, 5);
    site.run(1, "issue_node");
    site.copy_certificates();
    site.run(5, "PUT");
    site.assert_whole(&[1, 2, 5]);
    assert_eq!(site.client(1).status()["members"]["3"], site.ports.for_peers(5).to_string());
}

pub(super) fn all_nodes_move_at_once(site: &mut Site) {
    let hosts = [11, 12, 13];
    (1..=3).for_each(|host| site.host(host).crash());
    (1..=3).for_each(|host| move_files(site, host, 10 + host));
    site.run(1, "issue_node");
    site.copy_certificates();
    site.run_on_each(&hosts, "--moved");
    let [one, two, three] = hosts.map(|host| site.ports.for_peers(host).to_string());
    let members = json!({ "1": one, "2": two, "3": three });
    wait_until("the new addresses to be recorded", || {
        hosts.iter().all(|host| site.client(*host).status()["members"] == members)
    });

    site.run_on_each(&hosts, "db-1$id.example:7001\n");
    hosts.iter().for_each(|host| site.host(*host).stop());
    hosts.iter().for_each(|host| site.start(*host));
    site.assert_whole(&hosts);
}

pub(super) fn a_node_becomes_a_witness_and_full_again(site: &mut Site) {
    site.run(3, "s/$/ --witness/");
    site.write_through(1);
    assert_eq!(site.client(3).status()["witnesses"], json!([3]));

    site.host(3).stop();
    site.type_in(3, "sed -i 's/ --witness//' /etc/raft-kv/flags");
    site.start(3);
    assert!(site.outcome_of_start(3).unwrap_err().contains("its data is that of a witness"));
    site.type_in(3, "sed -i 's/$/ --witness/' /etc/raft-kv/flags");
    site.start(3);

    site.run(3, "s/ --witness//");
    site.assert_whole(&[1, 2, 3]);
}
