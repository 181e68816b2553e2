//! The manifest: which segments make up the log, and how far the last is known to be synced.
//!
//! It is rewritten in place after every sync, and fits in one sector, so a power loss leaves an
//! old or a new one. It is what tells a torn tail from damage, and a deleted segment from none.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::Identity;
use crate::disk::{Disk, File, Mode, publish};
use crate::error::{Context, Result};
use crate::header::{self, Magic};

pub(super) const NAME: &str = "raft.manifest";
const MAGIC: &Magic = b"RAFTMANI";

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Extent {
    pub(super) first: u64,
    /// One more than the number of the last segment.
    pub(super) end: u64,
    /// The last segment is synced through this offset, at least.
    pub(super) synced: u64,
    /// A second copy, so that a damaged store still shows whose it is.
    pub(super) owner: Option<Identity>,
}

#[derive(Debug)]
pub(super) struct Manifest {
    file: Arc<dyn File>,
    path: PathBuf,
    pub(super) extent: Extent,
}

/// Replaces a small file in one step.
pub(super) fn replace(disk: &dyn Disk, path: &Path, bytes: &[u8]) -> Result<()> {
    let temporary = path.with_added_extension("tmp");
    let write = || {
        let file = disk.open(&temporary, Mode::Create)?;
        file.write_at(0, bytes)?;
        publish(disk, &*file, &temporary, path)
    };
    write().doing("write", path)
}

impl Manifest {
    pub(super) fn create(disk: &dyn Disk, dir: &Path) -> Result<()> {
        // Padded, so that rewriting it never changes its length.
        let mut bytes = header::encode(MAGIC, &Extent::default());
        bytes.resize(128, 0);
        replace(disk, &dir.join(NAME), &bytes)
    }

    pub(super) fn open(disk: &dyn Disk, dir: &Path, mode: Mode) -> Result<Manifest> {
        let path = dir.join(NAME);
        let file = disk.open(&path, mode).expecting(&path)?;
        let (extent, _) = header::read(&*file, &path, MAGIC)?;
        Ok(Manifest { file, path, extent })
    }

    /// Survives the death of the process, and costs no sync.
    pub(super) fn note(&self) -> Result<()> {
        self.file.write_at(0, &header::encode(MAGIC, &self.extent)).doing("write", &self.path)
    }

    pub(super) fn sync(&self) -> Result<()> {
        self.note()?;
        self.file.sync().doing("sync", &self.path)
    }
}
