//! The end of a node: the graceful part, and the part that happens however it ends.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures::FutureExt;
use raft_proto::{Index, NodeId};
use tokio::time::timeout;

use super::warnings::Subject;
use super::{Actor, Flow};
use crate::{Cause, Error, StopReason};

/// The least time that each of the network, the applier and the store gets to wind down.
const MIN_GRACE: Duration = Duration::from_secs(5);

/// A graceful shutdown under way.
pub(super) struct Leaving {
    deadline: Duration,
    /// What was committed when it began.
    commit: Index,
    /// The voters that have been offered the leadership.
    tried: BTreeSet<NodeId>,
    /// The successor may need this node's vote, so it stays for the election.
    stay_until: Duration,
}

impl Actor {
    pub(super) fn begin_leaving(&mut self) {
        let cause = Cause::Stopped(StopReason::Shutdown);
        self.proposing.source.close(cause.clone());
        self.health.fail_callers(&cause);
        self.shared.reads.close(cause);
        self.requests.close();
        self.take_reads(true);
        let deadline = self.now + self.election_timeout() * 3;
        let (commit, tried) = (self.core.commit(), BTreeSet::new());
        self.leaving = Some(Leaving { deadline, commit, tried, stay_until: self.now });
        self.tick_leaving();
    }

    /// Offers the leadership to each live voter in turn, longest log first.
    pub(super) fn tick_leaving(&mut self) {
        let stay_until = self.now + self.election_timeout();
        let Some(leaving) = &mut self.leaving else { return };
        let status = self.core.status();
        let fit = |id: &NodeId| status.membership.voters().contains(id) && status.peers[id].live;
        if status.transfer.is_some_and(|to| status.peers.get(&to).is_some_and(|peer| peer.live)) {
            return leaving.stay_until = stay_until;
        }
        let untried =
            status.peers.keys().copied().filter(|id| fit(id) && !leaving.tried.contains(id));
        if let Some(successor) = untried.max_by_key(|id| (status.peers[id].matched, Reverse(*id))) {
            if self.core.transfer_leadership(Some(successor)).is_ok() {
                leaving.tried.insert(successor);
            }
            leaving.stay_until = stay_until;
        } else if !status.peers.is_empty() {
            leaving.stay_until = self.now;
        }
    }

    pub(super) fn check_left(&self) -> Flow {
        let Some(leaving) = &self.leaving else { return Ok(()) };
        let succeeded = self.leader().is_some_and(|leader| leader != self.me.id);
        // Without the commit index, a restart with no quorum would serve older stale reads.
        let saved = self.writer.durable.hard_state.commit >= leaving.commit;
        let idle = saved && self.proposing.source.pending_bytes() == 0 && self.reading.is_empty();
        if self.now >= leaving.deadline || (idle && (succeeded || self.now >= leaving.stay_until)) {
            return Err(StopReason::Shutdown);
        }
        Ok(())
    }

    /// Callers are answered first, so that none waits for a hung disk or peer.
    pub(super) async fn finish(&mut self, reason: StopReason) {
        let reason = self.answer_everyone(reason);
        if let (StopReason::StateMachine(_), Some(command)) =
            (&reason, self.shared.current_command.describe())
        {
            let text =
                format!("the state machine failed at {command}, which `raftctl show` prints");
            self.warn(Subject::Command, text);
        }
        match &reason {
            StopReason::Shutdown | StopReason::Removed => tracing::info!("stopping: {reason}"),
            _ => tracing::error!("stopping: {reason}"),
        }
        self.publish_end(None);
        let grace = MIN_GRACE.max(self.election_timeout());
        if let Some(mut network) = self.peers.network.take() {
            let _ = timeout(grace, AssertUnwindSafe(network.stop()).catch_unwind()).await;
        }
        // The directory stays locked for as long as anything may still write to it.
        let ended = async {
            while self.applying.reports.recv().await.is_some() {}
            while self.workers.join_next().await.is_some() {}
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
        self.applying.jobs = None;
        self.proposing.fail_all(&cause);
        self.fail_reads(&cause);
        self.fail_goals(&reason);
        self.compaction.fail_callers(&cause);
        self.digests.fail_callers(&cause);
        self.health.fail_callers(&cause);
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
        if let Some(applier) = &self.applying.task {
            applier.abort();
        }
        self.peers.network = None;
        self.writer.abandon();
        self.publish_end(Some(reason));
    }
}
