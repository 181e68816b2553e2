use raft_proto::{Change, NodeId};

use crate::attributes::set_last_move;
use crate::hosted::Placement;
use crate::membership::{Reconciler, RelocateAction, Relocation, host_address};
use crate::test_support::*;
use crate::view::View;

fn towards(hosts: [u64; 3], number: u64) -> Placement {
    Placement { hosts: hosts.map(NodeId).into(), moving: Some(number), leaving: Vec::new() }
}

/// What the leader does a moment later, while the hosts 2 to 4 answer it.
fn tick(relocation: &mut Relocation, view: &mut View, to: &Placement) -> Option<RelocateAction> {
    let (peers, network) =
        (peers_hearing(view.pass(100), 2..=4), raft_net::LocalNetwork::new().endpoint("a"));
    let planner = Reconciler::new(view.now, COMMIT).planner(view, &peers);
    relocation.tick(view, &planner.with_network(Some(&network)).readmitting(), to)
}

#[test]
fn a_new_host_gets_its_vote_before_an_old_one_loses_it_and_every_step_names_the_move() {
    let (mut relocation, mut view, to) = (Relocation::default(), leader(), towards([1, 2, 4], 7));
    let greeting = RelocateAction::Greet(vec![(NodeId(4), host_address(NodeId(4)))]);
    assert_eq!(tick(&mut relocation, &mut view, &to), Some(greeting));
    relocation.on_here(view.now, replica(4), &host_address(NodeId(4)));

    let add = Change::AddLearner(replica(4), host_address(NodeId(4)));
    for step in
        [add, Change::Promote(NodeId(4)), Change::Demote(NodeId(3)), Change::Remove(NodeId(3))]
    {
        assert_eq!(Relocation::arrived(&view, &to), None);
        let changes = vec![step, set_last_move(7)];
        assert_eq!(
            tick(&mut relocation, &mut view, &to),
            Some(RelocateAction::Propose(changes.clone()))
        );
        view.commit(&changes);
        view.peer(4).matched = COMMIT;
    }
    assert_eq!(Relocation::arrived(&view, &to), Some(7));
    assert_eq!(tick(&mut relocation, &mut view, &to), None);
    view.core.settled = false;
    assert_eq!(Relocation::arrived(&view, &to), None);
}

#[test]
fn a_leader_that_knows_only_of_an_earlier_move_does_nothing() {
    let mut view = leader();
    view.commit(&[set_last_move(8)]);
    for earlier in [towards([1, 2, 4], 7), towards([1, 2, 3], 7)] {
        assert_eq!(tick(&mut Relocation::default(), &mut view, &earlier), None);
        assert!(
            !Relocation::is_under_way(&view, &earlier)
                && Relocation::arrived(&view, &earlier).is_none()
        );
    }
}

#[test]
fn a_move_that_is_called_off_before_any_step_is_still_recorded() {
    let (mut view, back) = (leader(), towards([1, 2, 3], 9));
    assert_eq!(Relocation::arrived(&view, &back), None);
    let recorded = RelocateAction::Propose(vec![set_last_move(9)]);
    assert_eq!(tick(&mut Relocation::default(), &mut view, &back), Some(recorded));
}
