//! What passes between the actor and the applier.

use raft_proto::{ClusterId, Entry, NodeId, SnapshotMeta};
use raft_storage::SnapshotFile;

use super::snapshot::Capture;
use crate::control::Digest;
use crate::{BoxError, StopReason};

/// What the actor asks of the applier.
pub(crate) enum Job {
    Apply(ClusterId, Vec<Entry>),
    Restore(ClusterId, SnapshotFile),
    Capture(ClusterId, SnapshotMeta),
}

/// What the applier tells the actor.
pub(crate) enum Report {
    Captured(Result<Capture, BoxError>),
    /// The state is ahead of the log, so it cannot stand for the index that was asked for. Or the
    /// node's host is writing as many snapshots as it may.
    NotCaptured,
    /// A digest, and the node that asked for it.
    Digest(NodeId, Digest),
    Failed(StopReason),
}
