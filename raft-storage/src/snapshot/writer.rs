//! Writes a new snapshot file.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use raft_proto::LogId;

use super::file::{BLOCK_BYTES, MAGIC, PREFIX_BYTES, chain, trailer};
use super::{BUILDING, SYNC_BYTES, SnapshotFile, SnapshotHeader, Snapshots};
use crate::StorageError;
use crate::disk::{File, Mode, publish};
use crate::error::{Context, Result};
use crate::header;

/// A file that only grows, and is synced as it does.
#[derive(Debug)]
pub(super) struct Growing {
    pub(super) file: Arc<dyn File>,
    pub(super) path: PathBuf,
    pub(super) size: u64,
    /// A caller that ignores an error must not end up with a file that lacks a part.
    failed: bool,
}

impl Growing {
    pub(super) fn new(file: Arc<dyn File>, path: PathBuf, size: u64) -> Growing {
        Growing { file, path, size, failed: false }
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

    pub(super) fn publish(&self, home: &Snapshots, last: LogId) -> Result<SnapshotFile> {
        let path = home.finished_path(last);
        publish(&*home.disk, &*self.file, &self.path, &path).doing("finish", &path)?;
        SnapshotFile::parse(self.file.clone(), &path)
    }
}

/// Takes the body of a new snapshot. Dropped unfinished, it leaves no file.
#[derive(Debug)]
pub struct SnapshotWriter {
    home: Snapshots,
    last: LogId,
    out: Growing,
    sum: u32,
    /// Room for a block's prefix, then its data so far.
    block: Vec<u8>,
}

impl SnapshotWriter {
    pub(super) fn new(home: Snapshots, header: &SnapshotHeader) -> Result<SnapshotWriter> {
        let (last, head) = (header.meta.last, header::encode(MAGIC, header));
        let path = home.path(last, BUILDING);
        let out =
            Growing::new(home.open_file(&path, Mode::Create).doing("create", &path)?, path, 0);
        let (sum, block) = (header::word(&head, 16), vec![0; PREFIX_BYTES]);
        let mut writer = SnapshotWriter { home, last, out, sum, block };
        writer.out.append(&head).map(|()| writer)
    }

    fn write_block(&mut self) -> Result<()> {
        let (prefix, data) = self.block.split_at_mut(PREFIX_BYTES);
        if !data.is_empty() {
            self.sum = chain(self.sum, data);
            prefix[..4].copy_from_slice(&(data.len() as u32).to_le_bytes());
            prefix[4..].copy_from_slice(&self.sum.to_le_bytes());
            self.out.append(&self.block)?;
            self.block.truncate(PREFIX_BYTES);
        }
        Ok(())
    }

    /// Makes the file durable under its final name.
    pub fn finish(mut self) -> Result<SnapshotFile> {
        self.write_block()?;
        self.out.append(&trailer(self.out.size, self.sum))?;
        self.out.publish(&self.home, self.last)
    }
}

impl Write for SnapshotWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.block.len() == PREFIX_BYTES + BLOCK_BYTES {
            self.write_block().map_err(io::Error::other)?;
        }
        let count = bytes.len().min(PREFIX_BYTES + BLOCK_BYTES - self.block.len());
        self.block.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for SnapshotWriter {
    fn drop(&mut self) {
        let _ = self.home.disk.remove(&self.out.path);
    }
}
