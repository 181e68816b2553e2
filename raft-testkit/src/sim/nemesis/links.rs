//! The faults of the network that end by themselves.

use crate::sim::plan::faults::MAX_FAULT_TIME;
use crate::sim::tally::Counter;
use crate::sim::util::{ALL_HOSTS, HostSet, lock};
use crate::sim::world::World;
use crate::sim::world::network::{Cut, Effect};
use crate::sim::world::oracle::witnesses::has_voting_witness;

/// Cuts `side` from `other` for `time`, in one direction or both, with an effect drawn at random.
pub(super) fn cut(world: &World, side: HostSet, other: HostSet, time: u64) {
    use Effect::*;
    world.count(Counter::Partition);
    let effects = [Drop, Drop, Drop, Drop, Hold, Strand, Limit(0), DropHalf];
    let effect = world.pick(&effects).unwrap_or(Drop);
    let (until, ways) = (world.now() + time, world.draw(..5));
    let mut net = lock(&world.net);
    if ways != 0 {
        net.cut(Cut { from: side, to: other, until, effect });
    }
    if ways != 1 {
        net.cut(Cut { from: other, to: side, until, effect });
    }
}

/// Drops all that `victim` sends and is sent, for as long as a fault may last.
pub(crate) fn isolate(world: &World, victim: u64) {
    if world.is_calm() {
        return;
    }
    let (until, effect) = (world.now() + MAX_FAULT_TIME, Effect::Drop);
    let mut net = lock(&world.net);
    net.cut(Cut { from: 1 << victim, to: ALL_HOSTS, until, effect });
    net.cut(Cut { from: ALL_HOSTS, to: 1 << victim, until, effect });
}

/// Isolates as many full voters as `leader` can do without, if a witness votes and there is any.
pub(crate) fn isolate_full_followers(world: &World, leader: u64) -> Option<()> {
    let membership = lock(&world.oracle).membership().filter(|it| has_voting_witness(it))?;
    let spare = (membership.voters().len() - 1) / 2;
    let followers = membership.full_voters().map(|id| id.0).filter(|id| *id != leader);
    let victims = Vec::from_iter(followers.take(spare));
    victims.iter().for_each(|victim| isolate(world, *victim));
    (!victims.is_empty() && !world.is_calm()).then_some(())
}

/// Holds up what is sent to `victim`.
pub(super) fn lag(world: &World, victim: u64, time: u64, effect: Effect) {
    let until = world.now() + time;
    lock(&world.net).cut(Cut { from: ALL_HOSTS, to: 1 << victim, until, effect });
}
