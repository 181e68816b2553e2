//! Proposals: encoding a command, handing it to the actor, and waiting for its output.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::pin::Pin;

use raft_proto::{NodeId, Term};
use tokio::time::{Instant, timeout_at};

use super::refuse;
use crate::bundle::Item;
use crate::encoding::stack::{self, Deep};
use crate::requests::Ticket;
use crate::sync::lock;
use crate::{Cause, Consistency, Encoding, Error, Node, SessionId, StateMachine};

/// A larger buffer is not kept between calls.
const MAX_SCRATCH_BYTES: usize = 128 << 10;

thread_local! {
    /// Commands are encoded here first, so that no user code runs under the mailbox's lock.
    static SCRATCH: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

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
        self.answer(self.submit(None, None, command)).await.map(output)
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
        self.answer(self.0.proposals.submit(item, None)).await.map(|_| id)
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
        self.answer(self.submit(session, term, command)).await.map(output)
    }

    /// Whether the cluster is not known to have the version that `command` needs.
    #[inline]
    fn lacks_version(&self, command: &S::Command) -> bool {
        let needed = S::version_needed(command);
        needed > 0 && u64::from(needed) > self.0.shared.cluster_version.get()
    }

    /// Gives `command` back once the cluster has its version. The future is boxed, so that it adds
    /// nothing to the size of every proposal's.
    #[cold]
    fn hold(
        &self,
        command: S::Command,
    ) -> Pin<Box<impl Future<Output = Result<S::Command, Error>>>> {
        let (needed, command) = (S::version_needed(&command), Deep::new(command));
        Box::pin(async move { self.await_version(needed).await.map(|()| command.into_inner()) })
    }

    /// A node that was upgraded a moment ago may not be recorded yet, so even a refusal waits a
    /// little. If no member lags by then, the version is about to rise.
    async fn await_version(&self, needed: u32) -> Result<(), Error> {
        let shared = &self.0.shared;
        let deadline = Instant::now() + shared.config.request_timeout;
        // This node's membership may be what lags.
        self.catch_up(Consistency::Linearizable).await?;
        let risen = || shared.cluster_version.wait_for(|version| version >= needed.into());
        let soon = deadline.min(Instant::now() + shared.config.greeting_interval());
        let _ = timeout_at(soon, risen()).await;

        let status = self.status();
        let lags = |id: &NodeId| status.app_versions.get(id).is_none_or(|it| *it < needed);
        let mut lagging = BTreeSet::from_iter(status.members.keys().copied().filter(lags));
        if let Some(seat) = shared.hosting.seat() {
            lagging.extend(seat.commons().roster.members().lacking(needed));
        }
        let lagging = Vec::from_iter(lagging);
        if status.app_version < needed && !lagging.is_empty() {
            return Err(Error::NotApplied(Cause::NeedsVersion { needed, lagging }));
        }
        timeout_at(deadline, risen())
            .await
            .map(drop)
            .map_err(|_| Error::NotApplied(Cause::TimedOut))
    }

    #[inline]
    fn submit(
        &self,
        session: Option<(SessionId, u64)>,
        term: Option<Term>,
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
        let ticket = self.0.proposals.submit(Item::Command { session, encoded: &encoded }, term);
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
}

fn output<O>(answer: Option<O>) -> O {
    answer.expect("a command has an output")
}
