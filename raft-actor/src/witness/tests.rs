use raft_proto::{Change, Entry, Index, LogId, NodeId, Payload};

use super::*;
use crate::control::Note;
use crate::test_support::*;
use crate::view::View;

const ENTRY_BYTES: u64 = 100;

/// It has counted the usual log, and allows a full voter to lack twenty entries.
fn retention() -> Retention {
    let payload = Payload::Command(vec![0; ENTRY_BYTES as usize - Entry::OVERHEAD].into());
    let entry = |index| Entry { id: LogId::new(2, index), payload: payload.clone() };
    let mut retention = Retention::new(false, Backlog::new(20 * ENTRY_BYTES));
    retention.on_committed(&Vec::from_iter((1..=COMMIT.0).map(entry)));
    retention
}

/// Node 3 is a witness.
fn with_witness(mut view: View) -> View {
    view.commit(&Kind::Witness.record(view.membership(), NodeId(3)));
    view
}

#[test]
fn the_floor_passes_neither_a_full_voter_nor_a_learner_that_could_be_promoted() {
    let (mut view, mut retention) = (with_witness(leader()), retention());
    assert_eq!(retention.limit_of_cuts(&view), Index(0));
    assert_eq!(retention.limit_of_cuts(&leader()), Index(u64::MAX));
    let mut floor = |view: &View, caught_up| {
        retention.tick(view, Index(caught_up));
        retention.limit_of_cuts(view).0
    };
    (view.peer(2).matched, view.peer(3).matched) = (Index(90), Index(5));
    assert_eq!([floor(&view, 85), floor(&view, 95)], [85, 90]);
    (view.peer(2).matched, view.core.durable) = (COMMIT, Index(92));
    assert_eq!(floor(&view, 95), 92);
    (view.core.durable, view.core.settled) = (COMMIT, false);
    assert_eq!(floor(&view, 95), 92);
}

#[test]
fn at_the_limit_every_member_refuses_until_the_voter_is_back_or_removed() {
    let remedies: [fn(&mut View); 2] =
        [|view| view.peer(2).matched = Index(81), |view| view.commit(&[Change::Demote(NodeId(2))])];
    for remedy in remedies {
        let (mut view, mut leading, mut following) =
            (with_witness(leader()), retention(), retention());
        let mut tell = |view: &View| {
            let Some(Note::Floor { floor, base, refusal }) = leading.tick(view, COMMIT) else {
                panic!()
            };
            following.on_floor(&follower(2), NodeId(1), (floor, base), refusal);
            following.refusal().map(str::to_owned)
        };
        view.peer(2).matched = Index(80);
        assert!(tell(&view).unwrap().contains("the log that node 2 lacks"));
        remedy(&mut view);
        assert_eq!(tell(&view), None);
    }
}

#[test]
fn a_new_leader_refuses_nothing_before_its_followers_can_have_answered() {
    let (mut view, mut retention) = (with_witness(leader()), retention());
    (view.leader_since, view.peer(2).matched) = (view.now, Index(0));
    retention.tick(view.pass(999), COMMIT);
    assert!(retention.refusal().is_none() && !retention.is_overrun());
    retention.tick(view.pass(1), COMMIT);
    assert!(retention.refusal().is_some() && retention.is_overrun());
}

#[test]
fn only_the_leader_can_raise_the_floor() {
    let (view, mut retention) = (with_witness(follower(2)), retention());
    retention.on_floor(&view, NodeId(3), (COMMIT, COMMIT), None);
    assert_eq!(retention.limit_of_cuts(&view), Index(0));
}
