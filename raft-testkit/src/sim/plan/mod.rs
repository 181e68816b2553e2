//! What a seed decides before its run starts: the cluster, its settings and the mix of faults.

pub(super) mod faults;
pub(super) mod hosts;
pub(super) mod leadership;

use std::time::Duration;

use fastrand::Rng;
use raft_actor::{Config, GroupId};

use self::faults::{Action, Fault, MAX_FAULT_TIME};
use self::hosts::HostsPlan;
use self::leadership::LeadershipPlan;

/// How long clients, the operator and the faults go on, in milliseconds like every time here.
pub(crate) const LOAD_TIME: u64 = 20_000;

/// Once no new fault comes, the cluster has this many election timeouts to work again.
const RECOVERY_TIMEOUTS: u64 = 40;

/// The longest that a preferred node which has kept failing waits to lead, in election timeouts.
const BACK_OFF_TIMEOUTS: u64 = 192;

/// Which founders are started with the list of founders. The first has it until it has done its job.
#[derive(Clone, Copy, Debug)]
pub(crate) enum FounderList {
    All,
    First,
    /// It is decided anew at each start.
    Some,
}

/// What becomes of the application's version.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Rollout {
    /// Every node declares version 0 throughout.
    HeldBack,
    /// Every node declares the state machine's version throughout.
    Done,
    Rolling,
}

#[derive(Debug)]
pub(crate) struct Plan {
    pub(crate) founders: u64,
    pub(crate) founder_list: FounderList,
    /// So many nodes start. The operator first adds those that are no founders, unless they join.
    pub(crate) grows_to: u64,
    /// Nodes that start once the cluster is established are told never to found one.
    pub(crate) never_found: bool,
    pub(crate) faults_at_founding: bool,
    pub(crate) config: Config,
    pub(crate) segment_bytes: u64,
    /// The most by which a clock's rate is off, in thousandths.
    pub(crate) drift: u64,
    pub(crate) network_delay: u64,
    /// How many packets in a thousand are lost.
    pub(crate) loss: u64,
    /// How many in a thousand come late, and how many come twice.
    pub(crate) disorder: u64,
    pub(crate) disk_delay: u64,
    pub(crate) apply_delay: u64,
    pub(crate) state_on_disk: bool,
    pub(crate) faults: Vec<Action>,
    pub(crate) fault_gap: u64,
    pub(crate) call_gap: u64,
    pub(crate) operator_gap: u64,
    pub(crate) changes_members: bool,
    /// Nodes have `Config::join`, and all have the list of founders.
    pub(crate) joins: bool,
    pub(crate) rollout: Rollout,
    pub(crate) has_metadata: bool,
    pub(crate) leadership: LeadershipPlan,
    // The rest is for the library's own workload.
    pub(crate) imports: bool,
    pub(crate) uses_time: bool,
    pub(crate) watches: bool,
    /// With this, each node of the cluster is a host of several groups.
    pub(crate) hosts: Option<HostsPlan>,
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

impl Plan {
    pub(crate) fn draw(rng: &mut Rng) -> Plan {
        let mut plan = Plan::draw_basics(rng);
        plan.leadership = LeadershipPlan::draw(rng, &plan);
        if plan.leadership.has_witnesses() {
            plan.faults.extend([Action::Inflict(Fault::RelyOnWitness); 3]);
        }
        plan.faults.extend(plan.leadership.has_suspicion().then_some(Action::AmbushElections));
        plan
    }

    fn draw_basics(rng: &mut Rng) -> Plan {
        let config = draw_config(rng);
        // With few kinds of fault in a run, each comes often enough to meet itself.
        let share = pick(rng, &[2, 4, 8]);
        let mut faults: Vec<_> = Action::ALL.into_iter().filter(|_| rng.u8(..8) < share).collect();
        faults.extend([pick(rng, &Action::ALL), Action::Ambush]);
        faults.extend([Fault::Lasting, Fault::Compound].map(Action::Inflict));
        if config.raft.lease_reads {
            faults.extend([Action::AmbushHandover, Action::Inflict(Fault::Depose)]);
        }
        faults.extend((!config.raft.check_quorum).then_some(Action::Inflict(Fault::Lasting)));
        let founders = pick(rng, &[1, 1, 2, 2, 3, 3, 3, 3, 3, 4, 5, 5]);
        let grows = founders < 3 && rng.u8(..3) > 0;
        faults.extend(
            grows.then_some([Action::Inflict(Fault::WipeSeveral); 2]).into_iter().flatten(),
        );
        let joins = rng.u8(..3) == 0;
        Plan {
            founders,
            founder_list: pick(
                rng,
                &[FounderList::All, FounderList::All, FounderList::First, FounderList::Some],
            ),
            grows_to: if grows { founders * 2 + 1 } else { founders },
            never_found: rng.u8(..4) == 0,
            faults_at_founding: rng.u8(..3) == 0,
            segment_bytes: pick(rng, &[4 << 10, 4 << 10, 16 << 10]),
            // Two clocks that are each off by 4.5% stay within the lease's margin of 10%.
            drift: if config.raft.lease_reads { 45 } else { pick(rng, &[0, 45, 250]) },
            network_delay: pick(rng, &[1, 3, 10, 40]),
            loss: pick(rng, &[0, 0, 5, 30, 100]),
            disorder: pick(rng, &[0, 5, 40]),
            disk_delay: pick(rng, &[0, 2, 8, 25]),
            apply_delay: pick(rng, &[0, 0, 5, 60]),
            state_on_disk: rng.u8(..3) == 0,
            faults,
            fault_gap: pick(rng, &[400, 1000, 2500]),
            call_gap: pick(rng, &[50, 100, 200]),
            operator_gap: pick(rng, &[200, 1000, 3000]),
            changes_members: joins || rng.u8(..3) > 0,
            joins,
            rollout: pick(
                rng,
                &[
                    Rollout::HeldBack,
                    Rollout::HeldBack,
                    Rollout::Done,
                    Rollout::Rolling,
                    Rollout::Rolling,
                ],
            ),
            has_metadata: rng.u8(..3) == 0,
            imports: rng.u8(..5) == 0,
            uses_time: rng.u8(..3) > 0,
            watches: rng.u8(..3) == 0,
            hosts: None,
            leadership: LeadershipPlan::default(),
            config,
        }
    }

    /// The group whose members are the cluster's nodes.
    pub(crate) fn first_group(&self) -> GroupId {
        if self.hosts.is_some() { GroupId::DIRECTORY } else { GroupId(0) }
    }

    pub(crate) fn election_timeout(&self) -> u64 {
        self.config.raft.election_timeout.as_millis() as u64
    }

    /// How long after the last fault began the cluster must work again.
    pub(crate) fn recovery_time(&self) -> u64 {
        MAX_FAULT_TIME + self.election_timeout() * RECOVERY_TIMEOUTS
    }

    /// How much longer it may take for the preferred node to lead, on the slowest clock.
    pub(crate) fn back_off_time(&self) -> u64 {
        self.election_timeout() * BACK_OFF_TIMEOUTS * 1000 / (1000 - self.drift)
    }
}

/// Limits are often tiny, so that the paths behind them are common.
fn draw_config(rng: &mut Rng) -> Config {
    let mut config = Config::default();
    let heartbeat = Duration::from_millis(pick(rng, &[100, 120, 160]));
    let raft = &mut config.raft;
    raft.heartbeat_interval = heartbeat;
    raft.election_timeout = heartbeat * pick(rng, &[4, 5, 8]);
    raft.disk_stall_timeout = raft.election_timeout * pick(rng, &[1, 3]);
    raft.lease_reads = rng.u8(..4) == 0;
    raft.pre_vote = rng.u8(..5) > 0;
    raft.check_quorum = raft.lease_reads || rng.u8(..3) > 0;
    raft.forward_proposals = rng.u8(..10) > 0;
    raft.eager_commit = rng.bool();
    raft.max_append_bytes = pick(rng, &[1, 300, 1 << 20]);
    raft.max_inflight_messages = pick(rng, &[2, 8, 256]);
    raft.max_inflight_bytes = pick(rng, &[500, 4000, 8 << 20]);
    raft.max_uncommitted_bytes = pick(rng, &[600, 4000, 64 << 20]);
    raft.max_unapplied_bytes = pick(rng, &[1, 1000, 8 << 20]);
    raft.max_cached_bytes = pick(rng, &[0, 1000, 8 << 20]);
    config.request_timeout = Duration::from_millis(pick(rng, &[1000, 3000]));
    config.operation_timeout = Duration::from_secs(4);
    if rng.u8(..4) == 0 {
        (config.max_command_bytes, config.max_pending_bytes) = (600, 600);
    }
    config.snapshot_after_commands = pick(rng, &[Some(8), Some(30), Some(100), None]);
    config.snapshot_after_bytes = pick(rng, &[4000, 16 << 20]);
    config.max_retained_bytes = pick(rng, &[0, 3000, 256 << 20]);
    config.snapshot_chunk_bytes = pick(rng, &[48, 200, 256 << 10]);
    config.max_sessions = pick(rng, &[2, 10_000, 10_000]);
    config.fast_failover = rng.u8(..4) > 0;
    config.keep_state_without_log = rng.u8(..5) == 0;
    config.digest_interval = pick(rng, &[None, None, Some(Duration::from_secs(2))]);
    config
}
