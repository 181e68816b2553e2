//! A finished snapshot file: a header, checksummed blocks, and a trailer.

use std::io::{self, BufRead, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use raft_proto::{ClusterId, LogId, SnapshotMeta};
use serde::{Deserialize, Serialize};

use crate::StorageError;
use crate::disk::{Disk, File, Mode, NewFile, OsDisk};
use crate::error::{Context, Result};
use crate::header::{self, Magic, checksum, word};

pub(super) const MAGIC: &Magic = b"RAFTSNAP";
pub(super) const BLOCK_BYTES: usize = 128 << 10;
pub(super) const PREFIX_BYTES: usize = 8;
const TRAILER_BYTES: u64 = 16;
/// A large file is synced this often as it grows, so that its last sync cannot stall the log's.
pub(super) const SYNC_BYTES: u64 = 4 << 20;

/// What a snapshot file says of itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotHeader {
    /// The cluster that took it.
    pub cluster: ClusterId,
    /// What it covers.
    pub meta: SnapshotMeta,
}

/// Names the exact bytes of a snapshot file. Two nodes' snapshots of one index may differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotId {
    /// The last entry that it covers.
    pub last: LogId,
    /// The file's length.
    pub size: u64,
    /// A checksum of the whole.
    pub checksum: u32,
}

/// Each block's checksum covers the one before, so the last stands for the whole file.
pub(super) fn chain(previous: u32, data: &[u8]) -> u32 {
    checksum(&[&previous.to_le_bytes(), &(data.len() as u32).to_le_bytes(), data])
}

/// The trailer that goes at `offset`.
pub(super) fn trailer(offset: u64, last_sum: u32) -> Vec<u8> {
    let (size, sum) = ((offset + TRAILER_BYTES).to_le_bytes(), last_sum.to_le_bytes());
    [&size[..], &sum, &checksum(&[&size, &sum]).to_le_bytes()].concat()
}

/// An open snapshot. It stays readable after its file is deleted.
#[derive(Clone, Debug)]
pub struct SnapshotFile(Arc<Open>);

#[derive(Debug)]
struct Open {
    file: Arc<dyn File>,
    path: PathBuf,
    header: SnapshotHeader,
    id: SnapshotId,
    /// Where the blocks start, and the checksum that the first one chains from.
    start: (u64, u32),
}

impl SnapshotFile {
    /// Opens a backup, or any other snapshot file, and checks its header and trailer.
    pub fn open(path: impl AsRef<Path>) -> Result<SnapshotFile> {
        let path = path.as_ref();
        SnapshotFile::parse(OsDisk.open(path, Mode::Read).doing("open", path)?, path)
    }

    pub(super) fn parse(file: Arc<dyn File>, path: &Path) -> Result<SnapshotFile> {
        let (header, start): (SnapshotHeader, _) = header::read_at(&*file, 0, path, MAGIC)?;
        let size = file.size().doing("read", path)?;
        let (mut prefix, mut end) = ([0; 20], [0; TRAILER_BYTES as usize]);
        let at = size.saturating_sub(TRAILER_BYTES).max(start);
        file.read_at(0, &mut prefix).and_then(|()| file.read_at(at, &mut end)).expecting(path)?;
        let checksum = word(&end, 8);
        if end[..] != trailer(at, checksum) {
            return Err(StorageError::corrupt(path, "its end is damaged or missing"));
        }
        let (id, start) =
            (SnapshotId { last: header.meta.last, size, checksum }, (start, word(&prefix, 16)));
        Ok(SnapshotFile(Arc::new(Open { file, path: path.into(), header, id, start })))
    }

    /// What it covers.
    pub fn header(&self) -> &SnapshotHeader {
        &self.0.header
    }

    /// The name of its exact bytes.
    pub fn id(&self) -> SnapshotId {
        self.0.id
    }

    /// Whether it has no body. A witness's snapshots are so, and no others.
    #[doc(hidden)]
    pub fn is_empty(&self) -> bool {
        self.0.id.size == self.0.start.0 + TRAILER_BYTES
    }

    /// Checks every block.
    pub fn verify(&self) -> Result<()> {
        let mut blocks = self.blocks();
        while blocks.advance()? {}
        Ok(())
    }

    /// Reads the body. Each block is checked first; damage is an error that wraps a
    /// [`StorageError`].
    pub fn reader(&self) -> impl BufRead + Send + use<> {
        self.blocks()
    }

    fn blocks(&self) -> Blocks {
        let (offset, sum) = self.0.start;
        Blocks { open: self.0.clone(), offset, sum, block: Vec::new(), consumed: 0 }
    }

    /// Up to `max_bytes` of the file itself, unchecked, for sending it elsewhere.
    pub fn read_raw(&self, offset: u64, max_bytes: usize) -> Result<Bytes> {
        let mut bytes =
            vec![0; self.0.id.size.saturating_sub(offset).min(max_bytes as u64) as usize];
        self.0.file.read_at(offset, &mut bytes).expecting(&self.0.path)?;
        Ok(bytes.into())
    }

    /// Makes a durable, verified copy at `path`, which must not exist. That copy is a backup.
    pub fn export(&self, path: &Path) -> Result<()> {
        let copy = NewFile::create(path)?;
        for offset in (0..self.0.id.size).step_by(SYNC_BYTES as usize) {
            let (file, bytes) = (&copy.file, self.read_raw(offset, SYNC_BYTES as usize)?);
            file.write_at(offset, &bytes).and_then(|()| file.sync()).doing("write", path)?;
        }
        SnapshotFile::parse(copy.file.clone(), &self.0.path)?.verify()?;
        copy.finish()
    }

    pub(super) fn path(&self) -> &Path {
        &self.0.path
    }
}

struct Blocks {
    open: Arc<Open>,
    offset: u64,
    sum: u32,
    block: Vec<u8>,
    consumed: usize,
}

impl Blocks {
    /// Loads the next block, unless the body has ended.
    fn advance(&mut self) -> Result<bool> {
        let (Open { file, path, id, .. }, offset) = (&*self.open, self.offset);
        let damaged =
            || Err(StorageError::corrupt(path, format!("the block at byte {offset} is damaged")));
        let left = id.size - TRAILER_BYTES - offset;
        if left == 0 {
            return if self.sum == id.checksum { Ok(false) } else { damaged() };
        }
        let mut prefix = [0; PREFIX_BYTES];
        file.read_at(offset, &mut prefix).expecting(path)?;
        let length = word(&prefix, 0) as usize;
        if !(1..=BLOCK_BYTES).contains(&length) || (PREFIX_BYTES + length) as u64 > left {
            return damaged();
        }
        self.block.resize(length, 0);
        self.consumed = length;
        file.read_at(offset + PREFIX_BYTES as u64, &mut self.block).expecting(path)?;
        if chain(self.sum, &self.block) != word(&prefix, 4) {
            return damaged();
        }
        (self.sum, self.consumed) = (word(&prefix, 4), 0);
        self.offset += (PREFIX_BYTES + length) as u64;
        Ok(true)
    }
}

impl BufRead for Blocks {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.consumed == self.block.len() {
            self.advance().map_err(io::Error::other)?;
        }
        Ok(&self.block[self.consumed..])
    }

    fn consume(&mut self, amount: usize) {
        self.consumed = (self.consumed + amount).min(self.block.len());
    }
}

impl Read for Blocks {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}
