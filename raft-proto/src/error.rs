//! Why the core refuses a request or a message.
//!
//! The variants are divided by what the caller should do next, and each one says what that is.

use crate::{Index, NodeId, Replica};

/// A request was refused. It had no effect.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// No leader is known. Try again after an election.
    #[error("no leader is known; try again after an election")]
    NoLeader,
    /// Only the leader can do this. Ask it.
    #[error("node {leader} is the leader; ask it")]
    NotLeader {
        /// The leader.
        leader: NodeId,
    },
    /// A byte limit is reached. Try again once more has been committed.
    #[error("too many bytes are waiting to be committed; try again later")]
    Full,
    /// Leadership is being handed over. Try again within an election timeout.
    #[error("leadership is being handed over; try again later")]
    Transferring,
    /// The previous membership change, or the leader's election, is not yet settled. Try again.
    #[error("an earlier membership change is still under way; try again later")]
    ChangePending,
    /// A lease, a disk or a peer stands in the way for now. Try again.
    #[error("{0}; try again later")]
    Unavailable(String),
    /// The request makes no sense in the present state. Repeating it will not help.
    #[error("{0}")]
    Invalid(String),
}

/// A message could not be acted on.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum StepError {
    /// It is meant for another node or incarnation. Drop it.
    #[error("the message is for node {}, incarnation {}", .0.id, .0.incarnation)]
    Misaddressed(Replica),
    /// No correct peer sends it. Drop it.
    #[error("malformed message: {0}")]
    Malformed(&'static str),
    /// This node once acknowledged entries that it no longer has. Stop it: its vote could now
    /// lose committed data.
    #[error(
        "this node acknowledged index {acknowledged}, but its log ends at {last}; start it again with an empty store and a new incarnation"
    )]
    #[non_exhaustive]
    LogRolledBack {
        /// What the leader saw acknowledged.
        acknowledged: Index,
        /// What is there.
        last: Index,
    },
}
