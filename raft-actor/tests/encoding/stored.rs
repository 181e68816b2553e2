//! The first release had no depth limit, and what it stored still opens.
//!
//! Its bytes are made here by types that are flat, and are then read as the deep `Chain`.

use std::fmt;

use raft_actor::{Applied, Batch, BoxError, MemoryStore, Restore, Snapshot, StateMachine};
use serde::de::{Error as _, SeqAccess, Visitor};
use serde::ser::SerializeTuple;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::support::*;

/// In bincode, the same bytes as a `Chain` of this length.
#[derive(Clone)]
struct Flat(usize);

impl Serialize for Flat {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut tuple = serializer.serialize_tuple(self.0 + 1)?;
        (0..=self.0).try_for_each(|level| tuple.serialize_element(&(level < self.0)))?;
        tuple.end()
    }
}

impl<'de> Deserialize<'de> for Flat {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Flat, D::Error> {
        deserializer.deserialize_tuple(usize::MAX, Flat(0))
    }
}

impl<'de> Visitor<'de> for Flat {
    type Value = Flat;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ones, then a zero")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut levels: A) -> Result<Flat, A::Error> {
        while levels.next_element()?.ok_or_else(|| A::Error::custom("no zero"))? {
            self.0 += 1;
        }
        Ok(self)
    }
}

#[tokio::test(start_paused = true)]
async fn deep_commands_and_remembered_outputs_are_still_read() {
    for length in [100_000, 1_000_000] {
        let store = MemoryStore::new();
        let old = alone(&store, Bare::<_, BINCODE>(Flat(length))).await;
        let session = old.open_session().await.unwrap();
        old.propose_once(session, 1, Flat(0)).await.unwrap();
        old.snapshot().await.unwrap();
        old.propose(Flat(length + 1)).await.unwrap();
        old.shutdown().await.unwrap();

        let new = alone(&store, Bare::<_, BINCODE>(Chain::End)).await;
        assert_eq!(new.read(|bare| bare.0.len()).await.unwrap(), length + 1);
        assert_eq!(new.propose_once(session, 1, Chain::End).await.unwrap().unwind(), length);
        new.shutdown().await.unwrap();
    }
}

/// Its snapshot is these bytes.
struct Forger(Vec<u8>);

impl StateMachine for Forger {
    type Command = usize;
    type Output = ();

    async fn apply(&mut self, batch: Batch<Self>) -> Result<Applied<Self>, BoxError> {
        batch.finish()
    }

    fn snapshot(&self) -> Result<Snapshot, BoxError> {
        let bytes = self.0.clone();
        Ok(Snapshot::new(move |out| Ok(out.write_all(&bytes)?)))
    }

    fn restore(&mut self, _: Restore<'_>) -> Result<(), BoxError> {
        Err("it only writes".into())
    }
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_over_the_depth_limit_is_still_restored() {
    const LENGTH: usize = 200_000;

    async fn check<const E: usize>() {
        let (open, end, close): (&[u8], &[u8], &[u8]) = match E {
            BINCODE => (b"\x01", b"\x00", b""),
            PACK => (b"\x81\xa2In", b"\xa3End", b""),
            _ => (b"{\"In\":", b"\"End\"", b"}"),
        };
        let bytes = [&[E as u8], &open.repeat(LENGTH)[..], end, &close.repeat(LENGTH)].concat();
        let store = MemoryStore::new();
        let old = alone(&store, Forger(bytes)).await;
        old.snapshot().await.unwrap();
        old.shutdown().await.unwrap();

        let new = alone(&store, Grower::<E>::default()).await;
        assert_eq!(new.read(|grower| grower.0.len()).await.unwrap(), LENGTH);
        new.shutdown().await.unwrap();
    }
    in_each_encoding!(check);
}
