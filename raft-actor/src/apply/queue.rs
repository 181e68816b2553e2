//! The actor's side of the applier: the jobs that go to it, and the reports that come back.
//!
//! A follower in a stream of small appends would wake its applier for each. So jobs are held back
//! until one is urgent, until someone waits for them, or until a tick.

use futures::StreamExt;
use futures::channel::mpsc;
use raft_proto::{ClusterId, Entry, Index, SnapshotMeta};
use raft_storage::SnapshotFile;
use tokio::task::AbortHandle;

use super::job::{Job, Report};

/// Entries that no one waits for are urgent once they are this large.
const MAX_HELD_BYTES: usize = 64 << 10;

pub(crate) struct ApplyQueue {
    /// Dropped to stop the applier.
    jobs: Option<mpsc::UnboundedSender<Job>>,
    reports: mpsc::Receiver<Report>,
    /// None if the applier has a thread of its own.
    task: Option<AbortHandle>,
    handed: Index,
    held: Vec<Job>,
    held_bytes: usize,
    urgent: bool,
}

impl ApplyQueue {
    /// The state machine already holds the log through `handed`.
    pub(crate) fn new(
        jobs: mpsc::UnboundedSender<Job>,
        reports: mpsc::Receiver<Report>,
        task: Option<AbortHandle>,
        handed: Index,
    ) -> ApplyQueue {
        let jobs = Some(jobs);
        ApplyQueue { jobs, reports, task, handed, held: Vec::new(), held_bytes: 0, urgent: false }
    }

    /// The last entry that a job covers.
    pub(crate) fn handed(&self) -> Index {
        self.handed
    }

    pub(crate) fn apply(
        &mut self,
        cluster: ClusterId,
        mut entries: Vec<Entry>,
        bytes: usize,
        urgent: bool,
    ) {
        self.handed = entries.last().map_or(self.handed, |last| last.id.index);
        self.held_bytes += bytes;
        self.urgent |= urgent || self.held_bytes >= MAX_HELD_BYTES;
        match self.held.last_mut() {
            Some(Job::Apply(_, earlier)) => earlier.append(&mut entries),
            _ => self.held.push(Job::Apply(cluster, entries)),
        }
    }

    pub(crate) fn restore(&mut self, cluster: ClusterId, file: SnapshotFile) {
        (self.handed, self.urgent) = (file.id().last.index, true);
        self.held.push(Job::Restore(cluster, file));
    }

    pub(crate) fn capture(&mut self, cluster: ClusterId, meta: SnapshotMeta) {
        self.urgent = true;
        self.held.push(Job::Capture(cluster, meta));
    }

    /// Sends the jobs that are held, if they are urgent or `wanted`.
    pub(crate) fn flush(&mut self, wanted: bool) {
        if self.urgent || wanted {
            for job in self.held.drain(..) {
                // If the applier has ended, its report is on the way.
                let _ = self.jobs.as_ref().map(|jobs| jobs.unbounded_send(job));
            }
            (self.held_bytes, self.urgent) = (0, false);
        }
    }

    pub(crate) fn next_report(&mut self) -> Option<Report> {
        self.reports.try_recv().ok()
    }

    /// Has the applier stop after its present job.
    pub(crate) fn close(&mut self) {
        self.jobs = None;
    }

    /// Waits until the state machine has been dropped.
    pub(crate) async fn ended(&mut self) {
        while self.reports.next().await.is_some() {}
    }

    pub(crate) fn abort(&self) {
        self.task.iter().for_each(AbortHandle::abort);
    }
}
