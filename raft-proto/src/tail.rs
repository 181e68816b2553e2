//! The newest entries, kept in memory.
//!
//! The tail is a run of consecutive entries that ends where the log does. Writes, appends and the
//! state machine are served from it, so a node that keeps up never reads its store. It also counts
//! bytes, for the limits in `Config`.
//!
//! It decides nothing. `Log` says which entries may be dropped.

use std::collections::VecDeque;
use std::ops::Range;

use crate::{Entry, Index, Message};

#[derive(Debug)]
pub(crate) struct Tail {
    first: Index,
    entries: VecDeque<Entry>,
    /// For each entry, the total size of all pushed before it. Every byte count is a difference of
    /// two such totals, so none can leak.
    totals: VecDeque<u64>,
    total: u64,
}

impl Tail {
    pub(crate) fn starting_at(first: Index) -> Tail {
        Tail { first, entries: VecDeque::new(), totals: VecDeque::new(), total: 0 }
    }

    /// The first index that is in memory, or would be once pushed.
    pub(crate) fn first(&self) -> Index {
        self.first
    }

    #[inline]
    pub(crate) fn push(&mut self, entry: Entry) {
        self.count(&entry);
        self.entries.push_back(entry);
    }

    pub(crate) fn extend(&mut self, entries: std::vec::IntoIter<Entry>) {
        entries.as_slice().iter().for_each(|entry| self.count(entry));
        if self.entries.is_empty() {
            // This takes over the allocation.
            self.entries = entries.collect();
        } else {
            self.entries.extend(entries);
        }
    }

    #[inline]
    fn count(&mut self, entry: &Entry) {
        self.totals.push_back(self.total);
        self.total += entry.size() as u64;
    }

    /// The size of the entries in memory from `index` on.
    pub(crate) fn bytes_from(&self, index: Index) -> usize {
        (self.total - self.total_before(index)) as usize
    }

    fn total_before(&self, index: Index) -> u64 {
        self.totals.get(self.position(index)).copied().unwrap_or(self.total)
    }

    fn position(&self, index: Index) -> usize {
        (index.since(self.first) as usize).min(self.entries.len())
    }

    pub(crate) fn copy(&self, range: Range<Index>) -> Vec<Entry> {
        assert!(range.start >= self.first, "entry {} is not in memory", range.start);
        let positions = self.position(range.start)..self.position(range.end);
        self.entries.range(positions).cloned().collect()
    }

    /// One message's worth from the start of `range`, at least one entry, and its size.
    pub(crate) fn page(&self, range: Range<Index>, max_bytes: usize) -> (Vec<Entry>, usize) {
        let (range, bytes) = self.measure(range, max_bytes);
        (self.copy(range), bytes)
    }

    /// Like [`page`](Self::page), but moves the entries out if they all lie at or before `unwanted`.
    pub(crate) fn take_page(
        &mut self,
        range: Range<Index>,
        max_bytes: usize,
        unwanted: Index,
    ) -> (Vec<Entry>, usize) {
        let (range, bytes) = self.measure(range, max_bytes);
        if range.end > unwanted + 1 {
            return (self.copy(range), bytes);
        }
        self.drop_through(range.start - 1);
        let count = self.position(range.end);
        self.first = range.end;
        self.totals.drain(..count);
        if count == self.entries.len() {
            return (std::mem::take(&mut self.entries).into(), bytes);
        }
        (self.entries.drain(..count).collect(), bytes)
    }

    fn measure(&self, range: Range<Index>, max_bytes: usize) -> (Range<Index>, usize) {
        let start = self.total_before(range.start);
        let size_until = |end| (self.total_before(end) - start) as usize;
        let mut end = range.end.min(range.start + Message::MAX_ITEMS as u64);
        if size_until(end) > max_bytes {
            end = range.start + 1;
            while size_until(end + 1) <= max_bytes {
                end = end + 1;
            }
        }
        (range.start..end, size_until(end))
    }

    pub(crate) fn drop_after(&mut self, index: Index) {
        self.total = self.total_before(index + 1);
        self.entries.truncate(self.position(index + 1));
        self.totals.truncate(self.entries.len());
        self.first = self.first.min(index + 1);
    }

    pub(crate) fn drop_through(&mut self, index: Index) {
        if index < self.first {
            return;
        }
        let count = self.position(index + 1);
        self.entries.drain(..count);
        self.totals.drain(..count);
        self.first = index + 1;
    }

    pub(crate) fn shrink_to_fit(&mut self) {
        self.entries.shrink_to_fit();
        self.totals.shrink_to_fit();
    }

    /// Drops entries through `limit` until those that remain up to it fit in `max_bytes`.
    pub(crate) fn shrink(&mut self, limit: Index, max_bytes: usize) {
        if limit < self.first {
            return;
        }
        let pinned = self.bytes_from(limit + 1);
        while self.first <= limit && self.bytes_from(self.first) - pinned > max_bytes {
            self.drop_through(self.first);
        }
    }
}
