//! One host stays broken while all callers and other faults rest. Each group that keeps a quorum
//! must get a leader elsewhere by itself, although it was asleep, and must then sleep again.

use std::sync::Arc;

use raft_actor::proto::Replica;

use super::cluster::{Cluster, Running};
use super::group::Group;
use crate::sim::fleet::is_at_witness_limit;
use crate::sim::nemesis::links::isolate_full_followers;
use crate::sim::plan::faults::{MAX_FAULT_TIME, Stop};
use crate::sim::tally::Counter;
use crate::sim::util::{ALL_HOSTS, Check, ensure, lock, sleep};
use crate::sim::world::Phase;
use crate::sim::world::network::{Cut, Effect};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Breakage {
    /// Its peers see their connections close.
    Killed,
    PoweredOff,
    Isolated,
    Mute,
    Deaf,
    DiskHangs,
}

pub(super) async fn run(cluster: Arc<Cluster>, victim: u64) -> Option<()> {
    use Breakage::*;
    let world = &cluster.world;
    let breakage =
        world.pick(&[Killed, PoweredOff, PoweredOff, Isolated, Mute, Deaf, DiskHangs])?;
    // Without a pre-vote, a voter that hears no leader deposes every one that it reaches.
    if (breakage == Deaf && !world.plan.config.raft.pre_vote) || !world.take_episode() {
        return None;
    }
    cluster.calm(Phase::Probing);
    let drowsy = world.now() + world.draw(..MAX_FAULT_TIME * 3);
    while world.now() < drowsy && !cluster.wanted_groups().iter().all(|it| it.is_silent()) {
        sleep(100).await;
    }

    let mut sleepers = cluster.wanted_groups();
    sleepers.retain(|group| group.is_asleep());
    let victim = world.pick(&sleepers).and_then(|group| group.leader()).unwrap_or(victim);
    hold(&cluster, victim, breakage).await
}

/// A group's leader goes on with a witness, and is lost as the full voters return.
pub(super) async fn rely_on_witness(cluster: Arc<Cluster>) -> Option<()> {
    let group = cluster.world.pick(&cluster.wanted_groups())?;
    let (world, leader) = (&group.world, group.leader()?);
    isolate_full_followers(world, leader)?;
    let node = cluster.node(&group, leader).await?;
    let until = world.now() + world.draw(..MAX_FAULT_TIME / 2);
    while world.now() < until && !world.is_calm() {
        let (group, node) = (group.clone(), node.clone());
        cluster.spawn_call(async move { group.registers.write(&node, false).await });
        sleep(world.draw(1..100)).await;
    }
    world.take_episode().then(|| cluster.calm(Phase::Probing))?;
    hold(&cluster, leader, world.pick(&[Breakage::Killed, Breakage::PoweredOff])?).await
}

/// Keeps the victim broken until the groups have shown what is due, and then ends the episode.
async fn hold(cluster: &Cluster, victim: u64, breakage: Breakage) -> Option<()> {
    let (world, mut sleepers) = (&cluster.world, cluster.wanted_groups());
    sleepers.retain(|group| group.is_asleep() && group.leader() == Some(victim));
    tracing::info!("a lasting fault begins on host {victim}: {breakage:?}");
    let bound = world.plan.recovery_time();
    let mut deadline = world.now() + bound;
    inflict(cluster, victim, breakage, bound * 3);
    // Until then, a move may come to rely on the victim, which has answered within a timeout.
    sleep(world.plan.election_timeout() * 2).await;
    // A call wakes its group, so the calls come only once all else has held.
    let mut due = None;
    loop {
        let finding = match &due {
            None => check_unprompted(cluster, victim, breakage).map(|it| due = Some(it)),
            Some(due) => match check_serving(cluster, victim, breakage, due).await {
                Ok(()) => break,
                finding => finding,
            },
        };
        let Err(reason) = finding else {
            deadline = world.now() + bound;
            continue;
        };
        if world.now() > deadline {
            cluster.log_statuses();
            world.fail(format!(
                "progress: {reason}, {bound} ms after host {victim} is {breakage:?}"
            ));
            return None;
        }
        sleep(100).await;
    }
    for _ in sleepers.iter().filter(|group| group.leader().is_some_and(|it| it != victim)) {
        world.count(Counter::UnpromptedFailover);
    }
    tracing::info!("the lasting fault ends");
    if breakage == Breakage::DiskHangs {
        cluster.host(victim).stop(Stop::Bounce, 0);
    }
    world.end_episode();
    Some(())
}

fn inflict(cluster: &Cluster, victim: u64, breakage: Breakage, time: u64) {
    let (world, host) = (&cluster.world, cluster.host(victim));
    let cut = |from, to| {
        lock(&world.net).cut(Cut { from, to, until: u64::MAX, effect: Effect::Drop });
    };
    if matches!(breakage, Breakage::Isolated | Breakage::Mute) {
        cut(1 << victim, ALL_HOSTS);
    }
    if matches!(breakage, Breakage::Isolated | Breakage::Deaf) {
        cut(ALL_HOSTS, 1 << victim);
    }
    if matches!(breakage, Breakage::Killed | Breakage::PoweredOff | Breakage::DiskHangs) {
        world.state().held_down = 1 << victim;
    }
    match breakage {
        Breakage::Killed => host.stop(Stop::Kill, 0),
        Breakage::PoweredOff => host.stop(Stop::PowerLoss, 0),
        Breakage::DiskHangs => {
            world.state().hung |= 1 << victim;
            host.disk.stall(world, time);
        }
        _ => {}
    }
}

/// Returns the groups that can do without the victim.
fn check_unprompted(
    cluster: &Cluster,
    victim: u64,
    breakage: Breakage,
) -> Result<Vec<Arc<Group>>, String> {
    let others = cluster.hosts().into_iter().map(|host| host.number).filter(|it| *it != victim);
    let others = others.fold(0, |set, host| set | 1 << host);
    let has_directory = lock(&cluster.world.oracle).could_work(others);
    let mut due = cluster.wanted_groups();
    due.retain(|group| group.could_work(others) && (has_directory || has_every_replica(group)));
    // A handover needs the directory on both hosts. Without it, it takes a write to depose a leader.
    let awaits_write = |group: &Group| {
        let knows = |it: Running| {
            it.handle.locate(group.id).is_some()
                && it.handle.status().hosts.contains_key(&it.handle.id())
        };
        breakage == Breakage::DiskHangs
            && group.leader() == Some(victim)
            && group.members().into_iter().filter_map(|it| cluster.running(it)).any(|it| !knows(it))
    };
    for group in due.iter().filter(|group| !awaits_write(group)) {
        let is_led = group.leader().is_some_and(|it| it != victim && !cluster.world.is_witness(it));
        ensure!(is_led, "group {} has a quorum, and no leader in it", group.id);
    }
    let is_dead = matches!(breakage, Breakage::Killed | Breakage::PoweredOff);
    if is_dead && cluster.promises_sleep() {
        for group in due.iter().filter(|group| is_settled(cluster, group)) {
            ensure!(group.is_silent(), "group {} stays awake", group.id);
        }
    }
    Ok(due)
}

/// A host that a group is leaving sends its callers elsewhere, so any one member will do.
async fn check_serving(
    cluster: &Cluster,
    victim: u64,
    breakage: Breakage,
    groups: &[Arc<Group>],
) -> Check {
    for group in groups {
        // A host answers until a write finds its disk hung, so a move may since have come to rely on it.
        let relies = breakage == Breakage::DiskHangs && !group.could_work(!(1 << victim));
        let mut serves = group.story().is_condemned || relies;
        for host in group.leader().into_iter().chain(group.members()).filter(|it| *it != victim) {
            serves = serves || cluster.serves(group, host).await;
            if !serves && let Some(node) = cluster.node(group, host).await {
                serves = is_at_witness_limit(&group.world, &node, 1 << victim).await;
            }
        }
        ensure!(serves, "group {} has a quorum, and no host serves it", group.id);
    }
    Ok(())
}

/// Without the directory, a host starts only the replicas that it has stored.
fn has_every_replica(group: &Group) -> bool {
    let oracle = lock(&group.world.oracle);
    oracle.membership().is_some_and(|it| it.replicas().all(|replica| oracle.has_entries(replica)))
}

/// It has no replica to heal, and no host takes it to be moving.
fn is_settled(cluster: &Cluster, group: &Group) -> bool {
    let stays = |it: &Running| {
        it.handle.locate(group.id).is_some_and(|location| location.moving_to.is_none())
    };
    let oracle = lock(&group.world.oracle);
    let membership = oracle.membership().unwrap_or_default();
    let is_whole = |it: Replica| membership.is_voter(it.id) && !oracle.lost.contains(&it);
    membership.replicas().all(is_whole) && cluster.all_running().iter().all(stays)
}
