//! Handing leadership over.

use crate::harness::*;

const TIMEOUT_NOW: fn(&Envelope) -> bool = kind!(Message::TimeoutNow { .. });

#[test]
fn the_successor_skips_pre_vote_and_wins_against_a_live_leader() {
    let mut c = Cluster::of(5);
    assert_eq!(c.transfer(A, Some(C)), Ok(C));
    assert_eq!((c.leader(), c.term(C), c.role(A)), (Some(C), Term(3), Role::Follower));
    assert_eq!(c.count(kind!(Message::VoteRequest { ballot: Ballot::PreVote, .. })), 0);
}

#[test]
fn the_best_successor_is_the_live_voter_with_the_longest_log() {
    let mut c = Cluster::of(5);
    c.isolate(B);
    c.propose(A, "x");
    c.heal();
    c.act(A, |node, _| node.report_unreachable(C));
    assert_eq!(c.transfer(A, None), Ok(D));
}

#[test]
fn a_transfer_that_makes_no_sense_is_refused() {
    let mut c = Cluster::of(1);
    c.join(B);
    for to in [None, Some(B), Some(C)] {
        assert!(matches!(c.transfer(A, to), Err(Refusal::Invalid(_))));
    }
    assert_eq!(c.transfer(B, Some(A)), Err(Refusal::NotLeader { leader: A }));
    assert_eq!((c.transfer(A, Some(A)), c.status(A).transfer), (Ok(A), None));
}

#[test]
fn a_candidate_refuses_a_transfer_at_once() {
    let mut c = Cluster::founded(3, Config::default(), 0);
    c.isolate(A);
    c.campaign(A);
    assert_eq!(c.transfer(A, Some(B)), Err(Refusal::NoLeader));
}

#[test]
fn writes_are_held_until_a_lagging_successor_has_caught_up() {
    let mut c = Cluster::of(3);
    c.isolate(B);
    c.propose(A, "x");
    c.transfer(A, Some(B)).unwrap();
    assert_eq!(c.offer(A, "refused"), Err(Refusal::Transferring));
    assert_eq!(c.change(A, &[add_learner(D)]), Err(Refusal::Transferring));
    assert_eq!(c.transfer(A, Some(C)), Err(Refusal::Transferring));
    assert_eq!(c.transfer(A, None), Ok(B));
    c.propose(C, "forwarded");
    assert_eq!((c.status(A).last.index, c.count(TIMEOUT_NOW)), (Index(3), 0));
    c.heal();
    c.run(HEARTBEAT);
    assert_eq!((c.leader(), c.applied(B)), (Some(B), vec!["x"]));
}

#[test]
fn a_failed_transfer_holds_writes_for_one_timeout() {
    let mut c = Cluster::of(3);
    c[B].crash();
    c.transfer(A, Some(B)).unwrap();
    assert_eq!(c.run_until(|c| c.status(A).transfer.is_none()), TIMEOUT);
    c.propose(A, "x");
    assert_eq!(c.applied(C), ["x"]);
}

#[test]
fn a_transfer_ends_with_the_leadership() {
    let mut c = Cluster::of(3);
    c.isolate(B);
    c.propose(A, "x");
    c.transfer(A, Some(B)).unwrap();
    c.deliver(Envelope { term: Term(3), ..c.envelope(C, A, Message::StaleTerm) });
    c.try_campaign(A).unwrap();
    c.elect(A);
    c.propose(A, "y");
    assert_eq!(c.applied(A), ["x", "y"]);
}

#[test]
fn a_lost_prompt_is_repeated_and_a_late_one_starts_no_second_election() {
    let mut c = Cluster::of(3);
    c.intercept(TIMEOUT_NOW);
    c.transfer(A, Some(B)).unwrap();
    let late = c.release();
    assert_eq!(c.run_until(|c| c.leader() == Some(B)), HEARTBEAT);
    c.deliver_all(late);
    assert_eq!((c.leader(), c.term(B)), (Some(B), Term(3)));
}

#[test]
fn a_successor_learns_of_its_promotion_from_the_prompt() {
    let mut c = Cluster::of(3);
    c.join(D);
    c.isolate(D);
    c.change(A, &[Change::Promote(D)]).unwrap();
    c.heal();
    // Appends reveal the commit index, so D is given the entries without it.
    let entries = c[A].disk.entries[4..].to_vec();
    let append = Message::Append { prev: LogId::new(2, 4), entries, commit: Index(4) };
    c[D].slow_writes = true;
    c.deliver(c.envelope(A, D, append));
    assert_eq!(c.role(D), Role::Learner);
    let commit = c.status(A).last;
    c.deliver(c.envelope(A, D, Message::TimeoutNow { commit }));
    assert_eq!(c.role(D), Role::Candidate);
}

#[test]
fn a_successor_that_is_not_ready_says_so_and_writes_resume_at_once() {
    let mut c = Cluster::of(3);
    c.propose(A, "x");
    c[B].slow_writes = true;
    c.run(c.config.disk_stall_timeout + HEARTBEAT);
    c.transfer(A, Some(B)).unwrap();
    assert_eq!((c.count(kind!(Message::TransferRefused)), c.status(A).transfer), (1, None));
    assert!(c.offer(A, "y").is_ok());
}

#[test]
fn a_refusal_from_another_node_does_not_end_a_transfer() {
    let mut c = Cluster::of(3);
    c.isolate(B);
    c.transfer(A, Some(B)).unwrap();
    c.deliver(c.envelope(C, A, Message::TransferRefused));
    assert_eq!(c.status(A).transfer, Some(B));
}

#[test]
fn demoting_the_successor_cancels_the_transfer() {
    let mut c = Cluster::of(3);
    c.call(A, |node, _| node.propose_conf_change(&[Change::Demote(B)])).unwrap();
    c.transfer(A, Some(B)).unwrap();
    assert_eq!((c.leader(), c.status(A).transfer, c.count(TIMEOUT_NOW)), (Some(A), None, 0));
}

#[test]
fn a_node_demoted_since_it_was_prompted_does_not_stand() {
    let mut c = Cluster::of(3);
    c.intercept(TIMEOUT_NOW);
    c.transfer(A, Some(B)).unwrap();
    c.run(TIMEOUT);
    c.change(A, &[Change::Demote(B)]).unwrap();
    let late = c.release();
    c.deliver_all(late);
    assert_eq!((c.leader(), c.term(B)), (Some(A), Term(2)));
}

#[test]
fn a_follower_forwards_a_request_to_transfer() {
    let mut c = Cluster::of(3);
    assert!(matches!(c.call(B, |node, _| node.request_transfer(D)), Err(Refusal::Invalid(_))));
    c.call(B, |node, _| node.request_transfer(C)).unwrap();
    c.settle();
    assert_eq!((c.leader(), c.term(C)), (Some(C), Term(3)));
    c.restart(A);
    assert_eq!(c.call(A, |node, _| node.request_transfer(A)), Err(Refusal::NoLeader));
}

#[test]
fn a_request_for_a_new_successor_replaces_the_one_under_way() {
    for (asker, successor) in [(A, C), (C, C), (A, A), (C, A)] {
        let mut c = Cluster::of(3);
        c.isolate(B);
        c.transfer(A, Some(B)).unwrap();
        c.call(asker, |node, _| node.request_transfer(successor)).unwrap();
        c.settle();
        c.propose(successor, "x");
        assert_eq!((c.leader(), c.applied(successor)), (Some(successor), vec!["x"]));
    }
}

#[test]
fn repeating_a_request_does_not_hold_writes_for_longer() {
    let mut c = Cluster::of(3);
    c[B].crash();
    for _ in 0..2 {
        c.call(A, |node, _| node.request_transfer(B)).unwrap();
        c.run(TIMEOUT / 2);
    }
    assert_eq!(c.status(A).transfer, None);
}

#[test]
fn a_request_to_transfer_keeps_its_bytes() {
    let mut bytes = Vec::new();
    codec::encode(&Message::TransferRequest { to: C }, &mut bytes).unwrap();
    assert_eq!(bytes, [16, 3]);
}
