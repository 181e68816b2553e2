//! The state machines that every library runs.

use std::collections::HashMap;
use std::fmt::Debug;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::load::{Command, Tally};

const KEYS: u64 = 1_000;
const VALUE_BYTES: usize = 256;

pub trait State: Clone + Debug + Default + Send + Sync + 'static {
    type Request: Clone + Debug + Serialize + DeserializeOwned + Send + Sync + 'static;

    fn request(command: Command) -> Self::Request;
    fn apply(&mut self, request: Self::Request) -> u64;
    fn tally(&self) -> Tally;
}

impl State for Tally {
    type Request = Command;

    #[inline]
    fn request(command: Command) -> Command {
        command
    }

    #[inline]
    fn apply(&mut self, command: Command) -> u64 {
        self.add(&command)
    }

    #[inline]
    fn tally(&self) -> Tally {
        *self
    }
}

/// A command as an application would write it, with no thought for speed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Change {
    Put { key: String, value: Vec<u8> },
    Delete { key: String },
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Map {
    values: HashMap<String, Vec<u8>>,
    tally: Tally,
}

impl State for Map {
    type Request = Change;

    /// A put to one of the keys, of a value that starts with `command`.
    #[inline]
    fn request(command: Command) -> Change {
        let both = u128::from_le_bytes(command);
        let key = ((both >> 64) as u64 * 61 + both as u64) % KEYS;
        let mut value = vec![7; VALUE_BYTES];
        value[..command.len()].copy_from_slice(&command);
        Change::Put { key: format!("user/{key:010}"), value }
    }

    #[inline]
    fn apply(&mut self, change: Change) -> u64 {
        match change {
            Change::Put { key, value } => {
                self.tally.add(&value);
                self.values.insert(key, value)
            }
            Change::Delete { key } => self.values.remove(&key),
        };
        self.tally.count
    }

    #[inline]
    fn tally(&self) -> Tally {
        self.tally
    }
}
