//! What callers ask of a node: proposals, reads, and an operator's requests.
//!
//! Proposals and reads each have two sides. Callers write into a `mailbox`, from their own tasks.
//! The actor takes whole batches out of it, and a `tracker` follows each batch until its callers
//! can be answered. An operator's [`Request`]s are rare, and come through an ordinary channel.

mod batching;
mod leading;
mod proposals;
mod reads;
#[cfg(test)]
mod tests;

use raft_storage::SnapshotFile;
use tokio::sync::oneshot;

pub(crate) use self::batching::Yield;
pub(crate) use self::leading::Leading;
pub(crate) use self::proposals::{
    Caller, Outcome, ProposalMailbox, ProposalSource, Proposals, Ticket,
};
pub(crate) use self::reads::{ReadMailbox, Reads};
use crate::control::Goal;
use crate::{Digests, Error};

pub(crate) type Responder<T> = oneshot::Sender<Result<T, Error>>;

/// How many requests may wait in the mailbox, and how many of each kind may be under way.
pub(crate) const MAX_REQUESTS: usize = 64;

/// A config change, or another of an operator's requests.
pub(crate) enum Request {
    Reach(Goal, Responder<()>),
    Snapshot(Responder<SnapshotFile>),
    CompareDigests(Responder<Digests>),
    Check(Question, Responder<()>),
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Question {
    Ready,
    CanStop,
}

impl Request {
    pub(crate) fn fail(self, error: Error) {
        match self {
            Request::Reach(_, caller) | Request::Check(_, caller) => drop(caller.send(Err(error))),
            Request::Snapshot(caller) => drop(caller.send(Err(error))),
            Request::CompareDigests(caller) => drop(caller.send(Err(error))),
        }
    }
}
