//! Where a `raft-actor` node keeps its log and its snapshots: the [`LogStore`] trait, the
//! write-ahead log [`Wal`], the [`MemoryStore`], and the [`Snapshots`] that any store can reuse.

#[doc(hidden)]
pub mod disk;
mod error;
#[doc(hidden)]
pub mod fuzz;
mod header;
mod host;
mod kind;
mod memory;
mod snapshot;
mod store;
mod wal;

#[cfg(not(unix))]
compile_error!("raft-actor needs a Unix file system");

pub use error::StorageError;
#[doc(hidden)]
pub use header::{FORMAT_VERSION, HOST_VERSION};
#[doc(hidden)]
pub use host::{HostLog, LogUsage, Rebuild};
pub use memory::MemoryStore;
pub use raft_proto::Entry;
pub use snapshot::Snapshots;
#[doc(hidden)]
pub use snapshot::{
    GroupList, HostBackup, HostBackupWriter, IncomingSnapshot, ListedGroup, SnapshotFile,
    SnapshotHeader, SnapshotId, SnapshotWriter,
};
pub use store::{Identity, LogState, LogStore, SetAside};
pub use wal::Wal;
