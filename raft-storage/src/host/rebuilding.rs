//! Keeps a host from starting on a directory that `raftctl` has only half rebuilt.
//!
//! A restore or a recovery takes a write for each group. A host that started after some of them would
//! take the other groups for lost. So a marker file stands from before the first until after the last.

use std::io::ErrorKind;

use raft_proto::{ClusterId, GroupId};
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
    /// The same, and a command is being taken out of one group.
    Skip {
        /// That group.
        group: GroupId,
        /// The cluster that the work's last write puts the group in.
        cluster: ClusterId,
    },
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
    let command_for = |work| match work {
        Rebuild::Restore => "`raftctl restore`",
        Rebuild::Recover | Rebuild::Skip { .. } => "`raftctl recover` or `skip`",
    };
    let unfinished = read(settings)?.map(command_for);
    let Some(command) = unfinished.filter(|found| Some(*found) != allowed.map(command_for)) else {
        return Ok(());
    };
    let dir = settings.dir.display();
    Err(StorageError::other(format!("{command} did not finish in {dir}; run it again")))
}
