//! A group of `raft-kv` processes that keep their directories and ports across restarts.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use rustix::process::Signal;
use serde_json::json;
use tempfile::TempDir;

use super::{Client, Port, Process, raft_kv, wait_for, wait_until};

pub(crate) struct Cluster {
    // First, so that they end before their directories are deleted.
    running: BTreeMap<u64, Process>,
    pub(crate) nodes: BTreeMap<u64, Slot>,
    pub(crate) founders: Vec<u64>,
    pub(crate) tls: Option<Arc<rustls::ClientConfig>>,
    flags: Vec<String>,
    dir: TempDir,
}

pub(crate) struct Slot {
    pub(crate) listen: Port,
    pub(crate) http: Port,
    /// Where peers are told to reach it.
    pub(crate) address: SocketAddr,
    pub(crate) flags: Vec<String>,
}

impl Cluster {
    /// A timeout at which a busy machine causes no election, for tests that must see none.
    pub(crate) const STEADY: &str = "--election-timeout-ms 5000";
    /// A timeout for tests that wait for elections, and do not mind extra ones.
    pub(crate) const BRISK: &str = "--election-timeout-ms 400";

    /// Describes founders 1 to `size`, and starts none.
    pub(crate) fn plan(size: u64, flags: &[&str]) -> Cluster {
        let mut cluster = Cluster {
            running: BTreeMap::new(),
            nodes: BTreeMap::new(),
            founders: (1..=size).collect(),
            tls: None,
            flags: flags.iter().flat_map(|flags| flags.split(' ')).map(String::from).collect(),
            dir: tempfile::tempdir().unwrap(),
        };
        (1..=size).for_each(|id| cluster.allot(id));
        cluster
    }

    /// Starts founders 1 to `size`, and waits until all of them follow node 1.
    pub(crate) fn new(size: u64, flags: &[&str]) -> Cluster {
        let mut cluster = Cluster::plan(size, flags);
        cluster.found();
        cluster
    }

    pub(crate) fn found(&mut self) {
        self.founders.clone().into_iter().for_each(|id| self.start(id));
        self.elect(1);
    }

    /// Gives a node new ports.
    pub(crate) fn allot(&mut self, id: u64) {
        let (listen, http) = (Port::reserve(), Port::reserve());
        self.nodes.insert(id, Slot { address: listen.address, listen, http, flags: Vec::new() });
    }

    /// Gives one node flags of its own, in place of those that it had.
    pub(crate) fn set_flags(&mut self, id: u64, flags: &str) {
        if !self.nodes.contains_key(&id) {
            self.allot(id);
        }
        self.nodes.get_mut(&id).unwrap().flags =
            flags.split_whitespace().map(String::from).collect();
    }

    pub(crate) fn path(&self, name: impl ToString) -> PathBuf {
        self.dir.path().join(name.to_string())
    }

    pub(crate) fn has_set_aside(&self, id: u64) -> bool {
        self.path(id).join("damaged-1").exists()
    }

    pub(crate) fn address(&self, id: u64) -> String {
        self.nodes[&id].address.to_string()
    }

    pub(crate) fn peers(&self) -> String {
        let founders = self.founders.iter().map(|id| format!("{id}={}", self.address(*id)));
        founders.collect::<Vec<_>>().join(",")
    }

    /// The command line of a node that is on no list of this cluster's.
    pub(crate) fn stray(&self, id: u64, data: &Path, listen: &str, http: &str) -> Command {
        let mut command = raft_kv();
        command.args(["serve", "--stop-with-stdin", "--id", &id.to_string(), "--data"]).arg(data);
        command.args(["--listen", listen, "--http", http]).args(&self.flags);
        command
    }

    /// A node's usual command line.
    pub(crate) fn command(&self, id: u64) -> Command {
        let slot = &self.nodes[&id];
        let [listen, http] = [&slot.listen, &slot.http].map(|port| port.address.to_string());
        let mut command = self.stray(id, &self.path(id), &listen, &http);
        let joins = self.flags.iter().chain(&slot.flags).any(|flag| flag == "--join");
        if joins || self.founders.contains(&id) {
            command.args(["--peers", &self.peers()]);
        }
        if slot.address != slot.listen.address {
            command.args(["--advertise", &self.address(id)]);
        }
        command.args(&slot.flags);
        command
    }

    /// Returns once it listens.
    #[track_caller]
    pub(crate) fn start(&mut self, id: u64) {
        if !self.nodes.contains_key(&id) {
            self.allot(id);
        }
        self.start_with(id, &mut self.command(id));
    }

    #[track_caller]
    pub(crate) fn start_with(&mut self, id: u64, command: &mut Command) {
        self.adopt(id, Process::spawn(command));
        self.process(id).wait_to_say("clients on");
    }

    #[track_caller]
    pub(crate) fn adopt(&mut self, id: u64, process: Process) {
        assert!(self.running.insert(id, process).is_none());
    }

    pub(crate) fn process(&mut self, id: u64) -> &mut Process {
        self.running.get_mut(&id).unwrap()
    }

    /// Sends SIGKILL to all of them before it waits for any.
    pub(crate) fn kill(&mut self, ids: &[u64]) {
        ids.iter().for_each(|id| self.process(*id).signal(Signal::KILL));
        ids.iter().for_each(|id| drop(self.running.remove(id)));
    }

    #[track_caller]
    pub(crate) fn stop(&mut self, id: u64) {
        self.process(id).signal(Signal::TERM);
        self.exits(id, 0);
    }

    /// Kills them, and deletes their directories.
    pub(crate) fn wipe(&mut self, ids: &[u64]) {
        self.kill(ids);
        ids.iter().for_each(|id| std::fs::remove_dir_all(self.path(id)).unwrap());
    }

    /// Waits for a node to exit with this code, and returns what it said.
    #[track_caller]
    pub(crate) fn exits(&mut self, id: u64, code: i32) -> String {
        let mut process = self.running.remove(&id).unwrap();
        assert_eq!(process.wait().code(), Some(code));
        process.output()
    }

    pub(crate) fn node(&self, id: u64) -> Client {
        let mut client = Client::new(id, self.nodes[&id].http.address);
        client.tls = self.tls.clone();
        client
    }

    /// A client for each running node.
    pub(crate) fn clients(&self) -> Vec<Client> {
        self.running.keys().map(|id| self.node(*id)).collect()
    }

    /// Waits until all running nodes name the same running leader.
    #[track_caller]
    pub(crate) fn leader(&self) -> u64 {
        wait_for("one leader", || {
            let named: Vec<_> =
                self.clients().iter().map(|node| node.status()["leader"].as_u64()).collect();
            let agreed = named.iter().all(|leader| *leader == named[0]);
            named[0].filter(|leader| agreed && self.running.contains_key(leader))
        })
    }

    #[track_caller]
    pub(crate) fn elect(&self, id: u64) {
        wait_until("the chosen leader", || {
            self.node(id).insist(&format!("POST /leader/{id}"), "").is(204);
            self.leader() == id
        });
    }

    /// Waits until each of `voters` says that exactly they vote, and that it does itself.
    #[track_caller]
    pub(crate) fn wait_for_voters(&self, voters: &[u64]) {
        wait_until(&format!("the voters to be {voters:?}"), || {
            voters.iter().map(|id| self.node(*id).status()).all(|status| {
                status["voters"] == json!(voters)
                    && status["outgoing"] == json!([])
                    && matches!(status["role"].as_str(), Some("leader" | "follower"))
                    && !status["leader"].is_null()
            })
        });
    }

    /// Checks that all members, which must be running, hold the same state.
    #[track_caller]
    pub(crate) fn assert_same_state(&self) {
        let result = wait_for("every member's digest", || {
            let result = self.clients()[0].insist("POST /digests", "").is(200).json();
            (result["digests"].as_object().unwrap().len() == self.running.len()).then_some(result)
        });
        assert_eq!(result["diverged"], json!([]), "{result}");
    }
}
