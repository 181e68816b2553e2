//! Deletes the segments that the manifest no longer names.
//!
//! Each takes milliseconds, and one compaction can free hundreds. On the writing thread that would
//! hold up commits for long enough to cost a leader its place.

use std::path::PathBuf;
use std::thread::{self, JoinHandle};

use super::segment;
use super::settings::Settings;
use crate::StorageError;
use crate::error::Result;

/// At most one deletion under way. Dropping it waits, so that none outlives the directory's lock.
#[derive(Debug, Default)]
pub(crate) struct Deleter(Option<JoinHandle<Result<()>>>);

impl Deleter {
    /// Starts to delete these segments, once the ones before are gone.
    pub(crate) fn delete(&mut self, settings: &Settings, paths: Vec<PathBuf>) -> Result<()> {
        self.wait()?;
        let disk = settings.disk.clone();
        let work = move || segment::remove(&*disk, paths);
        if !settings.inline {
            self.0 = thread::Builder::new().name("raft-sweep".into()).spawn(work.clone()).ok();
        }
        if self.0.is_some() { Ok(()) } else { work() }
    }

    pub(crate) fn wait(&mut self) -> Result<()> {
        let panicked =
            |_| Err(StorageError::other("the thread that deletes segments has panicked"));
        self.0.take().map_or(Ok(()), |thread| thread.join().unwrap_or_else(panicked))
    }
}

impl Drop for Deleter {
    fn drop(&mut self) {
        // The next recovery deletes whatever is left.
        let _ = self.wait();
    }
}
