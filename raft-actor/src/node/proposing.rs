//! The calls that propose commands.

use raft_proto::Term;
use tokio::task::coop::consume_budget;

use super::refuse;
use crate::bundle::Item;
use crate::encoding::stack;
use crate::requests::{Caller, Ticket};
use crate::sync::lock;
use crate::{Cause, Error, Node, Proposal, SessionId, StateMachine};

/// # Proposing
impl<S: StateMachine> Node<S> {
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
        let command =
            if self.lacks_version(&command) { self.hold(command).await? } else { command };
        self.answer(self.enqueue(None, None, command)).await
    }

    /// Like [`propose`](Self::propose), for many commands at once. Returns their outputs, in order.
    ///
    /// The batch is one entry of the log. So all of its commands are applied or none is, and no other
    /// command, timer or read comes between them. An error speaks of them all.
    ///
    /// It is no transaction: each command is applied by itself, whatever the one before has returned.
    /// A [watcher](Self::watch_state) may see the state between two of them.
    ///
    /// Together they must fit in [`max_command_bytes`](crate::Config::max_command_bytes), with five
    /// bytes more for each after the first. An empty batch always succeeds at once, even on a node
    /// that has stopped.
    pub async fn propose_batch(
        &self,
        commands: impl IntoIterator<Item = S::Command>,
    ) -> Result<Vec<S::Output>, Error> {
        self.answer(Ok(self.enqueue_batch(None, commands).await?)).await
    }

    /// Like [`propose`](Self::propose), in two steps, so that one task can have many commands under
    /// way. This call returns once the node has accepted the command. It waits only if
    /// [`max_pending_bytes`](crate::Config::max_pending_bytes) are unanswered, or for a
    /// [version](StateMachine::version_needed). Await the [`Proposal`] for the output. Until then, a
    /// read may not see the command.
    ///
    /// Commands are applied in the order in which this node accepted them, through any change of
    /// leader. But each succeeds or fails by itself, so a later one may be applied where an earlier one
    /// was not. If that would do harm, use [`propose_batch`](Self::propose_batch).
    ///
    /// If the future is dropped, the command may still be applied.
    ///
    /// # Errors
    ///
    /// An error from this call is always [`Error::NotApplied`]. The `Proposal` can fail as `propose`
    /// does.
    pub async fn submit(&self, command: S::Command) -> Result<Proposal<S::Output>, Error> {
        let command =
            if self.lacks_version(&command) { self.hold(command).await? } else { command };
        match self.enqueue(None, None, command) {
            Ok(ticket) => self.accepted(ticket).await,
            Err(cause) => refuse(cause).await,
        }
    }

    /// [`propose_batch`](Self::propose_batch), in the two steps of [`submit`](Self::submit).
    pub async fn submit_batch(
        &self,
        commands: impl IntoIterator<Item = S::Command>,
    ) -> Result<Proposal<Vec<S::Output>>, Error> {
        self.accepted(self.enqueue_batch(None, commands).await?).await
    }

    /// A loop of submissions gives up its thread now and then, so that the node can work on them.
    async fn accepted<T>(&self, ticket: Ticket<T>) -> Result<Proposal<T>, Error> {
        consume_budget().await;
        Proposal::accepted(ticket, &self.0.shared).await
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
        let mut item = Vec::new();
        Item::OpenSession { id, max_sessions }.put(&mut item);
        self.answer(self.0.proposals.submit(&item, None, Caller::Session)).await.map(|()| id)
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
        self.propose_as(Some((session, sequence)), None, command).await
    }

    /// With a `term`, the command is applied only if this node appends it in that term.
    pub(super) async fn propose_as(
        &self,
        session: Option<(SessionId, u64)>,
        term: Option<Term>,
        command: S::Command,
    ) -> Result<S::Output, Error> {
        let command =
            if self.lacks_version(&command) { self.hold(command).await? } else { command };
        self.answer(self.enqueue(session, term, command)).await
    }

    /// Waits for the answer to what was enqueued.
    #[inline]
    pub(super) async fn answer<T>(&self, mut ticket: Result<Ticket<T>, Cause>) -> Result<T, Error> {
        match &mut ticket {
            Ok(Ticket { answer, .. }) => {
                answer.await.map_err(|_| self.0.shared.abandoned())?.map_err(|error| *error)
            }
            Err(cause) => refuse(cause.clone()).await,
        }
    }
}
