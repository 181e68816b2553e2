//! Timeouts, PreVote, CheckQuorum, `campaign` and `report_down`.

use std::collections::BTreeSet;

use crate::harness::*;

fn asks(ballot: Ballot, last: LogId) -> Message {
    Message::VoteRequest { ballot, last, membership: Membership::FOUNDING }
}

fn grants(ballot: Ballot) -> Message {
    Message::VoteReply { ballot, granted: true, membership: Membership::FOUNDING }
}

/// Whether C grants a request, once it has stopped hearing from its leader.
fn c_grants(c: &mut Cluster, from: NodeId, term: u64, request: Message) -> bool {
    c.now += TIMEOUT;
    c.deliver(Envelope { term: Term(term), ..c.envelope(from, C, request) });
    let reply = c.wire.pop_front().expect("a request is answered");
    matches!(reply.message, Message::VoteReply { granted: true, .. })
}

#[test]
fn a_new_cluster_elects_one_leader_well_within_a_timeout() {
    for (size, seed) in (1..=9).flat_map(|size| (0..4).map(move |seed| (size, seed))) {
        let mut c = Cluster::founded(size, Config::default(), seed);
        assert!(c.run_until(|c| c.leader().is_some()) <= 3 * HEARTBEAT);
        c.rest();
        assert!(c.up().iter().all(|id| c.node(*id).soft_state().leader == c.leader()));
    }
}

#[test]
fn a_healthy_leader_keeps_its_term_and_beats_once_per_interval() {
    let mut c = Cluster::of(3);
    c.run(5 * TIMEOUT);
    assert_eq!((c.leader(), c.term(A)), (Some(A), Term(2)));
    assert_eq!(c.count(kind!(Message::Heartbeat { .. })), 2 * 50);
    assert_eq!(c.sent.len(), 4 * 50, "an idle cluster sends only heartbeats and their replies");
}

#[test]
fn a_late_tick_causes_no_burst_of_heartbeats() {
    let mut c = Cluster::of(2);
    c.now += 5 * HEARTBEAT;
    c.run(HEARTBEAT / 2);
    assert_eq!(c.count(kind!(Message::Heartbeat { .. })), 1);
    c.run(TICK);
    assert_eq!(c.count(kind!(Message::Heartbeat { .. })), 2);
}

#[test]
fn followers_time_out_at_random_between_one_and_two_timeouts() {
    let wait = |seed| {
        let mut c = Cluster::founded(2, Config::default(), seed);
        c.elect(A);
        c[A].crash();
        c.run_until(|c| c.role(B) == Role::PreCandidate)
    };
    let waits: BTreeSet<_> = (0..12).map(wait).collect();
    assert!(waits.iter().all(|wait| (TIMEOUT..=2 * TIMEOUT).contains(wait)), "{waits:?}");
    assert!(waits.len() > 6, "{waits:?}");
}

#[test]
fn a_vote_goes_only_to_a_log_at_least_as_up_to_date() {
    for (term, index, granted) in
        [(2, 2, true), (2, 3, true), (3, 1, true), (2, 1, false), (1, 9, false)]
    {
        for ballot in [Ballot::PreVote, Ballot::Election, Ballot::Transfer] {
            let request = asks(ballot, LogId::new(term, index));
            assert_eq!(c_grants(&mut Cluster::of(3), B, 4, request), granted, "{term} {index}");
        }
    }
}

#[test]
fn a_node_votes_once_per_term_even_across_a_restart() {
    let mut c = Cluster::of(3);
    let request = asks(Ballot::Election, LogId::new(2, 2));
    assert!(c_grants(&mut c, B, 3, request.clone()));
    assert!(!c_grants(&mut c, A, 3, request.clone()));
    c.restart(C);
    assert!(!c_grants(&mut c, A, 3, request.clone()));
    assert!(c_grants(&mut c, B, 3, request.clone()), "a lost grant can be asked for again");
    assert!(!c_grants(&mut c, B, 2, request.clone()));
    assert!(c_grants(&mut c, A, 4, request));
}

#[test]
fn a_vote_cast_in_a_term_already_stored_is_stored_too() {
    let mut c = Cluster::of(3);
    assert!(!c_grants(&mut c, A, 3, asks(Ballot::Election, LogId::new(1, 1))));
    assert!(c_grants(&mut c, B, 3, asks(Ballot::Election, LogId::new(2, 2))));
    assert_eq!(c[C].disk.hard_state.vote, Some(replica(B)));
}

#[test]
fn a_pre_vote_changes_no_term_and_binds_no_one() {
    let mut c = Cluster::of(3);
    c.rest();
    let (request, writes) = (asks(Ballot::PreVote, LogId::new(2, 2)), c[C].writes);
    assert!(c_grants(&mut c, B, 3, request.clone()));
    assert!(c_grants(&mut c, A, 3, request.clone()));
    assert!(!c_grants(&mut c, B, 2, request), "term 2 has been used");
    assert_eq!((c.term(C), c[C].writes), (Term(2), writes));
}

#[test]
fn a_repeated_vote_request_does_not_make_a_follower_forget_its_leader() {
    let mut c = Cluster::with(3, |config| config.check_quorum = false);
    c.deliver_all([c.envelope(A, B, asks(Ballot::Election, LogId::new(2, 2)))]);
    assert_eq!(c.node(B).soft_state().leader, Some(A));
}

#[test]
fn a_node_that_was_cut_off_rejoins_without_an_election() {
    let mut c = Cluster::of(3);
    c.isolate(C);
    c.run(5 * TIMEOUT);
    assert_eq!((c.role(C), c.term(C)), (Role::PreCandidate, Term(2)));
    c.heal();
    c.run(TIMEOUT);
    assert_eq!((c.leader(), c.term(A), c.role(C)), (Some(A), Term(2), Role::Follower));
}

#[test]
fn without_pre_vote_a_node_with_a_higher_term_gets_back_in() {
    let mut c = Cluster::with(3, |config| config.pre_vote = false);
    c.isolate(C);
    c.propose(A, "x");
    c.run(5 * TIMEOUT);
    assert!(c.term(C) > c.term(A));
    c.heal();
    c.rest();
    assert_eq!(c.applied(C), ["x"]);
}

#[test]
fn a_pre_vote_with_an_old_term_is_told_the_current_one() {
    let mut c = Cluster::of(3);
    c.isolate(C);
    for (from, to) in [(A, B), (B, A), (A, B), (B, A)] {
        c.transfer(from, Some(to)).unwrap();
    }
    c[A].crash();
    c.heal();
    c.campaign(C);
    assert_eq!((c.term(C), c.role(C)), (Term(6), Role::Follower));
    assert!(c.run_until(|c| c.leader() == Some(B)) <= 2 * TIMEOUT);
}

#[test]
fn the_longer_log_wins_against_the_higher_term() {
    let mut c = Cluster::from_logs(2, &[&[2], &[2, 2], &[2]]);
    c[A].crash();
    c[C].disk.hard_state.term = Term(9);
    c.restart(C);
    assert!(c.run_until(|c| c.leader() == Some(B)) <= 4 * TIMEOUT);
    assert_eq!(c.term(B), Term(10));
}

#[test]
fn a_candidate_that_cannot_win_does_not_hold_back_those_that_can() {
    let mut c = Cluster::with(3, |config| config.pre_vote = false);
    c.isolate(C);
    c.propose(A, "x");
    c[A].crash();
    c.heal();
    for _ in 0..4 {
        c.try_campaign(C).unwrap();
        c.run(TIMEOUT / 2);
    }
    assert!(c.count(|e| e.from.id == B && kind!(Message::VoteRequest { .. })(e)) > 0);
}

#[test]
fn a_deposed_leader_stamps_nothing_with_the_later_term() {
    let mut c = Cluster::of(3);
    c.isolate(A);
    c.elect(B);
    assert_eq!(c.offer(A, "before").unwrap().term, Term(2));
    c.heal();
    c.transmit(c.envelope(B, A, Message::Commit { through: LogId::new(3, 3) }), false);
    let after = c.offer(A, "after").unwrap();
    assert_eq!((after.term, after.index), (Term(3), None));
    c.rest();
    assert_eq!(c.applied(A), ["after"]);
}

#[test]
fn late_pre_vote_grants_do_not_make_the_winner_campaign_again() {
    let mut c = Cluster::founded(5, Config::default(), 0);
    c.intercept(|e| e.from.id >= D && kind!(Message::VoteReply { .. })(e));
    c.elect(A);
    let late = c.release();
    assert_eq!(late.len(), 4);
    c.deliver_all(late);
    assert_eq!((c.role(A), c.term(A)), (Role::Leader, Term(2)));
}

#[test]
fn only_a_members_grant_of_this_ballot_in_this_term_counts() {
    let mut c = Cluster::founded(3, Config::default(), 0);
    c.intercept(kind!(Message::VoteRequest { ballot: Ballot::Election, .. }));
    c.campaign(A);
    let grant = Envelope { term: Term(2), ..c.envelope(B, A, grants(Ballot::Election)) };
    c.deliver_all([
        Envelope { term: Term(1), ..grant.clone() },
        Envelope { message: grants(Ballot::PreVote), ..grant.clone() },
        Envelope { message: grants(Ballot::PreVote), term: Term(3), ..grant.clone() },
        Envelope { from: Replica::new(B, 1), ..grant.clone() },
        Envelope { from: replica(D), ..grant.clone() },
    ]);
    assert_eq!((c.role(A), c.term(A)), (Role::Candidate, Term(2)));
    c.deliver(grant);
    assert_eq!(c.role(A), Role::Leader);
}

#[test]
fn a_repeated_grant_counts_once() {
    let mut c = Cluster::founded(5, Config::default(), 0);
    c.intercept(kind!(Message::VoteReply { ballot: Ballot::Election, .. }));
    c.campaign(A);
    let grants = c.release();
    c.deliver_all([grants[0].clone(), grants[0].clone()]);
    assert_eq!(c.role(A), Role::Candidate);
}

#[test]
fn two_pre_candidates_do_not_split_the_vote() {
    for (logs, winner) in [([&[2][..], &[2], &[]], A), ([&[2], &[2, 2], &[]], B)] {
        let mut c = Cluster::from_logs(2, &logs);
        c[C].crash();
        for id in [A, B] {
            c.act(id, |node, _| node.campaign()).unwrap();
        }
        c.settle();
        assert_eq!((c.leader(), c.term(winner)), (Some(winner), Term(3)));
    }
}

#[test]
fn a_pre_candidate_gives_way_to_a_longer_log_or_a_lower_id() {
    for (rival, index, role) in
        [(C, 3, Role::Follower), (A, 2, Role::Follower), (C, 2, Role::PreCandidate)]
    {
        let mut c = Cluster::of(3);
        c.intercept(|_| true);
        c.campaign(B);
        let request = asks(Ballot::PreVote, LogId::new(2, index));
        c.deliver(Envelope { term: Term(3), ..c.envelope(rival, B, request) });
        assert_eq!(c.role(B), role);
    }
}

#[test]
fn a_leader_with_no_quorum_steps_down_after_one_timeout() {
    let mut c = Cluster::of(3);
    c.isolate(A);
    assert_eq!(c.run_until(|c| c.role(A) != Role::Leader), TIMEOUT);
    assert_eq!(c.offer(A, "x"), Err(Refusal::NoLeader));
    c.run(TIMEOUT - TICK);
    assert_eq!(c.role(A), Role::Follower, "it waits a timeout before it campaigns");
}

#[test]
fn without_check_quorum_a_leader_stays_until_it_hears_of_a_later_term() {
    let mut c = Cluster::with(3, |config| config.check_quorum = false);
    c.isolate(A);
    c.run(5 * TIMEOUT);
    assert_eq!(c.role(A), Role::Leader);
    c.heal();
    c.run_only(&[A], HEARTBEAT);
    assert_eq!((c.role(A), c.term(A)), (Role::Follower, Term(3)));
}

#[test]
fn campaign_does_not_replace_a_live_leader() {
    for pre_vote in [true, false] {
        let mut c = Cluster::with(3, |config| config.pre_vote = pre_vote);
        c.try_campaign(B).unwrap();
        c.try_campaign(A).unwrap();
        assert_eq!((c.leader(), c.term(A), c.term(C)), (Some(A), Term(2), Term(2)));
    }
}

#[test]
fn campaign_replaces_a_live_leader_when_both_guards_are_off() {
    let mut c = Cluster::with(3, |config| (config.pre_vote, config.check_quorum) = (false, false));
    c.try_campaign(B).unwrap();
    assert_eq!(c.leader(), Some(B));
}

#[test]
fn only_a_voter_campaigns() {
    let mut c = Cluster::of(1);
    c.join(B);
    c.add_host(C);
    c[A].crash();
    for id in [B, C] {
        assert!(matches!(c.try_campaign(id), Err(Refusal::Invalid(why)) if why.contains("voter")));
    }
    c.run(3 * TIMEOUT);
    assert_eq!(c.count(kind!(Message::VoteRequest { .. })), 0);
    assert_eq!((c.role(B), c.node(B).soft_state().leader), (Role::Learner, None));
}

fn report_down(c: &mut Cluster, ids: &[NodeId], peer: NodeId) {
    for id in ids {
        c.call(*id, |node, now| node.report_down(now, peer));
    }
    c.settle();
}

#[test]
fn a_leader_reported_down_is_replaced_at_once() {
    let mut c = Cluster::of(5);
    c[A].crash();
    report_down(&mut c, &[B, C, D, E], A);
    assert_eq!((c.leader(), c.term(B)), (Some(B), Term(3)));
}

#[test]
fn followers_take_turns_when_the_first_in_line_cannot_win() {
    let mut c = Cluster::of(5);
    c[A].crash();
    c[B].crash();
    report_down(&mut c, &[C, D, E], A);
    assert_eq!(c.run_until(|c| c.leader() == Some(C)), 3 * TICK);
    assert_eq!(c.term(C), Term(3));
}

#[test]
fn failover_is_fast_when_the_reports_come_at_different_times() {
    let mut c = Cluster::of(3);
    c[A].crash();
    report_down(&mut c, &[B], A);
    c.run(2 * HEARTBEAT);
    assert!((4..=8).contains(&c.count(|e| e.from.id == B && e.to.id == C)), "B keeps asking");
    report_down(&mut c, &[C], A);
    assert!(c.run_until(|c| c.leader().is_some()) <= HEARTBEAT / 2);
}

#[test]
fn a_wrong_report_deposes_no_one() {
    let mut c = Cluster::of(3);
    report_down(&mut c, &[B], A);
    report_down(&mut c, &[A, C], B);
    assert_eq!(c.node(C).soft_state().leader, Some(A));
    c.run(3 * TIMEOUT);
    assert_eq!((c.leader(), c.term(A), c.role(B)), (Some(A), Term(2), Role::Follower));
}

#[test]
fn one_broken_link_deposes_no_one() {
    let mut c = Cluster::of(3);
    c.cut(A, B);
    for _ in 0..30 {
        report_down(&mut c, &[B], A);
        report_down(&mut c, &[A], B);
        c.run(HEARTBEAT);
    }
    c.propose(A, "x");
    assert_eq!((c.term(A), c.applied(C)), (Term(2), vec!["x"]));
}

#[test]
fn a_report_hurries_nothing_with_leases_or_without_pre_vote() {
    for leases in [true, false] {
        let mut c = Cluster::with(3, |c| (c.lease_reads, c.pre_vote) = (leases, leases));
        c[A].crash();
        report_down(&mut c, &[B, C], A);
        c.run(TIMEOUT - TICK);
        assert_eq!(c.count(kind!(Message::VoteRequest { .. })), 0);
    }
}

#[test]
fn failed_elections_get_longer_up_to_a_limit_and_failed_pre_votes_do_not() {
    let extras = [(false, [0, 500, 1500, 3500, 6000, 6000]), (true, [0; 6])];
    for (pre_vote, extras) in extras {
        let mut c = Cluster::with(3, |config| config.pre_vote = pre_vote);
        c.isolate(C);
        let asked =
            |c: &Cluster| c.count(|e| e.from.id == C && kind!(Message::VoteRequest { .. })(e));
        let next_round = |c: &mut Cluster| {
            let before = asked(c);
            c.run_until(|c| asked(c) > before)
        };
        next_round(&mut c);
        for extra in extras.map(std::time::Duration::from_millis) {
            let took = next_round(&mut c);
            assert!((TIMEOUT + extra..=TIMEOUT * 2 + extra + TICK).contains(&took), "{took:?}");
        }
    }
}

#[test]
fn a_candidate_that_a_quorum_has_refused_is_a_follower_at_once() {
    for (pre_vote, standing) in [(true, Role::PreCandidate), (false, Role::Candidate)] {
        let mut c = Cluster::from_logs(2, &[&[], &[2], &[2]]);
        c[A].config.pre_vote = pre_vote;
        c.restart(A);
        c.intercept(|envelope| envelope.from.id == C);
        c.campaign(A);
        assert_eq!(c.role(A), standing);
        let refusals = c.release();
        c.deliver_all(refusals);
        assert_eq!(c.role(A), Role::Follower);
    }
}
