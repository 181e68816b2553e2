//! Membership changes. Each is in force on a node from when that node knows it to be committed.

use crate::harness::Change::{Demote, LeaveJoint, Promote, Remove, Replace, StayJoint};
use crate::harness::*;

/// Three voters and the learner D, committed through index 4.
fn with_learner() -> Cluster {
    let mut c = Cluster::of(3);
    c.join(D);
    c
}

fn changes_committed(c: &Cluster) -> usize {
    c.oracle.committed.iter().filter(|e| matches!(e.payload, Payload::Membership(_))).count()
}

fn is_joint(c: &Cluster, id: NodeId) -> bool {
    c.node(id).membership().is_joint()
}

#[track_caller]
fn assert_invalid(result: Result<Index, Refusal>, cause: &str) {
    assert!(matches!(&result, Err(Refusal::Invalid(why)) if why.contains(cause)), "{result:?}");
}

#[test]
fn a_learner_gets_the_log_but_counts_for_nothing() {
    let mut c = with_learner();
    c.propose(A, "x");
    assert_eq!((c.role(D), c.applied(D)), (Role::Learner, vec!["x"]));
    c.isolate(B);
    c.isolate(C);
    c.propose(A, "y");
    c.run(TIMEOUT);
    assert_eq!((c.applied(A), c.leader()), (vec!["x"], None));
}

#[test]
fn a_joint_membership_needs_both_majorities_to_commit_and_to_elect() {
    for absent in [[B, C], [D, E]] {
        let mut c = with_learner();
        c.join(E);
        c.change(A, &[Demote(B), Demote(C), Promote(D), Promote(E), StayJoint]).unwrap();
        absent.into_iter().for_each(|id| c[id].crash());
        c.propose(A, "x");
        c.run(4 * TIMEOUT);
        assert_eq!((c.applied(A), c.leader()), (vec![], None));
        c.restart(absent[0]);
        c.run_until(|c| c.applied(A) == ["x"]);
    }
}

#[test]
fn a_stalled_state_machine_does_not_leave_a_node_campaigning_under_an_old_membership() {
    let mut c = Cluster::with(3, |config| config.max_unapplied_bytes = 1);
    c[C].slow_apply = true;
    c.join(D);
    c.join(E);
    c.change(A, &[Promote(D)]).unwrap();
    c.change(A, &[Promote(E)]).unwrap();
    assert_eq!((c[C].handed, c.voters(C)), (Index(3), vec![A, B, C, D, E]));
    [B, D, E].into_iter().for_each(|id| c.isolate(id));
    c.restart(A);
    c.campaign(C);
    assert_eq!(c.role(C), Role::PreCandidate);
}

#[test]
fn recovery_takes_the_earlier_of_two_stored_changes_as_committed() {
    let mut c = with_learner();
    c.intercept(|e| e.to.id == C && reveals_commit(e, 7));
    c.change(A, &[Promote(D)]).unwrap();
    assert_eq!(c[C].disk.last().index, Index(7));
    c[C].disk.hard_state.commit = Index(1);
    c.restart(C);
    assert_eq!((c.commit(C), is_joint(&c, C)), (Index(5), true));
}

#[test]
fn a_candidate_that_learns_of_a_change_stands_down() {
    let mut c = with_learner();
    c.intercept(|e| e.to.id == C && reveals_commit(e, 5));
    c.change(A, &[Promote(D), StayJoint]).unwrap();
    c[A].crash();
    c.campaign(C);
    assert_eq!((c.role(C), is_joint(&c, C)), (Role::Follower, true));
}

#[test]
fn an_isolated_leader_cannot_shrink_the_cluster_to_itself() {
    let mut c = Cluster::of(3);
    c.isolate(A);
    c.change(A, &[Demote(B), Demote(C)]).unwrap();
    assert_eq!(c.change(A, &[Demote(C)]), Err(Refusal::ChangePending));
    c.propose(A, "x");
    assert_eq!((c.commit(A), c.voters(A)), (Index(2), vec![A, B, C]));
    c.elect(B);
    c.heal();
    c.rest();
    assert_eq!((changes_committed(&c), c.voters(A)), (1, vec![A, B, C]));
}

#[test]
fn the_second_of_two_simultaneous_changes_is_refused_aloud() {
    let mut c = Cluster::of(3);
    c.call(A, |node, _| node.propose_conf_change(&[add_learner(D)])).unwrap();
    assert_eq!(c.change(A, &[add_learner(E)]), Err(Refusal::ChangePending));
    assert_eq!(c.change(B, &[add_learner(E)]), Err(Refusal::NotLeader { leader: A }));
    assert!(c.change(A, &[add_learner(E)]).is_ok());
}

#[test]
fn a_new_leader_takes_no_change_before_it_commits_in_its_own_term() {
    let mut c = Cluster::founded(3, Config::default(), 0);
    c.intercept(carries_entries);
    c.elect(A);
    assert_eq!(c.change(A, &[add_learner(D)]), Err(Refusal::ChangePending));
}

#[test]
fn the_next_change_is_accepted_the_moment_that_the_last_is_reported_settled() {
    let mut c = with_learner();
    c.act(A, |node, _| node.propose_conf_change(&[Promote(D)])).unwrap();
    while !c.status(A).settled {
        c.up().into_iter().for_each(|id| c.drive(id));
        let next = c.wire.pop_front().expect("the change is still under way");
        c.transmit(next, false);
    }
    assert_eq!(c.change(A, &[add_learner(E)]), Ok(Index(9)));
}

#[test]
fn a_promoted_learner_votes_before_it_knows_of_its_promotion() {
    let mut c = Cluster::of(3);
    c.join(D);
    c.isolate(D);
    c.change(A, &[Promote(D), Demote(C)]).unwrap();
    c[A].crash();
    c[C].crash();
    c.heal();
    assert_eq!(c.role(D), Role::Learner);
    c.elect(B);
    assert_eq!(c.role(D), Role::Follower);
}

#[test]
fn votes_carry_the_commit_from_the_node_that_knows_it_to_the_longest_log() {
    let mut c = with_learner();
    c[B].crash();
    c.intercept(|e| match e.to.id {
        C => matches!(e.message, Message::Append { prev, .. } if prev.index >= Index(5)),
        _ => reveals_commit(e, 5),
    });
    c.act(A, |node, _| node.propose_conf_change(&[Demote(C), Promote(D)])).unwrap();
    c.propose(A, "x");
    c.run(HEARTBEAT);
    c[A].crash();
    c.release();
    assert!(is_joint(&c, C) && c.role(D) == Role::Learner);
    assert!(c.status(D).last > c.status(C).last);
    c.restart(B);
    c.run_until(|c| c.leader() == Some(D));
}

#[test]
fn a_leader_that_demotes_itself_stays_until_the_others_know_and_then_hands_over() {
    let mut c = Cluster::of(2);
    c.intercept(|e| reveals_commit(e, 5));
    c.change(A, &[Demote(A)]).unwrap();
    c.run(3 * TICK);
    assert_eq!((c.voters(A), is_joint(&c, A), is_joint(&c, B)), (vec![B], false, true));
    assert_eq!((c.role(A), c.status(A).transfer), (Role::Leader, None));
    let held = c.release();
    c.deliver_all(held);
    assert_eq!(c.change(A, &[Remove(A)]), Err(Refusal::ChangePending));
    c.run(TICK);
    assert_eq!((c.leader(), c.role(A)), (Some(B), Role::Learner));
    c[A].crash();
    c.change(B, &[Remove(A)]).unwrap();
    assert!(c.status(B).settled);
}

#[test]
fn a_voter_is_removed_only_after_a_quorum_has_stored_its_demotion() {
    let mut c = Cluster::of(2);
    assert_invalid(c.change(A, &[Remove(B)]), "demote it first");
    assert_invalid(c.change(A, &[Demote(B), Remove(B)]), "demote it first");
    c.change(A, &[Demote(B)]).unwrap();
    c.change(A, &[Remove(B)]).unwrap();
    c[B].crash();
    c.restart(A);
    assert_eq!(c.role(A), Role::Leader);
}

#[test]
fn an_outgoing_voter_still_helps_those_who_do_not_know_that_it_has_left() {
    let mut c = with_learner();
    c.intercept(|e| e.to.id != C && reveals_commit(e, 7));
    c.change(A, &[Demote(C), Promote(D)]).unwrap();
    c[A].crash();
    c.release();
    assert!(c.role(C) == Role::Learner && is_joint(&c, B) && is_joint(&c, D));
    c.run_until(|c| c.leader().is_some());
    assert!(!is_joint(&c, B));
}

#[test]
fn a_promotion_is_settled_only_once_the_new_voters_can_do_without_the_leader() {
    let mut c = Cluster::of(2);
    c.join(C);
    c.intercept(|e| reveals_commit(e, 7));
    c.change(A, &[Promote(C)]).unwrap();
    assert_eq!((is_joint(&c, A), c.status(A).settled), (false, false));
    let held = c.release();
    c.deliver_all(held);
    assert!(c.status(A).settled);
    c[A].crash();
    c.restart(B);
    c.restart(C);
    c.elect(B);
}

#[test]
fn a_new_voter_has_one_timeout_of_grace() {
    let mut c = Cluster::of(1);
    c.join(B);
    c.isolate(B);
    c.run(2 * TIMEOUT);
    c.change(A, &[Promote(B)]).unwrap();
    assert_eq!(c.run_until(|c| c.role(A) != Role::Leader), TIMEOUT);
}

#[test]
fn a_successor_leaves_the_joint_membership_that_it_inherits() {
    let mut c = with_learner();
    c.intercept(|e| matches!(e.message, Message::Append { prev, .. } if prev.index >= Index(6)));
    c.change(A, &[Promote(D)]).unwrap();
    c[A].crash();
    c.release();
    assert!(is_joint(&c, B));
    c.elect(B);
    assert_eq!((is_joint(&c, C), c.voters(C)), (false, vec![A, B, C, D]));
}

#[test]
fn a_joint_membership_is_left_once_with_no_tick_even_when_the_log_is_full() {
    let mut c = Cluster::with(3, |config| config.max_uncommitted_bytes = 300);
    c.call(A, |node, _| node.propose_conf_change(&[Demote(C)])).unwrap();
    for _ in 0..50 {
        while c.offer(A, &c.fresh_command()).is_ok() {}
        c.drive(A);
        let next = c.wire.pop_front().unwrap();
        c.deliver(next);
    }
    assert_eq!((is_joint(&c, B), changes_committed(&c)), (false, 3));
}

#[test]
fn a_joint_membership_is_left_after_a_failed_transfer() {
    let mut c = with_learner();
    c[B].crash();
    c.call(A, |node, _| node.propose_conf_change(&[Promote(D)])).unwrap();
    c.transfer(A, Some(B)).unwrap();
    assert_eq!((is_joint(&c, A), c.status(A).settled), (true, false));
    assert_eq!(c.run_until(|c| !is_joint(c, C)), TIMEOUT);
}

#[test]
fn a_joint_membership_can_be_kept_across_leaders_and_left_by_hand() {
    let mut c = with_learner();
    c.change(A, &[Promote(D), StayJoint]).unwrap();
    c.transfer(A, Some(B)).unwrap();
    c.run(TIMEOUT);
    assert!(is_joint(&c, B) && c.status(B).settled);
    for other in [&[][..], &[Demote(D)], &[LeaveJoint, Demote(D)]] {
        assert_eq!(c.change(B, other), Err(Refusal::ChangePending));
    }
    c.change(B, &[LeaveJoint]).unwrap();
    assert!(!is_joint(&c, D));
}

#[test]
fn an_invalid_change_is_refused_before_it_reaches_the_log() {
    let mut c = with_learner();
    let long = "x".repeat(Address::MAX_LEN + 1).into();
    for (changes, cause) in [
        (vec![Demote(A), Demote(B), Demote(C)], "no voter"),
        (vec![Promote(D), Promote(E)], "not a member"),
        (vec![add_learner(B)], "already a member"),
        (vec![Change::AddLearner(replica(E), address(A))], "already the address"),
        (vec![Change::SetAddress(B, long)], "at most 512 bytes"),
        (vec![Replace(Replica::new(B, 1))], "demote it first"),
        (vec![LeaveJoint], "not joint"),
        ((5..300).map(|id| add_learner(NodeId(id))).collect(), "at most 256 members"),
    ] {
        assert_invalid(c.change(A, &changes), cause);
    }
    assert_eq!(c.status(A).last.index, Index(4));
}

#[test]
fn a_change_is_checked_against_the_membership_that_an_earlier_leader_left() {
    let mut c = with_learner();
    c.intercept(|e| reveals_commit(e, 5));
    c.change(A, &[Remove(D)]).unwrap();
    c[A].crash();
    c.release();
    assert!(c.node(B).membership().member(D).is_some());
    c.elect(B);
    assert_invalid(c.change(B, &[Promote(D)]), "not a member");
}

#[test]
fn a_new_address_changes_nothing_else() {
    let mut c = with_learner();
    c.change(A, &[Change::SetAspiring(D, true)]).unwrap();
    c.change(A, &[Change::SetAddress(D, "moved".into())]).unwrap();
    let membership = c.node(B).membership();
    let member = membership.member(D).unwrap();
    assert_eq!((member.address.as_str(), member.aspiring), ("moved", true));
    assert_eq!(membership.learners().collect::<Vec<_>>(), [D]);
}

#[test]
fn a_wiped_node_cannot_vote_in_its_old_name() {
    let mut c = Cluster::of(3);
    c.isolate(C);
    c.propose(A, "x");
    c[A].crash();
    c.wipe(B);
    c.heal();
    c.run(5 * TIMEOUT);
    assert_eq!((c.leader(), c.term(B)), (None, Term(0)));
}

#[test]
fn a_wiped_node_comes_back_as_a_learner_and_then_a_voter() {
    let mut c = Cluster::of(3);
    c.propose(A, "x");
    let reborn = c.wipe(C);
    c.change(A, &[Demote(C)]).unwrap();
    c.change(A, &[Replace(reborn)]).unwrap();
    assert_eq!((c.role(C), c.applied(C)), (Role::Learner, vec!["x"]));
    c.change(A, &[Promote(C)]).unwrap();
    assert_eq!(c.transfer(A, Some(C)), Ok(C));
    assert_eq!(c.leader(), Some(C));
}

#[test]
fn a_new_incarnation_does_not_campaign_on_history_in_which_its_id_was_the_sole_voter() {
    let mut c = Cluster::with(1, |config| config.max_append_bytes = 1);
    c.join(B);
    c.change(A, &[Demote(A), Promote(B)]).unwrap();
    c.run(TICK);
    let reborn = c.wipe(A);
    c.intercept(|e| {
        carries_entries(e)
            && !matches!(e.message, Message::Append { prev, .. } if prev.index == Index(0))
    });
    c.change(B, &[Replace(reborn)]).unwrap();
    c.run(2 * HEARTBEAT);
    c.isolate(A);
    assert_eq!(c.voters(A), [A]);
    c.restart(A);
    c.run(3 * TIMEOUT);
    assert_eq!((c.role(A), c.term(A)), (Role::Learner, Term(3)));
}

#[test]
fn a_removed_id_is_refused_even_after_compaction_and_restart() {
    let mut c = Cluster::of(1);
    c.join(B);
    c.change(A, &[Remove(B)]).unwrap();
    assert!(c.status(A).peers.is_empty());
    c.compact(A);
    c.restart(A);
    assert_invalid(c.change(A, &[Change::AddLearner(Replica::new(B, 1), address(B))]), "removed");
}

#[test]
fn a_node_removed_without_its_knowledge_disturbs_no_one() {
    let mut c = Cluster::of(3);
    c.isolate(C);
    c.change(A, &[Demote(C)]).unwrap();
    c.change(A, &[Remove(C)]).unwrap();
    c.heal();
    c.run(5 * TIMEOUT);
    assert_eq!((c.role(C), c.leader(), c.term(A)), (Role::PreCandidate, Some(A), Term(2)));
}

#[test]
fn attributes_are_bounded_replicated_and_leave_with_their_member() {
    let mut c = Cluster::of(3);
    c.join(D);
    let set = |owner, key, bytes| Change::SetAttribute(owner, key, vec![7; bytes].into());
    for refused in [vec![set(Some(E), 1, 1)], vec![set(None, 1, 1025)]] {
        assert!(matches!(c.change(A, &refused), Err(Refusal::Invalid(_))));
    }
    let many = Vec::from_iter((0..16).map(|key| set(Some(D), key, 1)));
    assert!(matches!(c.change(A, &many), Err(Refusal::Invalid(_))));

    c.change(A, &[set(Some(D), 1, 3)]).unwrap();
    c.rest();
    c.restart(B);
    assert_eq!(c.node(B).membership().attribute(Some(D), 1).unwrap()[..], [7; 3]);
    c.change(A, &[Change::Remove(D)]).unwrap();
    let membership = c.node(A).membership();
    assert_eq!((membership.attribute(Some(D), 1), membership.version()), (None, 2));
}
