//! The clients of each group. They call for a while, and then rest long enough for it to sleep.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use raft_actor::{Cause, Node};

use super::cluster::Cluster;
use super::group::Group;
use crate::sim::clients::registers::Machine;
use crate::sim::tally::Counter;
use crate::sim::util::{lock, sleep};
use crate::sim::world::Phase;
use crate::sim::world::journal::Moment;

const MAX_OPEN_CALLS: usize = 32;

/// The handle that each host last gave out for a group. Its replica may be long gone.
type Handles = Arc<Mutex<BTreeMap<u64, Node<Machine>>>>;

/// Gives each new group its clients, and notes when one falls asleep.
pub(super) async fn run(cluster: Arc<Cluster>) {
    let (world, mut known, mut asleep) = (&cluster.world, 0, BTreeSet::new());
    while world.phase() != Phase::Over {
        sleep(50).await;
        let groups = cluster.groups();
        for group in &groups[known..] {
            world.spawn(call_in_spells(cluster.clone(), group.clone()));
        }
        known = groups.len();
        for group in groups {
            if !group.is_asleep() {
                asleep.remove(&group.id);
            } else if asleep.insert(group.id) {
                world.count(Counter::Slept);
                if group.registers.has_timer() {
                    world.count(Counter::SleptWithTimer);
                }
                group.leader().into_iter().for_each(|it| world.journal.reach(Moment::Asleep, it));
            }
        }
    }
}

async fn call_in_spells(cluster: Arc<Cluster>, group: Arc<Group>) {
    let (world, handles) = (&cluster.world, Handles::default());
    while world.phase() != Phase::Over {
        let end = world.now() + (world.draw(..4000) >> world.draw(..3));
        while world.now() < end && !world.is_calm() {
            if cluster.open_calls() < MAX_OPEN_CALLS {
                cluster.spawn_call(call(cluster.clone(), group.clone(), handles.clone()));
            }
            sleep(world.draw(..world.plan.call_gap * 2)).await;
            // A group that is gone gets one call now and then.
            if group.story().is_deleted {
                break;
            }
        }
        sleep(world.draw(1..cluster.plan().rest)).await;
    }
}

async fn call(cluster: Arc<Cluster>, group: Arc<Group>, handles: Handles) -> Option<()> {
    let world = &group.world;
    let any_handle = || world.pick(&lock(&handles).values().cloned().collect::<Vec<_>>());
    if group.is_asleep() {
        world.count(Counter::WokenByCall);
    }
    let node = match any_handle().filter(|_| world.one_in(8)) {
        Some(kept) => kept,
        None => find(&cluster, &group).await?,
    };
    lock(&handles).insert(node.id().0, node.clone());
    let leadership = lock(&group.leadership).clone();
    group.registers.call_through(node, any_handle, leadership).await;
    Some(())
}

/// Asks any host for its replica, and then one of the hosts that it names.
async fn find(cluster: &Cluster, group: &Group) -> Option<Node<Machine>> {
    let (world, first) = (&group.world, cluster.any_running()?);
    let was_created = group.story().is_created;
    let asked = first.handle.group(group.id);
    let error = match world.bounded(world.plan.config.request_timeout * 2, asked).await {
        Ok(node) => return Some(node),
        Err(error) => error,
    };
    match error.cause() {
        Cause::NotHere { hosts, .. } => {
            world.count(Counter::Redirect);
            cluster.node(group, world.pick(hosts)?.0).await
        }
        Cause::NoSuchGroup(_) if was_created && !group.story().is_condemned => {
            let host = first.process.host.number;
            world.fail(format!("true directory: host {host} says that there is no such group"));
            None
        }
        _ => None,
    }
}
