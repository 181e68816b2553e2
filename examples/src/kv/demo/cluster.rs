//! The demo's three processes, and a client for them.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use raft_actor::BoxError;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::{Instant, sleep, timeout_at};

pub(super) const IDS: [u64; 3] = [1, 2, 3];
const PATIENCE: Duration = Duration::from_secs(60);
const PAUSE: Duration = Duration::from_millis(10);

pub(super) struct Cluster {
    dir: TempDir,
    /// Each node's port for peers, and its port for clients.
    ports: BTreeMap<u64, (Port, Port)>,
    running: BTreeMap<u64, Child>,
}

struct Port {
    address: SocketAddr,
    /// On Linux, a socket that is bound and does not listen keeps a port from being given to
    /// another program, and still lets a node listen on it.
    _reservation: Option<TcpSocket>,
}

impl Port {
    fn free() -> io::Result<Port> {
        let socket = TcpSocket::new_v4()?;
        socket.set_reuseaddr(true)?;
        socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
        let address = socket.local_addr()?;
        Ok(Port { address, _reservation: cfg!(target_os = "linux").then_some(socket) })
    }
}

impl Cluster {
    pub(super) fn new() -> io::Result<Cluster> {
        let dir = tempfile::Builder::new().prefix("raft-kv-demo-").tempdir()?;
        let ports = IDS.into_iter().map(|id| Ok((id, (Port::free()?, Port::free()?))));
        Ok(Cluster { dir, ports: ports.collect::<io::Result<_>>()?, running: BTreeMap::new() })
    }

    pub(super) fn url(&self, id: u64) -> String {
        format!("http://{}", self.ports[&id].1.address)
    }

    fn log(&self, id: u64) -> PathBuf {
        self.dir.path().join(format!("{id}.log"))
    }

    pub(super) fn start(&mut self, id: u64) -> io::Result<()> {
        let peers = self.ports.iter().map(|(id, (port, _))| format!("{id}={}", port.address));
        let (listen, http) = &self.ports[&id];
        let child = Command::new(std::env::current_exe()?)
            .args(["serve", "--stop-with-stdin", "--id", &id.to_string()])
            .args(["--listen", &listen.address.to_string(), "--http", &http.address.to_string()])
            .args(["--peers", &peers.collect::<Vec<_>>().join(",")])
            .arg("--data")
            .arg(self.dir.path().join(id.to_string()))
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(File::create(self.log(id))?)
            // Ctrl-C is for the demo alone, which then ends the nodes.
            .process_group(0)
            .spawn()?;
        self.running.insert(id, child);
        Ok(())
    }

    pub(super) fn kill(&mut self, id: u64) {
        if let Some(mut child) = self.running.remove(&id) {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    /// The leader and its term, once one of the nodes `among` says that it leads.
    pub(super) async fn leader(&mut self, among: &[u64]) -> Result<(u64, u64), BoxError> {
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            for &id in among {
                let status = self.request(id, "GET", "/status", "").await?;
                let status: serde_json::Value = serde_json::from_str(&status)?;
                if let (true, Some(term)) = (status["role"] == "leader", status["term"].as_u64()) {
                    return Ok((id, term));
                }
            }
            sleep(PAUSE).await;
        }
        Err("no leader was elected".into())
    }

    /// Repeats a request until it succeeds, which is safe only if applying it twice is.
    pub(super) async fn request(
        &mut self,
        id: u64,
        method: &str,
        path: &str,
        body: &str,
    ) -> Result<String, BoxError> {
        let deadline = Instant::now() + PATIENCE;
        let request =
            format!("{method} {path} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        let mut problem = "no answer".to_owned();
        while Instant::now() < deadline {
            match timeout_at(deadline, exchange(self.ports[&id].1.address, &request)).await {
                Ok(Ok((200 | 204, body))) => return Ok(body),
                Ok(Ok((503 | 504, cause))) => problem = cause,
                Ok(Ok((code, cause))) => return Err(format!("{path}: {code} {cause}").into()),
                Ok(Err(error)) => problem = error.to_string(),
                Err(_) => break,
            }
            for (id, child) in &mut self.running {
                if let Some(exit) = child.try_wait()? {
                    return Err(format!("node {id} ended ({exit})").into());
                }
            }
            sleep(PAUSE).await;
        }
        Err(format!("{method} {path} on node {id}: {problem}").into())
    }

    /// Adds each node's last words, since the logs are about to be deleted.
    pub(super) fn explain(&self, error: BoxError) -> String {
        IDS.into_iter().fold(error.to_string(), |text, id| {
            let log = fs::read_to_string(self.log(id)).unwrap_or_default();
            format!("{text}; node {id} last said: {}", log.lines().last().unwrap_or("nothing"))
        })
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        IDS.into_iter().for_each(|id| self.kill(id));
    }
}

async fn exchange(address: SocketAddr, request: &str) -> Result<(u16, String), BoxError> {
    let mut stream = TcpStream::connect(address).await?;
    stream.write_all(request.as_bytes()).await?;
    let mut response = String::new();
    stream.read_to_string(&mut response).await?;
    let (head, body) = response.split_once("\r\n\r\n").ok_or("the answer was cut short")?;
    Ok((head.split(' ').nth(1).unwrap_or("").parse()?, body.to_owned()))
}
