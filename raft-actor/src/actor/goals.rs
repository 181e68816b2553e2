//! The caller's side of a membership change or a transfer: it asks whichever node leads for the
//! next step, once a tick, until the goal is reached. The leader's side is in `steward`.

use std::collections::BTreeMap;
use std::time::Duration;

use raft_proto::{Index, Term};

use super::Actor;
use crate::control::{Control, Goal, Verdict};
use crate::requests::Responder;
use crate::sync::lock;
use crate::{Cause, Error, StopReason};

#[derive(Default)]
pub(super) struct Goals(BTreeMap<u64, Pursuit>);

struct Pursuit {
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

impl Goals {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }
}

impl Pursuit {
    fn give_up(self, cause: Cause) {
        let _ = self.caller.send(match self.asked {
            _ if self.reached => Ok(()),
            None if !self.campaigned => Err(Error::NotApplied(cause)),
            _ => Err(Error::OutcomeUnknown(cause)),
        });
    }
}

impl Actor {
    pub(super) fn pursue(&mut self, goal: Goal, caller: Responder<()>) {
        let config = &self.shared.config;
        let limit =
            if goal.is_leadership() { config.request_timeout } else { config.operation_timeout };
        let request = lock(&self.shared.rng).u64(..);
        let pursuit = Pursuit {
            goal,
            caller,
            deadline: self.now + limit,
            epoch: Index(0),
            asked: None,
            reached: false,
            progress: None,
            campaign_at: self.now,
            campaigned: false,
        };
        self.goals.0.insert(request, pursuit);
        self.press(request);
    }

    pub(super) fn tick_goals(&mut self) {
        let over = |_: &u64, p: &mut Pursuit| p.deadline <= self.now || p.caller.is_closed();
        for (_, mut pursuit) in self.goals.0.extract_if(.., over) {
            let cause = match (pursuit.progress.take(), pursuit.asked) {
                (Some(progress), _) => {
                    Cause::Unfinished(format!("the deadline passed: {progress}"))
                }
                (None, Some(_)) => Cause::TimedOut,
                (None, None) => Cause::NoLeader,
            };
            pursuit.give_up(cause);
        }
        for request in self.goals.0.keys().copied().collect::<Vec<_>>() {
            self.press(request);
        }
    }

    fn press(&mut self, request: u64) {
        let (state, own_epoch) = (self.core.soft_state(), self.core.membership().id().index);
        let Some(pursuit) = self.goals.0.get_mut(&request) else { return };
        if pursuit.reached {
            return self.finish_if_seen(request);
        }
        let Some(leader) = state.leader else {
            if pursuit.goal == Goal::Leader(self.me.id) && self.now >= pursuit.campaign_at {
                pursuit.campaign_at = self.now + self.shared.config.raft.election_timeout;
                pursuit.campaigned |= self.core.campaign().is_ok();
            }
            return;
        };
        let term = state.term;
        pursuit.asked = Some((pursuit.asked.map_or(term, |(first, _)| first), term));
        pursuit.epoch = pursuit.epoch.max(own_epoch);
        let (epoch, goal) = (pursuit.epoch, pursuit.goal.clone());
        if leader != self.me.id {
            self.send_to_node(leader, &Control::Reach { request, term, epoch, goal });
        } else if let Some(verdict) = self.judge(request, term, epoch, &goal) {
            self.on_verdict(request, own_epoch, verdict);
        }
    }

    pub(super) fn on_verdict(&mut self, request: u64, epoch: Index, verdict: Verdict) {
        let Some(pursuit) = self.goals.0.get_mut(&request).filter(|p| !p.reached) else { return };
        pursuit.epoch = pursuit.epoch.max(epoch);
        let one_leader = pursuit.asked.is_some_and(|(first, latest)| first == latest);
        let error = match verdict {
            Verdict::Working(progress) => return pursuit.progress = Some(progress),
            Verdict::Reached => {
                pursuit.reached = true;
                return self.finish_if_seen(request);
            }
            Verdict::Refused(reason) if one_leader => Error::NotApplied(Cause::Refused(reason)),
            Verdict::Unavailable(reason) if one_leader => {
                Error::NotApplied(Cause::Unavailable(reason))
            }
            Verdict::Refused(reason)
            | Verdict::Unavailable(reason)
            | Verdict::Abandoned(reason) => Error::OutcomeUnknown(Cause::Unfinished(reason)),
        };
        self.conclude(request, Err(error));
    }

    /// The caller may look at this node's status next, and should find the change there.
    fn finish_if_seen(&mut self, request: u64) {
        let seen = |p: &Pursuit| {
            self.core.membership().id().index >= p.epoch || p.goal == Goal::Gone(self.me.id)
        };
        if self.goals.0.get(&request).is_some_and(seen) {
            self.publish_status();
            self.conclude(request, Ok(()));
        }
    }

    fn conclude(&mut self, request: u64, outcome: Result<(), Error>) {
        if let Some(pursuit) = self.goals.0.remove(&request) {
            let _ = pursuit.caller.send(outcome);
        }
    }

    pub(super) fn fail_goals(&mut self, reason: &StopReason) {
        for mut pursuit in std::mem::take(&mut self.goals.0).into_values() {
            let removed = matches!(reason, StopReason::Removed);
            pursuit.reached |= removed && pursuit.goal == Goal::Gone(self.me.id);
            pursuit.give_up(Cause::Stopped(reason.clone()));
        }
    }
}
