//! A disk in memory that can lose power, fill up, fail and rot, all from one seed.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;
use std::{fmt, mem};

use tokio::time::Instant;

use super::{Disk, File, Lock, Mode, Pause, lock, parent};

const SECTOR: usize = 512;

/// A deterministic disk. Clones share it.
///
/// Give each run of a node its own [`process`](Self::process), so that what a killed run left
/// behind cannot touch the disk again.
#[derive(Clone)]
pub struct MemoryDisk {
    state: Arc<Mutex<State>>,
    /// The run that this handle belongs to; none if it outlives every crash.
    process: Option<u64>,
}

/// What a power loss did to writes that had not been synced.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Loss {
    /// Some file kept a part of them.
    pub torn: bool,
    /// Some data or some name was lost.
    pub lost: bool,
}

type Inode = Arc<Mutex<Contents>>;
/// Each name gets a file, or loses it. The steps of a rename land together.
type NameChange = Vec<(PathBuf, Option<Inode>)>;

#[derive(Default)]
struct Contents {
    cached: Vec<u8>,
    durable: Vec<u8>,
    dirty: BTreeSet<usize>,
}

struct State {
    rng: fastrand::Rng,
    process: u64,
    names: BTreeMap<PathBuf, Inode>,
    durable_names: BTreeMap<PathBuf, Inode>,
    unsynced_names: Vec<NameChange>,
    dirs: BTreeSet<PathBuf>,
    locks: BTreeMap<PathBuf, Weak<()>>,
    operations: u64,
    fail_from: Option<u64>,
    fail_next_sync: bool,
    capacity: Option<u64>,
    latency: (Duration, Duration),
    stalled_until: Option<Instant>,
}

impl Contents {
    fn land(&mut self, sector: usize) {
        let end = ((sector + 1) * SECTOR).min(self.cached.len()).min(self.durable.len());
        let range = (sector * SECTOR).min(end)..end;
        self.durable[range.clone()].copy_from_slice(&self.cached[range]);
    }
}

fn change_names(names: &mut BTreeMap<PathBuf, Inode>, change: NameChange) {
    for (path, inode) in change {
        match inode {
            Some(inode) => names.insert(path, inode),
            None => names.remove(&path),
        };
    }
}

impl State {
    fn change(&mut self, change: NameChange) {
        change_names(&mut self.names, change.clone());
        self.unsynced_names.push(change);
    }

    fn used(&self) -> u64 {
        self.names.values().map(|inode| lock(inode).cached.len() as u64).sum()
    }
}

impl MemoryDisk {
    /// An empty disk that runs its operations inline, with no latency.
    pub fn new(seed: u64) -> MemoryDisk {
        let state = State {
            rng: fastrand::Rng::with_seed(seed),
            process: 0,
            names: BTreeMap::new(),
            durable_names: BTreeMap::new(),
            unsynced_names: Vec::new(),
            dirs: BTreeSet::new(),
            locks: BTreeMap::new(),
            operations: 0,
            fail_from: None,
            fail_next_sync: false,
            capacity: None,
            latency: Default::default(),
            stalled_until: None,
        };
        MemoryDisk { state: Arc::new(Mutex::new(state)), process: None }
    }

    /// A handle that dies at the next [`kill`](Self::kill) or [`power_loss`](Self::power_loss).
    pub fn process(&self) -> Arc<dyn Disk> {
        Arc::new(self.bound())
    }

    fn bound(&self) -> MemoryDisk {
        let process = self.process.or(Some(lock(&self.state).process));
        MemoryDisk { state: self.state.clone(), process }
    }

    /// Ends the process: its handles and locks die, and the page cache survives. It also lifts
    /// [`fail_after`](Self::fail_after).
    pub fn kill(&self) {
        let mut state = lock(&self.state);
        state.process += 1;
        state.locks.clear();
        state.fail_from = None;
    }

    /// Ends the process, and keeps or loses each unsynced sector, length and name by chance.
    pub fn power_loss(&self) -> Loss {
        self.kill();
        let (state, mut loss) = (&mut *lock(&self.state), Loss::default());
        for change in mem::take(&mut state.unsynced_names) {
            if state.rng.bool() {
                change_names(&mut state.durable_names, change);
            } else {
                loss.lost = true;
            }
        }
        state.names = state.durable_names.clone();
        for inode in state.names.values() {
            let contents = &mut *lock(inode);
            let share = [0.0, 0.5, 0.9, 1.0][state.rng.usize(..4)];
            let (before, after) = (contents.durable.len(), contents.cached.len());
            let between = state.rng.usize(before.min(after)..=before.max(after));
            contents.durable.resize([before, between, after, after][state.rng.usize(..4)], 0);
            let mut landed = false;
            for sector in mem::take(&mut contents.dirty) {
                if state.rng.f32() < share {
                    contents.land(sector);
                    landed = true;
                }
            }
            if contents.cached != contents.durable {
                (loss.lost, loss.torn) = (true, loss.torn || landed);
                contents.cached.clone_from(&contents.durable);
            }
        }
        loss
    }

    /// Lets this many more changes and syncs succeed, and fails every operation after them.
    pub fn fail_after(&self, operations: u64) {
        let mut state = lock(&self.state);
        state.fail_from = Some(state.operations + operations);
    }

    /// Fails the next sync of a file as Linux does: the data stays readable, is never written, and
    /// later syncs succeed.
    pub fn fail_next_sync(&self) {
        lock(&self.state).fail_next_sync = true;
    }

    /// Lifts every failure, limit and stall.
    pub fn repair(&self) {
        let state = &mut *lock(&self.state);
        (state.fail_from, state.capacity, state.stalled_until) = (None, None, None);
        state.fail_next_sync = false;
    }

    /// Limits the total size of the files.
    pub fn set_capacity(&self, bytes: Option<u64>) {
        lock(&self.state).capacity = bytes;
    }

    /// The total size of the files.
    pub fn used(&self) -> u64 {
        lock(&self.state).used()
    }

    /// Makes each call wait for a time in this range before it touches the disk.
    pub fn set_latency(&self, least: Duration, most: Duration) {
        lock(&self.state).latency = (least, most.max(least));
    }

    /// Holds up every call that begins within this time, until it is over.
    pub fn stall(&self, time: Duration) {
        lock(&self.state).stalled_until = Some(Instant::now() + time);
    }

    /// Every file, with its size.
    pub fn files(&self) -> Vec<(PathBuf, u64)> {
        let size = |inode| lock::<Contents>(inode).cached.len() as u64;
        let state = lock(&self.state);
        state.names.iter().map(|(path, inode)| (path.clone(), size(inode))).collect()
    }

    /// A file's bytes.
    pub fn contents(&self, path: &Path) -> Option<Vec<u8>> {
        lock(&self.state).names.get(path).map(|inode| lock(inode).cached.clone())
    }

    /// Durably creates or damages a file. Those who have it open see the change.
    pub fn edit(&self, path: &Path, edit: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = self.contents(path).unwrap_or_default();
        edit(&mut bytes);
        let contents = Contents { durable: bytes.clone(), cached: bytes, dirty: BTreeSet::new() };
        let inode = lock(&self.state).names.get(path).cloned().unwrap_or_default();
        *lock(&inode) = contents;
        self.tamper(path, Some(inode));
    }

    /// Flips bit number `bit` of a file, counted round its length.
    pub fn flip_bit(&self, path: &Path, bit: u64) {
        self.edit(path, |bytes| {
            if let Some(at) = (bit / 8).checked_rem(bytes.len() as u64) {
                bytes[at as usize] ^= 1 << (bit % 8);
            }
        });
    }

    /// Durably deletes a file.
    pub fn delete(&self, path: &Path) {
        self.tamper(path, None);
    }

    fn tamper(&self, path: &Path, inode: Option<Inode>) {
        let state = &mut *lock(&self.state);
        state.dirs.insert(parent(path).into());
        for change in &mut state.unsynced_names {
            change.retain(|(other, _)| other != path);
        }
        change_names(&mut state.names, vec![(path.into(), inode.clone())]);
        change_names(&mut state.durable_names, vec![(path.into(), inode)]);
    }

    fn begin(&self, changes: bool) -> io::Result<MutexGuard<'_, State>> {
        let mut state = lock(&self.state);
        if self.process.is_some_and(|process| process != state.process) {
            return Err(io::Error::other("the process has ended"));
        }
        state.operations += u64::from(changes);
        if state.fail_from.is_some_and(|from| state.operations > from) {
            return Err(io::Error::other("the disk has failed"));
        }
        Ok(state)
    }
}

impl Disk for MemoryDisk {
    fn open(&self, path: &Path, mode: Mode) -> io::Result<Arc<dyn File>> {
        let disk = self.bound();
        let mut state = self.begin(mode == Mode::Create)?;
        if mode == Mode::Create && state.dirs.contains(parent(path)) {
            state.change(vec![(path.into(), Some(Inode::default()))]);
        }
        let inode = state.names.get(path).ok_or(ErrorKind::NotFound)?.clone();
        Ok(Arc::new(Handle { disk, inode }))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        let state = self.begin(false)?;
        state.dirs.get(dir).ok_or(ErrorKind::NotFound)?;
        let paths = state.names.keys().filter(|path| parent(path) == dir);
        Ok(paths.filter_map(|path| Some(path.file_name()?.to_str()?.into())).collect())
    }

    fn create_dir(&self, dir: &Path) -> io::Result<bool> {
        Ok(self.begin(true)?.dirs.insert(dir.into()))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.begin(true)?;
        let inode = state.names.get(from).ok_or(ErrorKind::NotFound)?.clone();
        state.change(vec![(to.into(), Some(inode)), (from.into(), None)]);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.begin(true).map(|mut state| state.change(vec![(path.into(), None)]))
    }

    fn is_reusable(&self, path: &Path, max_size: u64) -> bool {
        self.contents(path).is_some_and(|bytes| bytes.len() as u64 <= max_size)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        let state = &mut *self.begin(true)?;
        let here = |change: &mut NameChange| change.iter().any(|(path, _)| parent(path) == dir);
        for change in state.unsynced_names.extract_if(.., here) {
            change_names(&mut state.durable_names, change);
        }
        Ok(())
    }

    fn lock(&self, dir: &Path) -> io::Result<Option<Lock>> {
        let mut state = self.begin(false)?;
        if state.locks.get(dir).is_some_and(|held| held.strong_count() > 0) {
            return Ok(None);
        }
        let held = Arc::new(());
        state.locks.insert(dir.into(), Arc::downgrade(&held));
        Ok(Some(Box::new(held)))
    }

    fn pause(&self) -> Option<Pause> {
        let mut state = lock(&self.state);
        let (least, most) = state.latency;
        let extra = Duration::from_nanos(state.rng.u64(..=(most - least).as_nanos() as u64));
        let stall = state.stalled_until.map(|end| end.saturating_duration_since(Instant::now()));
        let time = least + extra + stall.unwrap_or_default();
        Some(Box::pin(async move {
            if !time.is_zero() {
                tokio::time::sleep(time).await;
            }
        }))
    }
}

struct Handle {
    disk: MemoryDisk,
    inode: Inode,
}

impl File for Handle {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        drop(self.disk.begin(false)?);
        let contents = lock(&self.inode);
        let bytes =
            contents.cached.get(offset as usize..).and_then(|rest| rest.get(..buffer.len()));
        buffer.copy_from_slice(bytes.ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let state = self.disk.begin(true)?;
        let room = state.capacity.map_or(u64::MAX, |most| most.saturating_sub(state.used()));
        let contents = &mut *lock(&self.inode);
        let (start, wanted) = (offset as usize, offset + bytes.len() as u64);
        let end = wanted.min(room.saturating_add(contents.cached.len() as u64)) as usize;
        if end > start {
            if end > contents.cached.len() {
                contents.cached.resize(end, 0);
            }
            contents.cached[start..end].copy_from_slice(&bytes[..end - start]);
            contents.dirty.extend(start / SECTOR..end.div_ceil(SECTOR));
        }
        if (end as u64) < wanted { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    fn size(&self) -> io::Result<u64> {
        drop(self.disk.begin(false)?);
        Ok(lock(&self.inode).cached.len() as u64)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        let _state = self.disk.begin(true)?;
        let contents = &mut *lock(&self.inode);
        // If the file grows again before a sync, what was cut reads as zeros.
        contents.dirty.extend(size as usize / SECTOR..contents.cached.len().div_ceil(SECTOR));
        contents.cached.resize(size as usize, 0);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.disk.begin(true)?;
        let contents = &mut *lock(&self.inode);
        let dirty = mem::take(&mut contents.dirty);
        if mem::take(&mut state.fail_next_sync) {
            return Err(io::Error::other("the sync failed"));
        }
        contents.durable.resize(contents.cached.len(), 0);
        dirty.into_iter().for_each(|sector| contents.land(sector));
        Ok(())
    }
}

impl fmt::Debug for MemoryDisk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryDisk").finish_non_exhaustive()
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handle").finish_non_exhaustive()
    }
}
