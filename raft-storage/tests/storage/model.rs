//! What a log should hold, and ways to write and read a real one.

use std::path::PathBuf;

use raft_proto::{ClusterId, Entry, Index, LogId, Payload, Replica, Term};
use raft_storage::disk::MemoryDisk;
use raft_storage::{Identity, LogState, LogStore, StorageError, Wal};

pub(crate) fn identity(id: u64, incarnation: u64, cluster: Option<u64>) -> Identity {
    let (replica, cluster) = (Replica::new(id, incarnation), cluster.map(ClusterId));
    let mut identity = Identity::new(replica);
    identity.cluster = cluster;
    identity
}

pub(crate) fn open(disk: &MemoryDisk) -> Wal {
    Wal::new("data").segment_bytes(1500).on_disk(disk.process())
}

pub(crate) fn last_segment(disk: &MemoryDisk) -> PathBuf {
    let mut paths = disk.files().into_iter().map(|(path, _)| path);
    paths.rfind(|path| path.extension().is_some_and(|kind| kind == "wal")).unwrap()
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Model {
    pub(crate) state: Option<LogState>,
    pub(crate) entries: Vec<Entry>,
}

impl Model {
    /// Reads a whole store, in small pages.
    pub(crate) async fn of(store: &mut impl LogStore) -> Result<Model, StorageError> {
        let mut model = Model { state: store.load().await?, entries: Vec::new() };
        let mut unread = model.state.map_or(Index(0)..Index(0), |state| state.indexes());
        while !unread.is_empty() {
            let page = store.read(unread.clone(), 700).await?;
            assert!(page.len() == 1 || page.iter().map(Entry::size).sum::<usize>() <= 700);
            assert!(!page.is_empty());
            unread.start = unread.start + page.len() as u64;
            model.entries.extend(page);
        }
        Ok(model)
    }

    /// Becomes the log after a random append, overwrite, cut, compaction or reset, and returns the
    /// write that gets there.
    pub(crate) fn step(&mut self, rng: &mut fastrand::Rng) -> (LogState, Vec<Entry>) {
        let mut state = self.state.unwrap_or(LogState::new(identity(1, 11, Some(7))));
        let term = Term(state.hard_state.term.0 + 1);
        state.hard_state.term = term;
        let within = Index(rng.u64(state.base.index.0..=state.last.0));
        match rng.u8(..12) {
            0..=2 => state.last = within,
            3 | 4 => state.base.index = within,
            5 => (state.base.index, state.last) = (state.last + 9, state.last + 9),
            _ => {}
        }
        self.entries.retain(|entry| state.indexes().contains(&entry.id.index));
        let mut entries = Vec::new();
        for _ in 0..rng.u8(..4) {
            state.last = state.last + 1;
            let payload = Payload::Command(vec![rng.u8(..); rng.usize(..500)].into());
            entries.push(Entry { id: LogId { term, index: state.last }, payload });
        }
        self.entries.extend(entries.clone());
        self.state = Some(state);
        (state, entries)
    }

    pub(crate) async fn write(&mut self, store: &mut impl LogStore, seed: u64, writes: usize) {
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..writes {
            let (state, entries) = self.step(&mut rng);
            store.write(state, entries).await.unwrap();
        }
    }
}

/// A log whose process was killed just after its last write was acknowledged.
pub(crate) async fn killed_log(seed: u64, writes: usize) -> (MemoryDisk, Model) {
    let (disk, mut model) = (MemoryDisk::new(seed), Model::default());
    model.write(&mut open(&disk), seed, writes).await;
    disk.kill();
    (disk, model)
}

pub(crate) fn copy(disk: &MemoryDisk, seed: u64) -> MemoryDisk {
    let copy = MemoryDisk::new(seed);
    for (path, _) in disk.files() {
        copy.edit(&path, |bytes| *bytes = disk.contents(&path).unwrap());
    }
    copy
}
