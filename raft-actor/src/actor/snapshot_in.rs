//! Receives a snapshot from the leader, and installs it.
//!
//! The order survives a crash at any step: the file is made durable, then one write to the log
//! names it, and only then are older files deleted.

use bytes::Bytes;
use raft_proto::{Envelope, Index, LogId, Message, Replica, Term};
use raft_storage::{IncomingSnapshot, SnapshotFile, SnapshotId, StorageError};

use super::snapshot_out::WINDOW;
use super::workers::Done;
use super::{Actor, Flow};
use crate::Event;
use crate::apply::Job;
use crate::control::{Chunk, Control};

#[derive(Default)]
pub(super) struct Receiver {
    transfer: Option<Transfer>,
    /// A worker has the partial file.
    busy: bool,
    /// Complete, and waiting for the core to accept or refuse it.
    received: Option<SnapshotFile>,
    /// The applier has been given the snapshot at this index.
    restoring: Index,
}

struct Transfer {
    from: Replica,
    term: Term,
    id: SnapshotId,
    partial: Option<IncomingSnapshot>,
    /// Pieces yet to be checked and stored. No more than the sender's window, and an empty one.
    queue: Vec<Bytes>,
}

pub(super) enum Stored {
    Part { partial: IncomingSnapshot, gap: bool },
    Whole(SnapshotFile),
}

impl Actor {
    pub(super) fn on_offer(&mut self, from: Replica, term: Term, id: SnapshotId) {
        let state = self.core.soft_state();
        if state.term != term || state.leader != Some(from.id) {
            return;
        }
        if id.last.index <= self.core.commit() {
            return self.send_control(from, &Control::Received { id, installed: true });
        }
        if self.declines_snapshot(from, id.last.index) {
            return self.send_control(from, &Control::Received { id, installed: false });
        }
        let receiver = &mut self.snapshot_in;
        // A busy worker answers when it is done. Waiting for the applier bounds its queue.
        if receiver.busy || receiver.restoring > self.shared.applied() {
            return;
        }
        match &mut receiver.transfer {
            Some(transfer) if transfer.id == id => (transfer.from, transfer.term) = (from, term),
            Some(transfer) if transfer.term == term && transfer.id.last > id.last => return,
            other => *other = Some(Transfer { from, term, id, partial: None, queue: Vec::new() }),
        }
        self.store_chunks();
    }

    pub(super) fn on_chunk(&mut self, from: Replica, chunk: &Bytes) {
        if let Some(transfer) = self.snapshot_in.transfer.as_mut().filter(|t| t.from == from)
            && transfer.queue.len() <= WINDOW
        {
            transfer.queue.push(chunk.clone());
            self.store_chunks();
        }
    }

    fn store_chunks(&mut self) {
        let receiver = &mut self.snapshot_in;
        let Some(transfer) = receiver.transfer.as_mut().filter(|_| !receiver.busy) else { return };
        receiver.busy = true;
        let (id, partial, queue) =
            (transfer.id, transfer.partial.take(), std::mem::take(&mut transfer.queue));
        let snapshots = self.shared.snapshots.clone();
        let store = move || {
            let mut partial = partial.map_or_else(|| snapshots.receive(id), Ok)?;
            let mut chunks: Vec<_> =
                queue.iter().filter_map(|bytes| Chunk::decode(bytes)).collect();
            chunks.sort_by_key(|chunk| chunk.offset);
            let mut gap = false;
            for chunk in chunks.iter().filter(|chunk| chunk.id == id) {
                if chunk.data.is_empty() {
                    gap |= chunk.offset > partial.received();
                } else if chunk.offset == partial.received() {
                    partial.append(&chunk.data)?;
                }
            }
            if partial.received() < id.size {
                Ok(Stored::Part { partial, gap })
            } else {
                partial.finish().map(Stored::Whole)
            }
        };
        self.work(move || Done::Stored(store()));
    }

    pub(super) fn on_stored(&mut self, stored: Result<Stored, StorageError>) -> Flow {
        self.snapshot_in.busy = false;
        let mut transfer =
            self.snapshot_in.transfer.take().expect("a busy transfer is not replaced");
        let Transfer { from, term, id, .. } = transfer;
        let answer = match stored {
            Ok(Stored::Part { partial, gap }) => {
                let (bytes, more) = (partial.received(), !transfer.queue.is_empty());
                transfer.partial = Some(partial);
                self.snapshot_in.transfer = Some(transfer);
                if more {
                    self.store_chunks();
                }
                Control::Have { id, bytes, gap }
            }
            Ok(Stored::Whole(file)) => {
                let message = Message::Snapshot(file.header().meta.clone());
                self.step(Envelope { from, to: self.me, term, message })?;
                let installed = self.core.commit() >= id.last.index;
                self.snapshot_in.received =
                    Some(file).filter(|file| self.core.status().snapshot == Some(file.id().last));
                Control::Received { id, installed }
            }
            Err(error) => {
                tracing::warn!("a snapshot from the leader could not be stored: {error}");
                Control::Received { id, installed: false }
            }
        };
        self.send_control(from, &answer);
        Ok(())
    }

    /// The core has replaced its log by the snapshot that was just received.
    pub(super) fn restore_received(&mut self, last: LogId) {
        let file = self.snapshot_in.received.take().filter(|file| file.id().last == last);
        let file = file.expect("the core restores only what it was just given");
        tracing::info!(index = %last.index, "installing a snapshot from the leader");
        self.snapshot_in.restoring = last.index;
        self.compaction.installed(file.clone());
        self.applying.give(Job::Restore(self.member_of(), file));
        self.shared.metrics.snapshots_installed.increment(1);
        self.emit(Event::SnapshotInstalled { index: last.index });
    }
}
