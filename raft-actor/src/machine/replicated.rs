//! The one-method form of a state machine.

use std::io::Read;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::Instant;

use crate::encoding::stack::{self, Deep};
use crate::{Applied, Batch, BoxError, Encoding, Restore, Snapshot, StateMachine};

/// The short form of a [`StateMachine`], for state that lives in memory.
///
/// A snapshot is a clone of the value, encoded on another thread. Applying waits for the clone, so
/// keep large parts behind `Arc` or in a persistent collection. The snapshot fails, and the log is
/// kept, if the state is too deep or would come back different: see [`Encoding`].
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

    /// Applies one command. Every replica must reach the same state and output, so use no clock,
    /// randomness or hash order. A panic stops the node.
    fn apply(&mut self, command: Self::Command) -> Self::Output;

    /// See [`StateMachine::digest`].
    fn digest(&self) -> Option<u64> {
        None
    }
}

/// How long a batch may hold its thread before other tasks get a turn.
const TIME_SLICE: Duration = Duration::from_millis(2);
/// Reading the clock costs more than a cheap command, so it is read after this many.
const CLOCK_STRIDE: u32 = 16;

#[diagnostic::do_not_recommend]
impl<R: Replicated> StateMachine for R {
    type Command = R::Command;
    type Output = R::Output;
    const ENCODING: Encoding = R::ENCODING;
    const COMPARE_COPIES: bool = R::COMPARE_COPIES;
    const BLOCKING: bool = R::BLOCKING;

    async fn apply(&mut self, mut batch: Batch<R>) -> Result<Applied<R>, BoxError> {
        let (mut applied, mut slice_began) = (0, None);
        while let Some((command, reply)) = batch.next_command() {
            reply.send(Replicated::apply(self, command));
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
        Replicated::digest(self)
    }
}
