//! Two ways in which a run can leave the fault model without the simulator's choosing it.
//!
//! Both are under "What is not covered" in `docs/guarantees.md`. The simulator lets them happen, and
//! then checks that the circumstances were the ones stated there.

use std::sync::Weak;

use raft_actor::NodeId;
use raft_actor::proto::{Membership, Replica};

use super::process::{Process, Processes};
use crate::sim::tally::Counter;
use crate::sim::util::{Check, ensure, lock};
use crate::sim::world::World;
use crate::sim::world::oracle::is_viable;

/// A new membership may lack a quorum only for a disk that was lost just after it had answered.
/// `proposer` made the membership no earlier than `since`.
pub(super) fn check_new_quorum(
    world: &World,
    proposer: &Process,
    membership: &Membership,
    since: u64,
) -> Check {
    let mut oracle = lock(&world.oracle);
    let is_intact = |replica: Replica| !oracle.lost.contains(&replica);
    // Only a group on hosts is ever made to lose its quorum, and no change can then commit.
    let was_lost =
        world.is_of_group() && oracle.membership().is_some_and(|it| !is_viable(&it, is_intact));
    if was_lost || oracle.relied_on_lost_disk || is_viable(membership, is_intact) {
        return Ok(());
    }
    let window = proposer.true_time(world.plan.election_timeout());
    let has_just_answered = |replica| {
        let arrived = lock(&world.net).last_heard(replica, proposer.host.number);
        arrived.is_some_and(|at| {
            proposer.time_awake(proposer.awake_after(at)) + window >= proposer.time_awake(since)
        })
    };
    ensure!(
        is_viable(membership, |replica| is_intact(replica) || has_just_answered(replica)),
        "membership: node {} relies on a disk that is lost and has long been silent, in \
         {membership:?}",
        proposer.host.id
    );
    tracing::info!("the new membership relies on a disk that has just been lost");
    oracle.relied_on_lost_disk = true;
    Ok(())
}

/// Empty founders may found a second cluster only if they listened and could not hear the first.
pub(super) fn check_second_founding(founder: &Process, processes: &Processes) -> Check {
    let world = &founder.world;
    let second = format!("identity: node {} founds a second cluster", founder.host.id);
    ensure!(!founder.never_found, "{second}, and was told never to found one");
    let net = lock(&world.net);
    let heard = net.last_heard_of_cluster(founder.host.number);
    ensure!(heard.is_none_or(|at| at <= founder.began), "{second}, and has heard from the first");
    let (listened, config) = (founder.uptime(), &world.plan.config);
    let due = config.raft.election_timeout.min(config.request_timeout / 2);
    ensure!(listened >= due, "{second}, and has listened for only {listened:?}");

    let since = world.now().saturating_sub(founder.true_time(due.as_millis() as u64));
    let oracle = lock(&world.oracle);
    let membership = oracle.membership().unwrap_or_default();
    let holds_data = |it: &Replica| !oracle.lost.contains(it) && oracle.has_entries(*it);
    let process = |id: &NodeId| lock(processes).get(&id.0).and_then(Weak::upgrade);
    let could_speak =
        |id: &NodeId| process(id).is_some_and(|it| it.has_known_since(founder.host.id, since));
    // With `join`, a leader also greets the founders that have left.
    let has_greeted = |id: &NodeId| {
        membership.member(founder.host.id).is_none()
            && process(id).is_some_and(|it| it.joins && it.has_led_since(since))
    };
    let survivors: Vec<_> = membership.replicas().filter(holds_data).map(|it| it.id).collect();
    let was_audible = survivors.iter().all(could_speak) || survivors.iter().any(has_greeted);
    ensure!(
        survivors.is_empty() || !was_audible || net.was_faulty_since(since),
        "{second}, while nodes {survivors:?} of the first run and can reach it"
    );
    world.count(Counter::UnheardCluster);
    Ok(())
}
