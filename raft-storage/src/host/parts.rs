//! Reads live parts, on any thread, while the writer appends and cleans.
//!
//! No lock is held during a read. That is safe because a part's bytes do not change until its segment
//! is dropped, and a segment's number is never used again. At worst cleaning has moved the part and
//! dropped its segment. The read then fails, and is tried again at the part's new place.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use raft_proto::{Entry, GroupId, Index, codec};

use super::catalog::{Catalog, Group, Place};
use super::files::segment_path;
use super::queue::End;
use super::record::Effect;
use crate::disk::{File, Mode, lock};
use crate::error::{Context, Result, file_lost, undecodable};
use crate::wal::open_segments::OpenSegments;
use crate::wal::settings::Settings;
use crate::{LogState, StorageError};

/// All groups share one reading thread, so a call reads no more than this.
const MAX_READ_BYTES: usize = 1 << 20;
const MAX_READ_PARTS: usize = 256;

#[derive(Debug)]
pub(super) struct Parts {
    pub(super) settings: Settings,
    catalog: Mutex<Catalog>,
    files: Mutex<Files>,
    /// The current snapshots whose files have been found missing.
    missing: Mutex<BTreeMap<GroupId, PathBuf>>,
    /// Why nothing more can be read, once that is so.
    end: OnceLock<End>,
}

#[derive(Debug, Default)]
struct Files {
    open: OpenSegments<Arc<dyn File>>,
    /// Earlier segments are not opened: a descriptor would keep their room from being freed.
    first: u64,
}

impl Parts {
    pub(super) fn new(settings: Settings, catalog: Catalog) -> Parts {
        let (files, missing, end) = Default::default();
        Parts { settings, catalog: Mutex::new(catalog), files, missing, end }
    }

    pub(super) fn catalog(&self) -> MutexGuard<'_, Catalog> {
        lock(&self.catalog)
    }

    pub(super) fn keep_open(&self, segment: u64, file: Arc<dyn File>) {
        lock(&self.files).open.keep(segment, file);
    }

    pub(super) fn forget_segments_before(&self, number: u64) {
        self.catalog().forget_segments_before(number);
        self.close_before(number);
    }

    /// From now on the directory may be someone else's.
    pub(super) fn close(&self, reason: End) {
        let _ = self.end.set(reason);
    }

    pub(super) fn check_open(&self) -> Result<()> {
        self.end.get().map_or(Ok(()), |end| Err(end.error()))
    }

    pub(super) fn close_before(&self, number: u64) {
        let mut files = lock(&self.files);
        files.first = number;
        files.open.close_before(number);
    }

    /// Takes note that the file of a group's current snapshot is missing, or that it is not.
    pub(super) fn set_missing(&self, group: GroupId, path: Option<PathBuf>) {
        match path {
            Some(path) => lock(&self.missing).insert(group, path),
            None => lock(&self.missing).remove(&group),
        };
    }

    /// The groups whose [`state`](Self::state) is refused.
    pub(super) fn damaged_groups(&self) -> Vec<GroupId> {
        let mut groups = self.catalog().damaged().clone();
        groups.extend(lock(&self.missing).keys());
        groups.into_iter().collect()
    }

    /// A group's state, unless anything that it needs is known to be damaged.
    pub(super) fn state(&self, group: GroupId) -> Result<Option<LogState>> {
        if let Some(path) = lock(&self.missing).get(&group) {
            return Err(StorageError::corrupt(path, "it is missing"));
        }
        let catalog = self.catalog();
        let Some(found) = catalog.group(group) else { return Ok(None) };
        match found.damage() {
            Some((effect, place)) => Err(self.damaged(group, effect, place)),
            None => Ok(found.state()),
        }
    }

    fn damaged(&self, group: GroupId, effect: Effect, place: Place) -> StorageError {
        let what = match effect {
            Effect::Entries { first, .. } => format!("entry {first}"),
            Effect::Snapshot => "the snapshot".into(),
            Effect::State { .. } | Effect::Removal => "the state".into(),
        };
        let whose = match group {
            GroupId::DIRECTORY => "the directory of groups".into(),
            _ => format!("group {group}"),
        };
        let detail =
            format!("the part at byte {} is damaged, and held {what} of {whose}", place.offset);
        StorageError::corrupt(segment_path(&self.settings.dir, place.segment), detail)
    }

    fn read_at(&self, segment: u64, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let path = || segment_path(&self.settings.dir, segment);
        let lost = |how| Err(file_lost(&path(), how));
        let open = || match self.settings.disk.open(&path(), Mode::Read) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                Err(file_lost(&path(), "deleted or moved"))
            }
            file => file.doing("open", &path()),
        };
        let file = match &mut *lock(&self.files) {
            _ if let Some(end) = self.end.get() => return Err(end.error()),
            files if segment < files.first => return lost("dropped"),
            files => files.open.get(segment, open)?.clone(),
        };
        match file.read_at(offset, buffer) {
            // The file may have been reused meanwhile.
            _ if segment < lock(&self.files).first => self.check_open().and(lost("dropped")),
            Ok(()) => Ok(()),
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => lost("cut short"),
            failed => failed.doing("read", &path()),
        }
    }

    /// A part's bytes, and whether they are damaged.
    pub(super) fn read(&self, place: Place) -> Result<(Vec<u8>, bool)> {
        let mut bytes = vec![0; place.length as usize];
        self.read_at(place.segment, place.offset, &mut bytes)?;
        let is_damaged = place.is_damaged || crc32fast::hash(&bytes) != place.sum;
        Ok((bytes, is_damaged))
    }

    /// Runs `read` on what `find` gives, and again if that has changed by the time that it fails.
    pub(super) fn follow<P: Copy + PartialEq, T>(
        &self,
        group: GroupId,
        find: impl Fn(Group<'_>) -> Option<P>,
        mut read: impl FnMut(P) -> Result<T>,
    ) -> Result<Option<T>> {
        let find = || self.catalog().group(group).and_then(&find);
        while let Some(found) = find() {
            match read(found) {
                Err(_) if find() != Some(found) => {}
                outcome => return outcome.map(Some),
            }
        }
        Ok(None)
    }

    /// Fills `buffer` from the group's snapshot. A snapshot has checksums of its own.
    pub(super) fn read_snapshot(
        &self,
        group: GroupId,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<()> {
        let read = |place: Place| self.read_at(place.segment, place.offset + offset, buffer);
        let found = self.follow(group, |group| group.snapshot(), read)?;
        found.ok_or_else(|| StorageError::other("the snapshot is no longer in the log"))
    }

    pub(super) fn read_entries(
        &self,
        group: GroupId,
        range: Range<Index>,
        max_bytes: usize,
    ) -> Result<Vec<Entry>> {
        let (mut found, mut bytes, mut next) = (Vec::new(), 0, range.start);
        for _ in 0..MAX_READ_PARTS {
            if next >= range.end {
                break;
            }
            for entry in self.read_run(group, next)? {
                bytes += entry.size();
                if next == range.end || (bytes > max_bytes.min(MAX_READ_BYTES) && !found.is_empty())
                {
                    return Ok(found);
                }
                found.push(entry);
                next = next + 1;
            }
        }
        Ok(found)
    }

    /// The live entries of one part, from `first` on.
    fn read_run(&self, group: GroupId, first: Index) -> Result<Vec<Entry>> {
        let read = |(last, place)| Ok((last, place, self.read(place)?));
        let found = self.follow(group, |group| group.entry(first), read)?;
        let missing = || StorageError::other(format!("entry {first} is not in the log"));
        let (last, place, (bytes, is_damaged)) = found.ok_or_else(missing)?;
        if is_damaged {
            self.catalog().mark_damaged(group, first, place);
            return Err(self.damaged(group, Effect::Entries { first, last }, place));
        }
        let path = || segment_path(&self.settings.dir, place.segment);
        let mut entries: Vec<Entry> = codec::decode(&bytes).map_err(|e| undecodable(&path(), e))?;
        entries.retain(|entry| (first..=last).contains(&entry.id.index));
        if !entries.iter().map(|entry| entry.id.index.0).eq(first.0..=last.0) {
            return Err(undecodable(&path(), "a part holds other entries than its row says"));
        }
        Ok(entries)
    }
}
