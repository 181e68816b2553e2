//! Answers whether this node is ready, and whether it can be stopped.
//!
//! Operators destroy nodes on these answers, so neither rests on what the node believed before the
//! call. Each check has the leader confirm its commit index with a quorum, as a read does, and asks
//! the members that matter for a report. It passes as soon as it can, and fails at once if time
//! alone will not help.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::time::Duration;

use raft_proto::{Confirm, Index, NodeId, ReadId, ReadState, Replica};

use super::Actor;
use super::peers::Sender;
use super::writer::StoreCheck;
use crate::control::{MemberRole, Note, Report};
use crate::requests::{Question, Responder};
use crate::sync::lock;
use crate::{Cause, Error};

/// More requests for a report than this only pile up behind a hung disk. Their senders ask again.
const MAX_OWED: usize = 1024;

#[derive(Default)]
pub(super) struct Health {
    checks: BTreeMap<u64, Check>,
    /// Who has asked for a report, for which check. Each waits for a check of the store.
    owed: BTreeMap<(Replica, u64), StoreCheck>,
}

struct Check {
    question: Question,
    caller: Responder<()>,
    deadline: Duration,
    read: ReadId,
    store: StoreCheck,
    /// The commit index, once a quorum has confirmed it.
    commit: Option<Index>,
    /// Each member's latest report, with the epoch of its membership.
    reports: BTreeMap<NodeId, (Index, Report)>,
}

enum Unmet {
    /// It may pass before the deadline.
    NotYet(String),
    No(String),
}

impl Health {
    pub(super) fn len(&self) -> usize {
        self.checks.len()
    }

    pub(super) fn is_idle(&self) -> bool {
        self.checks.is_empty() && self.owed.is_empty()
    }

    pub(super) fn confirm(&mut self, read: ReadState) {
        for check in self.checks.values_mut().filter(|check| check.read <= read.through) {
            check.commit.get_or_insert(read.index);
        }
    }

    pub(super) fn on_report(&mut self, sender: &Sender, check: u64, report: Report) {
        if let Some(check) = self.checks.get_mut(&check) {
            check.reports.insert(sender.replica.id, (sender.epoch, report));
        }
    }

    /// A member that speaks only version 1 cannot report, so its answer to a greeting must do.
    pub(super) fn on_plain_answer(&mut self, sender: &Sender) {
        if sender.speaks < Note::VERSION {
            let report = Report { stored: Some(Index(u64::MAX)), ..Report::default() };
            for check in self.checks.values_mut() {
                check.reports.insert(sender.replica.id, (sender.epoch, report.clone()));
            }
        }
    }

    pub(super) fn fail_callers(&mut self, cause: &Cause) {
        for check in std::mem::take(&mut self.checks).into_values() {
            let _ = check.caller.send(Err(Error::NotApplied(cause.clone())));
        }
    }
}

impl Actor {
    pub(super) fn check_health(&mut self, question: Question, caller: Responder<()>) {
        let number = lock(&self.shared.rng).u64(..);
        let limit = self.election_timeout().min(self.shared.config.request_timeout);
        let check = Check {
            question,
            caller,
            deadline: self.now + limit,
            read: self.core.read_index(self.clock.now(), Confirm::Quorum),
            store: self.writer.check_soon(),
            commit: None,
            reports: BTreeMap::new(),
        };
        self.health.checks.insert(number, check);
        self.ask_for_reports(number, question);
    }

    pub(super) fn tick_health(&mut self) {
        self.health.checks.retain(|_, check| !check.caller.is_closed());
        let open = self.health.checks.iter().map(|(number, check)| (*number, check.question));
        for (number, question) in Vec::from_iter(open) {
            self.ask_for_reports(number, question);
        }
    }

    fn ask_for_reports(&mut self, check: u64, question: Question) {
        let Some(leader) = self.leader() else { return };
        let membership = self.core.membership().clone();
        let mut asked = Vec::from_iter(membership.voters() | membership.outgoing());
        asked.retain(|id| question == Question::CanStop && *id != leader);
        if question == Question::CanStop || !membership.is_voter(self.me.id) {
            asked.push(leader);
        }
        for to in asked.into_iter().filter(|id| *id != self.me.id).collect::<Vec<_>>() {
            match (self.speaker_for(to), self.address_of(to).cloned()) {
                (Some(replica), _) if self.peers.takes_notes(replica) => {
                    self.send_note(replica, &Note::Ask { check });
                }
                (_, Some(address)) => self.say_hello(to, &address),
                _ => {}
            }
        }
    }

    pub(super) fn on_ask(&mut self, from: Replica, check: u64) {
        if self.health.owed.len() < MAX_OWED {
            self.health.owed.entry((from, check)).or_insert_with(|| self.writer.check_soon());
        }
        // If the leader stops, its followers need each other, and they may never have spoken.
        if self.leader() == Some(from.id) {
            for (id, address) in self.others() {
                if id != from.id && self.core.membership().is_voter(id) {
                    self.say_hello(id, &address);
                }
            }
        }
    }

    /// This node's report to node `asker`.
    fn report_for(&self, asker: NodeId) -> Report {
        let (status, membership) = (self.core.status(), self.core.membership());
        let works = self.leader().is_some() && !status.stalled && !self.is_stopping();
        let place = membership.member(asker).filter(|_| self.is_leader()).map(|member| {
            if membership.is_voter(asker) {
                MemberRole::Voter
            } else if member.aspiring || self.is_being_promoted(asker) {
                MemberRole::Aspirant
            } else {
                MemberRole::Learner
            }
        });
        let changing = self.is_leader() && !self.is_at_rest();
        let live = status.peers.iter().filter(|(_, peer)| peer.live);
        let followers = self.is_leader().then(|| live.map(|(id, it)| (*id, it.matched)).collect());
        let lately = self.now.saturating_sub(self.shared.config.greeting_interval());
        let answering =
            membership.members().map(|(id, _)| id).filter(|id| self.is_live(*id, lately));
        let reaches = (self.leader() == Some(asker)).then(|| answering.collect());
        Report { stored: works.then_some(status.durable), place, changing, followers, reaches }
    }

    fn is_stopping(&self) -> bool {
        self.leaving.is_some() || self.shared.stop_announced.load(Ordering::Acquire)
    }

    /// Sends the reports that are due, and answers the checks that have passed, failed or run out
    /// of time.
    pub(super) fn conclude_checks(&mut self) {
        let due = self.health.owed.extract_if(.., |_, store| self.writer.has_passed(*store));
        for ((to, check), _) in Vec::from_iter(due) {
            self.send_note(to, &Note::Report { check, report: self.report_for(to.id) });
        }
        for (number, check) in std::mem::take(&mut self.health.checks) {
            let verdict = match check.question {
                Question::Ready => self.judge_ready(&check),
                Question::CanStop => self.judge_can_stop(&check),
            };
            let outcome = match verdict {
                Ok(()) => Ok(()),
                Err(Unmet::NotYet(_)) if self.now < check.deadline => {
                    self.health.checks.insert(number, check);
                    continue;
                }
                Err(Unmet::NotYet(reason) | Unmet::No(reason)) => {
                    Err(Error::NotApplied(Cause::Unavailable(reason)))
                }
            };
            // The caller may look at the status next.
            self.publish_status();
            let _ = check.caller.send(outcome);
        }
    }

    /// The leader, and the commit index that it has confirmed since the check began.
    fn confirmed(&self, check: &Check) -> Result<(NodeId, Index), Unmet> {
        let leader = self.leader().ok_or_else(|| Unmet::No(self.waiting_for().unwrap_or_default()));
        let unconfirmed = || {
            let unknown = "the leader has not confirmed that it still has a quorum";
            Unmet::NotYet(self.waiting_for().unwrap_or_else(|| unknown.into()))
        };
        Ok((leader?, check.commit.ok_or_else(unconfirmed)?))
    }

    fn leaders_report(&self, check: &Check, leader: NodeId) -> Result<Report, Unmet> {
        match check.reports.get(&leader) {
            _ if leader == self.me.id => Ok(self.report_for(leader)),
            Some((_, report)) => Ok(report.clone()),
            None => Err(Unmet::NotYet(format!("the leader, node {leader}, does not answer"))),
        }
    }

    fn judge_ready(&self, check: &Check) -> Result<(), Unmet> {
        let (membership, me) = (self.core.membership(), self.me.id);
        if self.is_stopping() {
            return Err(Unmet::No("this node is stopping".into()));
        }
        let (leader, commit) = self.confirmed(check)?;
        let applied = self.shared.applied();
        if self.outlived().is_some() || self.core.status().stalled {
            return Err(Unmet::No(self.waiting_for().unwrap_or_default()));
        }
        let behind = format!("this node is catching up: it has applied {applied} of {commit}");
        if !membership.contains(self.me) {
            return Err(Unmet::No(behind));
        } else if applied < commit {
            return Err(Unmet::NotYet(behind));
        }
        let aspires = || Unmet::No("this node is to be a voter, and has no vote yet".into());
        if membership.member(me).is_some_and(|member| member.aspiring) {
            return Err(aspires());
        }
        // Until this disk knows that a change has ended, the old voters may be needed to elect.
        let in_flux = membership.is_joint()
            && membership.voters().contains(&me) != membership.outgoing().contains(&me);
        if in_flux || self.writer.durable.hard_state.commit < membership.id().index {
            return Err(Unmet::NotYet("a membership change is under way".into()));
        }
        if !membership.is_voter(me)
            && let Some(MemberRole::Voter | MemberRole::Aspirant) =
                self.leaders_report(check, leader)?.place
        {
            return Err(aspires());
        }
        if !self.writer.has_passed(check.store) {
            return Err(Unmet::NotYet("this node's disk is slow to answer".into()));
        }
        // Voters whose disks are stalled still confirm a read.
        self.why_cannot_commit().map_or(Ok(()), |reason| Err(Unmet::NotYet(reason)))
    }

    fn judge_can_stop(&self, check: &Check) -> Result<(), Unmet> {
        let (membership, me) = (self.core.membership(), self.me.id);
        let (leader, commit) = self.confirmed(check)?;
        let report = self.leaders_report(check, leader)?;
        if report.changing {
            return Err(Unmet::NotYet("a membership change is under way".into()));
        }
        // The quorum that confirmed the check did not count this node.
        if matches!(report.place, Some(MemberRole::Learner | MemberRole::Aspirant)) {
            return Ok(());
        }
        if check.reports.values().any(|(epoch, _)| *epoch > membership.id().index) {
            return Err(Unmet::NotYet("this node is catching up with the membership".into()));
        }
        let voters = Vec::from_iter(membership.voters() | membership.outgoing());
        if !membership.is_quorum(|id| id != me) {
            return Err(Unmet::No(match membership.is_joint() {
                true => "a change of voters is under way, and needs this node".into(),
                false => format!("the voters {voters:?} have no quorum without this node"),
            }));
        }
        let is_fit = |id| {
            let stored = check.reports.get(&id).and_then(|(_, report)| report.stored);
            // The leader also knows whether its entries arrive, and how a member of version 1 is doing.
            let follows = |all: &Vec<_>| all.iter().any(|&(it, held)| it == id && held >= commit);
            id != me
                && stored.is_some_and(|stored| stored >= commit)
                && (id == leader || report.followers.as_ref().is_none_or(follows))
        };
        if !membership.is_quorum(is_fit) {
            let unfit = Vec::from_iter(voters.iter().filter(|id| **id != me && !is_fit(**id)));
            return Err(Unmet::NotYet(format!(
                "the voters {voters:?} would have no live quorum without this node: nodes {unfit:?} \
                 do not answer, are behind, or are stopping"
            )));
        }
        // Only a leader is told this, and not by a member of version 1.
        let successors = check.reports.iter().filter(|(id, _)| is_fit(**id));
        let mut circles = successors.filter_map(|(_, (_, it))| it.reaches.as_ref()).peekable();
        let could_elect =
            |circle: &Vec<_>| membership.is_quorum(|id| is_fit(id) && circle.contains(&id));
        if circles.peek().is_some() && !circles.any(could_elect) {
            let reason =
                "the other voters do not reach each other, so they could not elect a leader";
            return Err(Unmet::NotYet(reason.into()));
        }
        Ok(())
    }
}
