//! One record of the log: a table, the parts that it lists, and the table again.
//!
//! A *part* is some bytes of one group: its state, a run of its entries, or a small snapshot. The
//! part's row in the table has its checksum, and says what the part replaces. So the tables alone
//! tell which parts are still needed, and a damaged part cannot hide a truncation or a removal.
//! Since every group depends on the table, it is written twice.

use std::ops::Range;

use raft_proto::{Entry, GroupId, Index, codec};
use serde::{Deserialize, Serialize};

use crate::LogState;
use crate::error::{Result, undecodable};
use crate::wal::segment::{ALIGN, Reader, Segment};

/// The most that a part's two rows can take.
pub(super) const ROW_BYTES: u64 = 80;
/// Entries are split into parts of about this size, since a part is read and copied whole.
const PART_BYTES: usize = 64 << 10;

/// What a part does to its group. Doing it again changes nothing, so a copy needs no mark.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Effect {
    /// Replaces the state, and drops the entries that are not after `base` and up to `last`.
    State { base: Index, last: Index },
    /// Replaces the entries with these indexes, and no others.
    Entries { first: Index, last: Index },
    /// Replaces the snapshot in the log. With no bytes, the log holds none.
    Snapshot,
    /// Drops all that the group has. It has no bytes.
    Removal,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Row {
    pub(super) group: GroupId,
    pub(super) effect: Effect,
    pub(super) length: u32,
    pub(super) sum: u32,
    /// The part fails its checksum, or is a copy of one that did.
    pub(super) is_damaged: bool,
}

/// The offset of the record, which shows whose table a search has found, and the rows.
type Table = (u64, Vec<Row>);

/// A row, with the state that its part holds if that can be read.
pub(super) type Part = (Row, Option<LogState>);

/// A record that is being put together.
#[derive(Debug, Default)]
pub(super) struct Draft {
    parts: Vec<Part>,
    bytes: Vec<u8>,
}

/// A record in a segment.
#[derive(Debug)]
pub(super) struct Record {
    pub(super) segment: u64,
    /// Where the first part starts. The others follow with no gaps.
    pub(super) parts_at: u64,
    pub(super) end: u64,
    pub(super) parts: Vec<Part>,
}

impl Effect {
    pub(super) fn of(state: &LogState) -> Effect {
        Effect::State { base: state.base.index, last: state.last }
    }

    fn is_possible(self) -> bool {
        match self {
            Effect::State { base: from, last } | Effect::Entries { first: from, last } => {
                from <= last && last.0 < u64::MAX
            }
            Effect::Snapshot | Effect::Removal => true,
        }
    }
}

impl Draft {
    pub(super) fn is_empty(&self) -> bool {
        self.parts.is_empty()
    }

    /// No less than the record will take.
    pub(super) fn size(&self) -> u64 {
        self.bytes.len() as u64 + (self.parts.len() as u64 + 1) * ROW_BYTES
    }

    pub(super) fn states(&self) -> impl Iterator<Item = &LogState> {
        self.parts.iter().filter_map(|(_, state)| state.as_ref())
    }

    pub(super) fn add(&mut self, group: GroupId, effect: Effect, bytes: &[u8], is_damaged: bool) {
        let (row, _) = self.add_with(group, effect, |out| out.extend_from_slice(bytes));
        row.is_damaged = is_damaged;
    }

    pub(super) fn add_state(&mut self, group: GroupId, state: &LogState) {
        let encode = |out: &mut _| codec::encode(state, out).expect("a state is plain data");
        self.add_with(group, Effect::of(state), encode).1 = Some(*state);
    }

    pub(super) fn add_entries(&mut self, group: GroupId, mut entries: &[Entry]) {
        while !entries.is_empty() {
            let mut bytes = 0;
            let fits = |entry: &&Entry| {
                bytes += entry.size();
                bytes <= PART_BYTES
            };
            let (run, rest) = entries.split_at(entries.iter().take_while(fits).count().max(1));
            let (first, last) = (run[0].id.index, run[run.len() - 1].id.index);
            let encode = |out: &mut _| codec::encode(run, out).expect("entries are plain data");
            self.add_with(group, Effect::Entries { first, last }, encode);
            entries = rest;
        }
    }

    fn add_with(
        &mut self,
        group: GroupId,
        effect: Effect,
        fill: impl FnOnce(&mut Vec<u8>),
    ) -> &mut Part {
        let start = self.bytes.len();
        fill(&mut self.bytes);
        let bytes = &self.bytes[start..];
        let (length, sum) = (bytes.len() as u32, crc32fast::hash(bytes));
        self.parts.push((Row { group, effect, length, sum, is_damaged: false }, None));
        self.parts.last_mut().expect("it was just added")
    }

    /// Replaces `out` by the bytes that go at `offset`.
    pub(super) fn encode(
        self,
        segment: &Segment,
        offset: u64,
        out: &mut Vec<u8>,
    ) -> Result<Record> {
        let table: Table = (offset, self.parts.iter().map(|(row, _)| *row).collect());
        let encode = |out: &mut _| codec::encode(&table, out).expect("a table is plain data");
        segment.frame(offset, out, encode)?;
        let parts_at = offset + out.len() as u64;
        out.extend_from_slice(&self.bytes);
        out.resize(out.len().next_multiple_of(ALIGN), 0);
        let mut again = Vec::new();
        segment.frame(offset + out.len() as u64, &mut again, encode)?;
        out.extend_from_slice(&again);
        let end = offset + out.len() as u64;
        Ok(Record { segment: segment.header.number, parts_at, end, parts: self.parts })
    }
}

/// What lies where a record should start.
pub(super) enum Found {
    /// A table can be read. The record is whole if both can, and every part passes its checksum.
    Record { record: Record, is_whole: bool },
    /// The file ends, or no table follows.
    Nothing,
    /// Neither table can be read, but one of a later record can.
    Hole,
}

pub(super) struct Records<'a> {
    segment: &'a Segment,
    reader: Reader<'a>,
}

impl<'a> Records<'a> {
    pub(super) fn of(segment: &'a Segment) -> Result<Records<'a>> {
        Ok(Records { segment, reader: segment.reader()? })
    }

    /// Where the record starts to which the first table at or after `offset` belongs.
    pub(super) fn search(&mut self, offset: u64) -> Result<Option<u64>> {
        Ok(self.reader.next_frame::<Table>(offset)?.map(|((start, _), _)| start))
    }

    pub(super) fn at(&mut self, offset: u64) -> Result<Found> {
        let Some(((start, rows), found)) = self.reader.next_frame::<Table>(offset)? else {
            return Ok(Found::Nothing);
        };
        if start != offset {
            return Ok(Found::Hole);
        }
        let Range { start: table_at, end: table_end } = found;
        let parts_at = offset + (table_end - table_at);
        let length: u64 = rows.iter().map(|row| u64::from(row.length)).sum();
        let again_at = (parts_at + length).next_multiple_of(ALIGN as u64);
        let end = again_at + (table_end - table_at);
        if ![offset, again_at].contains(&table_at)
            || !rows.iter().all(|row| row.effect.is_possible())
        {
            return Err(self.segment.corrupt(offset, "contradicts itself"));
        }

        let (mut parts, mut part_at) = (Vec::with_capacity(rows.len()), parts_at);
        let mut is_whole = table_at == offset;
        for mut row in rows {
            let Some(bytes) = self.reader.bytes(part_at, row.length as usize)? else {
                return Ok(Found::Nothing);
            };
            if crc32fast::hash(bytes) != row.sum {
                (row.is_damaged, is_whole) = (true, false);
            }
            let mut state = None;
            if matches!(row.effect, Effect::State { .. }) && !row.is_damaged {
                state = Some(codec::decode(bytes).map_err(|e| undecodable(&self.segment.path, e))?);
            }
            if state.is_some_and(|state| Effect::of(&state) != row.effect) {
                return Err(self.segment.corrupt(offset, "contradicts itself"));
            }
            parts.push((row, state));
            part_at += u64::from(row.length);
        }
        if self.reader.bytes(again_at, (end - again_at) as usize)?.is_none() {
            return Ok(Found::Nothing);
        }
        is_whole &= self.reader.frame::<Table>(again_at)?.is_some();
        let record = Record { segment: self.segment.header.number, parts_at, end, parts };
        Ok(Found::Record { record, is_whole })
    }
}
