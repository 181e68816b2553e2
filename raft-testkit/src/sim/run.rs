//! One seed from start to verdict: a time of load and faults, then a calm in which the cluster
//! must recover.

use std::sync::Arc;
use std::time::Duration;

use raft_actor::{Node, Status};
use tokio::sync::Semaphore;

use super::fleet::{Fleet, Workload};
use super::nemesis::MAX_FAULT_TIME;
use super::oracle::ensure;
use super::plan::LOAD_TIME;
use super::world::{Check, World, describe_panic, lock, sleep};
use super::{Failure, Report, nemesis, net, operator};

const MAX_OPEN_CALLS: usize = 24;
/// Once the last fault is over, the cluster has this many election timeouts to recover.
const RECOVERY_TIMEOUTS: u64 = 40;

pub(super) fn run<W: Workload>(
    seed: u64,
    workload: impl FnOnce(&Arc<World>) -> W,
) -> Result<Report, Failure> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build();
    let runtime = runtime.expect("a runtime with no I/O needs nothing from the system");
    let run = async {
        let world = World::new(seed);
        tracing::info!("{:#?}", world.plan);
        let fleet = Fleet::start(world.clone(), workload(&world));
        tokio::select! {
            biased;
            () = world.failed.notified() => {}
            finding = story(&fleet) => world.check(finding.and_then(|()| fleet.workload.finish())),
        }
        // Each node refers to the fleet through its state machine.
        lock(&fleet.running).clear();
        let (simulated, state) = (Duration::from_millis(world.now()), world.state());
        match state.failure.clone() {
            Some(reason) => Err(reason),
            None => {
                Ok(Report { seeds: 1, simulated, tally: state.tally.clone(), hash: state.trace })
            }
        }
    };
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| runtime.block_on(run)));
    outcome
        .unwrap_or_else(|panic| Err(describe_panic(&*panic)))
        .map_err(|reason| Failure { seed, reason })
}

async fn story<W: Workload>(fleet: &Arc<Fleet<W>>) -> Check {
    let world = &fleet.world;
    world.spawn(net::deliver(world.clone()));
    world.spawn(nemesis::run(fleet.clone()));
    let operator = fleet.clone();
    let calls = Arc::new(Semaphore::new(MAX_OPEN_CALLS + 1));
    let permit = calls.clone().try_acquire_owned();
    world.spawn(async move {
        operator::run(operator).await;
        drop(permit);
    });

    while world.now() < LOAD_TIME {
        let rushing = world.rush().is_some();
        sleep(world.draw(..if rushing { 20 } else { world.plan.call_gap })).await;
        W::inspect(fleet);
        // Calls that come together share an entry or a confirmation.
        for _ in 0..if world.one_in(20) { 5 } else { 1 } {
            let rushed = world.rush().filter(|_| world.one_in(3)).and_then(|host| fleet.node(host));
            let node = rushed.or_else(|| fleet.any_node());
            if let (Some(node), Ok(permit)) = (node, calls.clone().try_acquire_owned()) {
                let fleet = fleet.clone();
                world.spawn(async move {
                    W::call(&fleet, node).await;
                    drop(permit);
                });
            }
        }
    }

    tracing::info!("the faults stop");
    world.state().calm = true;
    lock(&world.wires).calm();
    fleet.hosts().iter().for_each(|host| host.drive.repair());
    let bound = MAX_FAULT_TIME + world.plan.election_timeout() * RECOVERY_TIMEOUTS;
    loop {
        let idle = calls.available_permits() > MAX_OPEN_CALLS;
        let finding = if idle { recovered(fleet).await } else { Err("calls are open".into()) };
        W::inspect(fleet);
        match finding {
            Ok(()) => return Ok(()),
            Err(reason) if world.now() > LOAD_TIME + bound => {
                let running = lock(&fleet.running);
                let statuses: Vec<_> = running.values().map(|(node, _)| node.status()).collect();
                tracing::error!("{statuses:#?}");
                return Err(format!("progress: {bound} ms after the last fault, {reason}"));
            }
            Err(_) => sleep(100).await,
        }
    }
}

/// Every member runs, has its vote back, serves a write and a read, and applies the whole log.
async fn recovered<W: Workload>(fleet: &Fleet<W>) -> Check {
    let world = &fleet.world;
    let membership = lock(&world.oracle).membership().ok_or("the cluster is not founded")?;
    ensure!(!membership.is_joint(), "the membership is still joint");
    let mut nodes = Vec::new();
    for (id, member) in membership.members() {
        let node = fleet.node(id.0).ok_or_else(|| format!("node {id} is not running"))?;
        let replica = lock(&fleet.host(id.0).expected).replica();
        let healed = !member.aspiring && replica == membership.replica(id);
        ensure!(healed, "node {id} has not been taken back");
        ensure!(node.status().leader.is_some(), "node {id} has no leader");
        nodes.push(node);
    }
    for node in &nodes {
        let may_write =
            world.plan.config.raft.forward_proposals || node.status().leader == Some(node.id());
        let deadlines = world.plan.config.request_timeout * 3;
        let serves = !may_write || world.resolved(deadlines, fleet.workload.probe(node)).await;
        ensure!(serves, "node {} does not serve", node.id());
    }
    sleep(world.plan.config.raft.heartbeat_interval.as_millis() as u64 * 3).await;
    let commit = lock(&world.oracle).commit.index;
    for Status { id, applied, .. } in nodes.iter().map(Node::status) {
        ensure!(applied == commit, "node {id} has applied {applied} of {commit}");
    }
    Ok(())
}
