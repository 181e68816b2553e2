//! All file access goes through [`Disk`], so that tests can tear, lose and fail writes under the
//! real code. Not a stable interface.

pub(crate) mod descriptors;
mod memory;
mod new_file;
mod os;
mod plain;

use std::fmt::Debug;
use std::io;
use std::path::Path;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub use self::memory::{Loss, MemoryDisk};
pub(crate) use self::new_file::NewFile;
pub use self::os::OsDisk;
pub(crate) use self::plain::PlainDisk;

/// A wait on virtual time.
pub type Pause = Pin<Box<dyn Future<Output = ()> + Send>>;

/// Holds a directory for as long as it lives.
pub type Lock = Box<dyn Debug + Send + Sync>;

/// How a file is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// It exists, and is only read.
    Read,
    /// It exists.
    Write,
    /// It is created, or emptied.
    Create,
}

/// What a path leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    /// The numbers of its device and its inode.
    pub file: (u64, u64),
    /// Its length.
    pub size: u64,
}

/// A file system.
pub trait Disk: Debug + Send + Sync {
    /// Opens a file.
    fn open(&self, path: &Path, mode: Mode) -> io::Result<Arc<dyn File>>;
    /// The names of the files in a directory, sorted.
    fn list(&self, dir: &Path) -> io::Result<Vec<String>>;
    /// Durably creates a directory and its parents, and says whether it is new.
    fn create_dir(&self, dir: &Path) -> io::Result<bool>;
    /// Renames a file, replacing any other.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Deletes a file. It is no error if it is gone.
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Whether a file has at most `max_size` bytes, and can be overwritten with no harm to any other
    /// name for it.
    fn is_reusable(&self, _path: &Path, _max_size: u64) -> bool {
        false
    }
    /// Makes the names in a directory durable. If it lacks a file descriptor, it has synced nothing.
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;
    /// Locks a directory, unless someone else has.
    fn lock(&self, dir: &Path) -> io::Result<Option<Lock>>;
    /// Looks up a path, through any symbolic links. A simulated disk need not support it.
    fn stat(&self, _path: &Path) -> io::Result<Stat> {
        Err(io::ErrorKind::Unsupported.into())
    }
    /// A simulated disk uses no threads: callers await this, then do their work inline.
    fn pause(&self) -> Option<Pause> {
        None
    }
}

/// An open file.
pub trait File: Debug + Send + Sync {
    /// Fills `buffer` from `offset`.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    /// Writes all of `bytes` at `offset`.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// The file's length.
    fn size(&self) -> io::Result<u64>;
    /// Cuts the file.
    fn truncate(&self, size: u64) -> io::Result<()>;
    /// Extends the file from `start` to `end` with zeros, which take up room on the disk.
    fn allocate(&self, start: u64, end: u64) -> io::Result<()> {
        write_zeros(self, start, end)
    }
    /// Makes the contents and the length durable.
    fn sync(&self) -> io::Result<()>;
}

fn write_zeros(file: &(impl File + ?Sized), start: u64, end: u64) -> io::Result<()> {
    const PIECE: u64 = 1 << 20;
    let zeros = vec![0; end.saturating_sub(start).min(PIECE) as usize];
    let write = |at: u64| file.write_at(at, &zeros[..(end - at).min(PIECE) as usize]);
    (start..end).step_by(PIECE as usize).try_for_each(write)
}

/// Whether an error says that the disk, or the user's share of it, is full.
pub(crate) fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The directory that holds `path`.
pub(crate) fn parent(path: &Path) -> &Path {
    path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Makes a file durable, then gives it its name, so that the name never stands for part of it.
pub(crate) fn publish(disk: &dyn Disk, file: &dyn File, from: &Path, to: &Path) -> io::Result<()> {
    file.sync()?;
    disk.rename(from, to)?;
    descriptors::wait_for(|| disk.sync_dir(parent(to)))
}
