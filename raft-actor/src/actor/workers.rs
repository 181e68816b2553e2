//! Blocking work on snapshot files, kept off the actor's task.
//!
//! There is at most one job for each follower, and one each for building and receiving.

use std::task::{Context, Poll};

use raft_storage::{SnapshotFile, Snapshots, StorageError};
use tokio::task::JoinSet;
use tracing::Instrument;

use crate::membership::ImportSource;
use crate::snapshots::{ReadDone, Stored};
use crate::{BoxError, StopReason};

pub(super) enum Done {
    Built(Result<SnapshotFile, BoxError>),
    Imported(Result<(ImportSource, SnapshotFile), BoxError>),
    Pruned(Result<(), StorageError>),
    Read(Result<ReadDone, StorageError>),
    Stored(Result<Stored, StorageError>),
}

pub(super) struct Workers {
    snapshots: Snapshots,
    jobs: JoinSet<Done>,
}

impl Workers {
    pub(super) fn new(snapshots: Snapshots) -> Workers {
        Workers { snapshots, jobs: JoinSet::new() }
    }

    pub(super) fn spawn(&mut self, job: impl FnOnce(&Snapshots) -> Done + Send + 'static) {
        let (runner, snapshots) = (self.snapshots.clone(), self.snapshots.clone());
        self.jobs
            .spawn(async move { runner.unblock(move || job(&snapshots)).await }.in_current_span());
    }

    pub(super) fn is_idle(&self) -> bool {
        self.jobs.is_empty()
    }

    /// The next job that has ended, if one has.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Result<Option<Done>, StopReason> {
        if self.jobs.is_empty() {
            return Ok(None);
        }
        let Poll::Ready(joined) = self.jobs.poll_join_next(cx) else { return Ok(None) };
        joined.transpose().map_err(|error| match error.try_into_panic() {
            Ok(panic) => StopReason::panic(&*panic),
            Err(_) => StopReason::Shutdown,
        })
    }

    pub(super) async fn ended(&mut self) {
        while self.jobs.join_next().await.is_some() {}
    }
}
