use raft_proto::{Address, Change, NodeId};

use crate::membership::Moves;
use crate::test_support::*;
use crate::view::View;

/// With overrides that put each of these members at the address of another number.
fn moves(view: &View, list: &[(u64, u64)]) -> Moves {
    let list = list.iter().map(|(id, at)| (NodeId(*id), address(*at))).collect();
    Moves::new(list, view.timing, view.now)
}

fn plan(moves: &Moves, view: &View) -> Option<Vec<Change>> {
    moves.plan(view, &peers_hearing(view, []))
}

#[test]
fn an_override_is_announced_until_the_membership_has_it() {
    let mut view = follower(2);
    let mut moves = moves(&view, &[(2, 2), (3, 9), (4, 4)]);
    assert_eq!(moves.tick(&view), Some(vec![(NodeId(3), address(9))]));
    assert_eq!(moves.tick(view.pass(249)), None);
    assert!(moves.tick(view.pass(1)).is_some());
    view.commit(&[Change::SetAddress(NodeId(3), address(9))]);
    assert_eq!(moves.tick(view.pass(250)), None);
}

#[test]
fn a_claim_is_recorded_only_once_the_member_has_answered_there() {
    let mut view = leader();
    let mut moves = moves(&view, &[]);
    assert!(!moves.on_claim(&follower(2), &address(2), NodeId(3), &address(9)));
    assert!(moves.on_claim(&view, &address(1), NodeId(3), &address(9)));
    moves.on_answer(view.now, NodeId(3), &address(3));
    assert_eq!(plan(&moves, &view), None);
    moves.on_answer(view.now, NodeId(3), &address(9));
    view.commit(&plan(&moves, &view).unwrap());
    assert_eq!(view.membership().member(NodeId(3)).unwrap().address, address(9));
    assert_eq!(plan(&moves, &view), None);
}

#[test]
fn members_that_have_swapped_addresses_are_recorded_together_even_if_one_is_silent() {
    let mut view = leader();
    let mut moves = moves(&view, &[]);
    moves.on_claim(&view, &address(1), NodeId(2), &address(3));
    moves.on_claim(&view, &address(1), NodeId(3), &address(2));
    moves.on_answer(view.now, NodeId(2), &address(3));
    view.commit(&plan(&moves, &view).unwrap());
    let recorded = view.membership().members().map(|(_, member)| member.address.clone());
    assert_eq!(Vec::from_iter(recorded), [1, 3, 2].map(address));
}

#[test]
fn a_silent_override_ends_if_the_member_keeps_calling_from_its_recorded_address() {
    let view = follower(2);
    let mut moves = moves(&view, &[(3, 9)]);
    assert_eq!(moves.warning(view.now + ms(1999), NodeId(3)), None);
    assert!(moves.warning(view.now + ms(2000), NodeId(3)).is_some());
    let mut calls =
        |at| moves.on_call(view.now + ms(at), view.membership(), NodeId(3), &address(3));
    assert_eq!([0, 1999, 2000, 2999, 3000].map(&mut calls), [false, false, false, false, true]);
    assert!(moves.overrides().is_empty());
}

#[test]
fn an_override_does_not_undo_a_later_move() {
    let (before, mut after) = (follower(2), follower(2));
    let mut moves = moves(&before, &[(3, 3)]);
    after.commit(&[Change::SetAddress(NodeId(3), address(9))]);
    moves.on_membership(before.membership(), after.membership());
    assert!(moves.overrides().is_empty());
}

#[test]
fn a_leader_that_is_recorded_with_no_address_records_its_own() {
    let mut view = leader();
    view.commit(&[Change::SetAddress(NodeId(1), Address::default())]);
    assert_eq!(
        plan(&moves(&view, &[]), &view),
        Some(vec![Change::SetAddress(NodeId(1), address(1))])
    );
}
