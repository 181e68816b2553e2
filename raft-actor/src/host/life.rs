//! A host from its start to its end: runs its tasks, and winds everything down.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use raft_net::InboxReceiver;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};
use tracing::Instrument;

use super::balancer::Balancer;
use super::heart::Heart;
use super::launcher::Launcher;
use super::rouser;
use super::site::Site;
use super::steward::Steward;
use super::supervisor::Supervisor;
use crate::{StateMachine, StopReason};

/// How long a shutdown may spend on handing over its leaders, in election timeouts.
const HANDOVER_TIMEOUTS: u32 = 10;
/// The least time that each of the replicas, the network and the log gets to wind down.
const MIN_GRACE: Duration = Duration::from_secs(10);

/// Dropping it stops the host as a crash would. That also happens when the runtime ends.
struct Life<S: StateMachine> {
    site: Arc<Site<S>>,
    /// Beats go on while the replicas stop, so that the others take over in good order.
    heart: JoinSet<()>,
    tasks: JoinSet<()>,
}

pub(super) fn begin<S: StateMachine>(launcher: Launcher<S>, inbox: InboxReceiver) -> AbortHandle {
    let site = launcher.site.clone();
    let mut life = Life { site: site.clone(), heart: JoinSet::new(), tasks: JoinSet::new() };
    life.heart.spawn(site.pausable(Heart::new(site.clone(), inbox).run()).in_current_span());
    life.tasks.spawn(site.pausable(Supervisor::new(launcher).run()).in_current_span());
    life.spawn(|site| site.atlas.follow().boxed());
    life.spawn(|site| rouser::run(site).boxed());
    life.spawn(|site| Balancer::new(site).run().boxed());
    life.spawn(|site| Steward::new(site).run().boxed());
    tokio::spawn(site.pausable(life.run()).in_current_span()).abort_handle()
}

impl<S: StateMachine> Life<S> {
    fn spawn(&mut self, task: for<'a> fn(&'a Site<S>) -> BoxFuture<'a, ()>) {
        let site = self.site.clone();
        self.tasks.spawn(self.site.pausable(async move { task(&site).await }).in_current_span());
    }

    async fn run(mut self) {
        let site = self.site.clone();
        let directory = site.atlas.node();
        let failed = |error: tokio::task::JoinError| {
            error.try_into_panic().map_or(StopReason::Shutdown, |panic| StopReason::panic(&*panic))
        };
        let reason = tokio::select! {
            biased;
            _ = directory.shared().ended.wait() => directory.stopped().await,
            () = site.shutdown_asked.notified() => StopReason::Shutdown,
            Some(Err(error)) = self.heart.join_next() => failed(error),
            Some(Err(error)) = self.tasks.join_next() => failed(error),
        };
        let is_graceful = matches!(site.stop.get_or_init(|| reason), StopReason::Shutdown);
        directory.announce_shutdown();
        self.tasks.shutdown().await;
        let election = site.timing().raft.election_timeout;
        if is_graceful {
            let _ = timeout(election * HANDOVER_TIMEOUTS, self.hand_over()).await;
        }
        let grace = MIN_GRACE.max(election * 5);
        if timeout(grace, self.stop_replicas(is_graceful)).await.is_err() {
            tracing::warn!("some replicas did not stop in time");
        }
        let _ = directory.shutdown().await;
        self.heart.shutdown().await;
        if let Some(mut network) = site.switchboard.disconnect() {
            let _ = timeout(grace, AssertUnwindSafe(network.stop()).catch_unwind()).await;
        }
        match timeout(grace, site.log.close()).await {
            Ok(Ok(())) => {}
            Ok(Err(error)) => tracing::warn!("the log did not close cleanly: {error}"),
            Err(_) => tracing::warn!("the log did not close"),
        }
    }

    /// Goes on for as long as it makes headway.
    async fn hand_over(&self) {
        let (site, mut balancer) = (&*self.site, Balancer::new(&*self.site));
        let led = || {
            site.replicas
                .collect(|_, it| it.seat.standing().leader.filter(|id| *id == site.id))
                .len()
        };
        let mut before = usize::MAX;
        while led() < before {
            before = led();
            if balancer.sweep().await {
                return;
            }
            sleep(site.timing().raft.heartbeat_interval).await;
        }
    }

    /// A replica that is awake finishes the calls that it has taken, if the end `is_graceful`.
    async fn stop_replicas(&self, is_graceful: bool) {
        let replicas = self.site.replicas.collect(|_, running| Some(running.clone()));
        for running in &replicas {
            match is_graceful && !running.seat.standing().asleep {
                true => running.node.begin_shutdown(),
                false => running.order(|orders| orders.stop = Some(StopReason::Shutdown)),
            }
        }
        for running in replicas {
            running.node.shared().ended.wait().await;
        }
    }
}

impl<S: StateMachine> Drop for Life<S> {
    fn drop(&mut self) {
        let site = &self.site;
        site.stop.get_or_init(|| StopReason::Shutdown);
        site.switchboard.disconnect();
        site.atlas.node().abort();
        for slot in site.replicas.take_all().values() {
            slot.running().inspect(|running| running.node.abort());
        }
        // It comes last, or a replica might report it as a failure of its storage.
        site.log.abort();
        let _ = site.ended.set(());
    }
}
