//! A snapshot file under a temporary name, while it is written or received.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;

use super::file::{SYNC_BYTES, SnapshotFile};
use crate::StorageError;
use crate::disk::{Disk, File, Mode, descriptors, publish};
use crate::error::{Context, Result};

/// It only grows, and is synced as it does.
#[derive(Debug)]
pub(super) struct PartialFile {
    disk: Arc<dyn Disk>,
    pub(super) file: Arc<dyn File>,
    pub(super) path: PathBuf,
    final_path: PathBuf,
    pub(super) size: u64,
    /// A caller that ignores an error must not end up with a file that lacks a part.
    failed: bool,
}

impl PartialFile {
    pub(super) fn create(disk: Arc<dyn Disk>, path: PathBuf, final_path: PathBuf) -> Result<Self> {
        let file = descriptors::wait_for(|| disk.open(&path, Mode::Create));
        let file = file.doing("create", &path)?;
        Ok(PartialFile { disk, file, path, final_path, size: 0, failed: false })
    }

    /// Goes on from the end of the file, which is created if there is none.
    pub(super) fn resume(disk: Arc<dyn Disk>, path: PathBuf, final_path: PathBuf) -> Result<Self> {
        let open = |mode| descriptors::wait_for(|| disk.open(&path, mode));
        let file = match open(Mode::Write) {
            Err(error) if error.kind() == ErrorKind::NotFound => open(Mode::Create),
            file => file,
        };
        let file = file.doing("open", &path)?;
        let size = file.size().doing("open", &path)?;
        Ok(PartialFile { disk, file, path, final_path, size, failed: false })
    }

    pub(super) fn append(&mut self, bytes: &[u8]) -> Result<()> {
        if std::mem::replace(&mut self.failed, true) {
            return Err(StorageError::other("an earlier write to the snapshot failed"));
        }
        self.file.write_at(self.size, bytes).doing("write", &self.path)?;
        let end = self.size + bytes.len() as u64;
        if end / SYNC_BYTES > self.size / SYNC_BYTES {
            self.file.sync().doing("sync", &self.path)?;
        }
        (self.size, self.failed) = (end, false);
        Ok(())
    }

    /// Makes the file durable under its final name.
    pub(super) fn publish(&self) -> Result<SnapshotFile> {
        let PartialFile { disk, file, path, final_path, .. } = self;
        publish(&**disk, &**file, path, final_path).doing("finish", final_path)?;
        SnapshotFile::parse(file.clone(), final_path)
    }

    pub(super) fn remove(&self) {
        let _ = self.disk.remove(&self.path);
    }
}
