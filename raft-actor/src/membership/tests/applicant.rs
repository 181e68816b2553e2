use raft_proto::Index;

use crate::control::Note;
use crate::membership::{Applicant, Dismissal};
use crate::peers::AddressList;
use crate::test_support::*;
use crate::view::View;

fn applicant(join: bool) -> Applicant {
    Applicant::new(join, &AddressList::from([1, 2, 9].map(|id| (id.into(), address(id)))))
}

/// Node 3 has just started, and its own membership, at epoch 5, lists it.
fn restarted() -> View {
    follower(3).without_leader()
}

#[test]
fn a_member_with_an_older_membership_is_not_believed() {
    for join in [false, true] {
        assert_eq!(applicant(join).on_dismissed(&restarted(), Index(4)), Dismissal::Ignore);
        // This one is catching up, so only its leader's epoch shows that it is in.
        let (mut learner, view) = (applicant(join), View { me: wiped(3), ..follower(3) });
        learner.on_leader_heard(Index(9));
        learner.on_read_confirmed();
        assert_eq!(learner.on_dismissed(&view, Index(8)), Dismissal::Ignore);
        assert_eq!(learner.on_dismissed(&view, Index(9)), Dismissal::Stop);
    }
}

#[test]
fn an_incarnation_that_was_a_member_never_applies_and_its_successor_does_once_it_is_durable() {
    assert_eq!(applicant(false).on_dismissed(&restarted(), Index(6)), Dismissal::Stop);
    let (mut node, mut view) = (applicant(true), restarted());
    assert_eq!(node.on_answer(&view, &sender(1)), None);
    // A heartbeat from before its removal does not show that this run was a member.
    node.on_leader_heard(Index(5));
    assert_eq!(node.on_dismissed(&view, Index(6)), Dismissal::Renew);
    view.me = wiped(3);
    assert_eq!(node.on_dismissed(&view, Index(6)), Dismissal::Ignore);
    assert_eq!(node.on_answer(&view, &sender(1)), None);
    view.stored.identity.replica = view.me;
    assert_eq!(node.on_answer(&view, &sender(1)), Some(Note::Join { epoch: Index(5) }));
    node.on_leader_heard(Index(7));
    assert_eq!(node.on_answer(&view, &sender(1)), None);
    assert_eq!(node.on_dismissed(&view, Index(8)), Dismissal::Stop);
}

#[test]
fn only_a_node_with_no_vote_renews_because_another_incarnation_is_sought() {
    let unlisted = View { me: wiped(3), ..restarted() };
    assert!(!applicant(true).on_misaddressed(&restarted()));
    assert!(!applicant(false).on_misaddressed(&unlisted));
    assert!(applicant(true).on_misaddressed(&unlisted));
}

#[test]
fn a_leader_calls_the_founders_that_are_no_members() {
    assert_eq!(applicant(true).calls_due(&leader()), [(9.into(), address(9))]);
    assert_eq!(applicant(true).calls_due(&follower(2)), []);
    assert_eq!(applicant(false).calls_due(&leader()), []);
}

#[test]
fn a_read_of_the_former_incarnation_does_not_make_the_new_one_a_member() {
    let (mut node, mut view) = (applicant(true), restarted());
    assert_eq!(node.on_dismissed(&view, Index(6)), Dismissal::Renew);
    view.me = wiped(3);
    node.on_read_confirmed();
    assert_eq!(node.on_dismissed(&view, Index(6)), Dismissal::Ignore);
}

#[test]
fn a_node_with_no_leader_greets_whoever_has_greeted_it() {
    let (mut node, view) = (applicant(true), restarted());
    node.on_greeted(&view, 7.into(), &address(7));
    assert_eq!(node.contacts(&view), [(7.into(), address(7))]);
    assert_eq!(node.contacts(&follower(3)), []);
}

#[test]
fn a_stray_copy_of_the_leader_does_not_displace_the_referral_to_it() {
    let (mut node, view) = (applicant(true), restarted());
    node.on_referred(&view, 7.into(), &address(7));
    node.on_greeted(&view, 7.into(), &address(70));
    assert!(node.contacts(&view).contains(&(7.into(), address(7))));
}
