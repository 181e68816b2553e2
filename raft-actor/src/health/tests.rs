use raft_proto::{Change, Index, NodeId};

use super::*;
use crate::control::{MemberRole, Report};
use crate::requests::Question;
use crate::test_support::*;
use crate::view::View;

const CHECK: u64 = 9;

/// A check that the leader has confirmed, on a node whose store has passed.
struct Asking {
    view: View,
    own: OwnState,
    checks: Checks,
    _call: Call<()>,
}

impl Asking {
    fn unconfirmed(view: View, question: Question) -> Asking {
        let (mut checks, (caller, _call), [_, read]) = (Checks::default(), call(), read_ids());
        let store = StoreCheck::default().next();
        checks.begin(&view, CHECK, question, caller, read, store);
        let own =
            OwnState { store, report: report(&view, view.me.id.0, &[]), ..OwnState::default() };
        Asking { view, own, checks, _call }
    }

    fn new(view: View, question: Question) -> Asking {
        let (mut asking, [_, read]) = (Asking::unconfirmed(view, question), read_ids());
        asking.checks.on_confirmed(read, COMMIT);
        asking
    }

    /// The node of `from`, which has just heard these members, reports.
    fn hear(&mut self, from: &View, hearing: &[u64]) {
        self.checks.on_report(
            &sender(from.me.id.0),
            CHECK,
            report(from, self.view.me.id.0, hearing),
        );
    }

    fn outcome(&mut self) -> Option<Result<(), String>> {
        let (_, outcome) = self.checks.conclude(&self.view, &self.own).pop()?;
        Some(outcome.map_err(|error| error.to_string()))
    }

    /// Expects the check to wait, and returns why it fails at its deadline.
    fn reason_at_deadline(&mut self) -> String {
        assert_eq!(self.outcome(), None);
        self.view.pass(1000);
        self.outcome().unwrap().unwrap_err()
    }
}

fn report(from: &View, asker: u64, hearing: &[u64]) -> Report {
    Reports::write(from, &peers_hearing(from, hearing.iter().copied()), NodeId(asker), false, false)
}

#[test]
fn an_earlier_read_does_not_confirm_a_check() {
    let (mut asking, [earlier]) = (Asking::unconfirmed(follower(2), Question::Ready), read_ids());
    asking.checks.on_confirmed(earlier, COMMIT);
    assert!(asking.reason_at_deadline().contains("has not confirmed"));
}

#[test]
fn a_voter_is_ready_once_it_has_applied_what_was_committed_and_its_store_has_passed() {
    let mut asking = Asking::new(View { applied: Index(99), ..follower(2) }, Question::Ready);
    assert_eq!(asking.checks.whom_to_ask(&asking.view, CHECK), []);
    assert_eq!(asking.outcome(), None);
    (asking.view.applied, asking.own.store) = (COMMIT, StoreCheck::default());
    assert_eq!(asking.outcome(), None);
    asking.own.store = asking.own.store.next();
    assert_eq!(asking.outcome(), Some(Ok(())));
}

#[test]
fn a_learner_is_ready_only_if_the_leader_means_it_to_stay_one() {
    let outcome_as = |role| {
        let mut view = follower(3);
        view.commit(&[Change::Demote(NodeId(3))]);
        let mut asking = Asking::new(view, Question::Ready);
        assert_eq!(asking.checks.whom_to_ask(&asking.view, CHECK), [NodeId(1)]);
        assert_eq!(asking.outcome(), None);
        asking.checks.on_report(
            &sender(1),
            CHECK,
            Report { place: Some(role), ..Report::default() },
        );
        asking.outcome().unwrap()
    };
    assert_eq!(outcome_as(MemberRole::Learner), Ok(()));
    assert!(outcome_as(MemberRole::Aspirant).unwrap_err().contains("no vote yet"));
}

#[test]
fn a_wiped_node_is_not_ready_in_its_predecessors_name() {
    let mut asking = Asking::new(View { me: wiped(2), ..follower(2) }, Question::Ready);
    assert!(asking.outcome().unwrap().unwrap_err().contains("catching up"));
}

#[test]
fn a_follower_can_stop_only_if_the_others_hold_what_was_committed() {
    let asking_with_3_at = |durable| {
        let (mut asking, mut third) = (Asking::new(follower(2), Question::CanStop), follower(3));
        assert_eq!(asking.checks.whom_to_ask(&asking.view, CHECK), [NodeId(3), NodeId(1)]);
        third.core.durable = durable;
        asking.hear(&leader(), &[]);
        asking.hear(&third, &[]);
        asking
    };
    assert_eq!(asking_with_3_at(COMMIT).outcome(), Some(Ok(())));
    assert!(asking_with_3_at(Index(99)).reason_at_deadline().contains("nodes [3] do not answer"));
}

#[test]
fn a_learner_that_is_to_be_promoted_can_stop_only_if_it_could_as_a_voter() {
    let asking_with = |answering: &[u64]| {
        let with_aspirant = |mut view: View| {
            let added = Change::AddLearner(replica(4), address(4));
            view.commit(&[added, Change::SetAspiring(NodeId(4), true)]);
            view
        };
        let mut asking = Asking::new(with_aspirant(follower(4)), Question::CanStop);
        asking.hear(&with_aspirant(leader()), &[]);
        answering.iter().for_each(|id| asking.hear(&with_aspirant(follower(*id)), &[]));
        asking
    };
    assert_eq!(asking_with(&[2, 3]).outcome(), Some(Ok(())));
    assert!(asking_with(&[2]).reason_at_deadline().contains("nodes [3] do not answer"));
}

#[test]
fn the_leader_can_stop_only_if_its_followers_reach_each_other() {
    let asking_with_2_hearing = |hearing| {
        let mut asking = Asking::new(leader(), Question::CanStop);
        asking.hear(&follower(2), hearing);
        asking.hear(&follower(3), &[1]);
        asking
    };
    assert_eq!(asking_with_2_hearing(&[1, 3]).outcome(), Some(Ok(())));
    assert!(asking_with_2_hearing(&[1]).reason_at_deadline().contains("do not reach each other"));
}

#[test]
fn a_node_that_is_stopping_or_stalled_reports_no_log_to_count_on() {
    let (mut view, peers) = (follower(2), peers_hearing(&follower(2), []));
    assert_eq!(Reports::write(&view, &peers, NodeId(3), false, true).stored, None);
    view.core.stalled = true;
    assert_eq!(Reports::write(&view, &peers, NodeId(3), false, false).stored, None);
}

#[test]
fn a_report_waits_for_the_store_and_the_leaders_request_has_the_other_voters_greeted() {
    let (mut reports, store) = (Reports::default(), StoreCheck::default().next());
    assert_eq!(reports.on_ask(&follower(2), replica(3), 8, || store.next()), []);
    assert_eq!(reports.on_ask(&follower(2), replica(1), CHECK, || store), [NodeId(3)]);
    assert_eq!(reports.take_due(StoreCheck::default()), []);
    assert_eq!(reports.take_due(store), [(replica(1), CHECK)]);
}
