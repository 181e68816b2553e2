//! The snapshot files of one node. `docs/disk-format.md` describes their bytes.
//!
//! A snapshot is made by the node's own `writer`, or is `incoming` from another node. Either way it
//! grows as a `partial` file under a temporary name. It is then synced and renamed, and never
//! changes again. So a crash leaves a whole `file` under the final name, or none.
//!
//! The log's state says which snapshot is current. The node names a new one there only once its
//! file is durable, and deletes the older ones after that. So the snapshot that a restart needs
//! exists.
//!
//! A partly received file outlives a restart, though it may then have a torn end. That is safe: its
//! name holds the size and checksum of the whole, and every block is verified before the rename.

mod file;
mod host_backup;
mod incoming;
mod partial;
mod writer;

use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;

use raft_proto::{Index, LogId};
use tokio::sync::Semaphore;

pub use self::file::{SnapshotFile, SnapshotHeader, SnapshotId};
pub use self::host_backup::{GroupList, HostBackup, HostBackupWriter, ListedGroup};
pub use self::incoming::IncomingSnapshot;
use self::partial::PartialFile;
pub use self::writer::SnapshotWriter;
use crate::StorageError;
use crate::disk::{Disk, Mode, OsDisk, PlainDisk, descriptors};
use crate::error::{Context, Result};

const WHOLE: &str = "snap";
const BUILDING: &str = "tmp";
const RECEIVING: &str = "part";

/// The place where one node keeps its snapshots.
///
/// A [`LogStore`](crate::LogStore) only has to make one; the node does the rest.
#[derive(Clone, Debug)]
pub struct Snapshots {
    disk: Arc<dyn Disk>,
    dir: Arc<PathBuf>,
    /// Shared by the groups of a host, to bound the jobs that run at once.
    threads: Option<Arc<Semaphore>>,
}

fn file_name(last: LogId, suffix: &str) -> String {
    format!("raft-{:016}-{}.{suffix}", last.index.0, last.term)
}

fn partial_suffix(size: u64, checksum: u32) -> String {
    format!("{size}-{checksum:08x}.{RECEIVING}")
}

/// The index and the kind that a file's name stands for.
///
/// Only a name that we would write counts, or a backup called `raft-2026-12-18.snap` would be
/// deleted as an old snapshot.
fn parse(name: &str) -> Option<(Index, &str)> {
    let (stem, suffix) = name.strip_prefix("raft-")?.split_once('.')?;
    let (index, term) = stem.split_once('-')?;
    let last = LogId::new(term.parse::<u64>().ok()?, index.parse::<u64>().ok()?);
    let (kind, exact) = match suffix.split_once('.') {
        Some((id, RECEIVING)) => {
            let (size, checksum) = id.split_once('-')?;
            (RECEIVING, partial_suffix(size.parse().ok()?, u32::from_str_radix(checksum, 16).ok()?))
        }
        None if [WHOLE, BUILDING].contains(&suffix) => (suffix, suffix.to_owned()),
        _ => return None,
    };
    (name == file_name(last, &exact)).then_some((last.index, kind))
}

pub(crate) fn finished_name(last: LogId) -> String {
    file_name(last, WHOLE)
}

pub(crate) fn is_ours(name: &str) -> bool {
    parse(name).is_some()
}

pub(crate) fn is_finished(name: &str) -> bool {
    parse(name).is_some_and(|(_, kind)| kind == WHOLE)
}

impl Snapshots {
    /// Keeps snapshots in `dir`, which is created when first needed. Other files are left alone.
    pub fn in_dir(dir: impl Into<PathBuf>) -> Snapshots {
        Snapshots::on_disk(Arc::new(OsDisk), OsDisk::anchor(&dir.into()))
    }

    /// Keeps snapshots in memory.
    pub fn in_memory() -> Snapshots {
        Snapshots::on_disk(Arc::new(PlainDisk::default()), "memory".into())
    }

    pub(crate) fn on_disk(disk: Arc<dyn Disk>, dir: PathBuf) -> Snapshots {
        Snapshots { disk, dir: Arc::new(dir), threads: None }
    }

    pub(crate) fn limited_by(self, threads: Option<Arc<Semaphore>>) -> Snapshots {
        Snapshots { threads, ..self }
    }
}

/// What the node does with them. These block, so they are called inside `unblock`.
#[doc(hidden)]
impl Snapshots {
    /// Runs `work` on a thread that may block. Dropping the future does not stop it.
    pub async fn unblock<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let permit = match &self.threads {
            Some(threads) => threads.clone().acquire_owned().await.ok(),
            None => None,
        };
        // The job keeps its place until it ends, though its caller may be gone.
        let work = move || {
            let _permit = permit;
            work()
        };
        if let Some(pause) = self.disk.pause() {
            pause.await;
            return work();
        }
        match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
            Ok(value) => value,
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            // The runtime is ending, and is about to drop this task too.
            Err(Err(_)) => std::future::pending().await,
        }
    }

    fn path(&self, last: LogId, suffix: &str) -> PathBuf {
        self.dir.join(file_name(last, suffix))
    }

    pub(crate) fn finished_path(&self, last: LogId) -> PathBuf {
        self.path(last, WHOLE)
    }

    fn ensure_dir(&self) -> Result<()> {
        let created = descriptors::wait_for(|| self.disk.create_dir(&self.dir));
        created.doing("create", &self.dir).map(drop)
    }

    /// Starts a new snapshot.
    pub fn create(&self, header: &SnapshotHeader) -> Result<SnapshotWriter> {
        self.ensure_dir()?;
        let (disk, last) = (self.disk.clone(), header.meta.last);
        let out = PartialFile::create(disk, self.path(last, BUILDING), self.finished_path(last))?;
        SnapshotWriter::new(out, header)
    }

    /// Opens the snapshot through `last`. If it is missing, that is corruption.
    pub fn open(&self, last: LogId) -> Result<SnapshotFile> {
        let path = self.finished_path(last);
        let file = SnapshotFile::parse(self.disk.open(&path, Mode::Read).expecting(&path)?, &path)?;
        if file.id().last != last {
            return Err(StorageError::corrupt(path, format!("it covers {}", file.id().last)));
        }
        Ok(file)
    }

    /// Starts or resumes receiving a snapshot, and deletes any other that is partly received.
    pub fn receive(&self, id: SnapshotId) -> Result<IncomingSnapshot> {
        self.ensure_dir()?;
        let path = self.path(id.last, &partial_suffix(id.size, id.checksum));
        self.delete(|other, _, kind| kind == RECEIVING && *other != path)?;
        let part = PartialFile::resume(self.disk.clone(), path, self.finished_path(id.last))?;
        Ok(IncomingSnapshot::new(id, part))
    }

    /// Deletes the snapshots that the one through `keep` has superseded.
    pub fn prune(&self, keep: LogId) -> Result<()> {
        self.delete(|_, index, kind| match kind {
            WHOLE => index < keep.index,
            _ => kind == RECEIVING && index <= keep.index,
        })
    }

    /// At start, deletes what a crash left behind: all but `keep` and a newer partial one.
    pub fn clean(&self, keep: Option<LogId>) -> Result<()> {
        let (kept, through) =
            (keep.map(|last| self.finished_path(last)), keep.unwrap_or_default().index);
        self.delete(|path, index, kind| {
            Some(path) != kept.as_ref() && (kind != RECEIVING || index <= through)
        })
    }

    fn delete(&self, unwanted: impl Fn(&PathBuf, Index, &str) -> bool) -> Result<()> {
        let names = match descriptors::wait_for(|| self.disk.list(&self.dir)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            names => names.doing("list", &self.dir)?,
        };
        for name in names {
            let path = self.dir.join(&name);
            if parse(&name).is_some_and(|(index, kind)| unwanted(&path, index, kind)) {
                self.disk.remove(&path).doing("delete", &path)?;
            }
        }
        Ok(())
    }
}
