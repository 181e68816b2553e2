//! How storage fails.

use std::io;
use std::path::{Path, PathBuf};

use raft_proto::NodeId;

use crate::disk::{self, descriptors};

/// A store or a snapshot file failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StorageError {
    /// Another process, or another node in this one, has the directory.
    #[error("{} is in use; stop the node that has it, or choose another directory", path.display())]
    #[non_exhaustive]
    InUse {
        /// The directory.
        path: PathBuf,
    },
    /// The data belongs to another node.
    #[error(
        "the data belongs to node {found}, not to node {expected}; check the id and the directory"
    )]
    #[non_exhaustive]
    WrongNode {
        /// The id in the data.
        found: NodeId,
        /// The id asked for.
        expected: NodeId,
    },
    /// The data was written by a later release.
    #[error("{} has a newer format, version {found}; use a newer release", path.display())]
    #[non_exhaustive]
    NewerFormat {
        /// The file.
        path: PathBuf,
        /// Its version.
        found: u32,
    },
    /// Data that was durable is damaged or missing.
    #[error("{} is corrupt: {detail}", path.display())]
    #[non_exhaustive]
    Corrupt {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        detail: String,
    },
    /// The operating system refused.
    #[error("cannot {action} {}: {error}", path.display())]
    #[non_exhaustive]
    Io {
        /// What was tried.
        action: &'static str,
        /// On what.
        path: PathBuf,
        /// The refusal.
        error: io::Error,
    },
    /// Anything else, such as an error of another store's database.
    #[error(transparent)]
    Other(Box<dyn std::error::Error + Send + Sync>),
}

impl StorageError {
    /// Wraps an error of your own store.
    pub fn other(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> StorageError {
        StorageError::Other(error.into())
    }

    /// Reports damage to data that was durable.
    pub fn corrupt(path: impl Into<PathBuf>, detail: impl Into<String>) -> StorageError {
        StorageError::Corrupt { path: path.into(), detail: detail.into() }
    }

    /// Reports that another process or node has the data at `path`.
    pub fn in_use(path: impl Into<PathBuf>) -> StorageError {
        StorageError::InUse { path: path.into() }
    }

    /// Reports that the data belongs to node `found`.
    pub fn wrong_node(found: NodeId, expected: NodeId) -> StorageError {
        StorageError::WrongNode { found, expected }
    }

    /// Reports that the data at `path` has version `found` of its format, which is too new.
    pub fn newer_format(path: impl Into<PathBuf>, found: u32) -> StorageError {
        StorageError::NewerFormat { path: path.into(), found }
    }

    /// Reports that an `action`, such as "write", failed on `path`.
    pub fn io(action: &'static str, path: impl Into<PathBuf>, error: io::Error) -> StorageError {
        StorageError::Io { action, path: path.into(), error }
    }

    /// Whether data is damaged, as opposed to out of reach.
    pub fn is_corruption(&self) -> bool {
        matches!(self, StorageError::Corrupt { .. })
    }

    /// Whether the path that a caller gave is at fault, and not the disk.
    #[doc(hidden)]
    pub fn is_bad_path(&self) -> bool {
        use io::ErrorKind::{
            AlreadyExists, InvalidInput, NotADirectory, NotFound, PermissionDenied,
        };
        let kinds = [AlreadyExists, InvalidInput, NotADirectory, NotFound, PermissionDenied];
        matches!(self, StorageError::Io { error, .. } if kinds.contains(&error.kind()))
    }

    pub(crate) fn lacks_descriptors(&self) -> bool {
        matches!(self, StorageError::Io { error, .. } if descriptors::are_lacking(error))
    }

    /// Whether the disk had no room for a write. A failed sync never counts: it cannot be repeated.
    pub(crate) fn lacks_room(&self) -> bool {
        matches!(self, StorageError::Io { action: "create" | "write", error, .. } if disk::is_full(error))
    }
}

impl From<io::Error> for StorageError {
    fn from(error: io::Error) -> StorageError {
        StorageError::other(error)
    }
}

/// A file that the running node needs is gone or changed.
pub(crate) fn file_lost(path: &Path, how: &str) -> StorageError {
    StorageError::other(format!(
        "{} was {how} while the node was running, so its data would not survive a restart",
        path.display()
    ))
}

/// Bytes that pass their checksum are as they were written, so they are no reason to set a store
/// aside: every node may hold the same.
pub(crate) fn undecodable(path: &Path, error: impl std::fmt::Display) -> StorageError {
    let path = path.display();
    StorageError::other(format!(
        "{path} is whole but cannot be decoded; use the release that wrote it ({error})"
    ))
}

pub(crate) type Result<T> = std::result::Result<T, StorageError>;

pub(crate) trait Context<T> {
    fn doing(self, action: &'static str, path: &Path) -> Result<T>;

    /// For data that must be there, so that its absence is damage.
    fn expecting(self, path: &Path) -> Result<T>;
}

impl<T> Context<T> for io::Result<T> {
    fn doing(self, action: &'static str, path: &Path) -> Result<T> {
        self.map_err(|error| StorageError::io(action, path, error))
    }

    fn expecting(self, path: &Path) -> Result<T> {
        match self.as_ref().map_err(io::Error::kind) {
            Err(io::ErrorKind::NotFound) => Err(StorageError::corrupt(path, "it is missing")),
            Err(io::ErrorKind::UnexpectedEof) => {
                Err(StorageError::corrupt(path, "it is cut short"))
            }
            _ => self.doing("read", path),
        }
    }
}
