//! The leader's care of the membership: the next step towards an operator's goal.
//!
//! Each step is worked out afresh from the membership in force, so a new leader carries on where
//! the last one stopped.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use raft_proto::{Address, Change, Index, Membership, NodeId, Refusal, Replica, Term};

use super::Actor;
use crate::control::{Goal, VERSION, Verdict};

/// Requests beyond this many in one operation timeout have to wait.
const MAX_CASES: usize = 4096;

/// Dropped whenever the leadership changes.
#[derive(Default)]
pub(super) struct Steward {
    since: Duration,
    cases: BTreeMap<u64, Case>,
    /// Who has answered at which address, and when.
    probes: BTreeMap<(NodeId, Address), Option<(Replica, Duration)>>,
    /// Empty nodes that answer at a member's address: when first, and when last.
    pub(super) strangers: BTreeMap<NodeId, (Replica, Duration, Duration)>,
    /// The commit index at two recent times. A learner that holds the older has caught up.
    marks: [Index; 2],
    mark_at: Duration,
}

/// What the leader remembers of one request.
#[derive(Clone)]
struct Case {
    goal: Goal,
    opened_at: Duration,
    asked_at: Duration,
    blocked_since: Option<Duration>,
    acted: bool,
    /// StoreGuard so that a late copy of a refused request is not carried out after all.
    closed: Option<Verdict>,
}

pub(super) enum Step {
    Done,
    Propose(Vec<Change>),
    HandOver(Option<NodeId>),
    /// It is a matter of time.
    Wait(String),
    /// It depends on a node that does not answer. If that lasts, the request is refused.
    Blocked(String),
    Refuse(String),
}

impl Steward {
    pub(super) fn new(now: Duration, last: Index) -> Steward {
        Steward { since: now, marks: [last; 2], mark_at: now, ..Steward::default() }
    }

    /// When the leadership began.
    pub(super) fn since(&self) -> Duration {
        self.since
    }

    pub(super) fn on_here(&mut self, from: Replica, via: &Address, now: Duration) {
        if let Some(answer) = self.probes.get_mut(&(from.id, via.clone())) {
            *answer = Some((from, now));
        }
    }
}

/// The members of `after` that are not known to read it. Those of `before` have been held to its
/// version already, so one that is down stands only in the way of a rise.
fn too_old_for(
    before: &Membership,
    after: &Membership,
    speaks: impl Fn(Replica) -> u8,
) -> Vec<NodeId> {
    let vouched_for = |it| before.contains(it) && before.version() == after.version();
    let members = after.members().filter_map(|(id, _)| after.replica(id));
    members
        .filter(|it| !vouched_for(*it) && speaks(*it) < after.version())
        .map(|it| it.id)
        .collect()
}

impl Actor {
    /// Takes the next step towards `goal`. A node that does not lead `term` says nothing.
    pub(super) fn judge(
        &mut self,
        request: u64,
        term: Term,
        epoch: Index,
        goal: &Goal,
    ) -> Option<Verdict> {
        if !self.is_leader() || term != self.core.soft_state().term {
            return None;
        }
        let (now, cases) = (self.now, &self.steward.cases);
        let mut case = match cases.get(&request) {
            Some(case) => Case { asked_at: now, ..case.clone() },
            None if cases.len() >= MAX_CASES => {
                return Some(Verdict::Working("the leader is busy".into()));
            }
            None => Case {
                goal: goal.clone(),
                opened_at: now,
                asked_at: now,
                blocked_since: None,
                acted: false,
                closed: None,
            },
        };
        let verdict =
            case.closed.clone().unwrap_or_else(|| self.advance_case(&mut case, epoch, goal));
        if !matches!(verdict, Verdict::Working(_)) {
            case.closed = Some(verdict.clone());
        }
        self.steward.cases.insert(request, case);
        Some(verdict)
    }

    fn advance_case(&mut self, case: &mut Case, epoch: Index, goal: &Goal) -> Verdict {
        let step = match goal {
            Goal::Leader(id) if *id == self.me.id => Step::Done,
            Goal::LeaderOtherThan(id) if *id != self.me.id => Step::Done,
            Goal::Leader(id) => self.plan_transfer(Some(*id), case),
            Goal::LeaderOtherThan(_) => self.plan_transfer(None, case),
            _ if !self.is_at_rest() || epoch != self.core.membership().id().index => {
                Step::Wait("a membership change is under way".into())
            }
            _ => self.plan_change(goal, case.opened_at),
        };
        let blocked_since = case.blocked_since.take().unwrap_or(self.now);
        let taken = match step {
            Step::Done => return Verdict::Reached,
            Step::Wait(reason) => return Verdict::Working(reason),
            Step::Blocked(reason) if self.now < blocked_since + self.patience() => {
                case.blocked_since = Some(blocked_since);
                return Verdict::Working(reason);
            }
            Step::Blocked(reason) if !case.acted => return Verdict::Unavailable(reason),
            Step::Blocked(reason) | Step::Refuse(reason) => Err(Refusal::Invalid(reason)),
            Step::Propose(changes) => self.propose_change(&changes),
            Step::HandOver(to) => self.core.transfer_leadership(to).map(drop),
        };
        case.acted |= taken.is_ok();
        match taken {
            Ok(()) => Verdict::Working("a step is under way".into()),
            Err(Refusal::Invalid(reason)) if case.acted => Verdict::Abandoned(reason),
            Err(Refusal::Invalid(reason)) => Verdict::Refused(reason),
            Err(refusal) => Verdict::Working(refusal.to_string()),
        }
    }

    /// How long a silent node is waited for: long enough to answer, and short enough for the
    /// caller to be told why.
    fn patience(&self) -> Duration {
        (self.shared.config.request_timeout / 2).max(self.heartbeat() * 3)
    }

    /// Every change of membership that this node makes goes through here.
    pub(super) fn propose_change(&mut self, changes: &[Change]) -> Result<(), Refusal> {
        self.check_versions(changes)?;
        self.core.propose_conf_change(changes).map(drop)
    }

    /// A membership crosses the wire as it is stored, so every member must be able to read it.
    pub(super) fn check_versions(&self, changes: &[Change]) -> Result<(), Refusal> {
        let before = self.core.membership();
        let speaks =
            |replica| if replica == self.me { VERSION } else { self.peers.speaks(replica) };
        match too_old_for(before, &before.changed(changes)?, speaks) {
            ids if ids.is_empty() => Ok(()),
            ids => Err(Refusal::Invalid(format!(
                "nodes {ids:?} have not announced a release that can read this membership; \
                 upgrade them, and see that they run"
            ))),
        }
    }

    /// Whether some caller is still asking for node `id` to become a voter.
    pub(super) fn is_being_promoted(&self, id: NodeId) -> bool {
        self.steward.cases.values().any(|case| {
            case.closed.is_none()
                && self.now < case.asked_at + self.election_timeout()
                && case.goal.promotes(id)
        })
    }

    pub(super) fn is_at_rest(&self) -> bool {
        self.core.status().settled && !self.core.membership().is_joint()
    }

    fn plan_transfer(&self, to: Option<NodeId>, case: &Case) -> Step {
        let voters = self.core.membership().voters();
        let candidate = |id: &&NodeId| **id != self.me.id && to.is_none_or(|to| to == **id);
        let mut candidates = voters.iter().filter(candidate).peekable();
        let name = to.map_or("another voter".into(), |id| format!("node {id}"));
        if let Some(successor) = self.core.status().transfer {
            Step::Wait(format!("leadership is being handed to node {successor}"))
        } else if case.acted {
            Step::Refuse(format!("{name} did not take over in time"))
        } else if candidates.peek().is_none() {
            Step::Refuse(
                to.map_or("there is no other voter".into(), |_| format!("{name} is not a voter")),
            )
        } else if candidates.any(|id| self.is_live(*id, case.opened_at)) {
            Step::HandOver(to)
        } else {
            Step::Blocked(format!("{name} must be running to take over, and does not answer"))
        }
    }

    fn plan_change(&mut self, goal: &Goal, since: Duration) -> Step {
        let membership = self.core.membership().clone();
        let with = |id| membership.voters().iter().copied().chain([id]).collect();
        let without =
            |id| membership.voters().iter().copied().filter(|voter| *voter != id).collect();
        let address_of = |id| membership.member(id).map(|member| &member.address);
        match *goal {
            Goal::Gone(id) if membership.retired().contains(&id) => Step::Done,
            // A silent member may have lost its data, and is then a member in name only.
            Goal::Member { id, ref address, .. }
                if address_of(id) != Some(address) || !self.is_live(id, since) =>
            {
                self.plan_address(id, address, since)
            }
            Goal::Address(id, _) | Goal::Voter(id) | Goal::Learner(id) | Goal::Gone(id)
                if address_of(id).is_none() =>
            {
                Step::Refuse(format!("node {id} is not a member"))
            }
            Goal::Address(id, ref address) if address_of(id) != Some(address) => {
                self.plan_address(id, address, since)
            }
            Goal::Member { id, voter: true, .. } | Goal::Voter(id) => {
                self.plan_voters(&with(id), since)
            }
            Goal::Learner(id) | Goal::Gone(id) if membership.is_voter(id) => {
                self.plan_voters(&without(id), since)
            }
            Goal::Gone(id) => Step::Propose(vec![Change::Remove(id)]),
            Goal::Learner(id) if membership.member(id).is_some_and(|member| member.aspiring) => {
                Step::Propose(vec![Change::Demote(id)])
            }
            // A member that is being healed would otherwise be promoted after the call has returned.
            Goal::Voters(ref voters) => match self.plan_voters(voters, since) {
                Step::Done => membership
                    .members()
                    .find(|(id, member)| member.aspiring && !voters.contains(id))
                    .map_or(Step::Done, |(id, _)| Step::Propose(vec![Change::Demote(id)])),
                step => step,
            },
            _ => Step::Done,
        }
    }

    /// An address enters the membership only once the right node has answered there.
    fn plan_address(&mut self, id: NodeId, address: &Address, since: Duration) -> Step {
        let membership = self.core.membership().clone();
        let change = |replica| match membership.member(id) {
            Some(_) => vec![Change::SetAddress(id, address.clone())],
            None => vec![Change::AddLearner(replica, address.clone())],
        };
        let Some(network) = &self.peers.network else {
            return Step::Refuse("the leader was started with no network".into());
        };
        if let Err(error) = network.check_address(address) {
            return Step::Refuse(error.to_string());
        }
        if let Err(refusal) = membership.changed(&change(Replica::new(id, 0))) {
            return Step::Refuse(refusal.to_string());
        }
        if id == self.me.id && *address == self.peers.address {
            return Step::Propose(change(self.me));
        }
        if self.steward.probes.len() > Membership::MAX_MEMBERS {
            self.steward.probes.clear();
        }
        match *self.steward.probes.entry((id, address.clone())).or_default() {
            Some((replica, at)) if at >= since => {
                let recorded = membership.member(id).map(|member| &member.address);
                let stranger = recorded.is_some() && !membership.contains(replica);
                // Otherwise a second process with a live member's id would displace it.
                if (stranger && self.is_live(id, Duration::ZERO)) || self.has_double_at(id, address)
                {
                    Step::Blocked(format!("node {id} is still running at its old address"))
                } else if stranger && !self.shared.config.self_heal {
                    Step::Refuse(format!(
                        "node {id} has lost its data and self-healing is off; remove it and add it \
                         under a new id"
                    ))
                } else if recorded == Some(address) {
                    let mine = membership.member(self.me.id).map(|me| me.address.as_str());
                    Step::Wait(format!(
                        "node {id} is being taken in; it must be able to reach the leader at {}",
                        mine.unwrap_or_default()
                    ))
                } else {
                    Step::Propose(change(replica))
                }
            }
            _ => {
                self.say_hello(id, address);
                let advice = match membership.member(id) {
                    Some(_) => "check the address, and that it is running",
                    None => "start it there with an empty directory",
                };
                let why = self.recent_refusal(id).unwrap_or(advice);
                Step::Blocked(format!("node {id} does not answer at {address}: {why}"))
            }
        }
    }

    pub(super) fn plan_voters(&self, voters: &BTreeSet<NodeId>, since: Duration) -> Step {
        let membership = self.core.membership();
        let promoted = || voters.difference(membership.voters()).copied();
        let demoted = membership.voters().difference(voters).copied();
        let changes: Vec<_> =
            promoted().map(Change::Promote).chain(demoted.map(Change::Demote)).collect();
        let next = match membership.changed(&changes) {
            Ok(_) if changes.is_empty() => return Step::Done,
            Ok(next) => next,
            Err(refusal) => return Step::Refuse(refusal.to_string()),
        };
        if let Some(id) = promoted().find(|id| !self.is_live(*id, since)) {
            return Step::Blocked(format!(
                "node {id} must be running to become a voter, and does not answer"
            ));
        }
        let peers = self.core.status().peers;
        let bar = self.steward.marks[0].max(membership.id().index);
        // A node whose disk is stalled goes on sending packets, but the core knows.
        let is_storing = |id| peers.get(&id).is_none_or(|peer| peer.live);
        let lags =
            |id: &NodeId| !is_storing(*id) || peers.get(id).is_some_and(|peer| peer.matched < bar);
        let lagging = promoted().find(lags);
        let is_fit = |id| self.is_live(id, since) && (lagging.is_some() || is_storing(id));
        if !next.is_quorum(is_fit) {
            let all = next.voters().union(next.outgoing());
            let silent: Vec<_> = all.filter(|id| !is_fit(**id)).collect();
            return Step::Blocked(format!(
                "the change to voters {voters:?} would leave no live quorum: nodes {silent:?} do not answer, or their disks are stalled"
            ));
        }
        match lagging {
            Some(id) => Step::Wait(format!("node {id} is catching up")),
            None => Step::Propose(changes),
        }
    }

    pub(super) fn tick_steward(&mut self) {
        if !self.is_leader() {
            return;
        }
        let (now, timeout) = (self.now, self.election_timeout());
        let steward = &mut self.steward;
        if now >= steward.mark_at {
            steward.marks = [steward.marks[1], self.core.commit()];
            steward.mark_at = now + timeout / 2;
            steward
                .cases
                .retain(|_, case| now < case.asked_at + self.shared.config.operation_timeout);
        }
        self.tick_healing();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_form_of_a_membership_rises_only_once_every_member_has_announced_it() {
        let voters = [1, 2, 3].map(|id| (Replica::new(id, 7), Address::default()));
        let plain = Membership::of_voters(Membership::FOUNDING, voters);
        let set = [Change::SetAttribute(None, 1, "x".into())];
        let extended = plain.changed(&set).unwrap();
        let one_lags = |it: Replica| if it.id == NodeId(2) { 1 } else { 2 };
        assert_eq!(too_old_for(&plain, &extended, one_lags), [NodeId(2)]);
        assert_eq!(too_old_for(&plain, &extended, |_| 2), []);
        // A member that is down has announced nothing to a new leader.
        let demoted = extended.changed(&[Change::Demote(NodeId(2))]).unwrap();
        assert_eq!(too_old_for(&extended, &demoted, one_lags), []);
    }
}
