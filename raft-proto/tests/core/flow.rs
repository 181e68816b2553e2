//! Batching, pipelining, windows and byte limits. Each numbered command weighs 100 bytes.

use crate::harness::*;

fn offer_many(c: &mut Cluster, count: usize) {
    for _ in 0..count {
        c.offer(A, &c.fresh_command()).unwrap();
    }
    c.settle();
}

fn batch_sizes(c: &Cluster) -> Vec<usize> {
    let size = |envelope: &Envelope| match &envelope.message {
        Message::Append { entries, .. } => Some(entries.len()),
        _ => None,
    };
    c.sent.iter().filter_map(size).collect()
}

#[test]
fn proposals_made_together_share_one_append_and_one_write() {
    let mut c = Cluster::of(2);
    let writes = c[A].writes;
    offer_many(&mut c, 10);
    assert_eq!((batch_sizes(&c), c[A].writes - writes), (vec![10], 1));
}

#[test]
fn an_append_is_cut_at_the_byte_limit_but_holds_at_least_one_entry() {
    for (limit, sizes) in [(300, &[3, 3, 1][..]), (299, &[2, 2, 2, 1]), (1, &[1; 7])] {
        let mut c = Cluster::with(2, |config| config.max_append_bytes = limit);
        offer_many(&mut c, 7);
        assert_eq!(batch_sizes(&c), sizes);
    }
}

#[test]
fn an_append_holds_no_more_entries_than_can_be_decoded() {
    let mut c = Cluster::of(2);
    offer_many(&mut c, Message::MAX_ITEMS + 1);
    assert_eq!(batch_sizes(&c), [Message::MAX_ITEMS, 1]);
}

#[test]
fn appends_are_pipelined_until_the_window_is_full() {
    for (messages, bytes, in_flight) in [(3, 10_000, 3), (100, 400, 4), (100, 401, 5)] {
        let mut c = Cluster::with(2, |config| {
            (config.max_inflight_messages, config.max_inflight_bytes) = (messages, bytes);
            config.max_append_bytes = 100;
        });
        c.intercept(kind!(Message::Appended { .. }));
        c.propose_many(A, 10);
        let peer = c.peer(A, B);
        assert_eq!((peer.inflight_messages, peer.inflight_bytes), (in_flight, 100 * in_flight));

        let acks = c.release();
        c.deliver(acks[1].clone());
        assert_eq!(c.wire.iter().filter(|e| carries_entries(e)).count(), 2, "two slots are free");
        c.rest();
    }
}

#[test]
fn a_stuck_follower_is_sent_only_empty_appends() {
    let mut c = Cluster::with(3, |config| config.max_inflight_messages = 2);
    c[B].slow_writes = true;
    c.propose_many(A, 10);
    c.run(2 * TIMEOUT);
    assert_eq!(c.count(|e| e.to.id == B && carries_entries(e)), 2);
    let notices = c.count(|e| e.to.id == B && matches!(e.message, Message::Commit { .. }));
    assert_eq!(notices, 2, "it is told only of entries that it was sent");
    c[B].slow_writes = false;
    c.rest();
}

#[test]
fn reads_do_not_multiply_the_probes_to_a_stuck_follower() {
    let mut c = Cluster::of(2);
    c[B].slow_writes = true;
    c.propose(A, "x");
    for _ in 0..20 {
        c.run(TICK);
        c.read(A, Confirm::Quorum);
    }
    assert_eq!(batch_sizes(&c), [1, 0, 0, 0, 0], "one probe per half interval");
}

#[test]
fn a_follower_that_keeps_acknowledging_is_not_probed() {
    let mut c = Cluster::of(2);
    c.intercept(kind!(Message::Appended { .. }));
    c.propose_many(A, 20);
    for ack in c.release() {
        c.deliver(ack);
        c.run(4 * TICK);
    }
    assert_eq!(batch_sizes(&c), [1; 20]);
}

#[test]
fn further_appends_and_repeated_acknowledgements_do_not_put_off_a_probe() {
    let mut c = Cluster::of(2);
    c.intercept(carries_entries);
    for _ in 0..10 {
        c.propose_many(A, 1);
        c.deliver(c.envelope(B, A, Message::Appended { through: Index(2) }));
        c.run(TICK);
    }
    assert!(batch_sizes(&c).contains(&0));
}

#[test]
fn stopping_and_resuming_a_follower_leaks_nothing_from_its_window() {
    let mut c = Cluster::with(3, |config| config.max_inflight_bytes = 300);
    for round in 0..20 {
        c[B].crash();
        c.propose_many(A, 5);
        if round % 2 == 0 {
            c.act(A, |node, _| node.report_unreachable(B));
        }
        c.restart(B);
        c.rest();
    }
    assert_eq!((c.applied(B).len(), c.term(A)), (100, Term(2)));
}

#[test]
fn an_unreachable_follower_is_sent_nothing_until_it_answers_a_heartbeat() {
    let mut c = Cluster::of(3);
    c.act(A, |node, _| node.report_unreachable(B));
    c.propose(A, "x");
    assert_eq!(c.count(|e| e.to.id == B), 0);
    assert_eq!((c.peer(A, B).state, c.peer(A, B).live), (PeerState::Probe, false));
    c.run(HEARTBEAT);
    assert_eq!((c.applied(B), c.peer(A, B).live), (vec!["x"], true));
}

#[test]
fn a_caught_up_follower_reported_unreachable_resumes_while_the_cluster_is_idle() {
    let mut c = Cluster::of(3);
    c.act(A, |node, _| node.report_unreachable(B));
    c.run(HEARTBEAT);
    assert_eq!(c.peer(A, B).state, PeerState::Replicate);
    assert_eq!(c.count(kind!(Message::Rejected { .. })), 0);
}

#[test]
fn a_follower_is_live_for_one_timeout_after_it_answers() {
    let mut c = Cluster::of(3);
    c.isolate(B);
    assert_eq!(c.run_until(|c| !c.peer(A, B).live), TIMEOUT);
}

#[test]
fn a_leader_with_no_quorum_refuses_at_its_limit_and_recovers_all_its_room() {
    let mut c = Cluster::with(3, |config| config.max_uncommitted_bytes = 500);
    for _ in 0..3 {
        c.isolate(A);
        c.propose_many(A, 5);
        assert_eq!(c.offer(A, "refused"), Err(Refusal::Full));
        assert_eq!(c.status(A).uncommitted_bytes, 500);
        c.heal();
        c.rest();
    }
}

#[test]
fn an_overwritten_tail_gives_its_room_back() {
    let mut c = Cluster::with(3, |config| config.max_uncommitted_bytes = 500);
    c.isolate(A);
    c.propose_many(A, 5);
    c.elect(B);
    c.heal();
    c.rest();
    c.transfer(B, Some(A)).unwrap();
    c.isolate(A);
    c.propose_many(A, 5);
    assert_eq!(c.status(A).uncommitted_bytes, 500);
}

#[test]
fn a_follower_with_a_hung_disk_takes_no_more_than_its_own_limit() {
    let mut c = Cluster::with(3, |config| config.max_uncommitted_bytes = 500);
    c[B].slow_writes = true;
    c.propose_many(A, 20);
    assert_eq!(c.status(B).uncommitted_bytes, 500);
    c[B].slow_writes = false;
    c.rest();
}

#[test]
fn a_slow_state_machine_is_handed_no_more_than_the_limit() {
    let mut c = Cluster::with(1, |config| {
        (config.max_unapplied_bytes, config.max_cached_bytes) = (300, 200);
    });
    c[A].slow_apply = true;
    c.propose_many(A, 20);
    let status = c.status(A);
    assert_eq!((c.applied(A).len(), status.unapplied_bytes, status.cached_bytes), (3, 300, 200));
    c[A].slow_apply = false;
    c.rest();
}

#[test]
fn a_backlog_is_replayed_a_page_at_a_time_after_a_restart() {
    let mut c = Cluster::with(1, |config| config.max_unapplied_bytes = 500);
    c.propose_many(A, 50);
    c[A].slow_apply = true;
    c.restart(A);
    assert_eq!(c.role(A), Role::Leader, "the election needs no scan of the log");
    for _ in 0..20 {
        assert!(c.status(A).unapplied_bytes < 600);
        let handed = c[A].handed;
        c.act(A, |node, _| node.report_applied(handed));
    }
    assert_eq!(c.applied(A).len(), 50);
}
