//! Writers that put distinct keys through random nodes, and remember what they were told.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::{Client, Lost, wait_until};

const WRITERS: usize = 4;

pub(crate) struct Load {
    shared: Arc<Shared>,
    writers: Vec<JoinHandle<()>>,
}

#[derive(Default)]
struct Shared {
    targets: Mutex<Vec<Client>>,
    writes: Mutex<Vec<Write>>,
    stop: AtomicBool,
}

#[derive(Debug)]
pub(crate) struct Write {
    /// Also the value.
    key: String,
    pub(crate) node: u64,
    pub(crate) during: (Instant, Instant),
    pub(crate) outcome: Result<u16, Lost>,
}

impl Write {
    pub(crate) fn is_acknowledged(&self) -> bool {
        matches!(self.outcome, Ok(204))
    }
}

pub(crate) struct Writes(pub(crate) Vec<Write>);

impl Load {
    pub(crate) fn start(targets: Vec<Client>) -> Load {
        Load::paced(targets, Duration::from_millis(5))
    }

    /// Each writer makes this `pause` after each write.
    pub(crate) fn paced(targets: Vec<Client>, pause: Duration) -> Load {
        let shared = Arc::new(Shared { targets: Mutex::new(targets), ..Shared::default() });
        let writers = (0..WRITERS).map(|writer| {
            let shared = shared.clone();
            thread::spawn(move || shared.write_until_stopped(writer, pause))
        });
        Load { writers: writers.collect(), shared }
    }

    pub(crate) fn aim_at(&self, targets: Vec<Client>) {
        *self.shared.targets.lock().unwrap() = targets;
    }

    /// Waits until this many writes, all begun after this call, have been acknowledged.
    #[track_caller]
    pub(crate) fn advance(&self, count: usize) {
        let now = Instant::now();
        wait_until("writes to be acknowledged", || {
            let writes = self.shared.writes.lock().unwrap();
            writes.iter().filter(|w| w.during.0 > now && w.is_acknowledged()).count() >= count
        });
    }

    pub(crate) fn finish(mut self) -> Writes {
        self.shared.stop.store(true, Ordering::Relaxed);
        self.writers.drain(..).for_each(|writer| writer.join().unwrap());
        Writes(std::mem::take(&mut self.shared.writes.lock().unwrap()))
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.shared.stop.store(true, Ordering::Relaxed);
    }
}

impl Shared {
    fn write_until_stopped(&self, writer: usize, pause: Duration) {
        for n in (0..).take_while(|_| !self.stop.load(Ordering::Relaxed)) {
            let client = fastrand::choice(self.targets.lock().unwrap().clone()).unwrap();
            let (key, began) = (format!("load-{writer}-{n}"), Instant::now());
            let outcome = client.try_send(&format!("PUT /kv/{key}"), &key).map(|reply| reply.code);
            let during = (began, Instant::now());
            self.writes.lock().unwrap().push(Write { key, node: client.id, during, outcome });
            thread::sleep(pause);
        }
    }
}

impl Writes {
    /// Checks that each node has every write that was acknowledged, and none that was refused.
    #[track_caller]
    pub(crate) fn assert_kept_by(&self, nodes: &[Client]) {
        for node in nodes {
            // After one linearizable read, the node's own state is recent enough for the rest.
            node.get("any");
            for (write, expected) in self.with_known_outcome() {
                let found = node.get(&format!("{}?read=stale", write.key));
                assert_eq!(found.as_ref(), expected, "node {}: {write:?}", node.id);
            }
        }
    }

    /// The same for hosts, each of which holds only some of the keys. It reads each key once.
    #[track_caller]
    pub(crate) fn assert_kept_among(&self, hosts: &[Client]) {
        for ((write, expected), host) in self.with_known_outcome().zip(hosts.iter().cycle()) {
            assert_eq!(host.get(&write.key).as_ref(), expected, "host {}: {write:?}", host.id);
        }
    }

    /// Each with the value that its key must have.
    fn with_known_outcome(&self) -> impl Iterator<Item = (&Write, Option<&String>)> {
        self.0.iter().filter_map(|write| match write.outcome {
            Ok(204) => Some((write, Some(&write.key))),
            Ok(503) => Some((write, None)),
            Ok(504) | Err(_) => None,
            Ok(_) => panic!("{write:?}"),
        })
    }

    /// Each outage is a node, and the times from when it was told to stop until it listened again.
    #[track_caller]
    pub(crate) fn assert_failed_only_during(&self, outages: &[(u64, Instant, Instant)]) {
        for write in self.0.iter().filter(|write| !write.is_acknowledged()) {
            let overlaps = |&(id, from, until): &(u64, Instant, Instant)| {
                id == write.node && write.during.0 <= until && from <= write.during.1
            };
            // Even a node that is stopping either serves a request or does not take it.
            assert!(write.outcome.is_err() && outages.iter().any(overlaps), "{write:?}");
        }
    }

    #[track_caller]
    pub(crate) fn assert_none_failed(&self) {
        let failed: Vec<_> = self.0.iter().filter(|write| !write.is_acknowledged()).collect();
        assert!(failed.is_empty(), "{failed:?}");
    }
}
