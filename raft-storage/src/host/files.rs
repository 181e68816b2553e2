//! The names of a host's files, and the start of a segment.

use std::path::{Path, PathBuf};

use raft_proto::GroupId;

use crate::disk::{Disk, Mode};
use crate::error::{Context, Result};
use crate::header::{self, HOST_VERSION, Magic};
use crate::wal::manifest;
use crate::wal::segment::{Segment, SegmentHeader};
use crate::wal::settings::Settings;
use crate::wal::spares::Spares;
use crate::{StorageError, snapshot};

pub(super) const RESERVE: &str = "host.reserve";
const MAGIC: &Magic = b"RAFTHOST";
/// The room for each of the two copies of a segment's header.
const HEADER_BYTES: u64 = 64;

pub(super) fn segment_path(dir: &Path, number: u64) -> PathBuf {
    dir.join(format!("host-{number:016}.wal"))
}

pub(super) fn segment_number(name: &str) -> Option<u64> {
    let digits = name.strip_prefix("host-")?.strip_suffix(".wal")?;
    digits.parse().ok().filter(|_| digits.len() == 16 && !digits.starts_with('+'))
}

/// Where a group keeps the snapshot file that a lone node would call `name`.
pub(super) fn snapshot_path(dir: &Path, group: GroupId, name: &str) -> PathBuf {
    dir.join(format!("group-{}-{name}", group.0))
}

/// The reverse of [`snapshot_path`].
pub(super) fn parse_snapshot(name: &str) -> Option<(GroupId, &str)> {
    let (digits, name) = name.strip_prefix("group-")?.split_once('-')?;
    let group = digits.parse::<u64>().ok().filter(|group| group.to_string() == digits)?;
    snapshot::is_ours(name).then_some((GroupId(group), name))
}

/// Whether only a host makes a file of this name.
pub(crate) fn is_ours(name: &str) -> bool {
    name == RESERVE || segment_number(name).is_some() || parse_snapshot(name).is_some()
}

/// Whether a directory with these files has ever held a host's log.
pub(super) fn was_used(names: &[String]) -> bool {
    names.iter().any(|name| name == manifest::NAME || is_ours(name))
}

pub(super) fn create_segment(
    settings: &Settings,
    spares: &mut Spares,
    dir: &Path,
    header: SegmentHeader,
) -> Result<Segment> {
    let path = segment_path(dir, header.number);
    let mut copy = header::encode_as(MAGIC, HOST_VERSION, &header);
    copy.resize(HEADER_BYTES as usize, 0);
    let file = spares.start_file(settings, &path, &copy.repeat(2)).doing("create", &path)?;
    Ok(Segment { file, path, header, start: 2 * HEADER_BYTES })
}

pub(super) fn open_segment(
    disk: &dyn Disk,
    dir: &Path,
    number: u64,
    mode: Mode,
) -> Result<Segment> {
    let path = segment_path(dir, number);
    let file = disk.open(&path, mode).expecting(&path)?;
    let read = |offset| header::read_as(&*file, offset, &path, MAGIC, HOST_VERSION);
    let (header, _): (SegmentHeader, _) = match read(0) {
        Err(error) if error.is_corruption() => read(HEADER_BYTES)?,
        first => first?,
    };
    if header.number != number {
        return Err(StorageError::corrupt(path, format!("it holds segment {}", header.number)));
    }
    Ok(Segment { file, path, header, start: 2 * HEADER_BYTES })
}
