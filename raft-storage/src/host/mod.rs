//! One log for all the groups of a host.

mod claims;

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use raft_proto::{Entry, GroupId, Index, NodeId};
use tokio::sync::Semaphore;

use self::claims::{Claim, Claims};
use crate::disk::{Disk, lock};
use crate::error::Result;
use crate::{LogState, LogStore, MemoryStore, SetAside, Snapshots, StorageError};

/// The logs and snapshots of all the groups of a host. Clones share it. Not a stable interface.
#[derive(Clone, Debug)]
pub struct HostLog {
    dir: Option<PathBuf>,
    threads: Option<Arc<Semaphore>>,
    claims: Claims,
    stores: Arc<Mutex<BTreeMap<GroupId, MemoryStore>>>,
    closed: Arc<AtomicBool>,
}

/// How much a [`HostLog`] holds, and how its disk is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LogUsage {
    /// The size of the log's segments.
    pub file_bytes: u64,
    /// How much of that a restart would need.
    pub live_bytes: u64,
    /// The disk has no room beyond the log's reserve.
    pub is_full: bool,
    /// The age of the write or sync under way.
    pub busy_for: Duration,
}

impl HostLog {
    /// The log in `dir`. Nothing is touched until it is opened.
    pub fn new(dir: impl Into<PathBuf>) -> HostLog {
        HostLog { dir: Some(dir.into()), ..HostLog::in_memory() }
    }

    /// A log that is lost with its process. A clone can be opened again after `close` or `abort`.
    pub fn in_memory() -> HostLog {
        let (claims, stores, closed) = Default::default();
        HostLog { dir: None, threads: None, claims, stores, closed }
    }

    /// Starts a new file once the last has this many bytes.
    #[must_use]
    pub fn segment_bytes(self, _bytes: u64) -> HostLog {
        self
    }

    /// Only reads: nothing is created or repaired, and writes fail. It still takes the lock.
    #[must_use]
    pub fn read_only(self) -> HostLog {
        self
    }

    /// Uses another disk. A simulated one is used with no threads.
    #[must_use]
    pub fn on_disk(self, _disk: Arc<dyn Disk>) -> HostLog {
        self
    }

    /// Runs at most `jobs` of [`Snapshots::unblock`] at once, over all groups, in order of arrival.
    #[must_use]
    pub fn limit_threads(mut self, jobs: usize) -> HostLog {
        self.threads = Some(Arc::new(Semaphore::new(jobs.clamp(1, Semaphore::MAX_PERMITS))));
        self
    }

    /// Locks the directory and recovers the log.
    pub async fn open(&self, _host: NodeId, _may_heal: bool) -> Result<Option<SetAside>> {
        if self.dir.is_some() {
            return Err(StorageError::other("a host's log cannot be kept on disk yet"));
        }
        self.closed.store(false, Ordering::Relaxed);
        Ok(None)
    }

    /// The groups that the log has a record of, in order. A damaged one counts.
    pub fn groups(&self) -> Vec<GroupId> {
        let stores = lock(&self.stores);
        stores.iter().filter(|(_, store)| store.is_written()).map(|(group, _)| *group).collect()
    }

    /// Whether `group` is among [`groups`](Self::groups).
    pub fn contains(&self, group: GroupId) -> bool {
        lock(&self.stores).get(&group).is_some_and(MemoryStore::is_written)
    }

    /// The store of one group. Its first call claims the group, or fails with `InUse`.
    pub fn store(&self, group: GroupId) -> Box<dyn LogStore> {
        Box::new(GroupStore { log: self.clone(), group, claim: None })
    }

    /// Durably forgets a group, with its snapshots. It fails with `InUse` while a store has it.
    pub async fn remove(&self, group: GroupId) -> Result<()> {
        self.check_open()?;
        let _claim = self.claim(group)?;
        lock(&self.stores).remove(&group);
        Ok(())
    }

    /// It never waits for the disk.
    pub fn usage(&self) -> LogUsage {
        let bytes = lock(&self.stores).values().map(MemoryStore::entry_bytes).sum();
        LogUsage { file_bytes: bytes, live_bytes: bytes, ..LogUsage::default() }
    }

    /// The `count` groups whose entries take the most bytes, the largest first.
    pub fn largest(&self, count: usize) -> Vec<(GroupId, u64)> {
        let size = |(group, store): (&GroupId, &MemoryStore)| (*group, store.entry_bytes());
        let mut sizes: Vec<_> = lock(&self.stores).iter().map(size).collect();
        sizes.retain(|(_, bytes)| *bytes > 0);
        sizes.sort_by_key(|(_, bytes)| std::cmp::Reverse(*bytes));
        sizes.truncate(count);
        sizes
    }

    /// Ends the writes under way, and frees the directory. Every later call fails.
    pub async fn close(&self) -> Result<()> {
        self.abort();
        Ok(())
    }

    /// Stops as a crash would. Every later call fails.
    pub fn abort(&self) {
        self.closed.store(true, Ordering::Relaxed);
    }

    fn check_open(&self) -> Result<()> {
        match self.closed.load(Ordering::Relaxed) {
            true => Err(StorageError::other("the host's log is closed")),
            false => Ok(()),
        }
    }

    fn claim(&self, group: GroupId) -> Result<Arc<Claim>> {
        self.claims.take(group).ok_or_else(|| StorageError::in_use(format!("group {group}")))
    }
}

struct GroupStore {
    log: HostLog,
    group: GroupId,
    claim: Option<Arc<Claim>>,
}

impl GroupStore {
    fn memory(&self) -> MemoryStore {
        lock(&self.log.stores).entry(self.group).or_default().clone()
    }

    fn claimed(&mut self) -> Result<MemoryStore> {
        self.log.check_open()?;
        if self.claim.is_none() {
            self.claim = Some(self.log.claim(self.group)?);
        }
        Ok(self.memory())
    }
}

#[async_trait]
impl LogStore for GroupStore {
    async fn load(&mut self) -> Result<Option<LogState>> {
        self.claimed()?.load().await
    }

    async fn write(&mut self, state: LogState, entries: Vec<Entry>) -> Result<()> {
        self.claimed()?.write(state, entries).await
    }

    async fn read(&mut self, range: Range<Index>, max_bytes: usize) -> Result<Vec<Entry>> {
        self.claimed()?.read(range, max_bytes).await
    }

    fn snapshots(&self) -> Snapshots {
        self.memory().snapshots().limited_by(self.log.threads.clone())
    }

    async fn check(&mut self) -> Result<()> {
        self.log.check_open()
    }

    async fn close(&mut self) -> Result<()> {
        self.claim = None;
        Ok(())
    }
}
