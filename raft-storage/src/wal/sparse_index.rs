//! A sparse index from log positions to records.

use std::collections::VecDeque;

use raft_proto::{Entry, Index};

use crate::LogState;

/// A read scans at most this many bytes of records before it reaches its first entry.
const SPACING: u64 = 64 << 10;

/// From this record on, and until the next mark, the log's entries follow in order.
#[derive(Clone, Copy, Debug)]
pub(super) struct Mark {
    pub(super) index: Index,
    pub(super) segment: u64,
    pub(super) offset: u64,
}

#[derive(Debug, Default)]
pub(super) struct SparseIndex {
    marks: VecDeque<Mark>,
    /// The index after the last entry written.
    next: Index,
}

impl SparseIndex {
    /// Takes note of a consistent record, and says whether it replaced any entry.
    pub(super) fn note(
        &mut self,
        segment: u64,
        offset: u64,
        state: &LogState,
        entries: &[Entry],
    ) -> bool {
        let first = entries.first().map_or(state.last + 1, |entry| entry.id.index);
        let replaced = first < self.next;
        if first > self.next {
            self.marks.clear();
        }
        // A mark that is dropped here may be all that ends the span before it.
        let kept = self.marks.partition_point(|mark| mark.index < first);
        let dropped = self.marks.drain(kept..).count() > 0;
        let far = |mark: &Mark| mark.segment != segment || offset - mark.offset >= SPACING;
        if replaced || dropped || self.marks.back().is_none_or(far) {
            self.marks.push_back(Mark { index: first, segment, offset });
        }
        self.next = state.last + 1;
        while self.marks.get(1).is_some_and(|mark| mark.index <= state.base.index + 1) {
            self.marks.pop_front();
        }
        replaced
    }

    /// Where the oldest entry that is still wanted lies.
    pub(super) fn oldest(&self) -> Option<Mark> {
        self.marks.front().copied()
    }

    /// The mark to read `index` from, and the index at which it stops being valid.
    pub(super) fn find(&self, index: Index) -> Option<(Mark, Index)> {
        let after = self.marks.partition_point(|mark| mark.index <= index);
        let end = self.marks.get(after).map_or(self.next, |mark| mark.index);
        Some((self.marks[after.checked_sub(1)?], end)).filter(|_| index < end)
    }
}
