//! A disk with real threads, on which a test counts the calls and can hold one up.

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};

use raft_storage::disk::{Disk, File, Lock, MemoryDisk, Mode, Stat};
use tokio::sync::oneshot;

#[derive(Clone, Debug)]
pub(super) struct Watched {
    disk: Arc<dyn Disk>,
    pub(super) syncs: Arc<Point>,
    pub(super) reads: Arc<Point>,
    pub(super) lists: Arc<Point>,
    pub(super) renames: Arc<Point>,
    /// Once a segment has been reused, no large record finds room.
    pub(super) fills_up: Arc<AtomicBool>,
    /// Each open file holds a clone.
    files: Arc<()>,
}

/// One kind of call.
#[derive(Debug, Default)]
pub(super) struct Point {
    count: AtomicUsize,
    hold: Mutex<Option<(oneshot::Sender<()>, mpsc::Receiver<()>)>>,
}

impl Point {
    pub(super) fn count(&self) -> usize {
        self.count.load(SeqCst)
    }

    /// Holds up the next call. Returns word of its arrival, and what lets it go by being dropped.
    pub(super) fn hold(&self) -> (oneshot::Receiver<()>, mpsc::Sender<()>) {
        let ((arrive, arrived), (release, released)) = (oneshot::channel(), mpsc::channel());
        *self.hold.lock().unwrap() = Some((arrive, released));
        (arrived, release)
    }

    fn pass(&self) {
        self.count.fetch_add(1, SeqCst);
        let hold = self.hold.lock().unwrap().take();
        if let Some((arrive, released)) = hold {
            let _ = arrive.send(());
            let _ = released.recv();
        }
    }
}

impl Watched {
    pub(super) fn new(disk: &MemoryDisk) -> Arc<Watched> {
        Watched::over(disk.process())
    }

    pub(super) fn over(disk: Arc<dyn Disk>) -> Arc<Watched> {
        let (syncs, reads, lists, renames, fills_up, files) = Default::default();
        Arc::new(Watched { disk, syncs, reads, lists, renames, fills_up, files })
    }

    pub(super) fn open_files(&self) -> usize {
        Arc::strong_count(&self.files) - 1
    }
}

impl Disk for Watched {
    fn open(&self, path: &Path, mode: Mode) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(WatchedFile(self.disk.open(path, mode)?, self.clone())))
    }
    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        self.lists.pass();
        self.disk.list(dir)
    }
    fn create_dir(&self, dir: &Path) -> io::Result<bool> {
        self.disk.create_dir(dir)
    }
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.renames.pass();
        self.disk.rename(from, to)
    }
    fn remove(&self, path: &Path) -> io::Result<()> {
        self.disk.remove(path)
    }
    fn is_reusable(&self, path: &Path, max_size: u64) -> bool {
        self.disk.is_reusable(path, max_size)
    }
    fn stat(&self, path: &Path) -> io::Result<Stat> {
        self.disk.stat(path)
    }
    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.disk.sync_dir(dir)
    }
    fn lock(&self, dir: &Path) -> io::Result<Option<Lock>> {
        self.disk.lock(dir)
    }
}

#[derive(Debug)]
struct WatchedFile(Arc<dyn File>, Watched);

impl File for WatchedFile {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.1.reads.pass();
        self.0.read_at(offset, buffer)
    }
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        // The first rename is the manifest's.
        if offset > 0
            && bytes.len() > 500
            && self.1.fills_up.load(SeqCst)
            && self.1.renames.count() > 1
        {
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.0.write_at(offset, bytes)
    }
    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }
    fn truncate(&self, size: u64) -> io::Result<()> {
        self.0.truncate(size)
    }
    fn sync(&self) -> io::Result<()> {
        self.1.syncs.pass();
        self.0.sync()
    }
}
