//! The node's own share of the replicated state, as a table of records: key 0 holds the position
//! in the log, and every other key a session. A snapshot starts with the same records.

use std::io::{Read, Write};

use raft_proto::{ClusterId, Index, codec};
use serde::Serialize;

use super::Sessions;
use crate::BoxError;

const VERSION: u8 = 1;
const POSITION_KEY: u64 = 0;

pub(crate) type Records = Vec<(u64, Vec<u8>)>;

/// How much of which log a state reflects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    pub(crate) cluster: ClusterId,
    pub(crate) index: Index,
}

fn record(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = vec![VERSION];
    codec::encode(value, &mut bytes).expect("records are plain data");
    bytes
}

pub(crate) fn changes(
    Position { cluster, index }: Position,
    sessions: &Sessions,
) -> impl Iterator<Item = (u64, Option<Vec<u8>>)> {
    let sessions = sessions.changes().map(|(id, session)| (id.into(), session.map(record)));
    std::iter::once((POSITION_KEY, Some(record(&(cluster, index))))).chain(sessions)
}

pub(crate) fn whole(Position { cluster, index }: Position, sessions: &Sessions) -> Records {
    let sessions = sessions.all().map(|(id, session)| (id.into(), record(session)));
    std::iter::once((POSITION_KEY, record(&(cluster, index)))).chain(sessions).collect()
}

pub(crate) fn parse(records: &Records) -> Result<(Position, Sessions), BoxError> {
    let (mut position, mut sessions) = (None, Sessions::default());
    for (key, value) in records {
        let Some((&VERSION, value)) = value.split_first() else {
            return Err(format!("bookmark record {key} is damaged, or from a newer version; use a newer release, or move the state's files away").into());
        };
        if *key == POSITION_KEY {
            let (cluster, index) = codec::decode(value)?;
            position = Some(Position { cluster, index });
        } else {
            sessions.insert((*key).into(), codec::decode(value)?);
        }
    }
    Ok((position.ok_or("the bookmark lacks the record with key 0")?, sessions))
}

pub(crate) fn write(records: &Records, out: &mut dyn Write) -> std::io::Result<()> {
    out.write_all(&(records.len() as u64).to_le_bytes())?;
    for (key, value) in records {
        out.write_all(&key.to_le_bytes())?;
        out.write_all(&(value.len() as u64).to_le_bytes())?;
        out.write_all(value)?;
    }
    Ok(())
}

/// Memory grows with the bytes really read, not with the lengths that they claim.
pub(crate) fn read(input: &mut dyn Read) -> Result<Records, BoxError> {
    fn number(input: &mut dyn Read) -> std::io::Result<u64> {
        let mut bytes = [0; 8];
        input.read_exact(&mut bytes).map(|()| u64::from_le_bytes(bytes))
    }
    let mut records = Vec::new();
    for _ in 0..number(input)? {
        let (key, length, mut value) = (number(input)?, number(input)?, Vec::new());
        if input.take(length).read_to_end(&mut value)? as u64 != length {
            return Err("the snapshot ends inside its bookmark".into());
        }
        records.push((key, value));
    }
    Ok(records)
}
