//! The caller's side of a membership change or a transfer of leadership.
//!
//! An operator's call names a *goal*, such as "node 4 is a voter". The node that was called asks
//! whichever node leads for the next step, once a tick, until the goal holds. The leader's side is
//! in `reconciler`.
//!
//! Asking twice does no harm, so a change survives lost packets and a failover. A late copy of a
//! request cannot undo what came after: see [`Reach`]. The caller is told "not applied" only if no
//! leader can have taken a step.

use std::collections::BTreeMap;
use std::time::Duration;

use raft_proto::{Index, NodeId, Term};

use crate::control::{Goal, Reach, Verdict};
use crate::requests::Responder;
use crate::view::View;
use crate::{Cause, Error, StopReason};

/// The calls under way, each under a random number.
#[derive(Default)]
pub(crate) struct Goals(BTreeMap<u64, Call>);

struct Call {
    goal: Goal,
    caller: Responder<()>,
    deadline: Duration,
    /// The latest membership that a leader has reported.
    epoch: Index,
    /// The first and the latest term in which a leader was asked.
    asked: Option<(Term, Term)>,
    /// The leader has found the goal reached, and this node has yet to see that for itself.
    reached: bool,
    progress: Option<String>,
    campaign_at: Duration,
    /// An election was begun, which may yet be won.
    campaigned: bool,
}

#[derive(Debug)]
pub(crate) enum GoalAction {
    /// Ask this leader, which may be the node itself. Its answer goes to `on_verdict`.
    Ask(NodeId, Reach),
    /// Stand for election, and if the core agrees to, call `on_campaign`.
    Campaign,
    /// Publish the status, where the caller may look next, and then report success.
    Succeed(Responder<()>),
}

impl Goals {
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn open(&mut self, view: &View, request: u64, goal: Goal, caller: Responder<()>) {
        let limit = if goal.is_leadership() { view.timing.request } else { view.timing.operation };
        let call = Call {
            goal,
            caller,
            deadline: view.now + limit,
            epoch: Index(0),
            asked: None,
            reached: false,
            progress: None,
            campaign_at: view.now,
            campaigned: false,
        };
        self.0.insert(request, call);
    }

    /// Ends the calls that are overdue or abandoned, and returns the others, to be advanced.
    pub(crate) fn tick(&mut self, now: Duration) -> Vec<u64> {
        let over = |_: &u64, call: &mut Call| call.deadline <= now || call.caller.is_closed();
        for (_, mut call) in self.0.extract_if(.., over) {
            let cause = match (call.progress.take(), call.asked) {
                (Some(progress), _) => {
                    Cause::Unfinished(format!("the deadline passed: {progress}"))
                }
                (None, Some(_)) => Cause::TimedOut,
                (None, None) => Cause::NoLeader,
            };
            call.give_up(cause);
        }
        self.0.keys().copied().collect()
    }

    pub(crate) fn advance(&mut self, view: &View, request: u64) -> Option<GoalAction> {
        let call = self.0.get_mut(&request)?;
        if call.reached {
            return self.succeed_if_seen(view, request);
        }
        let Some(leader) = view.leader() else {
            if call.goal != Goal::Leader(view.me.id) || view.now < call.campaign_at {
                return None;
            }
            call.campaign_at = view.now + view.timing.election;
            return Some(GoalAction::Campaign);
        };
        let term = view.term();
        call.asked = Some((call.asked.map_or(term, |(first, _)| first), term));
        call.epoch = call.epoch.max(view.epoch());
        let goal = call.goal.clone();
        Some(GoalAction::Ask(leader, Reach { request, term, epoch: call.epoch, goal }))
    }

    pub(crate) fn on_campaign(&mut self, request: u64) {
        self.0.entry(request).and_modify(|call| call.campaigned = true);
    }

    /// A leader whose membership is at `epoch` has answered.
    pub(crate) fn on_verdict(
        &mut self,
        view: &View,
        request: u64,
        epoch: Index,
        verdict: Verdict,
    ) -> Option<GoalAction> {
        let call = self.0.get_mut(&request).filter(|call| !call.reached)?;
        call.epoch = call.epoch.max(epoch);
        // A leader cannot tell what an earlier one did for the request.
        let one_leader = call.asked.is_some_and(|(first, latest)| first == latest);
        let error = match verdict {
            Verdict::Working(progress) => {
                call.progress = Some(progress);
                return None;
            }
            Verdict::Reached => {
                call.reached = true;
                return self.succeed_if_seen(view, request);
            }
            Verdict::Refused(reason) if one_leader => Error::NotApplied(Cause::Refused(reason)),
            Verdict::Unavailable(reason) if one_leader => {
                Error::NotApplied(Cause::Unavailable(reason))
            }
            Verdict::Refused(reason)
            | Verdict::Unavailable(reason)
            | Verdict::Abandoned(reason) => Error::OutcomeUnknown(Cause::Unfinished(reason)),
        };
        let _ = self.0.remove(&request)?.caller.send(Err(error));
        None
    }

    /// A node that has been removed is sent no more of the log, so it would never see the change.
    fn succeed_if_seen(&mut self, view: &View, request: u64) -> Option<GoalAction> {
        let is_seen =
            |call: &&Call| view.epoch() >= call.epoch || call.goal == Goal::Gone(view.me.id);
        self.0.get(&request).filter(is_seen)?;
        Some(GoalAction::Succeed(self.0.remove(&request)?.caller))
    }

    pub(crate) fn on_stop(&mut self, me: NodeId, reason: &StopReason) {
        for mut call in std::mem::take(&mut self.0).into_values() {
            call.reached |= matches!(reason, StopReason::Removed) && call.goal == Goal::Gone(me);
            call.give_up(Cause::Stopped(reason.clone()));
        }
    }
}

impl Call {
    fn give_up(self, cause: Cause) {
        let _ = self.caller.send(match self.asked {
            _ if self.reached => Ok(()),
            None if !self.campaigned => Err(Error::NotApplied(cause)),
            _ => Err(Error::OutcomeUnknown(cause)),
        });
    }
}
