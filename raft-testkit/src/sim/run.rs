//! One seed from start to verdict: a time of load and faults, then a calm in which the cluster
//! must recover.

use std::sync::Arc;

use raft_actor::{Node, StateMachine, Status};

use super::clients::{operator, upgrades};
use super::fleet::{Fleet, Workload, supervisor};
use super::host::HostKind;
use super::nemesis;
use super::plan::{LOAD_TIME, Plan};
use super::report::{Failure, Report};
use super::tally::Counter;
use super::util::{Check, describe_panic, ensure, lock, sleep};
use super::world::oracle::members::check_preferred;
use super::world::{Phase, World, network};

pub(super) fn run<W: Workload>(
    seed: u64,
    workload: impl FnOnce(&Arc<World>) -> W,
) -> Result<Report, Failure> {
    on_virtual_time(seed, async {
        let world = World::new(seed, W::Machine::APP_VERSION, Plan::draw);
        tracing::info!("{:#?}", world.plan);
        let fleet = Fleet::new(world.clone(), workload(&world));
        for id in 1..=world.plan.grows_to {
            supervisor::add_host(&fleet, id, id, HostKind::Member);
        }
        play(&world, scenario(&fleet)).await;
        if !world.journal.has_ended() {
            world.check(fleet.workload.finish());
        }
        // Each node refers to the fleet through its state machine.
        lock(&fleet.running).clear();
        lock(&fleet.leaderships).clear();
        world.journal.verdict()
    })
}

/// Gives one run a runtime of its own. A panic is its failure.
pub(super) fn on_virtual_time(
    seed: u64,
    run: impl Future<Output = Result<Report, String>>,
) -> Result<Report, Failure> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build();
    let runtime = runtime.expect("a runtime with no I/O needs nothing from the system");
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| runtime.block_on(run)));
    outcome
        .unwrap_or_else(|panic| Err(describe_panic(&*panic)))
        .map_err(|reason| Failure { seed, reason })
}

/// Delivers packets, and runs `scenario` to its end or until a check fails.
pub(super) async fn play(world: &Arc<World>, scenario: impl Future<Output = Check>) {
    let shared = world.clone();
    world.spawn(async move { network::deliver(&shared.net, &shared.journal).await });
    tokio::select! {
        biased;
        () = world.journal.ended() => {}
        finding = scenario => world.check(finding),
    }
}

async fn scenario<W: Workload>(fleet: &Arc<Fleet<W>>) -> Check {
    let world = &fleet.world;
    world.spawn(nemesis::run(fleet.clone()));
    world.spawn(operator::run(fleet.clone()));
    world.spawn(upgrades::run(fleet.clone()));
    load(fleet).await;

    tracing::info!("the faults stop");
    fleet.calm(Phase::Over);
    let bound = world.plan.recovery_time();
    let (mut deadline, mut to_add) = (world.now() + bound, newcomers(fleet));
    loop {
        // Nodes come in one after another, and each may have the whole log to replay.
        let left = newcomers(fleet);
        if left < to_add {
            (deadline, to_add) = (world.now() + bound, left);
        }
        let finding = recovered(fleet).await;
        W::inspect(fleet);
        let Err(reason) = finding else { break };
        if world.now() > deadline {
            let oracle = lock(&world.oracle);
            if oracle.relied_on_lost_disk && oracle.is_stranded() {
                world.count(Counter::ReliedOnLostDisk);
                return Ok(());
            } else if oracle.has_gap(world.plan.imports) {
                world.count(Counter::WitnessGap);
                return Ok(());
            }
            fleet.log_statuses();
            return Err(format!("progress: {bound} ms after the last fault, {reason}"));
        }
        sleep(100).await;
    }
    let bound = bound + world.plan.back_off_time();
    let deadline = world.now() + bound;
    while let Err(reason) = is_led_by_priority(fleet) {
        ensure!(world.now() < deadline, "priorities: {bound} ms after the recovery, {reason}");
        sleep(100).await;
    }
    if lock(&world.oracle).uses_time && world.one_in(4) {
        for _ in 0..W::REST_TIME / 500 {
            sleep(500).await;
            W::inspect(fleet);
        }
    }
    Ok(())
}

fn is_led_by_priority<W: Workload>(fleet: &Fleet<W>) -> Check {
    let oracle = lock(&fleet.world.oracle);
    let membership = oracle.membership().unwrap_or_default();
    check_preferred(&membership, oracle.leader().unwrap_or(0), |id| membership.priority(id))
}

/// How many nodes have yet to be added by the operator, or to get their vote by joining.
fn newcomers<W: Workload>(fleet: &Fleet<W>) -> usize {
    let membership = lock(&fleet.world.oracle).membership().unwrap_or_default();
    let mut joiners = fleet.hosts();
    joiners.retain(|host| host.joins && membership.member(host.id).is_none_or(|it| it.aspiring));
    joiners.len() + fleet.world.state().to_add.len()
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

/// Every member runs, has its vote back, serves a write and a read, and applies the whole log. Every
/// node that asks to join is a member.
async fn recovered<W: Workload>(fleet: &Fleet<W>) -> Check {
    let world = &fleet.world;
    let membership = lock(&world.oracle).membership().ok_or("the cluster is not founded")?;
    let to_add = world.state().to_add.clone();
    ensure!(to_add.is_empty(), "nodes {to_add:?} have not been added");
    ensure!(fleet.is_idle(), "calls are open");
    ensure!(!membership.is_joint(), "the membership is still joint");
    for host in fleet.hosts().iter().filter(|host| host.joins) {
        ensure!(membership.member(host.id).is_some(), "node {} has not joined", host.id);
        let may_learn = world.state().demoted >> host.number & 1 == 1;
        ensure!(may_learn || membership.is_voter(host.id), "node {} has no vote", host.id);
    }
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
    nodes.iter().try_for_each(|node| check_declarations(fleet, node.status()))?;
    let full = nodes.iter().filter(|node| !world.is_witness(node.id()));
    fleet.workload.check_at_rest(&Vec::from_iter(full.cloned()))?;
    for node in &nodes {
        ensure!(fleet.probe(node).await, "node {} does not serve", node.id());
    }
    // Timers may keep the log growing.
    let commit = lock(&world.oracle).commit.index;
    sleep(world.plan.config.raft.heartbeat_interval.as_millis() as u64 * 3).await;
    for Status { id, applied, .. } in nodes.iter().map(Node::status) {
        ensure!(applied >= commit, "node {id} has applied {applied} of {commit}");
    }
    Ok(())
}

/// A member shows the last version of all, and the metadata and priority that each member now declares.
fn check_declarations<W: Workload>(fleet: &Fleet<W>, status: Status) -> Check {
    let Status { id, app_version, members, metadata, priorities, .. } = status;
    let last = lock(&fleet.world.versions).last;
    ensure!(app_version == last, "node {id} has the cluster at version {app_version} of {last}");
    for member in members.keys() {
        let declared = fleet.process(member.0).map(|process| process.metadata.clone());
        let shown = metadata.get(member).map_or(&[][..], |bytes| bytes);
        ensure!(
            declared.as_ref().is_some_and(|declared| declared.as_bytes() == shown),
            "node {id} has the metadata {shown:?} for node {member}, which declares {declared:?}"
        );
        let declared = fleet.process(member.0).map(|process| process.priority());
        let shown = priorities.get(member).copied().unwrap_or(0);
        ensure!(
            declared == Some(shown),
            "node {id} has the priority {shown} for node {member}, which declares {declared:?}"
        );
    }
    Ok(())
}
