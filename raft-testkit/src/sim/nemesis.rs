//! Chooses faults, and inflicts them at random times.

use std::sync::Arc;

use futures::FutureExt;
use raft_actor::net::LinkEvent;

use super::ambush;
use super::fleet::{FIRST_IMPOSTOR, Fleet, Workload};
use super::host::Stop;
use super::net::{ALL, Cut, Effect, Hosts};
use super::tally::Seen;
use super::world::{World, lock, sleep};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fault {
    Isolate,
    Split,
    CutOneLink,
    FalseAlarm,
    Pause,
    SlowApply,
    Stop(Stop),
    Blackout,
    StallDisk,
    FillDisk,
    FailDisk,
    Impostor,
    Ambush,
    AmbushElections,
    AmbushHandover,
}

impl Fault {
    pub(super) const ALL: [Fault; 19] = [
        Fault::Isolate,
        Fault::Split,
        Fault::CutOneLink,
        Fault::FalseAlarm,
        Fault::Pause,
        Fault::SlowApply,
        Fault::Stop(Stop::Shutdown),
        Fault::Stop(Stop::Kill),
        Fault::Stop(Stop::PowerLoss),
        Fault::Stop(Stop::Wipe),
        Fault::Stop(Stop::Corrupt),
        Fault::Blackout,
        Fault::StallDisk,
        Fault::FillDisk,
        Fault::FailDisk,
        Fault::Impostor,
        Fault::Ambush,
        Fault::AmbushElections,
        Fault::AmbushHandover,
    ];
}

/// The longest that a fault lasts.
pub(super) const MAX_FAULT_TIME: u64 = 3000;

pub(super) async fn run<W: Workload>(fleet: Arc<Fleet<W>>) {
    let world = &fleet.world;
    loop {
        sleep(world.draw(1..world.plan.fault_gap * 2)).await;
        if world.is_calm() {
            return;
        }
        let running: Vec<_> =
            lock(&fleet.running).range(..FIRST_IMPOSTOR).map(|(n, _)| *n).collect();
        let leader = lock(&world.oracle).leader().filter(|_| world.one_in(3));
        let anyone = || world.pick(&fleet.hosts()).map(|host| host.number);
        let victim =
            leader.or_else(|| world.pick(&running).filter(|_| !world.one_in(5))).or_else(anyone);
        if let Some((fault, victim)) = world.pick(&world.plan.faults).zip(victim) {
            inflict(&fleet, fault, victim);
        }
    }
}

fn cut(world: &World, side: Hosts, other: Hosts, time: u64) {
    use Effect::*;
    world.count(Seen::Partition);
    let effect = world.pick(&[Drop, Drop, Drop, Hold, DropLarge, DropHalf]).unwrap_or(Drop);
    let (until, ways) = (world.now() + time, world.draw(..5));
    let mut wires = lock(&world.wires);
    if ways != 0 {
        wires.cut(Cut { from: side, to: other, until, effect });
    }
    if ways != 1 {
        wires.cut(Cut { from: other, to: side, until, effect });
    }
}

pub(super) fn inflict<W: Workload>(fleet: &Arc<Fleet<W>>, fault: Fault, victim: u64) {
    let (world, host) = (&fleet.world, fleet.host(victim));
    let time = world.draw(..MAX_FAULT_TIME) >> world.pick(&[0, 0, 0, 2, 7]).unwrap_or(0);
    let peer = world.pick(&fleet.hosts()).map_or(victim, |host| host.number);
    tracing::info!("fault on host {victim} for {time} ms: {fault:?}");
    match fault {
        Fault::Isolate => cut(world, 1 << victim, ALL, time),
        Fault::Split => {
            let side = world.draw(..) | 1 << victim;
            cut(world, side, !side, time);
        }
        Fault::CutOneLink => cut(world, 1 << victim, 1 << peer, time),
        Fault::FalseAlarm => {
            world.count(Seen::FalseAlarm);
            for host in fleet.hosts().iter().filter(|host| host.number != victim) {
                let event = if world.one_in(4) { LinkEvent::Unreachable } else { LinkEvent::Down };
                if !world.one_in(3) {
                    lock(&world.wires).report(world.now(), host.number, victim, event);
                }
            }
        }
        Fault::Pause => {
            if let Some(process) = fleet.process(victim) {
                world.count(Seen::Pause);
                process.pause(time);
            }
        }
        Fault::SlowApply => {
            fleet.process(victim).iter().for_each(|process| process.slow_down(time))
        }
        Fault::Stop(how) => host.stop(how, time),
        Fault::Blackout => {
            for host in fleet.hosts() {
                host.stop(Stop::PowerLoss, world.draw(..=time / 2));
            }
        }
        Fault::StallDisk => host.drive.stall(world, time),
        Fault::FillDisk => host.drive.fill(world),
        Fault::FailDisk => host.drive.fail(world),
        Fault::Impostor => impersonate(fleet, victim, time),
        Fault::Ambush => world.spawn(ambush::at_random(fleet.clone()).map(drop)),
        Fault::AmbushElections => world.spawn(ambush::at_elections(world.clone()).map(drop)),
        Fault::AmbushHandover => world.spawn(ambush::at_handover(fleet.clone()).map(drop)),
    }
}

fn impersonate<W: Workload>(fleet: &Arc<Fleet<W>>, victim: u64, time: u64) {
    let world = &fleet.world;
    // Before the founding, nothing tells the two apart.
    if lock(&world.oracle).commit.index.0 < 2 {
        return;
    }
    let Some(impostor) = fleet.add_impostor(victim) else { return };
    world.count(Seen::Impostor);
    let world = world.clone();
    fleet.world.spawn(async move {
        sleep(time).await;
        impostor.stop(Stop::Retire, 0);
        let replica = lock(&impostor.expected).replica();
        let oracle = lock(&world.oracle);
        if replica.is_some_and(|it| oracle.was_in_force(0.into(), |m| m.contains(it))) {
            world.fail(format!("identity: a second process has displaced node {victim}"));
        }
    });
}
