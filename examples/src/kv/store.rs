//! The state machine: a map from bytes to bytes.

use std::io::{self, BufRead, Read, Write};

use bytes::Bytes;
use raft_actor::{Applied, Batch, BoxError, Restore, Snapshot, StateMachine};
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

/// The node's own limit for a command, which also counts the key.
pub(super) const MAX_VALUE_BYTES: usize = 4 << 20;
/// The first byte of a snapshot. Then come keys and values in turn, each after its length.
const SNAPSHOT_VERSION: u8 = 1;

/// The log holds variants by position, so new ones go at the end.
#[derive(Serialize, Deserialize)]
pub(super) enum Command {
    Put { key: Bytes, value: Bytes },
    CompareAndSet { key: Bytes, expected: Bytes, value: Bytes },
    Delete { key: Bytes },
    Increment { key: Bytes },
}

impl Command {
    pub(super) fn key(&self) -> &[u8] {
        let (Command::Put { key, .. }
        | Command::CompareAndSet { key, .. }
        | Command::Delete { key }
        | Command::Increment { key }) = self;
        key
    }
}

/// A rejected command is an output like any other, since an error would stop the node.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Output {
    Done,
    Number(i64),
    Mismatch,
    NotANumber,
    Overflow,
}

#[derive(Default)]
pub(super) struct Store {
    /// A persistent map: its clones share structure, so a snapshot begins in constant time.
    map: imbl::HashMap<Bytes, Bytes>,
    /// The XOR of the hashes of all pairs, so that neither order nor size matters to `digest`.
    digest: u64,
}

impl Store {
    pub(super) fn get(&self, key: &[u8]) -> Option<&Bytes> {
        self.map.get(key)
    }

    fn run(&mut self, command: Command) -> Output {
        match command {
            Command::Put { key, value } => self.set(key, value),
            Command::CompareAndSet { key, expected, value } => {
                if self.get(&key) != Some(&expected) {
                    return Output::Mismatch;
                }
                self.set(key, value);
            }
            Command::Delete { key } => {
                if let Some(old) = self.map.remove(&key) {
                    self.digest ^= hash(XxHash3_64::oneshot(&key), &old);
                }
            }
            Command::Increment { key } => return self.increment(key),
        }
        Output::Done
    }

    fn increment(&mut self, key: Bytes) -> Output {
        let text = self.get(&key).map_or(Ok("0"), |value| str::from_utf8(value));
        let Some(old) = text.ok().and_then(|text| text.parse::<i64>().ok()) else {
            return Output::NotANumber;
        };
        let Some(new) = old.checked_add(1) else { return Output::Overflow };
        self.set(key, new.to_string().into());
        Output::Number(new)
    }

    fn set(&mut self, key: Bytes, value: Bytes) {
        let key_hash = XxHash3_64::oneshot(&key);
        self.digest ^= hash(key_hash, &value);
        if let Some(old) = self.map.insert(key, value) {
            self.digest ^= hash(key_hash, &old);
        }
    }
}

/// XXH3 is fixed by a specification, whereas the standard library's hash may change.
fn hash(key_hash: u64, value: &[u8]) -> u64 {
    let halves = [key_hash, XxHash3_64::oneshot(value)].map(u64::to_le_bytes);
    XxHash3_64::oneshot(halves.as_flattened())
}

impl StateMachine for Store {
    type Command = Command;
    type Output = Output;

    async fn apply(&mut self, mut batch: Batch<Self>) -> Result<Applied<Self>, BoxError> {
        while let Some((command, reply)) = batch.next_command() {
            reply.send(self.run(command));
        }
        batch.finish()
    }

    fn snapshot(&self) -> Result<Snapshot, BoxError> {
        let map = self.map.clone();
        Ok(Snapshot::new(move |out| {
            out.write_all(&[SNAPSHOT_VERSION])?;
            for (key, value) in &map {
                write_field(out, key)?;
                write_field(out, value)?;
            }
            Ok(())
        }))
    }

    fn restore(&mut self, mut snapshot: Restore<'_>) -> Result<(), BoxError> {
        let mut version = [0];
        snapshot.read_exact(&mut version)?;
        if version != [SNAPSHOT_VERSION] {
            return Err("the snapshot is from another application, or a newer raft-kv".into());
        }
        *self = Store::default();
        while !snapshot.fill_buf()?.is_empty() {
            self.set(read_field(&mut snapshot)?, read_field(&mut snapshot)?);
        }
        Ok(())
    }

    fn digest(&self) -> Option<u64> {
        Some(self.digest)
    }
}

fn write_field(out: &mut dyn Write, field: &[u8]) -> io::Result<()> {
    let length = u32::try_from(field.len()).expect("a field came from one command");
    out.write_all(&length.to_le_bytes())?;
    out.write_all(field)
}

fn read_field(input: &mut impl Read) -> Result<Bytes, BoxError> {
    let mut length = [0; 4];
    input.read_exact(&mut length)?;
    let length = u32::from_le_bytes(length) as usize;
    if length > MAX_VALUE_BYTES {
        return Err(format!("the snapshot claims a field of {length} bytes").into());
    }
    let mut field = vec![0; length];
    input.read_exact(&mut field)?;
    Ok(field.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn digest_after(steps: &[(&'static str, Option<&'static str>)]) -> u64 {
        let mut store = Store::default();
        for &(key, value) in steps {
            store.run(match value {
                Some(value) => Command::Put { key: key.into(), value: value.into() },
                None => Command::Delete { key: key.into() },
            });
        }
        store.digest
    }

    #[tokio::test]
    async fn the_store_conforms() {
        let commands = (0..40).map(|n| {
            let (key, value) = (Bytes::from(format!("key {}", n % 7)), n.to_string().into());
            match n % 5 {
                0 | 1 => Command::Put { key, value },
                2 => Command::Increment { key },
                3 => Command::CompareAndSet { key, expected: (n - 7).to_string().into(), value },
                _ => Command::Delete { key },
            }
        });
        let view = |store: &Store| store.map.clone();
        let check = raft_testkit::conformance::check_state_machine;
        check(|_: &_| Store::default(), commands, view).await.unwrap();
    }

    #[test]
    fn the_digest_depends_on_the_state_and_not_on_the_way_there() {
        let direct = digest_after(&[("a", Some("1")), ("b", Some("2"))]);
        let detour =
            [("b", Some("0")), ("c", Some("3")), ("b", Some("2")), ("a", Some("1")), ("c", None)];
        assert_eq!(digest_after(&detour), direct);
        assert_ne!(digest_after(&[("a", Some("2")), ("b", Some("1"))]), direct);
        assert_ne!(digest_after(&[("a", Some(""))]), digest_after(&[]));
    }
}
