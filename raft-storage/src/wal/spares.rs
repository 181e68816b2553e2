//! Keeps a few dropped segments, so that new ones can be written over them.
//!
//! To free a file's blocks can hold up every sync on the disk for tens of milliseconds. And a sync
//! that extends a file takes about twice as long as one that overwrites it. A log that reuses its
//! files does neither.
//!
//! # Why it is safe
//!
//! - A spare keeps its old name, which the manifest has durably dropped. So recovery never reads it,
//!   and deletes it.
//! - It gets its new name only once its new header is synced. From then on it is like any new segment.
//! - Its old records stay until they are overwritten. None passes for a record of the new segment,
//!   whose salt is another.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::deleter::Deleter;
use super::segment::MAX_BUFFER;
use super::settings::Settings;
use crate::disk::{File, Mode, descriptors, parent};
use crate::error::Result;

const MAX_SPARES: u64 = 8;

#[derive(Debug, Default)]
pub(crate) struct Spares {
    /// Oldest first.
    paths: VecDeque<PathBuf>,
    deleter: Deleter,
}

/// A start may search a file's old bytes for a record, so an outsize one is not reused.
fn is_reusable(settings: &Settings, path: &Path) -> bool {
    settings.disk.is_reusable(path, settings.segment_bytes.saturating_add(MAX_BUFFER as u64))
}

impl Spares {
    /// Takes segments that the manifest has durably dropped. It keeps no more than the log has `in_use`,
    /// so a log that shrinks gives its room back.
    pub(crate) fn add(
        &mut self,
        settings: &Settings,
        dropped: impl Iterator<Item = PathBuf>,
        in_use: u64,
    ) -> Result<()> {
        let (wanted, mut unwanted): (Vec<_>, Vec<_>) =
            dropped.partition(|path| is_reusable(settings, path));
        self.paths.extend(wanted);
        let excess = self.paths.len().saturating_sub(in_use.min(MAX_SPARES) as usize);
        unwanted.extend(self.paths.drain(..excess));
        if unwanted.is_empty() { Ok(()) } else { self.deleter.delete(settings, unwanted) }
    }

    /// Durably makes a file at `path` that begins with `head`. Anything may follow that.
    pub(crate) fn start_file(
        &mut self,
        settings: &Settings,
        path: &Path,
        head: &[u8],
    ) -> io::Result<Arc<dyn File>> {
        let (disk, spare) = (&settings.disk, self.open_oldest(settings)?);
        let file = spare.clone().map_or_else(|| disk.open(path, Mode::Create), Ok)?;
        file.write_at(0, head)?;
        file.sync().map_err(descriptors::never_retry)?;
        if spare.is_some() {
            disk.rename(&self.paths[0], path)?;
            self.paths.pop_front();
        }
        disk.sync_dir(parent(path)).map(|()| file)
    }

    /// Nothing relies on a spare, so an operator may have deleted it, or linked it into a copy.
    fn open_oldest(&mut self, settings: &Settings) -> io::Result<Option<Arc<dyn File>>> {
        while let Some(path) = self.paths.front() {
            if is_reusable(settings, path) {
                match settings.disk.open(path, Mode::Write) {
                    Err(error) if error.kind() == ErrorKind::NotFound => {}
                    opened => return opened.map(Some),
                }
            }
            settings.disk.remove(path)?;
            self.paths.pop_front();
        }
        Ok(None)
    }

    /// Returns once every dropped segment has given its room back.
    pub(crate) fn delete_all(&mut self, settings: &Settings) -> Result<()> {
        if !self.paths.is_empty() {
            self.deleter.delete(settings, self.paths.drain(..).collect())?;
        }
        self.deleter.wait()
    }
}
