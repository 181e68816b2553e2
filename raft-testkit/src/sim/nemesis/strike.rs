//! The faults that need to know nothing of what runs on a host.

use std::sync::Arc;

use raft_actor::net::LinkEvent;

use super::links::{cut, lag};
use crate::sim::host::Host;
use crate::sim::host::process::Process;
use crate::sim::plan::faults::{Fault, MAX_FAULT_TIME, Stop};
use crate::sim::tally::Counter;
use crate::sim::util::{ALL_HOSTS, lock};
use crate::sim::world::World;
use crate::sim::world::network::Effect;

/// Whom a fault hits, and for how long.
#[derive(Clone, Copy)]
pub(crate) struct Target {
    pub(crate) victim: u64,
    /// The other end, for a fault on one link.
    peer: u64,
    pub(crate) time: u64,
}

impl Target {
    /// There is none while no new fault may begin.
    pub(crate) fn draw(world: &World, hosts: &[Arc<Host>], victim: u64) -> Option<Target> {
        if world.is_calm() {
            return None;
        }
        let time = world.draw(..MAX_FAULT_TIME) >> world.pick(&[0, 0, 0, 2, 7]).unwrap_or(0);
        let peer = world.pick(hosts).map_or(victim, |host| host.number);
        Some(Target { victim, peer, time })
    }
}

/// `process` is the victim's, if it runs.
pub(crate) fn strike(
    world: &World,
    hosts: &[Arc<Host>],
    process: Option<Arc<Process>>,
    fault: Fault,
    Target { victim, peer, time }: Target,
) {
    let Some(host) = hosts.iter().find(|host| host.number == victim) else { return };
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
        Fault::FalseAlarm => {
            world.count(Counter::FalseAlarm);
            for host in hosts.iter().filter(|host| host.number != victim) {
                let event = if world.one_in(4) { LinkEvent::Unreachable } else { LinkEvent::Down };
                if !world.one_in(3) {
                    lock(&world.net).report(world.now(), host.number, victim, event);
                }
            }
        }
        Fault::Pause | Fault::Suspend => {
            let Some(process) = process else { return };
            world.count(Counter::Pause);
            // A lease relies on a clock that runs on.
            if fault == Fault::Suspend && !world.plan.config.raft.lease_reads {
                world.count(Counter::Suspension);
                process.stop_clock(time);
            }
            process.pause(time);
        }
        Fault::SlowApply => process.iter().for_each(|process| process.slow_down(time)),
        Fault::FailApply => process.iter().for_each(|process| process.fail_next_apply()),
        Fault::Stop(how) => host.stop(how, time),
        Fault::Bounce => host.stop(Stop::Bounce, world.draw(1..=5)),
        Fault::WipeSeveral => {
            let founders = (2 << world.plan.founders) - 2;
            let victims = if world.one_in(3) { world.draw(..) } else { founders };
            let together = world.one_in(2);
            for host in hosts.iter().filter(|host| victims >> host.number & 1 == 1) {
                host.stop(Stop::Wipe, if together { time } else { world.draw(..=time) });
            }
        }
        Fault::Blackout => {
            for host in hosts {
                host.stop(Stop::PowerLoss, world.draw(..=time / 2));
            }
        }
        Fault::StallDisk => host.disk.stall(world, time),
        Fault::FillDisk => host.disk.fill(world),
        Fault::FailDisk => host.disk.fail(world),
        _ => unreachable!("{fault:?} needs to know what runs on the hosts"),
    }
}
