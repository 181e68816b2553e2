//! A majority that can work gets to work, while the fault lasts.

use crate::harness::*;

fn is_large(envelope: &Envelope) -> bool {
    envelope.message.payload_size() > 1400
}

fn large() -> String {
    "x".repeat(2000)
}

#[track_caller]
fn another_node_leads_and_commits(c: &mut Cluster) {
    let took = c.run_until(|c| c.leader().is_some_and(|leader| leader != A));
    assert!(took < 6 * TIMEOUT, "it took {took:?}");
    let leader = c.leader().unwrap();
    c.propose(leader, "later");
    assert_eq!(c.applied(leader).last(), Some(&"later"));
}

#[test]
fn without_check_quorum_a_leader_with_one_follower_left_lets_it_go() {
    // With a write, the follower's log is the longest, so no election can be won without it standing.
    for write in [false, true] {
        let mut c = Cluster::with(5, |config| config.check_quorum = false);
        c.isolate(E);
        [C, D].into_iter().for_each(|id| c.cut(A, id));
        if write {
            c.propose(A, "x");
        }
        another_node_leads_and_commits(&mut c);
    }
}

#[test]
fn without_check_quorum_a_leader_that_is_heard_but_hears_no_one_is_replaced() {
    let mut c = Cluster::with(3, |config| config.check_quorum = false);
    c.cuts.extend([(B, A), (C, A)]);
    another_node_leads_and_commits(&mut c);
}

#[test]
fn replies_to_a_copy_of_a_quiet_leader_do_not_pass_for_answers_to_its_polls() {
    for ballot in [Ballot::PreVote, Ballot::Election] {
        // A is linked with B, and hears C without reaching it. B, C and D are a majority.
        let mut c = Cluster::with(5, |config| config.check_quorum = false);
        c.isolate(E);
        c.cut(A, D);
        c.cuts.insert((A, C));
        let (last, membership) = (Membership::FOUNDING, Membership::FOUNDING);
        let request = c.envelope(A, C, Message::VoteRequest { ballot, last, membership });
        for _ in 0..60 {
            // The copy does reach C, and C's refusal goes to A.
            c.act(C, |node, now| node.step(now, request.clone())).unwrap();
            c.run(HEARTBEAT);
        }
        let leader = c.leader().unwrap();
        assert_ne!(leader, A, "its heartbeats kept B from voting");
        c.propose(leader, "later");
        assert_eq!(c.applied(leader).last(), Some(&"later"));
    }
}

#[test]
fn a_quiet_leader_goes_on_in_its_term_once_a_quorum_answers() {
    let mut c = Cluster::with(3, |config| config.check_quorum = false);
    c.isolate(A);
    c.run_only(&[A], 3 * TIMEOUT);
    c.propose(A, "x");
    c.heal();
    c.run_only(&[A], 3 * HEARTBEAT);
    assert_eq!((c.role(A), c.term(A), c.applied(B)), (Role::Leader, Term(2), vec!["x"]));
}

#[test]
fn a_poll_gets_no_vote_and_teaches_its_leader_a_later_term() {
    let mut c = Cluster::with(3, |config| config.check_quorum = false);
    c.isolate(A);
    c.run_only(&[A], 2 * TIMEOUT);
    c.heal();
    c.run_only(&[A], 3 * HEARTBEAT);
    assert_eq!(c.count(kind!(Message::VoteReply { granted: false, .. })), 2);
    assert_eq!(c.count(kind!(Message::VoteReply { granted: true, .. })), 0);

    c.isolate(A);
    c.run_until(|c| c.leader() != Some(A));
    c.heal();
    c.run_only(&[A], 2 * HEARTBEAT);
    assert_eq!((c.role(A), c.term(A)), (Role::Follower, Term(3)));
}

#[test]
fn without_check_quorum_a_false_report_or_a_restart_deposes_no_one() {
    let mut c = Cluster::with(3, |config| config.check_quorum = false);
    c.act(B, |node, now| node.report_down(now, A));
    c.run(TIMEOUT);
    c.restart(C);
    c.run(TIMEOUT);
    assert_eq!((c.leader(), c.term(A)), (Some(A), Term(2)));
}

#[test]
fn a_leader_whose_large_packets_are_lost_makes_way() {
    for check_quorum in [true, false] {
        let mut c = Cluster::with(3, |config| config.check_quorum = check_quorum);
        c.intercept(|envelope| envelope.from.id == A && is_large(envelope));
        c.propose(A, &large());
        another_node_leads_and_commits(&mut c);
    }
}

#[test]
fn a_leader_that_cannot_reach_a_follower_with_a_snapshot_makes_way() {
    let mut c = Cluster::of(3);
    c.isolate(C);
    c.propose_many(A, 2);
    c.compact(A);
    c.heal();
    c.cut(A, B);
    c.intercept(|e| e.from.id == A && matches!(e.message, Message::Snapshot(_)));
    c.run(3 * HEARTBEAT);
    assert_eq!(c.peer(A, C).state, PeerState::Snapshot);
    c.act(A, |node, _| node.report_snapshot(C, SnapshotOutcome::Failed));
    another_node_leads_and_commits(&mut c);
}

#[test]
fn a_leader_stays_if_only_a_minority_starves_or_no_one_else_could_lead() {
    for size in [2, 3] {
        let mut c = Cluster::of(size);
        c.intercept(|envelope| envelope.to.id == B && is_large(envelope));
        c.propose(A, &large());
        c.run(5 * TIMEOUT);
        assert_eq!((c.leader(), c.term(A), c.peer(A, B).live), (Some(A), Term(2), false));
        c.release();
        c.rest();
        assert!(c.peer(A, B).live);
    }
}

#[test]
fn what_keeps_being_lost_is_resent_once_a_heartbeat() {
    let mut c = Cluster::of(3);
    c.intercept(|envelope| envelope.to.id == B && is_large(envelope));
    c.propose(A, &large());
    c.propose_many(A, 2);
    c.run(TIMEOUT);
    let resent = c.release().len();
    assert!((5..=13).contains(&resent), "{resent} copies were sent");
}

#[test]
fn small_entries_get_through_a_link_that_loses_them_in_bulk() {
    let mut c = Cluster::of(3);
    c.isolate(C);
    c.propose_many(A, 50);
    c.heal();
    c.intercept(is_large);
    c.rest();
    assert_eq!(c.applied(C).len(), 50);
}

#[test]
fn a_withdrawn_forward_holds_up_no_later_one() {
    let mut c = Cluster::of(3);
    c.intercept(is_large);
    c.propose(B, &large());
    c.propose_many(B, 20);
    c.run(TIMEOUT / 2);
    assert_eq!(c.applied(A), [""; 0]);
    c.oracle.proposed.insert("nothing".into(), Term(2));
    c.act(B, |node, _| node.withdraw(&large().into(), "nothing".into()));
    c.run(3 * HEARTBEAT);
    // The original turns up after all.
    let late = c.release();
    c.deliver_all(late);
    assert_eq!((c.applied(B)[0], c.applied(B).len()), ("nothing", 21));
}

#[test]
fn a_forward_waits_until_its_follower_has_the_snapshot_that_it_needs() {
    let mut c = Cluster::of(3);
    c.isolate(C);
    c.propose(C, "mine");
    c.propose_many(A, 2);
    c.compact(A);
    c.heal();
    c.intercept(kind!(Message::Snapshot(_)));
    c.run(TIMEOUT / 2);
    assert!(!c.applied(A).contains(&"mine"), "a later snapshot could hide it");
    let snapshot = c.release();
    c.deliver_all(snapshot);
    c.run(3 * HEARTBEAT);
    assert_eq!(c.applied(C).last(), Some(&"mine"));
}

#[test]
fn a_candidate_lets_a_rival_with_a_later_log_go_first_next_time() {
    let mut c = Cluster::with(3, |config| config.pre_vote = false);
    c.cut(A, C);
    c.propose(A, "x");
    c[A].crash();
    // C's requests do not reach B, as if its membership were too old to list B.
    c.intercept(|envelope| envelope.from.id == C);
    c.campaign(C);
    c.try_campaign(B).unwrap();
    assert_eq!((c.term(B), c.term(C)), (Term(3), Term(3)));
    c.run_only(&[C], 2 * TIMEOUT - TICK);
    assert_eq!(c.term(C), Term(3), "it would have taken B's next term too");
}
