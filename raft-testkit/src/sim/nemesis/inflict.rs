//! Carries out each kind of fault.

use std::sync::Arc;

use raft_actor::net::LinkEvent;

use super::links::{isolate, lag};
use super::strike::{Target, strike};
use super::{duplicates, halt, lasting};
use crate::sim::fleet::{FIRST_DUPLICATE, Fleet, Workload};
use crate::sim::plan::faults::{Fault, MAX_FAULT_TIME, Stop};
use crate::sim::util::{lock, sleep};
use crate::sim::world::network::Effect;

/// What a compound fault is made of.
const PARTS: [Fault; 11] = [
    Fault::Isolate,
    Fault::Isolate,
    Fault::CutOneLink,
    Fault::Lag,
    Fault::Lag,
    Fault::FallBehind,
    Fault::Pause,
    Fault::Bounce,
    Fault::CrashLoop,
    Fault::Stop(Stop::Wipe),
    Fault::Copy,
];

pub(super) fn choose_victim<W: Workload>(fleet: &Fleet<W>) -> Option<u64> {
    let world = &fleet.world;
    let running: Vec<_> = lock(&fleet.running).range(..FIRST_DUPLICATE).map(|(n, _)| *n).collect();
    let leader = lock(&world.oracle).leader().filter(|_| world.one_in(3));
    let anyone = || world.pick(&fleet.hosts()).map(|host| host.number);
    leader.or_else(|| world.pick(&running).filter(|_| !world.one_in(5))).or_else(anyone)
}

pub(super) fn inflict<W: Workload>(fleet: &Arc<Fleet<W>>, fault: Fault, victim: u64) {
    if let Some(target) = Target::draw(&fleet.world, &fleet.hosts(), victim) {
        inflict_on(fleet, fault, target);
    }
}

pub(super) fn inflict_on<W: Workload>(fleet: &Arc<Fleet<W>>, fault: Fault, target: Target) {
    let (world, Target { victim, time, .. }) = (&fleet.world, target);
    tracing::info!("fault on host {victim} for {time} ms: {fault:?}");
    match fault {
        Fault::FallBehind => world.spawn(fall_behind(fleet.clone(), victim)),
        Fault::CrashLoop => world.spawn(crash_loop(fleet.clone(), victim)),
        Fault::Depose => world.spawn(depose(fleet.clone())),
        Fault::Impostor => duplicates::impersonate(fleet, victim, time),
        Fault::Copy => duplicates::copy(fleet, victim, time),
        Fault::Compound => world.spawn(compound(fleet.clone(), victim)),
        Fault::Lasting => world.spawn(lasting::run(fleet.clone(), victim)),
        Fault::RelyOnWitness => world.spawn(lasting::rely_on_witness(fleet.clone())),
        Fault::Move => world.spawn(halt::relocate(fleet.clone())),
        _ => strike(world, &fleet.hosts(), fleet.process(victim), fault, target),
    }
}

/// The victim's connection from the leader hangs, and is replaced once the leader has moved on.
async fn fall_behind<W: Workload>(fleet: Arc<Fleet<W>>, victim: u64) -> Option<()> {
    let world = &fleet.world;
    let leader = lock(&world.oracle).leader().filter(|_| !world.is_calm())?;
    let victim = if victim == leader { world.pick(&fleet.hosts())?.number } else { victim };
    lag(world, victim, MAX_FAULT_TIME, Effect::Strand);
    // A log is dropped through the snapshot before the latest.
    for last in [false, true] {
        world.begin_burst(leader);
        let wanted = lock(&world.oracle).commit.index + world.draw(1..4);
        while lock(&world.oracle).commit.index < wanted && world.burst() == Some(leader) {
            sleep(5).await;
        }
        if last {
            lock(&world.net).report(world.now(), leader, victim, LinkEvent::Unreachable);
        }
        fleet.node(leader)?.snapshot().await.ok()?;
    }
    (!world.is_calm()).then(|| lock(&world.net).heal(victim))
}

async fn depose<W: Workload>(fleet: Arc<Fleet<W>>) -> Option<()> {
    let world = &fleet.world;
    let leader = lock(&world.oracle).leader()?;
    isolate(world, leader);
    let hosts = fleet.hosts().into_iter().map(|host| host.number);
    let restarted: Vec<_> = hosts.filter(|host| *host != leader && !world.one_in(4)).collect();
    restarted.iter().for_each(|host| inflict(&fleet, Fault::Bounce, *host));
    sleep(world.draw(..world.plan.election_timeout() / 2)).await;
    world.begin_burst(leader);
    fleet.node(world.pick(&restarted)?)?.campaign().await.ok()
}

/// What was sent to one run often reaches the next.
async fn crash_loop<W: Workload>(fleet: Arc<Fleet<W>>, victim: u64) {
    let world = &fleet.world;
    if world.one_in(2) {
        inflict(&fleet, Fault::Lag, victim);
    }
    for _ in 0..world.draw(2..5) {
        inflict(&fleet, Fault::Bounce, victim);
        world.begin_burst(victim);
        sleep(world.draw(..500)).await;
    }
}

/// Each part hits the first victim again, or the leader, or anyone.
async fn compound<W: Workload>(fleet: Arc<Fleet<W>>, first: u64) -> Option<()> {
    let (world, mut victim) = (&fleet.world, first);
    for _ in 0..world.draw(2..5) {
        inflict(&fleet, world.pick(&PARTS)?, victim);
        if world.one_in(3) {
            sleep(world.draw(..world.plan.election_timeout() * 2)).await;
        }
        victim = if world.one_in(2) { first } else { choose_victim(&fleet)? };
    }
    Some(())
}
