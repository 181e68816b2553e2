//! Moves damaged data out of the way: the whole log, or a copy of one group's parts.
//!
//! The whole log is moved as a lone node's is, under a marker file. The new log holds one thing: a
//! state for the directory that is marked as damaged. So the host's replica of the directory heals
//! under a new incarnation, and never founds a cluster.

use std::path::{Path, PathBuf};

use raft_proto::{GroupId, Index, NodeId};

use super::files::{self, RESERVE, open_segment, segment_number};
use super::log::{Log, new_owner};
use super::parts::Parts;
use super::record::{Draft, Effect, Found, Records};
use crate::disk::Mode;
use crate::error::{Context, Result};
use crate::header::{self, HOST_VERSION};
use crate::wal::aside::{self, MAGIC, MARKER};
use crate::wal::manifest::{self, Manifest};
use crate::wal::segment::SegmentHeader;
use crate::wal::settings::Settings;
use crate::wal::spares::Spares;
use crate::{Identity, StorageError};

pub(super) fn begin(settings: &Settings, host: NodeId) -> Result<PathBuf> {
    let owner = salvage_owner(settings)?.unwrap_or(new_owner(host));
    check_owner(owner, host)?;
    // The disk may be full, and nothing is freed by moving files.
    let reserve = settings.dir.join(RESERVE);
    if let Ok(file) = settings.disk.open(&reserve, Mode::Write) {
        file.truncate(0).doing("cut", &reserve)?;
    }
    let marker = header::encode_as(MAGIC, HOST_VERSION, &owner);
    manifest::replace(&*settings.disk, &settings.dir.join(MARKER), &marker)?;
    finish(settings, owner)
}

/// Completes a move that a crash interrupted.
pub(super) fn resume(settings: &Settings, host: NodeId) -> Result<Option<PathBuf>> {
    let Some(owner) = aside::read_marker(settings, HOST_VERSION)? else { return Ok(None) };
    check_owner(owner, host)?;
    finish(settings, owner).map(Some)
}

fn check_owner(owner: Identity, host: NodeId) -> Result<()> {
    let found = owner.replica.id;
    if found == host { Ok(()) } else { Err(StorageError::wrong_node(found, host)) }
}

/// The owner in the manifest, or else what the states that can still be read say of it.
pub(super) fn salvage_owner(settings: &Settings) -> Result<Option<Identity>> {
    let (disk, dir) = (&*settings.disk, &*settings.dir);
    match Manifest::open(disk, dir, HOST_VERSION, Mode::Read) {
        Err(error) if error.is_corruption() => {}
        manifest => return Ok(manifest?.extent.owner),
    }
    let mut owner = None;
    for number in disk.list(dir).doing("list", dir)?.iter().filter_map(|name| segment_number(name))
    {
        match salvage_from(settings, number, &mut owner) {
            Err(error) if error.is_corruption() => {}
            read => read?,
        }
    }
    Ok(owner)
}

fn salvage_from(settings: &Settings, number: u64, owner: &mut Option<Identity>) -> Result<()> {
    let segment = open_segment(&*settings.disk, &settings.dir, number, Mode::Read)?;
    let (mut records, mut offset) = (Records::of(&segment)?, segment.start);
    while let Some(start) = records.search(offset)?.filter(|start| *start >= offset)
        && let Found::Record { record, .. } = records.at(start)?
    {
        for (row, state) in record.parts {
            let Some(found) = state.map(|state| state.identity) else { continue };
            let owner = owner.get_or_insert(new_owner(found.replica.id));
            if row.group == GroupId::DIRECTORY {
                (owner.cluster, owner.parent) = (found.cluster, found.parent);
            }
        }
        offset = record.end;
    }
    Ok(())
}

fn finish(settings: &Settings, owner: Identity) -> Result<PathBuf> {
    let folder =
        aside::move_files(settings, |name| name == manifest::NAME || files::is_ours(name))?;
    let mut log = Log::open(settings, owner)?;
    let mut draft = Draft::default();
    draft.add(GroupId::DIRECTORY, Effect::State { base: Index(0), last: Index(0) }, &[], true);
    if log.append(draft, true)?.is_none() {
        return Err(std::io::ErrorKind::StorageFull.into()).doing("write", &settings.dir);
    }
    log.close()?;
    aside::remove_marker(settings).map(|()| folder)
}

/// Copies a group's live parts, damaged or not, to a segment in a new folder.
pub(super) fn keep_evidence(parts: &Parts, group: GroupId) -> Result<PathBuf> {
    let folder = aside::new_folder(&parts.settings, &format!("damaged-group-{}", group.0))?;
    copy_parts(parts, group, &folder).inspect_err(|_| {
        let _ = parts.settings.disk.remove(&files::segment_path(&folder, 0));
    })?;
    Ok(folder)
}

fn copy_parts(parts: &Parts, group: GroupId, folder: &Path) -> Result<()> {
    let header = SegmentHeader { number: 0, salt: 0, previous_end: 0 };
    let segment = files::create_segment(&parts.settings, &mut Spares::default(), folder, header)?;
    let live =
        parts.catalog().group(group).into_iter().flat_map(|it| it.parts()).collect::<Vec<_>>();
    let (mut offset, mut buffer) = (segment.start, Vec::new());
    for (effect, _) in live {
        let found =
            parts.follow(group, |group| group.place_of(effect), |place| parts.read(place))?;
        let Some((bytes, is_damaged)) = found else { continue };
        let mut draft = Draft::default();
        draft.add(group, effect, &bytes, is_damaged);
        let end = draft.encode(&segment, offset, &mut buffer)?.end;
        segment.file.write_at(offset, &buffer).doing("write", &segment.path)?;
        offset = end;
    }
    segment.file.sync().doing("sync", &segment.path)
}
