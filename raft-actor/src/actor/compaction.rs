//! Decides when to take a snapshot, and how much of the log to drop behind it.

use std::collections::VecDeque;
use std::time::Duration;

use raft_proto::{Entry, Index, PeerState};
use raft_storage::SnapshotFile;

use super::Actor;
use super::warnings::Subject;
use super::workers::Done;
use crate::apply::{Capture, Job};
use crate::bundle::Header;
use crate::requests::Responder;
use crate::{BoxError, Cause, Error, Event};

/// With more places to cut at than this, the oldest are forgotten.
const MAX_CUTS: usize = 1024;

pub(super) struct Compaction {
    /// The snapshot that the core knows. The open file outlives its deletion.
    pub(super) current: Option<SnapshotFile>,
    /// Running totals of what has gone to the applier.
    total: Amount,
    /// The totals at the last snapshot.
    covered: Amount,
    /// The totals at the snapshot being built.
    building: Option<Amount>,
    not_before: Duration,
    /// A follower needs a snapshot that ends after this index.
    demanded: Option<Index>,
    /// Past snapshots, oldest first, each with the total bytes at its index.
    cuts: VecDeque<(Index, u64)>,
    /// Each wants a durable snapshot through an index, by a deadline.
    callers: Vec<(Index, Duration, Responder<SnapshotFile>)>,
}

#[derive(Clone, Copy, Default)]
struct Amount {
    bytes: u64,
    commands: u64,
}

impl Compaction {
    pub(super) fn new(current: Option<SnapshotFile>, bytes_since: u64) -> Compaction {
        Compaction {
            cuts: current.iter().map(|file| (file.id().last.index, 0)).collect(),
            current,
            total: Amount { bytes: bytes_since, commands: 0 },
            covered: Amount::default(),
            building: None,
            not_before: Duration::ZERO,
            demanded: None,
            callers: Vec::new(),
        }
    }

    /// Returns their size.
    pub(super) fn count(&mut self, entries: &[Entry]) -> usize {
        let before = self.total.bytes;
        for entry in entries {
            self.total.bytes += entry.size() as u64;
            self.total.commands += Header::of(entry).map_or(0, |header| u64::from(header.items));
        }
        (self.total.bytes - before) as usize
    }

    pub(super) fn callers(&self) -> usize {
        self.callers.len()
    }

    pub(super) fn demand(&mut self, after: Index) {
        self.demanded = Some(after);
    }

    pub(super) fn put_off(&mut self, until: Duration) {
        self.building = None;
        self.not_before = until;
    }

    pub(super) fn installed(&mut self, file: SnapshotFile) {
        self.covered = self.total;
        self.cuts = [(file.id().last.index, self.total.bytes)].into();
        self.current = Some(file);
    }

    pub(super) fn fail_callers(&mut self, cause: &Cause) {
        for (.., caller) in self.callers.drain(..) {
            let _ = caller.send(Err(Error::NotApplied(cause.clone())));
        }
    }

    fn index(&self) -> Index {
        self.current.as_ref().map(|file| file.id().last.index).unwrap_or_default()
    }
}

impl Actor {
    pub(super) fn request_snapshot(&mut self, caller: Responder<SnapshotFile>) {
        let deadline = self.now + self.shared.config.operation_timeout;
        self.compaction.callers.push((self.applying.handed.max(Index(1)), deadline, caller));
        self.compaction.not_before = self.now;
        self.tick_compaction();
    }

    pub(super) fn tick_compaction(&mut self) {
        let compaction = &mut self.compaction;
        let durable = self.writer.durable.snapshot;
        let file = compaction.current.as_ref().filter(|file| Some(file.id().last) == durable);
        for (wanted, deadline, caller) in std::mem::take(&mut compaction.callers) {
            if let Some(file) = file.filter(|file| file.id().last.index >= wanted) {
                let _ = caller.send(Ok(file.clone()));
            } else if deadline <= self.now {
                let cause = Cause::Unfinished("the snapshot was not written in time".into());
                let _ = caller.send(Err(Error::OutcomeUnknown(cause)));
            } else {
                compaction.callers.push((wanted, deadline, caller));
            }
        }
        self.snapshot_if_due();
    }

    pub(super) fn snapshot_if_due(&mut self) {
        let (compaction, config) = (&self.compaction, &self.shared.config);
        let (Compaction { total, covered, .. }, index) = (compaction, compaction.index());
        if compaction.building.is_some()
            || self.now < compaction.not_before
            || self.applying.handed <= index
        {
            return;
        }
        // Waiting for as much log as there is state keeps a large state from being rewritten
        // again and again for little gain.
        let size = compaction.current.as_ref().map_or(0, |file| file.id().size);
        let due = total.bytes - covered.bytes >= config.snapshot_after_bytes.max(size)
            || config
                .snapshot_after_commands
                .is_some_and(|most| total.commands - covered.commands >= most)
            || compaction
                .demanded
                .is_some_and(|after| (index..self.applying.handed).contains(&after))
            || compaction.callers.iter().any(|(wanted, ..)| *wanted > index);
        let meta = due.then(|| self.core.snapshot_meta());
        // The core may have handed out more than the applier has been given; the rest is next.
        if let Some(meta) = meta.filter(|meta| meta.last.index == self.applying.handed) {
            self.compaction.building = Some(*total);
            self.applying.give(Job::Capture(self.member_of(), meta));
        }
    }

    pub(super) fn on_captured(&mut self, capture: Result<Capture, BoxError>) {
        match capture {
            Ok(capture) => {
                let shared = self.shared.clone();
                self.work(move || Done::Built(capture.write(&shared)));
            }
            Err(error) => self.on_built(Err(error)),
        }
    }

    pub(super) fn on_built(&mut self, built: Result<SnapshotFile, BoxError>) {
        let amount = self.compaction.building.take().expect("a snapshot was being built");
        let file = match built {
            Ok(file) => file,
            Err(error) => {
                self.warn(
                    Subject::Snapshots,
                    format!("the snapshot failed, so the log is kept: {error}"),
                );
                self.shared.metrics.snapshots_failed.increment(1);
                self.emit(Event::SnapshotFailed { reason: error.to_string() });
                self.compaction.put_off(self.now + self.election_timeout() * 5);
                return self
                    .compaction
                    .fail_callers(&Cause::Unavailable(format!("the snapshot failed: {error}")));
            }
        };
        let index = file.id().last.index;
        self.warnings.clear(Subject::Snapshots);
        let base = self.choose_cut(amount.bytes);
        // This is refused if a newer snapshot came from the leader meanwhile.
        if self.core.compact(file.header().meta.clone(), base).is_ok() {
            let compaction = &mut self.compaction;
            compaction.cuts.retain(|(cut, _)| *cut >= base);
            compaction.cuts.drain(..compaction.cuts.len().saturating_sub(MAX_CUTS));
            compaction.cuts.push_back((index, amount.bytes));
            compaction.covered = amount;
            compaction.current = Some(file);
            tracing::debug!(%index, %base, "took a snapshot");
            self.shared.metrics.snapshots_taken.increment(1);
            self.emit(Event::SnapshotTaken { index });
        }
    }

    /// Cuts at the previous snapshot, so that any follower may lag by one interval. A leader cuts
    /// at an older one, within `max_retained_bytes`, for a live follower or a snapshot in flight.
    fn choose_cut(&self, total_bytes: u64) -> Index {
        let peers = self.core.status().peers.into_values();
        let following = peers.filter(|peer| peer.live && peer.state != PeerState::Snapshot);
        let receiving = self.snapshots_out.values().map(|outgoing| outgoing.index());
        let base = self.writer.durable.base.index;
        let needs = following.map(|peer| peer.matched).chain(receiving);
        let needed = needs.filter(|index| *index >= base).min().unwrap_or(Index(u64::MAX));

        let cuts = &self.compaction.cuts;
        let Some((_, previous_bytes)) = cuts.back() else { return Index(0) };
        let limit = self
            .shared
            .config
            .max_retained_bytes
            .saturating_add(total_bytes.saturating_sub(*previous_bytes));
        let mut affordable =
            cuts.iter().filter(|(_, bytes)| total_bytes.saturating_sub(*bytes) <= limit);
        match affordable.rfind(|(cut, _)| *cut <= needed) {
            Some((cut, _)) => *cut,
            None if total_bytes <= limit => base,
            None => cuts.back().map_or(base, |(cut, _)| *cut),
        }
    }

    /// Older files go only now that the log no longer refers to them.
    pub(super) fn on_snapshot_durable(&mut self) {
        if let Some(keep) = self.writer.durable.snapshot {
            let snapshots = self.shared.snapshots.clone();
            self.work(move || Done::Pruned(snapshots.prune(keep)));
        }
        self.publish_status();
        self.tick_compaction();
    }
}
