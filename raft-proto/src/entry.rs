//! What a node stores: log entries, its term and vote, and the description of a snapshot.
//!
//! This is the persistent state of thesis §3.8 and §5.1, with the commit index added. The order of
//! the variants and of the fields is part of the disk and wire formats.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{Index, LogId, Membership, Replica, Term};

/// One entry of the replicated log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// Its term and position.
    pub id: LogId,
    /// What it holds.
    pub payload: Payload,
}

/// The content of an [`Entry`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Payload {
    /// Nothing. A leader appends one to commit in its own term, and after a membership change.
    Empty,
    /// Bytes for the application.
    Command(Bytes),
    /// The whole membership, in force from the moment that this entry is known to be committed.
    Membership(Arc<Membership>),
}

impl Entry {
    /// What an entry counts for in every byte limit, besides its payload.
    pub const OVERHEAD: usize = 64;

    /// The entry's weight in byte limits: no less than its encoded size.
    #[inline]
    pub fn size(&self) -> usize {
        Entry::OVERHEAD
            + match &self.payload {
                Payload::Empty => 0,
                Payload::Command(data) => data.len(),
                Payload::Membership(membership) => membership.size(),
            }
    }

    /// The size of the entry that would hold `command`.
    pub(crate) fn command_size(command: &Bytes) -> usize {
        Entry::OVERHEAD + command.len()
    }

    /// The entry that puts `membership` in force at `id`.
    pub fn membership(id: LogId, membership: Membership) -> Entry {
        Entry { id, payload: Payload::Membership(Arc::new(membership.recorded_at(id))) }
    }
}

/// The part of a node's state, besides its log, that survives a restart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct HardState {
    /// The latest term seen.
    pub term: Term,
    /// Who got this node's vote in that term.
    pub vote: Option<Replica>,
    /// An index known to be committed. It may lag: safety does not rest on it.
    pub commit: Index,
}

/// Describes a snapshot of the state machine.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotMeta {
    /// The last entry that the snapshot covers.
    pub last: LogId,
    /// The complete membership as of that entry.
    pub membership: Arc<Membership>,
}
