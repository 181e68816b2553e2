//! Sends a snapshot to a follower, a few pieces at a time, from wherever the follower has got to.

use std::time::Duration;

use bytes::Bytes;
use raft_net::Body;
use raft_proto::{Index, NodeId, PeerState, Replica, SnapshotOutcome, Term};
use raft_storage::{SnapshotFile, SnapshotId};

use super::Actor;
use super::workers::Done;
use crate::control::{Chunk, Control};

/// Unacknowledged pieces. This bounds the memory of a transfer on both sides.
pub(super) const WINDOW: usize = 4;
/// A transfer fails after this many election timeouts with no progress, however long it has run.
const PATIENCE: u32 = 5;

pub(super) struct Outgoing {
    to: Replica,
    term: Term,
    file: SnapshotFile,
    phase: Phase,
    /// A worker is verifying or reading the file.
    busy: bool,
    /// The core has been told of a failure. All is kept, so that the next try can resume.
    paused: bool,
    acknowledged: u64,
    /// From where and when pieces were last sent again.
    rewound: Option<(u64, Duration)>,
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

impl Outgoing {
    pub(super) fn index(&self) -> Index {
        self.file.id().last.index
    }
}

impl Actor {
    pub(super) fn send_snapshot(&mut self, to: Replica, term: Term) {
        let (now, base) = (self.now, self.core.status().base.index);
        if let Some(outgoing) = self.snapshots_out.get_mut(&to.id)
            && (outgoing.to, outgoing.term) == (to, term)
            && outgoing.index() >= base
        {
            (outgoing.paused, outgoing.progress_at) = (false, now);
            return self.offer(to.id);
        }
        let file =
            self.compaction.current.clone().expect("the core offers only a snapshot that it has");
        tracing::info!(peer = %to.id, index = %file.id().last.index, bytes = file.id().size, "sending a snapshot");
        let outgoing = Outgoing {
            to,
            term,
            file: file.clone(),
            phase: Phase::Verifying,
            busy: true,
            paused: false,
            acknowledged: 0,
            rewound: None,
            progress_at: now,
            offer_at: now,
        };
        self.snapshots_out.insert(to.id, outgoing);
        self.work(move || Done::Verified(to.id, file.id(), file.verify()));
    }

    fn outgoing(&mut self, peer: NodeId, id: SnapshotId) -> Option<&mut Outgoing> {
        self.snapshots_out.get_mut(&peer).filter(|outgoing| outgoing.file.id() == id)
    }

    pub(super) fn on_verified(&mut self, peer: NodeId, id: SnapshotId) {
        let now = self.now;
        if let Some(outgoing) = self.outgoing(peer, id).filter(|o| o.phase == Phase::Verifying) {
            (outgoing.phase, outgoing.busy, outgoing.progress_at) = (Phase::Offering, false, now);
            self.offer(peer);
        }
    }

    fn offer(&mut self, peer: NodeId) {
        let retry_at = self.now + self.election_timeout() / 2;
        let Some(outgoing) = self.snapshots_out.get_mut(&peer) else { return };
        let Outgoing { to, term, phase, .. } = *outgoing;
        let id = outgoing.file.id();
        if matches!(phase, Phase::Offering | Phase::Sending { .. }) {
            outgoing.offer_at = retry_at;
            self.send_control(to, &Control::Offer { term, id });
        }
        // Copies of pieces that are merely slow would swamp the link. An empty one travels behind
        // them, and finds out.
        if let Phase::Sending { next } = phase {
            self.send_body(to, Body::Bulk(Chunk::encode(id, next, Bytes::new())));
        }
    }

    pub(super) fn on_have(&mut self, from: Replica, id: SnapshotId, bytes: u64, gap: bool) {
        let (now, timeout) = (self.now, self.election_timeout());
        let Some(outgoing) = self.outgoing(from.id, id).filter(|o| o.to == from) else { return };
        let (bytes, advanced) = (bytes.min(id.size), bytes > outgoing.acknowledged);
        // Every empty piece that was queued behind one loss reports it.
        let is_news =
            outgoing.rewound.is_none_or(|(from, at)| from != bytes || now >= at + timeout);
        match outgoing.phase {
            Phase::Offering => outgoing.phase = Phase::Sending { next: bytes },
            Phase::Sending { .. } if gap && is_news => {
                (outgoing.phase, outgoing.rewound) =
                    (Phase::Sending { next: bytes }, Some((bytes, now)));
            }
            Phase::Sending { next } if advanced => {
                outgoing.phase = Phase::Sending { next: next.max(bytes) }
            }
            _ => return,
        }
        outgoing.acknowledged = bytes;
        if advanced {
            (outgoing.progress_at, outgoing.offer_at) = (now, now + timeout / 2);
        }
        self.read_next_chunk(from.id);
    }

    fn read_next_chunk(&mut self, peer: NodeId) {
        let size = self.shared.config.snapshot_chunk_bytes;
        if let Some(outgoing) = self.snapshots_out.get_mut(&peer)
            && let Phase::Sending { next } = outgoing.phase
            && !outgoing.busy
            && next
                < outgoing
                    .file
                    .id()
                    .size
                    .min(outgoing.acknowledged + ((WINDOW - 1) * size) as u64 + 1)
        {
            outgoing.busy = true;
            let file = outgoing.file.clone();
            self.work(move || {
                let encode = |data: Bytes| {
                    (next, next + data.len() as u64, Chunk::encode(file.id(), next, data))
                };
                Done::ChunkRead(peer, file.id(), file.read_raw(next, size).map(encode))
            });
        }
    }

    pub(super) fn on_chunk_read(
        &mut self,
        peer: NodeId,
        id: SnapshotId,
        (start, end, body): (u64, u64, Bytes),
    ) {
        let Some(outgoing) = self.outgoing(peer, id).filter(|o| o.phase != Phase::Verifying) else {
            return;
        };
        outgoing.busy = false;
        if outgoing.phase == (Phase::Sending { next: start }) {
            outgoing.phase = Phase::Sending { next: end };
            let to = outgoing.to;
            self.shared.metrics.snapshot_bytes_sent.increment(end - start);
            self.send_body(to, Body::Bulk(body));
        }
        self.read_next_chunk(peer);
    }

    pub(super) fn on_received(&mut self, from: Replica, id: SnapshotId, installed: bool) {
        let now = self.now;
        let Some(outgoing) = self.outgoing(from.id, id).filter(|o| o.to == from) else { return };
        if installed {
            self.snapshots_out.remove(&from.id);
            self.core.report_snapshot(from.id, SnapshotOutcome::Delivered);
        } else if outgoing.phase != Phase::Refused {
            (outgoing.phase, outgoing.progress_at) = (Phase::Refused, now);
        }
    }

    /// Every transfer ends here or in `on_received`, so no follower is left waiting for one.
    pub(super) fn tick_snapshots_out(&mut self) {
        if self.snapshots_out.is_empty() {
            return;
        }
        let (status, patience) = (self.core.status(), self.election_timeout() * PATIENCE);
        let mut due = Vec::new();
        self.snapshots_out.retain(|id, outgoing| {
            let current =
                outgoing.term == status.soft_state.term && status.membership.contains(outgoing.to);
            let Some(peer) = status.peers.get(id).filter(|_| current) else { return false };
            if peer.state != PeerState::Snapshot {
                return outgoing.paused
                    && peer.matched < status.base.index
                    && outgoing.index() >= status.base.index;
            }
            if outgoing.phase != Phase::Verifying && self.now >= outgoing.progress_at + patience {
                tracing::warn!(peer = %id, "the snapshot makes no progress");
                self.core.report_snapshot(*id, SnapshotOutcome::Failed);
                outgoing.paused = true;
                // The fault may lie in this node's file, so after a refusal it is verified again.
                return outgoing.phase != Phase::Refused;
            } else if self.now >= outgoing.offer_at {
                due.push(*id);
            }
            true
        });
        due.into_iter().for_each(|peer| self.offer(peer));
    }
}
