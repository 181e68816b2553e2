//! What the tests share. Every process ends with the value that owns it, or with the test binary.

mod client;
mod cluster;
mod history;
mod load;
mod pki;
mod process;
mod proxy;
pub(crate) mod wire;

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

pub(crate) use self::client::{Client, Lost, Reply};
pub(crate) use self::cluster::Cluster;
pub(crate) use self::history::History;
pub(crate) use self::load::Load;
pub(crate) use self::pki::{Authority, Identity};
pub(crate) use self::process::{Process, raft_kv, under_shell};
pub(crate) use self::proxy::Proxy;

/// Only a failing test waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `probe` gives a value.
#[track_caller]
pub(crate) fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(15));
    }
}

#[track_caller]
pub(crate) fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// A loopback port that no other program is given, also while the node that uses it is down. The
/// socket is bound and never listens, so a node can listen there, and is refused there when dead.
pub(crate) struct Port {
    pub(crate) address: SocketAddr,
    _reservation: Socket,
}

impl Port {
    pub(crate) fn reserve() -> Port {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).unwrap();
        Port { address: socket.local_addr().unwrap().as_socket().unwrap(), _reservation: socket }
    }
}

/// Every file under `dir` with its contents, in order of path.
pub(crate) fn files_in(dir: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let mut files = Vec::new();
    for entry in fs::read_dir(dir).unwrap() {
        match entry.unwrap().path() {
            path if path.is_dir() => files.extend(files_in(&path)),
            path => files.push((path.clone(), fs::read(path).unwrap())),
        }
    }
    files.sort();
    files
}

/// Flips one bit in each copy of `marker` in the files under `dir`. Returns the damaged contents.
pub(crate) fn flip_bit_in(dir: &Path, marker: &str) -> Vec<Vec<u8>> {
    let mut damaged = Vec::new();
    for (path, mut bytes) in files_in(dir) {
        let is_marker = |at: &usize| bytes[*at..].starts_with(marker.as_bytes());
        let places = Vec::from_iter((0..bytes.len()).filter(is_marker));
        if !places.is_empty() {
            places.into_iter().for_each(|at| bytes[at] ^= 1);
            fs::write(path, &bytes).unwrap();
            damaged.push(bytes);
        }
    }
    assert!(!damaged.is_empty(), "no file holds {marker:?}");
    damaged
}

/// Tells a scope's threads to end, also when the test panics.
pub(crate) struct SetOnDrop<'a>(pub(crate) &'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}
