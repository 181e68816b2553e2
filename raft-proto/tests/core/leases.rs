//! Reads from a lease, and the promises that it rests on.

use std::time::Duration;

use crate::harness::*;

/// A has just renewed its lease.
pub(crate) fn leased(size: u64) -> Cluster {
    Cluster::with(size, |config| config.lease_reads = true)
}

/// Whether A answers a read with no word from anyone.
pub(crate) fn reads_alone(c: &mut Cluster, confirm: Confirm) -> bool {
    let read = c.begin_read(A, confirm);
    c.drive(A);
    c.answer(A, read).is_some()
}

#[test]
fn a_lease_answers_reads_with_no_heartbeat() {
    let mut c = leased(3);
    for id in [A, B] {
        let read = c.read(id, Confirm::Lease);
        assert_eq!(c.answer(id, read), Some(Index(2)));
    }
    assert_eq!(c.count(kind!(Message::Heartbeat { .. })), 0);
}

#[test]
fn a_lease_never_answers_a_read_that_asks_for_a_quorum() {
    let mut c = leased(3);
    assert!(!reads_alone(&mut c, Confirm::Quorum));
    assert!(!reads_alone(&mut c, Confirm::Lease), "its answer would confirm the earlier read too");
    c.settle();
    assert!(reads_alone(&mut c, Confirm::Lease));
}

#[test]
fn a_lease_needs_the_setting_on_the_leader_and_on_a_quorum() {
    for with_leases in [&[A][..], &[B, C], &[]] {
        let mut c = Cluster::founded(3, Config::default(), 0);
        for id in with_leases {
            c[*id].config.lease_reads = true;
            c.restart(*id);
        }
        c.elect(A);
        c.run(TICK);
        assert!(!reads_alone(&mut c, Confirm::Lease));
    }
}

#[test]
fn a_lease_runs_from_when_the_heartbeat_was_sent_less_the_drift() {
    let mut c = leased(3);
    c.intercept(kind!(Message::HeartbeatReply { .. }));
    c.run(HEARTBEAT);
    let (sent, replies) = (c.now, c.release());
    c.now += TIMEOUT / 2;
    c.deliver_all(replies);
    c.now = sent + Duration::from_millis(899);
    assert!(reads_alone(&mut c, Confirm::Lease));
    c.now = sent + Duration::from_millis(900);
    assert!(!reads_alone(&mut c, Confirm::Lease));
    c.settle();
    assert!(c[A].reads.is_empty(), "a round of heartbeats confirms the read instead");
}

#[test]
fn a_lease_is_no_longer_than_the_shortest_promise_that_it_needs() {
    let mut c = leased(2);
    c[B].config.election_timeout = TIMEOUT / 2;
    c.restart(B);
    c.run(2 * TIMEOUT);
    c.now += TIMEOUT / 2;
    assert!(!reads_alone(&mut c, Confirm::Lease));
}

#[test]
fn a_paused_leader_finds_its_lease_gone_without_a_tick() {
    let mut c = leased(3);
    c.isolate(A);
    c.elect(B);
    c.propose(B, "x");
    assert_eq!(c.role(A), Role::Leader);
    assert!(!reads_alone(&mut c, Confirm::Lease));
}

#[test]
fn a_cut_off_leaders_lease_ends_before_the_others_elect() {
    let mut c = leased(3);
    c.isolate(A);
    while reads_alone(&mut c, Confirm::Lease) {
        assert_eq!((c.term(B), c.term(C)), (Term(2), Term(2)));
        c.run(TICK);
    }
    assert!(c.run_until(|c| c.term(B) > Term(2)) >= TIMEOUT / 10);
}

#[test]
fn a_restarted_follower_neither_votes_nor_campaigns_for_one_timeout() {
    let mut c = leased(3);
    c.cut(A, B);
    c.run(2 * TIMEOUT);
    c.restart(C);
    c.cut(A, C);
    for _ in 0..10 {
        c.try_campaign(B).unwrap();
        assert!(
            matches!(c.try_campaign(C), Err(Refusal::Unavailable(why)) if why.contains("lease"))
        );
        assert_eq!(c.count(|e| e.from.id == C && !kind!(Message::HeartbeatReply { .. })(e)), 0);
        c.now += TIMEOUT / 10;
    }
    c.try_campaign(B).unwrap();
    assert_eq!(c.leader(), Some(B));
}

#[test]
fn a_promise_outlives_the_term_in_which_it_was_made() {
    let mut c = leased(3);
    let request = Message::VoteRequest {
        ballot: Ballot::Election,
        last: LogId::new(2, 2),
        membership: Membership::FOUNDING,
    };
    for message in [Message::StaleTerm, request] {
        c.deliver(Envelope { term: Term(3), ..c.envelope(B, C, message) });
    }
    assert_eq!((c.term(C), c[C].disk.hard_state.vote), (Term(3), None));
}

#[test]
fn a_held_up_transfer_cannot_make_a_lease_read_stale() {
    let mut c = leased(3);
    c.intercept(kind!(Message::TimeoutNow { .. }));
    c.transfer(A, Some(B)).unwrap();
    assert!(!reads_alone(&mut c, Confirm::Lease));
    c.run(2 * TIMEOUT);
    assert_eq!((c.leader(), c.status(A).transfer), (Some(A), None));

    let held_up = c.release().remove(0);
    c.deliver(held_up);
    c.isolate(A);
    c.settle();
    c.propose(B, "x");
    assert_eq!((c.role(A), c.applied(C)), (Role::Leader, vec!["x"]));
    assert!(!reads_alone(&mut c, Confirm::Lease));
}

#[test]
fn the_lease_returns_in_the_next_term() {
    let mut c = leased(3);
    c.transfer(A, Some(B)).unwrap();
    c.transfer(B, Some(A)).unwrap();
    c.run(TICK);
    assert!(reads_alone(&mut c, Confirm::Lease));
}

#[test]
fn reads_during_a_transfer_to_a_dead_node_do_not_stall_the_cluster() {
    let mut c = leased(3);
    c[B].crash();
    c.transfer(A, Some(B)).unwrap();
    for _ in 0..10 {
        let read = c.read(A, Confirm::Lease);
        assert!(c.answer(A, read).is_some());
        c.run(HEARTBEAT);
    }
    c.propose(A, "x");
    assert_eq!(c.applied(C), ["x"]);
}
