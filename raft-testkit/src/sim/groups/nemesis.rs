//! Chooses faults from the plan, at random times.

use std::sync::Arc;

use raft_actor::Consistency;

use super::cluster::Cluster;
use super::lasting;
use crate::sim::nemesis::ambush::wait_for;
use crate::sim::nemesis::strike::{Target, strike};
use crate::sim::plan::faults::{Fault, MAX_FAULT_TIME, Stop};
use crate::sim::plan::hosts::Turn;
use crate::sim::tally::Counter;
use crate::sim::util::{ALL_HOSTS, lock, sleep};
use crate::sim::world::Phase;
use crate::sim::world::journal::Moment;
use crate::sim::world::network::{Cut, Effect};

const MOMENTS: [Moment; 14] = [
    Moment::FoundingReplica,
    Moment::FoundingReplica,
    Moment::RemovingReplica,
    Moment::RemovingReplica,
    Moment::Asleep,
    Moment::Asleep,
    Moment::ProposedChange,
    Moment::ProposedChange,
    Moment::Joint,
    Moment::Voted,
    Moment::Elected,
    Moment::HandingOver,
    Moment::ReceivingSnapshot,
    Moment::InstallingSnapshot,
];

/// What an ambush or a compound fault is made of.
const FAULTS: [Fault; 15] = [
    Fault::Isolate,
    Fault::Isolate,
    Fault::CutOneLink,
    Fault::Lag,
    Fault::Pause,
    Fault::StallDisk,
    Fault::FillDisk,
    Fault::FillDisk,
    Fault::Bounce,
    Fault::Blackout,
    Fault::Stop(Stop::Kill),
    Fault::Stop(Stop::PowerLoss),
    Fault::Stop(Stop::PowerLoss),
    Fault::Stop(Stop::Wipe),
    Fault::Stop(Stop::Wipe),
];

pub(super) async fn run(cluster: Arc<Cluster>) {
    let world = &cluster.world;
    if world.plan.faults_at_founding {
        world.spawn(ambush(cluster.clone(), Moment::FoundingReplica));
    }
    if world.one_in(2) {
        world.spawn(ambush_removal(cluster.clone()));
    }
    while world.phase() != Phase::Over {
        sleep(world.draw(1..world.plan.fault_gap * 3)).await;
        let chosen = world.pick(&cluster.plan().turns).zip(choose_victim(&cluster));
        let Some((turn, victim)) = chosen.filter(|_| !world.is_calm()) else { continue };
        match turn {
            Turn::Strike(fault) => inflict(&cluster, fault, victim),
            Turn::Compound => world.spawn(compound(cluster.clone(), victim)),
            Turn::Ambush => {
                let moment = world.pick(&MOMENTS).expect("there are moments");
                world.spawn(ambush(cluster.clone(), moment));
            }
            Turn::AmbushCleaning => world.spawn(ambush_cleaning(cluster.clone())),
            Turn::DeposeSleeper => world.spawn(depose_sleeper(cluster.clone())),
            Turn::Lasting => world.spawn(lasting::run(cluster.clone(), victim)),
            Turn::RelyOnWitness => world.spawn(lasting::rely_on_witness(cluster.clone())),
        }
    }
}

/// Any host, and more often one that leads a group or the directory.
fn choose_victim(cluster: &Cluster) -> Option<u64> {
    let world = &cluster.world;
    let leader = match world.draw(..4) {
        0 => lock(&world.oracle).leader(),
        1 => world.pick(&cluster.wanted_groups()).and_then(|group| group.leader()),
        _ => None,
    };
    leader.or_else(|| world.pick(&cluster.hosts()).map(|host| host.number))
}

fn inflict(cluster: &Cluster, fault: Fault, victim: u64) {
    let (world, hosts) = (&cluster.world, cluster.hosts());
    let Some(target) = Target::draw(world, &hosts, victim) else { return };
    tracing::info!("fault on host {victim} for {} ms: {fault:?}", target.time);
    strike(world, &hosts, cluster.running(victim).map(|it| it.process), fault, target);
}

async fn compound(cluster: Arc<Cluster>, first: u64) -> Option<()> {
    let (world, mut victim) = (&cluster.world, first);
    for _ in 0..world.draw(2..4) {
        inflict(&cluster, world.pick(&FAULTS)?, victim);
        sleep(world.draw(..world.plan.election_timeout() * 2) >> world.draw(..8)).await;
        victim = if world.one_in(2) { first } else { choose_victim(&cluster)? };
    }
    Some(())
}

/// Strikes the host that next reaches `moment`, or at times another.
async fn ambush(cluster: Arc<Cluster>, moment: Moment) -> Option<()> {
    let (world, plan) = (&cluster.world, &cluster.world.plan);
    let victim = wait_for(world, moment).await?;
    if !world.one_in(3) {
        sleep(world.draw(..=(plan.network_delay + plan.disk_delay) * 2)).await;
    }
    let victim = if world.one_in(4) { choose_victim(&cluster)? } else { victim };
    inflict(&cluster, world.pick(&FAULTS)?, victim);
    Some(())
}

/// The disk fails within a few calls of dropping a file, so the power goes at that very step.
async fn ambush_cleaning(cluster: Arc<Cluster>) -> Option<()> {
    let world = &cluster.world;
    let victim = wait_for(world, Moment::Cleaning).await?;
    world.count(Counter::CleaningInterrupted);
    sleep(world.draw(..=world.plan.disk_delay * 4)).await;
    cluster.host(victim).stop(Stop::PowerLoss, world.draw(..500));
    Some(())
}

/// Cuts the power of the next host that deletes a replica, in the middle of that write.
async fn ambush_removal(cluster: Arc<Cluster>) -> Option<()> {
    let world = &cluster.world;
    let host = cluster.host(wait_for(world, Moment::RemovingReplica).await?);
    host.disk.fail_soon(world);
    host.stop(Stop::PowerLoss, world.draw(..500));
    Some(())
}

/// A leader that sleeps must not answer from what it knew before, once another has taken over.
async fn depose_sleeper(cluster: Arc<Cluster>) -> Option<()> {
    let world = &cluster.world;
    let sleeper = cluster.wanted_groups().into_iter().find(|group| group.is_asleep());
    let victim = match sleeper {
        Some(group) => group.leader()?,
        None => wait_for(world, Moment::Asleep).await?,
    };
    let groups = cluster.wanted_groups();
    let group = groups.iter().find(|it| it.leader() == Some(victim) && it.is_asleep())?;
    let (process, old) = (cluster.running(victim)?.process, cluster.node(group, victim).await?);
    if world.is_calm() {
        return None;
    }

    // It is paused or goes on hearing the others, and so has no reason to wake.
    let time = (world.plan.election_timeout() * 5).max(MAX_FAULT_TIME);
    let (until, effect) = (world.now() + time, Effect::Drop);
    lock(&world.net).cut(Cut { from: 1 << victim, to: ALL_HOSTS, until, effect });
    if world.one_in(2) {
        lock(&world.net).cut(Cut { from: ALL_HOSTS, to: 1 << victim, until, effect });
        process.pause(time - 200);
    }
    while group.leader().is_none_or(|leader| leader == victim) {
        sleep(20).await;
        (world.now() < until && !world.is_calm()).then_some(())?;
    }
    let (new, group) = (cluster.node(group, group.leader()?).await?, group.clone());
    cluster.spawn_call(async move {
        if group.registers.write(&new, true).await {
            group.world.count(Counter::SleeperDeposed);
            group.registers.read(&old, Consistency::Lease).await;
        }
    });
    Some(())
}
