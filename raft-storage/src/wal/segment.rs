//! One file of the log, and the records in it.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use raft_proto::{Entry, GroupId, codec};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::settings::Settings;
use super::spares::Spares;
use crate::disk::{Disk, File, Mode};
use crate::error::{Context, Result, undecodable};
use crate::header::{self, Magic, checksum, word};
use crate::{LogState, StorageError};

const MAGIC: &Magic = b"RAFTSEGM";
const PREFIX_BYTES: usize = 12;
/// Records start at multiples of this, so that a search for one has fewer places to look.
pub(crate) const ALIGN: usize = 4;
pub(crate) const MAX_BODY_BYTES: usize = 256 << 20;
const READ_AHEAD: u64 = 128 << 10;
const ZEROS_AHEAD: u64 = 256 << 10;
const SMALL_RECORD: u64 = 64 << 10;
/// A larger buffer is not kept between writes.
pub(crate) const MAX_BUFFER: usize = 4 << 20;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct SegmentHeader {
    pub(crate) number: u64,
    /// Mixed into each record's checksum, so that no payload or stale block passes for a record.
    pub(crate) salt: u64,
    /// Where the records of the segment before this one end.
    pub(crate) previous_end: u64,
}

/// One write.
#[derive(Debug)]
pub(super) struct Record {
    pub(super) state: LogState,
    pub(super) entries: Vec<Entry>,
}

#[derive(Debug)]
pub(crate) struct Segment {
    pub(crate) file: Arc<dyn File>,
    pub(crate) path: PathBuf,
    pub(crate) header: SegmentHeader,
    /// The offset of the first record.
    pub(crate) start: u64,
}

pub(crate) fn path(dir: &Path, number: u64) -> PathBuf {
    dir.join(format!("raft-{number:016}.wal"))
}

pub(crate) fn number(name: &str) -> Option<u64> {
    let digits = name.strip_prefix("raft-")?.strip_suffix(".wal")?;
    digits.parse().ok().filter(|_| digits.len() == 16 && !digits.starts_with('+'))
}

pub(crate) fn remove(disk: &dyn Disk, paths: impl IntoIterator<Item = PathBuf>) -> Result<()> {
    paths.into_iter().try_for_each(|path| disk.remove(&path).doing("delete", &path))
}

/// How many zeros to write after a record, when the file is `allocated` bytes long.
///
/// Syncing over zeros is faster than extending a file, so small records are preceded by some. Large
/// ones just extend it: zeroing would double the bytes written.
pub(crate) fn zeros_after(record: Range<u64>, allocated: u64, segment_bytes: u64) -> usize {
    let wanted = record.end > allocated && record.end - record.start < SMALL_RECORD;
    if wanted { segment_bytes.saturating_sub(record.end).min(ZEROS_AHEAD) as usize } else { 0 }
}

impl Segment {
    pub(crate) fn create(
        settings: &Settings,
        spares: &mut Spares,
        header: SegmentHeader,
    ) -> Result<Segment> {
        let (path, bytes) = (path(&settings.dir, header.number), header::encode(MAGIC, &header));
        let file = spares.start_file(settings, &path, &bytes).doing("create", &path)?;
        Ok(Segment { file, path, header, start: bytes.len().next_multiple_of(ALIGN) as u64 })
    }

    pub(crate) fn open(disk: &dyn Disk, dir: &Path, number: u64, mode: Mode) -> Result<Segment> {
        let path = path(dir, number);
        let file = disk.open(&path, mode).expecting(&path)?;
        let (header, end): (SegmentHeader, _) = header::read_at(&*file, 0, &path, MAGIC)?;
        if header.number != number {
            return Err(StorageError::corrupt(path, format!("it holds segment {}", header.number)));
        }
        Ok(Segment { file, path, header, start: end.next_multiple_of(ALIGN as u64) })
    }

    /// The length of its file. In one that was reused, that is far beyond its records.
    pub(crate) fn allocated(&self) -> Result<u64> {
        self.file.size().doing("read", &self.path)
    }

    pub(crate) fn corrupt(&self, offset: u64, problem: &str) -> StorageError {
        StorageError::corrupt(&self.path, format!("the record at byte {offset} {problem}"))
    }

    fn prefix_sum(&self, offset: u64, prefix: &[u8]) -> u32 {
        checksum(&[&self.header.salt.to_le_bytes(), &offset.to_le_bytes(), &prefix[..8]])
    }

    /// Replaces `out` by a record for `offset`, whose body `body` writes.
    pub(crate) fn frame(
        &self,
        offset: u64,
        out: &mut Vec<u8>,
        body: impl FnOnce(&mut Vec<u8>),
    ) -> Result<()> {
        out.clear();
        out.resize(PREFIX_BYTES, 0);
        body(out);
        let length = out.len() - PREFIX_BYTES;
        if length > MAX_BODY_BYTES {
            return Err(StorageError::other(format!("a write of {length} bytes is too large")));
        }
        out.resize(out.len().next_multiple_of(ALIGN), 0);
        let body_sum = crc32fast::hash(&out[PREFIX_BYTES..]);
        out[..4].copy_from_slice(&(length as u32).to_le_bytes());
        out[4..8].copy_from_slice(&body_sum.to_le_bytes());
        let prefix_sum = self.prefix_sum(offset, out);
        out[8..PREFIX_BYTES].copy_from_slice(&prefix_sum.to_le_bytes());
        Ok(())
    }

    /// Makes the records from `synced` to `end` durable, and cuts off what follows them.
    pub(crate) fn repair(&self, synced: u64, end: u64) -> Result<()> {
        let rewrite = || {
            // After a failed sync, the kernel serves these bytes but will never write them.
            let mut piece = Vec::new();
            for offset in (synced.max(self.start)..end).step_by(1 << 20) {
                piece.resize((end - offset).min(1 << 20) as usize, 0);
                self.file.read_at(offset, &mut piece)?;
                self.file.write_at(offset, &piece)?;
            }
            self.file.truncate(end)?;
            self.file.sync()
        };
        rewrite().doing("repair", &self.path)
    }

    pub(crate) fn reader(&self) -> Result<Reader<'_>> {
        Ok(Reader { segment: self, size: self.allocated()?, buffer: Vec::new(), buffer_at: 0 })
    }
}

pub(crate) fn encode(state: &LogState, entries: &[Entry], out: &mut Vec<u8>) {
    codec::encode(&(GroupId(0), state, entries), out).expect("a record is plain data");
}

pub(crate) struct Reader<'a> {
    segment: &'a Segment,
    size: u64,
    buffer: Vec<u8>,
    buffer_at: u64,
}

impl Reader<'_> {
    /// A length is checked against the file before anything is allocated for it.
    pub(crate) fn bytes(&mut self, offset: u64, length: usize) -> Result<Option<&[u8]>> {
        let end = offset + length as u64;
        if end > self.size {
            return Ok(None);
        }
        if offset < self.buffer_at || end > self.buffer_at + self.buffer.len() as u64 {
            self.buffer.resize((end.max(offset + READ_AHEAD).min(self.size) - offset) as usize, 0);
            self.buffer_at = offset;
            self.segment.file.read_at(offset, &mut self.buffer).expecting(&self.segment.path)?;
        }
        Ok(Some(&self.buffer[(offset - self.buffer_at) as usize..][..length]))
    }

    /// What [`Segment::frame`] put at `offset` and the offset after it, if it is there and whole.
    pub(crate) fn frame<T: DeserializeOwned>(&mut self, offset: u64) -> Result<Option<(T, u64)>> {
        let segment = self.segment;
        let Some(prefix) = self.bytes(offset, PREFIX_BYTES)? else { return Ok(None) };
        let (length, body_sum) = (word(prefix, 0) as usize, word(prefix, 4));
        if !(1..=MAX_BODY_BYTES).contains(&length)
            || word(prefix, 8) != segment.prefix_sum(offset, prefix)
        {
            return Ok(None);
        }
        let (start, padded) = (offset + PREFIX_BYTES as u64, length.next_multiple_of(ALIGN));
        let Some(body) =
            self.bytes(start, padded)?.filter(|body| crc32fast::hash(body) == body_sum)
        else {
            return Ok(None);
        };
        let body = codec::decode(&body[..length]).map_err(|e| undecodable(&segment.path, e))?;
        Ok(Some((body, start + padded as u64)))
    }

    /// The first whole frame at or after `offset`, whatever lies between, and where it is.
    pub(crate) fn next_frame<T: DeserializeOwned>(
        &mut self,
        offset: u64,
    ) -> Result<Option<(T, Range<u64>)>> {
        for offset in (offset..self.size).step_by(ALIGN) {
            if let Some((body, end)) = self.frame(offset)? {
                return Ok(Some((body, offset..end)));
            }
        }
        Ok(None)
    }

    /// The record at `offset` and the offset after it, if a whole one is there.
    pub(super) fn record(&mut self, offset: u64) -> Result<Option<(Record, u64)>> {
        self.frame(offset)?.map(|(body, next)| Ok((self.accept(body)?, next))).transpose()
    }

    /// The first whole record at or after `offset`, whatever lies between.
    pub(super) fn search(&mut self, offset: u64) -> Result<Option<Record>> {
        self.next_frame(offset)?.map(|(body, _)| self.accept(body)).transpose()
    }

    fn accept(&self, (group, state, entries): (GroupId, LogState, Vec<Entry>)) -> Result<Record> {
        match group {
            GroupId(0) => Ok(Record { state, entries }),
            _ => Err(undecodable(&self.segment.path, format_args!("it holds group {group}"))),
        }
    }
}
