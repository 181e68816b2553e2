//! The status as an application sees it.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use raft_proto::{Address, ClusterId, Index, NodeId, PeerStatus, Role, Term};
use serde::{Serialize, Serializer};
use tokio::sync::watch;

use crate::StopReason;
use crate::hosted::Hosting;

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
    /// The voters; during a change, the new ones. A node that lost its data does not list itself
    /// here until it has its vote back.
    pub voters: Vec<NodeId>,
    /// During a change of voters, the old ones. A majority of them is needed too until it ends.
    pub outgoing: Vec<NodeId>,
    /// The members with no vote.
    pub learners: Vec<NodeId>,
    /// The members that are [witnesses](crate::Config::witness). Each is also a voter or a learner.
    pub witnesses: Vec<NodeId>,
    /// The [priority](crate::Config::priority) of every member that has one above 0.
    pub priorities: BTreeMap<NodeId, u32>,
    /// The address of every member.
    pub members: BTreeMap<NodeId, Address>,
    /// The [metadata](crate::Builder::metadata) of every member that has any.
    #[serde(serialize_with = "values_as_text")]
    pub metadata: BTreeMap<NodeId, Bytes>,
    /// The cluster's [application version](crate::StateMachine::APP_VERSION).
    pub app_version: u32,
    /// The application version of every member that is known to have one above 0.
    pub app_versions: BTreeMap<NodeId, u32>,
    /// On a leader, the progress of every other member.
    pub peers: BTreeMap<NodeId, PeerStatus>,
    /// The members that the leader does not hear from, or with no leader, that this node does not.
    pub unreachable: Vec<NodeId>,
    /// Bytes of this node's unanswered proposals.
    pub pending_bytes: usize,
    /// Bytes of log entries in memory.
    pub cached_bytes: usize,
    /// Bytes of entries that wait for the state machine.
    pub unapplied_bytes: usize,
    /// On a leader, bytes of log that a witness keeps because a full voter lacks them.
    pub witness_bytes: u64,
    /// How long a leader may be silent before this node suspects it. That is the setting of the same
    /// name, or more if suspicions have lately proved wrong.
    #[serde(rename = "suspect_after_ms", serialize_with = "as_millis")]
    pub suspect_after: Option<Duration>,
    /// While the node cannot serve, what it waits for.
    pub waiting: Option<String>,
    /// Faults that need an operator, such as another cluster that claims this node, a second process
    /// with a member's data, or snapshots that fail.
    pub warnings: Vec<String>,
    /// Once the node has stopped, why. Its files and ports are then free, unless it was aborted or
    /// its state machine is still blocked.
    #[serde(serialize_with = "as_text")]
    pub stopped: Option<StopReason>,
}

fn as_text<S: Serializer>(value: &Option<impl fmt::Display>, out: S) -> Result<S::Ok, S::Error> {
    value.as_ref().map(ToString::to_string).serialize(out)
}

fn as_millis<S: Serializer>(time: &Option<Duration>, out: S) -> Result<S::Ok, S::Error> {
    time.map(|time| time.as_millis() as u64).serialize(out)
}

fn values_as_text<S: Serializer>(map: &BTreeMap<NodeId, Bytes>, out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(map.iter().map(|(id, bytes)| (id, String::from_utf8_lossy(bytes))))
}

impl Status {
    /// The [metadata](crate::Builder::metadata) of the leader, if one is known and has any.
    pub fn leader_metadata(&self) -> Option<&[u8]> {
        self.metadata.get(&self.leader?).map(|bytes| &bytes[..])
    }

    /// A group on a host records no metadata, and shows that of its hosts.
    pub(crate) fn show_hosts(&mut self, hosting: &Hosting) {
        if let Some(seat) = hosting.seat() {
            self.metadata = seat.commons().roster.metadata(self.members.keys().copied());
        }
    }

    /// Whether a watcher would see nothing new. An error has no `==`, so `Status` has none.
    pub(crate) fn same_as(&self, other: &Status) -> bool {
        fn parts(s: &Status) -> impl PartialEq {
            let who =
                (s.cluster, &s.address, s.role, s.leader, s.term, &s.waiting, s.suspect_after);
            let log = (s.first_index, s.last_index, s.commit, s.applied, s.snapshot, s.commands);
            let sizes = (s.pending_bytes, s.cached_bytes, s.unapplied_bytes, s.witness_bytes);
            let others =
                (&s.voters, &s.outgoing, &s.learners, &s.members, &s.peers, &s.unreachable);
            let declared =
                (&s.metadata, s.app_version, &s.app_versions, &s.witnesses, &s.priorities);
            (who, log, sizes, others, declared, &s.warnings, s.stopped.is_some())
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
            witnesses: Vec::new(),
            priorities: BTreeMap::new(),
            members: BTreeMap::new(),
            metadata: BTreeMap::new(),
            app_version: 0,
            app_versions: BTreeMap::new(),
            peers: BTreeMap::new(),
            unreachable: Vec::new(),
            pending_bytes: 0,
            cached_bytes: 0,
            unapplied_bytes: 0,
            witness_bytes: 0,
            suspect_after: None,
            waiting: None,
            warnings: Vec::new(),
            stopped: None,
        }
    }
}

/// Follows a node's [`Status`]. It hands out copies, so no caller can hold the node up, and it does
/// not keep the node running. It shows only the latest, so it can miss a state that passes quickly.
#[derive(Clone, Debug)]
#[must_use = "a watch does nothing unless it is read"]
pub struct Watch(pub(crate) watch::Receiver<Status>);

impl Watch {
    /// The latest status.
    pub fn get(&mut self) -> Status {
        self.0.borrow_and_update().clone()
    }

    /// Waits for a status that this watch has not given before, or returns `None` if the node has
    /// stopped and there will be none. Dropping the future loses no change.
    pub async fn changed(&mut self) -> Option<Status> {
        let seen_last = {
            let status = self.0.borrow();
            status.stopped.is_some() && !status.has_changed()
        };
        if seen_last {
            return None;
        }
        self.0.changed().await.ok().map(|()| self.get())
    }

    /// Waits until `condition` holds, which may be at once. Dropping the future has no effect.
    ///
    /// # Errors
    ///
    /// The node has stopped, and its last status does not meet the condition.
    pub async fn wait_for(
        &mut self,
        mut condition: impl FnMut(&Status) -> bool,
    ) -> Result<Status, StopReason> {
        let mut status = self.get();
        while !condition(&status) {
            let next = self.changed().await;
            status = next.ok_or_else(|| status.stopped.unwrap_or(StopReason::Shutdown))?;
        }
        Ok(status)
    }
}
