//! Second processes with a member's id, at another address.

use std::sync::Arc;

use crate::sim::fleet::supervisor::add_host;
use crate::sim::fleet::{FIRST_DUPLICATE, Fleet, Workload};
use crate::sim::host::{Host, HostKind};
use crate::sim::plan::faults::Stop;
use crate::sim::tally::Counter;
use crate::sim::util::{lock, sleep};

/// Starts one, unless all the hosts for that are used up.
fn add_duplicate<W: Workload>(fleet: &Arc<Fleet<W>>, id: u64, kind: HostKind) -> Option<Arc<Host>> {
    let number = FIRST_DUPLICATE + fleet.duplicates().len() as u64;
    (number < u64::BITS.into()).then(|| add_host(fleet, number, id, kind))
}

/// Runs an empty one for `time`.
pub(super) fn impersonate<W: Workload>(fleet: &Arc<Fleet<W>>, victim: u64, time: u64) {
    let Some(impostor) = add_duplicate(fleet, victim, HostKind::Impostor) else { return };
    let world = fleet.world.clone();
    world.count(Counter::Impostor);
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

/// Runs one on a copy of the victim's directory, for `time` or for good.
pub(super) fn copy<W: Workload>(fleet: &Arc<Fleet<W>>, victim: u64, time: u64) {
    let (world, original) = (&fleet.world, fleet.host(victim));
    let Some(replica) = lock(&original.expected).replica() else { return };
    let oracle = lock(&world.oracle);
    // A copy of the only voter needs no one's vote, so nothing can keep it from leading.
    if oracle.lost.contains(&replica) || oracle.may_be_sole_voter(replica) {
        return;
    }
    drop(oracle);
    let Some(copy) = add_duplicate(fleet, victim, HostKind::Copy) else { return };
    world.count(Counter::Copy);
    copy.disk.copy_from(&original.disk);
    // Without a pre-vote, any voter that hears no leader keeps deposing them.
    if !world.plan.config.raft.pre_vote || world.one_in(2) {
        world.spawn(async move {
            sleep(time).await;
            copy.stop(Stop::Retire, 0);
        });
    }
}
