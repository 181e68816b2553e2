//! Who belongs to the cluster, and what counts as a quorum.
//!
//! A member is a *voter* or a *learner*. A learner receives the log but has no say, which lets a
//! new node catch up before it matters (thesis §4.2.1). A *quorum* is a majority of the voters.
//! While the voters change, the membership is *joint*, and a quorum is a majority of the old voters
//! together with a majority of the new ones (§4.3).
//!
//! Raft's safety rests on any two quorums sharing a voter. Elections, commits and reads all count
//! by `quorum_value`, so that rule is written once.
//!
//! `change` derives one membership from another, `form` encodes it, and `attributes` holds its
//! optional fields.

mod attributes;
mod change;
mod form;

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use self::attributes::{Attributes, PRIORITY, WITNESS};
pub use self::change::Change;
use self::form::Form;
use crate::{Address, Incarnation, LogId, NodeId, Replica};

/// What the cluster records about one node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Member {
    /// The one data directory that may speak for the node.
    pub incarnation: Incarnation,
    /// Where the node is reached.
    pub address: Address,
    /// Whether this learner is to be promoted once it has caught up.
    pub aspiring: bool,
}

/// The one record of who is in the cluster.
///
/// A member that is in neither set of voters is a learner. While `outgoing` is not empty the
/// membership is *joint*, and a quorum is a majority of each set.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Membership {
    form: Form,
    id: LogId,
    members: BTreeMap<NodeId, Member>,
    voters: BTreeSet<NodeId>,
    outgoing: BTreeSet<NodeId>,
    retired: BTreeSet<NodeId>,
    /// This joint membership lasts until [`Change::LeaveJoint`] is proposed.
    pub(crate) leave_by_hand: bool,
    attributes: Attributes,
}

impl Membership {
    /// The most members, voters and learners together.
    pub const MAX_MEMBERS: usize = 256;

    /// Where the first membership of a cluster stands in its log.
    pub const FOUNDING: LogId = LogId { term: crate::Term(1), index: crate::Index(1) };

    /// A membership in which everyone listed votes, recorded at `id`.
    pub fn of_voters(
        id: LogId,
        voters: impl IntoIterator<Item = (Replica, Address)>,
    ) -> Membership {
        let mut membership = Membership { id, ..Membership::default() };
        for (Replica { id, incarnation }, address) in voters {
            membership.members.insert(id, Member { incarnation, address, aspiring: false });
            membership.voters.insert(id);
        }
        membership
    }

    pub(crate) fn recorded_at(self, id: LogId) -> Membership {
        Membership { id, ..self }
    }

    /// The entry that recorded this membership. A later membership has a higher index.
    pub fn id(&self) -> LogId {
        self.id
    }

    /// Every member, in order of id.
    pub fn members(&self) -> impl Iterator<Item = (NodeId, &Member)> {
        self.members.iter().map(|(id, member)| (*id, member))
    }

    /// The record of node `id`.
    pub fn member(&self, id: NodeId) -> Option<&Member> {
        self.members.get(&id)
    }

    /// The replica that speaks for node `id`.
    pub fn replica(&self, id: NodeId) -> Option<Replica> {
        self.member(id).map(|member| Replica { id, incarnation: member.incarnation })
    }

    /// The replica of every member, in order of id. Not a stable interface.
    #[doc(hidden)]
    pub fn replicas(&self) -> impl Iterator<Item = Replica> {
        self.members().map(|(id, member)| Replica { id, incarnation: member.incarnation })
    }

    /// Whether `replica` is a member in this very incarnation.
    pub fn contains(&self, replica: Replica) -> bool {
        self.replica(replica.id) == Some(replica)
    }

    /// The voters; in a joint membership, the incoming ones.
    pub fn voters(&self) -> &BTreeSet<NodeId> {
        &self.voters
    }

    /// The voters of the membership being left; empty unless joint.
    pub fn outgoing(&self) -> &BTreeSet<NodeId> {
        &self.outgoing
    }

    /// The voters of both sets, each once, in order of id. Not a stable interface.
    #[doc(hidden)]
    pub fn all_voters(&self) -> impl Iterator<Item = NodeId> {
        self.voters.union(&self.outgoing).copied()
    }

    /// The members that receive the log but have no vote.
    pub fn learners(&self) -> impl Iterator<Item = NodeId> {
        self.members.keys().copied().filter(|id| !self.is_voter(*id))
    }

    /// The ids of removed nodes, which [`Change::AddLearner`] refuses.
    pub fn retired(&self) -> &BTreeSet<NodeId> {
        &self.retired
    }

    /// An optional field of a member, or with no `owner`, of the cluster. Not a stable interface.
    #[doc(hidden)]
    pub fn attribute(&self, owner: Option<NodeId>, key: u16) -> Option<&Bytes> {
        self.attributes.get(owner, key)
    }

    /// How much member `id` is preferred as the leader. Not a stable interface.
    #[doc(hidden)]
    pub fn priority(&self, id: NodeId) -> u32 {
        let bytes = self.attribute(Some(id), PRIORITY).and_then(|bytes| bytes.first_chunk());
        bytes.map_or(0, |bytes| u32::from_le_bytes(*bytes))
    }

    /// Whether member `id` has no state machine. Not a stable interface.
    #[doc(hidden)]
    pub fn is_witness(&self, id: NodeId) -> bool {
        self.attribute(Some(id), WITNESS).is_some()
    }

    /// The incoming voters that are no witnesses. Not a stable interface.
    #[doc(hidden)]
    pub fn full_voters(&self) -> impl Iterator<Item = NodeId> {
        self.voters.iter().copied().filter(|id| !self.is_witness(*id))
    }

    /// The protocol version that a node must speak to read this membership. It never falls, since
    /// the log still holds the memberships before. Not a stable interface.
    #[doc(hidden)]
    pub fn version(&self) -> u8 {
        self.form.into()
    }

    /// Whether `id` votes, in either set.
    pub fn is_voter(&self, id: NodeId) -> bool {
        self.voters.contains(&id) || self.outgoing.contains(&id)
    }

    /// Whether a change of voters is under way.
    pub fn is_joint(&self) -> bool {
        !self.outgoing.is_empty()
    }

    /// Whether the voters for which `agrees` holds are a quorum.
    pub fn is_quorum(&self, agrees: impl Fn(NodeId) -> bool) -> bool {
        self.quorum_value(agrees)
    }

    /// Whether `id` is a quorum by itself. Not a stable interface.
    #[doc(hidden)]
    pub fn is_sole_voter(&self, id: NodeId) -> bool {
        self.is_quorum(|voter| voter == id)
    }

    /// The highest value that a quorum has reached.
    pub(crate) fn quorum_value<T: Ord + Copy + Default>(&self, value: impl Fn(NodeId) -> T) -> T {
        let incoming = majority_value(&self.voters, &value);
        if self.is_joint() {
            incoming.min(majority_value(&self.outgoing, &value))
        } else {
            incoming
        }
    }

    /// No less than the encoded size.
    pub(crate) fn size(&self) -> usize {
        let ids = self.voters.len() + self.outgoing.len() + self.retired.len();
        let members: usize = self.members.values().map(|m| 32 + m.address.as_str().len()).sum();
        32 + 9 * ids + members + self.attributes.size()
    }
}

fn majority_value<T: Ord + Copy + Default>(
    voters: &BTreeSet<NodeId>,
    value: impl Fn(NodeId) -> T,
) -> T {
    // This runs for every acknowledgement, so usual cluster sizes stay off the heap.
    let mut few = [T::default(); 7];
    let mut many = Vec::new();
    let values = few.get_mut(..voters.len()).unwrap_or_else(|| {
        many.resize(voters.len(), T::default());
        &mut many
    });
    for (slot, id) in values.iter_mut().zip(voters) {
        *slot = value(*id);
    }
    values.sort_unstable_by(|a, b| b.cmp(a));
    values.get(values.len() / 2).copied().unwrap_or_default()
}
