//! One group's view of a log on disk.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use raft_proto::{Entry, GroupId, Index};
use tokio::sync::{Mutex, Semaphore};
use tokio::time::{Instant, sleep};

use super::DiskLog;
use super::aside;
use super::catalog::{Catalog, Group};
use super::claims::{Claim, Turn};
use super::open::OpenLog;
use super::parts::Parts;
use super::queue::Write;
use super::snapshots::GroupDir;
use crate::disk::descriptors;
use crate::error::Result;
use crate::store::check_write;
use crate::wal::segment::MAX_BODY_BYTES;
use crate::{Identity, LogState, LogStore, SetAside, Snapshots, StorageError};

pub(super) struct GroupStore {
    log: Arc<DiskLog>,
    group: GroupId,
    threads: Option<Arc<Semaphore>>,
    /// Taken by the first call. A store stays with the opening of the log that it first used.
    claim: Option<(Arc<OpenLog>, Arc<Mutex<Claim>>)>,
}

impl GroupStore {
    pub(super) fn new(log: Arc<DiskLog>, group: GroupId, threads: Option<Arc<Semaphore>>) -> Self {
        GroupStore { log, group, threads, claim: None }
    }

    async fn begin(&mut self) -> Result<(&OpenLog, Turn)> {
        let claimed = match self.claim.take() {
            Some(claimed) => claimed,
            None => {
                let log = self.log.opened().ok_or_else(super::closed)?;
                let claim = log.claims.take(self.group)?;
                (log, Arc::new(Mutex::new(claim)))
            }
        };
        let (log, claim) = self.claim.insert(claimed);
        log.queue.check_open()?;
        Ok((log, claim.clone().lock_owned().await))
    }
}

#[async_trait]
impl LogStore for GroupStore {
    async fn load(&mut self) -> Result<Option<LogState>> {
        let group = self.group;
        self.begin().await?.0.parts.state(group)
    }

    async fn write(&mut self, state: LogState, entries: Vec<Entry>) -> Result<()> {
        let group = self.group;
        let (log, turn) = self.begin().await?;
        log.check_writable()?;
        // A damaged group may have cast a vote that this write would hide.
        let before = log.parts.state(group)?;
        check_write(before.as_ref(), &state, &entries)?;
        let starts_log = before.is_none();
        let mut write = Write { starts_log, state: Some(state), entries, ..Write::default() };
        if write.size() > MAX_BODY_BYTES as u64 {
            return Err(StorageError::other(format!(
                "a write of {} bytes is too large",
                write.size()
            )));
        }
        if state.snapshot != before.and_then(|before| before.snapshot) {
            let small = state.snapshot.and_then(|last| log.snapshots.of(group).make_current(last));
            write.snapshot = Some(small.unwrap_or_default());
        }
        log.queue.write(turn, group, write).await.map(drop)
    }

    async fn read(&mut self, range: Range<Index>, max_bytes: usize) -> Result<Vec<Entry>> {
        let (group, deadline) = (self.group, Instant::now() + descriptors::READ_TIMEOUT);
        loop {
            let (log, turn) = self.begin().await?;
            let (parts, range) = (log.parts.clone(), range.clone());
            let read = log.unblock(turn, move || parts.read_entries(group, range, max_bytes));
            match read.await?.1 {
                Err(error) if error.lacks_descriptors() && Instant::now() < deadline => {}
                read => return read,
            }
            sleep(descriptors::RETRY_INTERVAL).await;
        }
    }

    fn snapshots(&self) -> Snapshots {
        let dir =
            match self.claim.as_ref().map(|(log, _)| log.clone()).or_else(|| self.log.opened()) {
                Some(log) => log.snapshots.of(self.group),
                None => {
                    let parts = Parts::new(self.log.settings.clone(), Catalog::default());
                    parts.close(super::queue::End::Closed);
                    Arc::new(GroupDir::new(Arc::new(parts), self.group))
                }
            };
        dir.snapshots().limited_by(self.threads.clone())
    }

    /// The folder gets a copy of the group's parts, if there is room, and its snapshot files.
    async fn set_aside(&mut self, mut fresh: Identity) -> Result<Option<SetAside>> {
        let group = self.group;
        let (log, turn) = self.begin().await?;
        log.check_writable()?;
        let old = log.parts.catalog().group(group).and_then(Group::state).map(|it| it.identity);
        if let Some(old) = old.or(log.owner.filter(|_| group == GroupId::DIRECTORY)) {
            if old.replica.id != fresh.replica.id {
                return Err(StorageError::wrong_node(old.replica.id, fresh.replica.id));
            }
            (fresh.cluster, fresh.parent) = (old.cluster.or(fresh.cluster), old.parent);
        }
        fresh.replaces_damaged = true;

        let parts = log.parts.clone();
        let (turn, kept) = log.unblock(turn, move || aside::keep_evidence(&parts, group)).await?;
        let folder = match kept {
            Err(error) if error.lacks_room() => None,
            kept => Some(kept?),
        };
        let state = Some(LogState::new(fresh));
        let write = Write { removes: true, starts_log: true, state, ..Write::default() };
        let turn = log.queue.write(turn, group, write).await?;
        let (dir, moved_to) = (log.snapshots.of(group), folder.clone());
        log.unblock(turn, move || dir.clear(folder.as_deref())).await?.1?;
        Ok(Some(SetAside::new(moved_to.unwrap_or_else(|| log.parts.settings.dir.clone()))))
    }

    async fn check(&mut self) -> Result<()> {
        let group = self.group;
        let (log, turn) = self.begin().await?;
        if group == GroupId::DIRECTORY {
            log.queue.check_files(turn).await?;
        }
        log.parts.state(group).map(drop)
    }

    async fn close(&mut self) -> Result<()> {
        if let Some((_, claim)) = self.claim.take() {
            drop(claim.lock_owned().await);
        }
        Ok(())
    }
}
