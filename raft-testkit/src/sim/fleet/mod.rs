//! The hosts of one run, and the workload that runs on them.
//!
//! Each host has a `supervisor` task, which keeps its node running. Between two starts it may do
//! `damage` to the node's files. `endings` judges why a node has stopped, or has not started.

pub(super) mod damage;
pub(super) mod endings;
pub(super) mod supervisor;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use raft_actor::{Config, Consistency, Index, Leadership, Node, StateMachine};
use tokio::sync::Semaphore;

use super::host::Host;
use super::host::process::{Process, Processes};
use super::util::{Check, HostSet, lock};
use super::world::{Phase, World};

/// Hosts from this number on run second processes. A member's host has the number of its id.
pub(crate) const FIRST_DUPLICATE: u64 = 48;
const MAX_OPEN_CALLS: usize = 24;
/// The setting that a refusal at a witness's limit names, as does the warning of it.
pub(crate) const WITNESS_LIMIT: &str = "max_witness_bytes";

/// Whether `node` serves reads, and rightly warns that it refuses writes for a full voter that is away.
/// The `broken` hosts are down, or have no sound link with the leader.
pub(crate) async fn is_at_witness_limit<S: StateMachine>(
    world: &World,
    node: &Node<S>,
    broken: HostSet,
) -> bool {
    let warns = node.status().warnings.iter().any(|warning| warning.contains(WITNESS_LIMIT));
    let deadlines = world.plan.config.request_timeout * 2;
    warns
        && world.plan.leadership.may_reach_witness_limit()
        && lock(&world.oracle).misses_full_voter(broken)
        && world.bounded(deadlines, node.read(|_| ())).await.is_ok()
}

/// What becomes of a state machine's own files.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum StateLoss {
    /// They lose what was not synced.
    Unsynced,
    /// They hold a state that no other replica has.
    Diverged,
    Everything,
}

/// A state machine, its clients, and the checks that need to know both.
pub(crate) trait Workload: Sized + Send + Sync + 'static {
    type Machine: StateMachine;

    /// The write of a probe is within `SMALL_WRITE_BYTES`.
    const SMALL_PROBES: bool = false;

    /// If the cluster's time is in use, some runs end with this long a rest, for long timers.
    const REST_TIME: u64 = 0;

    /// Changes the settings that the seed has drawn.
    fn adjust(_config: &mut Config) {}

    /// The state machine with which a process starts.
    fn machine(&self, process: &Arc<Process>) -> Self::Machine;

    /// The state from which the cluster is to be founded, if the workload has any.
    fn import(&self, _process: &Arc<Process>) -> Option<Box<Import<Self::Machine>>> {
        None
    }

    /// Runs beside the node on `host`, until its process ends.
    fn accompany(
        &self,
        _host: u64,
        _node: &Node<Self::Machine>,
    ) -> impl Future<Output = ()> + Send {
        async {}
    }

    /// Whether the state machine on `host` may have applied an entry after `index`.
    fn has_applied_after(&self, _host: u64, _index: Index) -> bool {
        true
    }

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

    /// What must come about by itself on these members, once no more calls are made.
    fn check_at_rest(&self, _members: &[Node<Self::Machine>]) -> Check {
        Ok(())
    }

    /// The checks that need the whole run.
    fn finish(&self) -> Check {
        Ok(())
    }
}

pub(crate) type Import<S> = dyn FnMut() -> S + Send;
type Running<S> = (Node<S>, Arc<Process>);

pub(crate) struct Fleet<W: Workload> {
    pub(crate) world: Arc<World>,
    pub(crate) workload: W,
    /// Each open call of a client holds a permit.
    pub(crate) calls: Arc<Semaphore>,
    hosts: Mutex<BTreeMap<u64, Arc<Host>>>,
    processes: Arc<Processes>,
    pub(crate) running: Mutex<BTreeMap<u64, Running<W::Machine>>>,
    /// The latest term that each running process has led. It may be long over.
    pub(crate) leaderships: Mutex<BTreeMap<u64, Leadership<W::Machine>>>,
}

impl<W: Workload> Fleet<W> {
    pub(crate) fn new(world: Arc<World>, workload: W) -> Arc<Fleet<W>> {
        Arc::new(Fleet {
            world,
            workload,
            calls: Arc::new(Semaphore::new(MAX_OPEN_CALLS)),
            hosts: Mutex::default(),
            processes: Arc::default(),
            running: Mutex::default(),
            leaderships: Mutex::default(),
        })
    }

    /// The member's host that was added last, even if it has been retired.
    pub(crate) fn newest_host(&self) -> Arc<Host> {
        let hosts = lock(&self.hosts);
        hosts.range(..FIRST_DUPLICATE).next_back().expect("there is a founder").1.clone()
    }

    /// The hosts that are or may become members.
    pub(crate) fn hosts(&self) -> Vec<Arc<Host>> {
        let hosts = lock(&self.hosts);
        let members = hosts.range(..FIRST_DUPLICATE).map(|(_, host)| host);
        members.filter(|host| !host.is_retired()).cloned().collect()
    }

    pub(crate) fn duplicates(&self) -> Vec<Arc<Host>> {
        lock(&self.hosts).range(FIRST_DUPLICATE..).map(|(_, host)| host.clone()).collect()
    }

    pub(crate) fn host(&self, number: u64) -> Arc<Host> {
        lock(&self.hosts)[&number].clone()
    }

    pub(crate) fn node(&self, host: u64) -> Option<Node<W::Machine>> {
        lock(&self.running).get(&host).map(|(node, _)| node.clone())
    }

    pub(crate) fn process(&self, host: u64) -> Option<Arc<Process>> {
        lock(&self.running).get(&host).map(|(_, process)| process.clone())
    }

    /// Any running node: it may be cut off, removed, not yet added, or a second process.
    pub(crate) fn any_node(&self) -> Option<Node<W::Machine>> {
        let running = lock(&self.running);
        let at = self.world.draw(..running.len().max(1) as u64);
        running.values().nth(at as usize).map(|(node, _)| node.clone())
    }

    /// The term that `node` has last led, or if there is none, the latest of any node.
    pub(crate) fn leadership(&self, node: &Node<W::Machine>) -> Option<Leadership<W::Machine>> {
        let all = lock(&self.leaderships);
        let latest = all.values().max_by_key(|leadership| leadership.term());
        all.get(&node.id().0).or(latest).cloned()
    }

    /// Neither a client nor the operator has a call open.
    pub(crate) fn is_idle(&self) -> bool {
        self.calls.available_permits() == MAX_OPEN_CALLS && !self.world.state().operating
    }

    /// Whether `node` serves a read and, unless it is to refuse them, a write. A witness serves
    /// neither, and must be ready.
    pub(crate) async fn probe(&self, node: &Node<W::Machine>) -> bool {
        let config = &self.world.plan.config;
        let probe = async {
            if self.world.is_witness(node.id()) {
                return node.check_ready().await.is_ok();
            }
            if config.raft.forward_proposals || node.status().leader == Some(node.id()) {
                return self.workload.probe(node).await;
            }
            let read = node.read_with(Consistency::Linearizable, |_| ());
            read.await.is_ok() && node.status().leader != Some(node.id())
        };
        self.world.bounded(config.request_timeout * 3, probe).await
    }

    /// Lets no new fault begin, and lifts those of the network and the disks.
    pub(crate) fn calm(&self, phase: Phase) {
        self.world.calm(phase);
        lock(&self.hosts).values().for_each(|host| host.disk.repair());
    }

    /// Sets the other faults aside for one that needs the cluster to itself, if that can be done.
    pub(crate) fn begin_episode(&self, phase: Phase) -> bool {
        self.world.take_episode().then(|| self.calm(phase)).is_some()
    }

    pub(crate) fn log_statuses(&self) {
        for (host, (node, _)) in lock(&self.running).iter() {
            tracing::error!("host {host}: {:?}", node.status());
        }
    }
}
