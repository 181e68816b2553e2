//! Priorities order candidates, and never decide a vote.

use crate::harness::*;

/// A leads, and the priorities rise with the ids.
fn ranked(seed: u64, edit: impl FnOnce(&mut Config)) -> Cluster {
    let mut c = Cluster::founded(3, config(edit), seed);
    c.elect(A);
    c.change(A, &[A, B, C].map(|id| Change::set_priority(id, id.0 as u32))).unwrap();
    c.rest();
    c
}

#[test]
fn the_highest_priority_stands_first_however_the_leader_is_missed() {
    for seed in 0..20 {
        let suspects = seed % 2 == 0;
        let mut c = ranked(seed, |it| it.suspect_after = suspects.then_some(HEARTBEAT));
        c[A].crash();
        if seed % 3 == 0 {
            [B, C].into_iter().for_each(|id| c.call(id, |node, now| node.report_down(now, A)));
        }
        assert!(c.run_until(|c| c.leader().is_some()) <= TIMEOUT * 3 / 2);
        assert_eq!((c.leader(), c.term(C)), (Some(C), Term(3)), "seed {seed}");
    }
}

#[test]
fn the_lowest_priority_wins_if_it_alone_has_the_latest_log() {
    let mut c = ranked(0, |_| ());
    c.transfer(A, Some(B)).unwrap();
    c.isolate(C);
    c.propose(B, "x");
    c[B].crash();
    c.heal();
    c.run_until(|c| c.applied(C) == ["x"]);
    assert_eq!(c.leader(), Some(A));
}

#[test]
fn a_leader_that_may_choose_hands_over_to_the_highest_priority() {
    assert_eq!(ranked(0, |_| ()).transfer(A, None), Ok(C));
}
