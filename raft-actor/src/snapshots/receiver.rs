//! The follower's side of a snapshot transfer. `sender` has the leader's side, and the messages.
//!
//! Chunks go into a partial file that is named after the snapshot's exact bytes, so a transfer
//! resumes after a restart too. The whole file is checked against its checksum. Only then does the
//! core hear of it, and decide whether it replaces the log (paper §7).
//!
//! The order survives a crash at any step: the file is made durable, then one write to the log
//! names it, and only then are older files deleted.

use std::mem;

use bytes::Bytes;
use raft_proto::{Index, LogId, Replica, Term};
use raft_storage::{IncomingSnapshot, SnapshotFile, SnapshotId, Snapshots, StorageError};

use crate::control::{Chunk, Control, Note};
use crate::view::View;

#[derive(Default)]
pub(crate) struct SnapshotReceiver {
    transfer: Option<Box<Transfer>>,
    /// A job has the partial file.
    busy: bool,
    /// Accepted by the core, which has yet to ask for it to be restored.
    accepted: Option<SnapshotFile>,
    /// The applier has been given the snapshot at this index.
    restoring: Index,
}

struct Transfer {
    from: Replica,
    term: Term,
    id: SnapshotId,
    partial: Option<IncomingSnapshot>,
    /// Chunks yet to be checked and stored. No more than the sender's window, and an empty one.
    queue: Vec<Bytes>,
}

pub(crate) enum ReceiveAction {
    Answer(Replica, Control),
    /// Run this on a blocking thread, and give the result to `on_stored`.
    Store(StoreJob),
    /// Step the core with this snapshot from the leader of a term, and then call `on_stepped`.
    Install(Replica, Term, SnapshotFile),
}

/// Appends chunks to the partial file, which it first opens if need be.
pub(crate) struct StoreJob(SnapshotId, Option<IncomingSnapshot>, Vec<Bytes>);

pub(crate) enum Stored {
    Part { partial: IncomingSnapshot, gap: bool },
    Whole(SnapshotFile),
}

impl StoreJob {
    pub(crate) fn run(self, snapshots: &Snapshots) -> Result<Stored, StorageError> {
        let StoreJob(id, partial, queue) = self;
        let mut partial = partial.map_or_else(|| snapshots.receive(id), Ok)?;
        let mut chunks: Vec<_> = queue.iter().filter_map(|bytes| Chunk::decode(bytes)).collect();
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
    }
}

impl SnapshotReceiver {
    /// With `needed_after`, only a snapshot that ends after that index will do: see `outlived`.
    pub(crate) fn on_offer(
        &mut self,
        view: &View,
        from: Replica,
        term: Term,
        id: SnapshotId,
        needed_after: Option<Index>,
    ) -> Vec<ReceiveAction> {
        let answer = |control| ReceiveAction::Answer(from, control);
        if view.term() != term || view.leader() != Some(from.id) {
            return Vec::new();
        }
        if id.last.index <= view.core.commit {
            return vec![answer(Control::Received { id, installed: true })];
        }
        if let Some(after) = needed_after.filter(|after| id.last.index <= *after) {
            let refusal = Control::Received { id, installed: false };
            return vec![answer(Note::NeedSnapshot { after }.into()), answer(refusal)];
        }
        // A job answers when it is done. Waiting for the applier bounds its queue.
        if self.busy || self.restoring > view.applied {
            return Vec::new();
        }
        match &mut self.transfer {
            Some(transfer) if transfer.id == id => (transfer.from, transfer.term) = (from, term),
            Some(transfer) if transfer.term == term && transfer.id.last > id.last => {
                return Vec::new();
            }
            other => {
                *other =
                    Some(Box::new(Transfer { from, term, id, partial: None, queue: Vec::new() }))
            }
        }
        self.store()
    }

    pub(crate) fn on_chunk(&mut self, from: Replica, chunk: Bytes) -> Vec<ReceiveAction> {
        let takes = |it: &&mut Transfer| it.from == from && it.queue.len() <= Chunk::WINDOW;
        let Some(transfer) = self.transfer.as_deref_mut().filter(takes) else { return Vec::new() };
        transfer.queue.push(chunk);
        self.store()
    }

    fn store(&mut self) -> Vec<ReceiveAction> {
        let Some(it) = self.transfer.as_mut().filter(|_| !self.busy) else { return Vec::new() };
        self.busy = true;
        vec![ReceiveAction::Store(StoreJob(it.id, it.partial.take(), mem::take(&mut it.queue)))]
    }

    pub(crate) fn on_stored(&mut self, stored: Result<Stored, StorageError>) -> Vec<ReceiveAction> {
        self.busy = false;
        let mut transfer = self.transfer.take().expect("a busy transfer is not replaced");
        let Transfer { from, term, id, .. } = *transfer;
        match stored {
            Ok(Stored::Part { partial, gap }) => {
                let (bytes, more) = (partial.received(), !transfer.queue.is_empty());
                transfer.partial = Some(partial);
                self.transfer = Some(transfer);
                let mut actions = if more { self.store() } else { Vec::new() };
                actions.push(ReceiveAction::Answer(from, Control::Have { id, bytes, gap }));
                actions
            }
            Ok(Stored::Whole(file)) => vec![ReceiveAction::Install(from, term, file)],
            Err(error) => {
                tracing::warn!("a snapshot from the leader could not be stored: {error}");
                vec![ReceiveAction::Answer(from, Control::Received { id, installed: false })]
            }
        }
    }

    /// The core has seen `file`. Returns the answer for the leader.
    pub(crate) fn on_stepped(&mut self, view: &View, file: SnapshotFile) -> Control {
        let id = file.id();
        self.accepted = (view.core.snapshot == Some(id.last)).then_some(file);
        Control::Received { id, installed: view.core.commit >= id.last.index }
    }

    /// The core has replaced its log by the snapshot that ends at `last`. Returns the file to restore.
    pub(crate) fn on_restore(&mut self, last: LogId) -> SnapshotFile {
        tracing::info!(index = %last.index, "installing a snapshot from the leader");
        self.restoring = last.index;
        let file = self.accepted.take().filter(|file| file.id().last == last);
        file.expect("the core restores only what it was just given")
    }
}
