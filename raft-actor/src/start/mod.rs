//! Brings a node up: loads its store and its state machine, and starts its tasks.

mod load;
mod plan;

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use raft_net::{Inbox, Network};
use raft_proto::Address;
use raft_storage::{LogState, LogStore, StorageError};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, sleep};
use tracing::Instrument;

use self::load::{Loaded, Loader, StateOnDisk};
pub(crate) use self::plan::Plan;
use crate::actor::{Actor, Parts};
use crate::apply::{self, Applier, ApplyQueue, Guarded, StateLock};
use crate::clock::Clock;
use crate::encoding::stack;
use crate::hosted::on_pool;
use crate::membership::ImportSource;
use crate::node::{Inner, MAX_BLOCKING_READS};
use crate::requests::{MAX_REQUESTS, ProposalMailbox, ProposalSource};
use crate::shared::Shared;
use crate::sync::lock;
use crate::{Cause, Node, StartError, StateMachine, StopReason, attributes};

/// How long a start waits for an earlier run, just aborted or killed, to let go of the store.
pub(crate) const LOCK_PATIENCE: Duration = Duration::from_secs(2);

/// A witness is given no `machine`.
pub(crate) async fn start<S: StateMachine>(
    plan: Plan,
    mut store: Box<dyn LogStore>,
    mut network: Option<Box<dyn Network>>,
    mut import: Option<ImportSource>,
    machine: Option<S>,
) -> Result<Node<S>, StartError> {
    let clock = Clock::new(plan.config.raft.lease_reads, plan.simulation.clone());
    let mut rng = clock.rng();
    // The store's lock comes first: until it is held, an earlier run may move the bookmark.
    let found = load_when_free(&mut *store).await;
    let stored = match machine.as_ref().map_or(Ok(None), apply::stored_state) {
        Ok(stored) => stored,
        Err(error) => return Err(release(store, StartError::StateMachine(error)).await),
    };
    let held = stored.as_ref().map(|(position, _)| *position);

    let has_network = network.is_some();
    let mut loader =
        Loader { plan: &plan, store: &mut *store, has_network, clock: &clock, rng: &mut rng, held };
    let loaded = match loader.load_or_set_aside(found).await {
        Ok(loaded) => loaded,
        Err(error) => return Err(release(store, error).await),
    };
    let Loaded { state, skipped, on_disk, .. } = loaded;
    let commit = loaded.core.commit();

    let stored = stored.filter(|_| on_disk == StateOnDisk::Continued);
    let reached = (stored.iter().map(|(_, bookmark)| bookmark.app_version))
        .fold(attributes::app_version(loaded.core.membership(), None), u32::max);
    if let Err(reason) = StopReason::check_version(plan.app_version, reached) {
        return Err(release(store, StartError::from_machine(reason)).await);
    }

    let shared = Arc::new(Shared {
        app_version: plan.app_version,
        commit: AtomicU64::new(commit.0),
        applied: AtomicU64::new(skipped.0),
        outlived: (on_disk == StateOnDisk::Outlived).into(),
        ..Shared::new(plan.id, plan.config, rng, store.snapshots(), plan.hosting)
    });
    let proposals = Arc::new(ProposalMailbox::new(S::ENCODING, shared.clone()));
    let (machine, guard) = machine.map(Guarded::new).unzip();
    let (has_state, guard) = (machine.is_some(), guard.unwrap_or_default());
    let cell = Arc::new(StateLock::new(machine));
    // Unlike tokio's, these channels take no memory while they are empty.
    let (report, reports) = futures::channel::mpsc::channel(MAX_REQUESTS);
    let mut applier =
        Applier::new(cell.clone(), stored, commit, proposals.clone(), report, shared.clone());
    if !has_state {
        proposals.close(Cause::Witness);
    } else if let (Some(cluster), Some(file)) = (state.identity.cluster, loaded.snapshot.clone()) {
        // If this future is dropped, the restore goes on, and the store must stay locked.
        let parked = Arc::new(Mutex::new(Some(store)));
        guard.hold(parked.clone());
        let restored = applier.restore(cluster, file).await;
        store = lock(&parked).take().expect("it was just parked");
        if let Err(reason) = restored {
            return Err(release(store, StartError::from_machine(reason)).await);
        }
    }

    let (inbox, packets) = Inbox::channel(plan.id, shared.config.max_packet_bytes());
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
    // A leader records a node that joins at the address which that node gives.
    let is_outsider = !plan.founders.is_empty() && !plan.founders.contains_key(&plan.id);
    if let Some(network) = network.as_mut().filter(|_| is_outsider)
        && let Err(error) = network.check_address(&address)
    {
        network.stop().await;
        let reason = format!("a node that joins needs an address that others can reach: {error}");
        return Err(release(store, StartError::Settings(reason)).await);
    }

    // Bounded by the core's `max_unapplied_bytes`, one restore and one capture at a time.
    let (jobs, job_queue) = futures::channel::mpsc::unbounded();
    let (requests, request_queue) = mpsc::channel(MAX_REQUESTS);
    let work = stack::on_large(applier.run(job_queue)).in_current_span();
    let budgets = shared.hosting.seat().map(|seat| &seat.commons().budgets);
    let applier = if !S::BLOCKING || !has_state || clock.simulation().is_some() {
        Some(tokio::spawn(work).abort_handle())
    } else if let Some(budgets) = budgets {
        tokio::spawn(on_pool(budgets.appliers.clone(), work));
        None
    } else {
        let runtime = tokio::runtime::Handle::current();
        let thread = std::thread::Builder::new().name(format!("raft-apply-{}", plan.id));
        if let Err(error) = thread.spawn(move || runtime.block_on(work)) {
            let reason = format!("it gets no thread; raise the limit on threads ({error})");
            return Err(release(store, StartError::StateMachine(reason.into())).await);
        }
        None
    };
    let readers = budgets.map_or(MAX_BLOCKING_READS, |budgets| budgets.readers_each);
    if import.take_if(|_| state.identity.cluster.is_some() || is_outsider).is_some() {
        tracing::info!("this node will not found the cluster, so it imports nothing");
    }
    let actor = Actor::new(Parts {
        core: loaded.core,
        state,
        snapshot: loaded.snapshot,
        skipped_bytes: loaded.skipped_bytes,
        backlog: loaded.backlog,
        state_without_log: loaded.state_without_log,
        clock,
        shared: shared.clone(),
        store,
        network,
        address,
        founders: plan.founders,
        moved: plan.moved,
        metadata: plan.metadata,
        kind: plan.kind,
        import,
        packets,
        proposals: proposals.clone(),
        requests: request_queue,
        applier: ApplyQueue::new(jobs, reports, applier, skipped),
        guard,
    });
    let actor = tokio::spawn(Box::new(actor).run().in_current_span()).abort_handle();
    let (id, blocking_reads) = (plan.id, Arc::new(Semaphore::new(readers)));
    Ok(Node::new(Inner { id, state: cell, blocking_reads, proposals, requests, shared, actor }))
}

pub(crate) async fn load_when_free(
    store: &mut dyn LogStore,
) -> Result<Option<LogState>, StorageError> {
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
