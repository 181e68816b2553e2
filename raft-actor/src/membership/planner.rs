//! Works out the next step from the membership in force towards a goal.
//!
//! The core makes any one change safe. The rules here keep the cluster *available*:
//!
//! - An address is recorded only once the right node has answered there.
//! - A node is added as a learner, and becomes a voter only once it has caught up (thesis §4.2.1).
//!   The thesis counts rounds of replication; here it must hold what was committed a moment ago.
//! - The first witness gets its vote only once every full voter has caught up too.
//! - A node is added only if its application version is no lower than the cluster's.
//! - A voter is demoted before it is removed.
//! - The voters are changed only if those that answer, and can store entries, are a majority of
//!   the old voters and of the new, and are not all witnesses.
//!
//! A node is relied on only if it has answered after `since`. That is when the operator asked, or
//! for healing, when the leadership began. So a node that died just before is not counted.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use raft_net::Network;
use raft_proto::{Address, Change, Index, Membership, NodeId, Replica};

use crate::attributes::app_version;
use crate::control::{Goal, Profile};
use crate::peers::Peers;
use crate::view::View;

/// What to do next for a goal.
pub(super) enum Next {
    Done,
    Propose(Vec<Change>),
    HandOver(Option<NodeId>),
    /// It is a matter of time.
    Wait(String),
    /// It depends on a node that does not answer. If that lasts, the request is refused.
    Blocked(String),
    /// Blocked, until this node answers a greeting at this address.
    Probe(NodeId, Address, String),
    Refuse(String),
}

/// The addresses that are being tried, with who has answered at each, and when.
#[derive(Default)]
pub(super) struct Probes(BTreeMap<(NodeId, Address), Option<(Replica, Duration)>>);

impl Probes {
    pub(super) fn on_answer(&mut self, now: Duration, from: Replica, via: &Address) {
        self.0.entry((from.id, via.clone())).and_modify(|answer| *answer = Some((from, now)));
    }

    /// Who has answered there since then. From now on, answers from there are noted.
    fn answer(&mut self, id: NodeId, address: &Address, since: Duration) -> Option<Replica> {
        if self.0.len() > Membership::MAX_MEMBERS {
            self.0.clear();
        }
        let (replica, at) = (*self.0.entry((id, address.clone())).or_default())?;
        (at >= since).then_some(replica)
    }
}

/// Why node `id` must not be added, if its application version is too low.
pub(super) fn check_newcomer(view: &View, id: NodeId, profile: &Profile) -> Result<(), String> {
    match (profile.app_version, app_version(view.membership(), None)) {
        (declared, cluster) if declared < cluster => Err(format!(
            "node {id} has application version {declared}, and the cluster has {cluster}; start a \
             newer binary there"
        )),
        _ => Ok(()),
    }
}

/// Plans for a leader at one moment.
pub(crate) struct Planner<'a> {
    view: &'a View,
    peers: &'a Peers,
    /// It says which addresses are well formed.
    network: Option<&'a dyn Network>,
    /// A learner that holds the log through here has caught up.
    caught_up: Index,
    /// An id that was removed may be added again.
    readmits: bool,
}

impl<'a> Planner<'a> {
    pub(super) fn new(view: &'a View, peers: &'a Peers, recent_commit: Index) -> Planner<'a> {
        let caught_up = recent_commit.max(view.epoch());
        Planner { view, peers, network: None, caught_up, readmits: false }
    }

    /// Only a goal that names an address needs this.
    pub(crate) fn with_network(self, network: Option<&'a dyn Network>) -> Planner<'a> {
        Planner { network, ..self }
    }

    /// A group may return to a host that it has left. The replica there either is a new incarnation,
    /// or has all that it ever stored, like a learner that was cut off.
    pub(crate) fn readmitting(self) -> Planner<'a> {
        Planner { readmits: true, ..self }
    }

    fn answers(&self, id: NodeId, since: Duration) -> bool {
        self.peers.liveness.has_answered(self.view, id, since)
    }

    /// The next step of a handover to `to`, or to any voter. It is `tried` only once.
    pub(super) fn transfer(&self, to: Option<NodeId>, since: Duration, tried: bool) -> Next {
        let membership = self.view.membership();
        let candidate = |id: &NodeId| *id != self.view.me.id && to.is_none_or(|to| to == *id);
        let mut candidates = membership.full_voters().filter(candidate).peekable();
        let name = to.map_or("another voter".into(), |id| format!("node {id}"));
        if let Some(successor) = self.view.core.transfer {
            Next::Wait(format!("leadership is being handed to node {successor}"))
        } else if tried {
            Next::Refuse(format!("{name} did not take over in time"))
        } else if to.is_some_and(|id| membership.is_witness(id)) {
            Next::Refuse(format!("{name} is a witness, which has no state to lead with"))
        } else if candidates.peek().is_none() {
            Next::Refuse(to.map_or("there is no other voter that can lead".into(), |_| {
                format!("{name} is not a voter")
            }))
        } else if candidates.any(|id| self.answers(id, since)) {
            Next::HandOver(to)
        } else {
            Next::Blocked(format!("{name} must be running to take over, and does not answer"))
        }
    }

    /// The next step towards a goal for the membership.
    pub(super) fn change(&self, goal: &Goal, since: Duration, probes: &mut Probes) -> Next {
        let membership = self.view.membership();
        let address_of = |id| membership.member(id).map(|member| &member.address);
        match *goal {
            Goal::Gone(id) if membership.retired().contains(&id) => Next::Done,
            // A silent member may have lost its data, and is then a member in name only.
            Goal::Member { id, ref address, .. }
                if address_of(id) != Some(address) || !self.answers(id, since) =>
            {
                self.address(id, address, since, probes)
            }
            Goal::Address(id, _) | Goal::Voter(id) | Goal::Learner(id) | Goal::Gone(id)
                if address_of(id).is_none() =>
            {
                Next::Refuse(format!("node {id} is not a member"))
            }
            Goal::Address(id, ref address) if address_of(id) != Some(address) => {
                self.address(id, address, since, probes)
            }
            Goal::Member { id, voter: true, .. } | Goal::Voter(id) => self.promote(id, since),
            Goal::Learner(id) | Goal::Gone(id) if membership.is_voter(id) => self.demote(id, since),
            Goal::Gone(id) => Next::Propose(vec![Change::Remove(id)]),
            Goal::Learner(id) if membership.member(id).is_some_and(|member| member.aspiring) => {
                Next::Propose(vec![Change::Demote(id)])
            }
            // A member that is being healed would otherwise be promoted after the call has returned.
            Goal::Voters(ref voters) => match self.voters(voters, since) {
                Next::Done => membership
                    .members()
                    .find(|(id, member)| member.aspiring && !voters.contains(id))
                    .map_or(Next::Done, |(id, _)| Next::Propose(vec![Change::Demote(id)])),
                next => next,
            },
            Goal::Member { .. } | Goal::Address(..) | Goal::Learner(_) => Next::Done,
            Goal::Leader(_) | Goal::LeaderOtherThan(_) => unreachable!("these go to `transfer`"),
        }
    }

    /// The next step towards having node `id` as a member at `address`.
    fn address(&self, id: NodeId, address: &Address, since: Duration, probes: &mut Probes) -> Next {
        let (view, membership) = (self.view, self.view.membership());
        let recorded = membership.member(id).map(|member| &member.address);
        let is_retired = membership.retired().contains(&id);
        let change = |replica| match recorded {
            Some(_) => vec![Change::SetAddress(id, address.clone())],
            None if is_retired => {
                vec![Change::Readmit(id), Change::AddLearner(replica, address.clone())]
            }
            None => vec![Change::AddLearner(replica, address.clone())],
        };
        let Some(network) = self.network else {
            return Next::Refuse("the leader was started with no network".into());
        };
        if let Err(error) = network.check_address(address) {
            return Next::Refuse(error.to_string());
        }
        if is_retired && !self.readmits {
            return Next::Refuse(format!(
                "node {id} was removed, and its id cannot be used again unless it joins by itself; \
                 choose a new id, or start every node with `join` (`--join`)"
            ));
        }
        if let Err(refusal) = membership.changed(&change(Replica::new(id, 0))) {
            return Next::Refuse(refusal.to_string());
        }
        if id == view.me.id && address == self.peers.addresses.own() {
            return Next::Propose(change(view.me));
        }
        let Some(replica) = probes.answer(id, address, since) else {
            let advice = match recorded {
                Some(_) => "check the address, and that it is running",
                None => "start it there with an empty directory",
            };
            let why = self.peers.refusals.recent(view.now, id).unwrap_or(advice);
            let reason = format!("node {id} does not answer at {address}: {why}");
            return Next::Probe(id, address.clone(), reason);
        };
        let profile = self.peers.profiles.at(view, replica, address);
        if profile.is_none() && self.peers.versions.reads_notes(replica) {
            let reason = format!("node {id} has not said which version it has");
            return Next::Probe(id, address.clone(), reason);
        }
        if let Some(Err(reason)) = profile.map(|it| check_newcomer(view, id, it)) {
            return Next::Refuse(reason);
        }
        let lost_data = recorded.is_some() && !membership.contains(replica);
        // Otherwise a second process with a live member's id would displace it.
        if (lost_data && self.answers(id, Duration::ZERO))
            || self.peers.has_copy_at(view, id, address)
        {
            Next::Blocked(format!("node {id} is still running at its old address"))
        } else if lost_data && !view.self_heal {
            Next::Refuse(format!(
                "node {id} has lost its data and self-healing is off; remove it and add it \
                 under a new id"
            ))
        } else if recorded == Some(address) {
            let mine = membership.member(view.me.id).map(|me| me.address.as_str());
            Next::Wait(format!(
                "node {id} is being taken in; it must be able to reach the leader at {}",
                mine.unwrap_or_default()
            ))
        } else {
            let newcomer = profile.filter(|_| recorded.is_none());
            let kind = newcomer.map(|it| it.kind.record(membership, id)).unwrap_or_default();
            Next::Propose([change(replica), kind].concat())
        }
    }

    pub(super) fn promote(&self, id: NodeId, since: Duration) -> Next {
        self.voters(&(self.view.membership().voters() | &[id].into()), since)
    }

    pub(super) fn demote(&self, id: NodeId, since: Duration) -> Next {
        self.voters(&(self.view.membership().voters() - &[id].into()), since)
    }

    /// The next step towards having exactly these voters.
    fn voters(&self, voters: &BTreeSet<NodeId>, since: Duration) -> Next {
        let (view, membership) = (self.view, self.view.membership());
        let promoted = || voters.difference(membership.voters()).copied();
        let demoted = membership.voters().difference(voters).copied();
        let changes: Vec<_> =
            promoted().map(Change::Promote).chain(demoted.map(Change::Demote)).collect();
        let next = match membership.changed(&changes) {
            Ok(_) if changes.is_empty() => return Next::Done,
            Ok(next) => next,
            Err(refusal) => return Next::Refuse(refusal.to_string()),
        };
        let answers = |id| self.answers(id, since);
        if let Some(id) = promoted().find(|id| !answers(*id)) {
            return Next::Blocked(format!(
                "node {id} must be running to become a voter, and does not answer"
            ));
        }
        let no_quorum = |counts: &dyn Fn(NodeId) -> bool| {
            let silent = Vec::from_iter(next.all_voters().filter(|id| !counts(*id)));
            (!next.is_quorum(counts) || !next.full_voters().any(counts)).then(|| {
                Next::Blocked(format!(
                    "the change to voters {voters:?} would leave no live quorum: nodes {silent:?} \
                     do not answer, or their disks are stalled"
                ))
            })
        };
        let is_behind =
            |id| view.core.peers.get(&id).is_some_and(|peer| peer.matched < self.caught_up);
        // Until a witness votes, no log is kept for a full voter. It could not pass on what that lacks.
        let is_witness = |id| membership.is_witness(id);
        let first_witness = promoted().any(is_witness) && !membership.all_voters().any(is_witness);
        let mut served = next.full_voters().filter(|_| first_witness);
        let laggard = served.find(|id| is_behind(*id));
        if let Some(id) = laggard.filter(|id| !answers(*id)) {
            return Next::Blocked(format!(
                "node {id} must catch up before a witness gets a vote, and does not answer; start \
                 it or remove it, and then ask again"
            ));
        }
        match promoted().find(|id| !view.is_live(*id) || is_behind(*id)).or(laggard) {
            Some(id) => {
                no_quorum(&answers).unwrap_or(Next::Wait(format!("node {id} is catching up")))
            }
            // A node whose disk is stalled goes on answering, but the core knows.
            None => {
                no_quorum(&|id| answers(id) && view.is_live(id)).unwrap_or(Next::Propose(changes))
            }
        }
    }
}
