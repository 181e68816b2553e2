//! Chooses faults from the plan, at random times.
//!
//! `inflict` carries out a fault at once. An `ambush` first waits for a step of the protocol.
//! Both build on the rest: a `strike` at one host, cuts of `links`, `duplicates` of a member, a
//! `lasting` fault, and a `halt` of the whole cluster. The last two are *episodes*, during which all
//! other faults rest.

pub(super) mod ambush;
mod duplicates;
mod halt;
mod inflict;
mod lasting;
pub(super) mod links;
pub(super) mod strike;

use std::sync::Arc;

use self::inflict::{choose_victim, inflict_on};
use self::strike::Target;
use super::fleet::{Fleet, Workload};
use super::plan::faults::Action;
use super::util::sleep;
use super::world::Phase;

pub(super) async fn run<W: Workload>(fleet: Arc<Fleet<W>>) {
    let world = &fleet.world;
    if world.plan.faults_at_founding {
        world.spawn(ambush::at_founding(fleet.clone()));
    }
    loop {
        sleep(world.draw(1..world.plan.fault_gap * 2)).await;
        if world.phase() == Phase::Over {
            return;
        }
        let chosen = world.pick(&world.plan.faults).zip(choose_victim(&fleet));
        let Some((action, victim)) = chosen else { continue };
        // Drawn for every action, since there is no target while the cluster is to be left calm.
        let Some(target) = Target::draw(world, &fleet.hosts(), victim) else { continue };
        if !matches!(action, Action::Inflict(_)) {
            tracing::info!("{action:?}, with host {victim} as the victim");
        }
        match action {
            Action::Inflict(fault) => inflict_on(&fleet, fault, target),
            Action::Recover if world.one_in(2) => {
                world.spawn(ambush::at_overwrite(fleet.clone()));
            }
            Action::Recover => world.spawn(halt::recover(fleet.clone(), victim)),
            Action::Ambush => world.spawn(ambush::at_random(fleet.clone())),
            Action::AmbushElections => world.spawn(ambush::at_elections(world.clone())),
            Action::AmbushHandover => world.spawn(ambush::at_handover(fleet.clone())),
        }
    }
}
