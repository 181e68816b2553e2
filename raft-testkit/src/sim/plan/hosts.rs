//! What a seed decides for a run of hosts, beyond what it decides for any run.

use std::time::Duration;

use fastrand::Rng;
use raft_actor::HostConfig;

use super::faults::{Fault, Stop};
use super::leadership::LeadershipPlan;
use super::{FounderList, Plan, pick};

#[derive(Debug)]
pub(crate) struct HostsPlan {
    pub(crate) config: HostConfig,
    /// The operator keeps about this many groups.
    pub(crate) groups: usize,
    /// Their ids count up from here. Where a group is placed depends on its id.
    pub(crate) first_id: u64,
    /// The longest that the clients of a group rest.
    pub(crate) rest: u64,
    /// A disk may be lost although some group has no quorum without it.
    pub(crate) loses_quorums: bool,
    pub(crate) turns: Vec<Turn>,
}

/// What the nemesis does at one of its turns.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Turn {
    Strike(Fault),
    /// Several faults at once, or in quick succession.
    Compound,
    /// Waits for a step of some protocol, and inflicts a fault then.
    Ambush,
    /// Cuts the power while a log is being cleaned.
    AmbushCleaning,
    /// Has a sleeping leader replaced, and then reads from it.
    DeposeSleeper,
    /// One host stays broken until the groups have failed over with no caller.
    Lasting,
    /// Likewise, and that host has led a group whose latest entries only a witness holds.
    RelyOnWitness,
}

const TURNS: [Turn; 22] = [
    Turn::Strike(Fault::Isolate),
    Turn::Strike(Fault::Split),
    Turn::Strike(Fault::CutOneLink),
    Turn::Strike(Fault::Lag),
    Turn::Strike(Fault::FalseAlarm),
    Turn::Strike(Fault::Pause),
    Turn::Strike(Fault::Suspend),
    Turn::Strike(Fault::SlowApply),
    Turn::Strike(Fault::FailApply),
    Turn::Strike(Fault::Stop(Stop::Shutdown)),
    Turn::Strike(Fault::Stop(Stop::Kill)),
    Turn::Strike(Fault::Stop(Stop::PowerLoss)),
    Turn::Strike(Fault::Stop(Stop::Wipe)),
    Turn::Strike(Fault::Stop(Stop::Corrupt)),
    Turn::Strike(Fault::Stop(Stop::Corrupt)),
    Turn::Strike(Fault::Bounce),
    Turn::Strike(Fault::Blackout),
    Turn::Strike(Fault::StallDisk),
    Turn::Strike(Fault::FillDisk),
    Turn::Strike(Fault::FailDisk),
    Turn::DeposeSleeper,
    Turn::Strike(Fault::Stop(Stop::Corrupt)),
];

impl Plan {
    pub(crate) fn draw_for_hosts(rng: &mut Rng) -> Plan {
        let mut plan = Plan::draw_basics(rng);
        // A comparison keeps its group awake, so there must be time to fall asleep between two.
        plan.config.digest_interval = plan.config.digest_interval.map(|interval| interval * 4);
        let share = pick(rng, &[2, 4, 8]);
        let mut turns: Vec<_> = TURNS.into_iter().filter(|_| rng.u8(..8) < share).collect();
        turns.extend([Turn::Compound, Turn::Ambush, Turn::AmbushCleaning, Turn::Lasting]);
        turns.extend(
            plan.config.raft.lease_reads.then_some([Turn::DeposeSleeper; 3]).iter().flatten(),
        );
        let mut hosts = HostsPlan {
            config: draw_config(rng, plan.config.raft.election_timeout),
            groups: rng.usize(2..=5),
            first_id: if rng.u8(..8) == 0 { 0 } else { rng.u64(..1000) },
            rest: pick(rng, &[3000, 6000, 12_000]),
            loses_quorums: rng.u8(..3) == 0,
            turns,
        };
        let founders = pick(rng, &[1, 3, 3, 3, 3, 4, 4, 5]);
        let mut plan = Plan {
            founders,
            founder_list: FounderList::All,
            grows_to: founders.max(3),
            segment_bytes: pick(rng, &[4 << 10, 4 << 10, 4 << 10, 16 << 10]),
            faults: Vec::new(),
            operator_gap: pick(rng, &[500, 1500, 3000]),
            imports: false,
            ..plan
        };
        plan.leadership = LeadershipPlan::draw(rng, &plan);
        if plan.leadership.has_witnesses() {
            hosts.turns.extend([Turn::RelyOnWitness; 3]);
        }
        Plan { hosts: Some(hosts), ..plan }
    }
}

fn draw_config(rng: &mut Rng, timeout: Duration) -> HostConfig {
    let mut config = HostConfig::default();
    config.replicas = pick(rng, &[1, 2, 3, 3, 3, 3]);
    config.sleep_after = Some(timeout / pick(rng, &[1, 2, 2])).filter(|_| rng.u8(..16) > 0);
    config.replace_after = pick(rng, &[None, None, Some(timeout * 4)]);
    config.balance = rng.u8(..6) > 0;
    config.max_log_bytes = pick(rng, &[config.max_log_bytes, 16 << 10]);
    config.max_threads = pick(rng, &[config.max_threads, 1]);
    config.max_snapshots = pick(rng, &[config.max_snapshots, 1]);
    config.max_transfers = pick(rng, &[config.max_transfers, 1]);
    config.max_moves = pick(rng, &[config.max_moves, 1]);
    config
}
