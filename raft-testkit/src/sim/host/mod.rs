//! One simulated machine, and all that a node is given to run on it.
//!
//! A host keeps its `disk` across restarts. Each start of its node is a `process`, with a clock of
//! its own and an `endpoint` on the network. Two parts watch the node for the oracle: the `store`
//! sees what becomes durable, and the `observer` sees what the core does. `not_covered` checks the
//! cases that the guarantees leave out. `cleaning` sees when a shared log drops a file.

mod cleaning;
pub(super) mod disk;
pub(super) mod endpoint;
mod not_covered;
pub(super) mod observer;
pub(super) mod process;
pub(super) mod store;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use raft_actor::NodeId;
use tokio::sync::mpsc;

use self::disk::Disk;
use self::store::{CheckedStore, ExpectedLog};
use super::plan::faults::Stop;
use super::tally::Counter;
use super::util::{lock, sleep};
use super::world::World;

pub(crate) struct Host {
    pub(crate) number: u64,
    pub(crate) id: NodeId,
    pub(crate) kind: HostKind,
    /// Its node has `Config::join`.
    pub(crate) joins: bool,
    /// Whether its id was a witness when it was added. A second process keeps that kind.
    began_as_witness: bool,
    pub(crate) disk: Disk,
    pub(crate) expected: Arc<Mutex<ExpectedLog>>,
    orders: mpsc::UnboundedSender<Outage>,
    up: AtomicBool,
    retired: AtomicBool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum HostKind {
    Member,
    /// A second process with a member's id, and an empty directory.
    Impostor,
    /// Likewise, but with a copy of that member's directory.
    Copy,
}

/// How a process ends, and how long the host then stays down.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Outage(pub(crate) Stop, pub(crate) u64);

/// The outages that a host has been told to have.
pub(crate) type Orders = mpsc::UnboundedReceiver<Outage>;

impl Host {
    pub(crate) fn new(world: &World, number: u64, id: u64, kind: HostKind) -> (Arc<Host>, Orders) {
        let (orders, queue) = mpsc::unbounded_channel();
        let (id, disk, expected) = (NodeId(id), Disk::new(world), Arc::default());
        let (up, retired) = (AtomicBool::new(false), AtomicBool::new(false));
        // While an id is out, any process with it may join, and is then no second process.
        let stays_in = || {
            lock(&world.oracle).membership().is_some_and(|it| it.member(id).is_some())
                && world.state().dismissed >> id.0 & 1 == 0
        };
        let joins = world.plan.joins && (kind == HostKind::Member || stays_in());
        let began_as_witness = world.is_witness(id);
        let host =
            Host { number, id, kind, joins, began_as_witness, disk, expected, orders, up, retired };
        (Arc::new(host), queue)
    }

    pub(crate) fn is_witness(&self, world: &World) -> bool {
        if self.kind == HostKind::Member {
            world.is_witness(self.id)
        } else {
            self.began_as_witness
        }
    }

    /// The log for a new process, with the checks on what it stores.
    pub(crate) fn open_store(&self, world: &Arc<World>) -> CheckedStore {
        let wal = self.disk.open(world.plan.segment_bytes);
        CheckedStore::new(Box::new(wal), world, &self.expected)
    }

    /// Waits until its next process may start, and readies the disk for it.
    pub(crate) async fn await_start(
        &self,
        world: &World,
        orders: &mut Orders,
        may_fail: bool,
        wipe: impl Fn(),
    ) {
        while world.state().held_down >> self.number & 1 == 1 {
            sleep(50).await;
        }
        // Outages that came meanwhile would otherwise queue up, and last long into the calm.
        while let Ok(Outage(how, _)) = orders.try_recv() {
            if how == Stop::Wipe {
                wipe();
            }
        }
        self.disk.repair();
        if may_fail && !self.is_retired() && !world.is_calm() && world.one_in(8) {
            self.disk.fail_soon(world);
        }
    }

    /// Does to the network and the disk what the end of a process does.
    pub(crate) fn go_down(&self, world: &World, how: Stop) {
        lock(&world.net).unplug(world.now(), self.number, how != Stop::PowerLoss);
        self.disk.kill();
        self.set_up(false);
        match how {
            Stop::Kill => world.count(Counter::Kill),
            Stop::Bounce => world.count(Counter::QuickRestart),
            Stop::PowerLoss => self.disk.lose_power(world),
            _ => {}
        }
    }

    /// A host that has been retired takes no notice.
    pub(crate) fn stop(&self, how: Stop, time: u64) {
        self.retired.fetch_or(how == Stop::Retire, Ordering::Relaxed);
        let _ = self.orders.send(Outage(how, time));
    }

    /// Its node runs or is starting.
    pub(crate) fn is_up(&self) -> bool {
        self.up.load(Ordering::Relaxed)
    }

    pub(crate) fn set_up(&self, up: bool) {
        self.up.store(up, Ordering::Relaxed);
    }

    /// Its node will never be started again.
    pub(crate) fn retire(&self) {
        self.retired.store(true, Ordering::Relaxed);
    }

    pub(crate) fn is_retired(&self) -> bool {
        self.retired.load(Ordering::Relaxed)
    }
}
