//! What a driver of many groups asks of the core: sleep, stretched timeouts, and turns.

use std::num::NonZeroU32;

use crate::harness::*;
use crate::leases::{leased, reads_alone};

#[test]
fn a_leader_that_wakes_trusts_only_the_promises_that_answer_a_later_heartbeat() {
    let mut c = leased(3);
    c.intercept(kind!(Message::HeartbeatReply { .. }));
    c.run(HEARTBEAT);
    let late_replies = c.release();
    c.call(A, |node, _| node.wake(TIMEOUT));
    late_replies
        .into_iter()
        .for_each(|reply| c.call(A, |node, now| node.step(now, reply)).unwrap());
    assert!(!reads_alone(&mut c, Confirm::Lease));
    c.settle();
    assert!(reads_alone(&mut c, Confirm::Lease));
}

#[test]
fn stretched_timeouts_put_off_an_election_but_not_the_end_of_a_lease() {
    let mut c = leased(3);
    for id in [A, B, C] {
        c.call(id, |node, _| node.stretch(NonZeroU32::new(4).unwrap()));
    }
    c.run(8 * HEARTBEAT);
    assert!((2..=6).contains(&c.count(kind!(Message::Heartbeat { .. }))));
    c.isolate(A);
    c.run(TIMEOUT);
    assert!(!reads_alone(&mut c, Confirm::Lease));
    c.run(2 * TIMEOUT);
    assert_eq!((c.role(A), c.count(kind!(Message::VoteRequest { .. }))), (Role::Leader, 0));
    c.run_until(|c| c.term(B) > Term(2));
}

#[test]
fn the_succession_orders_candidates_and_decides_no_vote() {
    for (c_is_behind, winner) in [(false, C), (true, B)] {
        let mut c = Cluster::of(3);
        if c_is_behind {
            c.cut(A, C);
            c.propose(A, "x");
        }
        c[A].crash();
        for id in [B, C] {
            c.call(id, |node, now| {
                node.set_succession(&[A, C, B]);
                node.report_down(now, A);
            });
        }
        assert!(c.run_until(|c| c.leader() == Some(winner)) < HEARTBEAT);
    }
}

#[test]
fn a_leader_outlasts_the_end_of_a_stretch() {
    let mut c = Cluster::of(3);
    for factor in [16, 1] {
        for id in [A, B, C] {
            c.call(id, |node, _| node.stretch(NonZeroU32::new(factor).unwrap()));
        }
        c.run(3 * TIMEOUT);
    }
    assert_eq!((c.leader(), c.term(A)), (Some(A), Term(2)));
}

#[test]
fn a_wait_for_an_election_changes_in_proportion_to_the_stretch() {
    let stretch = |c: &mut Cluster, factor| {
        for id in c.up() {
            c.call(id, |node, _| node.stretch(NonZeroU32::new(factor).unwrap()));
        }
    };
    let mut fresh = Cluster::founded(3, Config::default(), 0);
    stretch(&mut fresh, 8);
    assert!(fresh.run_until(|c| c.leader().is_some()) <= 2 * TIMEOUT);

    fresh.run(TIMEOUT);
    let leader = fresh.leader().unwrap();
    fresh[leader].crash();
    stretch(&mut fresh, 1);
    assert!(fresh.run_until(|c| c.leader().is_some()) <= 2 * TIMEOUT);
}
