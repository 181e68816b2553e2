//! Tells the tasks that belong to a term when it begins and ends.
//!
//! For them a term begins once the leader has applied an entry of its own. Its state then holds all
//! that earlier leaders committed, and nothing of theirs can follow.

use std::sync::Arc;

use raft_proto::{Index, Term};

use crate::sync::Signal;

pub(crate) struct Leading {
    signal: Arc<Signal>,
    /// The term that this node has won, and an entry of it that is yet to be applied.
    awaited: Option<(Term, Index)>,
    closed: bool,
}

impl Leading {
    pub(crate) fn new(signal: Arc<Signal>) -> Leading {
        Leading { signal, awaited: None, closed: false }
    }

    /// If this node is the new leader, `won` has its term and the end of its log.
    pub(crate) fn on_leader_changed(&mut self, won: Option<(Term, Index)>) {
        self.signal.set(0);
        self.awaited = won.filter(|_| !self.closed);
    }

    pub(crate) fn on_applied(&mut self, applied: Index) {
        if let Some((term, _)) = self.awaited.take_if(|(_, index)| applied >= *index) {
            self.signal.set(term.0);
        }
    }

    pub(crate) fn awaited(&self) -> Option<Index> {
        self.awaited.map(|(_, index)| index)
    }

    /// The node is stopping, and takes no more proposals.
    pub(crate) fn close(&mut self) {
        self.closed = true;
        self.on_leader_changed(None);
    }
}
