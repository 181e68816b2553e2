//! A command's way into the mailbox: waiting for the version that it needs, and encoding it.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::pin::Pin;

use raft_proto::{NodeId, Term};
use tokio::time::{Instant, timeout_at};

use super::refuse;
use crate::bundle::{self, PREFIX_BYTES};
use crate::encoding::stack::{self, Deep};
use crate::requests::{Caller, Ticket};
use crate::{Cause, Consistency, Encoding, Error, Node, SessionId, StateMachine};

/// A larger buffer is not kept between calls.
const MAX_SCRATCH_BYTES: usize = 128 << 10;

thread_local! {
    /// Commands are encoded here first, so that no user code runs under the mailbox's lock.
    static SCRATCH: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// The commands of a batch, as they go into a bundle.
#[derive(Default)]
struct Encoded {
    items: Vec<u8>,
    count: u32,
    /// The highest version that any of them needs.
    version: u32,
}

impl<S: StateMachine> Node<S> {
    /// With a `term`, the command is applied only if this node appends it in that term.
    #[inline]
    pub(super) fn enqueue(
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
        let (mut item, limit) = (SCRATCH.take(), self.0.shared.config.max_command_bytes);
        item.clear();
        let encode = |out: &mut _| Encoding::encode_command::<S>(command, limit, out);
        bundle::put_command(session, &mut item, encode)?;
        let ticket = self.0.proposals.submit(&item, term, Caller::Command);
        if item.capacity() <= MAX_SCRATCH_BYTES {
            SCRATCH.set(item);
        }
        ticket
    }

    pub(super) async fn enqueue_batch(
        &self,
        term: Option<Term>,
        commands: impl IntoIterator<Item = S::Command>,
    ) -> Result<Ticket<Vec<S::Output>>, Error> {
        let Encoded { items, count, version } = match self.encode_batch(commands.into_iter()) {
            Ok(encoded) => encoded,
            Err(cause) => return refuse(cause).await,
        };
        if count == 0 {
            return Ok(Ticket::answered(Vec::new()));
        }
        if self.lacks(version) {
            Box::pin(self.await_version(version)).await?;
        }
        match self.0.proposals.submit(&items, term, |reply| Caller::Batch(count, reply)) {
            Ok(ticket) => Ok(ticket),
            Err(cause) => refuse(cause).await,
        }
    }

    /// A batch may be as large as one command, so that its entry fits wherever that would.
    fn encode_batch(
        &self,
        mut commands: impl Iterator<Item = S::Command>,
    ) -> Result<Encoded, Cause> {
        let (limit, mut batch) = (self.0.shared.config.max_command_bytes, Encoded::default());
        let add = |command| {
            let fitted = batch.count;
            if fitted == 0 && self.0.proposals.is_overloaded() {
                return Err(Cause::Overloaded);
            }
            batch.count += 1;
            batch.version = batch.version.max(S::version_needed(&command));
            let encode = |out: &mut _| Encoding::encode_command::<S>(command, limit, out);
            let encoded = bundle::put_command(None, &mut batch.items, encode);
            match (encoded, batch.items.len() - PREFIX_BYTES) {
                (Err(Cause::Encoding(reason)), _) => {
                    Err(Cause::Encoding(format!("command {} of the batch: {reason}", batch.count)))
                }
                (_, size) if size > limit => {
                    Err(Cause::TooLarge { size, limit, fitted: Some(fitted) })
                }
                (encoded, _) => encoded,
            }
        };
        let added = stack::large(|| commands.try_for_each(add));
        match added {
            Ok(()) => return Ok(batch),
            Err(Cause::Overloaded) => stack::large(|| drop(commands)),
            // Those that were not reached may be deeper than any command.
            Err(_) => drop(Deep::new(commands)),
        }
        added.map(|()| batch)
    }

    /// Whether the cluster is not known to have the version that `command` needs.
    #[inline]
    pub(super) fn lacks_version(&self, command: &S::Command) -> bool {
        self.lacks(S::version_needed(command))
    }

    #[inline]
    fn lacks(&self, version: u32) -> bool {
        version > 0 && u64::from(version) > self.0.shared.cluster_version.get()
    }

    /// Gives `command` back once the cluster has its version. The future is boxed, so that it adds
    /// nothing to the size of every proposal's.
    #[cold]
    pub(super) fn hold(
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
}
