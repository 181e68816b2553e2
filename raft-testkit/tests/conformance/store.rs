use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use raft_actor::proto::Entry;
use raft_actor::storage::{LogState, LogStore, Snapshots, StorageError, Wal};
use raft_actor::{Index, MemoryStore, async_trait};
use raft_testkit::conformance::{BrokenRule, check_log_store};

use crate::assert_breaks;

#[tokio::test]
async fn the_memory_store_passes() {
    let store = MemoryStore::default();
    check_log_store(|| store.clone()).await.unwrap();
}

#[tokio::test]
async fn the_wal_passes() {
    let dir = tempfile::tempdir().unwrap();
    check_log_store(|| Wal::new(dir.path())).await.unwrap();
}

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    None,
    ForgetsTheVote,
    KeepsOldEntries,
    IgnoresMaxBytes,
    ReadsPastTheRange,
    CompactsOneTooMany,
    WritesInTwoSteps,
    LosesSnapshots,
}

#[derive(Default)]
struct Contents {
    state: Option<LogState>,
    log: BTreeMap<Index, Entry>,
}

struct Flawed {
    flaw: Flaw,
    contents: Arc<Mutex<Contents>>,
    snapshots: Snapshots,
}

#[async_trait]
impl LogStore for Flawed {
    async fn load(&mut self) -> Result<Option<LogState>, StorageError> {
        Ok(self.contents.lock().unwrap().state)
    }

    async fn write(&mut self, mut state: LogState, new: Vec<Entry>) -> Result<(), StorageError> {
        state.hard_state.vote.take_if(|_| self.flaw == Flaw::ForgetsTheVote);
        self.contents.lock().unwrap().state = Some(state);
        if self.flaw == Flaw::WritesInTwoSteps {
            tokio::task::yield_now().await;
        }
        let log = &mut self.contents.lock().unwrap().log;
        for entry in new {
            if self.flaw != Flaw::KeepsOldEntries || !log.contains_key(&entry.id.index) {
                log.insert(entry.id.index, entry);
            }
        }
        if self.flaw == Flaw::CompactsOneTooMany && state.snapshot.is_some() {
            log.remove(&state.indexes().start);
        }
        Ok(())
    }

    async fn read(&mut self, range: Range<Index>, max: usize) -> Result<Vec<Entry>, StorageError> {
        let end = range.end + u64::from(self.flaw == Flaw::ReadsPastTheRange);
        let (contents, mut page, mut bytes) = (self.contents.lock().unwrap(), Vec::new(), 0);
        for (_, entry) in contents.log.range(range.start..end) {
            bytes += entry.size();
            if page.is_empty() || bytes <= max || self.flaw == Flaw::IgnoresMaxBytes {
                page.push(entry.clone());
            }
        }
        Ok(page)
    }

    fn snapshots(&self) -> Snapshots {
        self.snapshots.clone()
    }
}

async fn check(flaw: Flaw) -> Result<(), BrokenRule> {
    let fresh = || MemoryStore::default().snapshots();
    let (contents, kept) = (Arc::default(), fresh());
    check_log_store(|| {
        let snapshots = if flaw == Flaw::LosesSnapshots { fresh() } else { kept.clone() };
        Flawed { flaw, contents: Arc::clone(&contents), snapshots }
    })
    .await
}

#[tokio::test]
async fn each_flaw_in_a_store_is_named() {
    check(Flaw::None).await.unwrap();
    assert_breaks(check(Flaw::ForgetsTheVote).await, "survive reopening");
    assert_breaks(check(Flaw::KeepsOldEntries).await, "replace stored ones");
    assert_breaks(check(Flaw::IgnoresMaxBytes).await, "max_bytes");
    assert_breaks(check(Flaw::ReadsPastTheRange).await, "within its range");
    assert_breaks(check(Flaw::CompactsOneTooMany).await, "moving `base`");
    assert_breaks(check(Flaw::WritesInTwoSteps).await, "wholly or not at all");
    assert_breaks(check(Flaw::LosesSnapshots).await, "snapshots last");
    assert_breaks(check_log_store(MemoryStore::default).await, "survive reopening");
}
