//! Describes a host, and starts it.

use std::fmt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use futures::FutureExt;
use raft_net::Network;
use raft_proto::{Address, GroupId, NodeId};
use raft_storage::{HostLog, StorageError};
use tokio::sync::{Notify, SetOnce};
use tokio::time::{Instant, sleep};
use tracing::Instrument;

use super::atlas::Atlas;
use super::beats::Beats;
use super::directory::Directory;
use super::launcher::{Companion, Hook, Launcher};
use super::replicas::Replicas;
use super::site::{Simulations, Site, watched_store};
use super::switchboard::Switchboard;
use super::{Host, HostConfig, config, life};
use crate::clock::Clock;
use crate::hosted::{Commons, Hosting};
use crate::start::{LOCK_PATIENCE, start};
use crate::sync::Signal;
use crate::witness::Kind;
use crate::{BoxError, Builder, Config, Consistency, Node, Simulation, StartError, StateMachine};

/// Describes a host. Make one with [`Host::builder`].
///
/// The hosts form a cluster just as lone nodes do. So the calls that are also on [`Builder`] mean the
/// same here, with hosts in the place of nodes.
#[must_use = "a builder does nothing until `spawn`"]
pub struct HostBuilder<S: StateMachine> {
    id: NodeId,
    directory: Builder<Directory>,
    logs: Vec<HostLog>,
    groups: Config,
    config: HostConfig,
    on_removed: Option<Hook<()>>,
    simulations: Option<Simulations>,
    companion: Option<Companion<S>>,
}

impl<S: StateMachine> Host<S> {
    /// Starts to describe the host with this id.
    pub fn builder(id: impl Into<NodeId>) -> HostBuilder<S> {
        let id = id.into();
        HostBuilder {
            id,
            directory: Node::builder(id),
            logs: Vec::new(),
            groups: config::group_defaults(),
            config: HostConfig::default(),
            on_removed: None,
            simulations: None,
            companion: None,
        }
    }
}

impl<S: StateMachine> HostBuilder<S> {
    /// Keeps the logs and snapshots of all groups in this directory, which is created if need be. A
    /// lone node's directory is refused.
    pub fn data_dir(self, path: impl Into<PathBuf>) -> Self {
        self.log(HostLog::new(path))
    }

    /// Keeps everything in memory, instead of a [`data_dir`](Self::data_dir). A restart loses it.
    pub fn in_memory(self) -> Self {
        self.log(HostLog::in_memory())
    }

    #[doc(hidden)]
    pub fn log(mut self, log: HostLog) -> Self {
        self.logs.push(log);
        self
    }

    /// See [`Builder::listen`].
    pub fn listen(self, address: impl Into<Address>) -> Self {
        HostBuilder { directory: self.directory.listen(address), ..self }
    }

    /// Talks to the other hosts over this network, which all groups share. See [`Builder::network`].
    pub fn network(self, network: impl Network) -> Self {
        HostBuilder { directory: self.directory.network(network), ..self }
    }

    /// The first hosts. See [`Builder::founders`].
    pub fn founders(
        self,
        founders: impl IntoIterator<Item = (impl Into<NodeId>, impl Into<Address>)>,
    ) -> Self {
        HostBuilder { directory: self.directory.founders(founders), ..self }
    }

    /// Says that these hosts are now at these addresses. See [`Builder::moved`].
    pub fn moved(
        self,
        hosts: impl IntoIterator<Item = (impl Into<NodeId>, impl Into<Address>)>,
    ) -> Self {
        HostBuilder { directory: self.directory.moved(hosts), ..self }
    }

    /// A few bytes about this host, which the status of the directory and of each of its groups
    /// shows. See [`Builder::metadata`].
    pub fn metadata(self, metadata: impl AsRef<[u8]>) -> Self {
        HostBuilder { directory: self.directory.metadata(metadata), ..self }
    }

    /// Changes the settings of every group. Its limits on sizes start out lower than a lone node's.
    /// `join` and `never_found` speak of the host.
    pub fn configure(mut self, change: impl FnOnce(&mut Config)) -> Self {
        change(&mut self.groups);
        self
    }

    /// Changes the settings of the host as a whole.
    pub fn configure_host(mut self, change: impl FnOnce(&mut HostConfig)) -> Self {
        change(&mut self.config);
        self
    }

    /// Runs `task` beside each replica, on a tokio task of its own. It begins whenever the replica starts
    /// on this host, and is dropped when that stops. It is the place for a group's
    /// [`while_leading`](Node::while_leading), watches and workers.
    pub fn each_replica<F>(
        mut self,
        task: impl Fn(GroupId, Node<S>) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = ()> + Send + 'static,
    {
        self.companion = Some(Arc::new(move |group, node| task(group, node).boxed()));
        self
    }

    /// Has `clean_up` delete a state machine's own files, once its group has been deleted or has left
    /// this host. The state machine has been dropped by then. After an error or a crash it is called
    /// again, so it must not mind if the files are gone.
    pub fn on_removed<F>(mut self, clean_up: impl Fn(GroupId) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<(), BoxError>> + Send + 'static,
    {
        self.on_removed = Some(Box::new(move |group| clean_up(group).boxed()));
        self
    }

    #[doc(hidden)]
    pub fn simulated(
        mut self,
        simulations: impl Fn(GroupId) -> Arc<dyn Simulation> + Send + Sync + 'static,
    ) -> Self {
        self.simulations = Some(Arc::new(simulations));
        self
    }

    /// Opens the log, starts the network, and runs the host on the current tokio runtime, which needs
    /// its time driver. It waits neither for the other hosts nor for its own replicas.
    ///
    /// `open` makes a group's state machine, by the rules of [`Builder::spawn`]. It is called each time
    /// that a replica starts here: when its group is created or moves in, and after a restart. If it
    /// fails, that replica is tried again later, and the others go on. A
    /// [witness](Config::witness) never calls it.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    pub async fn spawn<F>(
        self,
        open: impl Fn(GroupId) -> F + Send + Sync + 'static,
    ) -> Result<Host<S>, StartError>
    where
        F: Future<Output = Result<S, BoxError>> + Send + 'static,
    {
        let span = tracing::error_span!("raft", node = %self.id);
        self.start(Box::new(move |group| open(group).boxed())).instrument(span).await
    }

    async fn start(self, open: Hook<S>) -> Result<Host<S>, StartError> {
        let HostBuilder {
            id,
            directory,
            mut logs,
            groups,
            config,
            on_removed,
            simulations,
            companion,
        } = self;
        groups.validate()?;
        config.validate(&groups)?;
        let (Some(log), true) = (logs.pop(), logs.is_empty()) else {
            let reason = "a host needs exactly one `data_dir` or `in_memory`";
            return Err(StartError::Settings(reason.into()));
        };
        let directory = directory.configure(|it| *it = config::for_directory(&groups));
        let (mut plan, network) = directory.into_plan(S::APP_VERSION)?;
        let (has_network, app_version) = (network.is_some(), plan.app_version);
        if groups.witness && (!has_network || plan.founders.keys().eq([&id])) {
            let reason = "a witness holds no state, so it cannot be the only host";
            return Err(StartError::Settings(reason.into()));
        } else if groups.witness {
            plan.kind = Kind::WitnessHost;
        }
        let simulation_of = |group| simulations.as_ref().map(|simulations| simulations(group));
        let clock = Arc::new(Clock::new(false, simulation_of(GroupId::HOST)));
        let beats = Beats::new(
            id,
            clock.rng().u64(1..),
            groups.raft.election_timeout,
            config.replace_after,
        );
        let log = log.limit_threads(config.max_threads);
        let commons = Arc::new(Commons::new(id, config));
        (plan.hosting, plan.simulation) =
            (Hosting::Directory(commons.clone()), simulation_of(GroupId::DIRECTORY));

        open_log(&log, id, groups.self_heal && has_network).await?;
        let started = async {
            let max_packet_bytes = groups.max_packet_bytes();
            let (switchboard, inbox) =
                Switchboard::start(id, network, max_packet_bytes, commons.clone()).await?;
            if groups.raft.suspect_after.is_some() {
                commons.traffic.get_or_init(|| inbox.watch_traffic());
            }
            let line =
                has_network.then(|| Box::new(switchboard.line(GroupId::DIRECTORY, None)) as _);
            let store = watched_store(&log, &clock, GroupId::DIRECTORY);
            let node = start(plan, store, line, None, Some(Directory::default()));
            let node = node.instrument(tracing::error_span!("directory")).await?;
            Ok((switchboard, inbox, Atlas::new(node)))
        };
        let (switchboard, inbox, atlas) = match started.await {
            Ok(started) => started,
            Err(error) => return Err(log.close().map(|_| error).await),
        };
        // With what it has, the first replicas know who should lead.
        let _ = atlas.refresh(Consistency::Stale).await;
        let site = Arc::new(Site {
            id,
            is_witness: groups.witness,
            commons,
            log,
            switchboard,
            atlas,
            replicas: Replicas::new(),
            beats: Mutex::new(beats),
            clock,
            simulations,
            followed: Mutex::default(),
            contacts: Signal::default(),
            news: Signal::default(),
            shutdown_asked: Notify::new(),
            stop: OnceLock::new(),
            ended: SetOnce::new(),
        });
        let config = config::for_replicas(&groups);
        let launcher =
            Launcher { site: site.clone(), config, app_version, open, companion, on_removed };
        Ok(Host::new(site, life::begin(launcher, inbox)))
    }
}

async fn open_log(log: &HostLog, id: NodeId, may_heal: bool) -> Result<(), StorageError> {
    let deadline = Instant::now() + LOCK_PATIENCE;
    loop {
        match log.open(id, false).await {
            Err(StorageError::InUse { .. }) if Instant::now() < deadline => {
                sleep(Duration::from_millis(10)).await
            }
            Err(damage) if damage.is_corruption() && may_heal => {
                if let Some(aside) = log.open(id, true).await? {
                    tracing::error!(
                        "{damage}; the damaged files are now in {}, and this host starts empty, with \
                         no vote until the others take it back",
                        aside.moved_to.display()
                    );
                }
                return Ok(());
            }
            opened => return opened.map(drop),
        }
    }
}

impl<S: StateMachine> fmt::Debug for HostBuilder<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HostBuilder")
            .field("id", &self.id)
            .field("groups", &self.groups)
            .field("config", &self.config)
            .finish_non_exhaustive()
    }
}
