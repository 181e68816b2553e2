//! Room that the log holds back, so that it can still work when the disk is full.
//!
//! The reserve is a file of zeros. While the disk is full, that file takes up all the room that
//! comes free, and gives up just enough for each record. So its size says how much room there is.
//! The less a write matters, the more of the reserve it must leave.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;

use super::files::RESERVE;
use crate::StorageError;
use crate::disk::{self, File, Mode};
use crate::error::{Context, Result};
use crate::wal::settings::Settings;

/// What a write is for, from what matters least.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// The application's commands that were under way when the disk filled up.
    Commands,
    /// Votes, changes of membership, cuts of a log, and all that the directory writes.
    Upkeep,
    Removal,
    Cleaning,
}

#[derive(Debug)]
pub(super) struct Reserve {
    file: Arc<dyn File>,
    path: PathBuf,
    size: u64,
    /// No segment is larger. A whole reserve is twice this.
    unit: u64,
    is_full: bool,
}

impl Reserve {
    pub(super) fn open(settings: &Settings, largest_segment: u64) -> Result<Reserve> {
        let path = settings.dir.join(RESERVE);
        let file = match settings.disk.open(&path, Mode::Write) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                settings.disk.open(&path, Mode::Create)
            }
            file => file,
        };
        let file = file.doing("open", &path)?;
        let size = file.size().doing("open", &path)?;
        // A step must be several blocks of the file system. A simulated disk has none.
        let least = if settings.inline { 16 << 10 } else { 1 << 20 };
        let unit = settings.segment_bytes.max(largest_segment).max(least);
        let mut reserve = Reserve { file, path, size, unit, is_full: false };
        reserve.settle().map(|()| reserve)
    }

    pub(super) fn is_full(&self) -> bool {
        self.is_full
    }

    pub(super) fn on_full(&mut self) {
        self.is_full = true;
    }

    /// One large write can make a segment larger than the others, and it too must be cleaned.
    pub(super) fn cover(&mut self, segment_bytes: u64) {
        self.unit = self.unit.max(segment_bytes);
    }

    /// The file grows in these steps. One more is given up with each record, for a new segment's
    /// header and for the rounding to blocks.
    fn step(&self) -> u64 {
        self.unit / 64
    }

    /// The least gain for which it is worth cleaning a full disk.
    pub(super) fn least_gain(&self) -> u64 {
        self.unit / 16
    }

    /// How large the next record may be, if it holds a write for this purpose.
    pub(super) fn room_for(&self, purpose: Purpose) -> u64 {
        let quarters = match purpose {
            Purpose::Commands => 7,
            Purpose::Upkeep => 6,
            Purpose::Removal => 5,
            Purpose::Cleaning => 0,
        };
        let left = self.unit / 4 * quarters + self.step();
        if self.is_full { self.size.saturating_sub(left) } else { u64::MAX }
    }

    /// On a full disk, takes the room that has come free, until a write of `bytes` would fit.
    pub(super) fn gather(&mut self, bytes: u64) -> Result<()> {
        if self.is_full { self.grow(2 * self.unit + bytes) } else { Ok(()) }
    }

    /// On a full disk, makes room for a record.
    pub(super) fn release(&mut self, bytes: u64) -> Result<()> {
        if self.is_full {
            self.shrink(self.size.saturating_sub(bytes + self.step()))
        } else {
            Ok(())
        }
    }

    /// Makes the reserve whole if it can. The disk counts as full until there is some room beyond
    /// that, so that proposals are not taken and refused by turns.
    pub(super) fn settle(&mut self) -> Result<()> {
        let wanted = 2 * self.unit + if self.is_full { self.unit / 4 } else { 0 };
        self.grow(wanted)?;
        self.is_full = self.size < wanted;
        if !self.is_full && self.size > 2 * self.unit { self.shrink(2 * self.unit) } else { Ok(()) }
    }

    /// The error for a write of `bytes` that does not fit.
    pub(super) fn refusal(&self, bytes: u64) -> StorageError {
        let wanted = (2 * self.unit + self.unit / 4 + bytes).saturating_sub(self.size);
        let advice =
            format!("the disk is full; free at least {} MiB", wanted.div_ceil(1 << 20).max(1));
        let dir = self.path.parent().unwrap_or(&self.path);
        StorageError::io("write", dir, io::Error::new(ErrorKind::StorageFull, advice))
    }

    /// Gives all its room back to the disk.
    pub(super) fn give_up(&mut self) -> Result<()> {
        self.shrink(0)
    }

    fn grow(&mut self, wanted: u64) -> Result<()> {
        let mut step = wanted;
        while self.size < wanted {
            let end = wanted.min(self.size + step);
            match self.file.allocate(self.size, end) {
                Ok(()) => self.size = end,
                Err(error) if disk::is_full(&error) => {
                    self.shrink(self.size)?;
                    if step == self.step() {
                        break;
                    }
                    step = self.step();
                }
                Err(error) => return Err(error).doing("extend", &self.path),
            }
        }
        Ok(())
    }

    fn shrink(&mut self, size: u64) -> Result<()> {
        self.size = size;
        self.file.truncate(size).doing("cut", &self.path)
    }
}
