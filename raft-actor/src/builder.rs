//! Describes a node, and starts it.

use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;
use std::path::PathBuf;
use std::sync::Arc;

use raft_net::{Network, TcpNetwork};
use raft_proto::{Address, Membership, NodeId};
use raft_storage::{LogStore, Wal};
use tracing::Instrument;

use crate::start::Plan;
use crate::{Config, Node, Simulation, StartError, StateMachine};

/// Describes a node. Make one with [`Node::builder`].
///
/// A node needs a store. With no network it is a cluster of one. With a network and an empty
/// store, it founds a cluster with its [`founders`](Self::founders), or if it has none, waits for
/// [`Node::add_voter`] on a member.
#[must_use = "a builder does nothing until `spawn`"]
pub struct Builder<S> {
    id: NodeId,
    stores: Vec<Box<dyn LogStore>>,
    networks: Vec<Box<dyn Network>>,
    founders: Vec<(NodeId, Address)>,
    config: Config,
    simulation: Option<Arc<dyn Simulation>>,
    machine: PhantomData<fn(S)>,
}

impl<S: StateMachine> Builder<S> {
    pub(crate) fn new(id: NodeId) -> Builder<S> {
        let (stores, networks, founders, config, simulation, machine) = Default::default();
        Builder { id, stores, networks, founders, config, simulation, machine }
    }

    /// Keeps the log and snapshots in this directory, which is created if need be.
    pub fn data_dir(self, path: impl Into<PathBuf>) -> Self {
        self.log_store(Wal::new(path.into()))
    }

    /// Keeps the log in this store, instead of a [`data_dir`](Self::data_dir).
    pub fn log_store(mut self, store: impl LogStore) -> Self {
        self.stores.push(Box::new(store));
        self
    }

    /// Talks to peers over plain TCP at this loopback `host:port`. For any other address, pass a
    /// [`TcpNetwork`] with TLS or `insecure` to [`network`](Self::network).
    ///
    /// A member that restarts must take the same address, or be given its new one by
    /// [`Node::set_address`].
    pub fn listen(self, address: impl Into<Address>) -> Self {
        self.network(TcpNetwork::new(address))
    }

    /// Talks to peers over this network, instead of [`listen`](Self::listen).
    pub fn network(mut self, network: impl Network) -> Self {
        self.networks.push(Box::new(network));
        self
    }

    /// The first voters of the cluster, this node among them. All of them must be running for it
    /// to be founded. After that the list is ignored, so a restart can pass the same one.
    pub fn founders(
        mut self,
        founders: impl IntoIterator<Item = (impl Into<NodeId>, impl Into<Address>)>,
    ) -> Self {
        self.founders = founders.into_iter().map(|(id, at)| (id.into(), at.into())).collect();
        self
    }

    /// Changes settings: `.configure(|config| config.raft.lease_reads = true)`.
    pub fn configure(mut self, change: impl FnOnce(&mut Config)) -> Self {
        change(&mut self.config);
        self
    }

    #[doc(hidden)]
    pub fn simulated(mut self, simulation: Arc<dyn Simulation>) -> Self {
        self.simulation = Some(simulation);
        self
    }

    /// Opens the store, starts the network, and runs the node on the current tokio runtime, which
    /// needs its time driver. It does not wait for a leader.
    ///
    /// `machine` is the state before any command, the same on every node, or one that has its own
    /// [bookmark](StateMachine::bookmark). Dropping the future leaves no node running.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    pub async fn spawn(mut self, machine: S) -> Result<Node<S>, StartError> {
        self.config.validate()?;
        let fail = |reason: &str| Err(StartError::Settings(reason.into()));
        let (Some(store), true) = (self.stores.pop(), self.stores.is_empty()) else {
            return fail("a node needs exactly one `data_dir` or `log_store`");
        };
        let (network, true) = (self.networks.pop(), self.networks.is_empty()) else {
            return fail("a node takes at most one `listen` or `network`");
        };
        let founders = check_founders(self.id, self.founders, network.as_deref())?;
        let Builder { id, config, simulation, .. } = self;
        let plan = Plan { id, founders, config, simulation };
        plan.start(store, network, machine)
            .instrument(tracing::error_span!("raft", node = %id))
            .await
    }
}

fn check_founders(
    me: NodeId,
    list: Vec<(NodeId, Address)>,
    network: Option<&dyn Network>,
) -> Result<BTreeMap<NodeId, Address>, StartError> {
    let fail = |reason: String| Err(StartError::Settings(reason));
    if list.len() > Membership::MAX_MEMBERS {
        return fail(format!("a cluster has at most {} members", Membership::MAX_MEMBERS));
    }
    let mut founders = BTreeMap::new();
    for (id, address) in list {
        match network {
            Some(network) => network.check_address(&address)?,
            None if id != me => return fail("other founders need `listen` or `network`".into()),
            None => {}
        }
        if address.as_str().len() > Address::MAX_LEN {
            return fail(format!("an address has at most {} bytes", Address::MAX_LEN));
        }
        if founders.values().any(|other| *other == address) {
            return fail(format!("two founders have the address {address}"));
        }
        if founders.insert(id, address).is_some() {
            return fail(format!("node {id} is listed twice among the founders"));
        }
    }
    if !founders.is_empty() && !founders.contains_key(&me) {
        return fail(format!(
            "node {me} is not among the founders; to join a running cluster, list none"
        ));
    }
    Ok(founders)
}

impl<S> fmt::Debug for Builder<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("id", &self.id)
            .field("founders", &self.founders)
            .field("config", &self.config)
            .finish_non_exhaustive()
    }
}
