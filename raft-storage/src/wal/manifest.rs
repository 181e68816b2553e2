//! The manifest: which segments make up the log, and how far the last is known to be synced.
//!
//! It is what tells a torn tail from damage, and a deleted segment from none. It is rewritten in
//! place after every sync, with no sync of its own, and the kernel may be writing the page out at
//! that moment. So there are two copies, in two sectors, which are rewritten in turn.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::Identity;
use crate::disk::{Disk, File, Mode, parent, publish};
use crate::error::{Context, Result, file_lost};
use crate::header::{self, Magic};

pub(crate) const NAME: &str = "raft.manifest";
pub(crate) const MAGIC: &Magic = b"RAFTMANI";
pub(crate) const SECTOR: usize = 512;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Extent {
    pub(crate) first: u64,
    /// One more than the number of the last segment.
    pub(crate) end: u64,
    /// The last segment is synced through this offset, at least.
    pub(crate) synced: u64,
    /// A second copy, so that a damaged store still shows whose it is.
    pub(crate) owner: Option<Identity>,
}

#[derive(Debug)]
pub(crate) struct Manifest {
    file: Arc<dyn File>,
    path: PathBuf,
    version: u32,
    pub(crate) extent: Extent,
    /// The copy to rewrite next.
    turn: usize,
}

/// Replaces a small file in one step.
pub(crate) fn replace(disk: &dyn Disk, path: &Path, bytes: &[u8]) -> Result<()> {
    let temporary = path.with_added_extension("tmp");
    let write = || {
        let file = disk.open(&temporary, Mode::Create)?;
        file.write_at(0, bytes)?;
        publish(disk, &*file, &temporary, path)
    };
    write().doing("write", path)
}

impl Manifest {
    pub(crate) fn create(
        disk: &dyn Disk,
        dir: &Path,
        version: u32,
        owner: Option<Identity>,
    ) -> Result<()> {
        // Padded, so that rewriting it never changes its length.
        let mut copy = header::encode_as(MAGIC, version, &Extent { owner, ..Extent::default() });
        copy.resize(SECTOR, 0);
        replace(disk, &dir.join(NAME), &copy.repeat(2))?;
        // Whoever made the directory may not have synced its name. The parent may be unreadable.
        let _ = disk.sync_dir(parent(dir));
        Ok(())
    }

    pub(crate) fn open(disk: &dyn Disk, dir: &Path, version: u32, mode: Mode) -> Result<Manifest> {
        let path = dir.join(NAME);
        let file = disk.open(&path, mode).expecting(&path)?;
        let read = |at: usize| {
            header::read_as(&*file, at as u64, &path, MAGIC, version).map(|(copy, _)| copy)
        };
        let age = |copy: &Extent| (copy.end, copy.first, copy.synced);
        let (extent, turn) = match (read(0), read(SECTOR)) {
            (Ok(first), Ok(second)) if age(&first) > age(&second) => (first, 1),
            (Ok(_), Ok(second)) => (second, 0),
            (Err(error), _) | (_, Err(error)) if !error.is_corruption() => return Err(error),
            (Ok(first), Err(_)) => (first, 1),
            (Err(_), second) => (second?, 0),
        };
        Ok(Manifest { file, path, version, extent, turn })
    }

    fn encode(&self) -> Vec<u8> {
        header::encode_as(MAGIC, self.version, &self.extent)
    }

    /// Survives the death of the process, and costs no sync.
    pub(crate) fn note(&mut self) -> Result<()> {
        let (offset, bytes) = (self.turn * SECTOR, self.encode());
        self.turn ^= 1;
        self.file.write_at(offset as u64, &bytes).doing("write", &self.path)
    }

    /// Checks that the copy which was written last is still there.
    pub(crate) fn check(&self) -> Result<()> {
        let written = self.encode();
        let (offset, mut found) = ((self.turn ^ 1) * SECTOR, vec![0; written.len()]);
        self.file.read_at(offset as u64, &mut found).doing("read", &self.path)?;
        if found == written { Ok(()) } else { Err(file_lost(&self.path, "overwritten")) }
    }

    /// Both copies are written, so that either names every segment.
    pub(crate) fn sync(&mut self) -> Result<()> {
        self.note()?;
        self.note()?;
        self.file.sync().doing("sync", &self.path)
    }
}
