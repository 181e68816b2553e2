//! The real log, with writes that a test can hold up as a slow disk would.

use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use raft_actor::storage::{
    Entry, Identity, LogState, LogStore, SetAside, Snapshots, StorageError, Wal,
};
use raft_actor::{Index, async_trait};

pub(crate) struct Holding {
    wal: Wal,
    marker: PathBuf,
}

impl Holding {
    /// Writes that hold entries wait while the file `marker` exists.
    pub(crate) fn new(wal: Wal, marker: PathBuf) -> Holding {
        Holding { wal, marker }
    }
}

#[async_trait]
impl LogStore for Holding {
    async fn load(&mut self) -> Result<Option<LogState>, StorageError> {
        self.wal.load().await
    }

    async fn write(&mut self, state: LogState, entries: Vec<Entry>) -> Result<(), StorageError> {
        while !entries.is_empty() && self.marker.exists() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        self.wal.write(state, entries).await
    }

    async fn read(&mut self, range: Range<Index>, max: usize) -> Result<Vec<Entry>, StorageError> {
        self.wal.read(range, max).await
    }

    fn snapshots(&self) -> Snapshots {
        self.wal.snapshots()
    }

    async fn set_aside(&mut self, fresh: Identity) -> Result<Option<SetAside>, StorageError> {
        self.wal.set_aside(fresh).await
    }

    async fn check(&mut self) -> Result<(), StorageError> {
        self.wal.check().await
    }

    async fn close(&mut self) -> Result<(), StorageError> {
        self.wal.close().await
    }
}
