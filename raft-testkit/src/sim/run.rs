//! One seed from start to verdict: a time of load and faults, then a calm in which the cluster
//! must recover.

use std::sync::Arc;

use raft_actor::{Node, Status};

use super::clients::operator;
use super::fleet::{Fleet, Workload, supervisor};
use super::host::HostKind;
use super::nemesis;
use super::plan::LOAD_TIME;
use super::report::{Failure, Report};
use super::tally::Counter;
use super::util::{Check, describe_panic, ensure, lock, sleep};
use super::world::{Phase, World, network};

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
        let fleet = Fleet::new(world.clone(), workload(&world));
        for id in 1..=world.plan.grows_to {
            supervisor::add_host(&fleet, id, id, HostKind::Member);
        }
        tokio::select! {
            biased;
            () = world.journal.ended() => {}
            finding = scenario(&fleet) => world.check(finding),
        }
        if !world.journal.has_ended() {
            world.check(fleet.workload.finish());
        }
        // Each node refers to the fleet through its state machine.
        lock(&fleet.running).clear();
        world.journal.verdict()
    };
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| runtime.block_on(run)));
    outcome
        .unwrap_or_else(|panic| Err(describe_panic(&*panic)))
        .map_err(|reason| Failure { seed, reason })
}

async fn scenario<W: Workload>(fleet: &Arc<Fleet<W>>) -> Check {
    let world = &fleet.world;
    let shared = world.clone();
    world.spawn(async move { network::deliver(&shared.net, &shared.journal).await });
    world.spawn(nemesis::run(fleet.clone()));
    world.spawn(operator::run(fleet.clone()));
    load(fleet).await;

    tracing::info!("the faults stop");
    fleet.calm(Phase::Over);
    let bound = world.plan.recovery_time();
    let (mut deadline, mut to_add) = (world.now() + bound, world.state().to_add.len());
    loop {
        // The operator adds nodes one after another, and each may have the whole log to replay.
        let left = world.state().to_add.len();
        if left < to_add {
            (deadline, to_add) = (world.now() + bound, left);
        }
        let finding = recovered(fleet).await;
        W::inspect(fleet);
        let Err(reason) = finding else { return Ok(()) };
        if world.now() > deadline {
            let oracle = lock(&world.oracle);
            if oracle.relied_on_lost_disk && oracle.is_stranded() {
                world.count(Counter::ReliedOnLostDisk);
                return Ok(());
            }
            fleet.log_statuses();
            return Err(format!("progress: {bound} ms after the last fault, {reason}"));
        }
        sleep(100).await;
    }
}

/// Makes the clients' calls. The time in which they rest does not count.
async fn load<W: Workload>(fleet: &Arc<Fleet<W>>) {
    let world = &fleet.world;
    let mut end = LOAD_TIME;
    while world.now() < end || world.is_calm() {
        let bursting = world.burst().is_some();
        sleep(world.draw(..if bursting { 20 } else { world.plan.call_gap })).await;
        while matches!(world.phase(), Phase::Probing | Phase::Halted) {
            sleep(100).await;
            end += 100;
        }
        W::inspect(fleet);
        // Calls that come together share an entry or a confirmation.
        for _ in 0..if world.one_in(20) { 5 } else { 1 } {
            let favoured =
                world.burst().filter(|_| world.one_in(3)).and_then(|host| fleet.node(host));
            let node = favoured.or_else(|| fleet.any_node());
            if let (Some(node), Ok(permit)) = (node, fleet.calls.clone().try_acquire_owned()) {
                let fleet = fleet.clone();
                world.spawn(async move {
                    W::call(&fleet, node).await;
                    drop(permit);
                });
            }
        }
    }
}

/// Every member runs, has its vote back, serves a write and a read, and applies the whole log.
async fn recovered<W: Workload>(fleet: &Fleet<W>) -> Check {
    let world = &fleet.world;
    let membership = lock(&world.oracle).membership().ok_or("the cluster is not founded")?;
    let to_add = world.state().to_add.clone();
    ensure!(to_add.is_empty(), "nodes {to_add:?} have not been added");
    ensure!(fleet.is_idle(), "calls are open");
    ensure!(!membership.is_joint(), "the membership is still joint");
    let mut nodes = Vec::new();
    for (id, member) in membership.members() {
        let node = fleet.node(id.0).ok_or_else(|| format!("node {id} is not running"))?;
        let replica = lock(&fleet.host(id.0).expected).replica();
        let healed = !member.aspiring && replica == membership.replica(id);
        ensure!(healed, "node {id} has not been taken back");
        ensure!(node.status().leader.is_some(), "node {id} has no leader");
        let found = lock(&world.net).host_at(&member.address).is_some();
        ensure!(found, "node {id} is still listed at {}", member.address);
        nodes.push(node);
    }
    for node in &nodes {
        ensure!(fleet.probe(node).await, "node {} does not serve", node.id());
    }
    sleep(world.plan.config.raft.heartbeat_interval.as_millis() as u64 * 3).await;
    let commit = lock(&world.oracle).commit.index;
    for Status { id, applied, .. } in nodes.iter().map(Node::status) {
        ensure!(applied == commit, "node {id} has applied {applied} of {commit}");
    }
    Ok(())
}
