//! Starts one replica, or deletes one. The supervisor decides which, and runs one job for a group at
//! a time.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use raft_proto::{GroupId, Replica};
use raft_storage::{Identity, LogState, StorageError};
use tracing::Instrument;

use super::directory::Record;
use super::replicas::Running;
use super::site::Site;
use crate::hosted::{Hosting, Permit, Seat};
use crate::peers::AddressList;
use crate::start::{Plan, load_when_free, start};
use crate::witness::Kind;
use crate::{BoxError, Config, Consistency, Node, Snapshot, StateMachine, StopReason};

/// A function of the application's, which is given a group.
pub(super) type Hook<T> =
    Box<dyn Fn(GroupId) -> BoxFuture<'static, Result<T, BoxError>> + Send + Sync>;

/// The application's own task for a replica.
pub(super) type Companion<S> =
    Arc<dyn Fn(GroupId, Node<S>) -> BoxFuture<'static, ()> + Send + Sync>;

pub(super) struct Launcher<S: StateMachine> {
    pub(super) site: Arc<Site<S>>,
    pub(super) config: Config,
    pub(super) app_version: u32,
    /// Makes a group's state machine.
    pub(super) open: Hook<S>,
    pub(super) companion: Option<Companion<S>>,
    /// Deletes a state machine's own files.
    pub(super) on_removed: Option<Hook<()>>,
}

/// How a replica is to start.
pub(super) struct Start {
    /// None if the directory has yet to tell of the group.
    pub(super) record: Option<Arc<Record>>,
    /// Present if it is to be founded, in this incarnation.
    pub(super) founder: Option<Replica>,
    pub(super) import: Option<Snapshot>,
    /// An earlier run of it may not have ended.
    pub(super) is_restart: bool,
}

impl<S: StateMachine> Launcher<S> {
    pub(super) async fn start(
        &self,
        group: GroupId,
        how: Start,
        pace: Permit,
    ) -> Result<Running<S>, BoxError> {
        let site = &self.site;
        let placement = how.record.as_ref().map(|record| record.placement()).unwrap_or_default();
        let seat = Arc::new(Seat::new(group, site.commons.clone(), placement));
        seat.order(|orders| orders.pace = Some(pace));
        let span = tracing::error_span!(parent: None, "raft", node = %site.id, %group);
        let mut started = Box::pin(self.start_on(group, how, seat.clone()).instrument(span));
        // One that is slow to start must not hold up the others.
        match tokio::time::timeout(self.config.raft.election_timeout, &mut started).await {
            Ok(started) => started,
            Err(_) => {
                seat.order(|orders| orders.pace = None);
                started.await
            }
        }
    }

    async fn start_on(
        &self,
        group: GroupId,
        how: Start,
        seat: Arc<Seat>,
    ) -> Result<Running<S>, BoxError> {
        let (site, cluster) = (&self.site, how.record.as_ref().map(|record| record.cluster));
        let founding = how.record.as_ref().and_then(|record| record.founding.as_ref());
        if let (Some(me), Some(founding), Some(cluster)) = (how.founder, founding, cluster) {
            founding.write(&mut *site.store(group), me, cluster, how.import).await?;
        }
        if how.is_restart {
            self.wait_until_free(group).await?;
        }
        // The state machine may make files, so the log must first have a reason to delete them.
        if !site.log.contains(group) {
            let (mut store, incarnation) = (site.store(group), site.atlas.node().shared().random());
            load_when_free(&mut *store).await?;
            let empty = LogState::new(Identity::new(Replica::new(site.id, incarnation)));
            store.write(empty, Vec::new()).await?;
            store.close().await?;
        }
        let (machine, kind) = match site.is_witness {
            true => (None, Kind::Witness),
            false => (Some(call(&self.open, group).await?), Kind::Full),
        };
        let plan = Plan {
            id: site.id,
            founders: AddressList::new(),
            moved: AddressList::new(),
            metadata: Bytes::new(),
            app_version: self.app_version,
            kind,
            config: self.config.clone(),
            hosting: Hosting::Replica(seat.clone()),
            simulation: site.simulation_of(group),
        };
        let network = Box::new(site.switchboard.line(group, cluster));
        let node = start(plan, site.store(group), Some(network), None, machine).await?;
        if let Some(companion) = self.companion.clone().filter(|_| !site.is_witness) {
            let node = node.clone();
            let task = async move {
                let shared = node.shared().clone();
                tokio::select! {
                    biased;
                    _ = shared.ended.wait() => {}
                    () = companion(group, node) => {}
                }
            };
            tokio::spawn(task.in_current_span());
        }
        Ok(Running { node, seat })
    }

    /// Stops a replica, and deletes it unless the directory proves to want it after all. The log goes
    /// last, so a crash leaves a reason to do all this again.
    pub(super) async fn delete(
        &self,
        group: GroupId,
        running: Option<Running<S>>,
    ) -> Result<(), BoxError> {
        if let Some(running) = running {
            running.order(|orders| orders.stop = Some(StopReason::GroupGone));
            running.node.shared().ended.wait().await;
        }
        let (site, _turn) = (&self.site, self.site.commons.budgets.deletions.acquire().await);
        // The group may have moved back, and given this replica a vote, while this host's directory
        // was behind. Now that it has stopped, it can be given none that this read does not show.
        if !site.atlas.known().directory.is_deleted(group) {
            site.atlas.refresh(Consistency::Linearizable).await?;
        }
        if !site.atlas.known().directory.is_unwanted(group, site.id) {
            return Ok(());
        }
        self.wait_until_free(group).await?;
        if let Some(on_removed) = self.on_removed.as_ref().filter(|_| !site.is_witness) {
            call(on_removed, group).await?;
        }
        let simulation = self.site.clock.simulation();
        simulation.inspect(|it| it.on_removal(group, false));
        self.site.log.remove(group).await?;
        simulation.inspect(|it| it.on_removal(group, true));
        Ok(())
    }

    /// A store stays locked for as long as its last state machine lives.
    async fn wait_until_free(&self, group: GroupId) -> Result<(), BoxError> {
        let mut store = self.site.log.store(group);
        match load_when_free(&mut *store).await {
            Err(StorageError::InUse { .. }) => {
                Err("its last run has not ended, since its disk or its state machine hangs".into())
            }
            Err(error) if !error.is_corruption() => Err(error.into()),
            _ => Ok(store.close().await?),
        }
    }
}

/// A panic in one group's hook fails that group alone.
async fn call<T>(hook: &Hook<T>, group: GroupId) -> Result<T, BoxError> {
    let called = AssertUnwindSafe(async { hook(group).await }).catch_unwind().await;
    called.unwrap_or_else(|panic| Err(StopReason::panic(&*panic).into()))
}
