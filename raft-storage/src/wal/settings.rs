//! Where a log is, and how it is opened.

use std::path::PathBuf;
use std::sync::Arc;

use super::aside;
use crate::StorageError;
use crate::disk::{Disk, Lock};
use crate::error::{Context, Result};
use crate::kind::Kind;

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) dir: PathBuf,
    pub(crate) disk: Arc<dyn Disk>,
    pub(crate) segment_bytes: u64,
    pub(crate) read_only: bool,
    /// The disk is simulated, so no thread may touch it.
    pub(crate) inline: bool,
}

impl Settings {
    /// Creates the directory if need be, and locks it. One of the other kind is refused.
    pub(crate) fn lock(&self, kind: Kind) -> Result<Lock> {
        let Settings { dir, disk, read_only, .. } = self;
        if !read_only {
            disk.create_dir(dir).doing("create", dir)?;
        }
        let lock = disk.lock(dir).doing("open", dir)?.ok_or_else(|| StorageError::in_use(dir))?;
        kind.refuse_other(&**disk, dir).map(|()| lock)
    }

    /// Checks that the directory holds a log that can be read without changing anything.
    pub(crate) fn check_readable(&self, was_used: fn(&[String]) -> bool) -> Result<()> {
        let dir = &self.dir;
        let names = self.disk.list(dir).doing("list", dir)?;
        if names.iter().any(|name| name == aside::MARKER) {
            let detail = "its files were being set aside; start the node to finish";
            return Err(StorageError::corrupt(dir, detail));
        }
        if !was_used(&names) {
            let reason = format!("{} holds no log; check the path", dir.display());
            return Err(StorageError::other(reason));
        }
        Ok(())
    }
}
