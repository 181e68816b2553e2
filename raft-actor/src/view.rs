//! The facts about a node that its protocols decide by.
//!
//! A protocol cannot reach the actor or the core. It is handed a [`View`], which is plain data, so a
//! test can make one up.

use std::time::Duration;

use raft_proto::{ClusterId, Index, Membership, NodeId, Replica, Term};
use raft_storage::LogState;

use crate::Config;

/// A picture of the node at one moment.
#[derive(Clone)]
pub(crate) struct View {
    pub(crate) now: Duration,
    pub(crate) me: Replica,
    /// The cluster, once the node has joined one.
    pub(crate) cluster: Option<ClusterId>,
    pub(crate) core: raft_proto::Status,
    /// What the store has made durable.
    pub(crate) stored: LogState,
    pub(crate) applied: Index,
    /// When the node last gained, lost or changed its leader.
    pub(crate) leader_since: Duration,
    pub(crate) timing: Timing,
    /// [`Config::self_heal`].
    pub(crate) self_heal: bool,
}

/// The times of a [`Config`] that protocols go by.
#[derive(Clone, Copy)]
pub(crate) struct Timing {
    pub(crate) heartbeat: Duration,
    pub(crate) election: Duration,
    pub(crate) greeting: Duration,
    pub(crate) request: Duration,
    pub(crate) operation: Duration,
}

impl Timing {
    pub(crate) fn of(config: &Config) -> Timing {
        Timing {
            heartbeat: config.raft.heartbeat_interval,
            election: config.raft.election_timeout,
            greeting: config.greeting_interval(),
            request: config.request_timeout,
            operation: config.operation_timeout,
        }
    }

    /// For a host that is short of processor time. Callers' deadlines stay as they are.
    pub(crate) fn stretched(self, factor: u32) -> Timing {
        let [heartbeat, election, greeting] =
            [self.heartbeat, self.election, self.greeting].map(|it| it * factor);
        Timing { heartbeat, election, greeting, ..self }
    }
}

impl View {
    pub(crate) fn term(&self) -> Term {
        self.core.soft_state.term
    }

    pub(crate) fn leader(&self) -> Option<NodeId> {
        self.core.soft_state.leader
    }

    pub(crate) fn is_leader(&self) -> bool {
        self.leader() == Some(self.me.id)
    }

    /// Whether another node is known to lead.
    pub(crate) fn is_following(&self) -> bool {
        self.leader().is_some() && !self.is_leader()
    }

    /// Whether the node has never voted or stored an entry.
    pub(crate) fn is_blank(&self) -> bool {
        self.term() == Term(0)
    }

    pub(crate) fn membership(&self) -> &Membership {
        &self.core.membership
    }

    /// The index of the membership in force. It tells which of two nodes is out of date.
    pub(crate) fn epoch(&self) -> Index {
        self.membership().id().index
    }

    /// On a leader, whether the last membership change is over.
    pub(crate) fn is_settled(&self) -> bool {
        self.core.settled && !self.membership().is_joint()
    }

    /// Whether an election timeout has passed since `then`.
    pub(crate) fn timeout_since(&self, then: Duration) -> bool {
        self.now >= then + self.timing.election
    }

    /// On a leader, whether member `id` answers and stores what it is sent.
    pub(crate) fn is_live(&self, id: NodeId) -> bool {
        self.core.peers.get(&id).is_none_or(|peer| peer.live)
    }
}
