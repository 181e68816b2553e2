//! Deletes the segments that the manifest no longer names.
//!
//! Each takes milliseconds, and one compaction can free hundreds. On the writing thread that would
//! hold up commits for long enough to cost a leader its place. Even on another thread, freeing a whole
//! segment at once can hold up every sync on the disk for tens of milliseconds. So each is freed in
//! steps, unless someone waits for it or deletions pile up.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::{self, JoinHandle};

use super::settings::Settings;
use crate::StorageError;
use crate::disk::Disk;
use crate::error::{Context, Result};

/// With more segments left than this, room on the disk matters more than a short stall.
const MAX_UNHURRIED: usize = 16;
/// With this many threads, a new deletion waits for the earlier ones.
const MAX_THREADS: usize = 8;

/// Dropping it waits, so that no deletion outlives the directory's lock.
#[derive(Debug, Default)]
pub(crate) struct Deleter {
    /// Each thread first waits for the one before, and passes on its error.
    last: Option<JoinHandle<Result<()>>>,
    /// Every thread holds one reference.
    backlog: Arc<Backlog>,
}

#[derive(Debug, Default)]
struct Backlog {
    segments: AtomicUsize,
    is_awaited: AtomicBool,
}

impl Deleter {
    /// Starts to delete these segments, once the ones before are gone.
    pub(crate) fn delete(&mut self, settings: &Settings, paths: Vec<PathBuf>) -> Result<()> {
        let threads = Arc::strong_count(&self.backlog) - 1;
        if threads == 0 || threads >= MAX_THREADS {
            self.wait()?;
        }
        if !settings.inline && self.start(settings.disk.clone(), paths.clone()) {
            return Ok(());
        }
        self.wait()?;
        super::segment::remove(&*settings.disk, paths)
    }

    /// Returns whether there was a thread to be had.
    fn start(&mut self, disk: Arc<dyn Disk>, paths: Vec<PathBuf>) -> bool {
        let (hand_over, earlier) = std::sync::mpsc::sync_channel(1);
        let (backlog, count) = (self.backlog.clone(), paths.len());
        let work = move || {
            join(earlier.recv().ok().flatten())?;
            paths.iter().try_for_each(|path| {
                let deleted = disk.remove_in_steps(path, &|| backlog.is_pressing());
                backlog.segments.fetch_sub(1, Relaxed);
                deleted.doing("delete", path)
            })
        };
        let Ok(thread) = thread::Builder::new().name("raft-sweep".into()).spawn(work) else {
            return false;
        };
        self.backlog.segments.fetch_add(count, Relaxed);
        let _ = hand_over.send(self.last.replace(thread));
        true
    }

    pub(crate) fn wait(&mut self) -> Result<()> {
        self.backlog.is_awaited.store(true, Relaxed);
        let deleted = join(self.last.take());
        self.backlog = Arc::default();
        deleted
    }
}

impl Backlog {
    fn is_pressing(&self) -> bool {
        self.is_awaited.load(Relaxed) || self.segments.load(Relaxed) > MAX_UNHURRIED
    }
}

fn join(thread: Option<JoinHandle<Result<()>>>) -> Result<()> {
    let panicked = |_| Err(StorageError::other("the thread that deletes segments has panicked"));
    thread.map_or(Ok(()), |thread| thread.join().unwrap_or_else(panicked))
}

impl Drop for Deleter {
    fn drop(&mut self) {
        // The next recovery deletes whatever is left.
        let _ = self.wait();
    }
}
