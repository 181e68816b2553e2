//! The handle: its status and its end. Its other calls are in a file for each subject.

mod admin;
mod enqueue;
mod health;
mod leadership;
mod proposal;
mod proposing;
mod reading;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use raft_proto::{Index, NodeId};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::timeout;

pub use self::leadership::Leadership;
pub use self::proposal::Proposal;
pub use self::reading::Consistency;
pub(crate) use self::reading::MAX_BLOCKING_READS;
use crate::requests::{ProposalMailbox, Request};
use crate::shared::Shared;
use crate::{Cause, Error, Events, StateMachine, Status, StopReason, Watch, apply};

/// A handle to one running node. Clones are cheap, and every call works on every member.
///
/// Dropping the last handle shuts the node down in the background. Call
/// [`shutdown`](Self::shutdown) to wait for that.
#[must_use = "dropping the last handle shuts the node down"]
pub struct Node<S: StateMachine>(Arc<Inner<S>>);

pub(crate) struct Inner<S: StateMachine> {
    pub(crate) id: NodeId,
    pub(crate) state: apply::Cell<S>,
    pub(crate) blocking_reads: Arc<Semaphore>,
    pub(crate) proposals: Arc<ProposalMailbox<S::Output>>,
    pub(crate) requests: mpsc::Sender<Box<Request>>,
    pub(crate) shared: Arc<Shared>,
    pub(crate) actor: tokio::task::AbortHandle,
}

impl<S: StateMachine> Inner<S> {
    fn begin_shutdown(&self) {
        self.shared.shutdown_asked.store(true, Ordering::Release);
        self.shared.wakeup.notify();
    }
}

impl<S: StateMachine> Drop for Inner<S> {
    fn drop(&mut self) {
        self.begin_shutdown();
    }
}

impl<S: StateMachine> Node<S> {
    pub(crate) fn new(inner: Inner<S>) -> Node<S> {
        Node(Arc::new(inner))
    }

    pub(crate) fn shared(&self) -> &Arc<Shared> {
        &self.0.shared
    }

    /// Like [`shutdown`](Self::shutdown), but does not wait.
    pub(crate) fn begin_shutdown(&self) {
        self.0.begin_shutdown();
    }

    /// This node's id.
    pub fn id(&self) -> NodeId {
        self.0.id
    }

    /// This node's view of itself and its cluster.
    pub fn status(&self) -> Status {
        let shared = &self.0.shared;
        let mut status = shared.status.borrow().clone();
        // These move too fast to publish, and a caller expects to see its own write in them.
        status.commands = shared.commands.load(Ordering::Relaxed);
        status.applied = shared.applied();
        status.commit = Index(shared.commit.load(Ordering::Acquire)).max(status.applied);
        status.last_index = status.last_index.max(status.commit);
        // A replica that sleeps publishes nothing.
        status.show_hosts(&shared.hosting);
        status
    }

    /// Follows the status. Changes of role, leader and membership show at once, and indexes and
    /// sizes within a heartbeat interval or two.
    pub fn watch(&self) -> Watch {
        Watch(self.0.shared.status.subscribe())
    }

    /// The events from now on.
    pub fn events(&self) -> Events {
        Events::new(self.0.shared.listen(), self.0.shared.status.borrow().stopped.clone())
    }

    /// Waits until this node knows of a leader, for [`request_timeout`](crate::Config) at most.
    ///
    /// Proposals and reads wait by themselves. Dropping the future has no effect.
    pub async fn wait_for_leader(&self) -> Result<NodeId, Error> {
        let mut watch = self.watch();
        let known = watch.wait_for(|status| status.leader.is_some());
        match timeout(self.0.shared.config.request_timeout, known).await {
            Ok(Ok(status)) => Ok(status.leader.expect("it was waited for")),
            Ok(Err(reason)) => Err(Error::NotApplied(Cause::Stopped(reason))),
            Err(_) => Err(Error::NotApplied(Cause::NoLeader)),
        }
    }

    /// Waits until the node has stopped, for whatever reason. Dropping the future has no effect.
    pub async fn stopped(&self) -> StopReason {
        self.watch().wait_for(|_| false).await.expect_err("only a stop ends that wait")
    }

    /// Stops the node gracefully: it refuses new calls, hands over leadership, finishes the proposals and
    /// reads under way, and frees its directory, its port and its state machine. The time that this takes
    /// is bounded by a few election timeouts. If the state machine is still blocked by then, the
    /// directory stays locked until it returns.
    ///
    /// It fails if the node had stopped for another reason. Once polled, dropping the future does
    /// not cancel the shutdown.
    pub async fn shutdown(&self) -> Result<(), StopReason> {
        self.0.begin_shutdown();
        match self.stopped().await {
            StopReason::Shutdown => Ok(()),
            reason => Err(reason),
        }
    }

    /// Stops the node at once, as a crash would, with no handover. Nothing acknowledged is lost.
    /// Its port is freed a moment later, and its directory once the state machine has returned. A
    /// restart waits a few seconds for that, and then fails with
    /// [`InUse`](crate::storage::StorageError::InUse).
    pub fn abort(&self) {
        self.0.shared.note_stop(StopReason::Shutdown);
        self.0.actor.abort();
    }
}

/// A caller that retries at once must give up its thread now and then, or the node could never run
/// to make room for it.
async fn refuse<T>(cause: Cause) -> Result<T, Error> {
    tokio::task::coop::consume_budget().await;
    Err(Error::NotApplied(cause))
}

impl<S: StateMachine> Clone for Node<S> {
    fn clone(&self) -> Node<S> {
        Node(self.0.clone())
    }
}

impl<S: StateMachine> fmt::Debug for Node<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node").field("id", &self.0.id).finish_non_exhaustive()
    }
}
