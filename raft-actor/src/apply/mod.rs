//! The applier: the one task that changes the state machine.
//!
//! Entries, restores and snapshots share one ordered queue, so none can overtake another.

mod bookmark;
mod cell;
mod job;
mod lock;
mod queue;
mod sessions;
mod snapshot;
mod stateless;
mod timers;
mod watchers;

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures::channel::mpsc;
use futures::{FutureExt, SinkExt, StreamExt};
use raft_proto::{ClusterId, Entry, Index, SnapshotMeta};
use raft_storage::{SnapshotFile, SnapshotHeader};
use tokio::sync::Semaphore;
use tokio::time::Instant;

pub(crate) use self::bookmark::{Bookmark, Position, read as read_bookmark};
pub(crate) use self::cell::{Cell, Guarded, StoreGuard, WeakStoreGuard};
use self::job::Job;
pub(crate) use self::job::Report;
pub(crate) use self::lock::StateLock;
pub(crate) use self::queue::ApplyQueue;
pub use self::sessions::SessionId;
pub(crate) use self::sessions::{Lookup, Sessions};
pub(crate) use self::snapshot::Capture;
pub(crate) use self::timers::Timers;
pub(crate) use self::watchers::Watchers;
pub use self::watchers::{StateWatch, Update};
use crate::bundle::Header;
use crate::control::Digest;
use crate::encoding::stack;
use crate::error::Flow;
use crate::requests::ProposalMailbox;
use crate::shared::Shared;
use crate::{Applied, Batch, BoxError, StateMachine, StopReason};

pub(crate) struct Applier<S: StateMachine> {
    cell: Cell<S>,
    /// Lent to each batch.
    bookmark: Option<Box<Bookmark>>,
    /// The last entry that the state reflects. State on disk can be ahead of the log.
    reflects: Index,
    /// Digest checks up to here were asked for before this run.
    replays_through: Index,
    proposals: Arc<ProposalMailbox<S::Output>>,
    reports: mpsc::Sender<Report>,
    shared: Arc<Shared>,
}

/// What a state machine on disk says that it already holds.
pub(crate) fn stored_state<S: StateMachine>(
    machine: &S,
) -> Result<Option<(Position, Bookmark)>, BoxError> {
    let records = StopReason::catch(|| machine.bookmark())?;
    if records.is_empty() { Ok(None) } else { Bookmark::parse(&records).map(Some) }
}

impl<S: StateMachine> Applier<S> {
    pub(crate) fn new(
        cell: Cell<S>,
        stored: Option<(Position, Bookmark)>,
        replays_through: Index,
        proposals: Arc<ProposalMailbox<S::Output>>,
        reports: mpsc::Sender<Report>,
        shared: Arc<Shared>,
    ) -> Applier<S> {
        let (reflects, bookmark) = stored.map(|(at, table)| (at.index, table)).unwrap_or_default();
        shared.time.publish(&bookmark.timers, false);
        let bookmark = Some(Box::new(bookmark));
        Applier { cell, bookmark, reflects, replays_through, proposals, reports, shared }
    }

    /// Runs until the node stops. `reports` closes once the state machine has been dropped.
    pub(crate) async fn run(mut self, mut jobs: mpsc::UnboundedReceiver<Job>) {
        if self.shared.config.witness {
            return stateless::run(&mut jobs, &mut self.reports, &self.shared).await;
        }
        let outcome = AssertUnwindSafe(self.work(&mut jobs)).catch_unwind().await;
        if let Err(reason) = outcome.unwrap_or_else(|panic| Err(StopReason::panic(&*panic))) {
            let reason = self.name_command(reason);
            self.shared.note_stop(reason.clone());
            self.report(Report::Failed(reason)).await;
        }
        self.cell.write().await.take();
    }

    /// Tells the operator which command the state machine had in hand when it panicked.
    fn name_command(&self, reason: StopReason) -> StopReason {
        match (reason, self.shared.current_command.describe_failed()) {
            (StopReason::Panicked(text), Some(command)) => {
                StopReason::Panicked(format!("{text} (at {command})"))
            }
            // An error stays as it is, so that the application can downcast it.
            (reason, _) => reason,
        }
    }

    async fn work(&mut self, jobs: &mut mpsc::UnboundedReceiver<Job>) -> Flow {
        let mut held = None;
        while let Some(job) = match held.take() {
            None => jobs.next().await,
            job => job,
        } {
            if self.shared.has_stopped() {
                break;
            }
            match job {
                Job::Apply(cluster, mut entries) => {
                    // A state machine that commits to disk does better with fewer, larger batches.
                    while held.is_none()
                        && let Ok(next) = jobs.try_recv()
                    {
                        match next {
                            Job::Apply(_, mut more) => entries.append(&mut more),
                            other => held = Some(other),
                        }
                    }
                    self.apply(cluster, entries).await?;
                    held = held.or_else(|| jobs.try_recv().ok());
                    if S::BLOCKING && held.is_some() && self.shared.hosting.seat().is_some() {
                        // The thread is one of the host's, and other groups may be waiting for it.
                        tokio::task::yield_now().await;
                    }
                }
                // Boxed, so that it adds nothing to the size of an idle node.
                Job::Restore(cluster, file) => Box::pin(self.restore(cluster, file)).await?,
                Job::Capture(cluster, meta) => {
                    let captured = self.capture(cluster, meta).await;
                    self.report(captured).await;
                }
            }
        }
        Ok(())
    }

    async fn report(&mut self, report: Report) {
        let _ = self.reports.feed(report).await;
        self.shared.wakeup.notify();
    }

    async fn apply(&mut self, cluster: ClusterId, mut entries: Vec<Entry>) -> Flow {
        let held = entries.partition_point(|entry| entry.id.index <= self.reflects);
        if let Some(last_held) = entries.drain(..held).next_back() {
            self.shared.set_applied(last_held.id.index);
        }
        while !entries.is_empty() {
            // A digest is taken between batches, so a check ends its batch.
            let check = entries.iter().enumerate().find_map(|(at, entry)| {
                let Header { id, digest_for, .. } = Header::of(entry)?;
                Some((at, id, digest_for?))
            });
            let later = entries.split_off(check.map_or(entries.len(), |(at, ..)| at + 1));
            self.apply_batch(cluster, std::mem::replace(&mut entries, later)).await?;
            if let Some((_, check, asker)) = check.filter(|_| self.reflects > self.replays_through)
            {
                let digest = Digest { check, index: self.reflects, value: self.digest().await };
                self.report(Report::Digest(asker, digest)).await;
            }
        }
        Ok(())
    }

    /// A check reaches every replica, and may be replayed, so a panic here must not stop the node.
    async fn digest(&self) -> Option<u64> {
        let cell = self.cell.read().await;
        let digest = StopReason::catch(|| Ok(cell.as_ref().and_then(|held| held.machine.digest())));
        digest
            .inspect_err(|_| tracing::error!("`digest` panicked, so this node gives none"))
            .ok()?
    }

    async fn apply_batch(&mut self, cluster: ClusterId, entries: Vec<Entry>) -> Flow {
        let (first, index) = (entries[0].id.index, entries[entries.len() - 1].id.index);
        assert_eq!(first, self.reflects + 1, "entries are applied without a gap");
        let began = Instant::now();
        let bookmark = self.bookmark.take().expect("the last batch gave the bookmark back");
        let position = Position { cluster, index };

        let mut cell = self.cell.write().await;
        let mut held = cell.take().expect("only the applier takes the state machine");
        let watchers = std::mem::take(&mut held.watchers);
        let loan = Applied::new(position, bookmark, watchers, held.guard.clone());
        let Shared { run, app_version, current_command, .. } = &*self.shared;
        let batch = Batch::new(entries, loan, *run, *app_version, current_command.clone());
        let mut applied = held.machine.apply(batch).await.map_err(StopReason::from_machine)?;
        held.watchers = applied.watchers;
        held.watchers.after_batch(&held.machine, applied.commands);
        *cell = Some(held);
        drop(cell);

        applied.bookmark.forget_changes();
        self.shared.time.publish(&applied.bookmark.timers, applied.time_read.into_inner());
        self.bookmark = Some(applied.bookmark);
        self.reflects = index;
        self.shared.commands.fetch_add(applied.commands, Ordering::Relaxed);
        self.shared.set_applied(index);
        for (bundle, answers) in applied.answers {
            self.proposals.answer(bundle, answers);
        }
        self.shared.metrics.apply_seconds.record(began.elapsed());
        Ok(())
    }

    async fn capture(&self, cluster: ClusterId, meta: SnapshotMeta) -> Report {
        if meta.last.index != self.reflects {
            return Report::NotCaptured;
        }
        // It is taken only now, so that a group whose `apply` is slow holds up no other's snapshot.
        let budget =
            self.shared.hosting.seat().map(|seat| seat.commons().budgets.snapshots.clone());
        let Ok(permit) = budget.map(Semaphore::try_acquire_owned).transpose() else {
            return Report::NotCaptured;
        };
        let cell = self.cell.read().await;
        let machine = &cell.as_ref().expect("only the applier takes the state machine").machine;
        let bookmark = Bookmark::clone(self.bookmark.as_ref().expect("no batch is under way"));
        let header = SnapshotHeader { cluster, meta };
        Report::Captured(
            machine.snapshot().map(|state| Capture::new(header, bookmark, state).holding(permit)),
        )
    }

    pub(crate) async fn restore(&mut self, cluster: ClusterId, file: SnapshotFile) -> Flow {
        let index = file.id().last.index;
        if index > self.reflects {
            let mut cell = self.cell.write().await;
            let shared = self.shared.clone();
            let load = move || -> Result<Bookmark, BoxError> {
                let mut held = cell.take().expect("only the applier takes the state machine");
                let bookmark = snapshot::load(&mut *held.machine, cluster, &file, &shared)?;
                stack::large(|| held.watchers.after_snapshot(&held.machine));
                *cell = Some(held);
                Ok(bookmark)
            };
            let loaded = self.shared.snapshots.unblock(move || StopReason::catch(load)).await;
            let bookmark = loaded.map_err(StopReason::from_machine)?;
            self.shared.time.publish(&bookmark.timers, false);
            self.bookmark = Some(Box::new(bookmark));
            self.reflects = index;
            self.shared.outlived.store(false, Ordering::Release);
        }
        self.shared.set_applied(index);
        Ok(())
    }
}

impl<S: StateMachine> Drop for Applier<S> {
    /// An aborted applier must still free the state machine, which may hold files and locks.
    fn drop(&mut self) {
        if let Some(mut cell) = self.cell.try_write() {
            cell.take();
        } else if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            // A read is under way.
            let cell = self.cell.clone();
            runtime.spawn(async move { drop(cell.write().await.take()) });
        }
    }
}
