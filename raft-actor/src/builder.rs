//! Describes a node, and starts it.

use std::fmt;
use std::marker::PhantomData;
use std::path::PathBuf;
use std::sync::Arc;

use raft_net::{Network, TcpNetwork};
use raft_proto::{Address, Membership, NodeId};
use raft_storage::{LogStore, Wal};
use tracing::Instrument;

use crate::peers::AddressList;
use crate::start::{Plan, start};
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
    moved: Vec<(NodeId, Address)>,
    config: Config,
    simulation: Option<Arc<dyn Simulation>>,
    machine: PhantomData<fn(S)>,
}

impl<S: StateMachine> Node<S> {
    /// Starts to describe the node with this id.
    pub fn builder(id: impl Into<NodeId>) -> Builder<S> {
        Builder {
            id: id.into(),
            stores: Vec::new(),
            networks: Vec::new(),
            founders: Vec::new(),
            moved: Vec::new(),
            config: Config::default(),
            simulation: None,
            machine: PhantomData,
        }
    }
}

impl<S: StateMachine> Builder<S> {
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
    /// [`Node::set_address`] or [`moved`](Self::moved).
    pub fn listen(self, address: impl Into<Address>) -> Self {
        self.network(TcpNetwork::new(address))
    }

    /// Talks to peers over this network, instead of [`listen`](Self::listen).
    pub fn network(mut self, network: impl Network) -> Self {
        self.networks.push(Box::new(network));
        self
    }

    /// The first voters of the cluster, this node among them. All of them must be running for it
    /// to be founded, and each first listens for about an election timeout, in case the cluster
    /// already exists. After that the list is ignored, so a restart can pass the same one. See also
    /// [`Config::never_found`].
    pub fn founders(
        mut self,
        founders: impl IntoIterator<Item = (impl Into<NodeId>, impl Into<Address>)>,
    ) -> Self {
        self.founders = founders.into_iter().map(|(id, at)| (id.into(), at.into())).collect();
        self
    }

    /// Says that these members are now at these addresses, whatever the membership says.
    ///
    /// [`Node::set_address`] needs a leader, so this is for a majority that has moved at once. Give
    /// every node the same list. Once there is a leader, it records each address at which its member
    /// answers, and the list is no longer needed.
    pub fn moved(
        mut self,
        members: impl IntoIterator<Item = (impl Into<NodeId>, impl Into<Address>)>,
    ) -> Self {
        self.moved = members.into_iter().map(|(id, at)| (id.into(), at.into())).collect();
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
        let Builder { id, founders, moved, config, simulation, .. } = self;
        let moved = check_list("moved members", id, moved, network.as_deref())?;
        let founders = check_list("founders", id, founders, network.as_deref())?;
        if !founders.is_empty() && !founders.contains_key(&id) {
            return fail(&format!(
                "node {id} is not among the founders; to join a running cluster, list none"
            ));
        }
        let founders =
            founders.into_iter().map(|(id, at)| (id, moved.get(&id).cloned().unwrap_or(at)));
        let founders = check_list("founders", id, founders.collect(), network.as_deref())?;
        let plan = Plan { id, founders, moved, config, simulation };
        let span = tracing::error_span!("raft", node = %id);
        start(plan, store, network, machine).instrument(span).await
    }
}

fn check_list(
    what: &str,
    me: NodeId,
    list: Vec<(NodeId, Address)>,
    network: Option<&dyn Network>,
) -> Result<AddressList, StartError> {
    let fail = |reason: String| Err(StartError::Settings(reason));
    if list.len() > Membership::MAX_MEMBERS {
        return fail(format!("a cluster has at most {} members", Membership::MAX_MEMBERS));
    }
    let mut checked = AddressList::new();
    for (id, address) in list {
        match network {
            Some(network) => network.check_address(&address)?,
            None if id != me => return fail(format!("other {what} need `listen` or `network`")),
            None => {}
        }
        if address.as_str().len() > Address::MAX_LEN {
            return fail(format!("an address has at most {} bytes", Address::MAX_LEN));
        }
        if checked.values().any(|other| *other == address) {
            return fail(format!("two {what} have the address {address}"));
        }
        if checked.insert(id, address).is_some() {
            return fail(format!("node {id} is listed twice among the {what}"));
        }
    }
    Ok(checked)
}

impl<S> fmt::Debug for Builder<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("id", &self.id)
            .field("founders", &self.founders)
            .field("moved", &self.moved)
            .field("config", &self.config)
            .finish_non_exhaustive()
    }
}
