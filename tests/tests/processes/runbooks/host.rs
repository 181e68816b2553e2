//! A host of the manual: a directory for its files, a loopback address, and a stand-in for systemd.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::{Signal, kill_process};

use super::page::Block;
use super::site::Program;
use crate::harness::{Port, Process};

/// What stands for 7001 and 8001. As in the manual, all hosts use the same two.
pub(super) struct Ports {
    peers: Port,
    clients: Port,
}

impl Ports {
    pub(super) fn reserve() -> Ports {
        Ports { peers: Port::reserve(), clients: Port::reserve() }
    }

    pub(super) fn for_peers(&self, host: u8) -> SocketAddr {
        (Ipv4Addr::new(127, 0, 1, host), self.peers.address.port()).into()
    }

    pub(super) fn for_clients(&self, host: u8) -> SocketAddr {
        (Ipv4Addr::new(127, 0, 1, host), self.clients.address.port()).into()
    }

    /// Has curl find `db-N.example:8001` on loopback. Any other name gets a port that is closed.
    pub(super) fn curl_settings(&self) -> String {
        let route = |n| format!("connect-to = \"db-{n}.example:8001:{}\"\n", self.for_clients(n));
        let routes: String = (1..20).map(route).collect();
        format!("noproxy = \"*\"\n{routes}connect-to = \"::{}\"\n", self.clients.address)
    }
}

/// `db-N.example`, where N is its number.
pub(super) struct Host {
    number: u8,
    /// The id of its node.
    pub(super) id: u64,
    root: PathBuf,
    program: Program,
    /// The latest run of its node, which may have ended.
    pub(super) process: Option<Process>,
}

impl Host {
    pub(super) fn set_up(number: u8, id: u64, root: PathBuf, program: Program) -> Host {
        let host = Host { number, id, root, program, process: None };
        for dir in ["/etc/raft-kv", "/var/lib/raft-kv", "/usr/local/bin"] {
            fs::create_dir_all(host.path(dir)).unwrap();
        }
        symlink(program.path(), host.path("/usr/local/bin/raft-kv")).unwrap();
        symlink(RAFTCTL, host.path("/usr/local/bin/raftctl")).unwrap();
        host
    }

    pub(super) fn path(&self, absolute: &str) -> PathBuf {
        self.root.join(&absolute[1..])
    }

    pub(super) fn directory(&self) -> PathBuf {
        self.path(&format!("/var/lib/raft-kv/{}", self.id))
    }

    pub(super) fn state_files(&self) -> PathBuf {
        self.path(&format!("/var/lib/app/{}", self.id))
    }

    /// The only changes that are made to the manual's text: paths, hosts and ports.
    pub(super) fn localize(&self, text: &str, ports: &Ports) -> String {
        let mut text = text
            .replace("0.0.0.0:7001", &ports.for_peers(self.number).to_string())
            .replace("0.0.0.0:8001", &ports.for_clients(self.number).to_string());
        while let Some((before, after)) = text.split_once(".example:7001") {
            let (before, number) = before.rsplit_once("db-").unwrap();
            text = format!("{before}127.0.1.{number}:{}{after}", ports.peers.address.port());
        }
        let mut local = String::new();
        for word in text.split_inclusive([' ', '=', '\n']) {
            // A block is only ever to touch this host's files.
            if ["/etc/", "/var/", "/usr/"].iter().any(|dir| word.starts_with(dir)) {
                local += self.root.to_str().unwrap();
            }
            local += word;
        }
        local
    }

    pub(super) fn is_running(&mut self) -> bool {
        self.process.as_mut().is_some_and(Process::is_running)
    }

    /// Runs the unit's `ExecStart`. Like systemd, it does not wait, and leaves a running node be.
    pub(super) fn start(&mut self, unit: &Block, ports: &Ports, more_flags: &[&str]) {
        if self.is_running() {
            return;
        }
        let unit = self.localize(&unit.text, ports).replace("\\\n", " ");
        let setting = |name| unit.lines().find_map(|line| line.strip_prefix(name)).unwrap();
        let flags = fs::read_to_string(setting("EnvironmentFile=")).unwrap();
        let line = setting("ExecStart=").replace("%i", &self.id.to_string());
        let line = line.replace("$FLAGS", flags.strip_prefix("FLAGS=").unwrap());

        // With the signal ignored, a write beyond a limit on file size fails as on a full disk.
        let mut command = Command::new("/bin/sh");
        command.args(["-c", r#"trap '' XFSZ; exec "$0" "$@""#]).args(line.split_whitespace());
        command.arg("--stop-with-stdin").args(more_flags);
        if self.program == Program::FileKv {
            command.arg("--state").arg(self.state_files());
            command.arg("--hold-writes-while").arg(self.path("/hold"));
        }
        self.process = Some(Process::spawn(&mut command));
    }

    pub(super) fn stop(&mut self) {
        if self.is_running() {
            let process = self.process.as_mut().unwrap();
            kill_process(process.pid(), Signal::TERM).unwrap();
            process.wait();
        }
    }

    pub(super) fn crash(&mut self) {
        self.process = None;
    }

    /// Waits for its node to fail, and returns what it said.
    #[track_caller]
    pub(super) fn failure(&mut self) -> String {
        let process = self.process.as_mut().unwrap();
        assert!(!process.wait().success());
        process.output()
    }
}

pub(super) const RAFTCTL: &str = env!("CARGO_BIN_EXE_raftctl-under-test");

/// Copies a directory with all that is in it.
pub(super) fn copy_tree(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        match entry.path() {
            path if path.is_dir() => copy_tree(&path, &to.join(entry.file_name())),
            path => drop(fs::copy(path, to.join(entry.file_name())).unwrap()),
        }
    }
}
