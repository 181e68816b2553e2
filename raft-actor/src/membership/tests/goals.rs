use raft_proto::{Index, LogId, NodeId, Term};

use crate::control::{Goal, Reach, Verdict};
use crate::membership::{GoalAction, Goals};
use crate::test_support::*;
use crate::view::View;
use crate::{Cause, Error, StopReason};

const REQUEST: u64 = 9;
const GOAL: Goal = Goal::Learner(NodeId(3));

fn open(view: &View, goal: Goal) -> (Goals, Call<()>) {
    let (mut goals, (caller, call)) = (Goals::default(), call());
    goals.open(view, REQUEST, goal, caller);
    (goals, call)
}

#[test]
fn each_request_names_the_term_and_the_newest_membership_heard_of() {
    let view = follower(2);
    let (mut goals, _call) = open(&view, GOAL);
    let reach = Reach { request: REQUEST, term: Term(2), epoch: Index(5), goal: GOAL };
    assert_is!(goals.advance(&view, REQUEST), Some(GoalAction::Ask(NodeId(1), it)) if it == reach);
    goals.on_verdict(&view, REQUEST, Index(8), Verdict::Working("a step".into()));
    assert_is!(
        goals.advance(&view, REQUEST),
        Some(GoalAction::Ask(_, Reach { epoch: Index(8), .. }))
    );
}

#[test]
fn success_waits_until_this_node_has_the_membership() {
    let mut view = follower(2);
    let (mut goals, _call) = open(&view, GOAL);
    goals.advance(&view, REQUEST);
    assert_is!(goals.on_verdict(&view, REQUEST, Index(8), Verdict::Reached), None);
    assert_is!(goals.advance(&view, REQUEST), None);
    view.core.membership = voters(LogId::new(2, 8), 1..=2);
    assert_is!(goals.advance(&view, REQUEST), Some(GoalAction::Succeed(_)));
    assert_eq!(goals.len(), 0);
}

#[test]
fn a_refusal_is_certain_only_if_one_leader_was_asked() {
    let refused_after = |terms: &[u64]| {
        let mut view = follower(2);
        let (mut goals, mut call) = open(&view, GOAL);
        for term in terms {
            view.core.soft_state.term = Term(*term);
            goals.advance(&view, REQUEST);
        }
        goals.on_verdict(&view, REQUEST, Index(5), Verdict::Refused("no".into()));
        call.answer().unwrap()
    };
    assert_is!(refused_after(&[2, 2]), Err(Error::NotApplied(Cause::Refused(_))));
    assert_is!(refused_after(&[2, 3]), Err(Error::OutcomeUnknown(_)));
}

#[test]
fn at_the_deadline_the_outcome_is_unknown_if_a_leader_was_asked() {
    let expired = |view: View| {
        let (mut goals, mut call) = open(&view, GOAL);
        goals.advance(&view, REQUEST);
        assert_eq!(goals.tick(view.now + ms(59_999)), [REQUEST]);
        assert_eq!(goals.tick(view.now + ms(60_000)), [0; 0]);
        call.answer().unwrap()
    };
    assert_is!(expired(follower(2).without_leader()), Err(Error::NotApplied(Cause::NoLeader)));
    assert_is!(expired(follower(2)), Err(Error::OutcomeUnknown(Cause::TimedOut)));
}

#[test]
fn with_no_leader_a_node_that_is_to_lead_campaigns_once_a_timeout() {
    let mut view = follower(2).without_leader();
    let (mut goals, mut call) = open(&view, Goal::Leader(NodeId(2)));
    assert_is!(goals.advance(&view, REQUEST), Some(GoalAction::Campaign));
    goals.on_campaign(REQUEST);
    assert_is!(goals.advance(view.pass(999), REQUEST), None);
    assert_is!(goals.advance(view.pass(1), REQUEST), Some(GoalAction::Campaign));
    goals.tick(view.pass(4000).now);
    assert_is!(call.answer(), Some(Err(Error::OutcomeUnknown(_))));
}

#[test]
fn a_node_that_removes_itself_succeeds_when_it_is_stopped_for_that() {
    let (mut goals, mut call) = open(&follower(2), Goal::Gone(NodeId(2)));
    goals.on_stop(NodeId(2), &StopReason::Removed);
    assert_is!(call.answer(), Some(Ok(())));
}

#[test]
fn a_call_that_is_dropped_is_asked_for_no_more() {
    let view = follower(2);
    let (mut goals, _) = open(&view, GOAL);
    assert_eq!(goals.tick(view.now), [0; 0]);
}
