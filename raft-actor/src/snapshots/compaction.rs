//! Decides when to take a snapshot, and how much of the log to drop behind it.
//!
//! Every node takes its own snapshots (thesis §5.1). One is due once the log has grown by as much as
//! the last snapshot holds (§5.1.2), or by `snapshot_after_bytes` if that is more. One is also due
//! after `snapshot_after_commands`, and when an operator or a follower needs it.
//!
//! The thesis drops the log through the new snapshot. Here it is *cut* at the one before, so that a
//! follower that lags a little needs no transfer. A leader cuts at a still older one, within
//! `max_retained_bytes`, for a live follower or a transfer under way.
//!
//! Nothing is lost, because the core is given a snapshot only once its file is durable, and older
//! files go only once the log has durably named the new one.

use std::collections::VecDeque;
use std::time::Duration;

use raft_proto::{Entry, Index, LogId, PeerState};
use raft_storage::SnapshotFile;

use crate::bundle::Header;
use crate::requests::Responder;
use crate::view::View;
use crate::{BoxError, Cause, Config, Error};

/// With more places to cut at than this, the oldest are forgotten.
const MAX_CUTS: usize = 1024;

#[derive(Default)]
pub(crate) struct Compaction {
    after_bytes: u64,
    after_commands: Option<u64>,
    max_retained_bytes: u64,
    /// The snapshot that the core knows. The open file outlives its deletion.
    current: Option<SnapshotFile>,
    /// Running totals of what has gone to the applier.
    total: Amount,
    /// The totals at the last snapshot.
    covered: Amount,
    /// The totals at the snapshot being built.
    building: Option<Amount>,
    not_before: Duration,
    /// A follower needs a snapshot that ends after this index.
    demanded: Option<Index>,
    /// The next snapshot is due, and the log is to be cut right at it.
    shrinking: bool,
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
    /// `bytes_since` counts the entries after `current` that the state machine holds already.
    pub(crate) fn new(
        config: &Config,
        current: Option<SnapshotFile>,
        bytes_since: u64,
    ) -> Compaction {
        Compaction {
            after_bytes: config.snapshot_after_bytes,
            after_commands: config.snapshot_after_commands,
            max_retained_bytes: config.max_retained_bytes,
            cuts: current.iter().map(|file| (file.id().last.index, 0)).collect(),
            current,
            total: Amount { bytes: bytes_since, commands: 0 },
            ..Compaction::default()
        }
    }

    pub(crate) fn current(&self) -> Option<&SnapshotFile> {
        self.current.as_ref()
    }

    /// Counts entries on their way to the applier, and returns their size.
    pub(crate) fn on_committed(&mut self, entries: &[Entry]) -> usize {
        let before = self.total.bytes;
        for entry in entries {
            self.total.bytes += entry.size() as u64;
            self.total.commands += Header::of(entry).map_or(0, |header| u64::from(header.items));
        }
        (self.total.bytes - before) as usize
    }

    /// A follower needs a snapshot that ends after this index.
    pub(crate) fn demand(&mut self, after: Index) {
        self.demanded = Some(after);
    }

    /// The node's host is short of room in its log. Returns whether an entry must be added first,
    /// since the log is cut only with a new snapshot.
    pub(crate) fn shrink(&mut self, handed: Index) -> bool {
        self.shrinking = true;
        self.current.as_ref().is_some_and(|file| file.id().last.index >= handed)
    }

    /// An operator wants a snapshot that covers `through`.
    pub(crate) fn request(&mut self, view: &View, through: Index, caller: Responder<SnapshotFile>) {
        self.callers.push((through.max(Index(1)), view.now + view.timing.operation, caller));
        self.not_before = view.now;
    }

    pub(crate) fn callers(&self) -> usize {
        self.callers.len()
    }

    /// Answers the callers that are overdue, or for whom the snapshot that the log names will do.
    pub(crate) fn answer_callers(&mut self, now: Duration, durable: Option<LogId>) {
        let file = self.current.as_ref().filter(|file| Some(file.id().last) == durable);
        for (wanted, deadline, caller) in std::mem::take(&mut self.callers) {
            if let Some(file) = file.filter(|file| file.id().last.index >= wanted) {
                let _ = caller.send(Ok(file.clone()));
            } else if deadline <= now {
                let cause = Cause::Unfinished("the snapshot was not written in time".into());
                let _ = caller.send(Err(Error::OutcomeUnknown(cause)));
            } else {
                self.callers.push((wanted, deadline, caller));
            }
        }
    }

    pub(crate) fn fail_callers(&mut self, cause: &Cause) {
        for (.., caller) in self.callers.drain(..) {
            let _ = caller.send(Err(Error::NotApplied(cause.clone())));
        }
    }

    /// Whether to take a snapshot, now that the applier has been given the log through `handed`.
    pub(crate) fn is_due(&self, now: Duration, handed: Index) -> bool {
        self.building.is_none() && now >= self.not_before && self.has_cause(handed)
    }

    /// Whether a snapshot is being built, or is to be soon. One that has failed is not waited for.
    pub(crate) fn is_pending(&self, view: &View, handed: Index) -> bool {
        self.building.is_some() || self.is_due(view.now + view.timing.heartbeat, handed)
    }

    fn has_cause(&self, handed: Index) -> bool {
        let id = self.current.as_ref().map(SnapshotFile::id);
        let (index, size) = id.map_or((Index(0), 0), |id| (id.last.index, id.size));
        if handed <= index {
            return false;
        }
        let commands = self.total.commands - self.covered.commands;
        self.total.bytes - self.covered.bytes >= self.after_bytes.max(size)
            || self.after_commands.is_some_and(|most| commands >= most)
            || self.demanded.is_some_and(|after| (index..handed).contains(&after))
            || self.shrinking
            || self.callers.iter().any(|(wanted, ..)| *wanted > index)
    }

    /// The applier has been asked to capture the state.
    pub(crate) fn on_begun(&mut self) {
        self.building = Some(self.total);
    }

    /// The snapshot was not taken, or not adopted. The next try is at `until`.
    pub(crate) fn put_off(&mut self, until: Duration) {
        (self.building, self.not_before) = (None, until);
    }

    pub(crate) fn on_failed(&mut self, view: &View, error: &BoxError) {
        self.put_off(view.now + view.timing.election * 5);
        self.fail_callers(&Cause::Unavailable(format!("the snapshot failed: {error}")));
    }

    /// Where to cut the log, now that the new snapshot is durable. `sending` has the index of each
    /// snapshot that is on its way to a follower.
    pub(crate) fn choose_cut(&self, view: &View, sending: impl Iterator<Item = Index>) -> Index {
        let peers = view.core.peers.values();
        let following = peers.filter(|peer| peer.live && peer.state != PeerState::Snapshot);
        let base = view.stored.base.index;
        let needs = following.map(|peer| peer.matched).chain(sending);
        let needed = needs.filter(|index| *index >= base).min().unwrap_or(Index(u64::MAX));

        if self.shrinking {
            return needed;
        }
        let total = self.building.expect("a snapshot was being built").bytes;
        let Some(&(previous, previous_bytes)) = self.cuts.back() else { return Index(0) };
        let limit = self.max_retained_bytes.saturating_add(total.saturating_sub(previous_bytes));
        let mut affordable =
            self.cuts.iter().filter(|(_, bytes)| total.saturating_sub(*bytes) <= limit);
        match affordable.rfind(|(cut, _)| *cut <= needed) {
            Some((cut, _)) => *cut,
            None if total <= limit => base,
            None => previous,
        }
    }

    /// The core has adopted the new snapshot, and cut the log at `base`.
    pub(crate) fn on_compacted(&mut self, file: SnapshotFile, base: Index) {
        self.covered = self.building.take().expect("a snapshot was being built");
        self.shrinking = false;
        self.cuts.retain(|(cut, _)| *cut >= base);
        self.cuts.drain(..self.cuts.len().saturating_sub(MAX_CUTS));
        self.cuts.push_back((file.id().last.index, self.covered.bytes));
        self.current = Some(file);
    }

    /// A snapshot from the leader has replaced the log.
    pub(crate) fn on_installed(&mut self, file: SnapshotFile) {
        self.covered = self.total;
        self.cuts = [(file.id().last.index, self.total.bytes)].into();
        self.current = Some(file);
    }
}
