//! Brings a node up: reads its store, heals it if need be, and starts its tasks.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex};

use raft_net::{Inbox, Network};
use raft_proto::{Address, ClusterId, Index, NodeId, RawNode, Recovered, Replica};
use raft_storage::{Identity, LogState, LogStore, SnapshotFile, StorageError};
use tokio::sync::{RwLock, broadcast, mpsc, watch};
use tracing::Instrument;

use crate::actor::{Actor, Parts};
use crate::apply::{self, Applier, Position};
use crate::clock::{Clock, Simulation};
use crate::mailbox::{MAX_REQUESTS, Proposals};
use crate::metrics::Metrics;
use crate::node::Inner;
use crate::shared::Shared;
use crate::{Config, Node, StartError, StateMachine, Status};

/// Events beyond this many are lost to a listener that does not keep up.
const MAX_EVENTS: usize = 256;
/// The log is read in pages of this size, so that a long one needs no more memory than a short one.
const PAGE_BYTES: usize = 1 << 20;

pub(crate) struct Plan {
    pub(crate) id: NodeId,
    pub(crate) founders: BTreeMap<NodeId, Address>,
    pub(crate) config: Config,
    pub(crate) simulation: Option<Arc<dyn Simulation>>,
}

/// A store's contents, checked from end to end.
struct Loaded {
    state: LogState,
    core: RawNode,
    snapshot: Option<SnapshotFile>,
    /// The entries through here are in the state machine already, and are not handed out.
    skipped: Index,
    skipped_bytes: u64,
}

struct Loader<'a> {
    plan: &'a Plan,
    store: &'a mut dyn LogStore,
    clock: &'a Clock,
    rng: &'a mut fastrand::Rng,
    /// What the state machine holds on its own disk.
    held: Option<Position>,
}

impl Plan {
    pub(crate) async fn start<S: StateMachine>(
        self,
        mut store: Box<dyn LogStore>,
        mut network: Option<Box<dyn Network>>,
        machine: S,
    ) -> Result<Node<S>, StartError> {
        let clock = Clock::new(self.config.raft.lease_reads, self.simulation.clone());
        let seed = clock.simulation().map(Simulation::seed);
        let mut rng =
            fastrand::Rng::with_seed(seed.unwrap_or_else(|| RandomState::new().hash_one(0)));
        let stored = apply::stored_state(&machine).map_err(StartError::StateMachine)?;
        let held = stored.as_ref().map(|(position, _)| *position);

        let mut loader =
            Loader { plan: &self, store: &mut *store, clock: &clock, rng: &mut rng, held };
        let Loaded { state, core, snapshot, skipped, skipped_bytes } =
            match loader.load_or_heal(network.is_some()).await {
                Ok(loaded) => loaded,
                Err(error) => return Err(release(store, error).await),
            };

        let shared = Arc::new(Shared {
            run: rng.u64(..),
            rng: Mutex::new(rng),
            snapshots: store.snapshots(),
            metrics: Metrics::new(self.id),
            bell: Default::default(),
            reads: Default::default(),
            status: watch::Sender::new(Status::blank(self.id)),
            events: broadcast::Sender::new(MAX_EVENTS),
            commit: AtomicU64::new(core.commit().0),
            commands: AtomicU64::new(0),
            applied: AtomicU64::new(skipped.0),
            wake_at: AtomicU64::new(u64::MAX),
            leaving: Default::default(),
            stop: Default::default(),
            config: self.config,
        });
        let proposals = Arc::new(Proposals::new(S::ENCODING, shared.clone()));
        let cell = Arc::new(RwLock::new(Some(Box::new(machine))));
        let mut applier =
            Applier::new(cell.clone(), stored, core.commit(), proposals.clone(), shared.clone());
        if let (Some(cluster), Some(file)) = (state.identity.cluster, snapshot.clone())
            && let Err(reason) = applier.restore(cluster, file).await
        {
            return Err(release(store, StartError::StateMachine(reason.into())).await);
        }

        let (inbox, packets) = Inbox::channel(self.id, shared.config.max_packet_bytes());
        if let Some(cluster) = state.identity.cluster {
            packets.set_cluster(cluster);
        }
        let address = match &mut network {
            Some(network) => match network.start(inbox).await {
                Ok(address) => address,
                Err(error) => return Err(release(store, error.into()).await),
            },
            None => Address::default(),
        };

        // Bounded by the core's `max_unapplied_bytes`, one restore and one capture at a time.
        let (jobs, job_queue) = mpsc::unbounded_channel();
        let (report, reports) = mpsc::channel(MAX_REQUESTS);
        let (requests, request_queue) = mpsc::channel(MAX_REQUESTS);
        let work = applier.run(job_queue, report).in_current_span();
        let applier = if S::BLOCKING && clock.simulation().is_none() {
            let runtime = tokio::runtime::Handle::current();
            let thread = std::thread::Builder::new().name(format!("raft-apply-{}", self.id));
            thread
                .spawn(move || runtime.block_on(work))
                .map_err(|error| StartError::StateMachine(error.into()))?;
            None
        } else {
            Some(tokio::spawn(work).abort_handle())
        };
        let actor = Actor::new(Parts {
            core,
            clock,
            shared: shared.clone(),
            store,
            state,
            snapshot,
            skipped,
            skipped_bytes,
            network,
            address,
            founders: self.founders,
            packets,
            proposals: proposals.clone(),
            requests: request_queue,
            jobs,
            reports,
            applier,
        });
        let actor = tokio::spawn(actor.run().in_current_span()).abort_handle();
        Ok(Node::new(Inner { id: self.id, state: cell, proposals, requests, shared, actor }))
    }
}

/// Frees the directory, so that the caller can try again at once.
async fn release(mut store: Box<dyn LogStore>, error: StartError) -> StartError {
    let _ = store.close().await;
    error
}

impl Loader<'_> {
    async fn load_or_heal(&mut self, has_network: bool) -> Result<Loaded, StartError> {
        let loaded = match self.load(has_network).await {
            Err(StartError::Storage(damage))
                if damage.is_corruption() && self.plan.config.self_heal && has_network =>
            {
                let fresh = self.fresh_identity();
                let Some(aside) = self.store.set_aside(fresh).await? else {
                    return Err(damage.into());
                };
                tracing::error!(
                    "{damage}; the damaged files are now in {}, and this node starts empty, with no \
                     vote until the other members take it back",
                    aside.moved_to.display()
                );
                self.load(has_network).await?
            }
            loaded => loaded?,
        };
        let me = self.plan.id;
        let alone = loaded.core.membership().is_quorum(|id| id == me);
        if !has_network && !alone && loaded.state.identity.cluster.is_some() {
            let reason = "the stored data belongs to a cluster with other voters, so this node \
                          needs `listen` or `network`";
            return Err(StartError::Settings(reason.into()));
        }
        Ok(loaded)
    }

    /// State that outlived its log ties the node to the cluster that it came from.
    fn fresh_identity(&mut self) -> Identity {
        let replica = Replica::new(self.plan.id, self.rng.u64(..));
        let cluster = self.held.map(|held| held.cluster);
        Identity { replica, cluster, parent: None, replaces_damaged: false }
    }

    async fn load(&mut self, has_network: bool) -> Result<Loaded, StartError> {
        let state = match self.store.load().await? {
            Some(state) => state,
            // Nothing is written, or the store would stay tied to a cluster that it cannot reach.
            None if self.held.is_some() && !has_network => {
                let reason = "it holds state, but the log is empty and there is no network to \
                              fetch it over; put the log back, or move the state's files away";
                return Err(StartError::StateMachine(reason.into()));
            }
            None => {
                let state = LogState::new(self.fresh_identity());
                self.store.write(state, Vec::new()).await?;
                state
            }
        };
        let (found, expected) = (state.identity.replica.id, self.plan.id);
        if found != expected {
            return Err(StorageError::WrongNode { found, expected }.into());
        }
        if let Some(held) = self.held {
            check_lineage(held, state.identity)?;
        }

        let snapshots = self.store.snapshots();
        let files = snapshots.clone();
        let open = move || {
            let file = state.snapshot.map(|last| files.open(last)).transpose()?;
            file.as_ref().map(SnapshotFile::verify).transpose()?;
            files.clean(state.snapshot).map(|()| file)
        };
        let snapshot = snapshots.unblock(open).await?;

        let meta = snapshot.as_ref().map(|file| file.header().meta.clone());
        let covered = state.snapshot.unwrap_or_default().index;
        let held = self.held.map(|held| held.index).unwrap_or_default();
        let mut recovered = Recovered::new(state.hard_state, state.base, meta);
        recovered.skip_applied(held);
        let (mut unread, mut skipped_bytes) = (state.indexes(), 0);
        while !unread.is_empty() {
            let page = self.store.read(unread.clone(), PAGE_BYTES).await?;
            if page.is_empty() {
                return Err(inconsistent(format!("entry {} is missing", unread.start)));
            }
            for entry in page.iter().take(unread.end.since(unread.start) as usize) {
                recovered.push(entry).map_err(inconsistent)?;
                if entry.id.index > covered && entry.id.index <= held {
                    skipped_bytes += entry.size() as u64;
                }
                unread.start = entry.id.index + 1;
            }
        }

        let (config, me) = (self.plan.config.raft.clone(), state.identity.replica);
        let core = RawNode::new(config, me, recovered, self.clock.now(), self.rng.u64(..))
            .map_err(inconsistent)?;
        let skipped = core.snapshot_meta().last.index;
        Ok(Loaded { state, core, snapshot, skipped, skipped_bytes })
    }
}

fn inconsistent(detail: impl ToString) -> StartError {
    StorageError::corrupt("the log", detail.to_string()).into()
}

/// State on disk is good for the cluster that made it, and for one recovered from that cluster,
/// as far as the two share a log.
fn check_lineage(held: Position, identity: Identity) -> Result<(), StartError> {
    let inherited =
        |(parent, shared): (ClusterId, Index)| held.cluster == parent && held.index <= shared;
    if identity.cluster == Some(held.cluster) || identity.parent.is_some_and(inherited) {
        return Ok(());
    }
    let reason = format!(
        "it holds index {} of cluster {}, which this log does not continue; \
         move its files away, and it will be rebuilt",
        held.index, held.cluster
    );
    Err(StartError::StateMachine(reason.into()))
}
