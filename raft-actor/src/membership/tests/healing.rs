use raft_proto::{Change, Index, NodeId};

use crate::control::Control;
use crate::membership::{Healing, Reconciler};
use crate::peers::Sender;
use crate::test_support::*;
use crate::view::View;
use crate::witness::Kind;

/// What the leader proposes while these members answer it.
fn tick(healing: &mut Healing, view: &View, answering: &[u64]) -> Option<Vec<Change>> {
    let peers = peers_hearing(view, answering.iter().copied());
    healing.tick(view, &peers, &Reconciler::new(view.now, COMMIT).planner(view, &peers))
}

/// A leader to which the wiped node 3 has answered for three heartbeats.
fn hearing_wiped_3(view: &mut View) -> Healing {
    let mut healing = Healing::default();
    healing.on_wiped(view, wiped(3), replica(3).incarnation, Kind::Full);
    assert_eq!(tick(&mut healing, view.pass(299), &[2]), None);
    healing.on_wiped(view.pass(1), wiped(3), replica(3).incarnation, Kind::Full);
    healing
}

#[test]
fn only_an_empty_node_offers_to_replace_the_incarnation_that_is_looked_for() {
    let old = replica(3).incarnation;
    let answer = |view: &View, from: &Sender| {
        Healing::default().on_misaddressed(view, from, old, view.is_blank(), Kind::Full)
    };
    assert_eq!(answer(&blank(wiped(3)), &sender(1)), Some(Control::Wiped(old)));
    assert_eq!(answer(&View { me: wiped(3), ..follower(3) }, &sender(1)), None);
    assert_eq!(answer(&blank(wiped(3)), &Sender { cluster: None, ..sender(1) }), None);
    assert_eq!(answer(&View { self_heal: false, ..blank(wiped(3)) }, &sender(1)), None);
}

#[test]
fn a_wiped_voter_is_demoted_then_replaced_then_promoted_once_it_has_caught_up() {
    let mut view = leader();
    let mut healing = hearing_wiped_3(&mut view);
    let demotion = [Change::Demote(NodeId(3)), Change::SetAspiring(NodeId(3), true)];
    assert_eq!(tick(&mut healing, &view, &[2]).unwrap(), demotion);
    view.commit(&demotion);

    let replacement = [Change::Replace(wiped(3))];
    assert_eq!(tick(&mut healing, &view, &[2]).unwrap(), replacement);
    view.commit(&replacement);

    // A new leader needs nothing but the membership.
    healing = Healing::default();
    view.peer(3).matched = Index(99);
    assert_eq!(tick(&mut healing, &view, &[2, 3]), None);
    view.peer(3).matched = COMMIT;
    assert_eq!(tick(&mut healing, &view, &[2, 3]).unwrap(), [Change::Promote(NodeId(3))]);
    view.commit(&[Change::Promote(NodeId(3))]);
    assert_eq!(tick(&mut healing, &view, &[2, 3]), None);
}

#[test]
fn a_wiped_learner_is_replaced_and_stays_a_learner() {
    let mut view = leader();
    view.commit(&[Change::Demote(NodeId(3))]);
    let mut healing = hearing_wiped_3(&mut view);
    let replacement = tick(&mut healing, &view, &[2]).unwrap();
    assert_eq!(replacement, [Change::Replace(wiped(3))]);
    view.commit(&replacement);
    assert_eq!(tick(&mut healing, &view, &[2, 3]), None);
}

#[test]
fn a_member_that_still_answers_is_not_replaced() {
    let mut view = leader();
    assert_eq!(tick(&mut hearing_wiped_3(&mut view), &view, &[2, 3]), None);
}

#[test]
fn nothing_is_done_without_a_live_quorum_of_the_others() {
    let mut view = leader();
    assert_eq!(tick(&mut hearing_wiped_3(&mut view), &view, &[]), None);
}

#[test]
fn an_empty_node_that_falls_silent_is_forgotten() {
    let mut view = leader();
    let mut healing = hearing_wiped_3(&mut view);
    assert_eq!(tick(&mut healing, view.pass(1000), &[2]), None);
}

#[test]
fn a_leader_with_self_healing_off_does_nothing() {
    let mut view = View { self_heal: false, ..leader() };
    assert_eq!(tick(&mut hearing_wiped_3(&mut view), &view, &[2]), None);
}

#[test]
fn an_offer_lapses_when_the_incarnation_that_it_was_to_replace_is_removed() {
    let mut view = leader();
    let mut healing = hearing_wiped_3(&mut view);
    view.commit(&[Change::Demote(NodeId(3))]);
    view.commit(&[Change::Remove(NodeId(3))]);
    let returned = raft_proto::Replica::new(3, 9);
    view.commit(&[Change::Readmit(NodeId(3)), Change::AddLearner(returned, address(3))]);
    assert_eq!(tick(&mut healing, &view, &[2]), None);
}
