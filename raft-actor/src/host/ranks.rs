//! What the hosts' priorities and witnesses mean for where a group goes, and who leads it.

use std::cmp::Reverse;
use std::sync::Arc;

use raft_proto::{Membership, NodeId};

use crate::witness::Kind;

/// The directory's membership, which records both for each host.
#[derive(Default)]
pub(super) struct Ranks(Arc<Membership>);

impl Ranks {
    pub(super) fn new(hosts: Arc<Membership>) -> Ranks {
        Ranks(hosts)
    }

    pub(super) fn is_witness(&self, id: NodeId) -> bool {
        Kind::of(&self.0, id) != Kind::Full
    }

    /// The lower, the sooner that host `id` should lead.
    pub(super) fn of(&self, id: NodeId) -> impl Ord + use<> {
        (self.is_witness(id), Reverse(self.0.priority(id)))
    }

    /// Whether a group of so many `replicas` may have one on host `id`, beside those on `others`.
    /// Witnesses stay a minority, unless the group is on every full host already. Another witness is
    /// then better than too few voters.
    pub(super) fn admits(&self, id: NodeId, others: &[NodeId], replicas: usize) -> bool {
        let witnesses = others.iter().filter(|id| self.is_witness(**id)).count();
        let is_used = |(id, _): (NodeId, _)| self.is_witness(id) || others.contains(&id);
        !self.is_witness(id) || (witnesses + 1) * 2 < replicas || self.0.members().all(is_used)
    }

    /// Like `admits`, for a group that exists and keeps only the replicas on `staying`. One of its
    /// replicas must be full.
    pub(super) fn admits_beside(&self, id: NodeId, staying: &[NodeId], replicas: usize) -> bool {
        let has_state = staying.iter().chain([&id]).any(|it| !self.is_witness(*it));
        has_state && self.admits(id, staying, replicas)
    }

    /// The first of these hosts that a group of so many `replicas` may have together.
    pub(super) fn pick(
        &self,
        hosts: impl IntoIterator<Item = NodeId>,
        replicas: usize,
    ) -> Vec<NodeId> {
        let (mut left, mut picked) = (Vec::from_iter(hosts), Vec::new());
        while picked.len() < replicas
            && let Some(at) = left.iter().position(|id| self.admits(*id, &picked, replicas))
        {
            picked.push(left.remove(at));
        }
        picked
    }
}
