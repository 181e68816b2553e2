//! The leader's side of a snapshot transfer. The follower's is in `receiver`.
//!
//! This is Raft's InstallSnapshot (paper §7), made to resume. The file travels in *chunks*:
//!
//! 1. The leader verifies its file, so that damage to it shows here and not on the follower.
//! 2. It sends `Offer`, and the follower answers `Have`, with the bytes that it has stored.
//! 3. It sends chunks from there, a few ahead of the latest `Have`.
//! 4. The follower answers `Received` once it has the whole file, or cannot store it.
//!
//! No chunk is sent again on a timeout, since copies of chunks that are merely slow would swamp the
//! link. The leader offers again instead, and sends an empty chunk behind the others. If that arrives
//! and they have not, the follower reports a gap, and the leader goes back to it.
//!
//! A transfer belongs to one term and one incarnation, and is dropped when either changes. While
//! the core waits for a transfer, that is sure to be reported as delivered or failed, or begun anew.
//! So no follower is left waiting.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use raft_proto::{Index, NodeId, PeerState, Replica, Rewinds, SnapshotOutcome, Term};
use raft_storage::{SnapshotFile, SnapshotId, StorageError};

use crate::control::{Chunk, Control};
use crate::view::View;

/// A transfer fails after this many election timeouts with no progress, however long it has run.
const PATIENCE: u32 = 5;

pub(crate) struct SnapshotSender {
    chunk_bytes: usize,
    transfers: BTreeMap<NodeId, Transfer>,
}

struct Transfer {
    to: Replica,
    term: Term,
    file: SnapshotFile,
    phase: Phase,
    /// A job is verifying or reading the file.
    busy: bool,
    /// The core has been told of a failure. All is kept, so that the next try can resume.
    paused: bool,
    acknowledged: u64,
    rewinds: Rewinds,
    progress_at: Duration,
    offer_at: Duration,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Verifying,
    /// Waiting to hear how much the follower has.
    Offering,
    Sending {
        next: u64,
    },
    /// The follower could not store it. The core is told only after a while, since each try reads
    /// the whole file.
    Refused,
}

pub(crate) enum SendAction {
    Offer(Replica, Control),
    /// Send this encoded chunk, which holds so many bytes of the file.
    Chunk(Replica, Bytes, u64),
    /// Run this on a blocking thread, and give the result to `on_read`.
    Read(ReadJob),
    /// Tell the core how the transfer to this follower has ended.
    Report(NodeId, SnapshotOutcome),
}

/// Reads a chunk at an offset, up to a size, or with none, verifies the whole file.
pub(crate) struct ReadJob(NodeId, SnapshotFile, Option<(u64, usize)>);

/// What a [`ReadJob`] has read: the chunk's start, its end and its encoding.
pub(crate) struct ReadDone(NodeId, SnapshotId, Option<(u64, u64, Bytes)>);

impl ReadJob {
    pub(crate) fn run(self) -> Result<ReadDone, StorageError> {
        let ReadJob(peer, file, chunk) = self;
        let Some((start, size)) = chunk else {
            return file.verify().map(|()| ReadDone(peer, file.id(), None));
        };
        let data = file.read_raw(start, size)?;
        let chunk = (start, start + data.len() as u64, Chunk::encode(file.id(), start, data));
        Ok(ReadDone(peer, file.id(), Some(chunk)))
    }
}

impl SnapshotSender {
    pub(crate) fn new(chunk_bytes: usize) -> SnapshotSender {
        SnapshotSender { chunk_bytes, transfers: BTreeMap::new() }
    }

    /// The index of each snapshot that is on its way.
    pub(crate) fn indexes(&self) -> impl Iterator<Item = Index> {
        self.transfers.values().map(Transfer::index)
    }

    /// Whether a transfer to this follower is under way, and has not been reported as failed.
    pub(crate) fn is_sending_to(&self, peer: NodeId) -> bool {
        self.transfers.get(&peer).is_some_and(|transfer| !transfer.paused)
    }

    pub(crate) fn is_sending(&self) -> bool {
        self.transfers.values().any(|transfer| !transfer.paused)
    }

    /// The core wants `to` to have a snapshot. An earlier transfer is resumed if the log still
    /// continues it. Otherwise one of `file` begins.
    pub(crate) fn start(
        &mut self,
        view: &View,
        to: Replica,
        term: Term,
        file: &SnapshotFile,
    ) -> Vec<SendAction> {
        if let Some(transfer) = self.transfers.get_mut(&to.id)
            && (transfer.to, transfer.term) == (to, term)
            && transfer.index() >= view.core.base.index
        {
            (transfer.paused, transfer.progress_at) = (false, view.now);
            return transfer.offer(view);
        }
        let SnapshotId { last, size, .. } = file.id();
        tracing::info!(peer = %to.id, index = %last.index, bytes = size, "sending a snapshot");
        let transfer = Transfer {
            to,
            term,
            file: file.clone(),
            phase: Phase::Verifying,
            busy: true,
            paused: false,
            acknowledged: 0,
            rewinds: Rewinds::default(),
            progress_at: view.now,
            offer_at: view.now,
        };
        self.transfers.insert(to.id, transfer);
        vec![SendAction::Read(ReadJob(to.id, file.clone(), None))]
    }

    /// Drops the transfer to `peer` unless it ends after `index`. Returns whether it did.
    pub(crate) fn drop_unless_after(&mut self, peer: NodeId, index: Index) -> bool {
        self.transfers.extract_if(peer..=peer, |_, it| it.index() <= index).count() > 0
    }

    fn transfer(&mut self, peer: NodeId, id: SnapshotId) -> Option<&mut Transfer> {
        self.transfers.get_mut(&peer).filter(|transfer| transfer.file.id() == id)
    }

    pub(crate) fn on_read(&mut self, view: &View, done: ReadDone) -> Vec<SendAction> {
        let (ReadDone(peer, id, chunk), size) = (done, self.chunk_bytes);
        // The job may have been for an earlier transfer of the same file.
        let awaits = |it: &&mut Transfer| (it.phase == Phase::Verifying) == chunk.is_none();
        let Some(transfer) = self.transfer(peer, id).filter(awaits) else { return Vec::new() };
        transfer.busy = false;
        let Some((start, end, body)) = chunk else {
            (transfer.phase, transfer.progress_at) = (Phase::Offering, view.now);
            return transfer.offer(view);
        };
        let mut actions = Vec::new();
        if transfer.phase == (Phase::Sending { next: start }) {
            transfer.phase = Phase::Sending { next: end };
            actions.push(SendAction::Chunk(transfer.to, body, end - start));
        }
        actions.extend(transfer.read_next(size));
        actions
    }

    /// The follower has stored `bytes`. With `gap`, the chunks after them were lost.
    pub(crate) fn on_have(
        &mut self,
        view: &View,
        from: Replica,
        id: SnapshotId,
        bytes: u64,
        gap: bool,
    ) -> Option<SendAction> {
        let (size, now, timeout) = (self.chunk_bytes, view.now, view.timing.election);
        let transfer = self.transfer(from.id, id).filter(|it| it.to == from)?;
        let (bytes, advanced) = (bytes.min(id.size), bytes > transfer.acknowledged);
        let next = match transfer.phase {
            Phase::Offering => bytes,
            // Every empty chunk that was queued behind one loss reports it.
            Phase::Sending { .. } if gap && transfer.rewinds.begin(now, bytes, timeout) => bytes,
            Phase::Sending { next } if advanced => next.max(bytes),
            _ => return None,
        };
        (transfer.phase, transfer.acknowledged) = (Phase::Sending { next }, bytes);
        if advanced {
            (transfer.progress_at, transfer.offer_at) = (now, now + timeout / 2);
        }
        transfer.read_next(size)
    }

    pub(crate) fn on_received(
        &mut self,
        now: Duration,
        from: Replica,
        id: SnapshotId,
        installed: bool,
    ) -> Option<SendAction> {
        let transfer = self.transfer(from.id, id).filter(|it| it.to == from)?;
        if installed {
            self.transfers.remove(&from.id);
        } else if transfer.phase != Phase::Refused {
            (transfer.phase, transfer.progress_at) = (Phase::Refused, now);
        }
        installed.then_some(SendAction::Report(from.id, SnapshotOutcome::Delivered))
    }

    pub(crate) fn tick(&mut self, view: &View) -> Vec<SendAction> {
        let (mut actions, base) = (Vec::new(), view.core.base.index);
        self.transfers.retain(|id, transfer| {
            let current = transfer.term == view.term() && view.membership().contains(transfer.to);
            let Some(peer) = view.core.peers.get(id).filter(|_| current) else { return false };
            if peer.state != PeerState::Snapshot {
                return transfer.paused && peer.matched < base && transfer.index() >= base;
            }
            let overdue = view.now >= transfer.progress_at + view.timing.election * PATIENCE;
            if overdue && transfer.phase != Phase::Verifying {
                tracing::warn!(peer = %id, "the snapshot makes no progress");
                actions.push(SendAction::Report(*id, SnapshotOutcome::Failed));
                transfer.paused = true;
                // The fault may lie in this node's file, so after a refusal it is verified again.
                return transfer.phase != Phase::Refused;
            } else if view.now >= transfer.offer_at {
                actions.extend(transfer.offer(view));
            }
            true
        });
        actions
    }
}

impl Transfer {
    fn index(&self) -> Index {
        self.file.id().last.index
    }

    fn offer(&mut self, view: &View) -> Vec<SendAction> {
        let (mut actions, id) = (Vec::new(), self.file.id());
        if matches!(self.phase, Phase::Offering | Phase::Sending { .. }) {
            self.offer_at = view.now + view.timing.election / 2;
            actions.push(SendAction::Offer(self.to, Control::Offer { term: self.term, id }));
        }
        if let Phase::Sending { next } = self.phase {
            actions.push(SendAction::Chunk(self.to, Chunk::encode(id, next, Bytes::new()), 0));
        }
        actions
    }

    /// Reads one chunk at a time, while the window has room.
    fn read_next(&mut self, size: usize) -> Option<SendAction> {
        let Phase::Sending { next } = self.phase else { return None };
        let last_start = self.acknowledged + ((Chunk::WINDOW - 1) * size) as u64;
        if self.busy || next >= self.file.id().size || next > last_start {
            return None;
        }
        self.busy = true;
        Some(SendAction::Read(ReadJob(self.to.id, self.file.clone(), Some((next, size)))))
    }
}
