//! Judges why a node has stopped or has not started, and decides what becomes of its host.

use raft_actor::StopReason;
use raft_actor::proto::Membership;

use crate::sim::host::disk::fault_in;
use crate::sim::host::process::Process;
use crate::sim::host::{Host, HostKind, Outage};
use crate::sim::plan::faults::{MAX_FAULT_TIME, Stop};
use crate::sim::tally::Counter;
use crate::sim::util::lock;
use crate::sim::world::World;
use crate::sim::world::oracle::members::version_in;

/// `leaving` is the outage for which the node was asked to shut down, if it was.
pub(crate) fn after_stop(process: &Process, reason: StopReason, leaving: Option<Outage>) -> Outage {
    let Process { world, host, .. } = process;
    match (reason, leaving) {
        (StopReason::Shutdown, Some(outage)) => {
            world.count(Counter::Shutdown);
            outage
        }
        (StopReason::Removed, _) if is_rightly_removed(process) => after_removal(world, host),
        (StopReason::Replaced, _) if host.kind == HostKind::Copy => Outage(Stop::Retire, 0),
        (StopReason::TooOld { declared, cluster, .. }, _) => {
            let membership = lock(&world.oracle).membership().unwrap_or_default();
            let replica = lock(&host.expected).replica();
            if membership.member(host.id).is_none() {
                world.count(Counter::OldJoin);
            } else if replica != membership.replica(host.id) {
                world.count(Counter::OldHealing);
            }
            after_too_old(process, declared, cluster)
        }
        (reason, _) => after_failure(world, host, &format!("stops: {reason}")),
    }
}

/// The id must have been retired, and this incarnation must be out. With `join`, a process that
/// was never a member must not stop, but apply.
fn is_rightly_removed(process: &Process) -> bool {
    let Process { world, host, first_commit, .. } = process;
    let (oracle, replica) = (lock(&world.oracle), lock(&host.expected).replica());
    let lists_it = |membership: &Membership| replica.is_some_and(|it| membership.contains(it));
    let applies = host.joins && host.kind == HostKind::Member;
    oracle.was_in_force(0.into(), |it| it.retired().contains(&host.id))
        && !oracle.membership().is_some_and(|membership| lists_it(&membership))
        && (!applies || oracle.was_in_force(*first_commit, lists_it))
}

/// With `join`, most nodes return: at once or later, and with their directory or without.
fn after_removal(world: &World, host: &Host) -> Outage {
    world.count(Counter::Removal);
    let is_founder = host.number <= world.plan.founders;
    if !host.joins || host.kind != HostKind::Member || (!is_founder && world.one_in(4)) {
        return Outage(Stop::Retire, 0);
    }
    if !world.state().operating {
        world.state().demoted &= !(1 << host.number);
    }
    let how = world.pick(&[Stop::Bounce, Stop::PowerLoss, Stop::Wipe]).unwrap_or(Stop::Kill);
    Outage(how, world.draw(..MAX_FAULT_TIME) >> world.draw(..12))
}

/// Both versions in the refusal must be true. The operator then installs a newer one.
pub(crate) fn after_too_old(process: &Process, declared: u32, cluster: u32) -> Outage {
    let Process { world, host, version, .. } = process;
    let oracle = lock(&world.oracle);
    let has_it = |membership: &Membership| version_in(membership, None) == cluster;
    // The version may be that of the cluster from before a recovery.
    let was_reached = oracle.was_in_force(0.into(), has_it) || oracle.recovery.is_some();
    if declared != *version || declared >= cluster || !was_reached {
        world.fail(format!(
            "versions: node {} has version {version}, and is refused for having {declared} where \
             the cluster has {cluster}",
            host.id
        ));
    }
    let versions = &mut lock(&world.versions);
    let target = versions.target;
    versions.install(host.number, target);
    Outage(Stop::Kill, world.draw(..500))
}

/// Only a faulty disk, or a snapshot that fails on purpose, excuses a node that does not run.
pub(crate) fn after_failure(world: &World, host: &Host, what: &str) -> Outage {
    let on_purpose = what.contains("the import failed") && what.contains("on purpose");
    let fault = fault_in(what).or(on_purpose.then_some(Counter::SnapshotFailed));
    match fault.filter(|_| !what.contains("panicked")) {
        Some(fault) => world.count(fault),
        None => world.fail(format!("node {} {what}", host.id)),
    }
    Outage(if world.one_in(2) { Stop::Kill } else { Stop::PowerLoss }, world.draw(..1500))
}
