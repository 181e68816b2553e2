//! The mailboxes through which handles reach the actor. Peer messages come through the network's
//! `Inbox`, and ticks from a timer.

mod line;
mod proposals;
mod reads;
mod returning;

use raft_storage::SnapshotFile;
use tokio::sync::oneshot;

pub(crate) use self::proposals::{Bundle, ProposalSource, Proposals, Ticket};
pub(crate) use self::reads::{ReadGroup, Reads};
pub(crate) use self::returning::Courtesy;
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
