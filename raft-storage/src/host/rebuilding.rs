//! Keeps a host from starting on a directory that `raftctl` has only half rebuilt.
//!
//! A restore or a recovery takes a write for each group. A host that started after some of them would
//! take the other groups for lost. So a marker file stands from before the first until after the last.

use std::io::ErrorKind;

use serde::{Deserialize, Serialize};

use crate::StorageError;
use crate::disk::Mode;
use crate::error::{Context, Result};
use crate::header::{self, HOST_VERSION, Magic};
use crate::wal::manifest;
use crate::wal::settings::Settings;

const MARKER: &str = "host.rebuilding";
const MAGIC: &Magic = b"RAFTBILD";

/// What is being done to a host's directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Rebuild {
    /// It is being filled from backups.
    Restore,
    /// Its groups are being made into a new cluster.
    Recover,
}

pub(super) fn read(Settings { disk, dir, .. }: &Settings) -> Result<Option<Rebuild>> {
    let path = dir.join(MARKER);
    match disk.open(&path, Mode::Read) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        file => header::read_as(&*file.doing("read", &path)?, 0, &path, MAGIC, HOST_VERSION)
            .map(|(rebuild, _)| Some(rebuild)),
    }
}

pub(super) fn write(Settings { disk, dir, .. }: &Settings, rebuild: Option<Rebuild>) -> Result<()> {
    let path = dir.join(MARKER);
    match rebuild {
        Some(it) => manifest::replace(&**disk, &path, &header::encode_as(MAGIC, HOST_VERSION, &it)),
        None => disk.remove(&path).and_then(|()| disk.sync_dir(dir)).doing("delete", &path),
    }
}

/// Refuses a directory in which any work but the `allowed` is unfinished.
pub(super) fn check(settings: &Settings, allowed: Option<Rebuild>) -> Result<()> {
    let command = match read(settings)?.filter(|found| Some(*found) != allowed) {
        None => return Ok(()),
        Some(Rebuild::Restore) => "`raftctl restore`",
        Some(Rebuild::Recover) => "`raftctl recover` or `skip`",
    };
    let dir = settings.dir.display();
    Err(StorageError::other(format!("{command} did not finish in {dir}; run it again")))
}
