//! What a node shows of itself.

use std::collections::BTreeMap;
use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures::stream::{self, BoxStream, Stream, StreamExt};
use raft_proto::{Address, ClusterId, Index, NodeId, PeerStatus, Role, Term};
use serde::{Serialize, Serializer};
use tokio::sync::broadcast::error::RecvError;

use crate::StopReason;
use crate::shared::Shared;

/// One node's view of itself and its cluster. It needs no quorum, so it may be out of date.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// This node.
    pub id: NodeId,
    /// Its cluster, once it has joined one.
    #[serde(serialize_with = "as_text")]
    pub cluster: Option<ClusterId>,
    /// The address that its network gave.
    pub address: Address,
    /// Its role. A node that has stopped shows as a learner.
    pub role: Role,
    /// The leader, if one is known.
    pub leader: Option<NodeId>,
    /// The current term.
    pub term: Term,
    /// The first entry still in the log.
    pub first_index: Index,
    /// The last entry in the log.
    pub last_index: Index,
    /// The last entry known to be committed.
    pub commit: Index,
    /// The last entry applied.
    pub applied: Index,
    /// The last entry covered by the current snapshot.
    pub snapshot: Option<Index>,
    /// Commands applied since this node started. One entry can hold many.
    pub commands: u64,
    /// The voters; during a change, the incoming and the outgoing ones.
    pub voters: Vec<NodeId>,
    /// During a change of voters, the old ones. A majority of them is needed too until it ends.
    pub outgoing: Vec<NodeId>,
    /// The members with no vote.
    pub learners: Vec<NodeId>,
    /// The address of every member.
    pub members: BTreeMap<NodeId, Address>,
    /// On a leader, the progress of every other member.
    pub peers: BTreeMap<NodeId, PeerStatus>,
    /// Bytes of this node's unanswered proposals.
    pub pending_bytes: usize,
    /// Bytes of log entries in memory.
    pub cached_bytes: usize,
    /// Bytes of entries that wait for the state machine.
    pub unapplied_bytes: usize,
    /// While the node cannot serve, what it waits for.
    pub waiting: Option<String>,
    /// Once the node has stopped and freed its files and ports, why.
    #[serde(serialize_with = "as_text")]
    pub stopped: Option<StopReason>,
}

fn as_text<S: Serializer>(value: &Option<impl fmt::Display>, out: S) -> Result<S::Ok, S::Error> {
    value.as_ref().map(ToString::to_string).serialize(out)
}

impl Status {
    /// Whether a watcher would see nothing new. An error has no `==`, so `Status` has none.
    pub(crate) fn same_as(&self, other: &Status) -> bool {
        fn parts(s: &Status) -> impl PartialEq {
            let who = (s.cluster, &s.address, s.role, s.leader, s.term, &s.waiting);
            let log = (s.first_index, s.last_index, s.commit, s.applied, s.snapshot, s.commands);
            let sizes = (s.pending_bytes, s.cached_bytes, s.unapplied_bytes);
            (who, log, sizes, &s.voters, &s.outgoing, &s.members, &s.peers, s.stopped.is_some())
        }
        parts(self) == parts(other)
    }

    pub(crate) fn blank(id: NodeId) -> Status {
        Status {
            id,
            cluster: None,
            address: Address::default(),
            role: Role::Learner,
            leader: None,
            term: Term(0),
            first_index: Index(1),
            last_index: Index(0),
            commit: Index(0),
            applied: Index(0),
            snapshot: None,
            commands: 0,
            voters: Vec::new(),
            outgoing: Vec::new(),
            learners: Vec::new(),
            members: BTreeMap::new(),
            peers: BTreeMap::new(),
            pending_bytes: 0,
            cached_bytes: 0,
            unapplied_bytes: 0,
            waiting: None,
            stopped: None,
        }
    }
}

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
        /// The voters; during a change, the incoming and the outgoing ones.
        voters: Vec<NodeId>,
        /// The members with no vote.
        learners: Vec<NodeId>,
    },
    /// A member stopped answering, or the network lost its connection to it.
    PeerUnreachable(NodeId),
    /// A member that was unreachable has been heard from.
    PeerReachable(NodeId),
    /// A node was refused, or refused this one: another cluster, version or certificate.
    #[non_exhaustive]
    PeerRefused {
        /// The id that it claimed or was expected to have.
        peer: NodeId,
        /// Why.
        reason: String,
    },
    /// This node wrote a snapshot through an index.
    SnapshotTaken(Index),
    /// This node was sent a snapshot through an index, in place of the log.
    SnapshotInstalled(Index),
    /// A snapshot could not be written, for the reason given. The log is kept.
    SnapshotFailed(String),
    /// A comparison that this node asked for found replicas that differ.
    Diverged(Digests),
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
pub struct Events(BoxStream<'static, Event>);

impl Events {
    pub(crate) fn new(shared: &Shared) -> Events {
        let receiver = shared.events.subscribe();
        if let Some(reason) = shared.status.borrow().stopped.clone() {
            return Events(stream::iter([Event::Stopped(reason)]).fuse().boxed());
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
        Events(events.fuse().boxed())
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
