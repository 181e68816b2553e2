//! Refuses what no correct peer would send, before it can break an invariant.
//!
//! Raft assumes that nodes may fail but do not lie. The core relies on that, and panics if its own
//! state is contradictory. These checks keep a damaged message from causing such a panic: they run
//! before the message changes anything. They look at the message alone, so they cannot catch a lie
//! that is well formed.

use crate::{Entry, Envelope, LogId, Message, Payload, Term};

/// No term or index gets this far, so arithmetic on those below it cannot overflow.
const LIMIT: u64 = 1 << 62;

impl LogId {
    pub(crate) fn is_plausible(self) -> bool {
        self.term.0 < LIMIT && self.index.0 < LIMIT
    }
}

impl Entry {
    pub(crate) fn is_well_formed(&self) -> bool {
        match &self.payload {
            Payload::Membership(membership) => membership.id() == self.id,
            _ => true,
        }
    }
}

impl Envelope {
    pub(crate) fn validate(&self) -> Result<(), &'static str> {
        let require = |holds, problem| if holds { Ok(()) } else { Err(problem) };
        let in_range = |id: LogId| id.is_plausible() && id.term <= self.term;
        require(self.term > Term(0) && self.term.0 < LIMIT, "the term is out of range")?;
        require(self.from.id != self.to.id, "the sender has the recipient's id")?;
        match &self.message {
            Message::Append { prev, entries, .. } => {
                require(in_range(*prev), "the previous entry is out of range")?;
                let mut before = *prev;
                for entry in entries {
                    let follows = entry.id.index == before.index + 1
                        && entry.id.term >= before.term.max(Term(1));
                    require(follows && in_range(entry.id), "the entries are out of order")?;
                    require(entry.is_well_formed(), "a membership names another entry")?;
                    before = entry.id;
                }
                Ok(())
            }
            Message::Snapshot(meta) => {
                require(in_range(meta.last), "the snapshot is out of range")?;
                let covered = meta.membership.id().index <= meta.last.index;
                require(covered, "the snapshot's membership is newer than the snapshot")
            }
            Message::Forward { first, .. } => require(*first < LIMIT, "a number is out of range"),
            _ => Ok(()),
        }
    }
}
