//! Reads the whole log, and decides where it ends. It changes nothing.
//!
//! The records stop at the first that fails its checksum. That may be a *torn tail*: a write that a
//! crash interrupted, which was never acknowledged and can be cut. Or it may be damage to a synced
//! record. To cut that would take back a vote or an acknowledgement, so it is an error.
//!
//! A record is known to have been synced if the manifest's offset is past it, or if a whole record
//! or another segment follows it. With none of these, it is taken for torn.
//!
//! The manifest's offset can be out of date: after a power loss, or if the later of its two copies
//! is damaged. Damage to every record past it then looks like a tear. `docs/guarantees.md` lists
//! these cases.

use std::path::Path;

use super::manifest::{self, Manifest};
use super::open_segments::OpenSegments;
use super::segment::{self, Segment};
use super::sparse_index::SparseIndex;
use crate::disk::{Disk, Mode};
use crate::error::Result;
use crate::store::is_consistent;
use crate::{FORMAT_VERSION, LogState, StorageError};

pub(super) struct Scan {
    pub(super) manifest: Manifest,
    pub(super) state: Option<LogState>,
    pub(super) index: SparseIndex,
    pub(super) open_segments: OpenSegments<Segment>,
    /// The last segment, and where its whole records end.
    pub(super) tail: Option<(Segment, u64)>,
}

pub(super) fn scan(disk: &dyn Disk, dir: &Path, names: &[String], mode: Mode) -> Result<Scan> {
    let manifest = Manifest::open(disk, dir, FORMAT_VERSION, mode)?;
    let extent = manifest.extent;
    let mut state = None;
    let mut index = SparseIndex::default();
    let mut open_segments = OpenSegments::default();
    let mut tail: Option<(Segment, u64)> = None;
    for number in extent.first..extent.end {
        let segment = Segment::open(disk, dir, number, mode)?;
        if let Some((previous, end)) = &tail
            && *end != segment.header.previous_end
        {
            return Err(previous.corrupt(*end, "is damaged, and later ones depend on it"));
        }
        let (mut reader, mut offset) = (segment.reader()?, segment.start);
        while let Some((record, next)) = reader.record(offset)? {
            if !is_consistent(&record.state, &record.entries) {
                return Err(segment.corrupt(offset, "contradicts itself"));
            }
            index.note(number, offset, &record.state, &record.entries);
            (state, offset) = (Some(record.state), next);
        }
        // Each record is synced before the next is written, so a later one is proof too.
        if number + 1 == extent.end && (offset < extent.synced || reader.search(offset)?.is_some())
        {
            return Err(segment.corrupt(offset, "was synced, and is damaged or missing"));
        }
        if let Some((previous, _)) = tail.replace((segment, offset)) {
            open_segments.keep(previous.header.number, previous);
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
    let complete = match state {
        Some(state) => index.oldest().is_some_and(|mark| mark.index <= state.base.index + 1),
        None => extent.first == 0,
    };
    if !complete {
        return stale("its segments do not hold the whole log");
    }
    Ok(Scan { manifest, state, index, open_segments, tail })
}
