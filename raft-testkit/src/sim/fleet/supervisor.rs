//! The task of one host: it starts the node, stops it when told to, and starts it again.

use std::future::pending;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::join;
use raft_actor::storage::LogStore;
use raft_actor::{Event, Leadership, Node, NodeId, StartError, Term};
use tokio::time::timeout;

use super::damage::damage;
use super::endings::{after_failure, after_stop, after_too_old};
use super::{Fleet, StateLoss, Workload};
use crate::sim::host::endpoint::Endpoint;
use crate::sim::host::observer::Observer;
use crate::sim::host::process::Process;
use crate::sim::host::{Host, HostKind, Orders, Outage};
use crate::sim::plan::FounderList;
use crate::sim::plan::faults::Stop;
use crate::sim::tally::Counter;
use crate::sim::util::{Check, ensure, lock, sleep};
use crate::sim::world::World;

/// Adds a host to the fleet, and starts the task that runs node `id` on it.
pub(crate) fn add_host<W: Workload>(
    fleet: &Arc<Fleet<W>>,
    number: u64,
    id: u64,
    kind: HostKind,
) -> Arc<Host> {
    let (host, orders) = Host::new(&fleet.world, number, id, kind);
    lock(&fleet.hosts).insert(number, host.clone());
    fleet.world.spawn(run(fleet.clone(), host.clone(), orders));
    host
}

async fn run<W: Workload>(fleet: Arc<Fleet<W>>, host: Arc<Host>, mut orders: Orders) {
    let world = &fleet.world;
    let mut may_fail = false;
    sleep(world.draw(..100)).await;
    loop {
        host.await_start(world, &mut orders, may_fail, || damage(&fleet, &host, Stop::Wipe)).await;
        if host.is_retired() {
            return;
        }
        let process = Process::new(world, &host);
        lock(&fleet.processes).insert(host.number, Arc::downgrade(&process));
        host.set_up(true);
        let Outage(how, time) = run_process(&fleet, &process, &mut orders).await;
        tracing::info!("host {} is down for {time} ms: {how:?}", host.number);
        process.kill();
        let running = lock(&fleet.running).remove(&host.number);
        lock(&fleet.leaderships).remove(&host.number);
        let had_started = running.map(|(node, _)| node.abort()).is_some();
        host.go_down(world, how);
        match how {
            Stop::Shutdown | Stop::Kill | Stop::Bounce => {}
            Stop::PowerLoss => fleet.workload.lose_state(host.number, StateLoss::Unsynced),
            // Until recovery is over, the last record is not yet known to be synced.
            Stop::Corrupt if !had_started => {}
            Stop::Wipe | Stop::WipeIfSpared(_) | Stop::Corrupt => damage(&fleet, &host, how),
            Stop::Retire => return host.retire(),
        }
        may_fail = how != Stop::Bounce;
        sleep(time.max(1)).await;
    }
}

/// Runs one process until it stops or must be stopped.
async fn run_process<W: Workload>(
    fleet: &Arc<Fleet<W>>,
    process: &Arc<Process>,
    orders: &mut Orders,
) -> Outage {
    let (world, host) = (&fleet.world, &process.host);
    let started = tokio::select! {
        biased;
        Some(outage) = orders.recv() => return outage,
        started = start(fleet, process) => started,
    };
    let node = match started {
        Ok(node) => node,
        Err(error) if is_ahead_of_recovery(fleet, host, &error) => {
            tracing::info!("the operator deletes the state's files, since {error}");
            fleet.workload.lose_state(host.number, StateLoss::Everything);
            return Outage(Stop::Kill, 0);
        }
        Err(StartError::TooOld { declared, cluster, .. }) => {
            world.count(Counter::OldStart);
            return after_too_old(process, declared, cluster);
        }
        Err(error) => return after_failure(world, host, &format!("cannot start: {error}")),
    };
    if node.status().app_version > process.version {
        world.fail(format!("versions: node {} starts, and is too old for its own log", host.id));
    }
    lock(&fleet.running).insert(host.number, (node.clone(), process.clone()));
    // A node that starts in its old name has read all its files, so any damage missed what matters.
    if let Some(replica) = lock(&host.expected).replica() {
        lock(&world.oracle).lost.remove(&replica);
    }

    // Waiters on one status are woken in a random order, so only events are waited for.
    let (mut events, mut leaving) = (node.events(), None);
    let mut application = pin!(run_application(fleet, host.number, &node));
    loop {
        let event = tokio::select! {
            biased;
            Some(outage) = orders.recv() => {
                if matches!(outage.0, Stop::Kill | Stop::PowerLoss) && !world.is_calm() && world.one_in(2) {
                    host.disk.fail_soon(world);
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
            () = &mut application => unreachable!("it runs until it is dropped"),
        };
        match event {
            Event::SnapshotTaken { .. } => world.count(Counter::SnapshotTaken),
            Event::SnapshotFailed { .. } => world.count(Counter::SnapshotFailed),
            Event::SnapshotInstalled { .. } => world.count(Counter::SnapshotInstalled),
            Event::Diverged(digests) => world.fail(format!("equal states: {digests:?}")),
            Event::PeerRefused { peer, reason, .. }
                if !is_from_former_cluster(world, peer, &reason) =>
            {
                world.fail(format!("node {} refuses node {peer}: {reason}", host.id));
            }
            Event::Stopped(reason) => return after_stop(process, reason, leaving),
            _ => {}
        }
    }
}

/// What a program runs beside its node.
async fn run_application<W: Workload>(fleet: &Arc<Fleet<W>>, host: u64, node: &Node<W::Machine>) {
    let shared = fleet.clone();
    let lead = async move |leadership| shared.world.check(begin_term(&shared, host, leadership));
    join(node.while_leading(lead), fleet.workload.accompany(host, node)).await;
    pending().await
}

/// The task of a term leaves its handle to the clients, who also use it once the term is over.
fn begin_term<W: Workload>(fleet: &Fleet<W>, host: u64, it: Leadership<W::Machine>) -> Check {
    let term = it.term();
    let former = lock(&fleet.leaderships).insert(host, it);
    let is_first = former.is_none_or(|former| former.term() < term);
    ensure!(is_first, "terms: host {host} starts a second task for term {term}");
    check_term(&fleet.world, &fleet.workload, host, term)
}

/// Checks the start of a task for `term` on `host`.
pub(crate) fn check_term(world: &World, workload: &impl Workload, host: u64, term: Term) -> Check {
    world.count(Counter::LeaderTask);
    let task = format!("terms: host {host} starts a task for term {term}");
    let leader = lock(&world.oracle).leader_of(term).filter(|(id, _)| id.0 == host);
    let (_, before) = leader.ok_or_else(|| format!("{task}, which it does not lead"))?;
    let is_committed = lock(&world.oracle).commit.term >= term;
    ensure!(
        is_committed && workload.has_applied_after(host, before),
        "{task}, before it has applied the earlier terms"
    );
    Ok(())
}

async fn start<W: Workload>(
    fleet: &Fleet<W>,
    process: &Arc<Process>,
) -> Result<Node<W::Machine>, StartError> {
    let (world, host, plan) = (&fleet.world, &process.host, &fleet.world.plan);
    let store: Box<dyn LogStore> = match host.kind {
        HostKind::Copy => Box::new(host.disk.open(plan.segment_bytes)),
        _ => Box::new(host.open_store(world)),
    };
    let with_address = |id| (id, world.address(id, false));
    let founders = if has_list(process) { plan.founders } else { 0 };
    if host.number == 1 && founders > 0 && are_founders_wiped(fleet) {
        world.count(Counter::FoundersWiped);
    }
    let moved = world.state().moved.clone();
    let mut builder = Node::builder(host.id);
    if let Some(mut open) = fleet.workload.import(process) {
        builder = builder.import(move || Ok(open()));
    }
    builder
        .log_store(store)
        .network(Endpoint { world: world.clone(), host: host.number })
        .founders((1..=founders).map(with_address))
        .moved(moved.into_iter().map(with_address))
        .configure(|config| process.configure(config))
        .metadata(&process.metadata)
        .configure(W::adjust)
        .simulated(Arc::new(Observer::new(process.clone(), fleet.processes.clone())))
        .spawn(fleet.workload.machine(process))
        .await
}

/// Whether a process is started with the list of founders.
fn has_list(process: &Process) -> bool {
    let (world, host, plan) = (&process.world, &process.host, &process.world.plan);
    let oracle = lock(&world.oracle);
    // A second process that is told that it is the only founder is out of the cluster's hearing.
    let would_found = host.kind != HostKind::Member && plan.founders == 1 && !process.never_found;
    if process.joins && !(would_found && host.id.0 == 1) {
        return true;
    }
    if host.id.0 > plan.founders || oracle.recovery.is_some() || would_found {
        return false;
    }
    match plan.founder_list {
        FounderList::All => true,
        FounderList::First => host.id.0 == 1,
        FounderList::Some => (host.id.0 == 1 && !oracle.is_established()) || world.one_in(2),
    }
}

fn are_founders_wiped<W: Workload>(fleet: &Fleet<W>) -> bool {
    let state = |id| lock(&fleet.host(id).expected).state();
    let is_empty = |id| state(id).is_none_or(|state| state.identity.cluster.is_none());
    lock(&fleet.world.oracle).is_established() && (1..=fleet.world.plan.founders).all(is_empty)
}

/// State that is ahead of what a recovered log shares with the old one is rightly refused.
fn is_ahead_of_recovery<W: Workload>(fleet: &Fleet<W>, host: &Host, error: &StartError) -> bool {
    let recovery = lock(&fleet.world.oracle).recovery.filter(|it| it.survivor.id == host.id);
    matches!(error, StartError::StateMachine(_))
        && error.to_string().contains("files")
        && recovery.is_some_and(|it| fleet.workload.has_state_after(host.number, it.shared))
}

/// A late packet from before a recovery, or from a founding that never reached the disk, is rightly
/// refused. A second cluster that does reach a disk fails the check in `store`.
fn is_from_former_cluster(world: &World, peer: NodeId, reason: &str) -> bool {
    let oracle = lock(&world.oracle);
    let ours = oracle.cluster.map(|ours| format!("and this node to cluster {ours}"));
    (peer == NodeId(1) || oracle.recovery.is_some())
        && ours.is_some_and(|ours| reason.contains(&ours))
}
