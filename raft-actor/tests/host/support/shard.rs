//! The state machine of the tests: a list of numbers, which can be made slow or made to fail.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use raft_actor::{Applied, Batch, BoxError, Restore, Snapshot, StateMachine};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub(crate) enum Command {
    Push(u64),
    /// Pushes the number once so much time has passed.
    Later(Duration, u64),
    /// Pushes the cluster's time, in seconds.
    Time,
    /// Pushes the cluster's application version.
    Version,
    Ballast(String),
    /// It came with version 2.
    Novel,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Trouble {
    CannotOpen,
    Panics,
    Hangs,
}

/// By host and group.
pub(crate) type Troubles = Arc<Mutex<BTreeMap<(u64, u64), Trouble>>>;

#[derive(Default)]
pub(crate) struct Shard {
    pub(crate) values: Vec<u64>,
    place: (u64, u64),
    troubles: Troubles,
}

impl Shard {
    pub(crate) fn holding(values: &[u64]) -> Shard {
        Shard { values: values.to_vec(), ..Shard::default() }
    }

    pub(super) fn open(place: (u64, u64), troubles: Troubles) -> Result<Shard, BoxError> {
        let shard = Shard { values: Vec::new(), place, troubles };
        match shard.trouble() {
            Some(Trouble::CannotOpen) => Err("planted failure".into()),
            _ => Ok(shard),
        }
    }

    fn trouble(&self) -> Option<Trouble> {
        self.troubles.lock().unwrap().get(&self.place).copied()
    }
}

impl StateMachine for Shard {
    type Command = Command;
    /// How many numbers it holds.
    type Output = usize;
    const APP_VERSION: u32 = 2;

    fn version_needed(command: &Command) -> u32 {
        if matches!(command, Command::Novel) { 2 } else { 0 }
    }

    async fn apply(&mut self, mut batch: Batch<Shard>) -> Result<Applied<Shard>, BoxError> {
        while let Some((command, mut reply)) = batch.next_command() {
            while self.trouble() == Some(Trouble::Hangs) {
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
            assert!(self.trouble() != Some(Trouble::Panics), "planted panic");
            match command {
                Command::Push(value) => self.values.push(value),
                Command::Later(after, value) => {
                    reply.context().set_timer(value.to_string(), after, Command::Push(value))
                }
                Command::Time => self.values.push(reply.context().now().as_secs()),
                Command::Version => self.values.push(reply.context().app_version().into()),
                Command::Ballast(_) | Command::Novel => {}
            }
            reply.send(self.values.len());
        }
        batch.finish()
    }

    fn snapshot(&self) -> Result<Snapshot, BoxError> {
        let values = self.values.clone();
        Ok(Snapshot::new(move |out| Ok(serde_json::to_writer(out, &values)?)))
    }

    fn restore(&mut self, snapshot: Restore<'_>) -> Result<(), BoxError> {
        self.values = serde_json::from_reader(snapshot)?;
        Ok(())
    }

    fn digest(&self) -> Option<u64> {
        Some(self.values.iter().sum())
    }
}
