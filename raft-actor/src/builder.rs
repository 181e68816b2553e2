//! Describes a node, and starts it.

use std::fmt;
use std::marker::PhantomData;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use raft_net::{Network, TcpNetwork};
use raft_proto::{Address, Membership, NodeId};
use raft_storage::{LogStore, Wal};
use tracing::Instrument;

use crate::attributes::MAX_METADATA_BYTES;
use crate::encoding::stack::Deep;
use crate::hosted::Hosting;
use crate::membership::ImportSource;
use crate::peers::AddressList;
use crate::start::{Plan, start};
use crate::witness::Kind;
use crate::{BoxError, Config, Node, Simulation, Snapshot, StartError, StateMachine};

/// Describes a node. Make one with [`Node::builder`].
///
/// A node needs a store. With no network it is a cluster of one. With a network and an empty
/// store, it founds a cluster with its [`founders`](Self::founders), or if it has none, waits for
/// [`Node::add_voter`] on a member. With [`Config::join`], it can also join by itself.
#[must_use = "a builder does nothing until `spawn`"]
pub struct Builder<S> {
    id: NodeId,
    stores: Vec<Box<dyn LogStore>>,
    networks: Vec<Box<dyn Network>>,
    founders: Vec<(NodeId, Address)>,
    moved: Vec<(NodeId, Address)>,
    metadata: Bytes,
    import: Option<ImportSource>,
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
            metadata: Bytes::new(),
            import: None,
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
    ///
    /// With [`Config::join`], the list need not have this node, and says whom to ask to be taken in.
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

    /// A few bytes about this node, 256 at most, that every member shows in
    /// [`Status::metadata`](crate::Status::metadata). They might be the address at which clients
    /// reach it. To change them, restart the node.
    pub fn metadata(mut self, metadata: impl AsRef<[u8]>) -> Self {
        self.metadata = Bytes::copy_from_slice(metadata.as_ref());
        self
    }

    /// Founds the cluster from state that already exists, such as a database file.
    ///
    /// The founder with the lowest id calls `open`, on a thread that may block, and takes a
    /// [snapshot](StateMachine::snapshot) of the result. Every node then restores that snapshot into
    /// the state machine that it was spawned with. If `open` or the snapshot fails, the node stops.
    ///
    /// `open` is called only for a founding, and again if a founder changes meanwhile. So every node
    /// can be given it at every start. If the founder with the lowest id is not, the others that are
    /// do not agree to a founding.
    ///
    /// A node that has lost its data is healed, and does not import. But a cluster that has lost
    /// *all* its data, as one of a single node easily can, is founded anew from the old state. To rule
    /// that out, set [`Config::never_found`] once it exists.
    pub fn import(
        mut self,
        mut open: impl FnMut() -> Result<S, BoxError> + Send + 'static,
    ) -> Self {
        self.import = Some(Box::new(move || {
            let machine = Deep::new(open()?);
            let state = machine.snapshot()?;
            // The view may need its state machine's files to stay open.
            Ok(Snapshot::new(move |out| state.write_to(out).map(|()| drop(machine))))
        }));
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
        let (Some(store), true) = (self.stores.pop(), self.stores.is_empty()) else {
            let reason = "a node needs exactly one `data_dir` or `log_store`";
            return Err(StartError::Settings(reason.into()));
        };
        let import = self.import.take();
        let (plan, network) = self.into_plan(S::APP_VERSION)?;
        if plan.config.witness && import.is_some() && plan.founders.keys().next() == Some(&plan.id)
        {
            let reason =
                "the founder with the lowest id does the import, so it cannot be a witness";
            return Err(StartError::Settings(reason.into()));
        }
        let mut machine = Some(machine);
        drop(machine.take_if(|_| plan.config.witness).map(Deep::new));
        let span = tracing::error_span!("raft", node = %plan.id);
        start(plan, store, network, import, machine).instrument(span).await
    }

    /// Checks all but the store and the config, for a state machine of version `own`.
    pub(crate) fn into_plan(
        mut self,
        own: u32,
    ) -> Result<(Plan, Option<Box<dyn Network>>), StartError> {
        let fail = |reason: &str| Err(StartError::Settings(reason.into()));
        let (network, true) = (self.networks.pop(), self.networks.is_empty()) else {
            return fail("a node takes at most one `listen` or `network`");
        };
        let Builder { id, founders, moved, metadata, config, simulation, .. } = self;
        if metadata.len() > MAX_METADATA_BYTES {
            let size = metadata.len();
            return fail(&format!(
                "the metadata has {size} bytes; the most is {MAX_METADATA_BYTES}"
            ));
        }
        let app_version = config.app_version.unwrap_or(own);
        if app_version > own {
            return fail(&format!("app_version is {app_version}, and the state machine has {own}"));
        }
        let moved = check_list("moved members", id, moved, network.as_deref())?;
        let founders = check_list("founders", id, founders, network.as_deref())?;
        if !founders.is_empty() && !founders.contains_key(&id) && !config.join {
            return fail(&format!(
                "node {id} is not among the founders; to join a running cluster, set `join`, or list \
                 none and have a member add it"
            ));
        }
        let founders =
            founders.into_iter().map(|(id, at)| (id, moved.get(&id).cloned().unwrap_or(at)));
        let founders = check_list("founders", id, founders.collect(), network.as_deref())?;
        if config.witness && (network.is_none() || founders.keys().eq([&id])) {
            return fail("a witness holds no state, so it cannot be a cluster by itself");
        }
        let (hosting, kind) =
            (Hosting::Lone, if config.witness { Kind::Witness } else { Kind::Full });
        Ok((
            Plan { id, founders, moved, metadata, app_version, kind, config, hosting, simulation },
            network,
        ))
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
