//! Reads the whole log into a catalog, and decides where it ends. It changes nothing.
//!
//! A record is known to have been synced if the manifest's offset is past it, or if another record
//! or segment follows it. A flaw in such a record is damage:
//!
//! - A part that fails its checksum is marked, and takes effect as its row says. If a later part
//!   replaces it, no harm is done. If it stays live, its group is damaged.
//! - If one table fails, the other serves.
//! - If both fail, the record may have said anything about any group, so the whole log is damaged.
//!
//! A flaw in any other record makes it a torn tail, and all of it is cut. No group has been told of
//! it. To take it for damage would let one power loss damage the same groups on every host.

use super::catalog::Catalog;
use super::files::{open_segment, segment_number};
use super::record::{Found, Records};
use crate::StorageError;
use crate::disk::Mode;
use crate::error::Result;
use crate::wal::manifest::{self, Extent};
use crate::wal::segment::Segment;
use crate::wal::settings::Settings;

/// The catalog, and the last segment with the end of its records.
pub(super) fn scan(
    Settings { disk, dir, .. }: &Settings,
    extent: Extent,
    names: &[String],
    mode: Mode,
) -> Result<(Catalog, Option<(Segment, u64)>)> {
    let mut catalog = Catalog::default();
    let mut tail: Option<(Segment, u64)> = None;
    for number in extent.first..extent.end {
        let segment = open_segment(&**disk, dir, number, mode)?;
        if let Some((previous, end)) = &tail
            && *end != segment.header.previous_end
        {
            return Err(previous.corrupt(*end, "is damaged, and later ones depend on it"));
        }
        let synced = (number + 1 == extent.end).then_some(extent.synced);
        let end = scan_segment(&segment, synced, &mut catalog)?;
        tail = Some((segment, end));
    }

    let stale = |detail: &str| Err(StorageError::corrupt(dir.join(manifest::NAME), detail));
    // A segment gets records only once the manifest names it.
    for number in names.iter().filter_map(|name| segment_number(name)).filter(|n| *n >= extent.end)
    {
        match open_segment(&**disk, dir, number, Mode::Read) {
            Ok(segment) if Records::of(&segment)?.search(segment.start)?.is_some() => {
                return stale("it is older than the log");
            }
            Err(error) if !error.is_corruption() => return Err(error),
            _ => {}
        }
    }
    if let Some(group) = catalog.incomplete() {
        return stale(&format!("its segments do not hold the whole log of group {group}"));
    }
    Ok((catalog, tail))
}

/// Returns where the records end. Only the last segment has a `synced` offset, and can be torn.
fn scan_segment(segment: &Segment, synced: Option<u64>, catalog: &mut Catalog) -> Result<u64> {
    let (mut records, mut offset) = (Records::of(segment)?, segment.start);
    loop {
        match records.at(offset)? {
            Found::Record { record, is_whole } => {
                let may_be_torn = !is_whole && synced.is_some_and(|synced| offset >= synced);
                if may_be_torn && records.search(record.end)?.is_none() {
                    return Ok(offset);
                }
                catalog.apply(&record);
                offset = record.end;
            }
            Found::Nothing if synced.is_none_or(|synced| offset >= synced) => return Ok(offset),
            Found::Nothing | Found::Hole => {
                return Err(segment.corrupt(offset, "was synced, and is damaged or missing"));
            }
        }
    }
}
