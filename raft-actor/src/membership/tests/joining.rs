use std::collections::BTreeMap;
use std::time::Duration;

use raft_proto::{Change, Index, Membership, NodeId};

use crate::Config;
use crate::control::{Control, Note, Objection};
use crate::membership::{Founding, Joining};
use crate::peers::Sender;
use crate::test_support::*;
use crate::view::View;

/// The answer of a node that was started at `started`, and lists no founders.
fn answer(view: &View, started: Duration, from: &Sender, listed: bool) -> Control {
    let founding = Founding::new(view.me, BTreeMap::new(), false, &Config::default(), started);
    Joining::answer(view, &founding, from, listed, address(1))
}

fn empty_sender(id: u64) -> Sender {
    Sender { cluster: None, epoch: Index(0), ..sender(id) }
}

/// Node `id`, which has the first membership, and has stored it or not.
fn just_founded(id: u64, durable: bool) -> View {
    let mut view = View { cluster: Some(CLUSTER), ..blank(replica(id)) };
    view.core.membership = voters(Membership::FOUNDING, 1..=3);
    view.core.soft_state.term = Membership::FOUNDING.term;
    view.stored.last = Index(durable.into());
    view
}

#[test]
fn a_follower_greets_only_while_its_leader_is_silent() {
    let (mut joining, mut view) = (Joining::new(&Config::default()), follower(2));
    joining.on_leader_heard(view.now, view.timing.greeting);
    assert!(!joining.greeting_due(view.pass(249)));
    assert!(joining.greeting_due(view.pass(1)));
    assert!(!joining.greeting_due(view.pass(249)));
    assert!(joining.greeting_due(view.pass(1)));
    assert!(!joining.greeting_due(leader().pass(5000)));
}

#[test]
fn an_empty_node_declines_until_it_has_listened() {
    let view = blank(replica(1));
    let declined = Note::Declined { objection: Objection::Listening };
    assert_eq!(answer(&view, view.now, &empty_sender(2), false), declined.into());
    assert_is!(answer(&view, Duration::ZERO, &empty_sender(2), false), Control::Here { .. });
}

#[test]
fn only_a_durable_founding_is_passed_on() {
    let (unsynced, synced) = (just_founded(1, false), just_founded(1, true));
    assert_is!(answer(&unsynced, Duration::ZERO, &empty_sender(2), false), Control::Here { .. });
    assert_eq!(Joining::first_welcomes(&unsynced), []);

    let welcome = Control::Welcome(synced.membership().clone());
    assert_eq!(answer(&synced, Duration::ZERO, &empty_sender(2), false), welcome);
    assert_eq!(Joining::first_welcomes(&synced), [2, 3].map(|id| (NodeId(id), welcome.clone())));
    assert_eq!(Joining::first_welcomes(&just_founded(2, true)), []);
}

#[test]
fn a_founder_that_has_been_wiped_since_it_agreed_is_not_welcomed() {
    let from = Sender { replica: wiped(2), ..empty_sender(2) };
    assert_eq!(Joining::welcome_for(&just_founded(1, true), &from), None);
}

#[test]
fn a_node_that_was_removed_or_replaced_while_it_was_away_is_told() {
    let mut view = leader();
    view.commit(&[Change::Demote(NodeId(2)), Change::Demote(NodeId(3))]);
    view.commit(&[Change::Remove(NodeId(3)), Change::Replace(wiped(2))]);
    let out_of_date = |id| Sender { epoch: Index(1), ..sender(id) };
    assert_eq!(answer(&view, Duration::ZERO, &out_of_date(3), true), Control::Removed);
    assert_eq!(answer(&view, Duration::ZERO, &out_of_date(2), true), Control::Replaced);
    // With the newer membership, it may be the sender that is right.
    for id in [2, 3] {
        let ahead = Sender { epoch: Index(9), ..sender(id) };
        assert_is!(answer(&view, Duration::ZERO, &ahead, true), Control::Here { .. });
    }
}

#[test]
fn with_leases_the_founder_campaigns_as_soon_as_the_founding_is_durable() {
    let mut config = Config::default();
    config.raft.lease_reads = true;
    let (mut joining, mut view) = (Joining::new(&config), just_founded(1, true));
    assert!(!joining.campaign_due(&view));
    joining.on_founded(view.now);
    assert!(!joining.campaign_due(&just_founded(1, false)));
    assert!(joining.campaign_due(&view));
    assert!(!joining.campaign_due(view.pass(99)));
    assert!(joining.campaign_due(view.pass(1)));
}
