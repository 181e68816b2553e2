//! One host's disk, and what can be done to it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use raft_actor::storage::disk::MemoryDisk;
use raft_actor::storage::{HostLog, Wal};

use super::cleaning::{WatchedDisk, is_segment};
use crate::sim::tally::Counter;
use crate::sim::world::World;

const DIRECTORY: &str = "data";

pub(crate) struct Disk(MemoryDisk);

/// The injected fault that an error's text tells of, if any.
pub(crate) fn fault_in(error: &str) -> Option<Counter> {
    let full = std::io::ErrorKind::StorageFull.to_string();
    if error.contains(&full) || error.contains("the disk is full") {
        return Some(Counter::FullDisk);
    }
    let signs = ["the disk has failed", "the sync failed"];
    let failed = signs.iter().any(|sign| error.contains(sign));
    failed.then_some(Counter::FailedDisk)
}

impl Disk {
    pub(crate) fn new(world: &World) -> Disk {
        let disk = MemoryDisk::new(world.draw(..));
        disk.set_latency(Duration::ZERO, Duration::from_millis(world.plan.disk_delay));
        Disk(disk)
    }

    /// The log, for a new process.
    pub(crate) fn open(&self, segment_bytes: u64) -> Wal {
        Wal::new(DIRECTORY).segment_bytes(segment_bytes).on_disk(self.0.process())
    }

    /// The log of many groups, for a new process on `host`.
    pub(crate) fn open_shared(&self, world: &Arc<World>, host: u64) -> HostLog {
        let disk = WatchedDisk::new(&self.0, world, host);
        HostLog::new(DIRECTORY).segment_bytes(world.plan.segment_bytes).on_disk(Arc::new(disk))
    }

    /// The names of the files, without those that have been set aside.
    pub(crate) fn files(&self) -> Vec<String> {
        raft_actor::storage::disk::Disk::list(&self.0, Path::new(DIRECTORY)).unwrap_or_default()
    }

    pub(crate) fn kill(&self) {
        self.0.kill();
    }

    pub(crate) fn lose_power(&self, world: &World) {
        world.count(Counter::PowerLoss);
        if self.0.power_loss().torn {
            world.count(Counter::TornWrite);
        }
    }

    /// A call on this disk is over in one step, so this is how a crash comes in the middle of one.
    pub(crate) fn fail_soon(&self, world: &World) {
        self.0.fail_after(world.draw(..24) >> world.draw(..4));
    }

    pub(crate) fn fail(&self, world: &World) {
        if world.one_in(2) { self.0.fail_next_sync() } else { self.fail_soon(world) }
    }

    pub(crate) fn fill(&self, world: &World) {
        self.0.set_capacity(Some(self.0.used() + (world.draw(..8000) >> world.draw(..8))));
    }

    pub(crate) fn stall(&self, world: &World, time: u64) {
        world.count(Counter::DiskStall);
        self.0.stall(Duration::from_millis(time));
    }

    /// Makes room, and lifts every failure.
    pub(crate) fn repair(&self) {
        self.0.repair();
    }

    pub(crate) fn wipe(&self) {
        // This settles the names that are not synced, which could otherwise come back later.
        self.0.power_loss();
        self.0.files().iter().for_each(|(path, _)| self.0.delete(path));
    }

    pub(crate) fn copy_from(&self, other: &Disk) {
        for (path, _) in other.0.files() {
            self.0.edit(&path, |bytes| *bytes = other.0.contents(&path).unwrap_or_default());
        }
    }

    /// Flips a few bits in what a log's segments hold. Much of that is no longer needed.
    pub(crate) fn corrupt_segments(&self, world: &World) {
        let files = self.0.files().into_iter().map(|(path, _)| path);
        let mut files: Vec<_> =
            files.filter(|it| it.parent() == Some(DIRECTORY.as_ref())).collect();
        // The files are at rest, as in `corrupt`.
        files.iter().for_each(|path| self.0.edit(path, |_| {}));
        files.retain(|path| is_segment(path));
        for _ in 0..world.draw(1..=6) {
            let Some(path) = world.pick(&files) else { return };
            let bytes = self.0.contents(&path).unwrap_or_default();
            let at = world.draw(..=bytes.iter().rposition(|byte| *byte != 0).unwrap_or(0) as u64);
            tracing::info!("damage of one bit at byte {at} of {}", path.display());
            self.0.flip_bit(&path, at * 8 + world.draw(..8));
        }
    }

    /// Flips a bit in one file, cuts it short, or deletes it.
    pub(crate) fn corrupt(&self, world: &World) {
        let in_use = |(path, _): &(PathBuf, u64)| path.parent() == Some(Path::new(DIRECTORY));
        let files: Vec<_> = self.0.files().into_iter().filter(in_use).collect();
        // The files are at rest. Damage to the last record, together with a power loss that takes
        // the manifest's note of it, cannot be told from a torn write.
        files.iter().for_each(|(path, _)| self.0.edit(path, |_| {}));
        let Some((path, size)) = world.pick(&files) else { return };
        let (kind, at) = (world.draw(..5), world.draw(..=size) >> world.draw(..3));
        tracing::info!("damage of kind {kind} at byte {at} of {}", path.display());
        match kind {
            0 => self.0.delete(&path),
            1 => self.0.edit(&path, |bytes| bytes.truncate(at as usize)),
            _ => self.0.flip_bit(&path, at * 8 + world.draw(..8)),
        }
    }
}
