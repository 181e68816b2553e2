//! A list of numbers, in which a lost, repeated or reordered command shows.

use std::collections::BTreeMap;
use std::io::Read;

use raft_actor::{Applied, Batch, BoxError, Encoding, Restore, Snapshot, StateMachine};

use super::{Knobs, Place};

/// A number to append, and padding.
pub(crate) type Append = (u64, String);

pub(crate) fn small(value: u64) -> Append {
    (value, String::new())
}

pub(crate) fn sized(value: u64, bytes: usize) -> Append {
    (value, "x".repeat(bytes))
}

/// What a ledger on disk has committed.
#[derive(Clone, Default)]
pub(crate) struct Disk {
    pub(crate) values: Vec<u64>,
    bookmark: BTreeMap<u64, Vec<u8>>,
}

#[derive(Default)]
pub(crate) struct Ledger {
    pub(crate) values: Vec<u64>,
    knobs: Knobs,
}

impl Ledger {
    pub(crate) fn new(knobs: Knobs) -> Ledger {
        let values = knobs.get().disk.as_ref().map(|disk| disk.values.clone());
        Ledger { values: values.unwrap_or_default(), knobs }
    }

    pub(crate) fn holding(values: &[u64], knobs: &Knobs) -> Ledger {
        Ledger { values: values.into(), knobs: knobs.clone() }
    }
}

impl StateMachine for Ledger {
    type Command = Append;
    /// The number, and the length of the list with it.
    type Output = (u64, usize);

    async fn apply(&mut self, mut batch: Batch<Self>) -> Result<Applied<Self>, BoxError> {
        self.knobs.pass(Place::Apply).await?;
        while let Some(((value, _), reply)) = batch.next_command() {
            self.values.push(value);
            reply.send((value, self.values.len()));
        }
        let applied = batch.finish()?;
        if let Some(disk) = &mut self.knobs.get().disk {
            disk.values.clone_from(&self.values);
            for (key, value) in applied.bookmark() {
                match value {
                    Some(value) => disk.bookmark.insert(key, value),
                    None => disk.bookmark.remove(&key),
                };
            }
        }
        Ok(applied)
    }

    fn snapshot(&self) -> Result<Snapshot, BoxError> {
        self.knobs.pass_blocking(Place::Capture)?;
        let (values, knobs) = (self.values.clone(), self.knobs.clone());
        Ok(Snapshot::new(move |out| {
            knobs.pass_blocking(Place::Snapshot)?;
            let (mut bytes, ballast) = (Vec::new(), "x".repeat(knobs.get().ballast));
            Encoding::Bincode.encode(&(values, ballast), &mut bytes)?;
            Ok(out.write_all(&bytes)?)
        }))
    }

    fn restore(&mut self, mut snapshot: Restore<'_>) -> Result<(), BoxError> {
        self.knobs.pass_blocking(Place::Restore)?;
        let mut bytes = Vec::new();
        snapshot.read_to_end(&mut bytes)?;
        (self.values, _) = Encoding::Bincode.decode::<(_, String)>(&bytes)?;
        let mut faults = self.knobs.get();
        faults.restores += 1;
        if let Some(disk) = &mut faults.disk {
            let bookmark = snapshot.bookmark().map(|(key, value)| (key, value.to_vec())).collect();
            *disk = Disk { values: self.values.clone(), bookmark };
        }
        Ok(())
    }

    fn bookmark(&self) -> Result<Vec<(u64, Vec<u8>)>, BoxError> {
        Ok(self.knobs.get().disk.iter().flat_map(|disk| disk.bookmark.clone()).collect())
    }

    fn digest(&self) -> Option<u64> {
        self.knobs.pass_blocking(Place::Digest).ok()?;
        let mix = |hash: u64, value: &u64| hash.wrapping_mul(31).wrapping_add(*value);
        Some(self.values.iter().fold(self.knobs.get().skew, mix))
    }
}
