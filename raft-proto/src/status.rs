//! A read-only picture of the core, for the driver and for monitoring.
//!
//! These types are plain data, which `node/inspect.rs` fills in. To the three roles of thesis §3.3
//! they add the learner (§4.2.1) and the pre-candidate (§9.6).

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use crate::{Index, LogId, Membership, NodeId, Term};

/// The part that a node plays.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Role {
    /// A voter that follows a leader, or waits for one.
    Follower,
    /// A node with no vote: a learner, or not yet a member.
    Learner,
    /// A voter that asks whether it could win an election.
    PreCandidate,
    /// A voter that stands for election.
    Candidate,
    /// The leader, as far as it knows.
    Leader,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Role::Follower => "follower",
            Role::Learner => "learner",
            Role::PreCandidate => "pre-candidate",
            Role::Candidate => "candidate",
            Role::Leader => "leader",
        })
    }
}

/// Who leads, as this node sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SoftState {
    /// This node's role.
    pub role: Role,
    /// The leader, if one is known.
    pub leader: Option<NodeId>,
    /// The current term.
    pub term: Term,
}

/// The state of a [`RawNode`](crate::RawNode) at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The role, leader and term.
    pub soft_state: SoftState,
    /// The entry before the first in the log.
    pub base: LogId,
    /// The last entry.
    pub last: LogId,
    /// The log is on disk through this index.
    pub durable: Index,
    /// The log is committed through this index.
    pub commit: Index,
    /// The last entry covered by the current snapshot.
    pub snapshot: Option<LogId>,
    /// The membership in force.
    pub membership: Arc<Membership>,
    /// Whether this node leads, and a quorum has stored that the membership is in force. A joint
    /// membership that the core is about to leave is never settled.
    pub settled: bool,
    /// The node to which this leader is handing over.
    pub transfer: Option<NodeId>,
    /// How long a leader may be silent before this node suspects it. That is
    /// [`suspect_after`](crate::Config::suspect_after), or more if suspicions have proved wrong.
    pub suspect_after: Option<Duration>,
    /// Whether a write has been under way for longer than `disk_stall_timeout`.
    pub stalled: bool,
    /// Commands forwarded to the leader that it has not acknowledged.
    pub forwarded: usize,
    /// Bytes of entries not yet both committed and durable.
    pub uncommitted_bytes: usize,
    /// Bytes of entries handed out and not yet reported applied.
    pub unapplied_bytes: usize,
    /// Bytes of all entries in memory.
    pub cached_bytes: usize,
    /// On a leader, every other member.
    pub peers: BTreeMap<NodeId, PeerStatus>,
}

/// What a leader knows of a follower.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct PeerStatus {
    /// It durably holds the log through this index.
    pub matched: Index,
    /// The next entry to be sent to it.
    pub next: Index,
    /// How it is being fed.
    pub state: PeerState,
    /// Whether it has answered within an election timeout, and can store entries: it has not since
    /// been reported unreachable, its disk is not stalled, and what it is sent is not being lost.
    pub live: bool,
    /// Unacknowledged appends.
    pub inflight_messages: usize,
    /// Their size.
    pub inflight_bytes: usize,
}

/// How a leader feeds a follower.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum PeerState {
    /// It looks for the place where their logs agree.
    Probe,
    /// It pipelines appends.
    Replicate,
    /// It waits for a snapshot to arrive.
    Snapshot,
}
