//! Stands in for the applier on a witness. It applies nothing, and its snapshots hold no state.

use futures::channel::mpsc;
use futures::{SinkExt, StreamExt};
use raft_storage::SnapshotHeader;

use super::job::{Job, Report};
use super::snapshot::Capture;
use crate::shared::Shared;

/// Runs until the node stops.
pub(super) async fn run(
    jobs: &mut mpsc::UnboundedReceiver<Job>,
    reports: &mut mpsc::Sender<Report>,
    shared: &Shared,
) {
    while let Some(job) = jobs.next().await {
        match job {
            Job::Apply(_, entries) => {
                entries.last().into_iter().for_each(|last| shared.set_applied(last.id.index))
            }
            Job::Restore(_, file) => shared.set_applied(file.id().last.index),
            Job::Capture(cluster, meta) => {
                let capture = Capture::without_state(SnapshotHeader { cluster, meta });
                let _ = reports.feed(Report::Captured(Ok(capture))).await;
                shared.wakeup.notify();
            }
        }
    }
}
