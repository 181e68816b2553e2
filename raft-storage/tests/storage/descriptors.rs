//! The log and the snapshots, while the process has no file descriptor to spare.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use raft_proto::{ClusterId, Entry, Index, LogId, Payload, SnapshotMeta};
use raft_storage::disk::{Disk, File, Lock, MemoryDisk, Mode, Pause};
use raft_storage::{LogState, LogStore, SnapshotHeader, StorageError, Wal};
use tokio::time::{Instant, sleep};

use crate::model::{Model, identity, open};

const ENFILE: i32 = 23;
const EMFILE: i32 = 24;

/// A disk on which, of the next 32 calls that need a descriptor, those fail that have their bit set
/// in `refusals`. The highest bit stands for all later calls too.
#[derive(Debug)]
pub(crate) struct Scarce {
    disk: Arc<dyn Disk>,
    pub(crate) refusals: AtomicU32,
    /// The sync of the next file to be opened fails, with the code for a lack of descriptors.
    odd_sync: AtomicBool,
}

pub(crate) const ALWAYS: u32 = u32::MAX;

impl Scarce {
    pub(crate) fn new(disk: &MemoryDisk) -> Arc<Scarce> {
        Arc::new(Scarce { disk: disk.process(), refusals: 0.into(), odd_sync: false.into() })
    }

    fn wal(disk: &MemoryDisk, segment_bytes: u64) -> (Wal, Arc<Scarce>) {
        let scarce = Scarce::new(disk);
        (Wal::new("data").segment_bytes(segment_bytes).on_disk(scarce.clone()), scarce)
    }

    fn take(&self, code: i32) -> io::Result<()> {
        let refusals = self.refusals.load(SeqCst);
        self.refusals.store((refusals.cast_signed() >> 1).cast_unsigned(), SeqCst);
        if refusals & 1 == 1 { Err(io::Error::from_raw_os_error(code)) } else { Ok(()) }
    }
}

impl Disk for Scarce {
    fn open(&self, path: &Path, mode: Mode) -> io::Result<Arc<dyn File>> {
        self.take(EMFILE)?;
        let file = self.disk.open(path, mode)?;
        Ok(if self.odd_sync.swap(false, SeqCst) { Arc::new(OddSync(file)) } else { file })
    }
    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        self.take(EMFILE).and_then(|()| self.disk.list(dir))
    }
    fn is_reusable(&self, path: &Path, max_size: u64) -> bool {
        self.disk.is_reusable(path, max_size)
    }
    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.take(ENFILE).and_then(|()| self.disk.sync_dir(dir))
    }
    fn create_dir(&self, dir: &Path) -> io::Result<bool> {
        self.take(ENFILE).and_then(|()| self.disk.create_dir(dir))
    }
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.disk.rename(from, to)
    }
    fn remove(&self, path: &Path) -> io::Result<()> {
        self.disk.remove(path)
    }
    fn lock(&self, dir: &Path) -> io::Result<Option<Lock>> {
        self.disk.lock(dir)
    }
    fn pause(&self) -> Option<Pause> {
        self.disk.pause()
    }
}

#[derive(Debug)]
struct OddSync(Arc<dyn File>);

impl File for OddSync {
    fn sync(&self) -> io::Result<()> {
        Err(io::Error::from_raw_os_error(EMFILE))
    }
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.read_at(offset, buffer)
    }
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.write_at(offset, bytes)
    }
    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }
    fn truncate(&self, size: u64) -> io::Result<()> {
        self.0.truncate(size)
    }
}

async fn append(wal: &mut Wal, index: u64) -> Result<(), StorageError> {
    let mut state = LogState::new(identity(1, 2, None));
    state.last = Index(index);
    wal.write(state, vec![Entry { id: LogId::new(1, index), payload: Payload::Empty }]).await
}

#[tokio::test]
async fn writes_go_on_and_survive_a_power_loss_whichever_descriptors_are_refused() {
    for seed in 0..100 {
        let (disk, mut model) = (MemoryDisk::new(seed), Model::default());
        let (mut wal, scarce) = Scarce::wal(&disk, 1500);
        model.write(&mut wal, seed, 1).await;
        scarce.refusals.store(fastrand::Rng::with_seed(seed).u32(..), SeqCst);
        model.write(&mut wal, seed + 1, 5 + seed as usize % 30).await;
        disk.power_loss();
        assert_eq!(Model::of(&mut open(&disk)).await.unwrap(), model, "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_recent_log_is_read_with_no_descriptor_and_a_new_segment_follows_the_lack() {
    let disk = MemoryDisk::new(0);
    let (mut wal, scarce) = Scarce::wal(&disk, 1);
    for index in 1..=20 {
        if index == 6 {
            wal.close().await.unwrap();
        }
        scarce.refusals.store(if index > 10 { ALWAYS } else { 0 }, SeqCst);
        append(&mut wal, index).await.unwrap();
    }
    let (start, files) = (Instant::now(), disk.files().len());
    assert_eq!(Model::of(&mut wal).await.unwrap().entries.len(), 20);
    assert_eq!(Instant::now(), start);

    scarce.refusals.store(0, SeqCst);
    append(&mut wal, 21).await.unwrap();
    assert_eq!(disk.files().len(), files + 1);
}

#[tokio::test(start_paused = true)]
async fn a_read_of_an_old_segment_waits_for_a_descriptor_but_not_for_ever() {
    let (mut wal, scarce) = Scarce::wal(&MemoryDisk::new(0), 1);
    for index in 1..=40 {
        append(&mut wal, index).await.unwrap();
    }
    scarce.refusals.store(ALWAYS, SeqCst);
    let relief = async {
        sleep(Duration::from_secs(70)).await;
        scarce.refusals.store(0, SeqCst);
    };
    let (read, ()) = tokio::join!(wal.read(Index(1)..Index(2), 1), relief);
    assert_eq!(read.unwrap()[0].id.index, Index(1));

    scarce.refusals.store(ALWAYS, SeqCst);
    let error = wal.read(Index(2)..Index(3), 1).await.unwrap_err();
    assert!(error.to_string().contains("open files") && !error.is_corruption(), "{error}");
}

#[tokio::test]
async fn a_failed_sync_is_final_even_if_it_speaks_of_descriptors() {
    let (mut wal, scarce) = Scarce::wal(&MemoryDisk::new(0), 1);
    append(&mut wal, 1).await.unwrap();
    scarce.odd_sync.store(true, SeqCst);
    append(&mut wal, 2).await.unwrap_err();
    append(&mut wal, 2).await.unwrap_err();
}

#[test]
fn a_snapshot_is_taken_received_and_pruned_though_each_step_is_first_refused() {
    let disk = MemoryDisk::new(0);
    let (wal, scarce) = Scarce::wal(&disk, 1);
    scarce.refusals.store(0x5555_5555, SeqCst);
    let (home, last) = (wal.snapshots(), LogId::new(1, 5));
    let meta = SnapshotMeta { last, membership: Arc::default() };
    let mut writer = home.create(&SnapshotHeader { cluster: ClusterId(7), meta }).unwrap();
    writer.write_all(b"state").unwrap();
    let taken = writer.finish().unwrap();

    home.prune(LogId::new(1, 6)).unwrap();
    assert_eq!(disk.files(), []);
    let mut incoming = home.receive(taken.id()).unwrap();
    incoming.append(&taken.read_raw(0, 1 << 20).unwrap()).unwrap();
    assert_eq!(incoming.finish().unwrap().id(), taken.id());
}
