//! A log that lives in memory.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use raft_proto::{Entry, Index};

use crate::disk::lock;
use crate::error::Result;
use crate::store::page;
use crate::{LogState, LogStore, Snapshots};

/// A [`LogStore`] that is lost with its process, for tests and for data that need not last.
///
/// Clones share their contents, so a test can restart a node on a clone.
#[derive(Clone, Debug)]
pub struct MemoryStore {
    log: Arc<Mutex<Log>>,
    snapshots: Snapshots,
}

#[derive(Debug, Default)]
struct Log {
    state: Option<LogState>,
    entries: VecDeque<Entry>,
    /// The sum of the entries' sizes.
    bytes: u64,
}

impl MemoryStore {
    /// An empty store.
    pub fn new() -> MemoryStore {
        MemoryStore { log: Arc::default(), snapshots: Snapshots::in_memory() }
    }

    /// Makes a write, and returns by how many bytes the entries have grown.
    pub(crate) fn store(&self, state: LogState, entries: Vec<Entry>) -> i64 {
        let mut log = lock(&self.log);
        let before = log.bytes;
        let end = entries.first().map_or(state.last + 1, |first| first.id.index);
        while let Some(cut) = log.entries.pop_back_if(|entry| entry.id.index >= end) {
            log.bytes -= cut.size() as u64;
        }
        while let Some(cut) = log.entries.pop_front_if(|entry| entry.id.index <= state.base.index) {
            log.bytes -= cut.size() as u64;
        }
        log.bytes += entries.iter().map(|entry| entry.size() as u64).sum::<u64>();
        log.entries.extend(entries);
        log.state = Some(state);
        log.bytes.cast_signed() - before.cast_signed()
    }

    pub(crate) fn is_written(&self) -> bool {
        lock(&self.log).state.is_some()
    }

    pub(crate) fn entry_bytes(&self) -> u64 {
        lock(&self.log).bytes
    }
}

impl Default for MemoryStore {
    fn default() -> MemoryStore {
        MemoryStore::new()
    }
}

#[async_trait]
impl LogStore for MemoryStore {
    async fn load(&mut self) -> Result<Option<LogState>> {
        Ok(lock(&self.log).state)
    }

    async fn write(&mut self, state: LogState, entries: Vec<Entry>) -> Result<()> {
        self.store(state, entries);
        Ok(())
    }

    async fn read(&mut self, range: Range<Index>, max_bytes: usize) -> Result<Vec<Entry>> {
        let entries = &lock(&self.log).entries;
        let position = |index| entries.partition_point(|entry| entry.id.index < index);
        Ok(page(entries.range(position(range.start)..position(range.end)), max_bytes))
    }

    fn snapshots(&self) -> Snapshots {
        self.snapshots.clone()
    }
}
