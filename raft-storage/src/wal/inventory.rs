//! Notices that the files which a restart would need are no longer where it would look.
//!
//! An open file takes writes and syncs as before once it is deleted or moved, so nothing else would
//! fail until the restart. Files are looked up by path, which needs no file descriptor.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use raft_proto::LogId;

use super::manifest;
use super::segment::Segment;
use crate::Snapshots;
use crate::disk::{Disk, File, Stat};
use crate::error::{Context, Result, file_lost};

const SAMPLE_BYTES: u64 = 4 << 10;

#[derive(Debug)]
pub(crate) struct Inventory {
    disk: Arc<dyn Disk>,
    dir: Item,
    manifest: Item,
    segments: BTreeMap<u64, Item>,
    snapshot: Option<(LogId, Stat)>,
    sample: Option<Sample>,
}

#[derive(Debug)]
struct Item {
    path: PathBuf,
    /// Which file it is, and the least size that it may have.
    expected: Stat,
}

/// The last bytes of the log at an earlier time. Copying over a file changes only its contents.
#[derive(Debug)]
struct Sample {
    file: Arc<dyn File>,
    path: PathBuf,
    offset: u64,
    bytes: Vec<u8>,
}

fn stat(disk: &dyn Disk, path: &Path) -> Result<Stat> {
    match disk.stat(path) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Err(file_lost(path, "deleted or moved"))
        }
        found => found.doing("look up", path),
    }
}

impl Item {
    fn new(disk: &dyn Disk, path: PathBuf) -> Result<Item> {
        stat(disk, &path).map(|expected| Item { path, expected })
    }

    fn check(&self, disk: &dyn Disk) -> Result<()> {
        match stat(disk, &self.path)? {
            found if found.file != self.expected.file => Err(file_lost(&self.path, "replaced")),
            found if found.size < self.expected.size => Err(file_lost(&self.path, "cut short")),
            _ => Ok(()),
        }
    }
}

impl Inventory {
    /// Lists the directory and its manifest. There is none of a disk that cannot tell files apart.
    pub(crate) fn new(disk: &Arc<dyn Disk>, dir: &Path) -> Result<Option<Inventory>> {
        let expected = match disk.stat(dir) {
            Err(error) if error.kind() == ErrorKind::Unsupported => return Ok(None),
            // Some directories shrink as files leave them.
            found => Stat { size: 0, ..found.doing("look up", dir)? },
        };
        Ok(Some(Inventory {
            disk: disk.clone(),
            dir: Item { path: dir.into(), expected },
            manifest: Item::new(&**disk, dir.join(manifest::NAME))?,
            segments: BTreeMap::new(),
            snapshot: None,
            sample: None,
        }))
    }

    pub(crate) fn add_segment(&mut self, number: u64, path: PathBuf) -> Result<()> {
        self.segments.insert(number, Item::new(&*self.disk, path)?);
        Ok(())
    }

    pub(crate) fn forget_segments_before(&mut self, number: u64) {
        self.segments = self.segments.split_off(&number);
    }

    /// The last segment's records now end at `end`. Its file may be longer, and may be cut back to there.
    pub(crate) fn grown(&mut self, end: u64) {
        if let Some(mut last) = self.segments.last_entry() {
            last.get_mut().expected.size = end;
        }
    }

    /// Checks only the last segment, which is cheap enough for every write.
    pub(crate) fn check_tail(&self) -> Result<()> {
        self.check_items(self.segments.values().rev().take(1))
    }

    pub(crate) fn check_log(&self) -> Result<()> {
        self.check_items([&self.dir, &self.manifest].into_iter().chain(self.segments.values()))?;
        let Some(Sample { file, path, offset, bytes }) = &self.sample else { return Ok(()) };
        let mut found = vec![0; bytes.len()];
        file.read_at(*offset, &mut found).doing("read", path)?;
        if found == *bytes { Ok(()) } else { Err(file_lost(path, "overwritten")) }
    }

    /// When the whole directory has gone, that is the cause to give.
    fn check_items<'a>(&self, mut items: impl Iterator<Item = &'a Item>) -> Result<()> {
        let checked = items.try_for_each(|item| item.check(&*self.disk));
        checked.or_else(|error| self.dir.check(&*self.disk).and(Err(error)))
    }

    /// Remembers the bytes of `segment` before `end`, for the next check.
    pub(crate) fn sample(&mut self, segment: &Segment, end: u64) -> Result<()> {
        let (file, path) = (segment.file.clone(), segment.path.clone());
        let offset = end.saturating_sub(SAMPLE_BYTES);
        // A segment with no records may end before the place for its first.
        let mut bytes = vec![0; if end > segment.start { (end - offset) as usize } else { 0 }];
        file.read_at(offset, &mut bytes).doing("read", &path)?;
        self.sample = Some(Sample { file, path, offset, bytes });
        Ok(())
    }

    /// The node itself may put another file in a snapshot's place, when it both takes and receives
    /// the same one. So a new file is judged by its header and trailer.
    pub(crate) fn check_snapshot(&mut self, last: LogId) -> Result<()> {
        let snapshots = Snapshots::on_disk(self.disk.clone(), self.dir.path.clone());
        let path = snapshots.finished_path(last);
        let found = Some((last, stat(&*self.disk, &path)?));
        if found != self.snapshot {
            match snapshots.open(last) {
                Ok(_) => self.snapshot = found,
                Err(error) if error.lacks_descriptors() => {}
                Err(error) if error.is_corruption() => {
                    return Err(file_lost(&path, "replaced or damaged"));
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
