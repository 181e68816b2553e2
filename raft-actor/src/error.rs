//! How calls fail, why a node does not start, and why one stops.

use std::sync::Arc;

use raft_net::NetError;
use raft_proto::{GroupId, Index, NodeId, Term};
use raft_storage::StorageError;

/// Any error of a state machine.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// `Err` stops the node.
pub(crate) type Flow = Result<(), StopReason>;

/// A call failed. The variant says whether it is safe to repeat, and there will never be a third.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The call had no effect and never will. It is safe to repeat, here or on another node.
    #[error("not applied: {0}")]
    NotApplied(Cause),
    /// The call may have taken effect, or may yet. Repeat a proposal only within a
    /// [session](crate::Node::open_session), or if applying it twice does no harm.
    #[error("outcome unknown: {0}")]
    OutcomeUnknown(Cause),
}

impl Error {
    /// What went wrong.
    pub fn cause(&self) -> &Cause {
        match self {
            Error::NotApplied(cause) | Error::OutcomeUnknown(cause) => cause,
        }
    }
}

fn oversize(size: usize, fitted: Option<u32>) -> String {
    match fitted {
        None => format!("the command takes {size} bytes"),
        Some(fitted) => format!("the batch takes {size} bytes by its command {}", fitted + 1),
    }
}

/// What made a call fail.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Cause {
    /// No leader was known until the deadline.
    #[error("no leader is known; `waiting` in this node's status says why")]
    NoLeader,
    /// Forwarding is switched off, and another node leads.
    #[error("forwarding is off; ask the leader, node {leader}")]
    #[non_exhaustive]
    NotLeader {
        /// The node to ask.
        leader: NodeId,
    },
    /// There was no room for the call in time.
    #[error("the node is overloaded; try again later")]
    Overloaded,
    /// The deadline passed.
    #[error("the deadline passed; check that a majority of the voters is running")]
    TimedOut,
    /// The command, or the batch, is over [`Config::max_command_bytes`](crate::Config::max_command_bytes).
    #[error("{} and the limit is {limit}; split it or raise the limit", oversize(*size, *fitted))]
    #[non_exhaustive]
    TooLarge {
        /// Its encoded size. For a batch, that of its commands up to the first that did not fit.
        size: usize,
        /// The limit.
        limit: usize,
        /// For a batch, how many of its commands did fit.
        fitted: Option<u32>,
    },
    /// The command cannot be encoded, is nested too deeply, or would be decoded as something else.
    #[error("the command does not survive its encoding ({0}); change its type or the encoding")]
    Encoding(String),
    /// This node was sent a snapshot in place of the entries that may hold the command.
    #[error("this node caught up by a snapshot, which may include the command; read to find out")]
    CoveredBySnapshot,
    /// The session was never opened, or has been evicted. An earlier try may have been applied.
    #[error("the session is unknown or has been evicted; open a new one")]
    UnknownSession,
    /// The session has moved far past this sequence number, or no longer holds its answer. An
    /// answer that would not survive its encoding is never held.
    #[error("the answer for this sequence number is no longer kept; read to find out")]
    AnswerForgotten,
    /// The request cannot be met, for the reason given.
    #[error("{0}")]
    Refused(String),
    /// The request is sound, but a node or a disk that it needs is not there for it now.
    #[error("{0}")]
    Unavailable(String),
    /// The operation was begun and did not finish, for the reason given. It is safe to repeat.
    #[error("{0}")]
    Unfinished(String),
    /// The node has stopped, or is stopping.
    #[error("this node has stopped, so use another: {0}")]
    Stopped(StopReason),
    /// The command needs a higher [application version](crate::StateMachine::APP_VERSION) than the
    /// cluster has.
    #[error(
        "the command needs application version {needed}, which nodes {lagging:?} have not \
         declared; upgrade them, and see that they run"
    )]
    #[non_exhaustive]
    NeedsVersion {
        /// The version that the command needs.
        needed: u32,
        /// The members that are not known to have it.
        lagging: Vec<NodeId>,
    },
    /// The command was for one term of this node's [leadership](crate::Leadership), which is over.
    #[error("this node no longer leads term {0}")]
    TermEnded(Term),
    /// This [`Host`](crate::Host) has no replica of the group.
    #[error("this host does not serve the group; ask one of the hosts {hosts:?}")]
    #[non_exhaustive]
    NotHere {
        /// The hosts that do, the likeliest to answer first.
        hosts: Vec<NodeId>,
    },
    /// The group has not been created, or has been deleted.
    #[error("there is no group {0}")]
    NoSuchGroup(GroupId),
    /// The call needs the state, and this node is a [witness](crate::Config::witness).
    #[error("this node is a witness, and holds no state; ask a member that is no witness")]
    Witness,
}

/// Why a node stopped.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StopReason {
    /// It was shut down or aborted, its last handle was dropped, or its runtime ended.
    #[error("it was shut down")]
    Shutdown,
    /// It has left the cluster, or was removed.
    #[error(
        "it was removed from the cluster; to rejoin, start it with `join`, or use a new id and an \
         empty directory"
    )]
    Removed,
    /// The cluster has taken another data directory in under this node's id.
    #[error(
        "another data directory has taken its place; if no other process runs with this id, \
         empty this one and start again"
    )]
    Replaced,
    /// Its log lacks entries that it once acknowledged.
    #[error(
        "its data is older than what it acknowledged, as after restoring a copy; \
         empty its directory and start again"
    )]
    RolledBack,
    /// The log store failed.
    #[error("its storage failed; remove the cause and start it again: {0}")]
    Storage(Arc<StorageError>),
    /// A committed entry could not be decoded. It is never skipped.
    #[error("entry {index} cannot be decoded; start a version that can read it: {detail}")]
    #[non_exhaustive]
    Undecodable {
        /// The entry.
        index: Index,
        /// The decoder's complaint.
        detail: String,
    },
    /// The state machine returned an error. If it had a command in hand, the last status names that
    /// among its [`warnings`](crate::Status::warnings).
    #[error("its state machine failed; remove the cause and start it again: {0}")]
    StateMachine(Arc<dyn std::error::Error + Send + Sync>),
    /// The state machine, the store, the network or the node itself panicked.
    #[error("it panicked; a restart applies the same commands, so remove the cause first: {0}")]
    Panicked(String),
    /// The cluster's [application version](crate::StateMachine::APP_VERSION) is above this node's.
    #[error(
        "it has application version {declared}, and the cluster has {cluster}; start a newer binary"
    )]
    #[non_exhaustive]
    TooOld {
        /// This node's version.
        declared: u32,
        /// The cluster's.
        cluster: u32,
    },
    /// It was a replica on a [`Host`](crate::Host), and its group has moved away or been deleted.
    #[error("its group has left this host, or was deleted; `Host::group` says which")]
    GroupGone,
    /// Its settings contradict what the cluster has recorded of it.
    #[error("{0}")]
    Settings(String),
}

impl StopReason {
    pub(crate) fn check_version(declared: u32, cluster: u32) -> Flow {
        if declared < cluster { Err(StopReason::TooOld { declared, cluster }) } else { Ok(()) }
    }

    pub(crate) fn panic(payload: &(dyn std::any::Any + Send)) -> StopReason {
        let text = payload.downcast_ref::<String>().map(String::as_str);
        let text = text.or_else(|| payload.downcast_ref::<&str>().copied());
        StopReason::Panicked(text.unwrap_or("no message").into())
    }

    /// Turns a panic of the state machine into an error, so that a start fails cleanly too.
    pub(crate) fn catch<T>(call: impl FnOnce() -> Result<T, BoxError>) -> Result<T, BoxError> {
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(call))
            .unwrap_or_else(|panic| Err(StopReason::panic(&*panic).into()))
    }

    /// Keeps a reason that the state machine only passed on.
    pub(crate) fn from_machine(error: BoxError) -> StopReason {
        match error.downcast::<StopReason>() {
            Ok(reason) => *reason,
            Err(error) => StopReason::StateMachine(error.into()),
        }
    }
}

impl From<StorageError> for StopReason {
    fn from(error: StorageError) -> StopReason {
        StopReason::Storage(Arc::new(error))
    }
}

/// A node could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// A setting is missing, out of range, or contradicts another.
    #[error("bad settings: {0}")]
    Settings(String),
    /// The store is in use, damaged, too new, or belongs to another node.
    #[error("{0}{advice}", advice = advice(.0))]
    Storage(StorageError),
    /// The network could not start.
    #[error(transparent)]
    Network(#[from] NetError),
    /// The state machine could not load its state, or holds another cluster's.
    #[error("the state machine cannot start: {0}")]
    StateMachine(BoxError),
    /// The stored [application version](crate::StateMachine::APP_VERSION) of the cluster is above
    /// this node's.
    #[error(
        "this node has application version {declared}, and its cluster has {cluster}; start a \
         newer binary"
    )]
    #[non_exhaustive]
    TooOld {
        /// This node's version.
        declared: u32,
        /// The cluster's.
        cluster: u32,
    },
}

impl From<StorageError> for StartError {
    fn from(error: StorageError) -> StartError {
        StartError::Storage(error)
    }
}

impl StartError {
    pub(crate) fn from_machine(reason: StopReason) -> StartError {
        match reason {
            StopReason::TooOld { declared, cluster } => StartError::TooOld { declared, cluster },
            StopReason::Settings(reason) => StartError::Settings(reason),
            StopReason::StateMachine(error) => StartError::StateMachine(Box::new(error)),
            reason => StartError::StateMachine(reason.into()),
        }
    }
}

fn advice(error: &StorageError) -> &'static str {
    match error.is_corruption() {
        true => {
            "; keep these files, and start on an empty directory if the other nodes have a quorum, or else restore a backup"
        }
        false => "",
    }
}
