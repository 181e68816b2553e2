//! Files in memory with no faults, for the snapshots of a store that has no disk.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::{Disk, File, Lock, Mode, lock};

/// It serves one directory, which always exists.
#[derive(Debug, Default)]
pub(crate) struct PlainDisk(Mutex<BTreeMap<PathBuf, Arc<PlainFile>>>);

#[derive(Default)]
struct PlainFile(Mutex<Vec<u8>>);

impl Disk for PlainDisk {
    fn open(&self, path: &Path, mode: Mode) -> io::Result<Arc<dyn File>> {
        let mut files = lock(&self.0);
        if mode == Mode::Create {
            files.insert(path.into(), Arc::default());
        }
        Ok(files.get(path).ok_or(ErrorKind::NotFound)?.clone())
    }

    fn list(&self, _: &Path) -> io::Result<Vec<String>> {
        let name = |path: &PathBuf| Some(path.file_name()?.to_str()?.into());
        Ok(lock(&self.0).keys().filter_map(name).collect())
    }

    fn create_dir(&self, _: &Path) -> io::Result<bool> {
        Ok(false)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut files = lock(&self.0);
        let file = files.remove(from).ok_or(ErrorKind::NotFound)?;
        files.insert(to.into(), file);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        lock(&self.0).remove(path);
        Ok(())
    }

    fn sync_dir(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn lock(&self, _: &Path) -> io::Result<Option<Lock>> {
        Err(ErrorKind::Unsupported.into())
    }
}

impl File for PlainFile {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let bytes = lock(&self.0);
        let wanted = bytes.get(offset as usize..).and_then(|rest| rest.get(..buffer.len()));
        buffer.copy_from_slice(wanted.ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, offset: u64, new: &[u8]) -> io::Result<()> {
        let (mut bytes, end) = (lock(&self.0), offset as usize + new.len());
        if end > bytes.len() {
            bytes.resize(end, 0);
        }
        bytes[offset as usize..end].copy_from_slice(new);
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(lock(&self.0).len() as u64)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        lock(&self.0).resize(size as usize, 0);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

impl std::fmt::Debug for PlainFile {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} bytes", lock(&self.0).len())
    }
}
