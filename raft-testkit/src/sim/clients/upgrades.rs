//! Rolls out new application versions, one node at a time and with mistakes on the way.

use std::sync::Arc;

use raft_actor::proto::Membership;
use raft_actor::{Cause, Error, Index, NodeId};

use crate::sim::fleet::{Fleet, WITNESS_LIMIT, Workload};
use crate::sim::host::Host;
use crate::sim::plan::faults::{MAX_FAULT_TIME, Stop};
use crate::sim::tally::Counter;
use crate::sim::util::{Check, ensure, lock, sleep};
use crate::sim::world::oracle::members::version_in;
use crate::sim::world::oracle::witnesses::has_voting_witness;
use crate::sim::world::{Phase, World};

pub(crate) async fn run<W: Workload>(fleet: Arc<Fleet<W>>) {
    let world = &fleet.world;
    let last = lock(&world.versions).last;
    let is_rolling = lock(&world.versions).target < last;
    while world.phase() != Phase::Over {
        sleep(world.draw(1..2000)).await;
        if is_rolling && !world.is_calm() {
            step(&fleet, last);
        }
    }
    lock(&world.versions).target = last;
    for host in fleet.hosts().iter().filter(|host| installed(world, host) < last) {
        restart(world, host, last, Stop::Bounce);
    }
}

fn installed(world: &World, host: &Host) -> u32 {
    lock(&world.versions).installed(host.number)
}

fn restart(world: &World, host: &Host, version: u32, how: Stop) {
    tracing::info!("host {} is given version {version}", host.number);
    lock(&world.versions).install(host.number, version);
    host.stop(how, world.draw(..300));
}

/// Upgrades one host, or takes one back, or begins the next rollout.
fn step<W: Workload>(fleet: &Fleet<W>, last: u32) -> Option<()> {
    let (world, mut hosts) = (&fleet.world, fleet.hosts());
    let (target, reached) = (lock(&world.versions).target, lock(&world.oracle).version());
    if world.one_in(4) {
        let host = world.pick(&hosts)?;
        let version = installed(world, &host).checked_sub(1)?;
        if version >= reached {
            world.count(Counter::Downgrade);
        }
        restart(world, &host, version, world.pick(&[Stop::Shutdown, Stop::Kill, Stop::Wipe])?);
        return Some(());
    }
    hosts.retain(|host| installed(world, host) < target);
    match world.pick(&hosts) {
        Some(host) => restart(world, &host, target, world.pick(&[Stop::Shutdown, Stop::Kill])?),
        None => lock(&world.versions).target = last.min(target + 1),
    }
    Some(())
}

/// What was so when a command was proposed, by which to judge a refusal for its version.
pub(crate) struct Proposal {
    needed: u32,
    version: u32,
    commit: Index,
    began: u64,
}

impl Proposal {
    pub(crate) fn begin(world: &World, needed: u32) -> Proposal {
        let oracle = lock(&world.oracle);
        // A founding that has reached no disk may be made again, with another version.
        let version = if needed > 0 && oracle.cluster.is_some() { oracle.version() } else { 0 };
        Proposal { needed, version, commit: oracle.commit.index, began: world.now() }
    }

    pub(crate) fn on_error(&self, world: &World, error: &Error) {
        match error.cause() {
            Cause::NeedsVersion { needed, lagging, .. } => {
                world.check(self.check_refusal(world, *needed, lagging));
            }
            Cause::TermEnded(_) => world.count(Counter::TermEnded),
            Cause::Unavailable(reason) if reason.contains(WITNESS_LIMIT) => {
                world.count(Counter::WitnessLimit);
                if !world.plan.leadership.may_reach_witness_limit() {
                    world.fail(format!("witnesses: the limit is far off, and {reason}"));
                } else if !lock(&world.oracle).was_in_force(Index(0), has_voting_witness) {
                    world.fail(format!("witnesses: none has ever voted, and {reason}"));
                }
            }
            _ => {}
        }
    }

    /// The cluster must have lacked the version, and the refusal must name the members that lag.
    fn check_refusal(&self, world: &World, needed: u32, lagging: &[NodeId]) -> Check {
        world.count(Counter::NeedsVersion);
        let refusal = format!("versions: a refusal says that nodes {lagging:?} lack {needed}");
        ensure!(needed == self.needed, "{refusal}, and the command needs {}", self.needed);
        ensure!(self.version < needed, "{refusal}, and the cluster had {}", self.version);

        // A node goes by what a member last told it, which may have been long on its way.
        let remembered = MAX_FAULT_TIME * 2 + world.plan.election_timeout() * 3;
        let since = self.began.saturating_sub(remembered + world.state().paused_for);
        let versions = lock(&world.versions);
        let explains = |membership: &Membership| {
            let may_lag = |id: &NodeId| {
                membership.member(*id).is_some()
                    && (version_in(membership, Some(*id)) < needed
                        || versions.has_lacked_since(*id, needed, since))
            };
            let is_accounted_for = |id| lagging.contains(&id) || versions.has_ever_had(id, needed);
            // A group also waits for every host that the directory has yet to record as upgraded.
            (world.is_of_group() || lagging.iter().all(may_lag))
                && membership.members().all(|(id, _)| is_accounted_for(id))
        };
        let is_true =
            !lagging.is_empty() && lock(&world.oracle).was_in_force(self.commit, explains);
        ensure!(is_true, "{refusal}, and those are not the members that lag");
        Ok(())
    }
}
