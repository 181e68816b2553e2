//! The asking side: the checks under way, and the evidence that each has gathered.

use std::collections::BTreeMap;
use std::time::Duration;

use raft_proto::{Index, NodeId, ReadId};

use super::reports::StoreCheck;
use super::verdicts::{Evidence, OwnState, Unmet};
use crate::control::Report;
use crate::peers::Sender;
use crate::requests::{Question, Responder};
use crate::view::View;
use crate::{Cause, Error};

/// Each check goes by a random number.
#[derive(Default)]
pub(crate) struct Checks(BTreeMap<u64, Check>);

struct Check {
    question: Question,
    caller: Responder<()>,
    deadline: Duration,
    read: ReadId,
    evidence: Evidence,
}

impl Checks {
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// The read and the check of the store must have been asked for after the call.
    pub(crate) fn begin(
        &mut self,
        view: &View,
        number: u64,
        question: Question,
        caller: Responder<()>,
        read: ReadId,
        store: StoreCheck,
    ) {
        let deadline = view.now + view.timing.election.min(view.timing.request);
        let evidence = Evidence { store, commit: None, reports: BTreeMap::new() };
        self.0.insert(number, Check { question, caller, deadline, read, evidence });
    }

    /// Drops the checks whose callers have gone, and returns the others, which should ask again.
    pub(crate) fn tick(&mut self) -> Vec<u64> {
        self.0.retain(|_, check| !check.caller.is_closed());
        self.0.keys().copied().collect()
    }

    /// The members whose reports a check needs.
    pub(crate) fn whom_to_ask(&self, view: &View, number: u64) -> Vec<NodeId> {
        let Some((check, leader)) = self.0.get(&number).zip(view.leader()) else {
            return Vec::new();
        };
        let (can_stop, membership) = (check.question == Question::CanStop, view.membership());
        let followers = membership.all_voters().filter(|id| can_stop && *id != leader);
        let leader = (can_stop || !membership.is_voter(view.me.id)).then_some(leader);
        followers.chain(leader).filter(|id| *id != view.me.id).collect()
    }

    /// The leader has confirmed `commit` for the reads through this one.
    pub(crate) fn on_confirmed(&mut self, through: ReadId, commit: Index) {
        for check in self.0.values_mut().filter(|check| check.read <= through) {
            check.evidence.commit.get_or_insert(commit);
        }
    }

    pub(crate) fn on_report(&mut self, sender: &Sender, number: u64, report: Report) {
        if let Some(check) = self.0.get_mut(&number) {
            check.evidence.reports.insert(sender.replica.id, (sender.epoch, report));
        }
    }

    /// A member that speaks only version 1 cannot report, so its answer to a greeting must do.
    pub(crate) fn on_plain_answer(&mut self, sender: &Sender) {
        let report = Report { stored: Some(Index(u64::MAX)), ..Report::default() };
        for check in self.0.values_mut() {
            check.evidence.reports.insert(sender.replica.id, (sender.epoch, report.clone()));
        }
    }

    /// Returns the callers whose checks have passed, failed or run out of time, with their answers.
    pub(crate) fn conclude(
        &mut self,
        view: &View,
        own: &OwnState,
    ) -> Vec<(Responder<()>, Result<(), Error>)> {
        let mut concluded = Vec::new();
        for (number, check) in std::mem::take(&mut self.0) {
            let verdict = match check.question {
                Question::Ready => check.evidence.is_ready(view, own),
                Question::CanStop => check.evidence.can_stop(view, own),
            };
            match verdict {
                Ok(()) => concluded.push((check.caller, Ok(()))),
                Err(Unmet::NotYet(_)) if view.now < check.deadline => {
                    drop(self.0.insert(number, check))
                }
                Err(Unmet::NotYet(reason) | Unmet::No(reason)) => {
                    concluded
                        .push((check.caller, Err(Error::NotApplied(Cause::Unavailable(reason)))));
                }
            }
        }
        concluded
    }

    pub(crate) fn fail_callers(&mut self, cause: &Cause) {
        for check in std::mem::take(&mut self.0).into_values() {
            let _ = check.caller.send(Err(Error::NotApplied(cause.clone())));
        }
    }
}
