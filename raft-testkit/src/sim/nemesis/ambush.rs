//! Faults that wait for a step of the protocol, because chance alone would seldom hit it.

use std::sync::Arc;

use futures::future::join;

use super::halt;
use super::inflict::{choose_victim, inflict};
use super::links::isolate;
use crate::sim::fleet::{Fleet, Workload};
use crate::sim::plan::faults::{Fault, Stop};
use crate::sim::tally::Counter;
use crate::sim::util::{lock, sleep};
use crate::sim::world::World;
use crate::sim::world::journal::Moment;

const MOMENTS: [Moment; 12] = [
    Moment::Voted,
    Moment::Elected,
    Moment::Committed,
    Moment::Acknowledged,
    Moment::Overwriting,
    Moment::HandingOver,
    Moment::ProposedChange,
    Moment::Joint,
    Moment::Admitted,
    Moment::VersionRaised,
    Moment::ReceivingSnapshot,
    Moment::InstallingSnapshot,
];

const FAULTS: [Fault; 12] = [
    Fault::Isolate,
    Fault::Isolate,
    Fault::Split,
    Fault::Pause,
    Fault::Suspend,
    Fault::SlowApply,
    Fault::Stop(Stop::Kill),
    Fault::Stop(Stop::PowerLoss),
    Fault::Stop(Stop::Wipe),
    Fault::Bounce,
    Fault::Blackout,
    Fault::Compound,
];

/// The host that next reaches `moment`, unless the faults have stopped by then.
pub(crate) async fn wait_for(world: &World, moment: Moment) -> Option<u64> {
    let victim = world.journal.watch_for(moment).await.ok().filter(|_| !world.is_calm())?;
    tracing::info!("an ambush on host {victim} at {moment:?}");
    world.count(Counter::Ambush);
    Some(victim)
}

/// Any fault at any moment, sometimes several times in a row.
pub(super) async fn at_random<W: Workload>(fleet: Arc<Fleet<W>>) -> Option<()> {
    let (world, plan) = (&fleet.world, &fleet.world.plan);
    let (moment, fault) = (world.pick(&MOMENTS)?, world.pick(&FAULTS)?);
    for _ in 0..world.pick(&[1, 1, 1, 3])? {
        let victim = wait_for(world, moment).await?;
        if world.one_in(2) {
            sleep(world.draw(..=(plan.network_delay + plan.disk_delay) * 2)).await;
        }
        if world.is_calm() {
            break;
        }
        if world.one_in(3) {
            lock(&world.net).drop_in_flight(victim);
        }
        inflict(&fleet, fault, victim);
        world.begin_burst(victim);
        sleep(plan.election_timeout() / 4).await;
    }
    Some(())
}

/// Faults on any founder, from before the founding until just after it. The last may be a lasting
/// one.
pub(super) async fn at_founding<W: Workload>(fleet: Arc<Fleet<W>>) -> Option<()> {
    let (world, plan) = (&fleet.world, &fleet.world.plan);
    let early = async {
        sleep(world.draw(..plan.election_timeout() * 3 / 2)).await;
        let fault = if world.one_in(4) { Fault::Impostor } else { world.pick(&FAULTS)? };
        inflict(&fleet, fault, choose_victim(&fleet)?);
        Some(())
    };
    let at_once = async {
        let founder = wait_for(world, Moment::Founded).await?;
        world.count(Counter::FoundingAmbush);
        for last in [false, true] {
            let fault =
                if last && world.one_in(2) { Fault::Lasting } else { world.pick(&FAULTS)? };
            inflict(&fleet, fault, if world.one_in(2) { founder } else { choose_victim(&fleet)? });
            sleep(world.draw(..=(plan.network_delay + plan.disk_delay) * 4)).await;
        }
        Some(())
    };
    join(early, at_once).await.1
}

/// Cuts off each leader as it is elected and lets the one before back, so that logs end in entries
/// of different terms, as in Figure 8 of the Raft paper.
pub(super) async fn at_elections(world: Arc<World>) -> Option<()> {
    let mut leader = lock(&world.oracle).leader()?;
    isolate(&world, leader);
    world.begin_burst(leader);
    for _ in 0..world.draw(1..4) {
        let successor = wait_for(&world, Moment::Elected).await?;
        lock(&world.net).heal(leader);
        isolate(&world, successor);
        leader = successor;
    }
    Some(())
}

/// Recovers the cluster from a node that crashes while it replaces the end of its log.
pub(super) async fn at_overwrite<W: Workload>(fleet: Arc<Fleet<W>>) -> Option<()> {
    let world = &fleet.world;
    let survivor = wait_for(world, Moment::Overwriting).await?;
    sleep(world.draw(..=world.plan.disk_delay / 4)).await;
    halt::recover(fleet, survivor).await;
    Some(())
}

/// Keeps a leader from learning that its successor has taken over.
pub(super) async fn at_handover<W: Workload>(fleet: Arc<Fleet<W>>) -> Option<()> {
    let world = &fleet.world;
    let leader = lock(&world.oracle).leader()?;
    let (node, successor) = (fleet.node(leader)?, fleet.any_node()?.id());
    let transfer =
        world.bounded(world.plan.config.request_timeout, node.transfer_leadership(successor));
    let ambush = async {
        let victim = wait_for(world, Moment::HandingOver).await?;
        isolate(world, victim);
        world.begin_burst(victim);
        Some(())
    };
    join(transfer, ambush).await.1
}
