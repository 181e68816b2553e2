//! What the core asks of its driver: the code that owns its clock, store, network and state
//! machine.
//!
//! These types are plain data. `node/output.rs` fills them in, and says why the driver can do the
//! work at its own pace.

use std::ops::Range;
use std::sync::Arc;

use crate::{
    Entry, Envelope, HardState, Index, LogId, Membership, NodeId, SnapshotMeta, SoftState,
};

/// A batch of work for the driver.
///
/// The only rule of order is that `restore` comes before `committed`. Whatever must wait for the
/// disk stays inside the core until [`advance`](crate::RawNode::advance).
#[derive(Debug, Default)]
#[must_use = "the core hands out each piece of work once"]
#[non_exhaustive]
pub struct Ready {
    /// The role, leader and term, if any has changed.
    pub soft_state: Option<SoftState>,
    /// The membership in force, if it has changed.
    pub membership: Option<Arc<Membership>>,
    /// Messages to send now.
    pub messages: Vec<Envelope>,
    /// State to make durable. Answer with [`advance`](crate::RawNode::advance).
    pub write: Option<Write>,
    /// A snapshot from the leader, to load into the state machine.
    pub restore: Option<SnapshotMeta>,
    /// Entries to apply, in order. Answer with [`report_applied`](crate::RawNode::report_applied).
    pub committed: Vec<Entry>,
    /// Reads that have been confirmed.
    pub read: Option<ReadState>,
    /// Entries to read from the store. Answer each with [`fetched`](crate::RawNode::fetched).
    pub fetches: Vec<Fetch>,
}

impl Ready {
    pub(crate) fn is_empty(&self) -> bool {
        let Ready { soft_state, membership, messages, write, restore, committed, read, fetches } =
            self;
        let no_news = soft_state.is_none() && membership.is_none() && read.is_none();
        let no_disk_work = write.is_none() && restore.is_none() && fetches.is_empty();
        no_news && no_disk_work && messages.is_empty() && committed.is_empty()
    }
}

/// Numbers a [`Write`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WriteId(pub(crate) u64);

/// One atomic, synced update of the store.
///
/// One write is outstanding at a time. Whatever happens meanwhile goes into the next, which gives
/// group commit, and leaves no way for writes to complete out of order.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Write {
    /// Its number.
    pub id: WriteId,
    /// The term, vote and commit index.
    pub hard_state: HardState,
    /// The last entry covered by the current snapshot.
    pub snapshot: Option<LogId>,
    /// Stored entries through this one are no longer part of the log.
    pub base: LogId,
    /// Stored entries after this index are no longer part of the log.
    pub last: Index,
    /// Consecutive entries that end at `last`. They replace stored ones with the same indexes.
    pub entries: Vec<Entry>,
}

/// A request for entries that are on disk and no longer in memory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fetch {
    /// The indexes wanted. Any number of entries from the start will do.
    pub range: Range<Index>,
    /// The most bytes wanted, unless the first entry is larger.
    pub max_bytes: usize,
    /// The follower that they are for; none if they are to be applied.
    pub(crate) peer: Option<NodeId>,
}

/// Numbers a call of [`read_index`](crate::RawNode::read_index). Later calls have higher numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ReadId(pub(crate) u64);

/// Confirms a read, and with it every earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReadState {
    /// The latest read confirmed.
    pub through: ReadId,
    /// The reads are linearizable once the state machine has applied this index.
    pub index: Index,
}

/// How a read is confirmed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Confirm {
    /// By a round of heartbeats.
    Quorum,
    /// By the leader's lease if it holds one, and otherwise by a round of heartbeats.
    Lease,
}

/// How the transfer of a snapshot ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SnapshotOutcome {
    /// The follower has it.
    Delivered,
    /// It did not arrive.
    Failed,
}
