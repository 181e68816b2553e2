//! A few registers, as a state machine that reports each step to the ledger.

use std::collections::BTreeMap;
use std::io::Read;
use std::sync::{Arc, Mutex};

use raft_actor::{
    Applied, Batch, BoxError, Context, Encoding, Index, Restore, Snapshot, StateMachine, Term,
};
use serde::{Deserialize, Serialize};

use super::audit::Audit;
use super::ledger::{Ledger, State, Swapped};
use super::timers::{Alarm, TimerOrder};
use crate::sim::host::process::Process;
use crate::sim::tally::Counter;
use crate::sim::util::{Check, ensure, lock, sleep};
use crate::sim::world::World;

pub(crate) const FAILURE: &str = "the state machine fails on purpose";

#[derive(Serialize, Deserialize)]
pub(crate) enum Command {
    Swap(Swap),
    /// Only a timer holds this.
    Fire(Alarm),
}

/// Puts a value that no other call uses in a register, and returns the one before.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Swap {
    pub(super) key: usize,
    pub(super) value: u64,
    pub(super) timer: Option<TimerOrder>,
    /// The term that it is bound to.
    pub(super) term: Option<Term>,
    /// The application version that it needs.
    pub(super) needs: u32,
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
    pub(super) audit: Arc<Mutex<Audit>>,
    pub(super) world: Arc<World>,
    pub(super) process: Arc<Process>,
}

impl Machine {
    fn check_version(&mut self, needs: u32, version: u32) -> Check {
        let (id, own) = (self.process.host.id, self.process.version);
        let before = std::mem::replace(&mut self.state.version, version);
        ensure!(version >= before, "versions: node {id} sees it fall from {before} to {version}");
        ensure!(version >= needs, "versions: a write that needs {needs} is applied at {version}");
        ensure!(own >= version, "versions: node {id} has {own}, and applies a write at {version}");
        Ok(())
    }

    fn step(&mut self, command: Command, context: &mut Context<'_, Machine>) -> Swapped {
        let checked = self.check_version(Machine::version_needed(&command), context.app_version());
        let (world, id) = (&self.world, self.process.host.id);
        world.check(checked);
        match command {
            Command::Swap(Swap { key, value, timer, .. }) => {
                if world.plan.uses_time {
                    world.check(self.state.timers.on_write(world, timer, context));
                }
                let answer = self.state.swap(key, value);
                world.check(lock(&self.ledger).on_applied(id, value, self.state));
                answer
            }
            Command::Fire(alarm) => {
                world.check(self.state.timers.on_fired(world, alarm, context));
                self.state.step(0);
                world.check(lock(&self.ledger).on_step(id, self.state));
                // No caller may ever get this.
                Swapped { previous: 0, count: 0 }
            }
        }
    }

    fn save(&self, index: Option<Index>, change: impl FnOnce(&mut BTreeMap<u64, Vec<u8>>)) {
        let Some(files) = self.files.as_ref().filter(|_| !self.process.is_dead()) else { return };
        let files = &mut *lock(files);
        (files.latest.state, files.latest.index) = (self.state, index);
        change(&mut files.latest.bookmark);
        if self.world.one_in(20) {
            files.synced = files.latest.clone();
        }
    }
}

impl StateMachine for Machine {
    type Command = Command;
    type Output = Swapped;

    const APP_VERSION: u32 = 2;

    fn version_needed(command: &Command) -> u32 {
        match command {
            Command::Swap(swap) => swap.needs,
            Command::Fire(_) => 0,
        }
    }

    async fn apply(&mut self, mut batch: Batch<Machine>) -> Result<Applied<Machine>, BoxError> {
        let time = self.process.apply_time();
        if time > 0 {
            sleep(time).await;
        }
        let (world, id) = (self.world.clone(), self.process.host.id);
        if self.process.take_apply_failure() {
            world.count(Counter::ReplicaFailed);
            if world.one_in(2) {
                // Unlike `panic!`, this prints nothing.
                std::panic::resume_unwind(Box::new(FAILURE));
            }
            return Err(FAILURE.into());
        }
        world.check(lock(&self.ledger).on_state(id, self.state));
        while let Some((command, mut reply)) = batch.next_command() {
            let answer = self.step(command, &mut reply.context());
            reply.send(answer);
        }
        let applied = batch.finish()?;
        let ledger = &mut *lock(&self.ledger);
        world.check(ledger.on_index(id, applied.index(), self.state));
        world.check(lock(&self.audit).advance(&lock(&world.oracle), ledger, applied.index()));
        ledger.reached.insert(self.process.host.number, applied.index());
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
        let (world, mut bytes) = (&self.world, Vec::new());
        Encoding::Bincode.encode(&self.state, &mut bytes)?;
        let fails = !world.is_calm() && world.one_in(100);
        Ok(Snapshot::new(move |out| {
            out.write_all(&bytes)?;
            if fails { Err(FAILURE.into()) } else { Ok(()) }
        }))
    }

    fn restore(&mut self, mut snapshot: Restore<'_>) -> Result<(), BoxError> {
        let mut bytes = Vec::new();
        snapshot.read_to_end(&mut bytes)?;
        self.state = Encoding::Bincode.decode(&bytes)?;
        self.world.check(lock(&self.ledger).on_state(self.process.host.id, self.state));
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
