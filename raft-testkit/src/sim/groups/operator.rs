//! An operator who creates, moves and deletes groups, and adds and drains hosts. The calls go
//! through any host, and overlap.

use std::sync::Arc;

use raft_actor::proto::Membership;
use raft_actor::{Error, NodeId};

use super::cluster::{Cluster, Running};
use super::group::{Group, Story};
use super::supervisor;
use crate::sim::plan::faults::Stop;
use crate::sim::tally::Counter;
use crate::sim::util::{ALL_HOSTS, lock, sleep};
use crate::sim::world::Phase;

/// With so many, one has no vote in the directory.
const MAX_HOSTS: usize = 6;
/// Of all the groups that a run has had.
const MAX_GROUPS: usize = 10;

pub(super) async fn run(cluster: Arc<Cluster>) {
    let world = &cluster.world;
    let waiting = std::mem::take(&mut world.state().to_add);
    waiting.into_iter().for_each(|id| cluster.spawn_call(add_host(cluster.clone(), id)));
    while world.phase() != Phase::Over {
        let is_short = cluster.wanted_groups().len() < cluster.plan().groups
            && cluster.groups().len() < MAX_GROUPS;
        sleep(world.draw(1..if is_short { 1000 } else { world.plan.operator_gap * 2 })).await;
        if world.is_calm() {
            continue;
        }
        if is_short {
            let group = cluster.add_group(world.one_in(4));
            for _ in 0..world.draw(1..=2) {
                cluster.spawn_call(create(cluster.clone(), group.clone()));
            }
        } else {
            cluster.spawn_call(act(cluster.clone()));
        }
    }
}

async fn act(cluster: Arc<Cluster>) -> Option<()> {
    let world = &cluster.world;
    let (group, host) = (world.pick(&cluster.wanted_groups())?, cluster.any_running()?);
    let may_grow = world.plan.changes_members && cluster.hosts().len() < MAX_HOSTS;
    if world.plan.leadership.has_priorities && world.one_in(5) {
        let priority = host.process.change_priority();
        call(&host, &format!("take priority {priority}"), host.handle.set_priority(priority))
            .await?;
        world.count(Counter::PriorityChanged);
        return Some(());
    }
    match world.draw(..16) {
        0..4 => move_around(&cluster, &group).await?,
        4 => call(&host, "unpin", host.handle.unpin(group.id)).await?,
        5 | 6 => delete(cluster.clone(), group).await,
        7 => _ = try_to_create(&cluster, &*world.pick(&cluster.groups())?).await,
        8 => list(&cluster, &host).await?,
        9 => {
            let node = cluster.node(&group, group.leader()?).await?;
            // It waits for a leader, for the handover, and for the next leader.
            let _ =
                world.bounded(world.plan.config.request_timeout * 3, node.replace_leader()).await;
        }
        10 | 11 if may_grow => {
            let host = supervisor::add_host(&cluster);
            if !host.joins {
                add_host(cluster.clone(), host.number).await;
            }
        }
        12 | 13 if world.plan.changes_members => drain(&cluster).await?,
        14 => ask_to_stop(&cluster, &host).await?,
        _ => upgrade(&cluster)?,
    }
    Some(())
}

/// Makes one call through `host`.
async fn call<T>(
    host: &Running,
    what: &str,
    call: impl Future<Output = Result<T, Error>>,
) -> Option<T> {
    let (world, config) = (&host.process.world, &host.process.world.plan.config);
    tracing::info!("the operator asks host {} to {what}", host.handle.id());
    let deadlines = config.request_timeout * 4 + config.operation_timeout * 2;
    let outcome = world.bounded(deadlines, call).await;
    tracing::info!("the call to {what} ends: {:?}", outcome.as_ref().map(drop));
    world.journal.trace(&[outcome.is_ok().into()]);
    outcome.ok()
}

/// Waits before a call is tried again. None is made during a lasting fault.
async fn back_off(cluster: &Cluster) {
    let world = &cluster.world;
    sleep(world.draw(50..500)).await;
    while world.phase() == Phase::Probing {
        sleep(100).await;
    }
}

async fn create(cluster: Arc<Cluster>, group: Arc<Group>) {
    while !try_to_create(&cluster, &group).await && !group.story().is_condemned {
        cluster.world.count(Counter::CreationRetried);
        back_off(&cluster).await;
    }
}

async fn try_to_create(cluster: &Cluster, group: &Group) -> bool {
    let (world, id) = (&group.world, group.id);
    let was_deleted = group.story().is_deleted;
    let hosts = (!group.is_imported && world.one_in(8)).then(|| choose_hosts(cluster));
    group.story().may_be_pinned |= hosts.is_some();
    let Some(any) = cluster.any_running() else { return false };
    // An import ends only once the host on which it began has the state.
    let importer = any.handle.locate(id).filter(|_| group.is_imported && !world.one_in(3));
    let host = importer.and_then(|it| cluster.running(it.replicas[0].0)).unwrap_or(any);
    let Running { handle, process, .. } = &host;
    let create = async {
        match hosts {
            _ if group.is_imported => handle.import(id, group.registers.imported(process)()).await,
            Some(hosts) => handle.create_on(id, hosts).await,
            None => handle.create(id).await,
        }
    };
    let succeeded = call(&host, &format!("create group {id}"), create).await.is_some();
    match (succeeded, was_deleted) {
        (true, true) => world.fail("deleted for good: the group is created again".into()),
        (false, true) => world.count(Counter::DeletedIdRefused),
        (true, false) => {
            world.count(match std::mem::replace(&mut group.story().is_created, true) {
                true => Counter::CreationRepeated,
                false if group.is_imported => Counter::GroupImported,
                false => Counter::GroupCreated,
            })
        }
        (false, false) => {}
    }
    succeeded
}

/// Some members in any order, mostly as many as a group has by default.
fn choose_hosts(cluster: &Cluster) -> Vec<u64> {
    let (world, mut hosts) = (&cluster.world, cluster.members());
    hosts.sort_by_cached_key(|_| world.draw(..));
    let usual = cluster.plan().config.replicas;
    hosts.truncate(if world.one_in(4) { world.draw(1..=4) as usize } else { usual });
    hosts
}

/// Moves a group, and often back: at once, or while the first move is under way.
async fn move_around(cluster: &Arc<Cluster>, group: &Arc<Group>) -> Option<()> {
    let world = &cluster.world;
    let home = lock(&group.world.oracle).membership()?;
    let home: Vec<_> = home.voters().iter().map(|id| id.0).collect();
    let away = choose_hosts(cluster);
    if world.one_in(4) {
        let (shared, group) = (cluster.clone(), group.clone());
        cluster.spawn_call(async move { move_group(&shared, &group, away).await });
        sleep(world.draw(..1000)).await;
    } else {
        move_group(cluster, group, away).await?;
    }
    if world.one_in(2) && !world.is_calm() {
        move_group(cluster, group, home).await?;
        world.count(Counter::GroupMovedBack);
    }
    Some(())
}

async fn move_group(cluster: &Cluster, group: &Group, mut hosts: Vec<u64>) -> Option<()> {
    let (world, id) = (&group.world, group.id);
    let before = lock(&world.oracle).commit.index;
    group.story().may_be_pinned = true;
    let what = format!("move group {id} to {hosts:?}");
    let host = cluster.any_running()?;
    call(&host, &what, host.handle.move_group(id, hosts.clone())).await?;
    hosts.sort();
    let is_there = |it: &Membership| it.members().map(|(id, _)| id.0).eq(hosts.iter().copied());
    let oracle = lock(&world.oracle);
    if oracle.is_established() && !oracle.was_in_force(before, is_there) {
        world.fail(format!("true directory: a move to {hosts:?} is reported done, and never was"));
    }
    world.count(Counter::GroupMoved);
    Some(())
}

/// Tries until it is done.
pub(super) async fn delete(cluster: Arc<Cluster>, group: Arc<Group>) {
    let id = group.id;
    group.story().is_condemned = true;
    let what = format!("delete group {id}");
    loop {
        if let Some(host) = cluster.any_running() {
            if call(&host, &what, host.handle.delete(id)).await.is_some() {
                break;
            }
            // Only a group that exists can be deleted.
            if host.handle.locate(id).is_none() {
                try_to_create(&cluster, &group).await;
            }
        }
        back_off(&cluster).await;
    }
    cluster.world.count(Counter::GroupDeleted);
    group.story().is_deleted = true;
}

/// The list has each group that was created before the call, and none that was deleted before it.
async fn list(cluster: &Cluster, host: &Running) -> Option<()> {
    let with_fate = |group: Arc<Group>| {
        let Story { is_created, is_deleted, .. } = *group.story();
        (group, (is_created, is_deleted))
    };
    let before: Vec<_> = cluster.groups().into_iter().map(with_fate).collect();
    let listed = call(host, "list the groups", host.handle.groups()).await?;
    for (group, (was_created, was_deleted)) in before {
        let (is_listed, is_wanted) = (listed.contains(&group.id), !group.story().is_condemned);
        if (is_listed && was_deleted) || (!is_listed && was_created && is_wanted) {
            group.world.fail(format!("true directory: the groups are listed as {listed:?}"));
        }
    }
    Some(())
}

async fn add_host(cluster: Arc<Cluster>, id: u64) {
    let (world, what) = (&cluster.world, format!("add host {id}"));
    loop {
        if let Some(host) = cluster.any_running()
            && call(&host, &what, host.handle.add_host(id, world.address(id, false)))
                .await
                .is_some()
        {
            return world.count(Counter::HostAdded);
        }
        back_off(&cluster).await;
        if world.state().dismissed >> id & 1 == 1 {
            return;
        }
    }
}

/// Takes a host out, if that leaves three.
async fn drain(cluster: &Cluster) -> Option<()> {
    let (world, mut members) = (&cluster.world, cluster.members());
    let dismissed = world.state().dismissed;
    members.retain(|id| dismissed >> id & 1 == 0);
    let id = world.pick(&members).filter(|_| members.len() > 3)?;
    world.state().dismissed |= 1 << id;
    let before = lock(&world.oracle).commit.index;
    let what = format!("drain host {id}");
    for _ in 0..4 {
        let host = cluster.any_running()?;
        let outcome = match host.handle.id() == NodeId(id) {
            true => call(&host, "leave", host.handle.leave()).await,
            false => call(&host, &what, host.handle.drain(id)).await,
        };
        if outcome.is_none() {
            back_off(cluster).await;
            continue;
        }
        world.count(Counter::HostDrained);
        let is_out = |membership: &Membership| membership.member(NodeId(id)).is_none();
        if !lock(&world.oracle).was_in_force(before, is_out) {
            world.fail(format!("true directory: host {id} is reported drained, and is not out"));
        }
        break;
    }
    Some(())
}

/// Calls off a drain that the operator has given up on, or finishes it if it has gone too far.
pub(super) fn call_off_drain(cluster: &Arc<Cluster>) -> Option<()> {
    let hosts = cluster.any_running()?.handle.status().hosts;
    let (NodeId(id), _) = hosts.into_iter().find(|(_, host)| host.draining)?;
    let (running, address) = (cluster.any_running()?, cluster.world.address(id, false));
    let world = cluster.world.clone();
    cluster.spawn_call(async move {
        match running.handle.add_host(id, address).await {
            Ok(()) => world.count(Counter::HostAdded),
            Err(error) if error.to_string().contains("drain it again") => {
                call(&running, &format!("drain host {id}"), running.handle.drain(id)).await;
            }
            Err(error) => tracing::info!("the drain of host {id} is not called off: {error}"),
        }
    });
    Some(())
}

/// If a host says that it can stop, each group that has not changed meanwhile must do without it.
async fn ask_to_stop(cluster: &Cluster, running: &Running) -> Option<()> {
    let world = &cluster.world;
    let (host, losses) = (running.process.host.number, lock(&world.oracle).losses);
    let membership = |group: &Group| lock(&group.world.oracle).membership().map(|it| it.id());
    let mut before = cluster.wanted_groups();
    before.retain(|group| group.could_work(ALL_HOSTS));
    let before: Vec<_> = before.into_iter().map(|group| (membership(&group), group)).collect();
    call(running, "say if it can stop", running.handle.check_can_stop()).await?;
    world.count(Counter::CanStop);
    let is_undamaged = lock(&world.oracle).losses == losses;
    for (before, group) in before.iter().filter(|_| is_undamaged) {
        let is_unchanged = membership(group) == *before && !group.story().is_condemned;
        if is_unchanged && !group.could_work(!(1 << host)) {
            group.world.fail(format!("true signals: host {host} says it can stop, and is needed"));
        }
    }
    Some(())
}

/// Restarts one host with the newest version.
fn upgrade(cluster: &Cluster) -> Option<()> {
    let (world, mut hosts) = (&cluster.world, cluster.hosts());
    let mut versions = lock(&world.versions);
    let last = versions.last;
    hosts.retain(|host| versions.installed(host.number) < last);
    let host = world.pick(&hosts)?;
    versions.install(host.number, last);
    versions.target = last;
    host.stop(Stop::Shutdown, world.draw(..300));
    Some(())
}

pub(super) fn finish_upgrade(cluster: &Cluster) {
    let mut versions = lock(&cluster.world.versions);
    versions.target = versions.last;
    drop(versions);
    while upgrade(cluster).is_some() {}
}
