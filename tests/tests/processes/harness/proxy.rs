//! Stands in front of each node's peer port, and cuts or slows links without root.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;
use std::time::Duration;

use super::Cluster;

/// A handshake names its sender after the magic, a frame header, two versions and a group.
const SENDER_AT: usize = 8 + 8 + 4 + 8;

pub(crate) struct Proxy {
    links: Arc<Links>,
    addresses: Vec<SocketAddr>,
}

#[derive(Default)]
struct Links {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    /// Senders and recipients. Bytes wait on a cut link, as they would in TCP's buffers.
    cut: BTreeSet<(u64, u64)>,
    held: usize,
    bytes_a_second: Option<u32>,
    closed: bool,
}

impl Proxy {
    /// Call it before the nodes start.
    pub(crate) fn in_front_of(cluster: &mut Cluster) -> Proxy {
        let mut proxy = Proxy { links: Arc::default(), addresses: Vec::new() };
        for (&to, slot) in &mut cluster.nodes {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            slot.address = listener.local_addr().unwrap();
            proxy.addresses.push(slot.address);
            let (links, target) = (proxy.links.clone(), slot.listen.address);
            thread::spawn(move || {
                for near in listener.incoming().flatten() {
                    if links.state.lock().unwrap().closed {
                        break;
                    }
                    let links = links.clone();
                    thread::spawn(move || links.relay(&near, to, target));
                }
            });
        }
        proxy
    }

    /// Cuts exactly these links, each from a sender to a recipient.
    pub(crate) fn cut(&self, links: impl IntoIterator<Item = (u64, u64)>) {
        self.links.state.lock().unwrap().cut = links.into_iter().collect();
        self.links.changed.notify_all();
    }

    /// Slows each connection down to this rate.
    pub(crate) fn throttle(&self, bytes_a_second: u32) {
        self.links.state.lock().unwrap().bytes_a_second = Some(bytes_a_second);
    }

    /// How often bytes have met a cut link.
    pub(crate) fn held(&self) -> usize {
        self.links.state.lock().unwrap().held
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.links.state.lock().unwrap().closed = true;
        self.cut([]);
        self.addresses.iter().for_each(|address| drop(TcpStream::connect(address)));
    }
}

impl Links {
    fn relay(&self, mut near: &TcpStream, to: u64, target: SocketAddr) -> io::Result<()> {
        let mut hello = [0; SENDER_AT + 8];
        near.read_exact(&mut hello)?;
        let from = u64::from_le_bytes(hello[SENDER_AT..].try_into().unwrap());
        let far = TcpStream::connect(target)?;
        near.set_nodelay(true)?;
        far.set_nodelay(true)?;
        let hang_up = || [near, &far].map(|stream| stream.shutdown(Shutdown::Both));
        thread::scope(|scope| {
            scope.spawn(|| (io::copy(&mut &far, &mut { near }), hang_up()));
            let forwarded = self.forward(hello.chain(near), &far, (from, to));
            let _ = hang_up();
            forwarded
        })
    }

    fn forward(&self, mut from: impl Read, mut to: &TcpStream, link: (u64, u64)) -> io::Result<()> {
        let mut buffer = [0; 16 << 10];
        while let count @ 1.. = from.read(&mut buffer)? {
            let mut state = self.state.lock().unwrap();
            state.held += usize::from(state.cut.contains(&link));
            let rate = state.bytes_a_second;
            drop(self.changed.wait_while(state, |state| state.cut.contains(&link)));
            thread::sleep(
                rate.map_or(Duration::ZERO, |rate| Duration::from_secs(count as u64) / rate),
            );
            to.write_all(&buffer[..count])?;
        }
        Ok(())
    }
}
