//! The task of one host: it starts the library's `Host`, stops it when told to, and starts it again.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use raft_actor::storage::HostLog;
use raft_actor::{GroupId, StartError};
use tokio::time::timeout;

use super::application::{accompany, watch_failures};
use super::cluster::{Cluster, Handle, Running};
use super::damage::damage;
use super::hooks::hooks;
use crate::sim::fleet::endings::{after_failure, after_stop, after_too_old};
use crate::sim::fleet::{StateLoss, Workload};
use crate::sim::host::endpoint::Endpoint;
use crate::sim::host::process::Process;
use crate::sim::host::{Host, HostKind, Orders, Outage};
use crate::sim::plan::faults::Stop;
use crate::sim::tally::Counter;
use crate::sim::util::{lock, sleep};

/// Adds a machine with the next number, and starts the task that runs a host on it.
pub(super) fn add_host(cluster: &Arc<Cluster>) -> Arc<Host> {
    cluster.add_host(|number| {
        let (host, orders) = Host::new(&cluster.world, number, number, HostKind::Member);
        cluster.world.spawn(run(cluster.clone(), host.clone(), orders));
        host
    })
}

async fn run(cluster: Arc<Cluster>, host: Arc<Host>, mut orders: Orders) {
    let (world, mut may_fail) = (&cluster.world, false);
    sleep(world.draw(..100)).await;
    loop {
        host.await_start(world, &mut orders, may_fail, || damage(&cluster, &host, Stop::Wipe))
            .await;
        if host.is_retired() {
            return;
        }
        let process = Process::new(world, &host);
        lock(&cluster.processes).insert(host.number, Arc::downgrade(&process));
        host.set_up(true);
        let Outage(how, time) = run_process(&cluster, &process, &mut orders).await;
        tracing::info!("host {} is down for {time} ms: {how:?}", host.number);
        process.kill();
        let had_started = cluster.on_stopped(host.number).map(|it| it.handle.abort()).is_some();
        host.go_down(world, how);
        for group in cluster.groups() {
            if lock(&group.expected(host.number)).removing {
                world.count(Counter::RemovalInterrupted);
            }
            if how == Stop::PowerLoss {
                group.registers.lose_state(host.number, StateLoss::Unsynced);
            }
        }
        match how {
            // Until recovery is over, the last record is not yet known to be synced.
            Stop::Corrupt if !had_started => {}
            Stop::Wipe | Stop::Corrupt => damage(&cluster, &host, how),
            Stop::Retire => return host.retire(),
            _ => {}
        }
        may_fail = how != Stop::Bounce;
        sleep(time.max(1)).await;
    }
}

/// Runs one process until it stops or must be stopped.
async fn run_process(
    cluster: &Arc<Cluster>,
    process: &Arc<Process>,
    orders: &mut Orders,
) -> Outage {
    let (world, host) = (&cluster.world, &process.host);
    let log = host.disk.open_shared(world, host.number);
    let started = tokio::select! {
        biased;
        Some(outage) = orders.recv() => return outage,
        started = start(cluster, process, log.clone()) => started,
    };
    let handle = match started {
        Ok(handle) => handle,
        Err(StartError::TooOld { declared, cluster, .. }) => {
            return after_too_old(process, declared, cluster);
        }
        Err(error) => return after_failure(world, host, &format!("cannot start: {error}")),
    };
    check_recovered_log(cluster, host, &log);
    cluster.on_started(Running {
        handle: handle.clone(),
        log: log.clone(),
        process: process.clone(),
    });

    let (mut stopped, mut leaving) = (pin!(handle.stopped()), None);
    let mut failures = pin!(watch_failures(cluster, &handle, &log));
    loop {
        let outage = tokio::select! {
            biased;
            Some(outage) = orders.recv() => outage,
            reason = &mut stopped => return after_stop(process, reason, leaving),
            () = &mut failures => unreachable!("it runs until it is dropped"),
        };
        if matches!(outage.0, Stop::Kill | Stop::PowerLoss) && !world.is_calm() && world.one_in(2) {
            host.disk.fail_soon(world);
            let _ = timeout(Duration::from_millis(200), &mut stopped).await;
        }
        if outage.0 != Stop::Shutdown {
            return outage;
        }
        handle.shutdown().now_or_never();
        leaving = Some(outage);
    }
}

/// The log must have every replica that it had, and none that it had removed.
fn check_recovered_log(cluster: &Cluster, host: &Host, log: &HostLog) {
    if let Some(replica) = lock(&host.expected).replica() {
        lock(&cluster.world.oracle).lost.remove(&replica);
    }
    for group in cluster.groups() {
        let finding = lock(&group.expected(host.number)).check_presence(log.contains(group.id));
        group.world.check(finding.map_err(|reason| format!("{reason}, on host {}", host.number)));
    }
}

async fn start(
    cluster: &Arc<Cluster>,
    process: &Arc<Process>,
    log: HostLog,
) -> Result<Handle, StartError> {
    let (world, host, plan) = (&cluster.world, &process.host, &cluster.world.plan);
    let founders = if process.joins || host.number <= plan.founders { plan.founders } else { 0 };
    let context = || (cluster.clone(), process.clone());
    let simulation = {
        let (cluster, process) = context();
        move |id: GroupId| hooks(&cluster, &process, id)
    };
    let delete_files = {
        let (cluster, process) = context();
        move |id: GroupId| {
            if !process.is_dead() {
                cluster.group(id).registers.lose_state(process.host.number, StateLoss::Everything);
            }
            async { Ok(()) }
        }
    };
    let open = {
        let (cluster, process) = context();
        move |id: GroupId| {
            let (group, host) = (cluster.group(id), process.host.number);
            if cluster.world.is_witness(host) {
                group
                    .world
                    .fail(format!("witnesses: host {host} is one, and opens a state machine"));
            }
            let machine = group.open(&process);
            if group.story().vacated >> host & 1 == 1 {
                cluster.world.count(Counter::ReplicaReturned);
            }
            if cluster.world.plan.watches {
                let start = group.starts(host);
                cluster.world.spawn(accompany(cluster.clone(), group, process.clone(), start));
            }
            async { Ok(machine) }
        }
    };
    Handle::builder(host.id)
        .log(log)
        .network(Endpoint { world: world.clone(), host: host.number })
        .founders((1..=founders).map(|id| (id, world.address(id, false))))
        .metadata(&process.metadata)
        .configure(|config| process.configure(config))
        .configure_host(|config| *config = cluster.plan().config.clone())
        .on_removed(delete_files)
        .simulated(simulation)
        .spawn(open)
        .await
}
