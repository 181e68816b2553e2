//! The end of a node: the graceful part, and the part that happens however it ends.

use std::panic::AssertUnwindSafe;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::FutureExt;
use tokio::time::timeout;

use super::{Actor, Flow};
use crate::hosted::routine;
use crate::shutdown::Shutdown;
use crate::status::Subject;
use crate::{Cause, Error, StopReason};

/// The least time that each of the network, the applier and the store gets to wind down.
const MIN_GRACE: Duration = Duration::from_secs(5);

impl Actor {
    pub(super) fn is_stopping(&self) -> bool {
        self.shutdown.is_some() || self.shared.stop_announced.load(Ordering::Acquire)
    }

    pub(super) fn begin_shutdown(&mut self) {
        let cause = Cause::Stopped(StopReason::Shutdown);
        self.leading.close();
        self.proposals.close(&cause);
        self.checks.fail_callers(&cause);
        self.shared.reads.close(cause);
        self.requests.close();
        self.take_reads(true);
        self.shutdown = Some(Shutdown::begin(&self.view()));
        self.hand_over();
    }

    pub(super) fn hand_over(&mut self) {
        let view = self.shutdown.is_some().then(|| self.view());
        if let Some((shutdown, view)) = self.shutdown.as_mut().zip(view)
            && let Some(successor) = shutdown.tick(&view)
            && self.core.transfer_leadership(Some(successor)).is_ok()
        {
            shutdown.on_offered(successor);
        }
    }

    pub(super) fn stop_if_shut_down(&self) -> Flow {
        let Some(shutdown) = &self.shutdown else { return Ok(()) };
        let answered = self.proposals.pending_bytes() == 0 && self.reads.is_empty();
        if shutdown.is_over(&self.view(), answered) { Err(StopReason::Shutdown) } else { Ok(()) }
    }

    /// Callers are answered first, so that none waits for a hung disk or peer.
    pub(super) async fn finish(&mut self, reason: StopReason) {
        let reason = self.answer_everyone(reason);
        if let StopReason::StateMachine(_) = reason
            && let Some(command) = self.shared.current_command.describe_failed()
        {
            let text = format!("the state machine failed at {command}");
            self.publisher.warn(self.now, Subject::Command, text);
        }
        match &reason {
            StopReason::Shutdown | StopReason::Removed | StopReason::GroupGone => {
                routine!(self.shared.hosting, info, "stopping: {reason}")
            }
            _ => tracing::error!("stopping: {reason}"),
        }
        self.publisher.publish_end(self.now, None);
        let grace = MIN_GRACE.max(self.shared.config.raft.election_timeout);
        if let Some(mut network) = self.network.take() {
            let _ = timeout(grace, AssertUnwindSafe(network.stop()).catch_unwind()).await;
        }
        // The directory stays locked for as long as anything may still write to it.
        let ended = async {
            self.applier.ended().await;
            self.workers.ended().await;
        };
        if timeout(grace, ended).await.is_err() {
            tracing::warn!("the state machine or a snapshot did not stop in time");
        }
        match timeout(grace, AssertUnwindSafe(self.writer.close()).catch_unwind()).await {
            Ok(Ok(Ok(()))) => {}
            Ok(Ok(Err(error))) => tracing::warn!("the store did not close cleanly: {error}"),
            _ => tracing::warn!("the store did not close"),
        }
    }

    fn answer_everyone(&mut self, reason: StopReason) -> StopReason {
        let reason = self.shared.note_stop(reason);
        let cause = Cause::Stopped(reason.clone());
        self.applier.close();
        self.leading.close();
        self.proposals.fail_callers(&cause);
        self.reads.fail_callers(&cause);
        self.goals.on_stop(self.me.id, &reason);
        self.compaction.fail_callers(&cause);
        self.comparisons.fail_callers(&cause);
        self.checks.fail_callers(&cause);
        self.requests.close();
        while let Ok(request) = self.requests.try_recv() {
            request.fail(Error::NotApplied(cause.clone()));
        }
        reason
    }
}

/// This also runs when the task is aborted or the runtime ends, so no caller is ever left waiting.
impl Drop for Actor {
    fn drop(&mut self) {
        let reason = self.answer_everyone(StopReason::Shutdown);
        self.applier.abort();
        self.network = None;
        self.writer.abandon();
        self.publisher.publish_end(self.now, Some(reason));
        let _ = self.shared.ended.set(());
    }
}
