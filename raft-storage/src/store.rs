//! The contract between a node and whatever keeps its log.

use std::ops::Range;
use std::path::PathBuf;

use async_trait::async_trait;
use raft_proto::codec::Version1;
use raft_proto::{ClusterId, Entry, HardState, Index, LogId, Replica};
use serde::{Deserialize, Serialize};

use crate::{Snapshots, StorageError};

/// Whose data a store holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Identity {
    /// The node, and its incarnation. That is drawn when the store is first written, and again if
    /// the node returns to a cluster that it has left.
    pub replica: Replica,
    /// The cluster, once the node has joined one.
    pub cluster: Option<ClusterId>,
    /// For a restored or recovered cluster: the one that it came from, and the last index that
    /// the two share.
    pub parent: Option<(ClusterId, Index)>,
    /// Whether this store took the place of a damaged one. Such a node never founds a cluster.
    pub replaces_damaged: bool,
}

impl Identity {
    /// A replica that has joined no cluster.
    pub fn new(replica: Replica) -> Identity {
        Identity { replica, cluster: None, parent: None, replaces_damaged: false }
    }
}

/// Everything in a store but its entries. A store saves it whole and need not look inside,
/// except to learn which entries it may forget.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogState {
    version: Version1,
    /// Whose data this is.
    pub identity: Identity,
    /// The term, vote and commit index.
    pub hard_state: HardState,
    /// The last entry covered by the current snapshot, whose file is already durable.
    pub snapshot: Option<LogId>,
    /// The entry just before the first one in the log. It is never after the snapshot.
    pub base: LogId,
    /// The last entry in the log; `base.index` when the log is empty.
    pub last: Index,
}

impl LogState {
    /// The state of a store that holds nothing yet.
    pub fn new(identity: Identity) -> LogState {
        LogState {
            version: Version1,
            identity,
            hard_state: HardState::default(),
            snapshot: None,
            base: LogId::default(),
            last: Index(0),
        }
    }

    /// The indexes of the entries in the log. To loop over them, use `start.0..end.0`.
    pub fn indexes(&self) -> Range<Index> {
        self.base.index + 1..self.last + 1
    }
}

/// Damaged data has been moved out of the way.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SetAside {
    /// Where it is now.
    pub moved_to: PathBuf,
}

impl SetAside {
    /// The damaged data is now at `moved_to`.
    pub fn new(moved_to: impl Into<PathBuf>) -> SetAside {
        SetAside { moved_to: moved_to.into() }
    }
}

/// Keeps one node's log.
///
/// The node makes one call at a time, starting with [`load`](Self::load). Once that has succeeded,
/// it stops for good at the first error. So wait out a passing fault, such as a lack of file
/// descriptors, but never repeat a sync that failed. The futures are polled by the node's own task,
/// so they must not block: do blocking work on a thread, as with `tokio::task::spawn_blocking`.
///
/// Put [`#[async_trait]`](macro@async_trait), which `raft_actor` re-exports, on the `impl`. Without
/// it the compiler says that lifetime parameters do not match.
///
/// Store [`LogState`] and [`Entry`] in any serde format. Every later release reads that form.
///
/// When a node is aborted, the future of any call may be dropped, and then the store, with no
/// [`close`](Self::close). The data must still load.
#[async_trait]
pub trait LogStore: Send + 'static {
    /// The state of the last write that took effect, or `None` if there never was one.
    ///
    /// Whatever is returned must be durable. Damage to data that a [`write`](Self::write) has
    /// returned for is an error, never an older state. Lock the data here, until the store is closed
    /// or dropped, and report a second user with [`StorageError::in_use`]. After that error the node
    /// calls `load` again for a few seconds, since an earlier run may still be ending.
    async fn load(&mut self) -> Result<Option<LogState>, StorageError>;

    /// Saves `state` and `entries` atomically, and returns once they would survive a power loss.
    ///
    /// `entries` are consecutive, lie within `state.indexes()`, end at `state.last` unless there
    /// are none, and replace any stored entries with the same indexes. Stored entries outside
    /// `state.indexes()` are never read again and should be deleted.
    ///
    /// If the future is dropped or fails, the write took effect wholly or not at all.
    async fn write(&mut self, state: LogState, entries: Vec<Entry>) -> Result<(), StorageError>;

    /// Consecutive entries from the start of `range`: at least one, and beyond that no more than
    /// `max_bytes` in all by [`Entry::size`]. It may return fewer than would fit.
    ///
    /// `range` is not empty, and lies within the `indexes()` of the latest state.
    async fn read(
        &mut self,
        range: Range<Index>,
        max_bytes: usize,
    ) -> Result<Vec<Entry>, StorageError>;

    /// Where this node's snapshots are kept. They must be as durable as the log.
    fn snapshots(&self) -> Snapshots;

    /// Lets a node heal itself once its data has proved corrupt. By default it returns `None`, and
    /// the node refuses to start.
    ///
    /// Moves the log and the snapshots out of the way, deleting nothing. The next `load` returns
    /// `LogState::new(fresh)`, with `replaces_damaged` set, and with the old `cluster` and `parent`
    /// if they can still be read. Data that shows another node's id is left alone, with an error.
    ///
    /// If the future is dropped or fails, this took effect wholly or not at all.
    async fn set_aside(&mut self, fresh: Identity) -> Result<Option<SetAside>, StorageError> {
        let _ = fresh;
        Ok(None)
    }

    /// Checks that what has been written would still be found after a restart. The node calls it
    /// about once a second and for health checks, and stops at an error. By default it checks nothing.
    async fn check(&mut self) -> Result<(), StorageError> {
        Ok(())
    }

    /// Releases files, locks and threads. The store is dropped next.
    async fn close(&mut self) -> Result<(), StorageError> {
        Ok(())
    }
}

/// So that a store can be chosen at run time.
#[async_trait]
impl<T: LogStore + ?Sized> LogStore for Box<T> {
    async fn load(&mut self) -> Result<Option<LogState>, StorageError> {
        T::load(self).await
    }

    async fn write(&mut self, state: LogState, entries: Vec<Entry>) -> Result<(), StorageError> {
        T::write(self, state, entries).await
    }

    async fn read(&mut self, range: Range<Index>, max: usize) -> Result<Vec<Entry>, StorageError> {
        T::read(self, range, max).await
    }

    fn snapshots(&self) -> Snapshots {
        T::snapshots(self)
    }

    async fn set_aside(&mut self, fresh: Identity) -> Result<Option<SetAside>, StorageError> {
        T::set_aside(self, fresh).await
    }

    async fn check(&mut self) -> Result<(), StorageError> {
        T::check(self).await
    }

    async fn close(&mut self) -> Result<(), StorageError> {
        T::close(self).await
    }
}

/// Whether a write keeps the rules of [`LogStore::write`].
pub(crate) fn is_consistent(state: &LogState, entries: &[Entry]) -> bool {
    let in_order = |(entry, back): (&Entry, u64)| entry.id.index.0 == state.last.0 - back;
    state.base.index <= state.last
        && state.last.0 < u64::MAX
        && entries.len() as u64 <= state.last.since(state.base.index)
        && entries.iter().rev().zip(0..).all(in_order)
}

/// Refuses a write that cannot follow the state `before`.
pub(crate) fn check_write(
    before: Option<&LogState>,
    state: &LogState,
    entries: &[Entry],
) -> Result<(), StorageError> {
    let leaves_gap = || {
        let first = entries.first().map_or(state.last + 1, |entry| entry.id.index);
        first > before.map_or(Index(0), |before| before.last).max(state.base.index) + 1
    };
    let regrown = before.is_some_and(|before| state.base.index < before.base.index);
    if !is_consistent(state, entries) || leaves_gap() || regrown {
        return Err(StorageError::other("the write would leave a gap in the log"));
    }
    Ok(())
}

/// The longest prefix within `max_bytes`, and at least one entry.
pub(crate) fn page<'a>(entries: impl Iterator<Item = &'a Entry>, max_bytes: usize) -> Vec<Entry> {
    let mut bytes = 0;
    let fits = |(at, entry): &(usize, &Entry)| {
        bytes += entry.size();
        *at == 0 || bytes <= max_bytes
    };
    entries.enumerate().take_while(fits).map(|(_, entry)| entry.clone()).collect()
}
