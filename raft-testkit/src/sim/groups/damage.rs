//! Wipes and damages the files of a host. The directory always keeps a quorum, and a group may not.

use super::cluster::Cluster;
use super::group::Group;
use crate::sim::fleet::{StateLoss, Workload};
use crate::sim::host::Host;
use crate::sim::host::store::ExpectedLog;
use crate::sim::plan::faults::Stop;
use crate::sim::tally::Counter;
use crate::sim::util::lock;

/// Does to a stopped host's files what `how` asks for, if the plan allows for the outcome.
pub(super) fn damage(cluster: &Cluster, host: &Host, how: Stop) {
    let (world, number) = (&cluster.world, host.number);
    let Some(replica) = lock(&host.expected).replica() else { return };
    let is_harmless = cluster.wanted_groups().iter().all(|it| can_spare(cluster, it, number));
    let mut directory = lock(&world.oracle);
    if world.is_calm()
        || !(directory.is_established() && directory.can_spare(replica))
        || !(is_harmless || cluster.plan().loses_quorums)
    {
        return;
    }
    directory.lost.insert(replica);
    directory.losses += 1;
    drop(directory);

    let is_wiped = how != Stop::Corrupt;
    if is_wiped {
        tracing::info!("host {number} is wiped");
        world.count(Counter::Wipe);
        host.disk.wipe();
        *lock(&host.expected) = ExpectedLog::default();
    } else if world.one_in(3) {
        host.disk.corrupt(world);
    } else {
        host.disk.corrupt_segments(world);
    }
    let loss =
        if is_wiped && world.one_in(2) { StateLoss::Everything } else { StateLoss::Unsynced };
    for group in cluster.groups() {
        lock(&group.world.oracle).lost.extend(group.replica(number));
        group.story().damaged |= 1 << number;
        group.registers.lose_state(number, loss);
        let expected = group.expected(number);
        if is_wiped {
            *lock(&expected) = ExpectedLog::default();
        } else {
            lock(&expected).damaged = true;
        }
    }
}

fn can_spare(cluster: &Cluster, group: &Group, host: u64) -> bool {
    if !lock(&group.world.oracle).is_established() {
        return cluster.plan().config.replicas >= 3;
    }
    group.could_work(!(1 << host))
}
