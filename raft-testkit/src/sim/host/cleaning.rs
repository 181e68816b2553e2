//! Stands between a shared log and its disk, to see when the log is being cleaned.

use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

use raft_actor::storage::disk::{Disk, File, Lock, MemoryDisk, Mode, Pause};

use crate::sim::tally::Counter;
use crate::sim::world::World;
use crate::sim::world::journal::Moment;

pub(super) struct WatchedDisk {
    disk: MemoryDisk,
    /// The same disk, until the process ends.
    process: Arc<dyn Disk>,
    world: Arc<World>,
    host: u64,
}

pub(super) fn is_segment(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "wal")
}

impl WatchedDisk {
    pub(super) fn new(disk: &MemoryDisk, world: &Arc<World>, host: u64) -> WatchedDisk {
        WatchedDisk { disk: disk.clone(), process: disk.process(), world: world.clone(), host }
    }

    /// An ambush comes only after the call, so the disk fails to keep the log where it now is.
    fn on_cleaned(&self, path: &Path) {
        let world = &self.world;
        if is_segment(path) {
            world.count(Counter::FileCleaned);
            if world.journal.is_watched(Moment::Cleaning) && !world.is_calm() {
                self.disk.fail_after(world.draw(..8) >> world.draw(..4));
                world.journal.reach(Moment::Cleaning, self.host);
            }
        }
    }
}

impl Disk for WatchedDisk {
    fn remove(&self, path: &Path) -> io::Result<()> {
        self.process.remove(path).inspect(|()| self.on_cleaned(path))
    }

    /// The log asks this as it drops a segment, and again just before it writes over that. A no has the
    /// file deleted instead.
    fn is_reusable(&self, path: &Path, max_size: u64) -> bool {
        self.on_cleaned(path);
        !self.world.one_in(4) && self.process.is_reusable(path, max_size)
    }

    fn open(&self, path: &Path, mode: Mode) -> io::Result<Arc<dyn File>> {
        self.process.open(path, mode)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        self.process.list(dir)
    }

    fn create_dir(&self, dir: &Path) -> io::Result<bool> {
        self.process.create_dir(dir)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.process.rename(from, to)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.process.sync_dir(dir)
    }

    fn lock(&self, dir: &Path) -> io::Result<Option<Lock>> {
        self.process.lock(dir)
    }

    fn pause(&self) -> Option<Pause> {
        self.process.pause()
    }
}

impl fmt::Debug for WatchedDisk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.process.fmt(f)
    }
}
