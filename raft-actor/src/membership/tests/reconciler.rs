//! The reconciler with its planner.

use raft_net::LocalNetwork;
use raft_proto::{Change, Index, NodeId, Refusal, Term};

use crate::control::{Goal, Reach, Verdict};
use crate::membership::ReconcileAction::{self, Answer, HandOver, Probe, Propose};
use crate::membership::Reconciler;
use crate::test_support::*;
use crate::view::View;

const REQUEST: u64 = 9;

struct Leader {
    view: View,
    reconciler: Reconciler,
}

impl Leader {
    fn new() -> Leader {
        let view = leader();
        Leader { reconciler: Reconciler::new(view.now, COMMIT), view }
    }

    fn send(&mut self, reach: Reach, answering: &[u64]) -> Option<ReconcileAction> {
        let peers = peers_hearing(self.view.pass(1), answering.iter().copied());
        let network = LocalNetwork::new().endpoint(address(1));
        self.reconciler.on_request(&self.view, &peers, Some(&network), &reach)
    }

    /// Asks twice, since only the answers that follow a request count for it.
    fn ask(&mut self, goal: &Goal, answering: &[u64]) -> ReconcileAction {
        self.send(reach(goal), &[]);
        self.send(reach(goal), answering).unwrap()
    }

    /// Expects these changes to be the next step, and commits them.
    fn take(&mut self, goal: &Goal, answering: &[u64], changes: &[Change]) {
        assert_eq!(self.ask(goal, answering), Propose(changes.into()));
        assert_is!(self.reconciler.on_step(REQUEST, Ok(())), Verdict::Working(_));
        self.view.commit(changes);
    }
}

fn reach(goal: &Goal) -> Reach {
    Reach { request: REQUEST, term: Term(2), epoch: Index(5), goal: goal.clone() }
}

#[test]
fn a_new_voter_is_probed_then_added_as_a_learner_then_promoted_once_it_has_caught_up() {
    let mut leader = Leader::new();
    let goal = Goal::Member { id: NodeId(4), address: address(4), voter: true };
    let next = leader.ask(&goal, &[2, 3]);
    assert_is!(next, Probe(NodeId(4), at, Verdict::Working(_)) if at == address(4));
    leader.reconciler.on_here(leader.view.now, replica(4), &address(4));
    leader.take(&goal, &[2, 3], &[Change::AddLearner(replica(4), address(4))]);

    leader.view.peer(4).matched = Index(99);
    let next = leader.ask(&goal, &[2, 3, 4]);
    assert_is!(next, Answer(Verdict::Working(why)) if why.contains("catching up"));
    assert!(leader.reconciler.is_promoting(&leader.view, NodeId(4)));
    leader.view.peer(4).matched = COMMIT;
    leader.take(&goal, &[2, 3, 4], &[Change::Promote(NodeId(4))]);
    assert_eq!(leader.ask(&goal, &[2, 3, 4]), Answer(Verdict::Reached));
    assert!(!leader.reconciler.is_promoting(&leader.view, NodeId(4)));
}

#[test]
fn a_voter_is_demoted_before_it_is_removed() {
    let (mut leader, goal) = (Leader::new(), Goal::Gone(NodeId(3)));
    leader.take(&goal, &[2], &[Change::Demote(NodeId(3))]);
    leader.take(&goal, &[2], &[Change::Remove(NodeId(3))]);
    assert_eq!(leader.ask(&goal, &[2]), Answer(Verdict::Reached));
}

#[test]
fn a_change_that_leaves_no_live_quorum_is_refused_and_a_late_copy_too() {
    let (mut leader, goal) = (Leader::new(), Goal::Gone(NodeId(3)));
    let next = leader.ask(&goal, &[3]);
    assert_is!(next, Answer(Verdict::Working(why)) if why.contains("nodes [2]"));
    leader.view.pass(2500);
    assert_is!(leader.ask(&goal, &[3]), Answer(Verdict::Unavailable(_)));
    assert_is!(leader.ask(&goal, &[2, 3]), Answer(Verdict::Unavailable(_)));
}

#[test]
fn a_voter_whose_disk_is_stalled_is_not_relied_on() {
    let mut leader = Leader::new();
    leader.view.peer(2).live = false;
    let next = leader.ask(&Goal::Gone(NodeId(3)), &[2, 3]);
    assert_is!(next, Answer(Verdict::Working(why)) if why.contains("nodes [2]"));
}

#[test]
fn a_request_for_another_term_or_membership_is_not_acted_on() {
    let (mut leader, reach) = (Leader::new(), reach(&Goal::Gone(NodeId(3))));
    leader.send(reach.clone(), &[]);
    assert_eq!(leader.send(Reach { term: Term(1), ..reach.clone() }, &[2]), None);
    assert_is!(
        leader.send(Reach { epoch: Index(4), ..reach.clone() }, &[2]),
        Some(Answer(Verdict::Working(_)))
    );
    assert_is!(leader.send(reach, &[2]), Some(Propose(_)));
}

#[test]
fn a_request_is_abandoned_and_not_refused_once_a_step_has_been_taken() {
    let invalid = || Err(Refusal::Invalid("no".into()));
    let (mut leader, goal) = (Leader::new(), Goal::Gone(NodeId(3)));
    leader.ask(&goal, &[2]);
    assert_is!(leader.reconciler.on_step(REQUEST, invalid()), Verdict::Refused(_));

    let mut leader = Leader::new();
    leader.take(&goal, &[2], &[Change::Demote(NodeId(3))]);
    assert_is!(leader.reconciler.on_step(REQUEST, invalid()), Verdict::Abandoned(_));
}

#[test]
fn a_second_process_with_a_live_members_id_does_not_displace_it() {
    let (mut leader, goal) = (Leader::new(), Goal::Address(NodeId(3), address(9)));
    leader.ask(&goal, &[2, 3]);
    leader.reconciler.on_here(leader.view.now, wiped(3), &address(9));
    let next = leader.send(reach(&goal), &[2, 3]);
    assert_is!(next, Some(Answer(Verdict::Working(why))) if why.contains("still running"));
    assert_eq!(leader.ask(&goal, &[2]), Propose(vec![Change::SetAddress(NodeId(3), address(9))]));
}

#[test]
fn a_handover_waits_for_a_live_successor_and_is_tried_once() {
    let (mut leader, goal) = (Leader::new(), Goal::Leader(NodeId(2)));
    assert_is!(leader.ask(&goal, &[3]), Answer(Verdict::Working(_)));
    assert_eq!(leader.ask(&goal, &[2]), HandOver(Some(NodeId(2))));
    leader.reconciler.on_step(REQUEST, Ok(()));
    assert_is!(leader.ask(&goal, &[2]), Answer(Verdict::Abandoned(_)));
}
