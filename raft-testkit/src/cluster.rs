//! Real nodes in one process, for an application's own tests.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use raft_actor::net::LocalEndpoint;
use raft_actor::{
    Address, Builder, Config, Consistency, LocalNetwork, MemoryStore, Node, NodeId, Role,
    StartError, StateMachine, Status,
};
use tokio::time::{Instant, sleep};

/// How long any wait lasts, on tokio's clock.
const WAIT_LIMIT: Duration = Duration::from_secs(120);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

type Settings = dyn Fn(&mut Config) + Send + Sync;
type Wiring<S> = dyn Fn(NodeId, Builder<S>, MemoryStore, LocalEndpoint) -> Builder<S> + Send + Sync;

/// A cluster on [`MemoryStore`]s and a [`LocalNetwork`].
///
/// Under `#[tokio::test(start_paused = true)]` its timeouts cost no real time. A state machine
/// that is [`BLOCKING`](StateMachine::BLOCKING) needs the real clock. Its methods panic, with the
/// status of every node, if a node cannot start or a wait lasts two minutes. If the future of
/// one is dropped, the node may be left stopped; `restart` it.
///
/// ```
/// # use raft_actor::Replicated;
/// # use raft_testkit::TestCluster;
/// # #[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
/// # struct Counter(u64);
/// # impl Replicated for Counter {
/// #     type Command = u64;
/// #     type Output = u64;
/// #     fn apply(&mut self, add: u64) -> u64 { self.0 += add; self.0 }
/// # }
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), raft_actor::Error> {
/// let mut cluster = TestCluster::new(3, |_| Counter::default()).start().await;
/// let leader = cluster.leader().await;
/// leader.propose(5).await?;
/// cluster.crash(leader.id()).await;
/// assert_eq!(cluster.leader().await.read(|counter| counter.0).await?, 5);
/// # Ok(())
/// # }
/// ```
#[must_use = "a cluster runs only from `start` until it is dropped"]
pub struct TestCluster<S: StateMachine> {
    network: LocalNetwork,
    founders: Vec<NodeId>,
    stores: BTreeMap<NodeId, MemoryStore>,
    nodes: BTreeMap<NodeId, Node<S>>,
    machine: Box<dyn Fn(NodeId) -> S + Send + Sync>,
    settings: Vec<Box<Settings>>,
    wiring: Box<Wiring<S>>,
}

impl<S: StateMachine> TestCluster<S> {
    /// Describes a cluster whose founders are nodes 1 to `size`. `machine` is called each time that
    /// a node starts.
    pub fn new(size: u64, machine: impl Fn(NodeId) -> S + Send + Sync + 'static) -> Self {
        TestCluster {
            network: LocalNetwork::new(),
            founders: (1..=size).map(NodeId).collect(),
            stores: BTreeMap::new(),
            nodes: BTreeMap::new(),
            machine: Box::new(machine),
            settings: Vec::new(),
            wiring: Box::new(|_, node, store, endpoint| node.log_store(store).network(endpoint)),
        }
    }

    /// Changes the settings of every node that starts from now on.
    pub fn configure(mut self, change: impl Fn(&mut Config) + Send + Sync + 'static) -> Self {
        self.settings.push(Box::new(change));
        self
    }

    /// Has `wiring` give each node its store and its network, so that it can wrap them, or give
    /// one node settings of its own, such as [metadata](Builder::metadata), state to
    /// [import](Builder::import), a [priority](Config::priority) or being a
    /// [witness](Config::witness).
    pub fn wire(
        mut self,
        wiring: impl Fn(NodeId, Builder<S>, MemoryStore, LocalEndpoint) -> Builder<S>
        + Send
        + Sync
        + 'static,
    ) -> Self {
        self.wiring = Box::new(wiring);
        self
    }

    /// Starts the founders, and waits until they all follow a leader.
    pub async fn start(mut self) -> Self {
        for id in self.founders.clone() {
            self.restart(id).await;
        }
        self.converge().await;
        self
    }

    /// The network, on which links can be cut, delayed and healed.
    pub fn network(&self) -> &LocalNetwork {
        &self.network
    }

    /// Where node `id` is reached.
    pub fn address(&self, id: impl Into<NodeId>) -> Address {
        format!("node-{}", id.into()).into()
    }

    /// The store of node `id`. It outlives a crash.
    pub fn store(&mut self, id: impl Into<NodeId>) -> MemoryStore {
        self.stores.entry(id.into()).or_default().clone()
    }

    /// The latest run of node `id`, which may have stopped. It panics if there was none.
    #[track_caller]
    pub fn node(&self, id: impl Into<NodeId>) -> Node<S> {
        let id = id.into();
        self.nodes.get(&id).unwrap_or_else(|| panic!("node {id} was never started")).clone()
    }

    /// The running nodes, in order of id.
    pub fn nodes(&self) -> Vec<Node<S>> {
        self.nodes.values().filter(|node| node.status().stopped.is_none()).cloned().collect()
    }

    /// Waits for a leader that a quorum confirms, so not one that has just been cut off. It is
    /// never a [witness](Config::witness), which leads only until a full voter can.
    pub async fn leader(&self) -> Node<S> {
        let deadline = Instant::now() + WAIT_LIMIT;
        loop {
            let leading = self.nodes().into_iter().filter(|n| n.status().role == Role::Leader);
            if let Some(node) = leading.max_by_key(|node| node.status().term)
                && node.read(|_| ()).await.is_ok()
                && node.status().role == Role::Leader
            {
                return node;
            }
            self.pause(deadline, "there is a leader").await;
        }
    }

    /// Waits for a leader, and returns the other running nodes, witnesses among them.
    pub async fn followers(&self) -> Vec<Node<S>> {
        let leader = self.leader().await.id();
        self.nodes().into_iter().filter(|node| node.id() != leader).collect()
    }

    /// Stops a node at once, with no handover, and waits for its state machine to be dropped, so
    /// that a restart can open the same files.
    pub async fn crash(&mut self, id: impl Into<NodeId>) {
        if let Some(node) = self.nodes.get(&id.into()) {
            node.abort();
            node.stopped().await;
            let deadline = Instant::now() + WAIT_LIMIT;
            tokio::task::yield_now().await;
            while node.read_with(Consistency::Stale, |_| ()).await.is_ok() {
                self.pause(deadline, "the state machine is dropped").await;
            }
        }
    }

    /// Shuts a node down gracefully. It panics if the node had stopped for another reason.
    pub async fn shutdown(&mut self, id: impl Into<NodeId>) {
        let node = self.node(id);
        if let Err(reason) = node.shutdown().await {
            panic!("node {} had already stopped: {reason}", node.id());
        }
    }

    /// Crashes a node and empties its store.
    pub async fn wipe(&mut self, id: impl Into<NodeId>) {
        let id = id.into();
        self.crash(id).await;
        self.stores.remove(&id);
    }

    /// Starts a node on its store, with a new state machine. If it is running, it crashes first.
    /// With [`Config::join`], this brings back a node that has left.
    pub async fn restart(&mut self, id: impl Into<NodeId>) {
        let id = id.into();
        let started = self.restart_with(id, |_| {}).await;
        started.unwrap_or_else(|error| panic!("node {id} did not start: {error}"));
    }

    /// Like [`restart`](Self::restart), with other settings for this one start, and an error in place
    /// of a panic. A lower [`Config::app_version`] has the node play an older binary.
    pub async fn restart_with(
        &mut self,
        id: impl Into<NodeId>,
        change: impl FnOnce(&mut Config),
    ) -> Result<(), StartError> {
        let id = id.into();
        self.crash(id).await;
        let mut config = Config::default();
        self.settings.iter().for_each(|edit| edit(&mut config));
        change(&mut config);
        let mut builder = Node::builder(id);
        if config.join || self.founders.contains(&id) {
            builder = builder.founders(self.founders.iter().map(|id| (*id, self.address(*id))));
        }
        builder = builder.configure(|defaults| *defaults = config);
        let (store, endpoint) = (self.store(id), self.network.endpoint(self.address(id)));
        let node = (self.wiring)(id, builder, store, endpoint).spawn((self.machine)(id)).await?;
        self.nodes.insert(id, node);
        Ok(())
    }

    /// Starts an empty node under the next free id, and returns that. With [`Config::join`] it asks
    /// to be taken in. Otherwise it waits for [`Node::add_voter`] or [`Node::add_learner`].
    pub async fn add_empty(&mut self) -> NodeId {
        let highest = self.nodes.keys().chain(&self.founders).max().map_or(0, |id| id.0);
        self.restart(highest + 1).await;
        NodeId(highest + 1)
    }

    /// Waits until every running member follows the leader and has applied all that it has. A
    /// witness applies nothing, and must only have that much of the log.
    pub async fn converge(&self) {
        let leader = self.leader().await.status();
        let done = |node: &Node<S>| {
            let status = node.status();
            !leader.members.contains_key(&status.id)
                || (status.leader.is_some() && status.applied >= leader.commit)
        };
        self.wait_until("every member has caught up", || self.nodes().iter().all(done)).await;
    }

    /// Waits until `condition` holds. `what` describes it for the panic message.
    pub async fn wait_until(&self, what: &str, mut condition: impl FnMut() -> bool) {
        let deadline = Instant::now() + WAIT_LIMIT;
        while !condition() {
            self.pause(deadline, what).await;
        }
    }

    async fn pause(&self, deadline: Instant, what: &str) {
        assert!(Instant::now() < deadline, "gave up waiting until {what}:\n{self:?}");
        sleep(POLL_INTERVAL).await;
    }
}

impl<S: StateMachine> fmt::Debug for TestCluster<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = |status: Status| writeln!(f, "{status:?}");
        self.nodes.values().map(Node::status).try_for_each(line)
    }
}
