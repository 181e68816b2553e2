//! Voters that keep the log, and have no state machine.

use crate::harness::*;

/// A leads.
fn with_witnesses(size: u64, witnesses: &[NodeId], edit: impl FnOnce(&mut Config)) -> Cluster {
    let mut c = Cluster::with(size, edit);
    let marks = Vec::from_iter(witnesses.iter().map(|id| Change::set_witness(*id, true)));
    c.change(A, &marks).unwrap();
    c.rest();
    c
}

/// Only A and the witness C hold `x`, and A is gone.
fn with_entry_on_witness_alone(edit: impl FnOnce(&mut Config)) -> Cluster {
    let mut c = with_witnesses(3, &[C], edit);
    c.cut(A, B);
    c.propose(A, "x");
    c[A].crash();
    c
}

#[test]
fn a_witness_passes_on_what_it_alone_holds_and_then_the_leadership() {
    let settings: [fn(&mut Config); 4] = [
        |_| (),
        |it| it.pre_vote = false,
        |it| it.lease_reads = true,
        |it| it.suspect_after = Some(HEARTBEAT),
    ];
    for edit in settings {
        let mut c = with_entry_on_witness_alone(edit);
        let most = c.config.suspect_after.unwrap_or(TIMEOUT) * 2;
        assert!(c.run_until(|c| c.leader() == Some(B)) <= most);
        c.propose(B, "y");
        assert_eq!(c.applied(B), ["x", "y"]);
    }
}

#[test]
fn two_witnesses_that_need_each_others_vote_do_not_split_it() {
    for pre_vote in [false, true] {
        let mut c = with_witnesses(4, &[C, D], |it| it.pre_vote = pre_vote);
        c.cut(A, B);
        c.propose(A, "x");
        c[A].crash();
        assert!(c.run_until(|c| c.leader() == Some(B)) <= TIMEOUT * 2);
        assert_eq!(c.applied(B), ["x"]);
    }
}

#[test]
fn a_witness_gives_every_live_full_voter_time_to_catch_up() {
    let mut c = with_entry_on_witness_alone(|_| ());
    c[C].slow_fetches = true;
    c.restart(C);
    c.run_until(|c| c.leader() == Some(C));
    c.restart(A);
    c.run(TIMEOUT / 2);
    assert_eq!((c.leader(), c.applied(A)), (Some(C), vec!["x"]));
    c[C].slow_fetches = false;
    c.run_until(|c| c.leader().is_some_and(|id| id != C));
    assert_eq!(c.applied(B), ["x"]);
}

#[test]
fn a_full_voter_that_is_slow_to_catch_up_does_not_keep_a_witness_from_handing_over() {
    let mut c = with_entry_on_witness_alone(|_| ());
    c[C].slow_fetches = true;
    c.restart(C);
    c.run_until(|c| c.leader() == Some(C));
    c.restart(A);
    assert!(c.run_until(|c| c.leader() == Some(A)) <= TIMEOUT * 3);
    c.propose(A, "y");
    assert_eq!(c.applied(A), ["x", "y"]);
}

#[test]
fn a_witness_whose_successor_cannot_win_tries_another() {
    let mut c = with_witnesses(4, &[B], |_| ());
    c.change(A, &[Change::set_priority(A, 3), Change::set_priority(C, 2)]).unwrap();
    c.rest();
    c.cut(A, C);
    c.cut(A, D);
    c.propose(A, "x");
    // A stays the witness's first choice, and reaches no one else.
    c.restart(A);
    c.run_until(|c| c.leader().is_some_and(|id| [C, D].contains(&id)));
    c.run_until(|c| c.applied(C) == ["x"]);
}

#[test]
fn a_witness_leads_for_as_long_as_catching_up_takes_and_takes_no_proposal() {
    let mut c = with_entry_on_witness_alone(|_| ());
    c[C].slow_fetches = true;
    c.restart(C);
    c.run_until(|c| c.leader() == Some(C));
    let term = c.term(C);
    c.run(5 * TIMEOUT);
    assert_eq!((c.leader(), c.term(C)), (Some(C), term));
    assert_eq!(c.offer(C, "refused"), Err(Refusal::Transferring));
    c[C].slow_fetches = false;
    c.settle();
    assert_eq!((c.leader(), c.applied(B)), (Some(B), vec!["x"]));
}

#[test]
fn a_witness_does_not_stand_where_a_full_voter_can_win() {
    for seed in 0..20 {
        let mut c = Cluster::founded(3, Config::default(), seed);
        c.elect(A);
        c.change(A, &[Change::set_witness(B, true)]).unwrap();
        c.rest();
        c[A].crash();
        c.run_until(|c| c.leader().is_some());
        assert_eq!((c.leader(), c.term(C)), (Some(C), Term(3)), "seed {seed}");
    }
}

#[test]
fn witnesses_alone_elect_no_one() {
    let mut c = with_witnesses(3, &[B, C], |_| ());
    c[A].crash();
    c.run(10 * TIMEOUT);
    assert_eq!((c.leader(), c.term(B), c.term(C)), (None, Term(2), Term(2)));
}

#[test]
fn a_witness_that_loses_its_full_voter_makes_way() {
    let mut c = with_witnesses(3, &[B, C], |_| ());
    c.intercept(|envelope| envelope.to.id == A && !kind!(Message::VoteRequest { .. })(envelope));
    c.restart(A);
    c.elect(B);
    c.release();
    c.cut(A, B);
    c.run_until(|c| c.leader() == Some(A));
}

#[test]
fn a_witness_is_no_successor_and_cannot_be_the_last_voter() {
    let mut c = with_witnesses(3, &[C], |_| ());
    c[B].crash();
    c.run(TIMEOUT);
    assert!(matches!(c.transfer(A, None), Err(Refusal::Unavailable(_))));
    assert!(c.transfer(A, Some(C)).unwrap_err().to_string().contains("is a witness"));
    let refusal = c.change(A, &[Change::Demote(A), Change::Demote(B)]).unwrap_err();
    assert!(refusal.to_string().contains("every voter would be a witness"));
}

#[test]
fn a_witness_sends_no_snapshot_to_a_full_member() {
    let mut c = with_entry_on_witness_alone(|_| ());
    c.compact(C);
    c.run(10 * TIMEOUT);
    assert_eq!((c.count(kind!(Message::Snapshot(_))), c.applied(B)), (0, vec![]));
    c.heal();
    c.restart(A);
    c.run_until(|c| c.applied(B) == ["x"]);
}

#[test]
fn a_witness_that_fell_behind_gets_all_of_the_leaders_log() {
    for changed_since in [false, true] {
        let mut c = with_witnesses(3, &[C], |_| ());
        c.isolate(C);
        c.propose_many(A, 10);
        if changed_since {
            c.change(A, &[Change::set_priority(A, 1)]).unwrap();
        }
        c.try_compact(A, 5).unwrap();
        c.heal();
        c.rest();
        assert_eq!((c[C].restores, c.status(C).base), (1, c.status(A).base));
        assert_eq!(c.node(C).membership(), c.node(A).membership());
    }
}
