//! Writes a new snapshot file.

use std::io::{self, Write};

use super::file::{BLOCK_BYTES, MAGIC, PREFIX_BYTES, SnapshotFile, SnapshotHeader, chain, trailer};
use super::partial::PartialFile;
use crate::error::Result;
use crate::header;

/// Takes the body of a new snapshot. Dropped unfinished, it leaves no file.
#[derive(Debug)]
pub struct SnapshotWriter {
    out: PartialFile,
    sum: u32,
    /// Room for a block's prefix, then its data so far.
    block: Vec<u8>,
}

impl SnapshotWriter {
    pub(super) fn new(out: PartialFile, header: &SnapshotHeader) -> Result<SnapshotWriter> {
        let head = header::encode(MAGIC, header);
        let (sum, block) = (header::word(&head, 16), vec![0; PREFIX_BYTES]);
        let mut writer = SnapshotWriter { out, sum, block };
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
        self.out.publish()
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
        self.out.remove();
    }
}
