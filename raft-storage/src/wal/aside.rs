//! Moves a damaged store out of the way, and starts an empty one.
//!
//! A marker file holds the new state for as long as the move takes. While it exists nothing else
//! in the directory is believed, so no crash can leave the old identity with less than its log.

use std::path::PathBuf;

use super::log::Log;
use super::manifest::{self, Manifest};
use super::segment::{self, Segment};
use super::settings::Settings;
use crate::disk::Mode;
use crate::error::{Context, Result};
use crate::header::{self, Magic};
use crate::{FORMAT_VERSION, Identity, LogState, StorageError, snapshot};

pub(crate) const MARKER: &str = "raft.healing";
pub(crate) const MAGIC: &Magic = b"RAFTHEAL";

pub(super) fn begin(settings: &Settings, mut fresh: Identity) -> Result<PathBuf> {
    if let Some(old) = salvage_identity(settings)? {
        let (found, expected) = (old.replica.id, fresh.replica.id);
        if found != expected {
            return Err(StorageError::wrong_node(found, expected));
        }
        (fresh.cluster, fresh.parent) = (old.cluster.or(fresh.cluster), old.parent);
    }
    fresh.replaces_damaged = true;
    let marker = header::encode(MAGIC, &fresh);
    manifest::replace(&*settings.disk, &settings.dir.join(MARKER), &marker)?;
    finish(settings, fresh)
}

/// Completes a move that a crash interrupted.
pub(super) fn resume(settings: &Settings) -> Result<()> {
    let fresh = read_marker(settings, FORMAT_VERSION)?;
    fresh.map_or(Ok(()), |fresh| finish(settings, fresh).map(drop))
}

/// The identity in the marker, if there is one. The marker is then durable.
pub(crate) fn read_marker(settings: &Settings, version: u32) -> Result<Option<Identity>> {
    let (disk, path) = (&*settings.disk, settings.dir.join(MARKER));
    match disk.open(&path, Mode::Read) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
        file => {
            let (fresh, _) = header::read_as(&*file.expecting(&path)?, 0, &path, MAGIC, version)?;
            disk.sync_dir(&settings.dir).doing("sync", &settings.dir)?;
            Ok(Some(fresh))
        }
    }
}

/// The identity in the newest record that can still be read.
fn salvage_identity(settings: &Settings) -> Result<Option<Identity>> {
    let (disk, dir) = (&*settings.disk, &*settings.dir);
    let names = disk.list(dir).doing("list", dir)?;
    let last_in = |number| -> Result<Option<Identity>> {
        let segment = Segment::open(disk, dir, number, Mode::Read)?;
        let (mut reader, mut offset, mut identity) = (segment.reader()?, segment.start, None);
        while let Some((record, next)) = reader.record(offset)? {
            (identity, offset) = (Some(record.state.identity), next);
        }
        Ok(reader.search(offset)?.map(|record| record.state.identity).or(identity))
    };
    let numbers = names.iter().rev().filter_map(|name| segment::number(name));
    let in_manifest =
        Manifest::open(disk, dir, FORMAT_VERSION, Mode::Read).ok().and_then(|m| m.extent.owner);
    let copies = numbers.filter_map(|number| last_in(number).ok()).flatten().take(1);
    // A copy from before the node joined has no cluster.
    Ok(copies.chain(in_manifest).max_by_key(|identity| identity.cluster.is_some()))
}

fn finish(settings: &Settings, fresh: Identity) -> Result<PathBuf> {
    let aside = move_files(settings, |name| {
        name == manifest::NAME || segment::number(name).is_some() || snapshot::is_ours(name)
    })?;
    let mut log = Log::open(settings, Mode::Write)?;
    log.write(LogState::new(fresh), &[])?;
    log.close()?;
    remove_marker(settings).map(|()| aside)
}

/// Makes the first folder `<prefix>-<n>` that does not exist yet.
pub(crate) fn new_folder(settings: &Settings, prefix: &str) -> Result<PathBuf> {
    let mut number = 1;
    loop {
        let folder = settings.dir.join(format!("{prefix}-{number}"));
        if settings.disk.create_dir(&folder).doing("create", &folder)? {
            return Ok(folder);
        }
        number += 1;
    }
}

/// Durably moves the files with these names to a new folder.
pub(crate) fn move_files(settings: &Settings, ours: impl Fn(&str) -> bool) -> Result<PathBuf> {
    let (disk, dir) = (&*settings.disk, &*settings.dir);
    let aside = new_folder(settings, "damaged")?;
    for name in disk.list(dir).doing("list", dir)?.iter().filter(|name| ours(name)) {
        disk.rename(&dir.join(name), &aside.join(name)).doing("move", &dir.join(name))?;
    }
    disk.sync_dir(&aside).and_then(|()| disk.sync_dir(dir)).doing("sync", dir)?;
    Ok(aside)
}

pub(crate) fn remove_marker(Settings { disk, dir, .. }: &Settings) -> Result<()> {
    disk.remove(&dir.join(MARKER)).and_then(|()| disk.sync_dir(dir)).doing("sync", dir)
}
