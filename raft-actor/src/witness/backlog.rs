//! Measures how much of the log follows an index, against a limit.

use std::collections::VecDeque;

use raft_proto::{Entry, Index};

/// The measure is too high by this fraction of the limit at most, and by one entry.
const STEPS: u64 = 256;
/// Beyond four times the limit, it no longer matters how much it is.
const MAX_MARKS: usize = 4 * STEPS as usize;

pub(crate) struct Backlog {
    limit: u64,
    /// The last entry counted, and the size of all through it.
    last: Index,
    total: u64,
    /// Earlier such pairs, oldest first.
    marks: VecDeque<(Index, u64)>,
}

impl Backlog {
    pub(crate) fn new(limit: u64) -> Backlog {
        Backlog { limit, last: Index(0), total: 0, marks: VecDeque::new() }
    }

    pub(crate) fn limit(&self) -> u64 {
        self.limit
    }

    /// Counts a committed entry, unless it has been counted.
    pub(crate) fn count(&mut self, entry: &Entry) {
        if entry.id.index <= self.last {
            return;
        }
        (self.last, self.total) = (entry.id.index, self.total + entry.size() as u64);
        if self.total - self.marks.back().map_or(0, |(_, total)| *total) > self.limit / STEPS {
            self.marks.drain(..self.marks.len().saturating_sub(MAX_MARKS));
            self.marks.push_back((self.last, self.total));
        }
    }

    /// The size of the entries after `index`.
    pub(crate) fn after(&self, index: Index) -> u64 {
        let mark = self.marks.iter().rfind(|(at, _)| *at <= index);
        if index >= self.last { 0 } else { self.total - mark.map_or(0, |(_, total)| *total) }
    }
}
