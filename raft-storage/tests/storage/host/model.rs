//! What a host's log should hold, and ways to write and read a real one.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use raft_proto::{ClusterId, Entry, GroupId, Index, LogId, NodeId, Payload, SnapshotMeta};
use raft_storage::disk::{Disk, MemoryDisk};
use raft_storage::{
    HostLog, LogState, LogStore, SnapshotFile, SnapshotHeader, Snapshots, StorageError,
};

use crate::model::{Model, identity};

pub(super) type Result<T> = std::result::Result<T, StorageError>;

pub(super) const HOST: NodeId = NodeId(1);
pub(super) const SEGMENT_BYTES: u64 = 4000;
/// Sizes of a snapshot's body that does and does not go in the log.
pub(super) const SMALL: usize = 200;
pub(super) const LARGE: usize = 1500;

pub(super) fn log_on(disk: Arc<dyn Disk>) -> HostLog {
    HostLog::new("data").segment_bytes(SEGMENT_BYTES).on_disk(disk)
}

pub(super) async fn try_open(disk: &MemoryDisk) -> Result<HostLog> {
    let log = log_on(disk.process());
    log.open(HOST, false).await.map(|_| log)
}

pub(super) async fn open(disk: &MemoryDisk) -> HostLog {
    try_open(disk).await.unwrap()
}

/// With time paused, this returns once the writer has nothing left to do.
pub(super) async fn settle() {
    tokio::time::sleep(Duration::from_secs(1)).await;
}

pub(super) fn segments(disk: &MemoryDisk) -> Vec<PathBuf> {
    let is_segment = |path: &PathBuf| path.to_str().unwrap().starts_with("data/host-");
    disk.files().into_iter().map(|(path, _)| path).filter(is_segment).collect()
}

/// Flips a bit wherever these bytes are in a segment, and returns how many places there were.
pub(super) fn damage(disk: &MemoryDisk, needle: &[u8]) -> usize {
    let mut count = 0;
    for path in segments(disk) {
        disk.edit(&path, |bytes| {
            while let Some(at) = bytes.windows(needle.len()).position(|found| found == needle) {
                bytes[at + needle.len() / 2] ^= 1;
                count += 1;
            }
        });
    }
    count
}

pub(super) fn take_snapshot(home: &Snapshots, last: LogId, body: &[u8]) -> Result<SnapshotFile> {
    let meta = SnapshotMeta { last, membership: Arc::default() };
    let mut writer = home.create(&SnapshotHeader { cluster: ClusterId(7), meta })?;
    writer.write_all(body)?;
    writer.finish()
}

pub(super) fn body(file: &SnapshotFile) -> Result<Vec<u8>> {
    let mut body = Vec::new();
    file.verify()?;
    file.reader().read_to_end(&mut body)?;
    Ok(body)
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Group {
    pub(super) log: Model,
    pub(super) snapshot: Option<Vec<u8>>,
}

impl Group {
    pub(super) async fn of(log: &HostLog, id: GroupId) -> Result<Group> {
        let mut store = log.store(id);
        let log = Model::of(&mut store).await?;
        let last = log.state.and_then(|state| state.snapshot);
        let snapshot = last.map(|last| body(&store.snapshots().open(last)?)).transpose()?;
        Ok(Group { log, snapshot })
    }

    pub(super) fn state(&mut self) -> &mut LogState {
        self.log.state.get_or_insert(LogState::new(identity(1, 11, Some(7))))
    }

    /// Appends one command.
    pub(super) async fn append(&mut self, store: &mut impl LogStore, command: &[u8]) -> Result<()> {
        let state = self.state();
        state.last = state.last + 1;
        let payload = Payload::Command(command.to_vec().into());
        let (entry, state) = (Entry { id: LogId::new(1, state.last), payload }, *state);
        self.log.entries.push(entry.clone());
        store.write(state, vec![entry]).await
    }

    /// Writes the next term, and nothing else.
    pub(super) async fn vote(&mut self, store: &mut impl LogStore) -> Result<()> {
        let state = self.state();
        state.hard_state.term = state.hard_state.term.next();
        store.write(*state, Vec::new()).await
    }

    /// Takes a snapshot of the whole log, names it, and drops the entries and older snapshots.
    pub(super) async fn compact(&mut self, store: &mut impl LogStore, body: &[u8]) -> Result<()> {
        let last = LogId::new(1, self.state().last);
        take_snapshot(&store.snapshots(), last, body)?;
        (self.state().snapshot, self.state().base) = (Some(last), last);
        (self.log.entries, self.snapshot) = (Vec::new(), Some(body.to_vec()));
        store.write(*self.state(), Vec::new()).await?;
        store.snapshots().prune(last)
    }

    /// Becomes the group after a random write or a removal, and makes that call.
    async fn step(&mut self, log: &HostLog, id: GroupId, rng: &mut fastrand::Rng) -> Result<()> {
        if rng.u8(..12) == 0 {
            *self = Group::default();
            return log.remove(id).await;
        }
        let (mut store, (_, entries)) = (log.store(id), self.log.step(rng));
        if rng.u8(..5) == 0 {
            let term = self.state().hard_state.term;
            let last = LogId { term, index: Index(term.0) };
            let body = vec![rng.u8(..); if rng.bool() { SMALL } else { LARGE }];
            self.state().snapshot = Some(last);
            take_snapshot(&store.snapshots(), last, self.snapshot.insert(body))?;
        }
        store.write(*self.state(), entries).await?;
        self.state().snapshot.map_or(Ok(()), |last| store.snapshots().prune(last))
    }
}

/// Every group that has a state.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Host(pub(super) BTreeMap<GroupId, Group>);

impl Host {
    pub(super) async fn of(log: &HostLog) -> Result<Host> {
        let mut host = Host::default();
        for id in log.groups() {
            host.0.insert(id, Group::of(log, id).await?);
        }
        Ok(host)
    }

    pub(super) fn group(&mut self, id: u64) -> &mut Group {
        self.0.entry(GroupId(id)).or_default()
    }

    /// Has some groups take a step at the same time. The higher a group's id, the less it writes,
    /// so that cleaning has parts to copy. Returns the groups whose call failed, as they were before.
    pub(super) async fn round(
        &mut self,
        log: &HostLog,
        rng: &mut fastrand::Rng,
    ) -> Vec<(GroupId, Group)> {
        let mut calls = Vec::new();
        for id in (0..5).map(GroupId) {
            if rng.u64(..=id.0 * id.0) == 0 {
                let before = self.0.remove(&id).unwrap_or_default();
                let (log, mut rng, mut group) = (log.clone(), rng.fork(), before.clone());
                let call = async move { (group.step(&log, id, &mut rng).await, group) };
                calls.push((id, before, tokio::spawn(call)));
            }
        }
        let mut failed = Vec::new();
        for (id, before, call) in calls {
            let (outcome, after) = call.await.unwrap();
            self.0.extend(after.log.state.is_some().then_some((id, after)));
            failed.extend(outcome.is_err().then_some((id, before)));
        }
        failed
    }

    pub(super) async fn write(&mut self, log: &HostLog, seed: u64, rounds: usize) {
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..rounds {
            assert_eq!(self.round(log, &mut rng).await, []);
        }
    }

    /// Checks that `found` is this, but for failed calls that may have had no effect.
    pub(super) fn assert_allows(mut self, found: &Host, failed: Vec<(GroupId, Group)>, case: &str) {
        for (id, before) in failed {
            if found.0.get(&id).cloned().unwrap_or_default() == before {
                self.0.remove(&id);
                self.0.extend(before.log.state.is_some().then_some((id, before)));
            }
        }
        assert!(self == *found, "{case}: found {found:?}\nexpected {self:?}");
    }
}

/// Writes and replaces about this many bytes in a group of its own, which it then removes.
pub(super) async fn churn(log: &HostLog, bytes: u64) -> Result<()> {
    let (mut store, mut group) = (log.store(GroupId(99)), Group::default());
    for _ in 0..bytes / 600 {
        group.state().base.index = group.state().last;
        group.append(&mut store, &[0; 500]).await?;
    }
    store.close().await?;
    log.remove(GroupId(99)).await
}
