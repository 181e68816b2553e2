//! The leader's side of a membership change or a transfer of leadership.
//!
//! Each time that `goals` asks, the leader has `planner` work out the next step from the membership
//! in force, takes it, and answers with a [`Verdict`]. No plan is stored, so a new leader carries on
//! where the last one stopped.
//!
//! The leader remembers only what it needs to be truthful: whether it has taken a step for a
//! request, and its final verdict. "Refused" promises that nothing was done and nothing will be, so
//! a late copy of a refused request gets the same answer.
//!
//! It also samples the commit index, by which any plan, healing's too, tells who has caught up.

use std::collections::BTreeMap;
use std::time::Duration;

use raft_net::Network;
use raft_proto::{Address, Change, Index, NodeId, Refusal, Replica};

use super::planner::{Next, Planner, Probes};
use crate::control::{Goal, Reach, Verdict};
use crate::peers::Peers;
use crate::view::View;

/// Requests beyond this many in one operation timeout have to wait.
const MAX_REMEMBERED: usize = 4096;

/// Replaced whenever the leadership changes.
#[derive(Default)]
pub(crate) struct Reconciler {
    requests: BTreeMap<u64, Request>,
    probes: Probes,
    /// The commit index at two recent times. A learner that holds the older has caught up.
    commits: [Index; 2],
    sample_at: Duration,
}

/// What the leader remembers of one request.
struct Request {
    goal: Goal,
    opened_at: Duration,
    asked_at: Duration,
    blocked_since: Option<Duration>,
    /// A step has been taken for it.
    acted: bool,
    closed: Option<Verdict>,
}

#[derive(Debug, PartialEq)]
pub(crate) enum ReconcileAction {
    Answer(Verdict),
    /// Greet this node at this address, and answer. Its reply goes to `on_here`.
    Probe(NodeId, Address, Verdict),
    /// Propose these changes. The outcome goes to `on_step`, which gives the answer.
    Propose(Vec<Change>),
    /// Transfer the leadership. The outcome goes to `on_step` too.
    HandOver(Option<NodeId>),
}

impl Reconciler {
    /// `last` is the end of the log, which a new leader has yet to commit.
    pub(crate) fn new(now: Duration, last: Index) -> Reconciler {
        Reconciler { commits: [last; 2], sample_at: now, ..Reconciler::default() }
    }

    /// Only a leader is ticked.
    pub(crate) fn tick(&mut self, view: &View) {
        if view.now >= self.sample_at {
            self.commits = [self.commits[1], self.commits[1].max(view.core.commit)];
            self.sample_at = view.now + view.timing.election / 2;
            self.requests.retain(|_, request| view.now < request.asked_at + view.timing.operation);
        }
    }

    /// A member that holds the log through here has caught up. It never falls, and starts no lower than
    /// any earlier leader's.
    pub(crate) fn caught_up(&self) -> Index {
        self.commits[0]
    }

    pub(crate) fn planner<'a>(&self, view: &'a View, peers: &'a Peers) -> Planner<'a> {
        Planner::new(view, peers, self.caught_up())
    }

    /// A node that does not lead the request's term says nothing.
    pub(crate) fn on_request(
        &mut self,
        view: &View,
        peers: &Peers,
        network: Option<&dyn Network>,
        reach: &Reach,
    ) -> Option<ReconcileAction> {
        if !view.is_leader() || reach.term != view.term() {
            return None;
        }
        if self.requests.len() >= MAX_REMEMBERED && !self.requests.contains_key(&reach.request) {
            return Some(ReconcileAction::Answer(Verdict::Working("the leader is busy".into())));
        }
        let planner = self.planner(view, peers).with_network(network);
        let request = self.requests.entry(reach.request).or_insert_with(|| Request {
            goal: reach.goal.clone(),
            opened_at: view.now,
            asked_at: view.now,
            blocked_since: None,
            acted: false,
            closed: None,
        });
        request.asked_at = view.now;
        if let Some(verdict) = &request.closed {
            return Some(ReconcileAction::Answer(verdict.clone()));
        }
        let next = match reach.goal {
            // A witness is about to hand over by itself.
            Goal::Leader(_) | Goal::LeaderOtherThan(_)
                if view.membership().is_witness(view.me.id) =>
            {
                Next::Wait("a witness leads, until a full voter has the whole log".into())
            }
            Goal::Leader(id) if id == view.me.id => Next::Done,
            Goal::LeaderOtherThan(id) if id != view.me.id => Next::Done,
            Goal::Leader(id) => planner.transfer(Some(id), request.opened_at, request.acted),
            Goal::LeaderOtherThan(_) => planner.transfer(None, request.opened_at, request.acted),
            _ if !view.is_settled() || reach.epoch != view.epoch() => {
                Next::Wait("a membership change is under way".into())
            }
            ref goal => planner.change(goal, request.opened_at, &mut self.probes),
        };
        Some(request.take(view, next))
    }

    /// The core has accepted or refused the step that was last asked for.
    pub(crate) fn on_step(&mut self, request: u64, outcome: Result<(), Refusal>) -> Verdict {
        let request = self.requests.get_mut(&request).expect("a step was asked for");
        request.acted |= outcome.is_ok();
        match outcome {
            Ok(()) => Verdict::Working("a step is under way".into()),
            Err(Refusal::Invalid(reason)) => request.fail(reason, Verdict::Refused),
            Err(refusal) => Verdict::Working(refusal.to_string()),
        }
    }

    /// `from` has answered a greeting that was sent to `via`.
    pub(crate) fn on_here(&mut self, now: Duration, from: Replica, via: &Address) {
        self.probes.on_answer(now, from, via);
    }

    /// Whether some caller is still asking for node `id` to become a voter.
    pub(crate) fn is_promoting(&self, view: &View, id: NodeId) -> bool {
        let is_open = |it: &&Request| it.closed.is_none() && !view.timeout_since(it.asked_at);
        self.requests.values().filter(is_open).any(|request| request.goal.promotes(id))
    }
}

impl Request {
    fn take(&mut self, view: &View, next: Next) -> ReconcileAction {
        let blocked_since = self.blocked_since.take().unwrap_or(view.now);
        let mut blocked = |reason| {
            // Long enough for a node to answer, and short enough for the caller to be told why.
            let patience = (view.timing.request / 2).max(view.timing.heartbeat * 3);
            if view.now >= blocked_since + patience {
                return self.fail(reason, Verdict::Unavailable);
            }
            self.blocked_since = Some(blocked_since);
            Verdict::Working(reason)
        };
        ReconcileAction::Answer(match next {
            Next::Propose(changes) => return ReconcileAction::Propose(changes),
            Next::HandOver(to) => return ReconcileAction::HandOver(to),
            Next::Probe(id, at, reason) => return ReconcileAction::Probe(id, at, blocked(reason)),
            Next::Blocked(reason) => blocked(reason),
            Next::Wait(reason) => Verdict::Working(reason),
            Next::Refuse(reason) => self.fail(reason, Verdict::Refused),
            Next::Done => self.closed.insert(Verdict::Reached).clone(),
        })
    }

    /// `if_untouched` is the verdict if no step has been taken.
    fn fail(&mut self, reason: String, if_untouched: fn(String) -> Verdict) -> Verdict {
        let verdict = if self.acted { Verdict::Abandoned(reason) } else { if_untouched(reason) };
        self.closed.insert(verdict).clone()
    }
}
