//! The handle: proposing, reading and watching. An operator's calls are in `admin` and `health`.

mod admin;
mod health;
#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use raft_proto::{Confirm, Index, NodeId};
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::bundle::Item;
use crate::encoding::stack;
use crate::requests::{ProposalMailbox, Request, Ticket};
use crate::shared::Shared;
use crate::sync::lock;
use crate::{
    Cause, Encoding, Error, Events, SessionId, StateMachine, Status, StopReason, Watch, apply,
};

/// A handle to one running node. Clones are cheap, and every call works on every member.
///
/// Dropping the last handle shuts the node down in the background. Call
/// [`shutdown`](Self::shutdown) to wait for that.
#[must_use = "dropping the last handle shuts the node down"]
pub struct Node<S: StateMachine>(Arc<Inner<S>>);

pub(crate) struct Inner<S: StateMachine> {
    pub(crate) id: NodeId,
    pub(crate) state: apply::Cell<S>,
    pub(crate) proposals: Arc<ProposalMailbox<S::Output>>,
    pub(crate) requests: mpsc::Sender<Request>,
    pub(crate) shared: Arc<Shared>,
    pub(crate) actor: tokio::task::AbortHandle,
}

impl<S: StateMachine> Inner<S> {
    fn leave(&self) {
        self.shared.leaving.store(true, Ordering::Release);
        self.shared.wakeup.notify();
    }
}

impl<S: StateMachine> Drop for Inner<S> {
    fn drop(&mut self) {
        self.leave();
    }
}

/// What a read is sure to see.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Consistency {
    /// Every write acknowledged before the read began. The leader confirms this with a quorum.
    #[default]
    Linearizable,
    /// The same, without the round trip while the leader holds a lease, provided that clocks keep
    /// within `clock_drift` of each other's rate. Without `lease_reads` it is `Linearizable`.
    Lease,
    /// Whatever this node has applied, however old. It needs no quorum.
    Stale,
}

/// A larger buffer is not kept between calls.
const MAX_SCRATCH_BYTES: usize = 128 << 10;

thread_local! {
    /// Commands are encoded here first, so that no user code runs under the mailbox's lock.
    static SCRATCH: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

impl<S: StateMachine> Node<S> {
    pub(crate) fn new(inner: Inner<S>) -> Node<S> {
        Node(Arc::new(inner))
    }

    /// This node's id.
    pub fn id(&self) -> NodeId {
        self.0.id
    }

    /// Replicates a command, and returns its output once a majority has synced it and this node
    /// has applied it.
    ///
    /// It waits through elections until [`request_timeout`](crate::Config::request_timeout), and
    /// is applied at most once. If the future is dropped, the command may still be applied.
    ///
    /// # Errors
    ///
    /// After [`Error::NotApplied`] it is safe to propose the command again. After
    /// [`Error::OutcomeUnknown`] it may yet be applied: to repeat safely, use
    /// [`propose_once`](Self::propose_once).
    pub async fn propose(&self, command: S::Command) -> Result<S::Output, Error> {
        self.answer(self.submit(None, command)).await.map(output)
    }

    /// Opens a session, for a client outside the cluster that may retry through another node.
    ///
    /// Sessions need no closing: beyond [`max_sessions`](crate::Config::max_sessions), the least
    /// recently used is evicted. Dropping the future may leave an unused one.
    pub async fn open_session(&self) -> Result<SessionId, Error> {
        // Random, so that a cluster restored from a backup does not give out an old id again.
        // Below 2^53, so that it survives as a JSON number.
        let id = lock(&self.0.shared.rng).u64(1..1 << 53).into();
        let max_sessions = self.0.shared.config.max_sessions;
        let item = Item::OpenSession { id, max_sessions };
        self.answer(self.0.proposals.submit(item)).await.map(|_| id)
    }

    /// Like [`propose`](Self::propose), but applies each `sequence` number of a session once,
    /// however often and through whichever nodes it is sent. A repeat gets the first output.
    ///
    /// Number a session's commands from 1. The highest 32 numbers used are remembered, so that many
    /// can be under way at once; a lower one fails with [`Cause::AnswerForgotten`] and is not run.
    /// An [`Error::NotApplied`] speaks of this try only. If the future is dropped, the command
    /// may still be applied.
    pub async fn propose_once(
        &self,
        session: SessionId,
        sequence: u64,
        command: S::Command,
    ) -> Result<S::Output, Error> {
        if sequence == 0 {
            stack::large(|| drop(command));
            return Err(Error::NotApplied(Cause::Refused("sequence numbers start at 1".into())));
        }
        self.answer(self.submit(Some((session, sequence)), command)).await.map(output)
    }

    #[inline]
    fn submit(
        &self,
        session: Option<(SessionId, u64)>,
        command: S::Command,
    ) -> Result<Ticket<S::Output>, Cause> {
        // Under overload most calls are refused, and must cost as little as can be.
        if self.0.proposals.is_overloaded() {
            stack::large(|| drop(command));
            return Err(Cause::Overloaded);
        }
        let mut encoded = SCRATCH.take();
        encoded.clear();
        Encoding::encode_command::<S>(
            command,
            self.0.shared.config.max_command_bytes,
            &mut encoded,
        )?;
        let ticket = self.0.proposals.submit(Item::Command { session, encoded: &encoded });
        if encoded.capacity() <= MAX_SCRATCH_BYTES {
            SCRATCH.set(encoded);
        }
        ticket
    }

    /// Waits for the answer to what was submitted. Only a command's holds an output.
    #[inline]
    async fn answer(
        &self,
        mut submitted: Result<Ticket<S::Output>, Cause>,
    ) -> Result<Option<S::Output>, Error> {
        match &mut submitted {
            Ok(ticket) => {
                (&mut ticket.answer).await.map_err(|_| self.abandoned())?.map_err(|error| *error)
            }
            Err(cause) => refuse(cause.clone()).await,
        }
    }

    /// What a caller is told if the node ended without answering it.
    fn abandoned(&self) -> Error {
        Error::OutcomeUnknown(self.0.shared.stopped_cause())
    }

    /// Runs `query` on a state that includes every write acknowledged before this call.
    ///
    /// `query` runs on the caller's task, and applying waits for it, so keep it short. It cannot
    /// return a borrow: clone what you need. If it panics, the node carries on.
    ///
    /// Dropping the future has no effect. Every error is [`Error::NotApplied`].
    pub async fn read<R>(&self, query: impl FnOnce(&S) -> R) -> Result<R, Error> {
        self.read_with(Consistency::Linearizable, query).await
    }

    /// Like [`read`](Self::read), with a choice of what it is sure to see. Dropping the future has no
    /// effect.
    pub async fn read_with<R>(
        &self,
        consistency: Consistency,
        query: impl FnOnce(&S) -> R,
    ) -> Result<R, Error> {
        let time_left = match consistency {
            Consistency::Linearizable => self.catch_up(Confirm::Quorum).await?,
            Consistency::Lease => self.catch_up(Confirm::Lease).await?,
            Consistency::Stale if self.0.shared.outlived.load(Ordering::Acquire) => {
                let reason = "this node's state has outlived its log, and is yet to be replaced";
                return refuse(Cause::Unavailable(reason.into())).await;
            }
            Consistency::Stale => self.0.shared.config.request_timeout,
        };
        let state = match self.0.state.try_read() {
            Ok(state) => state,
            Err(_) => Box::pin(timeout(time_left, self.0.state.read()))
                .await
                .map_err(|_| Error::NotApplied(Cause::Overloaded))?,
        };
        match &*state {
            Some(held) => Ok(query(&held.machine)),
            None => Err(Error::NotApplied(self.0.shared.stopped_cause())),
        }
    }

    /// Waits until this node has applied everything that was committed before the call, and
    /// returns what is left of the deadline.
    async fn catch_up(&self, confirm: Confirm) -> Result<Duration, Error> {
        let shared = &self.0.shared;
        match shared.reads.join(confirm, &shared.wakeup) {
            Ok(group) => group.wait().await.clone().map_err(Error::NotApplied),
            Err(cause) => refuse(cause).await,
        }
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
        status
    }

    /// Follows the status. Changes of role, leader and membership show at once, and indexes and
    /// sizes within a heartbeat interval or two.
    pub fn watch(&self) -> Watch {
        Watch(self.0.shared.status.subscribe())
    }

    /// The events from now on.
    pub fn events(&self) -> Events {
        Events::new(self.0.shared.events.subscribe(), self.0.shared.status.borrow().stopped.clone())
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
        self.0.leave();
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

fn output<O>(answer: Option<O>) -> O {
    answer.expect("a command has an output")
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
