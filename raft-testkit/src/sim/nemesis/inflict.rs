//! Carries out each kind of fault.

use std::sync::Arc;

use raft_actor::net::LinkEvent;

use super::links::{cut, isolate, lag};
use super::{duplicates, halt, lasting};
use crate::sim::fleet::{FIRST_DUPLICATE, Fleet, Workload};
use crate::sim::plan::faults::{Fault, MAX_FAULT_TIME, Stop};
use crate::sim::tally::Counter;
use crate::sim::util::{ALL_HOSTS, lock, sleep};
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

/// Whom a fault hits, and for how long.
pub(super) struct Target {
    victim: u64,
    /// The other end, for a fault on one link.
    peer: u64,
    time: u64,
}

impl Target {
    /// There is none while no new fault may begin.
    pub(super) fn draw<W: Workload>(fleet: &Fleet<W>, victim: u64) -> Option<Target> {
        let world = &fleet.world;
        if world.is_calm() {
            return None;
        }
        let time = world.draw(..MAX_FAULT_TIME) >> world.pick(&[0, 0, 0, 2, 7]).unwrap_or(0);
        let peer = world.pick(&fleet.hosts()).map_or(victim, |host| host.number);
        Some(Target { victim, peer, time })
    }
}

pub(super) fn inflict<W: Workload>(fleet: &Arc<Fleet<W>>, fault: Fault, victim: u64) {
    if let Some(target) = Target::draw(fleet, victim) {
        inflict_on(fleet, fault, target);
    }
}

pub(super) fn inflict_on<W: Workload>(fleet: &Arc<Fleet<W>>, fault: Fault, target: Target) {
    let Target { victim, peer, time } = target;
    let (world, host) = (&fleet.world, fleet.host(victim));
    tracing::info!("fault on host {victim} for {time} ms: {fault:?}");
    match fault {
        Fault::Isolate => cut(world, 1 << victim, ALL_HOSTS, time),
        Fault::Split => {
            let side = world.draw(..) | 1 << victim;
            cut(world, side, !side, time);
        }
        Fault::CutOneLink => cut(world, 1 << victim, 1 << peer, time),
        Fault::Lag => {
            lag(world, victim, time, Effect::Delay(world.draw(..MAX_FAULT_TIME / 4)));
        }
        Fault::FallBehind => world.spawn(fall_behind(fleet.clone(), victim)),
        Fault::FalseAlarm => {
            world.count(Counter::FalseAlarm);
            for host in fleet.hosts().iter().filter(|host| host.number != victim) {
                let event = if world.one_in(4) { LinkEvent::Unreachable } else { LinkEvent::Down };
                if !world.one_in(3) {
                    lock(&world.net).report(world.now(), host.number, victim, event);
                }
            }
        }
        Fault::Pause | Fault::Suspend => {
            if let Some(process) = fleet.process(victim) {
                world.count(Counter::Pause);
                // A lease relies on a clock that runs on.
                if fault == Fault::Suspend && !world.plan.config.raft.lease_reads {
                    world.count(Counter::Suspension);
                    process.stop_clock(time);
                }
                process.pause(time);
            }
        }
        Fault::SlowApply => {
            fleet.process(victim).iter().for_each(|process| process.slow_down(time))
        }
        Fault::Stop(how) => host.stop(how, time),
        Fault::Bounce => host.stop(Stop::Bounce, world.draw(1..=5)),
        Fault::CrashLoop => world.spawn(crash_loop(fleet.clone(), victim)),
        Fault::Depose => world.spawn(depose(fleet.clone())),
        Fault::WipeSeveral => {
            let founders = (2 << world.plan.founders) - 2;
            let victims = if world.one_in(3) { world.draw(..) } else { founders };
            let together = world.one_in(2);
            for host in fleet.hosts().iter().filter(|host| victims >> host.number & 1 == 1) {
                host.stop(Stop::Wipe, if together { time } else { world.draw(..=time) });
            }
        }
        Fault::Blackout => {
            for host in fleet.hosts() {
                host.stop(Stop::PowerLoss, world.draw(..=time / 2));
            }
        }
        Fault::StallDisk => host.disk.stall(world, time),
        Fault::FillDisk => host.disk.fill(world),
        Fault::FailDisk => host.disk.fail(world),
        Fault::Impostor => duplicates::impersonate(fleet, victim, time),
        Fault::Copy => duplicates::copy(fleet, victim, time),
        Fault::Compound => world.spawn(compound(fleet.clone(), victim)),
        Fault::Lasting => world.spawn(lasting::run(fleet.clone(), victim)),
        Fault::Move => world.spawn(halt::relocate(fleet.clone())),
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
