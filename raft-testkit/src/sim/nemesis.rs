//! Chooses faults, and inflicts them at random times.

use std::sync::Arc;

use futures::FutureExt;
use raft_actor::net::LinkEvent;

use super::fleet::{FIRST_DOUBLE, Fleet, Workload};
use super::host::Stop;
use super::net::{ALL, Cut, Effect, Hosts};
use super::tally::Seen;
use super::world::{Phase, World, lock, sleep};
use super::{ambush, doubles, halt, lasting};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fault {
    Isolate,
    Split,
    CutOneLink,
    /// What is sent to the victim is late, and what it sends is not.
    Lag,
    /// Likewise, while the leader takes snapshots and drops its log.
    FallBehind,
    FalseAlarm,
    Pause,
    SlowApply,
    Stop(Stop),
    /// A kill, and a restart within a few milliseconds.
    Bounce,
    CrashLoop,
    /// The leader is isolated, while others restart at once and seek its office.
    Unseat,
    Blackout,
    WipeSeveral,
    StallDisk,
    FillDisk,
    FailDisk,
    Impostor,
    Copy,
    /// Several faults at once, or in quick succession.
    Compound,
    Lasting,
    Move,
    Recover,
    Ambush,
    AmbushElections,
    AmbushHandover,
}

impl Fault {
    pub(super) const ALL: [Fault; 33] = [
        Fault::Isolate,
        Fault::Split,
        Fault::CutOneLink,
        Fault::Lag,
        Fault::FallBehind,
        Fault::FalseAlarm,
        Fault::Pause,
        Fault::SlowApply,
        Fault::Stop(Stop::Shutdown),
        Fault::Stop(Stop::Kill),
        Fault::Stop(Stop::PowerLoss),
        Fault::Stop(Stop::Wipe),
        Fault::Stop(Stop::Corrupt),
        Fault::Bounce,
        Fault::CrashLoop,
        Fault::Unseat,
        Fault::Blackout,
        Fault::WipeSeveral,
        Fault::StallDisk,
        Fault::FillDisk,
        Fault::FailDisk,
        Fault::Impostor,
        Fault::Copy,
        Fault::Compound,
        Fault::Compound,
        Fault::Lasting,
        Fault::Move,
        Fault::Recover,
        Fault::Ambush,
        Fault::AmbushElections,
        Fault::AmbushElections,
        Fault::AmbushElections,
        Fault::AmbushHandover,
    ];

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
}

/// The longest that a fault lasts.
pub(super) const MAX_FAULT_TIME: u64 = 3000;

pub(super) async fn run<W: Workload>(fleet: Arc<Fleet<W>>) {
    let world = &fleet.world;
    if world.plan.troubled_founding {
        world.spawn(ambush::at_founding(fleet.clone()).map(drop));
    }
    loop {
        sleep(world.draw(1..world.plan.fault_gap * 2)).await;
        if world.phase() == Phase::Over {
            return;
        }
        if let Some((fault, victim)) = world.pick(&world.plan.faults).zip(choose_victim(&fleet)) {
            inflict(&fleet, fault, victim);
        }
    }
}

pub(super) fn choose_victim<W: Workload>(fleet: &Fleet<W>) -> Option<u64> {
    let world = &fleet.world;
    let running: Vec<_> = lock(&fleet.running).range(..FIRST_DOUBLE).map(|(n, _)| *n).collect();
    let leader = lock(&world.oracle).leader().filter(|_| world.one_in(3));
    let anyone = || world.pick(&fleet.hosts()).map(|host| host.number);
    leader.or_else(|| world.pick(&running).filter(|_| !world.one_in(5))).or_else(anyone)
}

/// Clients call much more often for a while, and most of all on `victim`.
pub(super) fn rush(world: &World, victim: u64) {
    world.state().rush = (world.now() + 300, victim);
}

fn cut(world: &World, side: Hosts, other: Hosts, time: u64) {
    use Effect::*;
    world.count(Seen::Partition);
    let effects = [Drop, Drop, Drop, Drop, Hold, Strand, Limit(0), DropHalf];
    let effect = world.pick(&effects).unwrap_or(Drop);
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
    if world.is_calm() {
        return;
    }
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
        Fault::Lag => {
            lag(world, victim, time, Effect::Delay(world.draw(..MAX_FAULT_TIME / 4)));
        }
        Fault::FallBehind => world.spawn(fall_behind(fleet.clone(), victim).map(drop)),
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
        Fault::Bounce => host.stop(Stop::Bounce, world.draw(1..=5)),
        Fault::CrashLoop => world.spawn(crash_loop(fleet.clone(), victim)),
        Fault::Unseat => world.spawn(unseat(fleet.clone()).map(drop)),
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
        Fault::StallDisk => host.drive.stall(world, time),
        Fault::FillDisk => host.drive.fill(world),
        Fault::FailDisk => host.drive.fail(world),
        Fault::Impostor => doubles::impersonate(fleet, victim, time),
        Fault::Copy => doubles::copy(fleet, victim, time),
        Fault::Compound => world.spawn(compound(fleet.clone(), victim).map(drop)),
        Fault::Lasting => world.spawn(lasting::run(fleet.clone(), victim)),
        Fault::Move => world.spawn(halt::relocate(fleet.clone())),
        Fault::Recover if world.one_in(2) => {
            world.spawn(ambush::at_overwrite(fleet.clone()).map(drop));
        }
        Fault::Recover => world.spawn(halt::recover(fleet.clone(), victim)),
        Fault::Ambush => world.spawn(ambush::at_random(fleet.clone()).map(drop)),
        Fault::AmbushElections => world.spawn(ambush::at_elections(world.clone()).map(drop)),
        Fault::AmbushHandover => world.spawn(ambush::at_handover(fleet.clone()).map(drop)),
    }
}

fn lag(world: &World, victim: u64, time: u64, effect: Effect) {
    lock(&world.wires).cut(Cut { from: ALL, to: 1 << victim, until: world.now() + time, effect });
}

/// The victim's connection from the leader hangs, and is replaced once the leader has moved on.
async fn fall_behind<W: Workload>(fleet: Arc<Fleet<W>>, victim: u64) -> Option<()> {
    let world = &fleet.world;
    let leader = lock(&world.oracle).leader().filter(|_| !world.is_calm())?;
    let victim = if victim == leader { world.pick(&fleet.hosts())?.number } else { victim };
    lag(world, victim, MAX_FAULT_TIME, Effect::Strand);
    // A log is dropped through the snapshot before the latest.
    for last in [false, true] {
        rush(world, leader);
        let wanted = lock(&world.oracle).commit.index + world.draw(1..4);
        while lock(&world.oracle).commit.index < wanted && world.rush() == Some(leader) {
            sleep(5).await;
        }
        if last {
            lock(&world.wires).report(world.now(), leader, victim, LinkEvent::Unreachable);
        }
        fleet.node(leader)?.snapshot().await.ok()?;
    }
    (!world.is_calm()).then(|| lock(&world.wires).mend(victim))
}

async fn unseat<W: Workload>(fleet: Arc<Fleet<W>>) -> Option<()> {
    let world = &fleet.world;
    let leader = lock(&world.oracle).leader()?;
    ambush::isolate(world, leader);
    let hosts = fleet.hosts().into_iter().map(|host| host.number);
    let restarted: Vec<_> = hosts.filter(|host| *host != leader && !world.one_in(4)).collect();
    restarted.iter().for_each(|host| inflict(&fleet, Fault::Bounce, *host));
    sleep(world.draw(..world.plan.election_timeout() / 2)).await;
    rush(world, leader);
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
        rush(world, victim);
        sleep(world.draw(..500)).await;
    }
}

/// Each part hits the first victim again, or the leader, or anyone.
async fn compound<W: Workload>(fleet: Arc<Fleet<W>>, first: u64) -> Option<()> {
    let (world, mut victim) = (&fleet.world, first);
    for _ in 0..world.draw(2..5) {
        inflict(&fleet, world.pick(&Fault::PARTS)?, victim);
        if world.one_in(3) {
            sleep(world.draw(..world.plan.election_timeout() * 2)).await;
        }
        victim = if world.one_in(2) { first } else { choose_victim(&fleet)? };
    }
    Some(())
}
