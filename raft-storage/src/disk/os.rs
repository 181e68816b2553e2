//! The real file system.

use std::fs::{self, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::descriptors::never_retry;
use super::{Disk, File, Lock, Mode, Stat, parent};

/// The operating system's files.
#[derive(Debug)]
pub struct OsDisk;

/// A forked child shares the lock until it starts its program, so closing alone may not free it.
#[derive(Debug)]
struct Locked(fs::File);

impl Drop for Locked {
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

impl OsDisk {
    /// Makes `dir` mean the same place after the process has changed its working directory.
    pub(crate) fn anchor(dir: &Path) -> PathBuf {
        // A process can work in a directory that it has no right to reach from the root.
        let reachable = || std::env::current_dir().is_ok_and(|here| here.is_dir());
        let absolute = (dir.is_relative() && reachable()).then(|| std::path::absolute(dir).ok());
        absolute.flatten().unwrap_or_else(|| dir.into())
    }
}

impl Disk for OsDisk {
    fn open(&self, path: &Path, mode: Mode) -> io::Result<Arc<dyn File>> {
        let (write, create) = (mode != Mode::Read, mode == Mode::Create);
        let mut options = fs::File::options();
        Ok(Arc::new(options.read(true).write(write).create(create).truncate(create).open(path)?))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in fs::read_dir(dir)? {
            names.extend(entry?.file_name().into_string());
        }
        names.sort();
        Ok(names)
    }

    fn create_dir(&self, dir: &Path) -> io::Result<bool> {
        if dir.is_dir() {
            return Ok(false);
        }
        // `.` is its own parent, and does not look like a directory to a user who cannot search it.
        if parent(dir) != dir {
            self.create_dir(parent(dir))?;
        }
        // Opened first: a second try would find the directory made, and not sync its name.
        let above = fs::File::open(parent(dir))?;
        match fs::create_dir(dir) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists && dir.is_dir() => {}
            created => created?,
        }
        above.sync_all().map(|()| true).map_err(never_retry)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        match fs::remove_file(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }

    fn is_reusable(&self, path: &Path, max_size: u64) -> bool {
        let found = path.symlink_metadata();
        found.is_ok_and(|it| it.is_file() && it.nlink() == 1 && it.len() <= max_size)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        fs::File::open(dir)?.sync_all().map_err(never_retry)
    }

    fn stat(&self, path: &Path) -> io::Result<Stat> {
        // Once a file's times have been read, Linux makes its next write change them. That can
        // double the cost of the sync that follows, so they are not asked for.
        #[cfg(target_os = "linux")]
        {
            use rustix::fs::{AtFlags, CWD, StatxFlags, makedev, statx};
            let wanted = StatxFlags::INO | StatxFlags::SIZE;
            if let Ok(found) = statx(CWD, path, AtFlags::empty(), wanted) {
                let device = makedev(found.stx_dev_major, found.stx_dev_minor);
                return Ok(Stat { file: (device, found.stx_ino), size: found.stx_size });
            }
        }
        fs::metadata(path).map(|found| Stat { file: (found.dev(), found.ino()), size: found.len() })
    }

    /// The lock is on the directory itself, so there is no lock file to delete or leave behind.
    fn lock(&self, dir: &Path) -> io::Result<Option<Lock>> {
        let dir = fs::File::open(dir)?;
        match dir.try_lock() {
            Ok(()) => Ok(Some(Box::new(Locked(dir)))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }
}

impl File for fs::File {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    #[cfg(target_os = "linux")]
    fn allocate(&self, start: u64, end: u64) -> io::Result<()> {
        use rustix::fs::{FallocateFlags, fallocate};
        match fallocate(self, FallocateFlags::empty(), start, end - start).map_err(io::Error::from)
        {
            Err(error) if !super::is_full(&error) => super::write_zeros(self, start, end),
            allocated => allocated,
        }
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}
