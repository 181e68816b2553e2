//! The actor's side of the applier: the jobs that go to it, and the reports that come back.

use raft_proto::{Entry, Index};
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use super::{Actor, Flow};
use crate::apply::{Job, Report};

/// Entries that no one waits for are held back until a tick, or until they are this large.
const MAX_HELD_BYTES: usize = 64 << 10;

pub(super) struct Applying {
    /// Dropped to stop the applier.
    pub(super) jobs: Option<mpsc::UnboundedSender<Job>>,
    pub(super) reports: mpsc::Receiver<Report>,
    pub(super) task: Option<AbortHandle>,
    /// The last entry that a job covers.
    pub(super) handed: Index,
    /// Jobs that have yet to be sent.
    held: Vec<Job>,
    held_bytes: usize,
    urgent: bool,
}

impl Applying {
    pub(super) fn new(
        jobs: mpsc::UnboundedSender<Job>,
        reports: mpsc::Receiver<Report>,
        task: Option<AbortHandle>,
        handed: Index,
    ) -> Applying {
        Applying {
            jobs: Some(jobs),
            reports,
            task,
            handed,
            held: Vec::new(),
            held_bytes: 0,
            urgent: false,
        }
    }

    pub(super) fn give(&mut self, job: Job) {
        self.held.push(job);
        self.urgent = true;
    }
}

impl Actor {
    /// A follower in a stream of small appends would wake its applier for each. If `more_to_come`,
    /// it gathers them instead.
    pub(super) fn apply(&mut self, mut entries: Vec<Entry>, more_to_come: bool) {
        let Some(last) = entries.last() else { return };
        self.applying.handed = last.id.index;
        self.on_committed(&entries);
        self.applying.held_bytes += self.compaction.count(&entries);
        self.applying.urgent |= !more_to_come
            || self.is_leader()
            || self.shared.config.raft.eager_commit
            || self.applying.held_bytes >= MAX_HELD_BYTES;
        let cluster = self.member_of();
        match self.applying.held.last_mut() {
            Some(Job::Apply(_, earlier)) => earlier.append(&mut entries),
            _ => self.applying.held.push(Job::Apply(cluster, entries)),
        }
        self.snapshot_if_due();
    }

    /// Sends the jobs that cannot wait. Returns whether the actor has more to do at once.
    pub(super) fn feed_applier(&mut self, ticked: bool, applied: Index) -> bool {
        // The applier need only wake the actor if a read or an entry is waiting for it.
        let applying = &mut self.applying;
        let behind = self.core.commit() > applying.handed && applied < applying.handed;
        let awaited = behind.then(|| applied + 1).into_iter().chain(self.reading.awaited()).min();
        let wanted =
            applying.urgent || ticked || awaited.is_some() || self.proposing.awaits_apply();
        // If state reached its disk while the log was still empty, a crash would leave it looking as
        // if it had outlived its log.
        if wanted && self.writer.durable.last > Index(0) {
            for job in applying.held.drain(..) {
                // If the applier has ended, its report is on the way.
                let _ = applying.jobs.as_ref().map(|jobs| jobs.send(job));
            }
            (applying.held_bytes, applying.urgent) = (0, false);
        }
        self.shared.wake_when_applied(awaited)
    }

    pub(super) fn take_reports(&mut self) -> Flow {
        while let Ok(report) = self.applying.reports.try_recv() {
            match report {
                Report::Captured(capture) => self.on_captured(capture),
                Report::NotCaptured => self.compaction.put_off(self.now + self.heartbeat()),
                Report::Digest { check, index, digest } => self.send_digest(check, index, digest),
                Report::Failed(reason) => return Err(reason),
            }
        }
        Ok(())
    }
}
