//! What happens to a node, as a stream.

use std::collections::BTreeMap;
use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures::stream::{self, Stream, StreamExt};
use raft_proto::{Index, NodeId, Term};
use serde::Serialize;
use tokio::sync::broadcast::{Receiver, error::RecvError};

use crate::StopReason;

/// Something that happened to a node.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// The node learned of a leader, or lost the one that it knew.
    #[non_exhaustive]
    LeaderChanged {
        /// The leader.
        leader: Option<NodeId>,
        /// The current term.
        term: Term,
    },
    /// A new membership took effect.
    #[non_exhaustive]
    MembershipChanged {
        /// The voters; during a change, the new ones.
        voters: Vec<NodeId>,
        /// During a change of voters, the old ones.
        outgoing: Vec<NodeId>,
        /// The members with no vote.
        learners: Vec<NodeId>,
    },
    /// A member stopped answering, or the network lost its connection to it.
    #[non_exhaustive]
    PeerUnreachable {
        /// The member.
        peer: NodeId,
    },
    /// A member that was unreachable has been heard from.
    #[non_exhaustive]
    PeerReachable {
        /// The member.
        peer: NodeId,
    },
    /// A node was refused, or refused this one: another cluster, version or certificate.
    #[non_exhaustive]
    PeerRefused {
        /// The id that it claimed or was expected to have.
        peer: NodeId,
        /// Why.
        reason: String,
    },
    /// This node wrote a snapshot.
    #[non_exhaustive]
    SnapshotTaken {
        /// The last entry that it covers.
        index: Index,
    },
    /// This node was sent a snapshot, in place of the log.
    #[non_exhaustive]
    SnapshotInstalled {
        /// The last entry that it covers.
        index: Index,
    },
    /// A snapshot could not be written. The log is kept.
    #[non_exhaustive]
    SnapshotFailed {
        /// Why.
        reason: String,
    },
    /// A comparison that this node asked for found replicas that differ.
    Diverged(Digests),
    /// Something needs an operator. It stays in [`Status::warnings`](crate::Status::warnings)
    /// while it lasts.
    #[non_exhaustive]
    Warning {
        /// What is wrong, and what to do.
        text: String,
    },
    /// The listener fell behind, and missed this many events.
    Missed(u64),
    /// The node has stopped. This is the last event.
    Stopped(StopReason),
}

/// The replicas' digests at one index.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Digests {
    /// The index at which they were taken.
    pub index: Index,
    /// The digest of each replica that gave one in time.
    pub digests: BTreeMap<NodeId, u64>,
    /// The replicas that differ from the commonest digest; all of them if there is a tie.
    pub diverged: Vec<NodeId>,
}

/// The stream of a node's [`Event`]s.
#[must_use = "a stream does nothing unless it is read"]
pub struct Events(Pin<Box<dyn Stream<Item = Event> + Send + Sync>>);

impl Events {
    /// `stopped` must have been read after `receiver` subscribed, or the last event could be missed.
    pub(crate) fn new(receiver: Receiver<Event>, stopped: Option<StopReason>) -> Events {
        if let Some(reason) = stopped {
            return Events(Box::pin(stream::iter([Event::Stopped(reason)]).fuse()));
        }
        let events = stream::unfold(Some(receiver), |receiver| async {
            let mut receiver = receiver?;
            match receiver.recv().await {
                Ok(last @ Event::Stopped(_)) => Some((last, None)),
                Ok(event) => Some((event, Some(receiver))),
                Err(RecvError::Lagged(count)) => Some((Event::Missed(count), Some(receiver))),
                Err(RecvError::Closed) => None,
            }
        });
        Events(Box::pin(events.fuse()))
    }

    /// The next event, or `None` after [`Event::Stopped`]. Dropping the future loses no event.
    pub async fn next(&mut self) -> Option<Event> {
        self.0.next().await
    }
}

impl Stream for Events {
    type Item = Event;
    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Event>> {
        self.0.poll_next_unpin(cx)
    }
}

impl fmt::Debug for Events {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Events").finish_non_exhaustive()
    }
}
