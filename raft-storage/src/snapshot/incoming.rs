//! A snapshot that is arriving from another node.

use std::io::ErrorKind;
use std::path::PathBuf;

use super::writer::Growing;
use super::{SnapshotFile, SnapshotId, Snapshots};
use crate::StorageError;
use crate::disk::Mode;
use crate::error::{Context, Result};

/// The first part of a snapshot file. Dropping it keeps that part for a later try.
///
/// After any error the part is deleted: it may be damaged, or be what filled the disk.
#[derive(Debug)]
pub struct IncomingSnapshot {
    home: Snapshots,
    id: SnapshotId,
    part: Growing,
}

impl IncomingSnapshot {
    pub(super) fn new(home: Snapshots, id: SnapshotId, path: PathBuf) -> Result<IncomingSnapshot> {
        let open = || {
            let file = match home.open_file(&path, Mode::Write) {
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    home.open_file(&path, Mode::Create)?
                }
                file => file?,
            };
            file.size().map(|size| (file, size))
        };
        let (file, size) = open().doing("open", &path)?;
        Ok(IncomingSnapshot { home, id, part: Growing::new(file, path, size) })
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
        self.discard_on_error(appended)
    }

    /// Checks the whole file, and makes it durable under its final name.
    pub fn finish(self) -> Result<SnapshotFile> {
        let finish = || {
            let file = SnapshotFile::parse(self.part.file.clone(), &self.part.path)?;
            if file.id() != self.id {
                return Err(StorageError::corrupt(&self.part.path, "it is not the one announced"));
            }
            file.verify()?;
            self.part.publish(&self.home, self.id.last)
        };
        self.discard_on_error(finish())
    }

    fn discard_on_error<T>(&self, outcome: Result<T>) -> Result<T> {
        outcome.inspect_err(|_| drop(self.home.disk.remove(&self.part.path)))
    }
}
