//! Brings a node up: loads its store and its state machine, and starts its tasks.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use raft_net::{Inbox, Network};
use raft_proto::{Address, NodeId};
use raft_storage::{LogState, LogStore, StorageError};
use tokio::sync::{RwLock, broadcast, mpsc, watch};
use tokio::time::{Instant, sleep};
use tracing::Instrument;

use crate::actor::{Actor, Parts};
use crate::apply::{self, Applier, Resident};
use crate::clock::Clock;
use crate::encoding::stack;
use crate::load::{Loaded, Loader, Standing};
use crate::mailbox::{MAX_REQUESTS, Proposals};
use crate::metrics::Metrics;
use crate::node::Inner;
use crate::shared::{Shared, lock};
use crate::{Config, Node, Simulation, StartError, StateMachine, Status};

/// Events beyond this many are lost to a listener that does not keep up.
const MAX_EVENTS: usize = 256;
/// How long a start waits for an earlier run, just aborted or killed, to let go of the store.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);

pub(crate) struct Plan {
    pub(crate) id: NodeId,
    pub(crate) founders: BTreeMap<NodeId, Address>,
    pub(crate) moved: BTreeMap<NodeId, Address>,
    pub(crate) config: Config,
    pub(crate) simulation: Option<Arc<dyn Simulation>>,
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
        // The store's lock comes first: until it is held, an earlier run may move the bookmark.
        let found = load_when_free(&mut *store).await;
        let stored = match apply::stored_state(&machine) {
            Ok(stored) => stored,
            Err(error) => return Err(release(store, StartError::StateMachine(error)).await),
        };
        let held = stored.as_ref().map(|(position, _)| *position);

        let mut loader =
            Loader { plan: &self, store: &mut *store, clock: &clock, rng: &mut rng, held };
        let Loaded { state, core, snapshot, skipped, skipped_bytes, standing } =
            match loader.load_or_heal(found, network.is_some()).await {
                Ok(loaded) => loaded,
                Err(error) => return Err(release(store, error).await),
            };

        let stored = stored.filter(|_| standing == Standing::Kept);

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
            place: Arc::default(),
            wake_at: AtomicU64::new(u64::MAX),
            outlived: (standing == Standing::Outlived).into(),
            stop_announced: Default::default(),
            leaving: Default::default(),
            stop: Default::default(),
            config: self.config,
        });
        let proposals = Arc::new(Proposals::new(S::ENCODING, shared.clone()));
        let (resident, tenancy) = Resident::new(machine);
        let cell = Arc::new(RwLock::new(Some(resident)));
        let mut applier =
            Applier::new(cell.clone(), stored, core.commit(), proposals.clone(), shared.clone());
        if let (Some(cluster), Some(file)) = (state.identity.cluster, snapshot.clone()) {
            // If this future is dropped, the restore goes on, and the store must stay locked.
            let parked = Arc::new(Mutex::new(Some(store)));
            tenancy.keep(parked.clone());
            let restored = applier.restore(cluster, file).await;
            store = lock(&parked).take().expect("it was just parked");
            if let Err(reason) = restored {
                return Err(release(store, StartError::from_machine(reason)).await);
            }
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
        let work = stack::on_large(applier.run(job_queue, report)).in_current_span();
        let applier = if S::BLOCKING && clock.simulation().is_none() {
            let runtime = tokio::runtime::Handle::current();
            let thread = std::thread::Builder::new().name(format!("raft-apply-{}", self.id));
            if let Err(error) = thread.spawn(move || runtime.block_on(work)) {
                let reason = format!("it gets no thread; raise the limit on threads ({error})");
                return Err(release(store, StartError::StateMachine(reason.into())).await);
            }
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
            moved: self.moved,
            state_without_log: held.filter(|_| state.last.0 == 0),
            packets,
            proposals: proposals.clone(),
            requests: request_queue,
            jobs,
            reports,
            applier,
            tenancy,
        });
        let actor = tokio::spawn(actor.run().in_current_span()).abort_handle();
        Ok(Node::new(Inner { id: self.id, state: cell, proposals, requests, shared, actor }))
    }
}

async fn load_when_free(store: &mut dyn LogStore) -> Result<Option<LogState>, StorageError> {
    let deadline = Instant::now() + LOCK_PATIENCE;
    loop {
        match store.load().await {
            Err(StorageError::InUse { .. }) if Instant::now() < deadline => {
                sleep(Duration::from_millis(10)).await;
            }
            found => return found,
        }
    }
}

/// Frees the directory, so that the caller can try again at once.
async fn release(mut store: Box<dyn LogStore>, error: StartError) -> StartError {
    let _ = store.close().await;
    error
}
