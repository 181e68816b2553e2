//! A few registers, as a state machine that reports each step to the ledger.

use std::collections::BTreeMap;
use std::io::Read;
use std::sync::{Arc, Mutex};

use raft_actor::{Applied, Batch, BoxError, Encoding, Index, Restore, Snapshot, StateMachine};
use serde::{Deserialize, Serialize};

use super::ledger::{Ledger, State, Swapped};
use crate::sim::host::process::Process;
use crate::sim::util::{lock, sleep};

/// Puts a value that no other call uses in a register, and returns the one before.
#[derive(Serialize, Deserialize)]
pub(crate) struct Swap {
    pub(super) key: usize,
    pub(super) value: u64,
    pub(super) padding: String,
}

/// What one atomic, unsynced transaction stores.
#[derive(Clone, Default)]
pub(super) struct Saved {
    pub(super) state: State,
    pub(super) bookmark: BTreeMap<u64, Vec<u8>>,
    /// The index of the batch that it comes from. A snapshot does not tell its own.
    pub(super) index: Option<Index>,
}

/// A state machine's own files.
#[derive(Default)]
pub(super) struct Files {
    pub(super) latest: Saved,
    /// What a power loss goes back to.
    pub(super) synced: Saved,
}

pub(crate) struct Machine {
    pub(super) state: State,
    pub(super) files: Option<Arc<Mutex<Files>>>,
    pub(super) ledger: Arc<Mutex<Ledger>>,
    pub(super) process: Arc<Process>,
}

impl Machine {
    fn save(&self, index: Option<Index>, change: impl FnOnce(&mut BTreeMap<u64, Vec<u8>>)) {
        let Some(files) = self.files.as_ref().filter(|_| !self.process.is_dead()) else { return };
        let files = &mut *lock(files);
        (files.latest.state, files.latest.index) = (self.state, index);
        change(&mut files.latest.bookmark);
        if self.process.world.one_in(20) {
            files.synced = files.latest.clone();
        }
    }
}

impl StateMachine for Machine {
    type Command = Swap;
    type Output = Swapped;

    async fn apply(&mut self, mut batch: Batch<Machine>) -> Result<Applied<Machine>, BoxError> {
        let time = self.process.apply_time();
        if time > 0 {
            sleep(time).await;
        }
        let (world, id) = (&self.process.world, self.process.host.id);
        world.check(lock(&self.ledger).on_state(id, self.state));
        while let Some((Swap { key, value, .. }, reply)) = batch.next_command() {
            reply.send(self.state.swap(key, value));
            world.check(lock(&self.ledger).on_applied(id, value, self.state));
        }
        let applied = batch.finish()?;
        world.check(lock(&self.ledger).on_index(id, applied.index(), self.state));
        self.save(Some(applied.index()), |bookmark| {
            for (key, value) in applied.bookmark() {
                match value {
                    Some(value) => bookmark.insert(key, value),
                    None => bookmark.remove(&key),
                };
            }
        });
        Ok(applied)
    }

    fn snapshot(&self) -> Result<Snapshot, BoxError> {
        let (world, mut bytes) = (&self.process.world, Vec::new());
        Encoding::Bincode.encode(&self.state, &mut bytes)?;
        let fails = !world.is_calm() && world.one_in(100);
        Ok(Snapshot::new(move |out| {
            out.write_all(&bytes)?;
            if fails { Err("the state machine fails on purpose".into()) } else { Ok(()) }
        }))
    }

    fn restore(&mut self, mut snapshot: Restore<'_>) -> Result<(), BoxError> {
        let mut bytes = Vec::new();
        snapshot.read_to_end(&mut bytes)?;
        self.state = Encoding::Bincode.decode(&bytes)?;
        self.process.world.check(lock(&self.ledger).on_state(self.process.host.id, self.state));
        let records = snapshot.bookmark().map(|(key, value)| (key, value.to_vec()));
        self.save(None, |bookmark| *bookmark = records.collect());
        Ok(())
    }

    fn bookmark(&self) -> Result<Vec<(u64, Vec<u8>)>, BoxError> {
        Ok(self.files.iter().flat_map(|files| lock(files).latest.bookmark.clone()).collect())
    }

    fn digest(&self) -> Option<u64> {
        Some(self.state.hash)
    }
}
