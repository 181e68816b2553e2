//! The hosts of one run, and what runs on them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use raft_actor::{Config, Node, NodeId, StateMachine};

use super::host::{self, Host};
use super::process::Process;
use super::world::{Check, World, lock};

/// Hosts from this number on run impostors. A member's host has the number of its id.
pub(super) const FIRST_IMPOSTOR: u64 = 48;

/// A state machine, its clients, and the checks that need to know both.
pub(super) trait Workload: Sized + Send + Sync + 'static {
    type Machine: StateMachine;

    /// Changes the settings that the seed has drawn.
    fn adjust(_config: &mut Config) {}

    /// The state machine with which a process starts.
    fn machine(&self, process: &Arc<Process>) -> Self::Machine;

    /// A host has lost what was not synced, or with `wiped`, everything.
    fn lose_state(&self, _host: u64, _wiped: bool) {}

    /// One client's call, through `node` at first.
    fn call(fleet: &Fleet<Self>, node: Node<Self::Machine>) -> impl Future<Output = ()> + Send;

    /// Whether `node` can write and read.
    fn probe(&self, node: &Node<Self::Machine>) -> impl Future<Output = bool> + Send;

    /// Called often while the run goes on, and once every member has applied the whole log.
    fn inspect(_fleet: &Fleet<Self>) {}

    /// The checks that need the whole run.
    fn finish(&self) -> Check {
        Ok(())
    }
}

type Running<S> = (Node<S>, Arc<Process>);

pub(super) struct Fleet<W: Workload> {
    pub(super) world: Arc<World>,
    pub(super) workload: W,
    hosts: Mutex<BTreeMap<u64, Arc<Host>>>,
    pub(super) running: Mutex<BTreeMap<u64, Running<W::Machine>>>,
}

impl<W: Workload> Fleet<W> {
    pub(super) fn start(world: Arc<World>, workload: W) -> Arc<Fleet<W>> {
        let (hosts, running) = Default::default();
        let fleet = Arc::new(Fleet { world, workload, hosts, running });
        for id in 1..=fleet.world.plan.founders {
            fleet.add_host(id, id);
        }
        fleet
    }

    fn add_host(self: &Arc<Self>, number: u64, id: u64) -> Arc<Host> {
        let (host, orders) = Host::new(&self.world, number, NodeId(id));
        lock(&self.hosts).insert(number, host.clone());
        self.world.spawn(host::run(self.clone(), host.clone(), orders));
        host
    }

    /// The id of an empty node that has never been a member. It is started if there is none.
    pub(super) fn spare(self: &Arc<Self>) -> u64 {
        let last = self.hosts().last().expect("there is a founder").number;
        let used = lock(&self.world.oracle).membership().is_none_or(|membership| {
            membership.member(last.into()).is_some() || membership.retired().contains(&last.into())
        });
        if used && last + 1 < FIRST_IMPOSTOR {
            self.add_host(last + 1, last + 1).number
        } else {
            last
        }
    }

    /// Starts a second process with a member's id, unless all the hosts for that are used up.
    pub(super) fn add_impostor(self: &Arc<Self>, id: u64) -> Option<Arc<Host>> {
        let number = FIRST_IMPOSTOR + lock(&self.hosts).range(FIRST_IMPOSTOR..).count() as u64;
        (number < u64::BITS.into()).then(|| self.add_host(number, id))
    }

    pub(super) fn hosts(&self) -> Vec<Arc<Host>> {
        lock(&self.hosts).range(..FIRST_IMPOSTOR).map(|(_, host)| host.clone()).collect()
    }

    pub(super) fn host(&self, number: u64) -> Arc<Host> {
        lock(&self.hosts)[&number].clone()
    }

    pub(super) fn node(&self, host: u64) -> Option<Node<W::Machine>> {
        lock(&self.running).get(&host).map(|(node, _)| node.clone())
    }

    pub(super) fn process(&self, host: u64) -> Option<Arc<Process>> {
        lock(&self.running).get(&host).map(|(_, process)| process.clone())
    }

    /// Any running node: it may be cut off, removed, not yet added, or an impostor.
    pub(super) fn any_node(&self) -> Option<Node<W::Machine>> {
        let running = lock(&self.running);
        let at = self.world.draw(..running.len().max(1) as u64);
        running.values().nth(at as usize).map(|(node, _)| node.clone())
    }
}
