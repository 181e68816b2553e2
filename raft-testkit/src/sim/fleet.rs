//! The hosts of one run, and what runs on them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use raft_actor::{Config, Consistency, Index, Node, NodeId, StateMachine};
use tokio::sync::Semaphore;

use super::damage::StateLoss;
use super::host::{self, Host, Kind};
use super::process::Process;
use super::world::{Check, Phase, World, lock};

/// Hosts from this number on run second processes. A member's host has the number of its id.
pub(super) const FIRST_DOUBLE: u64 = 48;
const MAX_OPEN_CALLS: usize = 24;
/// Episodes take long, and would otherwise leave little of a run to the other faults.
const MAX_EPISODES: u32 = 3;

/// A state machine, its clients, and the checks that need to know both.
pub(super) trait Workload: Sized + Send + Sync + 'static {
    type Machine: StateMachine;

    /// The write of a probe is within `SMALL_WRITE_BYTES`.
    const SMALL_PROBES: bool = false;

    /// Changes the settings that the seed has drawn.
    fn adjust(_config: &mut Config) {}

    /// The state machine with which a process starts.
    fn machine(&self, process: &Arc<Process>) -> Self::Machine;

    fn lose_state(&self, _host: u64, _loss: StateLoss) {}

    /// Whether the state in a host's files may be from after `index`.
    fn has_state_after(&self, _host: u64, _index: Index) -> bool {
        false
    }

    /// A recovery has undone whatever was committed after `common`. No call is open.
    fn rewind(&self, common: Index);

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
    /// Each open call of a client holds a permit.
    pub(super) calls: Arc<Semaphore>,
    hosts: Mutex<BTreeMap<u64, Arc<Host>>>,
    pub(super) running: Mutex<BTreeMap<u64, Running<W::Machine>>>,
}

impl<W: Workload> Fleet<W> {
    pub(super) fn start(world: Arc<World>, workload: W) -> Arc<Fleet<W>> {
        let (hosts, running) = Default::default();
        let calls = Arc::new(Semaphore::new(MAX_OPEN_CALLS));
        let fleet = Arc::new(Fleet { world, workload, calls, hosts, running });
        for id in 1..=fleet.world.plan.grows_to {
            fleet.add_host(id, id, Kind::Member);
        }
        fleet
    }

    fn add_host(self: &Arc<Self>, number: u64, id: u64, kind: Kind) -> Arc<Host> {
        let (host, orders) = Host::new(&self.world, number, NodeId(id), kind);
        lock(&self.hosts).insert(number, host.clone());
        self.world.spawn(host::run(self.clone(), host.clone(), orders));
        host
    }

    /// The id of an empty node that has never been a member. It is started if there is none.
    pub(super) fn spare(self: &Arc<Self>) -> u64 {
        let last = lock(&self.hosts).range(..FIRST_DOUBLE).next_back().map(|(_, it)| it.clone());
        let last = last.expect("there is a founder");
        let used = lock(&self.world.oracle).membership().is_none_or(|membership| {
            membership.member(last.id).is_some() || membership.retired().contains(&last.id)
        });
        let next = last.number + 1;
        if (used || last.is_retired()) && next < FIRST_DOUBLE {
            self.add_host(next, next, Kind::Member).number
        } else {
            last.number
        }
    }

    /// Starts a second process with a member's id, unless all the hosts for that are used up.
    pub(super) fn add_double(self: &Arc<Self>, id: u64, kind: Kind) -> Option<Arc<Host>> {
        let number = FIRST_DOUBLE + self.doubles().len() as u64;
        (number < u64::BITS.into()).then(|| self.add_host(number, id, kind))
    }

    /// The hosts that are or may become members.
    pub(super) fn hosts(&self) -> Vec<Arc<Host>> {
        let hosts = lock(&self.hosts);
        let members = hosts.range(..FIRST_DOUBLE).map(|(_, host)| host);
        members.filter(|host| !host.is_retired()).cloned().collect()
    }

    pub(super) fn doubles(&self) -> Vec<Arc<Host>> {
        lock(&self.hosts).range(FIRST_DOUBLE..).map(|(_, host)| host.clone()).collect()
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

    /// Any running node: it may be cut off, removed, not yet added, or a second process.
    pub(super) fn any_node(&self) -> Option<Node<W::Machine>> {
        let running = lock(&self.running);
        let at = self.world.draw(..running.len().max(1) as u64);
        running.values().nth(at as usize).map(|(node, _)| node.clone())
    }

    /// Neither a client nor the operator has a call open.
    pub(super) fn is_idle(&self) -> bool {
        self.calls.available_permits() == MAX_OPEN_CALLS && !self.world.state().operating
    }

    /// Whether `node` serves a read and, unless it is to refuse them, a write.
    pub(super) async fn probe(&self, node: &Node<W::Machine>) -> bool {
        let config = &self.world.plan.config;
        let probe = async {
            if config.raft.forward_proposals || node.status().leader == Some(node.id()) {
                return self.workload.probe(node).await;
            }
            let read = node.read_with(Consistency::Linearizable, |_| ());
            read.await.is_ok() && node.status().leader != Some(node.id())
        };
        self.world.resolved(config.request_timeout * 3, probe).await
    }

    /// Lets no new fault begin, and lifts those of the network and the disks.
    pub(super) fn calm(&self, phase: Phase) {
        self.world.state().phase = phase;
        lock(&self.world.wires).reset(true);
        lock(&self.hosts).values().for_each(|host| host.drive.repair());
    }

    /// Sets the other faults aside for one that needs the cluster to itself, if that can be done.
    pub(super) fn begin_episode(&self, phase: Phase) -> bool {
        if self.world.is_calm() || self.world.state().episodes == MAX_EPISODES {
            return false;
        }
        self.world.state().episodes += 1;
        self.calm(phase);
        true
    }

    pub(super) fn end_episode(&self) {
        lock(&self.world.wires).reset(false);
        let mut state = self.world.state();
        (state.phase, state.held_down) = (Phase::Faults, 0);
    }

    pub(super) fn log_statuses(&self) {
        for (host, (node, _)) in lock(&self.running).iter() {
            tracing::error!("host {host}: {:?}", node.status());
        }
    }
}
