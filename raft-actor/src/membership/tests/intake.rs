use raft_net::LocalNetwork;
use raft_proto::{Change, Index, NodeId};

use crate::attributes::set_app_version;
use crate::control::{Note, Profile};
use crate::membership::{IntakeAction, on_join};
use crate::peers::Peers;
use crate::test_support::*;
use crate::view::View;

/// What a node does when node 4 asks to join, having answered a greeting at this host or at none.
fn asked(view: &View, answered_at: Option<u64>, epoch: u64) -> Option<IntakeAction> {
    let mut peers = Peers::default();
    peers.versions.on_announced(replica(4), 2);
    if let Some(host) = answered_at {
        peers.profiles.on_answer(view.now, replica(4), address(host), Profile::default());
    }
    on_join(view, &peers, &LocalNetwork::new().endpoint("any"), true, &sender(4), Index(epoch))
}

#[test]
fn a_node_is_added_as_an_aspiring_learner_once_it_has_answered_at_its_address() {
    let mut view = leader();
    assert_eq!(asked(&view, None, 5), Some(IntakeAction::Probe));
    assert_eq!(asked(&view, Some(9), 5), Some(IntakeAction::Probe));
    let Some(IntakeAction::Propose(changes)) = asked(&view, Some(4), 5) else { panic!() };
    view.commit(&changes);
    assert!(view.membership().member(NodeId(4)).unwrap().aspiring);
    assert_eq!(asked(&view, Some(4), 5), None);

    view.commit(&[Change::Remove(NodeId(4))]);
    view.commit(&changes);
    assert!(view.membership().retired().is_empty());
}

#[test]
fn a_request_that_was_made_under_another_membership_is_dropped() {
    assert_eq!(asked(&leader(), Some(4), 4), None);
}

#[test]
fn a_follower_refers_to_its_leader() {
    let referral = Note::Referred { leader: NodeId(1), address: address(1) };
    assert_eq!(asked(&follower(2), None, 5), Some(IntakeAction::Answer(referral)));
    assert_eq!(asked(&follower(2).without_leader(), None, 5), None);
}

#[test]
fn a_node_below_the_clusters_version_is_refused() {
    let mut view = leader();
    view.commit(&[set_app_version(None, 1)]);
    assert_is!(
        asked(&view, Some(4), 5),
        Some(IntakeAction::Answer(Note::JoinRefused { reason })) if reason.contains("newer binary")
    );
}
