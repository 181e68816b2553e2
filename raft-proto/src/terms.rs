//! The term of every index in the log.
//!
//! Raft compares logs by index and term alone (thesis §3.5). Terms never fall along a log, and
//! seldom change. So it is enough to keep the first entry of each *run* of equal terms. The core
//! can then check any append without reading the store, in memory that grows only with the number
//! of terms.

use crate::{Index, LogId, Term};

#[derive(Debug)]
pub(crate) struct Terms {
    /// The entry before the log's first, then the first entry of each later term.
    runs: Vec<LogId>,
    last: LogId,
}

impl Terms {
    pub(crate) fn after(base: LogId) -> Terms {
        Terms { runs: vec![base], last: base }
    }

    pub(crate) fn base(&self) -> LogId {
        self.runs[0]
    }

    pub(crate) fn last(&self) -> LogId {
        self.last
    }

    /// The entry at `index`, from the base to the last.
    pub(crate) fn get(&self, index: Index) -> Option<LogId> {
        if index > self.last.index {
            return None;
        }
        let run = self.runs.iter().rev().find(|run| run.index <= index)?;
        Some(LogId { term: run.term, index })
    }

    pub(crate) fn holds(&self, id: LogId) -> bool {
        self.get(id.index) == Some(id)
    }

    /// The last entry whose index and term are both within those of `limit`.
    pub(crate) fn last_within(&self, limit: LogId) -> Option<LogId> {
        let end = match self.runs.iter().position(|run| run.term > limit.term) {
            Some(0) => return None,
            Some(too_late) => self.runs[too_late].index - 1,
            None => self.last.index,
        };
        self.get(end.min(limit.index))
    }

    pub(crate) fn can_push(&self, id: LogId) -> bool {
        id.index == self.last.index + 1 && id.term >= self.last.term.max(Term(1))
    }

    #[inline]
    pub(crate) fn push(&mut self, id: LogId) {
        assert!(self.can_push(id), "{id} cannot follow {}", self.last);
        if id.term > self.last.term {
            self.runs.push(id);
        }
        self.last = id;
    }

    pub(crate) fn drop_after(&mut self, index: Index) {
        self.last = self.get(index).expect("the cut is within the log");
        self.runs.retain(|run| run.index <= index);
    }

    pub(crate) fn drop_through(&mut self, index: Index) {
        let base = self.get(index).expect("the new base is within the log");
        self.runs.retain(|run| run.index > index);
        self.runs.insert(0, base);
    }
}
