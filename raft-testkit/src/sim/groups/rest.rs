//! What must come about once the faults are over. No caller wakes a group until all of it holds.

use std::sync::Arc;

use raft_actor::{GroupId, NodeId};

use super::cluster::{Cluster, Running};
use super::group::Group;
use super::operator;
use crate::sim::tally::Counter;
use crate::sim::util::{ALL_HOSTS, Check, ensure, lock, sleep};
use crate::sim::world::oracle::members::check_preferred;

pub(super) async fn await_recovery(cluster: &Arc<Cluster>) -> Check {
    let world = &cluster.world;
    operator::finish_upgrade(cluster);
    let bound = world.plan.recovery_time() * 2;
    let mut began = world.now();
    while let Err(reason) = is_at_rest(cluster) {
        if cluster.open_calls() == 0 {
            operator::call_off_drain(cluster);
        }
        if world.now() > began + bound / 4 && delete_the_lost(cluster) {
            began = world.now();
        } else if world.now() > began + bound {
            let directory = lock(&world.oracle);
            if directory.relied_on_lost_disk && directory.is_stranded() {
                world.count(Counter::ReliedOnLostDisk);
                return Ok(());
            }
            drop(directory);
            cluster.log_statuses();
            return Err(format!("progress: {bound} ms after the last fault, {reason}"));
        }
        sleep(200).await;
    }

    let bound = bound + world.plan.back_off_time();
    let deadline = world.now() + bound;
    while let Err(reason) = is_led_by_priority(cluster) {
        ensure!(world.now() < deadline, "priorities: {bound} ms after the recovery, {reason}");
        sleep(200).await;
    }

    tracing::info!("the cluster is at rest");
    let deadline = world.now() + world.plan.recovery_time();
    for group in cluster.wanted_groups() {
        for host in group.members().into_iter().filter(|host| !world.is_witness(*host)) {
            // The hosts may still move a group that was once pinned.
            while group.members().contains(&host) && !cluster.serves(&group, host).await {
                let id = group.id;
                ensure!(world.now() < deadline, "progress: host {host} does not serve group {id}");
                sleep(100).await;
            }
        }
    }
    Ok(())
}

/// The directory goes by priority. So does each group whose leader the hosts choose.
fn is_led_by_priority(cluster: &Cluster) -> Check {
    let hosts = lock(&cluster.world.oracle).membership().unwrap_or_default();
    let leader = lock(&cluster.world.oracle).leader().unwrap_or(0);
    check_preferred(&hosts, leader, |id| hosts.priority(id))?;
    for group in cluster.wanted_groups() {
        let membership = lock(&group.world.oracle).membership().unwrap_or_default();
        if cluster.plan().config.balance && !group.story().may_be_pinned {
            let leader =
                group.leader().ok_or_else(|| format!("group {} has no leader", group.id))?;
            check_preferred(&membership, leader, |id| hosts.priority(id))
                .map_err(|reason| format!("in group {}, {reason}", group.id))?;
        }
    }
    Ok(())
}

/// Deletes each group that damage has left without a quorum. Returns whether there was one.
fn delete_the_lost(cluster: &Arc<Cluster>) -> bool {
    let mut lost = cluster.wanted_groups();
    lost.retain(|group| !group.could_work(ALL_HOSTS) && group.story().damaged != 0);
    for group in &lost {
        tracing::info!("group {} has lost its quorum", group.id);
        cluster.world.count(Counter::QuorumLost);
        group.story().is_condemned = true;
        cluster.spawn_call(operator::delete(cluster.clone(), group.clone()));
    }
    !lost.is_empty()
}

fn is_at_rest(cluster: &Cluster) -> Check {
    let hosts = check_hosts(cluster)?;
    let groups = cluster.wanted_groups();
    for group in &groups {
        check_group(cluster, &hosts, group).map_err(|it| format!("group {} {it}", group.id))?;
    }
    hosts.iter().try_for_each(|host| check_replicas(cluster, host, &groups))?;
    if cluster.plan().config.balance {
        groups.iter().try_for_each(|group| check_balance(&hosts, &groups, group))?;
    }
    ensure!(cluster.open_calls() == 0, "calls are open");
    Ok(())
}

/// Every member runs and has been taken back. Returns them.
fn check_hosts(cluster: &Cluster) -> Result<Vec<Running>, String> {
    let membership = lock(&cluster.world.oracle).membership().ok_or("there is no directory")?;
    ensure!(!membership.is_joint(), "the directory's membership is still joint");
    for host in cluster.hosts().iter().filter(|host| host.joins) {
        ensure!(membership.member(host.id).is_some(), "host {} has not joined", host.id);
    }
    let mut hosts = Vec::new();
    for (id, member) in membership.members() {
        let running = cluster.running(id.0).ok_or_else(|| format!("host {id} is not running"))?;
        let replica = lock(&running.process.host.expected).replica();
        let is_healed = !member.aspiring && replica == membership.replica(id);
        ensure!(is_healed, "host {id} has not been taken back");
        let (recorded, declared) = (membership.priority(id), running.process.priority());
        ensure!(recorded == declared, "host {id} has the priority {recorded}, not {declared}");
        let status = running.handle.status();
        ensure!(status.directory.leader.is_some(), "host {id} knows no leader of the directory");
        let is_well = status.hosts.values().all(|it| it.up && !it.draining);
        ensure!(is_well && status.moving == 0, "host {id} reports {:?}", status.hosts);
        hosts.push(running);
    }
    let voters = membership.voters().len();
    ensure!(voters == hosts.len().min(5), "the directory has {voters} voters");
    Ok(hosts)
}

fn check_group(cluster: &Cluster, hosts: &[Running], group: &Group) -> Check {
    let membership = lock(&group.world.oracle).membership().ok_or("has not been founded")?;
    let leader = NodeId(group.leader().ok_or("has no leader")?);
    ensure!(!membership.is_witness(leader), "is led by a witness");
    ensure!(!membership.is_joint(), "is still joint");
    for (id, _) in membership.members() {
        ensure!(group.registers.has_watched_all(id.0), "has a watch that lags on host {id}");
        let is_whole = membership.is_voter(id) && group.replica(id.0) == membership.replica(id);
        ensure!(is_whole, "has no voter on host {id}");
        ensure!(hosts.iter().any(|it| it.process.host.id == id), "is on host {id}, which is out");
    }
    let (voters, config) =
        (Vec::from_iter(membership.voters().iter().copied()), &cluster.plan().config);
    if !group.story().may_be_pinned {
        ensure!(voters.len() == config.replicas.min(hosts.len()), "has only the voters {voters:?}");
        let witnesses = voters.len() - membership.full_voters().count();
        let is_free = |id| !group.world.is_witness(id) && !voters.contains(&id);
        let has_choice = hosts.iter().any(|it| is_free(it.process.host.id));
        let is_minority = witnesses <= most_witnesses(config.replicas);
        ensure!(is_minority || !has_choice, "has {witnesses} witnesses");
    }

    for Running { handle, process, .. } in hosts {
        let id = process.host.id;
        let location = handle.locate(group.id).ok_or_else(|| format!("is unknown to host {id}"))?;
        let mut replicas = location.replicas.clone();
        replicas.sort();
        ensure!(
            replicas == voters && location.moving_to.is_none(),
            "is on {voters:?}, and host {id} has it at {location:?}"
        );
        ensure!(
            !voters.contains(&id) || location.leader == Some(leader),
            "is led by host {leader}, and host {id} has it at {location:?}"
        );
        ensure!(
            !config.balance || location.replicas.first() == Some(&leader),
            "is led by host {leader}, and not by the first of {:?}",
            location.replicas
        );
    }
    let (version, last) = (lock(&group.world.oracle).version(), lock(&group.world.versions).last);
    ensure!(version == last, "is at version {version} of {last}");
    ensure!(!group.registers.has_timer(), "has a timer that has not fired");
    // A drained host that has lost its data does not learn so, and its replicas go on calling.
    let is_member = |id| hosts.iter().any(|it| it.process.host.number == id);
    let outsiders = cluster.hosts().into_iter().filter(|it| !is_member(it.number));
    let mut outsiders = outsiders.filter_map(|it| cluster.running(it.number));
    let is_called =
        outsiders.any(|it| it.log.contains(group.id) && it.handle.status().hosts.is_empty());
    ensure!(group.is_silent() || is_called || !cluster.promises_sleep(), "stays awake");
    Ok(())
}

/// The hosts keep witnesses a minority of a group's `replicas`, if there are enough full hosts.
fn most_witnesses(replicas: usize) -> usize {
    (replicas - 1) / 2
}

/// Neither a handover among equals nor a move of `group` could make the hosts' shares more even.
fn check_balance(hosts: &[Running], groups: &[Arc<Group>], group: &Group) -> Check {
    let Some(leader) = group.leader().filter(|_| !group.story().may_be_pinned) else {
        return Ok(());
    };
    let leads = |host| groups.iter().filter(|it| it.leader() == Some(host)).count();
    let holds = |host| groups.iter().filter(|it| it.members().contains(&host)).count();
    let (id, members) = (group.id, group.members());
    let is_witness = |host: u64| group.world.is_witness(host);
    let priority = |host| {
        hosts.iter().find(|it| it.process.host.number == host).map(|it| it.process.priority())
    };
    let replicas = group.world.plan.hosts.as_ref().map_or(1, |plan| plan.config.replicas);
    let has_room = members.iter().filter(|it| is_witness(**it)).count() < most_witnesses(replicas);
    for host in hosts.iter().map(|it| it.process.host.number) {
        if members.contains(&host) {
            let is_equal = !is_witness(host) && priority(host) == priority(leader);
            let is_even = !is_equal || leads(leader) <= leads(host) + 1;
            ensure!(is_even, "host {leader} leads too many groups, and {host} could lead {id}");
        } else {
            let may_replace = |member: &&u64| has_room || !is_witness(host) || is_witness(**member);
            let is_even =
                members.iter().filter(may_replace).all(|it| holds(*it) <= holds(host) + 1);
            ensure!(is_even, "host {host} has too few replicas, and could have one of group {id}");
        }
    }
    Ok(())
}

/// A host has the replicas that it should, and nothing of any other.
fn check_replicas(cluster: &Cluster, host: &Running, groups: &[Arc<Group>]) -> Check {
    let id = host.process.host.id;
    let due = groups.iter().filter(|group| group.members().contains(&id.0));
    let due: Vec<_> = due.map(|group| group.id).collect();
    let mut stored = host.log.groups();
    stored.retain(|group| *group != GroupId::DIRECTORY);
    ensure!(stored == due, "host {id} stores the groups {stored:?}, and should have {due:?}");
    for group in cluster.groups().iter().filter(|group| !due.contains(&group.id)) {
        // A host that has lost its log does not know which groups it had.
        let may_be_orphaned = group.story().damaged >> id.0 & 1 == 1;
        let is_gone = may_be_orphaned || !group.registers.has_files(id.0);
        ensure!(is_gone, "host {id} still has the state's files of group {}", group.id);
    }

    let files = host.process.host.disk.files();
    for group in cluster.groups().iter().filter(|group| !due.contains(&group.id)) {
        let name = format!("group-{}-", group.id);
        let file = files.iter().find(|file| file.starts_with(&name));
        ensure!(file.is_none(), "host {id} still has {file:?}");
    }

    let led = groups.iter().filter(|group| group.leader() == Some(id.0)).count();
    let counts = host.handle.status().replicas;
    let asleep = match cluster.plan().config.sleep_after {
        None => 0,
        Some(_) if cluster.promises_sleep() => due.len(),
        Some(_) => counts.asleep.min(due.len()),
    };
    ensure!(
        (counts.hosted, counts.led, counts.asleep) == (due.len(), led, asleep)
            && (counts.unready, counts.failed) == (0, 0),
        "host {id} has the groups {due:?}, leads {led}, and reports {counts:?}"
    );
    Ok(())
}
