//! One write-ahead log for all the groups of a host. `docs/disk-format.md` describes its files.
//!
//! It keeps the three rules of a lone node's `wal`, and shares its manifest and its framing. What
//! differs is the `record`: one holds the writes of every group that was waiting, each as parts
//! with checksums of their own. So all groups share a sync, and damage to a part harms one group.
//!
//! | Module | Job |
//! |---|---|
//! | `store` | One group's [`LogStore`]. |
//! | `open` | The lock and the threads. |
//! | `queue`, `writer` | Which writes go into the next record; cleaning. |
//! | `log`, `files`, `reserve` | The segments, and room on a full disk. |
//! | `catalog`, `parts` | Where each group's data is, and reading it. |
//! | `snapshots` | Small snapshots in the log, and large ones beside it. |
//! | `recovery`, `aside` | Reading the log at start, and replacing what is damaged. |
//! | `rebuilding` | The marker of `raftctl`'s unfinished work. |

mod aside;
mod catalog;
mod claims;
mod files;
pub(crate) mod fuzz;
mod log;
mod memory;
mod open;
mod parts;
mod queue;
mod rebuilding;
mod record;
mod recovery;
mod reserve;
mod snapshots;
mod store;
mod writer;

use std::cmp::Reverse;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use raft_proto::{GroupId, NodeId};
use tokio::sync::Semaphore;

pub(crate) use self::files::is_ours;
use self::memory::{MemoryGroupStore, MemoryLog};
use self::open::{OpenLog, Request};
use self::queue::End;
pub use self::rebuilding::Rebuild;
use self::store::GroupStore;
use crate::disk::{Disk, OsDisk, lock};
use crate::error::Result;
use crate::kind::Kind;
use crate::wal::settings::Settings;
use crate::{LogStore, SetAside, StorageError};

/// The logs and snapshots of all the groups of a host. Clones share it. Not a stable interface.
///
/// After a failed write or sync, every call of every group fails. On a full disk, writes wait, except
/// that the first of a replica fails.
#[derive(Clone, Debug)]
pub struct HostLog {
    backend: Backend,
    threads: Option<Arc<Semaphore>>,
}

#[derive(Clone, Debug)]
enum Backend {
    Memory(Arc<MemoryLog>),
    Disk(Arc<DiskLog>),
}

#[derive(Clone, Debug)]
struct DiskLog {
    /// The directory as it was given, which may be a relative path.
    given: PathBuf,
    settings: Settings,
    rebuild: Option<Rebuild>,
    open: Arc<Mutex<Option<Arc<OpenLog>>>>,
}

/// How much a [`HostLog`] holds, and how its disk is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LogUsage {
    /// The size of the records in the log's segments.
    pub file_bytes: u64,
    /// How much of that a restart would need. It errs on the high side.
    pub live_bytes: u64,
    /// The disk has no room beyond the log's reserve.
    pub is_full: bool,
    /// The age of the write or sync under way.
    pub busy_for: Duration,
}

fn closed() -> StorageError {
    StorageError::other("the host's log is not open")
}

fn default_settings(dir: &Path) -> Settings {
    let (dir, disk) = (OsDisk::anchor(dir), Arc::new(OsDisk));
    Settings { dir, disk, segment_bytes: 16 << 20, read_only: false, inline: false }
}

impl DiskLog {
    fn opened(&self) -> Option<Arc<OpenLog>> {
        lock(&self.open).clone()
    }
}

impl HostLog {
    /// The log in `dir`. Nothing is touched until it is opened.
    pub fn new(dir: impl Into<PathBuf>) -> HostLog {
        let given = dir.into();
        let log = DiskLog {
            settings: default_settings(&given),
            given,
            rebuild: None,
            open: Arc::default(),
        };
        HostLog { backend: Backend::Disk(Arc::new(log)), threads: None }
    }

    /// A log that is lost with its process. A clone can be opened again after `close` or `abort`.
    pub fn in_memory() -> HostLog {
        HostLog { backend: Backend::Memory(Arc::default()), threads: None }
    }

    /// The host whose log is in `dir`, or `None` if that is not a host's directory. It blocks.
    pub fn owner_of(dir: &Path) -> Result<Option<NodeId>> {
        if !dir.is_dir() || Kind::of(&OsDisk, dir)? != Some(Kind::Host) {
            return Ok(None);
        }
        let owner = aside::salvage_owner(&default_settings(dir))?;
        let unknown = || StorageError::corrupt(dir, "nothing in it says which host it belongs to");
        Ok(Some(owner.ok_or_else(unknown)?.replica.id))
    }

    fn configure(mut self, change: impl FnOnce(&mut DiskLog)) -> HostLog {
        if let Backend::Disk(log) = &mut self.backend {
            change(Arc::make_mut(log));
        }
        self
    }

    /// Keeps each file within this many bytes, unless one record is larger. Default 16 MiB, and at
    /// most 1 GiB. The reserve for a full disk is twice this.
    #[must_use]
    pub fn segment_bytes(self, bytes: u64) -> HostLog {
        self.configure(|log| log.settings.segment_bytes = bytes.min(1 << 30))
    }

    /// Only reads: nothing is created or repaired, and writes fail. It still takes the lock.
    #[must_use]
    pub fn read_only(self) -> HostLog {
        self.configure(|log| log.settings.read_only = true)
    }

    /// Opens a directory even if this work is unfinished there. See [`mark`](Self::mark). No write
    /// then waits for room on a full disk, since nothing runs that could make any.
    #[must_use]
    pub fn resuming(self, rebuild: Rebuild) -> HostLog {
        self.configure(|log| log.rebuild = Some(rebuild))
    }

    /// Durably records that this work is under way, or that none is. Until then, the directory opens
    /// only for [`resuming`](Self::resuming) it. It blocks.
    pub fn mark(&self, rebuild: Option<Rebuild>) -> Result<()> {
        let Backend::Disk(log) = &self.backend else { return Ok(()) };
        log.opened().ok_or_else(closed)?.check_writable()?;
        rebuilding::write(&log.settings, rebuild)
    }

    /// What was last passed to [`mark`](Self::mark). It blocks.
    pub fn marked(&self) -> Result<Option<Rebuild>> {
        let Backend::Disk(log) = &self.backend else { return Ok(None) };
        rebuilding::read(&log.settings)
    }

    /// Uses another disk. On a simulated one there are no threads, and the writer is a task.
    #[must_use]
    pub fn on_disk(self, disk: Arc<dyn Disk>) -> HostLog {
        self.configure(|log| (log.settings.disk, log.settings.dir) = (disk, log.given.clone()))
    }

    /// Runs at most `jobs` of `Snapshots::unblock` at once, over all groups, in order of arrival.
    #[must_use]
    pub fn limit_threads(mut self, jobs: usize) -> HostLog {
        self.threads = Some(Arc::new(Semaphore::new(jobs.clamp(1, Semaphore::MAX_PERMITS))));
        self
    }

    /// Locks the directory and recovers the log.
    ///
    /// Damage to a group is reported by that group's `load`. Damage that cannot be confined to
    /// groups is an error, unless the host `may_heal`. Then every file is set aside, and the log
    /// holds only [`GroupId::DIRECTORY`], as a damaged group whose `set_aside` keeps its cluster.
    pub async fn open(&self, host: NodeId, may_heal: bool) -> Result<Option<SetAside>> {
        match &self.backend {
            Backend::Memory(log) => {
                log.open();
                Ok(None)
            }
            Backend::Disk(log) => {
                let (open, aside) = OpenLog::open(
                    log.settings.clone(),
                    Request { host, may_heal, rebuild: log.rebuild },
                )
                .await?;
                *lock(&log.open) = Some(Arc::new(open));
                Ok(aside)
            }
        }
    }

    /// Asks whichever kind of log this is. One on disk that is not open holds nothing.
    fn ask<T: Default>(
        &self,
        memory: impl FnOnce(&MemoryLog) -> T,
        disk: impl FnOnce(&OpenLog) -> T,
    ) -> T {
        match &self.backend {
            Backend::Memory(log) => memory(log),
            Backend::Disk(log) => log.opened().map(|log| disk(&log)).unwrap_or_default(),
        }
    }

    /// The groups that the log has a record of, in order. A damaged one counts.
    pub fn groups(&self) -> Vec<GroupId> {
        self.ask(MemoryLog::groups, |log| log.parts.catalog().groups().map(|(id, _)| id).collect())
    }

    /// Whether `group` is among [`groups`](Self::groups).
    pub fn contains(&self, group: GroupId) -> bool {
        self.ask(|log| log.contains(group), |log| log.parts.catalog().group(group).is_some())
    }

    /// The groups in which damage has been found, and not yet set aside. It never waits for the disk.
    pub fn damaged(&self) -> Vec<GroupId> {
        self.ask(|_| Vec::new(), |log| log.parts.damaged_groups())
    }

    /// The store of one group. Its first call claims the group, or fails with `InUse`. The claim
    /// lasts until the store is closed, or is dropped and its call under way has ended.
    pub fn store(&self, group: GroupId) -> Box<dyn LogStore> {
        let threads = self.threads.clone();
        match &self.backend {
            Backend::Memory(log) => Box::new(MemoryGroupStore::new(log.clone(), group, threads)),
            Backend::Disk(log) => Box::new(GroupStore::new(log.clone(), group, threads)),
        }
    }

    /// Durably forgets a group, with its snapshots. It fails with `InUse` while a store has it.
    pub async fn remove(&self, group: GroupId) -> Result<()> {
        match &self.backend {
            Backend::Memory(log) => log.remove(group),
            Backend::Disk(log) => log.opened().ok_or_else(closed)?.remove(group).await,
        }
    }

    /// It never waits for the disk.
    pub fn usage(&self) -> LogUsage {
        self.ask(MemoryLog::usage, OpenLog::usage)
    }

    /// The `count` groups whose entries take the most bytes, the largest first.
    pub fn largest(&self, count: usize) -> Vec<(GroupId, u64)> {
        let mut sizes = self.ask(MemoryLog::entry_bytes, |log| log.parts.catalog().entry_bytes());
        sizes.retain(|(_, bytes)| *bytes > 0);
        sizes.sort_by_key(|(_, bytes)| Reverse(*bytes));
        sizes.truncate(count);
        sizes
    }

    /// Lets the record under way end, and frees the directory. All other calls fail.
    pub async fn close(&self) -> Result<()> {
        match self.take_open() {
            Some(log) => log.close().await,
            None => Ok(()),
        }
    }

    /// Stops as a crash would. Every later call fails, and the directory is free once the stores
    /// that were in use have been dropped.
    pub fn abort(&self) {
        if let Some(log) = self.take_open() {
            log.end(End::Aborted);
        }
    }

    fn take_open(&self) -> Option<Arc<OpenLog>> {
        match &self.backend {
            Backend::Memory(log) => {
                log.close();
                None
            }
            Backend::Disk(log) => lock(&log.open).take(),
        }
    }
}
