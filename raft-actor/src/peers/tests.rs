use bytes::Bytes;
use raft_net::{Body, Packet};
use raft_proto::{Change, ClusterId, Index};

use super::*;
use crate::Event;
use crate::control::Note;
use crate::test_support::*;

#[test]
fn a_packet_for_another_node_or_cluster_is_refused() {
    let mut packet = Packet::new(replica(1), address(1), NodeId(2), Body::Control(Bytes::new()));
    packet.cluster = Some(CLUSTER);
    assert_eq!(why_refused(&packet, NodeId(2), Some(CLUSTER)), None);
    assert_eq!(why_refused(&packet, NodeId(2), None), None);
    assert!(why_refused(&packet, NodeId(3), Some(CLUSTER)).unwrap().contains("wants node 2"));
    assert!(why_refused(&packet, NodeId(2), Some(ClusterId(1))).unwrap().contains("belongs to"));
}

#[test]
fn a_peer_that_keeps_being_refused_is_reported_now_and_then() {
    let mut refusals = Refusals::default();
    let reported =
        [0, 9999, 10_000].map(|at| refusals.record(ms(at), NodeId(2), "why".into()).is_some());
    assert_eq!(reported, [true, false, true]);
    assert_eq!(refusals.describe(ms(29_999)), "; node 2 is refused: why");
    assert_eq!(refusals.describe(ms(30_000)), "");
}

#[test]
fn a_node_that_lags_can_answer_a_leader_that_it_has_never_heard_of() {
    let (view, mut addresses) = (follower(2), Addresses::default());
    assert_eq!(addresses.route(view.membership(), replica(4)), None);
    addresses.learn(view.membership(), &Sender { epoch: Index(9), ..sender(4) }, false);
    assert_eq!(addresses.route(view.membership(), replica(4)), Some(&address(4)));
    assert_eq!(addresses.route(view.membership(), wiped(4)), None);
}

#[test]
fn a_member_that_calls_from_elsewhere_is_still_sent_to_at_its_recorded_address() {
    let (view, mut addresses) = (follower(2), Addresses::default());
    addresses.learn(view.membership(), &Sender { address: address(9), ..sender(3) }, false);
    assert_eq!(addresses.route(view.membership(), replica(3)), Some(&address(3)));
    addresses.set_lists([].into(), [(NodeId(3), address(8))].into());
    assert_eq!(addresses.route(view.membership(), replica(3)), Some(&address(8)));
}

#[test]
fn the_form_of_a_membership_rises_only_once_every_member_has_announced_it() {
    let (mut view, mut versions) = (leader(), Versions::default());
    let set = [Change::SetAttribute(None, 1, "x".into())];
    versions.on_announced(replica(3), 2);
    let refusal = versions.check_change(view.me, view.membership(), &set).unwrap_err();
    assert!(refusal.to_string().contains("nodes [2] have not"), "{refusal}");
    versions.on_announced(replica(2), 2);
    assert_eq!(versions.check_change(view.me, view.membership(), &set), Ok(()));

    // A member that is down has announced nothing to a new leader.
    view.commit(&set);
    let demote = [Change::Demote(NodeId(2))];
    assert_eq!(Versions::default().check_change(view.me, view.membership(), &demote), Ok(()));
}

#[test]
fn a_leader_reports_a_silent_member_once_and_tells_its_followers() {
    let mut view = leader();
    let mut liveness = peers_hearing(&view, [2, 3]).liveness;
    liveness.on_answer(view.pass(999).now, leader().membership(), replica(2));
    liveness.on_answer(view.now, view.membership(), wiped(3));
    assert_is!(&liveness.tick(&view)[..], []);
    assert_is!(&liveness.tick(view.pass(1))[..], [Event::PeerUnreachable { peer: NodeId(3) }]);
    assert_is!(&liveness.tick(&view)[..], []);
    assert_eq!(liveness.list_due(&view), Some(Note::Unreachable { members: vec![NodeId(3)] }));
    assert_eq!(liveness.list_due(&view), None);
    let back = liveness.on_answer(view.now, view.membership(), replica(3));
    assert_is!(back, Some(Event::PeerReachable { peer: NodeId(3) }));
}

#[test]
fn a_follower_goes_by_its_leaders_list_while_that_is_fresh() {
    let (mut view, mut liveness) = (follower(2), Liveness::default());
    assert_is!(&liveness.tick(&view)[..], []);
    liveness.on_list(&view, NodeId(3), vec![NodeId(1)]);
    assert_eq!(liveness.unreachable(&view), []);
    liveness.on_list(&view, NodeId(1), vec![NodeId(3)]);
    assert_eq!(liveness.unreachable(view.pass(1999)), [NodeId(3)]);
    assert_eq!(liveness.unreachable(view.pass(1)), []);
}

#[test]
fn greetings_from_elsewhere_while_the_member_answers_show_a_copy() {
    let (mut view, mut copies) = (leader(), Copies::default());
    let copy = Sender { address: address(9), ..sender(3) };
    let mut greet = |from: &Sender, after| {
        let peers = peers_hearing(view.pass(after), [3]);
        copies.on_greeting(&view, from, &peers.addresses, &peers.liveness)
    };
    assert_eq!([greet(&copy, 0), greet(&copy, 499), greet(&sender(3), 1)], [None, None, None]);
    assert!(greet(&copy, 0).unwrap().contains("a second process"));
    let peers = Peers { copies, ..peers_hearing(&view, [3]) };
    assert!(peers.has_copy_at(&view, NodeId(3), &address(9)));
    assert!(!peers.has_copy_at(&view, NodeId(3), &address(3)));
}

#[test]
fn a_former_incarnation_that_calls_does_not_speak_for_its_id() {
    let (view, mut addresses) = (follower(2), Addresses::default());
    for (epoch, speaks) in [(4, replica(3)), (6, wiped(3))] {
        let caller = Sender { replica: wiped(3), epoch: epoch.into(), ..sender(3) };
        addresses.learn(view.membership(), &caller, false);
        assert_eq!(addresses.replica(view.membership(), 3.into()), Some(speaks));
    }
}
