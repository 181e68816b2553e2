//! The state machines that are measured, and how clients call them.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::marker::PhantomData;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::Result;
use bytes::Bytes;
use peers::load::{Command, Service, Tally};
use peers::state::{Change, Map, State};
use raft_actor::{Applied, Batch, BoxError, Node, Replicated, Restore, Snapshot, StateMachine};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub trait Measured: StateMachine {
    /// A command of `size` bytes that starts with `head`.
    fn command(head: Command, size: usize) -> Self::Command;
    fn tally(&self) -> Tally;
}

pub trait Body: Clone + Serialize + DeserializeOwned + Send + Sync + 'static {
    fn of(head: Command, size: usize) -> Self;
    fn head(&self) -> Command;
}

/// Sixteen bytes. They are inverted so that the variable-length encoding never makes them fewer.
impl Body for u128 {
    fn of(head: Command, _: usize) -> u128 {
        !u128::from_le_bytes(head)
    }

    fn head(&self) -> Command {
        (!self).to_le_bytes()
    }
}

impl Body for Bytes {
    fn of(head: Command, size: usize) -> Bytes {
        let mut bytes = vec![7; size];
        bytes[..head.len()].copy_from_slice(&head);
        bytes.into()
    }

    fn head(&self) -> Command {
        *self.first_chunk().expect("at least 16 bytes")
    }
}

/// Only counts its commands.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Counting<B>(Tally, PhantomData<B>);

impl<B: Body> Replicated for Counting<B> {
    type Command = B;
    type Output = u64;

    fn apply(&mut self, command: B) -> u64 {
        self.0.add(&command.head())
    }
}

impl<B: Body> Measured for Counting<B> {
    fn command(head: Command, size: usize) -> B {
        B::of(head, size)
    }

    fn tally(&self) -> Tally {
        self.0
    }
}

/// Puts values in a map. Its commands have a size of their own.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Storing(Map);

impl Replicated for Storing {
    type Command = Change;
    type Output = u64;

    fn apply(&mut self, change: Change) -> u64 {
        self.0.apply(change)
    }
}

impl Measured for Storing {
    fn command(head: Command, _: usize) -> Change {
        Map::request(head)
    }

    fn tally(&self) -> Tally {
        self.0.tally()
    }
}

/// A state on disk. Each command adds as many bytes to a file as it asks for. The file only
/// grows, so its length is a point-in-time view.
pub struct Growing {
    file: File,
    tally: Tally,
}

impl Growing {
    pub fn new(path: &Path) -> Result<Growing> {
        let file = File::options().read(true).write(true).create_new(true).open(path)?;
        Ok(Growing { file, tally: Tally::default() })
    }
}

impl StateMachine for Growing {
    type Command = (Command, usize);
    type Output = ();
    const BLOCKING: bool = true;

    async fn apply(&mut self, mut batch: Batch<Self>) -> Result<Applied<Self>, BoxError> {
        while let Some(((head, size), reply)) = batch.next_command() {
            self.file.write_all(&Bytes::of(head, size))?;
            self.tally.add(&head);
            reply.send(());
        }
        batch.finish()
    }

    fn snapshot(&self) -> Result<Snapshot, BoxError> {
        let (file, size, tally) = (self.file.try_clone()?, self.file.metadata()?.len(), self.tally);
        Ok(Snapshot::new(move |out| {
            out.write_all(&[tally.count.to_le_bytes(), tally.sum.to_le_bytes()].concat())?;
            let mut piece = Vec::new();
            for offset in (0..size).step_by(1 << 20) {
                piece.resize((size - offset).min(1 << 20) as usize, 0);
                file.read_exact_at(&mut piece, offset)?;
                out.write_all(&piece)?;
            }
            Ok(())
        }))
    }

    fn restore(&mut self, mut snapshot: Restore<'_>) -> Result<(), BoxError> {
        let mut words = [[0; 8]; 2];
        io::Read::read_exact(&mut snapshot, words.as_flattened_mut())?;
        let [count, sum] = words.map(u64::from_le_bytes);
        self.tally = Tally { count, sum };
        self.file.set_len(0)?;
        self.file.rewind()?;
        io::copy(&mut snapshot, &mut self.file)?;
        Ok(())
    }
}

impl Measured for Growing {
    fn command(head: Command, size: usize) -> (Command, usize) {
        (head, size)
    }

    fn tally(&self) -> Tally {
        self.tally
    }
}

/// Proposes commands of a size.
pub struct Writes<S: Measured>(pub Node<S>, pub usize);

impl<S: Measured> Clone for Writes<S> {
    fn clone(&self) -> Self {
        Writes(self.0.clone(), self.1)
    }
}

impl<S: Measured> Service for Writes<S> {
    async fn call(&self, head: Command) -> Result<()> {
        self.0.propose(S::command(head, self.1)).await?;
        Ok(())
    }
}
