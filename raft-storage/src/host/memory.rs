//! A host's log in memory: a [`MemoryStore`] for each group.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use raft_proto::{Entry, GroupId, Index};
use tokio::sync::Semaphore;

use super::LogUsage;
use super::claims::{Claim, Claims};
use crate::disk::lock;
use crate::error::Result;
use crate::{LogState, LogStore, MemoryStore, Snapshots};

#[derive(Debug, Default)]
pub(super) struct MemoryLog {
    stores: Mutex<BTreeMap<GroupId, MemoryStore>>,
    claims: Claims,
    entry_bytes: AtomicU64,
    /// Counts closings and openings, so it is odd while the log is closed.
    run: AtomicU64,
}

impl MemoryLog {
    pub(super) fn open(&self) {
        let _ = self.run.fetch_update(Relaxed, Relaxed, |run| Some(run.next_multiple_of(2)));
    }

    pub(super) fn close(&self) {
        self.run.fetch_or(1, Relaxed);
    }

    fn current_run(&self) -> Result<u64> {
        Some(self.run.load(Relaxed)).filter(|run| run % 2 == 0).ok_or_else(super::closed)
    }

    pub(super) fn groups(&self) -> Vec<GroupId> {
        let stores = lock(&self.stores);
        stores.iter().filter(|(_, store)| store.is_written()).map(|(group, _)| *group).collect()
    }

    pub(super) fn contains(&self, group: GroupId) -> bool {
        lock(&self.stores).get(&group).is_some_and(MemoryStore::is_written)
    }

    pub(super) fn remove(&self, group: GroupId) -> Result<()> {
        self.current_run()?;
        let _claim = self.claims.take(group)?;
        let removed = lock(&self.stores).remove(&group);
        self.entry_bytes.fetch_sub(removed.map_or(0, |store| store.entry_bytes()), Relaxed);
        Ok(())
    }

    pub(super) fn usage(&self) -> LogUsage {
        let bytes = self.entry_bytes.load(Relaxed);
        LogUsage { file_bytes: bytes, live_bytes: bytes, ..LogUsage::default() }
    }

    pub(super) fn entry_bytes(&self) -> Vec<(GroupId, u64)> {
        lock(&self.stores).iter().map(|(group, store)| (*group, store.entry_bytes())).collect()
    }

    fn store(&self, group: GroupId) -> MemoryStore {
        lock(&self.stores).entry(group).or_default().clone()
    }
}

pub(super) struct MemoryGroupStore {
    log: Arc<MemoryLog>,
    group: GroupId,
    threads: Option<Arc<Semaphore>>,
    /// Taken by the first call, with the run that it was made in.
    claim: Option<(MemoryStore, u64, Claim)>,
}

impl MemoryGroupStore {
    pub(super) fn new(
        log: Arc<MemoryLog>,
        group: GroupId,
        threads: Option<Arc<Semaphore>>,
    ) -> Self {
        MemoryGroupStore { log, group, threads, claim: None }
    }

    fn begin(&mut self) -> Result<&mut MemoryStore> {
        let run = self.log.current_run()?;
        if self.claim.is_none() {
            let claim = self.log.claims.take(self.group)?;
            self.claim = Some((self.log.store(self.group), run, claim));
        }
        match &mut self.claim {
            Some((store, claimed_in, _)) if *claimed_in == run => Ok(store),
            _ => Err(super::closed()),
        }
    }
}

#[async_trait]
impl LogStore for MemoryGroupStore {
    async fn load(&mut self) -> Result<Option<LogState>> {
        self.begin()?.load().await
    }

    async fn write(&mut self, state: LogState, entries: Vec<Entry>) -> Result<()> {
        let growth = self.begin()?.store(state, entries);
        self.log.entry_bytes.fetch_add(growth.cast_unsigned(), Relaxed);
        Ok(())
    }

    async fn read(&mut self, range: Range<Index>, max_bytes: usize) -> Result<Vec<Entry>> {
        self.begin()?.read(range, max_bytes).await
    }

    fn snapshots(&self) -> Snapshots {
        self.log.store(self.group).snapshots().limited_by(self.threads.clone())
    }

    async fn check(&mut self) -> Result<()> {
        self.begin().map(drop)
    }

    async fn close(&mut self) -> Result<()> {
        self.claim = None;
        Ok(())
    }
}
