//! ReadIndex. The harness checks every answer against what was committed when the read began.

use crate::harness::*;

const HEARTBEAT_REPLY: fn(&Envelope) -> bool = kind!(Message::HeartbeatReply { .. });

#[test]
fn every_member_reads_without_a_write_or_a_tick() {
    let mut c = Cluster::of(3);
    c.join(D);
    let index = c.propose(A, "x").index;
    let writes = c[A].writes;
    c.sent.clear();
    for id in [A, B, D] {
        let read = c.read(id, Confirm::Quorum);
        assert_eq!(c.answer(id, read), index);
    }
    assert_eq!(c[A].writes, writes);
    assert_eq!(c.count(kind!(Message::Heartbeat { .. })), 3 * 2, "learners are not asked");
}

#[test]
fn reads_made_together_share_one_request_and_one_round() {
    let mut c = Cluster::of(3);
    let reads: Vec<_> = (0..10).map(|_| c.begin_read(B, Confirm::Quorum)).collect();
    c.settle();
    assert!(reads.is_sorted_by(|a, b| a < b));
    assert!(reads.iter().all(|read| c.answer(B, *read) == Some(Index(2))));
    assert_eq!(c.count(kind!(Message::Heartbeat { .. })), 2);
    c.run(TIMEOUT);
    assert_eq!(c.count(kind!(Message::ReadRequest { .. })), 1);
}

#[test]
fn a_fresh_leader_holds_reads_until_it_commits_in_its_own_term() {
    for confirm in [Confirm::Quorum, Confirm::Lease] {
        let mut c = Cluster::with(3, |config| config.lease_reads = true);
        c.join(D);
        c.intercept(|e| reveals_commit(e, 5));
        c.propose(A, "x");
        c[A].crash();
        c.intercept(kind!(Message::Append { .. }));
        c.elect(B);
        c.run_only(&[B], HEARTBEAT);
        assert_eq!(c.commit(B), Index(4));

        let reads = [B, C, D].map(|id| (id, c.read(id, confirm)));
        assert_eq!(reads.map(|(id, read)| c.answer(id, read)), [None; 3]);
        let appends = c.release();
        c.deliver_all(appends);
        assert_eq!(reads.map(|(id, read)| c.answer(id, read)), [Some(Index(6)); 3]);
    }
}

#[test]
fn a_restarted_sole_voter_holds_reads_until_it_commits_in_its_own_term() {
    for confirm in [Confirm::Quorum, Confirm::Lease] {
        let mut c = Cluster::with(1, |config| config.lease_reads = true);
        c.propose(A, "x");
        c[A].slow_writes = true;
        c.restart(A);
        c.finish_write(A);
        assert_eq!((c.role(A), c.commit(A)), (Role::Leader, Index(2)));
        let read = c.read(A, confirm);
        assert_eq!(c.answer(A, read), None);
        c.finish_write(A);
        c.settle();
        assert_eq!(c.answer(A, read), Some(Index(4)));
    }
}

#[test]
fn a_waiting_read_is_released_when_the_quorum_shrinks() {
    let mut c = Cluster::of(2);
    c.intercept(HEARTBEAT_REPLY);
    let read = c.read(A, Confirm::Quorum);
    assert_eq!(c.answer(A, read), None);
    c.change(A, &[Change::Demote(B)]).unwrap();
    assert!(c.answer(A, read).is_some());
}

#[test]
fn a_read_on_a_deposed_leader_is_answered_by_its_successor() {
    let mut c = Cluster::of(3);
    c.isolate(A);
    c.elect(B);
    let index = c.propose(B, "x").index;
    let read = c.read(A, Confirm::Quorum);
    assert_eq!((c.role(A), c.answer(A, read)), (Role::Leader, None));
    c.heal();
    c.run_only(&[B], HEARTBEAT);
    assert_eq!(c.answer(A, read), index);
}

#[test]
fn a_read_needs_both_halves_of_a_joint_quorum() {
    for absent in [B, C] {
        let mut c = Cluster::of(2);
        c.join(C);
        c.change(A, &[Change::Demote(B), Change::Promote(C), Change::StayJoint]).unwrap();
        c.isolate(absent);
        let read = c.read(A, Confirm::Quorum);
        assert_eq!(c.answer(A, read), None);
    }
}

#[test]
fn delayed_heartbeat_replies_confirm_no_later_read() {
    let mut c = Cluster::of(5);
    c.intercept(|e| e.from.id != B && HEARTBEAT_REPLY(e));
    let first = c.read(B, Confirm::Quorum);
    let (request, delayed) = (c.sent[0].clone(), c.release());
    c.isolate(A);
    c.isolate(B);
    c.elect(C);
    c.propose(C, "x");

    let second = c.read(A, Confirm::Quorum);
    c.heal();
    c.intercept(|e| e.to.id > B);
    c.deliver_all([request]);
    c.deliver_all(delayed);
    assert_eq!((c.answer(B, first), c.answer(A, second)), (Some(Index(2)), None));
}

#[test]
fn a_reply_for_an_earlier_read_run_or_another_node_confirms_nothing() {
    let mut c = Cluster::of(3);
    c.read(B, Confirm::Quorum);
    let reply = c.sent.iter().find(|e| kind!(Message::ReadReply { .. })(e)).unwrap().clone();
    c.propose(A, "x");
    c.intercept(kind!(Message::ReadRequest { .. }));
    for (id, restart) in [(B, false), (B, true), (C, false)] {
        if restart {
            c.restart(id);
        }
        let read = c.read(id, Confirm::Quorum);
        c.deliver_all([Envelope { to: replica(id), ..reply.clone() }]);
        assert_eq!(c.answer(id, read), None);
    }
}

#[test]
fn a_read_is_confirmed_once_and_only_if_it_was_made() {
    let mut c = Cluster::of(2);
    c.read(B, Confirm::Quorum);
    let Message::ReadRequest { origin, .. } = c.sent[0].message else { panic!("no request") };
    for read in [1, 2] {
        c.transmit(c.envelope(A, B, Message::ReadReply { origin, read, index: Index(2) }), false);
        assert!(c.call(B, |node, _| node.ready()).is_none());
    }
}

#[test]
fn a_lost_request_or_reply_is_asked_for_again() {
    for lost in
        [kind!(Message::ReadRequest { .. }), kind!(Message::ReadReply { .. }), HEARTBEAT_REPLY]
    {
        let mut c = Cluster::of(3);
        c.intercept(lost);
        let read = c.read(B, Confirm::Quorum);
        c.release();
        assert_eq!(c.run_until(|c| c.answer(B, read).is_some()), HEARTBEAT);
    }
}

#[test]
fn a_read_is_asked_for_again_as_soon_as_there_is_a_new_leader() {
    let mut c = Cluster::of(3);
    c.intercept(kind!(Message::ReadRequest { .. }));
    let read = c.read(C, Confirm::Quorum);
    c.release();
    c.transfer(A, Some(B)).unwrap();
    assert_eq!(c.answer(C, read), Some(Index(3)));
}

#[test]
fn a_follower_that_reads_is_told_of_the_commit_at_once() {
    let mut c = Cluster::with(3, |c| (c.eager_commit, c.lease_reads) = (false, true));
    c.propose(A, "x");
    c.read(B, Confirm::Lease);
    assert_eq!((c.applied(B), c.applied(C)), (vec!["x"], vec![]));
}

#[test]
fn a_leader_with_no_quorum_keeps_a_bounded_number_of_requests() {
    let mut c = Cluster::of(2);
    c.intercept(HEARTBEAT_REPLY);
    for _ in 0..1100 {
        c.read(B, Confirm::Quorum);
    }
    let latest = c.release().pop();
    c.deliver_all(latest);
    assert_eq!((c.count(kind!(Message::ReadReply { .. })), c[B].confirmed.len()), (1024, 1024));
    c.run(HEARTBEAT);
    assert_eq!(c[B].confirmed.len(), 1100);
}

#[test]
fn a_flood_of_later_reads_does_not_starve_an_earlier_one() {
    let mut c = Cluster::of(2);
    c.intercept(HEARTBEAT_REPLY);
    let reads: Vec<_> = (0..1100).map(|_| c.read(A, Confirm::Quorum)).collect();
    let first = c.release().remove(0);
    c.deliver_all([first]);
    assert!(c.answer(A, reads[0]).is_some());
}
