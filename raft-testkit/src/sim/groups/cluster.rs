//! All the hosts and groups of a run.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use raft_actor::storage::HostLog;
use raft_actor::{Consistency, GroupId, Node};

use super::group::Group;
use crate::sim::clients::registers::Machine;
use crate::sim::fleet::Workload;
use crate::sim::host::Host;
use crate::sim::host::process::{Process, Processes};
use crate::sim::plan::hosts::HostsPlan;
use crate::sim::util::{HostSet, lock};
use crate::sim::world::{Phase, World};

/// The library's handle. A `Host` here is the simulated machine that it runs on.
pub(super) type Handle = raft_actor::Host<Machine>;

#[derive(Clone)]
pub(super) struct Running {
    pub(super) handle: Handle,
    pub(super) log: HostLog,
    pub(super) process: Arc<Process>,
}

pub(super) struct Cluster {
    /// Its oracle follows the directory.
    pub(super) world: Arc<World>,
    pub(super) processes: Arc<Processes>,
    hosts: Mutex<Vec<Arc<Host>>>,
    running: Mutex<BTreeMap<u64, Running>>,
    groups: Mutex<BTreeMap<GroupId, Arc<Group>>>,
    /// Each open call holds a clone.
    calls: Arc<()>,
}

impl Cluster {
    pub(super) fn new(world: &Arc<World>) -> Arc<Cluster> {
        let (processes, hosts, running, groups, calls) = Default::default();
        Arc::new(Cluster { world: world.clone(), processes, hosts, running, groups, calls })
    }

    pub(super) fn plan(&self) -> &HostsPlan {
        self.world.plan.hosts.as_ref().expect("this is a run of hosts")
    }

    /// Idle groups must fall asleep, unless only some hosts have `suspect_after`.
    pub(super) fn promises_sleep(&self) -> bool {
        self.plan().config.sleep_after.is_some()
            && !self.world.plan.leadership.has_mixed_suspicion()
    }

    /// `make` is given the number of the new host.
    pub(super) fn add_host(&self, make: impl FnOnce(u64) -> Arc<Host>) -> Arc<Host> {
        let mut hosts = lock(&self.hosts);
        let host = make(hosts.len() as u64 + 1);
        hosts.push(host.clone());
        host
    }

    /// The hosts that are or may become members.
    pub(super) fn hosts(&self) -> Vec<Arc<Host>> {
        lock(&self.hosts).iter().filter(|host| !host.is_retired()).cloned().collect()
    }

    pub(super) fn host(&self, number: u64) -> Arc<Host> {
        lock(&self.hosts)[number as usize - 1].clone()
    }

    /// The hosts that the directory lists.
    pub(super) fn members(&self) -> Vec<u64> {
        let membership = lock(&self.world.oracle).membership().unwrap_or_default();
        membership.members().map(|(id, _)| id.0).collect()
    }

    /// The hosts that the directory still lists with a disk that they have lost.
    fn unhealed(&self) -> HostSet {
        let oracle = lock(&self.world.oracle);
        let membership = oracle.membership().unwrap_or_default();
        let is_whole = |id| membership.member(id).is_some_and(|member| !member.aspiring);
        let lost = membership.replicas().filter(|it| oracle.lost.contains(it) || !is_whole(it.id));
        lost.fold(0, |set, replica| set | 1 << replica.id.0)
    }

    pub(super) fn on_started(&self, running: Running) {
        lock(&self.running).insert(running.process.host.number, running);
    }

    pub(super) fn on_stopped(&self, host: u64) -> Option<Running> {
        lock(&self.running).remove(&host)
    }

    /// Each handle refers to the cluster, through the function that makes state machines.
    pub(super) fn forget_processes(&self) {
        lock(&self.running).clear();
        self.groups().iter().for_each(|group| *lock(&group.leadership) = None);
    }

    pub(super) fn running(&self, host: u64) -> Option<Running> {
        lock(&self.running).get(&host).cloned()
    }

    pub(super) fn all_running(&self) -> Vec<Running> {
        lock(&self.running).values().cloned().collect()
    }

    /// Any running host: it may be cut off, drained or not yet added.
    pub(super) fn any_running(&self) -> Option<Running> {
        self.world.pick(&self.all_running())
    }

    /// The replica of `group` on `host`, if that hands one out.
    pub(super) async fn node(&self, group: &Group, host: u64) -> Option<Node<Machine>> {
        let handle = self.running(host)?.handle;
        let deadline = self.world.plan.config.request_timeout * 2;
        self.world.bounded(deadline, handle.group(group.id)).await.ok()
    }

    /// Whether the replica on `host` serves a read and, unless it is to refuse them, a write.
    pub(super) async fn serves(&self, group: &Group, host: u64) -> bool {
        let Some(node) = self.node(group, host).await else { return false };
        if self.world.plan.config.raft.forward_proposals || group.leader() == Some(host) {
            return group.registers.probe(&node).await;
        }
        group.registers.read(&node, Consistency::Linearizable).await
    }

    /// A group with the next id, which no host knows of yet.
    pub(super) fn add_group(&self, is_imported: bool) -> Arc<Group> {
        let mut groups = lock(&self.groups);
        let id = GroupId(self.plan().first_id + groups.len() as u64);
        let group = Group::new(&self.world, id, is_imported, self.unhealed());
        groups.insert(id, group.clone());
        group
    }

    pub(super) fn group(&self, id: GroupId) -> Arc<Group> {
        let group = lock(&self.groups).get(&id).cloned();
        group.unwrap_or_else(|| {
            self.world.fail(format!("no twin: a host has group {id}, which no one has created"));
            Group::new(&self.world, id, false, 0)
        })
    }

    /// Every group that there has been.
    pub(super) fn groups(&self) -> Vec<Arc<Group>> {
        lock(&self.groups).values().cloned().collect()
    }

    /// The groups that no one has asked to delete.
    pub(super) fn wanted_groups(&self) -> Vec<Arc<Group>> {
        self.groups().into_iter().filter(|group| !group.story().is_condemned).collect()
    }

    /// Runs a call of a client or of the operator, in a task of its own.
    pub(super) fn spawn_call(&self, call: impl Future + Send + 'static) {
        let open = self.calls.clone();
        self.world.spawn(async move {
            call.await;
            drop(open);
        });
    }

    pub(super) fn open_calls(&self) -> usize {
        Arc::strong_count(&self.calls) - 1
    }

    /// Lets no new fault begin, and lifts those of the network and the disks.
    pub(super) fn calm(&self, phase: Phase) {
        self.world.calm(phase);
        self.hosts().iter().for_each(|host| host.disk.repair());
    }

    pub(super) fn log_statuses(&self) {
        for Running { handle, log, process } in self.all_running() {
            let host = process.host.number;
            tracing::error!("host {host}: {:?}, with {:?}", handle.status(), log.groups());
            for group in self.wanted_groups() {
                tracing::error!("host {host}, group {}: {:?}", group.id, handle.locate(group.id));
            }
        }
        for group in self.wanted_groups() {
            let membership = lock(&group.world.oracle).membership();
            tracing::error!("group {} is led by {:?}: {membership:?}", group.id, group.leader());
        }
    }
}
