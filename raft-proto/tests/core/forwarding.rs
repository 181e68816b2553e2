//! Proposals made on a follower. The harness checks that none is ever committed twice.

use crate::harness::*;

const FORWARD: fn(&Envelope) -> bool = kind!(Message::Forward { .. });

#[test]
fn a_follower_or_learner_forwards_in_one_batch_and_in_order() {
    let mut c = Cluster::of(2);
    c.join(C);
    for (id, commands) in [(B, ["a", "b"]), (C, ["c", "d"])] {
        for command in commands {
            let proposed = c.offer(id, command).unwrap();
            assert_eq!((proposed.term, proposed.index), (Term(2), None));
        }
    }
    c.settle();
    assert_eq!(c.applied(C), ["a", "b", "c", "d"]);
    c.run(TIMEOUT);
    assert_eq!(c.count(FORWARD), 2);
}

fn carries_commands(envelope: &Envelope) -> bool {
    matches!(&envelope.message, Message::Forward { commands, .. } if !commands.is_empty())
}

#[test]
fn a_lost_forward_is_repeated_and_one_whose_receipt_is_lost_is_not() {
    for (lost, copies) in [(FORWARD, 2), (kind!(Message::Forwarded { .. }), 1)] {
        let mut c = Cluster::of(3);
        c.intercept(lost);
        c.propose(B, "x");
        c.release();
        c.run(TIMEOUT);
        assert_eq!((c.applied(B), c.count(carries_commands)), (vec!["x"], copies));
        assert_eq!(c.count(FORWARD), copies + 1);
    }
}

#[test]
fn a_forward_on_a_slow_link_is_not_copied() {
    let mut c = Cluster::of(3);
    c.intercept(FORWARD);
    c.propose(B, "x");
    c.run(HEARTBEAT * 5);
    let queued = c.release();
    assert_eq!(queued.iter().filter(|envelope| carries_commands(envelope)).count(), 1);
    c.deliver_all(queued);
    c.run(TIMEOUT);
    assert_eq!((c.applied(B), c.count(carries_commands)), (vec!["x"], 1));
}

#[test]
fn repeated_and_reordered_forwards_are_appended_once_and_in_order() {
    let mut c = Cluster::of(3);
    c.intercept(FORWARD);
    for command in ["a", "b", "c"] {
        c.propose(B, command);
    }
    let forwards = c.release();
    c.deliver_all([2, 0, 0, 2, 1, 0].map(|at| forwards[at].clone()));
    assert_eq!(c.applied(A), ["a", "b"]);
    c.run(HEARTBEAT);
    c.deliver_all(forwards);
    assert_eq!(c.applied(A), ["a", "b", "c"]);
}

#[test]
fn a_restarted_follower_is_not_confused_with_its_earlier_run() {
    let mut c = Cluster::of(3);
    c.propose(B, "before");
    let old = c.sent.clone();
    c.restart(B);
    c.run(HEARTBEAT);
    c.intercept(FORWARD);
    c.propose(B, "after");
    c.release();
    c.deliver_all(old);
    c.run(HEARTBEAT);
    assert_eq!(c.applied(B), ["before", "after"]);
}

#[test]
fn a_forward_is_never_appended_in_a_later_term_even_by_the_same_leader() {
    let mut c = Cluster::of(3);
    c.intercept(FORWARD);
    c.propose(B, "lost");
    c.restart(A);
    c.elect(A);
    let late = c.release();
    c.deliver_all(late);
    c.propose(B, "next");
    c.run(TIMEOUT);
    assert_eq!(c.applied(B), ["next"]);
}

#[test]
fn forwards_wait_while_the_leader_is_full_and_are_bounded_meanwhile() {
    let mut c = Cluster::with(2, |config| {
        (config.max_uncommitted_bytes, config.max_inflight_bytes) = (200, 300);
        config.max_append_bytes = 200;
    });
    c[A].slow_writes = true;
    c.propose_many(B, 5);
    assert_eq!(c.offer(B, "refused"), Err(Refusal::Full));
    assert_eq!(c.status(A).uncommitted_bytes, 200);
    c.run(HEARTBEAT * 5);
    assert_eq!(c.count(carries_commands), 5, "a full leader is sent no copies");
    c[A].slow_writes = false;
    c.run(TIMEOUT);
    c.propose_many(B, 5);
    assert_eq!(c.applied(B).len(), 10);
}

#[test]
fn with_forwarding_off_a_follower_names_the_leader() {
    let mut c = Cluster::with(3, |config| config.forward_proposals = false);
    assert_eq!(c.offer(B, "x"), Err(Refusal::NotLeader { leader: A }));
}

#[test]
fn with_no_leader_a_proposal_is_refused() {
    let mut c = Cluster::founded(3, Config::default(), 0);
    assert_eq!(c.offer(B, "x"), Err(Refusal::NoLeader));
}

#[test]
fn a_forward_from_a_stranger_is_not_appended() {
    let mut c = Cluster::of(2);
    c.add_host(C);
    let forward = Message::Forward { origin: 1, first: 0, commands: vec!["x".into()] };
    c.deliver_all([Envelope { term: Term(2), ..c.envelope(C, A, forward) }]);
    assert_eq!(c.status(A).last.index, Index(2));
}

#[test]
fn a_leader_ends_its_term_rather_than_forget_an_origin() {
    let mut c = Cluster::of(2);
    for origin in 0..=4096 {
        assert_eq!(c.role(A), Role::Leader);
        c.transmit(
            c.envelope(B, A, Message::Forward { origin, first: 0, commands: vec![] }),
            false,
        );
    }
    assert_eq!(c.role(A), Role::Follower);
}

#[test]
fn one_loss_is_repaired_once_however_many_questions_were_under_way() {
    let mut c = Cluster::of(3);
    c.intercept(FORWARD);
    c.propose(B, "x");
    c.run(HEARTBEAT * 5);
    let questions = c.release().split_off(1);
    c.intercept(FORWARD);
    c.deliver_all(questions);
    assert_eq!(c.release().iter().filter(|envelope| carries_commands(envelope)).count(), 1);
}
