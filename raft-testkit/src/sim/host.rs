//! One machine: it keeps a disk, and starts its node again after whatever stopped it.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::FutureExt;
use raft_actor::{Event, Node, NodeId, StartError, StopReason};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::drive::{Drive, fault_in};
use super::fleet::{FIRST_IMPOSTOR, Fleet, Workload};
use super::net::{Plug, address};
use super::process::Process;
use super::store::{Expected, WatchedStore};
use super::tally::Seen;
use super::world::{World, lock, sleep};

pub(super) struct Host {
    pub(super) number: u64,
    pub(super) id: NodeId,
    pub(super) drive: Drive,
    pub(super) expected: Arc<Mutex<Expected>>,
    orders: mpsc::UnboundedSender<Outage>,
}

/// How a process ends, and how long the host then stays down.
#[derive(Clone, Copy, Debug)]
pub(super) struct Outage(pub(super) Stop, pub(super) u64);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Stop {
    Shutdown,
    Kill,
    PowerLoss,
    /// A kill, after which the directory is emptied if the cluster can survive that.
    Wipe,
    /// Likewise, but one file is damaged or deleted.
    Corrupt,
    /// A kill with no restart.
    Retire,
}

impl Host {
    pub(super) fn new(
        world: &World,
        number: u64,
        id: NodeId,
    ) -> (Arc<Host>, mpsc::UnboundedReceiver<Outage>) {
        let (orders, queue) = mpsc::unbounded_channel();
        let (drive, expected) = (Drive::new(world), Arc::default());
        (Arc::new(Host { number, id, drive, expected, orders }), queue)
    }

    /// A host that has been retired takes no notice.
    pub(super) fn stop(&self, how: Stop, time: u64) {
        let _ = self.orders.send(Outage(how, time));
    }
}

pub(super) async fn run<W: Workload>(
    fleet: Arc<Fleet<W>>,
    host: Arc<Host>,
    mut orders: mpsc::UnboundedReceiver<Outage>,
) {
    let world = &fleet.world;
    sleep(world.draw(..100)).await;
    loop {
        let process = Process::new(world, &host);
        let Outage(how, time) = live(&fleet, &process, &mut orders).await;
        tracing::info!("host {} is down for {time} ms: {how:?}", host.number);
        process.kill();
        let running = lock(&fleet.running).remove(&host.number);
        let had_started = running.map(|(node, _)| node.abort()).is_some();
        lock(&world.wires).unplug(world.now(), host.number, how != Stop::PowerLoss);
        host.drive.kill();
        match how {
            Stop::Shutdown => {}
            Stop::Kill => world.count(Seen::Kill),
            Stop::PowerLoss => {
                host.drive.lose_power(world);
                fleet.workload.lose_state(host.number, false);
            }
            // Until recovery is over, the last record is not yet known to be synced.
            Stop::Corrupt if !had_started => {}
            Stop::Wipe | Stop::Corrupt => damage(&fleet, &host, how),
            Stop::Retire => return,
        }
        sleep(time.max(1)).await;
        // Outages that came meanwhile would otherwise queue up, and last long into the calm.
        if std::iter::from_fn(|| orders.try_recv().ok()).any(|order| order.0 == Stop::Retire) {
            return;
        }
        host.drive.repair();
        if !world.is_calm() && world.one_in(8) {
            host.drive.fail_soon(world);
        }
    }
}

/// Runs one process until it stops or must be stopped.
async fn live<W: Workload>(
    fleet: &Fleet<W>,
    process: &Arc<Process>,
    orders: &mut mpsc::UnboundedReceiver<Outage>,
) -> Outage {
    let (world, host) = (&fleet.world, &process.host);
    let started = tokio::select! {
        biased;
        Some(outage) = orders.recv() => return outage,
        started = start(fleet, process) => started,
    };
    let node = match started {
        Ok(node) => node,
        Err(error) => return after_failure(world, host, &format!("cannot start: {error}")),
    };
    lock(&fleet.running).insert(host.number, (node.clone(), process.clone()));

    // Waiters on one status are woken in a random order, so only events are waited for.
    let (mut events, mut leaving) = (node.events(), None);
    loop {
        let event = tokio::select! {
            biased;
            Some(outage) = orders.recv() => {
                if matches!(outage.0, Stop::Kill | Stop::PowerLoss) && !world.is_calm() && world.one_in(2) {
                    host.drive.fail_soon(world);
                    let stop = async { while events.next().await.is_some() {} };
                    let _ = timeout(Duration::from_millis(200), stop).await;
                }
                if outage.0 != Stop::Shutdown {
                    return outage;
                }
                node.shutdown().now_or_never();
                leaving = Some(outage);
                continue;
            }
            event = events.next() => event.expect("the last event says why the node stopped"),
        };
        match event {
            Event::SnapshotTaken { .. } => world.count(Seen::SnapshotTaken),
            Event::SnapshotFailed { .. } => world.count(Seen::SnapshotFailed),
            Event::SnapshotInstalled { .. } => world.count(Seen::SnapshotInstalled),
            Event::Diverged(digests) => world.fail(format!("equal states: {digests:?}")),
            Event::PeerRefused { peer, reason, .. }
                if !is_from_lost_founding(world, peer, &reason) =>
            {
                world.fail(format!("node {} refuses node {peer}: {reason}", host.id));
            }
            Event::Stopped(reason) => return after_stop(world, host, reason, leaving),
            _ => {}
        }
    }
}

async fn start<W: Workload>(
    fleet: &Fleet<W>,
    process: &Arc<Process>,
) -> Result<Node<W::Machine>, StartError> {
    let (world, host, plan) = (&fleet.world, &process.host, &fleet.world.plan);
    let wal = host.drive.open(plan.segment_bytes);
    let store = WatchedStore { wal, world: world.clone(), expected: host.expected.clone() };
    // A second process that is told that it is the only founder founds a cluster of its own.
    let is_founder =
        host.id.0 <= plan.founders && (plan.founders > 1 || host.number < FIRST_IMPOSTOR);
    let founders = (1..=plan.founders).filter(|_| is_founder).map(|id| (id, address(id, false)));
    Node::builder(host.id)
        .log_store(store)
        .network(Plug { world: world.clone(), host: host.number })
        .founders(founders)
        .configure(|config| *config = plan.config.clone())
        .configure(W::adjust)
        .simulated(process.clone())
        .spawn(fleet.workload.machine(process))
        .await
}

/// A late packet from a founding that never reached the disk is rightly refused. A second cluster
/// that does reach a disk fails the check in `store`.
fn is_from_lost_founding(world: &World, peer: NodeId, reason: &str) -> bool {
    let ours = lock(&world.oracle).cluster.map(|ours| format!("and this node to cluster {ours}"));
    peer == NodeId(1) && ours.is_some_and(|ours| reason.ends_with(&ours))
}

fn after_stop(world: &World, host: &Host, reason: StopReason, leaving: Option<Outage>) -> Outage {
    let retired = lock(&world.oracle).membership().is_some_and(|m| m.retired().contains(&host.id));
    match (reason, leaving) {
        (StopReason::Shutdown, Some(outage)) => {
            world.count(Seen::Shutdown);
            outage
        }
        (StopReason::Removed, _) if retired => {
            world.count(Seen::Removal);
            Outage(Stop::Retire, 0)
        }
        (reason, _) => after_failure(world, host, &format!("stops: {reason}")),
    }
}

/// Only a faulty disk excuses a node that does not run.
fn after_failure(world: &World, host: &Host, what: &str) -> Outage {
    match fault_in(what).filter(|_| !what.contains("panicked")) {
        Some(fault) => world.count(fault),
        None => world.fail(format!("node {} {what}", host.id)),
    }
    Outage(if world.one_in(2) { Stop::Kill } else { Stop::PowerLoss }, world.draw(..1500))
}

fn damage<W: Workload>(fleet: &Fleet<W>, host: &Host, how: Stop) {
    let world = &fleet.world;
    let Some(replica) = lock(&host.expected).replica() else { return };
    let mut oracle = lock(&world.oracle);
    // With every founder empty, they would found a second cluster.
    let remembers = |id: u64| {
        let state = lock(&fleet.host(id).expected).state().map(|state| state.identity);
        state.is_some_and(|it| it.cluster.is_some() && !oracle.lost.contains(&it.replica))
    };
    let founders = world.plan.founders;
    let is_last_founder =
        host.number <= founders && !(1..=founders).any(|id| id != host.number && remembers(id));
    // A change that was judged safe a moment ago could make this node indispensable.
    let changing = world.now() < world.state().changing_until;
    if is_last_founder || changing || world.is_calm() || !oracle.can_spare(replica) {
        return;
    }
    oracle.lost.insert(replica);
    drop(oracle);
    lock(&world.wires).recall(host.number);
    if how == Stop::Corrupt {
        return host.drive.corrupt(world);
    }
    tracing::info!("host {} is wiped", host.number);
    world.count(Seen::Wipe);
    host.drive.wipe();
    *lock(&host.expected) = Expected::default();
    fleet.workload.lose_state(host.number, world.one_in(2));
}
