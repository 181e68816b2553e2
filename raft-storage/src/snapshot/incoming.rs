//! A snapshot that is arriving from another node.

use super::file::{SnapshotFile, SnapshotId};
use super::partial::PartialFile;
use crate::StorageError;
use crate::error::Result;

/// The first part of a snapshot file. Dropping it keeps that part for a later try.
///
/// After any error the part is deleted: it may be damaged, or be what filled the disk.
#[derive(Debug)]
pub struct IncomingSnapshot {
    id: SnapshotId,
    part: PartialFile,
}

impl IncomingSnapshot {
    pub(super) fn new(id: SnapshotId, part: PartialFile) -> IncomingSnapshot {
        IncomingSnapshot { id, part }
    }

    /// How many bytes have arrived.
    pub fn received(&self) -> u64 {
        self.part.size
    }

    /// Adds the next bytes of the file.
    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        let appended = match self.part.size + bytes.len() as u64 <= self.id.size {
            true => self.part.append(bytes),
            false => Err(StorageError::corrupt(&self.part.path, "it is longer than was announced")),
        };
        appended.inspect_err(|_| self.part.remove())
    }

    /// Checks the whole file, and makes it durable under its final name.
    pub fn finish(self) -> Result<SnapshotFile> {
        let finish = || {
            let file = SnapshotFile::parse(self.part.file.clone(), &self.part.path)?;
            if file.id() != self.id {
                return Err(StorageError::corrupt(&self.part.path, "it is not the one announced"));
            }
            file.verify()?;
            self.part.publish()
        };
        finish().inspect_err(|_| self.part.remove())
    }
}
