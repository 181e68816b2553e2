//! Wipes and damages directories, on as many nodes as leave a quorum.

use super::{Fleet, StateLoss, Workload};
use crate::sim::host::Host;
use crate::sim::host::store::ExpectedLog;
use crate::sim::plan::faults::Stop;
use crate::sim::tally::Counter;
use crate::sim::util::lock;
use crate::sim::world::World;

/// Does to a stopped host's directory what `how` asks for, if the cluster can survive that.
pub(crate) fn damage<W: Workload>(fleet: &Fleet<W>, host: &Host, how: Stop) {
    let world = &fleet.world;
    let Some(replica) = lock(&host.expected).replica() else { return };
    let mut oracle = lock(&world.oracle);
    let survivable = match how {
        // The node's word is taken, unless another disk has been lost since it was asked.
        Stop::WipeIfSpared(losses) if losses == oracle.losses => true,
        _ => oracle.can_spare(replica),
    };
    if world.is_calm() || !survivable {
        return;
    }
    oracle.lost.insert(replica);
    oracle.losses += 1;
    let established = oracle.is_established();
    let predates_cluster = oracle.recovery.is_some_and(|it| it.survivor == replica);
    drop(oracle);
    if world.one_in(4) {
        lock(&world.net).drop_in_flight(host.number);
    }
    // A founder with traces of a cluster founds no other, so until there is one it must keep none.
    if !established {
        wipe(fleet, host, StateLoss::Everything);
    } else if how == Stop::Corrupt {
        host.disk.corrupt(world);
    } else {
        wipe(fleet, host, draw_state_loss(fleet));
        redraw_kind(world, host);
    }
    // State that is kept on request would tie the node to the cluster from before the recovery.
    if predates_cluster && world.plan.config.keep_state_without_log {
        fleet.workload.lose_state(host.number, StateLoss::Everything);
    }
}

/// An empty node may come back as the other kind. The first founder may have to be full.
fn redraw_kind(world: &World, host: &Host) {
    let witnesses = world.state().witnesses ^ 1 << host.number;
    let may_change = world.plan.leadership.has_witnesses() && host.number > 1;
    if may_change && witnesses.count_ones() <= 2 && world.one_in(3) {
        tracing::info!("host {} changes its kind", host.number);
        world.state().witnesses = witnesses;
    }
}

pub(crate) fn draw_state_loss<W: Workload>(fleet: &Fleet<W>) -> StateLoss {
    match fleet.world.draw(..3) {
        0 => StateLoss::Everything,
        1 if !fleet.world.plan.config.keep_state_without_log => StateLoss::Diverged,
        _ => StateLoss::Unsynced,
    }
}

pub(crate) fn wipe<W: Workload>(fleet: &Fleet<W>, host: &Host, loss: StateLoss) {
    tracing::info!("host {} is wiped, and its state's loss is {loss:?}", host.number);
    fleet.world.count(Counter::Wipe);
    host.disk.wipe();
    *lock(&host.expected) = ExpectedLog::default();
    fleet.workload.lose_state(host.number, loss);
}
