//! The open log: blocking appends and reads.

use std::ops::Range;

use raft_proto::{Entry, Index};

use super::inventory::Inventory;
use super::manifest::{self, Manifest};
use super::open_segments::OpenSegments;
use super::recovery::{Scan, scan};
use super::segment::{self, Segment, SegmentHeader};
use super::settings::Settings;
use super::spares::Spares;
use super::sparse_index::SparseIndex;
use crate::disk::Mode;
use crate::error::{Context, Result};
use crate::store::{check_write, page};
use crate::{FORMAT_VERSION, LogState, StorageError, snapshot};

#[derive(Debug)]
pub(crate) struct Log {
    settings: Settings,
    manifest: Manifest,
    pub(crate) state: Option<LogState>,
    index: SparseIndex,
    /// The segments before the last.
    open_segments: OpenSegments<Segment>,
    /// The last segment, and where its records end.
    tail: Option<(Segment, u64)>,
    /// The length of the last segment's file.
    allocated: u64,
    buffer: Vec<u8>,
    /// The rest of a record that a read stopped inside, so that paging decodes it once.
    unread: Vec<Entry>,
    spares: Spares,
    inventory: Option<Inventory>,
}

/// Whether a directory with these files has ever held a log. A snapshot counts: a node that
/// started afresh beside one would delete what may be the only copy of the data.
pub(super) fn was_used(names: &[String]) -> bool {
    names.iter().any(|name| {
        name == manifest::NAME || segment::number(name).is_some() || snapshot::is_finished(name)
    })
}

impl Log {
    /// Recovers the log. With `Mode::Read`, nothing on disk changes.
    pub(crate) fn open(settings: &Settings, mode: Mode) -> Result<Log> {
        let (disk, dir) = (&*settings.disk, &*settings.dir);
        let names = disk.list(dir).doing("list", dir)?;
        if mode != Mode::Read && !was_used(&names) {
            Manifest::create(disk, dir, FORMAT_VERSION, None)?;
        }
        let Scan { manifest, state, index, open_segments, tail } = scan(disk, dir, &names, mode)?;
        let mut log = Log {
            settings: settings.clone(),
            manifest,
            state,
            index,
            open_segments,
            allocated: tail.as_ref().map_or(0, |(_, end)| *end),
            tail,
            buffer: Vec::new(),
            unread: Vec::new(),
            spares: Spares::default(),
            inventory: None,
        };
        if mode != Mode::Read {
            log.repair(&names)?;
            log.take_inventory()?;
        }
        Ok(log)
    }

    /// Makes durable what recovery read, and removes what it did not accept.
    fn repair(&mut self, names: &[String]) -> Result<()> {
        let (disk, dir, extent) =
            (&*self.settings.disk, &*self.settings.dir, &mut self.manifest.extent);
        if let Some((segment, end)) = &self.tail {
            segment.repair(extent.synced, *end)?;
            extent.synced = *end;
        }
        let live = extent.first..extent.end;
        disk.sync_dir(dir).doing("sync", dir)?;
        self.manifest.sync()?;
        let numbers = names.iter().filter_map(|name| segment::number(name));
        let dead = numbers.filter(|number| !live.contains(number));
        segment::remove(disk, dead.map(|number| segment::path(dir, number)))
    }

    fn take_inventory(&mut self) -> Result<()> {
        let Settings { disk, dir, .. } = &self.settings;
        let Some(mut inventory) = Inventory::new(disk, dir)? else { return Ok(()) };
        for number in self.manifest.extent.first..self.manifest.extent.end {
            inventory.add_segment(number, segment::path(dir, number))?;
        }
        if let Some((segment, end)) = &self.tail {
            inventory.sample(segment, *end)?;
        }
        self.inventory = Some(inventory);
        Ok(())
    }

    /// Checks that a restart would find the log, and its snapshot.
    pub(crate) fn check(&mut self) -> Result<()> {
        let Some(inventory) = &mut self.inventory else { return Ok(()) };
        inventory.check_log()?;
        self.manifest.check()?;
        if let Some((segment, end)) = &self.tail {
            inventory.sample(segment, *end)?;
        }
        let snapshot = self.state.and_then(|state| state.snapshot);
        snapshot.map_or(Ok(()), |last| inventory.check_snapshot(last))
    }

    pub(crate) fn write(&mut self, state: LogState, entries: &[Entry]) -> Result<()> {
        check_write(self.state.as_ref(), &state, entries)?;
        let encode = |out: &mut _| segment::encode(&state, entries, out);
        let (number, offset) = self.write_record(state, encode)?;
        if self.index.note(number, offset, &state, entries) {
            self.unread.clear();
        }
        self.state = Some(state);
        // Nothing is acknowledged that went to a deleted file.
        if let Some(inventory) = &self.inventory {
            inventory.check_tail()?;
        }
        self.drop_old_segments()
    }

    /// Appends and syncs one record, and returns its segment and offset.
    pub(crate) fn write_record(
        &mut self,
        state: LogState,
        body: impl FnOnce(&mut Vec<u8>),
    ) -> Result<(u64, u64)> {
        let limit = self.settings.segment_bytes;
        if self.tail.as_ref().is_none_or(|(segment, end)| *end >= limit && *end > segment.start) {
            self.start_segment(state.identity.replica.incarnation.0)?;
        }
        let (segment, end) = self.tail.as_mut().expect("a segment was just started");
        segment.frame(*end, &mut self.buffer, body)?;
        let (offset, length) = (*end, self.buffer.len() as u64);
        let zeros = segment::zeros_after(offset..offset + length, self.allocated, limit);
        self.buffer.resize(self.buffer.len() + zeros, 0);
        segment.file.write_at(offset, &self.buffer).doing("write", &segment.path)?;
        segment.file.sync().doing("sync", &segment.path)?;
        self.allocated = self.allocated.max(offset + self.buffer.len() as u64);
        if self.buffer.capacity() > segment::MAX_BUFFER {
            self.buffer = Vec::new();
        }
        *end += length;
        (self.manifest.extent.synced, self.manifest.extent.owner) = (*end, Some(state.identity));
        if let Some(inventory) = &mut self.inventory {
            inventory.grown(*end);
        }
        self.manifest.note().map(|()| (segment.header.number, offset))
    }

    fn start_segment(&mut self, incarnation: u64) -> Result<()> {
        let number = self.manifest.extent.end;
        let previous_end = self.tail.as_ref().map_or(0, |(_, end)| *end);
        let header = SegmentHeader { number, salt: incarnation.wrapping_add(number), previous_end };
        // If the directory was replaced, a file with the new segment's name is someone else's.
        if let Some(inventory) = &self.inventory {
            inventory.check_log()?;
        }
        let segment = match Segment::create(&self.settings, &mut self.spares, header) {
            // The last segment grows meanwhile, and the next write tries again.
            Err(error) if error.lacks_descriptors() && self.tail.is_some() => return Ok(()),
            created => created?,
        };
        (self.manifest.extent.end, self.manifest.extent.synced) = (number + 1, segment.start);
        self.manifest.sync()?;
        self.allocated = segment.allocated()?;
        if let Some(inventory) = &mut self.inventory {
            inventory.add_segment(number, segment.path.clone())?;
            inventory.grown(segment.start);
            inventory.sample(&segment, segment.start)?;
        }
        let start = segment.start;
        if let Some((full, _)) = self.tail.replace((segment, start)) {
            self.open_segments.keep(full.header.number, full);
        }
        Ok(())
    }

    fn drop_old_segments(&mut self) -> Result<()> {
        let first = self.manifest.extent.first;
        let Some(oldest) = self.index.oldest().filter(|mark| mark.segment > first) else {
            return Ok(());
        };
        self.manifest.extent.first = oldest.segment;
        self.manifest.sync()?;
        self.open_segments.close_before(oldest.segment);
        if let Some(inventory) = &mut self.inventory {
            inventory.forget_segments_before(oldest.segment);
        }
        let paths = (first..oldest.segment).map(|number| segment::path(&self.settings.dir, number));
        self.spares.add(&self.settings, paths, self.manifest.extent.end - oldest.segment)
    }

    pub(crate) fn read(&mut self, range: Range<Index>, max_bytes: usize) -> Result<Vec<Entry>> {
        let (mut found, mut bytes, mut next) = (Vec::new(), 0, range.start);
        while next < range.end && (found.is_empty() || bytes < max_bytes) {
            let skip = self.unread.partition_point(|entry| entry.id.index < next);
            if self.unread.get(skip).is_none_or(|entry| entry.id.index != next) {
                self.unread = self.read_span(next)?;
                continue;
            }
            let wanted = self.unread[skip..].iter().take_while(|entry| entry.id.index < range.end);
            let mut more = page(wanted, max_bytes.saturating_sub(bytes));
            bytes += more.iter().map(Entry::size).sum::<usize>();
            if bytes > max_bytes && !found.is_empty() {
                break;
            }
            next = next + more.len() as u64;
            self.unread.drain(..skip + more.len());
            found.append(&mut more);
        }
        Ok(found)
    }

    /// The entries from `from` until the next mark.
    fn read_span(&mut self, from: Index) -> Result<Vec<Entry>> {
        let missing = || StorageError::other(format!("entry {from} is not in the log"));
        let (mark, end) = self.index.find(from).ok_or_else(missing)?;
        let Settings { disk, dir, .. } = &self.settings;
        let open = || Segment::open(&**disk, dir, mark.segment, Mode::Read);
        let segment = match &self.tail {
            Some((tail, _)) if tail.header.number == mark.segment => tail,
            _ => self.open_segments.get(mark.segment, open)?,
        };
        let (mut reader, mut offset, mut entries) = (segment.reader()?, mark.offset, Vec::new());
        while from + (entries.len() as u64) < end {
            let damaged = || segment.corrupt(offset, "is damaged");
            let (record, next) = reader.record(offset)?.ok_or_else(damaged)?;
            entries.extend(
                record.entries.into_iter().filter(|entry| (from..end).contains(&entry.id.index)),
            );
            offset = next;
        }
        Ok(entries)
    }

    pub(crate) fn close(mut self) -> Result<()> {
        self.manifest.sync()?;
        self.spares.delete_all(&self.settings)
    }
}
