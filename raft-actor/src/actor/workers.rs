//! Blocking work on snapshot files, kept off the actor's task.

use std::task::{Context, Poll};

use bytes::Bytes;
use raft_proto::NodeId;
use raft_storage::{SnapshotFile, SnapshotId, StorageError};
use tracing::Instrument;

use super::Actor;
use super::snapshot_in::Stored;
use crate::{BoxError, StopReason};

pub(super) enum Done {
    Built(Result<SnapshotFile, BoxError>),
    Pruned(Result<(), StorageError>),
    Verified(NodeId, SnapshotId, Result<(), StorageError>),
    /// The offsets at which the piece starts and ends, and the packet body that holds it.
    ChunkRead(NodeId, SnapshotId, Result<(u64, u64, Bytes), StorageError>),
    Stored(Result<Stored, StorageError>),
}

impl Actor {
    /// Callers keep to one job for each follower, and one each for building and receiving.
    pub(super) fn work(&mut self, job: impl FnOnce() -> Done + Send + 'static) {
        let snapshots = self.shared.snapshots.clone();
        self.workers.spawn(async move { snapshots.unblock(job).await }.in_current_span());
    }

    /// Returns whether any job had ended.
    pub(super) fn poll_workers(&mut self, cx: &mut Context<'_>) -> Result<bool, StopReason> {
        let mut any = false;
        while !self.workers.is_empty()
            && let Poll::Ready(Some(joined)) = self.workers.poll_join_next(cx)
        {
            any = true;
            let done = joined.map_err(|error| match error.try_into_panic() {
                Ok(panic) => StopReason::panic(&*panic),
                Err(_) => StopReason::Shutdown,
            })?;
            match done {
                Done::Built(built) => self.on_built(built),
                Done::Pruned(Ok(())) => {}
                Done::Pruned(Err(error)) => tracing::warn!("an old snapshot remains: {error}"),
                // Damage to this node's own snapshot stops it, and its next start heals it.
                Done::Verified(peer, id, verified) => {
                    verified.map(|()| self.on_verified(peer, id))?
                }
                Done::ChunkRead(peer, id, chunk) => self.on_chunk_read(peer, id, chunk?),
                Done::Stored(stored) => self.on_stored(stored)?,
            }
        }
        Ok(any)
    }
}
