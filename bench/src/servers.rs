//! Three `raft-kv` or etcd servers on loopback.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;
use tempfile::TempDir;

use crate::cluster::{Process, scratch};
use crate::options::Side;

pub struct Servers {
    pub processes: Vec<Process>,
    commands: Vec<Command>,
    side: Side,
    http: Vec<SocketAddr>,
    pub dir: TempDir,
}

fn raft_kv() -> Result<&'static PathBuf> {
    static BUILT: OnceLock<PathBuf> = OnceLock::new();
    build(&BUILT, "..", "raft-actor-examples", "raft-kv")
}

fn etcd_v3() -> Result<&'static PathBuf> {
    static BUILT: OnceLock<PathBuf> = OnceLock::new();
    build(&BUILT, ".", "raft-actor-bench-etcd-v3", "etcd-v3")
}

/// Builds a program of another package, the first time that it is needed.
fn build(
    built: &'static OnceLock<PathBuf>,
    workspace: &str,
    package: &str,
    program: &str,
) -> Result<&'static PathBuf> {
    if let Some(path) = built.get() {
        return Ok(path);
    }
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join(workspace);
    let mut cargo = Command::new("cargo");
    cargo.args(["build", "--quiet", "--release", "--target-dir", "target"]).current_dir(&root);
    let status = cargo.args(["--package", package, "--bin", program]).status()?;
    ensure!(status.success(), "cannot build {program}");
    Ok(built.get_or_init(|| root.join("target/release").join(program)))
}

/// Tries until `attempt` gives a value, for 30 s at most.
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> Result<T> {
    let began = Instant::now();
    while began.elapsed() < Duration::from_secs(30) {
        match attempt() {
            Some(value) => return Ok(value),
            None => std::thread::sleep(Duration::from_millis(1)),
        }
    }
    bail!("gave up waiting for {what}")
}

impl Servers {
    /// Starts them at their default settings.
    pub fn start(side: Side) -> Result<Servers> {
        Servers::start_with(side, &[])
    }

    pub fn start_with(side: Side, settings: &[&str]) -> Result<Servers> {
        let sockets =
            (0..6).map(|_| TcpListener::bind("127.0.0.1:0")).collect::<Result<Vec<_>, _>>()?;
        let mut http =
            sockets.into_iter().map(|socket| socket.local_addr()).collect::<Result<Vec<_>, _>>()?;
        let (peer, dir) = (http.split_off(3), scratch()?);
        let list = |scheme| {
            (0..3)
                .map(|at| format!("{}={scheme}{}", at + 1, peer[at]))
                .collect::<Vec<_>>()
                .join(",")
        };
        let mut servers = Servers { processes: Vec::new(), commands: Vec::new(), side, http, dir };
        for (at, peer) in peer.iter().enumerate() {
            let (id, http) = (at + 1, servers.http[at]);
            let (program, flags) = match side {
                Side::Ours => (
                    raft_kv()?.as_path(),
                    format!(
                        "serve --id {id} --data {id} --listen {peer} --http {http} --peers {}",
                        list("")
                    ),
                ),
                Side::Peer => (
                    Path::new("etcd"),
                    format!(
                        "--name {id} --data-dir {id} --enable-v2 --initial-cluster {} \
                         --listen-peer-urls http://{peer} --initial-advertise-peer-urls http://{peer} \
                         --listen-client-urls http://{http} --advertise-client-urls http://{http}",
                        list("http://")
                    ),
                ),
            };
            let mut command = Command::new(program);
            command
                .args(flags.split(' '))
                .args(settings)
                .current_dir(&servers.dir)
                .stdout(Stdio::null())
                .stderr(Stdio::null());
            servers.processes.push(Process::spawn(&mut command)?);
            servers.commands.push(command);
        }
        for at in 0..3 {
            eventually("a first write", || servers.put(at, Duration::from_secs(1)))?;
        }
        Ok(servers)
    }

    /// Kills a server, and starts it again.
    pub fn restart(&mut self, at: usize) -> Result<()> {
        self.processes[at].0.kill()?;
        self.processes[at].0.wait()?;
        self.processes[at] = Process::spawn(&mut self.commands[at])?;
        Ok(())
    }

    /// The body, if the request succeeded in time.
    pub fn request(&self, at: usize, line: &str, body: &str, patience: Duration) -> Option<String> {
        let mut stream = TcpStream::connect_timeout(&self.http[at], patience).ok()?;
        stream.set_read_timeout(Some(patience)).ok()?;
        let head =
            format!("{line} HTTP/1.0\r\nContent-Type: {FORM}\r\nContent-Length: {}", body.len());
        stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).ok()?;
        let mut answer = String::new();
        stream.read_to_string(&mut answer).ok()?;
        let (head, body) = answer.split_once("\r\n\r\n")?;
        head.split(' ').nth(1)?.starts_with('2').then(|| body.into())
    }

    /// The path before a key, and what goes before a value.
    fn dialect(&self) -> (&'static str, &'static str) {
        if self.side == Side::Ours { ("/kv", "") } else { ("/v2/keys", "value=") }
    }

    pub fn put(&self, at: usize, patience: Duration) -> Option<String> {
        let (path, prefix) = self.dialect();
        self.request(at, &format!("PUT {path}/probe"), &format!("{prefix}1"), patience)
    }

    pub fn leader(&self) -> Result<usize> {
        let (line, mark) = match self.side {
            Side::Ours => ("GET /status", r#""role":"leader""#),
            Side::Peer => ("GET /v2/stats/self", "StateLeader"),
        };
        let status = |at| self.request(at, line, "", Duration::from_secs(1)).unwrap_or_default();
        eventually("a leader", || (0..3).find(|at| status(*at).replace(' ', "").contains(mark)))
    }

    /// What a server says about itself, if it answers in time.
    pub fn status(&self, at: usize) -> Option<Value> {
        let (line, body) = match self.side {
            Side::Ours => ("GET /status", ""),
            Side::Peer => ("POST /v3/maintenance/status", "{}"),
        };
        serde_json::from_str(&self.request(at, line, body, Duration::from_secs(1))?).ok()
    }

    /// The Raft term that a server is in.
    pub fn term(&self, at: usize) -> Result<u64> {
        eventually("a server's term", || match self.side {
            Side::Ours => self.status(at)?["term"].as_u64(),
            Side::Peer => self.status(at)?["raftTerm"].as_str()?.parse().ok(),
        })
    }

    /// Has `wrk` put 256-byte values to 1,000 keys on the leader. Returns the count, the seconds,
    /// and the median and 99th percentile in microseconds.
    pub fn wrk(&self, connections: u64, seconds: u64) -> Result<[f64; 4]> {
        let ((path, prefix), script) = (self.dialect(), self.dir.path().join("put.lua"));
        let lua = include_str!("put.lua")
            .replace("PATH", path)
            .replace("QUERY", if self.side == Side::Peer { "?noValueOnSuccess=true" } else { "" })
            .replace("PREFIX", prefix)
            .replace("FORM", FORM);
        std::fs::write(&script, lua)?;
        let mut wrk = Command::new("wrk");
        wrk.args(["-t1", &format!("-c{connections}"), &format!("-d{seconds}s"), "-s"]);
        figures(wrk.arg(script).arg(format!("http://{}", self.http[self.leader()?])))
    }

    /// The same load and figures, through etcd's v3 API.
    pub fn grpc(&self, clients: u64, seconds: u64) -> Result<[f64; 4]> {
        let mut client = Command::new(etcd_v3()?);
        client.arg(self.http[self.leader()?].to_string());
        figures(client.args([clients, seconds].map(|it| it.to_string())))
    }
}

/// Runs a load generator. Its last line has the number of errors, and then the figures.
fn figures(generator: &mut Command) -> Result<[f64; 4]> {
    let output = generator.stderr(Stdio::inherit()).output();
    let output = output.with_context(|| format!("cannot run {:?}", generator.get_program()))?;
    let text = String::from_utf8(output.stdout)?;
    let [errors, figures @ ..]: [f64; 5] =
        serde_json::from_str(text.lines().last().context("no output")?)?;
    ensure!(errors == 0.0, "requests failed:\n{text}");
    Ok(figures)
}

const FORM: &str = "application/x-www-form-urlencoded";
