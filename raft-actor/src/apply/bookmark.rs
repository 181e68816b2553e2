//! The node's own share of the replicated state, and its form as a table of records.
//!
//! A state machine on disk stores the records, and every snapshot starts with them.
//! `docs/disk-format.md` has the keys.

use std::io::{Read, Write};

use raft_proto::{ClusterId, Index, codec};
use serde::Serialize;

use super::{Sessions, Timers};
use crate::{BoxError, StopReason};

const POSITION_KEY: u64 = 0;
/// Holds what `Context` shows. Sessions have the keys below it, and timers those above. All of them
/// fit in an `i64`, for the sake of SQL.
const CONTEXT_KEY: u64 = Sessions::IDS.end;

pub(crate) type Records = Vec<(u64, Vec<u8>)>;

/// How much of which log a state reflects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    pub(crate) cluster: ClusterId,
    pub(crate) index: Index,
}

/// Everything in the bookmark but the position.
#[derive(Clone, Debug, Default)]
pub(crate) struct Bookmark {
    pub(crate) sessions: Sessions,
    pub(crate) timers: Timers,
    /// The cluster's application version.
    pub(crate) app_version: u32,
}

/// The first release refuses version 2, and so does not take such a record for a session.
fn version_of(key: u64) -> u8 {
    if key < CONTEXT_KEY { 1 } else { 2 }
}

fn timer_key(number: u64) -> u64 {
    CONTEXT_KEY + 1 + number
}

fn record(key: u64, value: &impl Serialize) -> (u64, Vec<u8>) {
    let mut bytes = vec![version_of(key)];
    codec::encode(value, &mut bytes).expect("records are plain data");
    (key, bytes)
}

fn change(key: u64, value: Option<&impl Serialize>) -> (u64, Option<Vec<u8>>) {
    (key, value.map(|value| record(key, value).1))
}

impl Bookmark {
    /// Notes that the cluster has reached `version`. A node that declares less must go no further.
    pub(crate) fn reach_version(&mut self, version: u32, declared: u32) -> Result<(), StopReason> {
        self.app_version = self.app_version.max(version);
        StopReason::check_version(declared, self.app_version)
    }

    /// An application that uses no time and no version has no such record.
    fn context(&self) -> Option<(u64, Vec<u8>)> {
        let is_used = self.timers.has_begun() || self.app_version > 0;
        is_used.then(|| record(CONTEXT_KEY, &(self.timers.counters(), self.app_version)))
    }

    /// The records that the current batch has changed, with `None` for those that are gone.
    pub(crate) fn changes(&self, at: Position) -> impl Iterator<Item = (u64, Option<Vec<u8>>)> {
        std::iter::once(change(POSITION_KEY, Some(&(at.cluster, at.index))))
            .chain(self.sessions.changes().map(|(id, session)| change(id.into(), session)))
            .chain(self.context().map(|(key, bytes)| (key, Some(bytes))))
            .chain(self.timers.changes().map(|(number, timer)| change(timer_key(number), timer)))
    }

    pub(crate) fn forget_changes(&mut self) {
        self.sessions.forget_changes();
        self.timers.forget_changes();
    }

    /// Every record, in order of key.
    pub(crate) fn records(&self, at: Position) -> Records {
        std::iter::once(record(POSITION_KEY, &(at.cluster, at.index)))
            .chain(self.sessions.all().map(|(id, session)| record(id.into(), session)))
            .chain(self.context())
            .chain(self.timers.all().map(|(number, timer)| record(timer_key(number), timer)))
            .collect()
    }

    pub(crate) fn parse(records: &Records) -> Result<(Position, Bookmark), BoxError> {
        let (mut position, mut bookmark) = (None, Bookmark::default());
        for &(key, ref value) in records {
            let Some(value) = value.strip_prefix(&[version_of(key)]) else {
                return Err(format!(
                    "bookmark record {key} is damaged, or from a newer version; use a newer \
                     release, or move the state's files away"
                )
                .into());
            };
            match key {
                POSITION_KEY => {
                    let (cluster, index) = codec::decode(value)?;
                    position = Some(Position { cluster, index });
                }
                CONTEXT_KEY => {
                    let (counters, app_version) = codec::decode(value)?;
                    bookmark.timers.set_counters(counters);
                    bookmark.app_version = app_version;
                }
                1..CONTEXT_KEY => bookmark.sessions.insert(key.into(), codec::decode(value)?),
                _ => bookmark.timers.insert(key - timer_key(0), codec::decode(value)?),
            }
        }
        Ok((position.ok_or("the bookmark lacks the record with key 0")?, bookmark))
    }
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
