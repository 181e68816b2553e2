//! Reads the whole log, and decides where it ends. It changes nothing.

use std::path::Path;

use super::handles::Handles;
use super::manifest::{self, Manifest};
use super::marks::{Marks, is_consistent};
use super::segment::{self, Segment};
use crate::disk::{Disk, Mode};
use crate::error::Result;
use crate::{LogState, StorageError};

pub(super) struct Scan {
    pub(super) manifest: Manifest,
    pub(super) state: Option<LogState>,
    pub(super) marks: Marks,
    pub(super) full: Handles,
    /// The last segment, and where its whole records end.
    pub(super) tail: Option<(Segment, u64)>,
}

pub(super) fn scan(disk: &dyn Disk, dir: &Path, names: &[String], mode: Mode) -> Result<Scan> {
    let manifest = Manifest::open(disk, dir, mode)?;
    let extent = manifest.extent;
    let (marks, full) = Default::default();
    let mut scan = Scan { manifest, state: None, marks, full, tail: None };
    for number in extent.first..extent.end {
        let segment = Segment::open(disk, dir, number, mode)?;
        if let Some((previous, end)) = &scan.tail
            && *end != segment.head.previous_end
        {
            return Err(previous.corrupt(*end, "is damaged, and later ones depend on it"));
        }
        let (mut reader, mut offset) = (segment.reader()?, segment.start);
        while let Some((record, next)) = reader.record(offset)? {
            if !is_consistent(&record.state, &record.entries) {
                return Err(segment.corrupt(offset, "contradicts itself"));
            }
            scan.marks.note(number, offset, &record.state, &record.entries);
            (scan.state, offset) = (Some(record.state), next);
        }
        // Each record is synced before the next is written, so a later one is proof too.
        if number + 1 == extent.end && (offset < extent.synced || reader.search(offset)?.is_some())
        {
            return Err(segment.corrupt(offset, "was synced, and is damaged or missing"));
        }
        if let Some((previous, _)) = scan.tail.replace((segment, offset)) {
            scan.full.keep(previous);
        }
    }

    let stale = |detail| Err(StorageError::corrupt(dir.join(manifest::NAME), detail));
    // A segment gets records only once the manifest names it.
    for number in names.iter().filter_map(|name| segment::number(name)).filter(|n| *n >= extent.end)
    {
        match Segment::open(disk, dir, number, Mode::Read) {
            Ok(segment) if segment.reader()?.search(segment.start)?.is_some() => {
                return stale("it is older than the log");
            }
            Err(error) if !error.is_corruption() => return Err(error),
            _ => {}
        }
    }
    let complete = match scan.state {
        Some(state) => scan.marks.oldest().is_some_and(|mark| mark.index <= state.base.index + 1),
        None => extent.first == 0,
    };
    if complete { Ok(scan) } else { stale("its segments do not hold the whole log") }
}
