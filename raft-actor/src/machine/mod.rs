//! What an application implements.

mod batch;
mod context;
mod current_command;
mod replicated;
mod rig;

use std::fmt;
use std::io::{self, BufRead, Read, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) use self::batch::Answer;
pub use self::batch::{Applied, Batch, Reply};
pub use self::context::Context;
pub(crate) use self::current_command::CurrentCommand;
pub use self::replicated::{Replicated, ReplicatedWithContext};
pub use self::rig::Rig;
use crate::encoding::stack::{self, Deep};
use crate::{BoxError, Encoding};

/// The full form of a state machine: it applies batches, may await and fail, streams its
/// snapshots, and may keep its state on disk. For state that fits in memory, [`Replicated`] is
/// shorter.
///
/// Every replica must reach the same state and outputs from the same commands, so use no clock,
/// randomness or hash order. Put such values in the command, or use [`Reply::context`].
///
/// Write `apply` as a plain `async fn`, with no `#[async_trait]`.
///
/// # State on disk
///
/// To skip replay at a restart, keep the node's *bookmark*, a small table from `u64` to bytes that
/// holds the applied index, the client sessions and the timers. Its keys fit in an `i64`.
///
/// - In `apply`, store [`Applied::bookmark`] in the same transaction as the commands' effects.
/// - In `restore`, replace the table by [`Restore::bookmark`] in the same transaction as the state.
/// - Return the whole table from [`bookmark`](Self::bookmark).
///
/// The transactions must be atomic but need not be synced: whatever is lost is replayed. Lock the
/// files against a second user.
///
/// State that is found beside an empty log has outlived it. The node does not trust it, and has a
/// snapshot replace it, unless [`keep_state_without_log`](crate::Config::keep_state_without_log) is set.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a state machine",
    note = "implement `raft_actor::Replicated` for it, or the full `raft_actor::StateMachine`"
)]
pub trait StateMachine: Sized + Send + Sync + 'static {
    /// What callers propose.
    type Command: Serialize + DeserializeOwned + Send + 'static;
    /// What they get back. It is encoded only when a client session has to remember it.
    type Output: Serialize + DeserializeOwned + Send + 'static;

    /// How commands and remembered outputs are encoded.
    const ENCODING: Encoding = Encoding::Bincode;

    /// Whether to refuse a command, and forget an output, that would be decoded as something else.
    ///
    /// Switch it off only for types that change harmlessly, such as a time that is written as its
    /// age. A value must still be within the depth limit, and still decode, so it is still
    /// serialized more than once.
    const COMPARE_COPIES: bool = true;

    /// Set this if `apply` or `digest` blocks, or computes for more than a few milliseconds at a
    /// stretch. They then run on a thread of their own, and cannot hold up the runtime.
    const BLOCKING: bool = false;

    /// The version of the application that this code is. Raise it when commands gain a variant or a
    /// field, or when `apply` is to treat them differently.
    ///
    /// The cluster has a version too, which `apply` reads from [`Context::app_version`]. It rises at
    /// one place in the log, once every member declares a higher one. From then on a node with a
    /// lower version is refused.
    const APP_VERSION: u32 = 0;

    /// The lowest [version](Self::APP_VERSION) that understands `command`. Until the cluster has
    /// reached it, proposing the command fails with [`Cause::NeedsVersion`](crate::Cause).
    fn version_needed(command: &Self::Command) -> u32 {
        let _ = command;
        0
    }

    /// Applies every command of `batch`, in order, and returns [`Batch::finish`]. A batch may hold
    /// no commands. Reads wait while this runs.
    ///
    /// An error stops the node, so it is for faults such as a failed disk. A command that the
    /// application rejects should say so in its output.
    fn apply(
        &mut self,
        batch: Batch<Self>,
    ) -> impl Future<Output = Result<Applied<Self>, BoxError>> + Send;

    /// Captures the present state. This should be quick; the writing happens on another thread
    /// while `apply` goes on. After an error the node keeps its log, and tries again later.
    fn snapshot(&self) -> Result<Snapshot, BoxError>;

    /// Replaces the whole state by what a [`Snapshot`] wrote. It runs on a thread that may block.
    fn restore(&mut self, snapshot: Restore<'_>) -> Result<(), BoxError>;

    /// The stored bookmark, asked for once at start, after any earlier run has ended. With none, the
    /// node restores its snapshot and replays its log.
    fn bookmark(&self) -> Result<Vec<(u64, Vec<u8>)>, BoxError> {
        Ok(Vec::new())
    }

    /// A hash of the state, for [`Node::compare_digests`](crate::Node::compare_digests). Equal
    /// states must give equal digests in every process and version. A panic counts as `None`.
    fn digest(&self) -> Option<u64> {
        None
    }
}

type WriteState = dyn FnOnce(&mut dyn Write) -> Result<(), BoxError> + Send;

/// A view of the state at one moment, ready to be written out.
pub struct Snapshot(Deep<Box<WriteState>>);

impl Snapshot {
    /// `write` owns the view, such as a clone or a read transaction, and streams it out. It runs
    /// on a thread that may block.
    pub fn new(
        write: impl FnOnce(&mut dyn Write) -> Result<(), BoxError> + Send + 'static,
    ) -> Snapshot {
        Snapshot(Deep::new(Box::new(write)))
    }

    pub(crate) fn write_to(self, out: &mut dyn Write) -> Result<(), BoxError> {
        stack::largest(|| self.0.into_inner()(out))
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").finish_non_exhaustive()
    }
}

/// Reads back the bytes that a [`Snapshot`] wrote.
pub struct Restore<'a> {
    pub(crate) reader: &'a mut (dyn BufRead + Send),
    pub(crate) bookmark: Vec<(u64, Vec<u8>)>,
}

impl Restore<'_> {
    /// The whole bookmark that goes with this state, for a state machine that keeps one.
    pub fn bookmark(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.bookmark.iter().map(|(key, value)| (*key, &value[..]))
    }
}

impl Read for Restore<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.reader.read(buffer)
    }
}

impl BufRead for Restore<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.reader.fill_buf()
    }

    fn consume(&mut self, amount: usize) {
        self.reader.consume(amount);
    }
}

impl fmt::Debug for Restore<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Restore").finish_non_exhaustive()
    }
}
