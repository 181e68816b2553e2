//! The one-method forms of a state machine.

use std::io::Read;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use crate::encoding::stack::{self, Deep};
use crate::{Applied, Batch, BoxError, Context, Encoding, Restore, Snapshot, StateMachine};

/// The short form of a [`StateMachine`], for state that lives in memory.
///
/// A snapshot is a clone of the value, encoded on another thread. Applying waits for the clone, so
/// keep large parts behind `Arc` or in a persistent collection. The snapshot fails, and the log is
/// kept, if the state is too deep or would come back different: see [`Encoding`].
///
/// For time and timers, implement [`ReplicatedWithContext`] instead.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a state machine",
    note = "implement `raft_actor::Replicated` for it, or the full `raft_actor::StateMachine`"
)]
pub trait Replicated: Clone + Serialize + DeserializeOwned + Send + Sync + 'static {
    /// What callers propose.
    type Command: Serialize + DeserializeOwned + Send + 'static;
    /// What they get back.
    type Output: Serialize + DeserializeOwned + Send + 'static;

    /// How commands, remembered outputs and snapshots are encoded.
    const ENCODING: Encoding = Encoding::Bincode;

    /// See [`StateMachine::COMPARE_COPIES`]. Here it covers snapshots too.
    const COMPARE_COPIES: bool = true;

    /// Set this if one `apply`, `clone` or `digest` can take more than a few milliseconds. They
    /// then run on a thread of their own, and cannot hold up the runtime.
    const BLOCKING: bool = false;

    /// See [`StateMachine::APP_VERSION`].
    const APP_VERSION: u32 = 0;

    /// See [`StateMachine::version_needed`].
    fn version_needed(command: &Self::Command) -> u32 {
        let _ = command;
        0
    }

    /// Applies one command. Every replica must reach the same state and output, so use no clock,
    /// randomness or hash order. A panic stops the node.
    fn apply(&mut self, command: Self::Command) -> Self::Output;

    /// See [`StateMachine::digest`].
    fn digest(&self) -> Option<u64> {
        None
    }
}

/// [`Replicated`], for an `apply` that reads the time, sets timers, or goes by the cluster's version.
///
/// A type implements one of the two. It can change from one to the other, and keep its data.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a state machine",
    note = "implement `raft_actor::Replicated` for it, or the full `raft_actor::StateMachine`"
)]
pub trait ReplicatedWithContext:
    Clone + Serialize + DeserializeOwned + Send + Sync + 'static
{
    /// What callers propose, and what timers hold.
    type Command: Serialize + DeserializeOwned + Send + 'static;
    /// What callers get back.
    type Output: Serialize + DeserializeOwned + Send + 'static;

    /// See [`Replicated::ENCODING`].
    const ENCODING: Encoding = Encoding::Bincode;

    /// See [`Replicated::COMPARE_COPIES`].
    const COMPARE_COPIES: bool = true;

    /// See [`Replicated::BLOCKING`].
    const BLOCKING: bool = false;

    /// See [`StateMachine::APP_VERSION`].
    const APP_VERSION: u32 = 0;

    /// See [`StateMachine::version_needed`].
    fn version_needed(command: &Self::Command) -> u32 {
        let _ = command;
        0
    }

    /// Applies one command, by the rules of [`Replicated::apply`].
    fn apply(&mut self, command: Self::Command, context: &mut Context<'_, Self>) -> Self::Output;

    /// See [`StateMachine::digest`].
    fn digest(&self) -> Option<u64> {
        None
    }
}

#[diagnostic::do_not_recommend]
impl<R: Replicated> ReplicatedWithContext for R {
    type Command = R::Command;
    type Output = R::Output;
    const ENCODING: Encoding = R::ENCODING;
    const COMPARE_COPIES: bool = R::COMPARE_COPIES;
    const BLOCKING: bool = R::BLOCKING;
    const APP_VERSION: u32 = R::APP_VERSION;

    #[inline]
    fn version_needed(command: &R::Command) -> u32 {
        <R as Replicated>::version_needed(command)
    }

    #[inline]
    fn apply(&mut self, command: R::Command, _: &mut Context<'_, R>) -> R::Output {
        Replicated::apply(self, command)
    }

    fn digest(&self) -> Option<u64> {
        Replicated::digest(self)
    }
}

/// How long a batch may hold its thread before other tasks get a turn.
const TIME_SLICE: Duration = Duration::from_millis(2);
/// Reading the clock costs more than a cheap command, so it is read after this many.
const CLOCK_STRIDE: u32 = 16;

#[diagnostic::do_not_recommend]
impl<R: ReplicatedWithContext> StateMachine for R {
    type Command = R::Command;
    type Output = R::Output;
    const ENCODING: Encoding = R::ENCODING;
    const COMPARE_COPIES: bool = R::COMPARE_COPIES;
    const BLOCKING: bool = R::BLOCKING;
    const APP_VERSION: u32 = R::APP_VERSION;

    #[inline]
    fn version_needed(command: &R::Command) -> u32 {
        <R as ReplicatedWithContext>::version_needed(command)
    }

    async fn apply(&mut self, mut batch: Batch<R>) -> Result<Applied<R>, BoxError> {
        let (mut applied, mut slice_began) = (0, None);
        while let Some((command, mut reply)) = batch.next_command() {
            let output = ReplicatedWithContext::apply(self, command, &mut reply.context());
            reply.send(output);
            batch.show(self);
            applied += 1;
            if applied % CLOCK_STRIDE == 0 {
                let now = Instant::now();
                if now >= *slice_began.get_or_insert(now) + TIME_SLICE {
                    tokio::task::yield_now().await;
                    slice_began = Some(Instant::now());
                }
            }
        }
        batch.finish()
    }

    fn snapshot(&self) -> Result<Snapshot, BoxError> {
        let state = Deep::new(stack::largest(|| self.clone()));
        Ok(Snapshot::new(move |out| {
            // The log must not be dropped for a snapshot that cannot take its place.
            let bytes = stack::largest(|| Encoding::encode_state(state.into_inner()))
                .map_err(|error| format!("the state does not survive its encoding: {error}"))?;
            Ok(out.write_all(&bytes)?)
        }))
    }

    fn restore(&mut self, mut snapshot: Restore<'_>) -> Result<(), BoxError> {
        let mut bytes = Vec::new();
        snapshot.read_to_end(&mut bytes)?;
        // The old state is dropped on that stack too.
        stack::largest(|| Encoding::decode_tagged(&bytes).map(|state| *self = state))
            .map_err(|error| format!("this version cannot decode the snapshot: {error}").into())
    }

    fn digest(&self) -> Option<u64> {
        ReplicatedWithContext::digest(self)
    }
}
