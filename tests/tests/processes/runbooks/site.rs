//! The manual's deployment on one machine, and an operator's shell.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::{env, fs};

use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use serde_json::json;
use tempfile::TempDir;

use super::host::{Host, Ports};
use super::page::{self, Block};
use super::shell;
use crate::harness::{Client, wait_for, wait_until};

/// What needs root on a real host. The test answers `systemctl`, so that it owns the processes.
const STAND_INS: &str = r#"
sudo() { [ "$1 $2" = "-u raft-kv" ] || exit; shift 2; "$@"; }
systemctl() { ask_the_test "$@"; }
"#;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Program {
    RaftKv,
    /// Its state machine keeps a file outside the data directory.
    FileKv,
}

impl Program {
    pub(super) fn path(self) -> &'static str {
        match self {
            Program::RaftKv => env!("CARGO_BIN_EXE_raft-kv-under-test"),
            Program::FileKv => env!("CARGO_BIN_EXE_file-kv"),
        }
    }
}

pub(super) struct Site {
    // First, so that the nodes end before their files are deleted.
    hosts: BTreeMap<u8, Host>,
    pub(super) ports: Ports,
    pub(super) program: Program,
    /// For the nodes that start from now on.
    pub(super) more_flags: &'static [&'static str],
    shell: PathBuf,
    variables: BTreeMap<&'static str, String>,
    section: &'static str,
    /// The blocks that have been used, by their lines in the page.
    used: BTreeSet<usize>,
    /// Acknowledged writes. Each key is also its value.
    pub(super) written: Vec<String>,
    dir: TempDir,
}

/// Following the manual.
impl Site {
    /// Brings up nodes 1 to 3, with some writes.
    pub(super) fn deploy(shell: PathBuf, program: Program) -> Site {
        let mut site = Site {
            hosts: BTreeMap::new(),
            ports: Ports::reserve(),
            program,
            more_flags: &[],
            shell,
            variables: BTreeMap::new(),
            section: "",
            used: BTreeSet::new(),
            written: Vec::new(),
            dir: tempfile::tempdir().unwrap(),
        };
        fs::write(site.path(".curlrc"), site.ports.curl_settings()).unwrap();
        (1..=3).for_each(|host| site.add_host(host, host.into()));
        site.turn_to("Certificates").run(1, "new_authority");
        site.copy_certificates();
        site.turn_to("Shell functions").run(1, "kv()");
        site.turn_to("The service").run_on_each(&[1, 2, 3], "--peers");
        site.run_on_each(&[1, 2, 3], "--never-found");
        site.run(1, "greeting");
        site.write_through(1);
        site
    }

    pub(super) fn turn_to(&mut self, section: &'static str) -> &mut Site {
        self.section = section;
        self
    }

    /// Sets a variable in the operator's shell.
    pub(super) fn set(&mut self, name: &'static str, value: impl ToString) {
        self.variables.insert(name, value.to_string());
    }

    /// Runs the first block of the present section that holds `words`, and returns its output.
    #[track_caller]
    pub(super) fn run(&mut self, host: u8, words: &str) -> String {
        let block = self.take(self.section, words);
        self.type_in(host, &block.text)
    }

    #[track_caller]
    pub(super) fn run_on_each(&mut self, hosts: &[u8], words: &str) {
        for host in hosts {
            self.run(*host, words);
        }
    }

    /// Runs lines in a shell that has the page's functions. Each must succeed.
    #[track_caller]
    pub(super) fn type_in(&mut self, host: u8, lines: &str) -> String {
        let terminal = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
        grantpt(&terminal).and_then(|()| unlockpt(&terminal)).unwrap();
        let input = ptsname(&terminal, Vec::new()).unwrap().into_string().unwrap();
        let mut terminal = fs::File::from(terminal);
        terminal.write_all(b"yes\n").unwrap();

        let here = &self.hosts[&host];
        let script = here.localize(&(page::functions() + lines), &self.ports);
        let programs = here.path("/usr/local/bin");
        let script = format!("exec < {input}{STAND_INS}{script}");
        let mut command = shell::command(&self.shell, self.dir.path(), &script);
        command.env("PATH", format!("{}:{}", programs.display(), env::var("PATH").unwrap()));
        command.env("id", here.id.to_string()).envs(&self.variables);

        let what = format!("these lines on host {host}:\n{lines}");
        shell::run(command, &what, |request| self.systemctl(host, request))
    }

    fn systemctl(&mut self, host: u8, request: &str) {
        let (verb, unit) = request.rsplit_once(' ').unwrap();
        assert_eq!(unit, format!("raft-kv@{}", self.host(host).id));
        match verb {
            "start" | "enable --now" => self.start(host),
            "stop" | "disable --now" => self.host(host).stop(),
            "restart" => {
                self.host(host).stop();
                self.start(host);
            }
            _ => panic!("systemctl {request} has no stand-in"),
        }
    }

    pub(super) fn start(&mut self, host: u8) {
        let unit = self.take("The service", "ExecStart");
        self.hosts.get_mut(&host).unwrap().start(unit, &self.ports, self.more_flags);
    }

    #[track_caller]
    fn take(&mut self, section: &str, words: &str) -> &'static Block {
        let block = page::block(section, words);
        self.used.insert(block.line);
        block
    }

    pub(super) fn assert_has_run_all_of(&self, section: &str) {
        for Block { line, text, .. } in page::blocks(section) {
            assert!(self.used.contains(line), "no test runs the block at line {line}:\n{text}");
        }
    }

    /// A file in the operator's current directory.
    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub(super) fn add_host(&mut self, number: u8, id: u64) {
        let root = self.path(&format!("db-{number}"));
        self.hosts.insert(number, Host::set_up(number, id, root, self.program));
    }

    pub(super) fn host(&mut self, number: u8) -> &mut Host {
        self.hosts.get_mut(&number).unwrap()
    }

    pub(super) fn copy_certificates(&self) {
        for host in self.hosts.values() {
            let id = host.id;
            for name in ["ca.pem", &format!("node-{id}.pem"), &format!("node-{id}.key")] {
                fs::copy(self.path(name), host.path("/etc/raft-kv").join(name)).unwrap();
            }
        }
    }
}

/// Using the cluster, and checking it.
impl Site {
    /// It has the certificates that the operator has now.
    pub(super) fn client(&self, host: u8) -> Client {
        let certificates = |name| CertificateDer::pem_file_iter(self.path(name)).unwrap().flatten();
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates("ca.pem"));
        #[allow(deprecated, reason = "the nodes use ring too")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let key = PrivateKeyDer::from_pem_file(self.path("admin.key")).unwrap();
        let mut config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_client_auth_cert(certificates("admin.pem").collect(), key)
            .unwrap();
        // A resumed session would show no certificates.
        config.resumption = rustls::client::Resumption::disabled();
        let mut client = Client::new(self.hosts[&host].id, self.ports.for_clients(host));
        client.tls = Some(Arc::new(config));
        client
    }

    pub(super) fn write_through(&mut self, host: u8) {
        let client = self.client(host);
        for _ in 0..3 {
            let key = format!("key-{}", self.written.len());
            client.put(&key, &key);
            self.written.push(key);
        }
    }

    /// Waits until node 1 leads, and all members have stored its whole log.
    pub(super) fn settle(&self) {
        let leader = self.client(1);
        wait_until("every member to store the log", || {
            leader.insist("POST /leader/1", "").is(204);
            let status = leader.status();
            let peers = status["peers"].as_object().unwrap();
            !peers.is_empty() && peers.values().all(|peer| peer["matched"] == status["last_index"])
        });
    }

    /// Waits until a node that was just started is ready, or has failed and said why.
    pub(super) fn outcome_of_start(&mut self, host: u8) -> Result<(), String> {
        let (client, host) = (self.client(host), self.host(host));
        wait_for("a node to serve or fail", || match host.is_running() {
            true => {
                client.try_send("GET /ready", "").ok().filter(|r| r.code == 200).map(|_| Ok(()))
            }
            false => Some(Err(host.failure())),
        })
    }

    /// Checks that the nodes on these hosts are the voters, take writes, hold every acknowledged
    /// one, and have the same state.
    #[track_caller]
    pub(super) fn assert_whole(&mut self, hosts: &[u8]) {
        self.write_through(hosts[0]);
        let voters: Vec<_> = hosts.iter().map(|host| self.hosts[host].id).collect();
        for client in hosts.iter().map(|host| self.client(*host)) {
            client.insist("GET /ready", "").is(200);
            for key in &self.written {
                assert_eq!(client.get(key).as_ref(), Some(key), "node {}", client.id);
            }
            assert_eq!(client.status()["voters"], json!(voters));
        }
        assert_eq!(self.diverged(hosts), json!([]));
    }

    #[track_caller]
    pub(super) fn diverged(&self, hosts: &[u8]) -> serde_json::Value {
        let client = self.client(hosts[0]);
        wait_for("every member's digest", || {
            let result = client.insist("POST /digests", "").is(200).json();
            let all = result["digests"].as_object().unwrap().len() == hosts.len();
            all.then(|| result["diverged"].clone())
        })
    }
}
