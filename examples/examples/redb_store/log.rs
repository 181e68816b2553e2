//! A `LogStore` on redb: one table of entries, one row of state, and one transaction per write.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use raft_actor::proto::Entry;
use raft_actor::storage::{LogState, LogStore, Snapshots, StorageError};
use raft_actor::{BoxError, Encoding, Index, async_trait};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use serde::Serialize;

const ENTRIES: TableDefinition<u64, &[u8]> = TableDefinition::new("entries");
const STATE: TableDefinition<(), &[u8]> = TableDefinition::new("state");

pub(crate) struct RedbLog {
    dir: PathBuf,
    /// Opened by `load`. redb locks its file, which keeps a second process out.
    db: Option<Arc<Database>>,
    snapshots: Snapshots,
}

impl RedbLog {
    pub(crate) fn new(dir: &Path) -> RedbLog {
        RedbLog { dir: dir.into(), db: None, snapshots: Snapshots::in_dir(dir.join("snapshots")) }
    }

    fn db(&self) -> Arc<Database> {
        self.db.clone().expect("the node calls `load` first")
    }
}

/// The node's own task polls a store's futures, so all of redb runs on another thread.
async fn unblock<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, BoxError> + Send + 'static,
) -> Result<T, StorageError> {
    let done = tokio::task::spawn_blocking(work).await.map_err(StorageError::other)?;
    done.map_err(StorageError::other)
}

fn encode(value: &impl Serialize) -> Result<Vec<u8>, BoxError> {
    let mut bytes = Vec::new();
    Encoding::Bincode.encode(value, &mut bytes).map(|()| bytes)
}

fn open(dir: &Path) -> Result<(Database, Option<LogState>), BoxError> {
    std::fs::create_dir_all(dir)?;
    let db = Database::create(dir.join("log.redb"))?;
    // A synced file can still vanish in a power loss, unless the directories above it are synced.
    #[cfg(unix)]
    for dir in dir.canonicalize()?.ancestors().take(2) {
        std::fs::File::open(dir)?.sync_all()?;
    }
    // Committing makes durable whatever the last run wrote and did not get to sync.
    let transaction = db.begin_write()?;
    let stored = transaction.open_table(STATE)?.get(())?.map(|row| row.value().to_vec());
    transaction.commit()?;
    Ok((db, stored.map(|bytes| Encoding::Bincode.decode(&bytes)).transpose()?))
}

#[async_trait]
impl LogStore for RedbLog {
    async fn load(&mut self) -> Result<Option<LogState>, StorageError> {
        let dir = self.dir.clone();
        let (db, state) = unblock(move || open(&dir)).await?;
        self.db = Some(Arc::new(db));
        Ok(state)
    }

    async fn write(&mut self, state: LogState, entries: Vec<Entry>) -> Result<(), StorageError> {
        let db = self.db();
        unblock(move || {
            let mut transaction = db.begin_write()?;
            // Otherwise redb takes a damaged last commit for a torn one, and goes back a write.
            transaction.set_two_phase_commit(true);
            transaction.open_table(STATE)?.insert((), &encode(&state)?[..])?;
            let mut table = transaction.open_table(ENTRIES)?;
            table.retain_in(..=state.base.index.0, |_, _| false)?;
            table.retain_in(state.last.0 + 1.., |_, _| false)?;
            for entry in &entries {
                table.insert(entry.id.index.0, &encode(entry)?[..])?;
            }
            drop(table);
            Ok(transaction.commit()?)
        })
        .await
    }

    async fn read(
        &mut self,
        range: Range<Index>,
        max_bytes: usize,
    ) -> Result<Vec<Entry>, StorageError> {
        let db = self.db();
        unblock(move || {
            let table = db.begin_read()?.open_table(ENTRIES)?;
            let (mut entries, mut bytes) = (Vec::new(), 0);
            for row in table.range(range.start.0..range.end.0)? {
                let entry: Entry = Encoding::Bincode.decode(row?.1.value())?;
                bytes += entry.size();
                if bytes > max_bytes && !entries.is_empty() {
                    break;
                }
                entries.push(entry);
            }
            Ok(entries)
        })
        .await
    }

    fn snapshots(&self) -> Snapshots {
        self.snapshots.clone()
    }

    async fn close(&mut self) -> Result<(), StorageError> {
        let db = self.db.take();
        tokio::task::spawn_blocking(move || drop(db)).await.map_err(StorageError::other)
    }
}
