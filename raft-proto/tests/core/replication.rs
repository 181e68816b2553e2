//! Log repair, the commit rule, and late or repeated messages.

use crate::harness::*;

#[test]
fn a_new_leader_repairs_every_log_of_figure_7() {
    let mut c = Cluster::from_logs(
        7,
        &[
            &[1, 1, 4, 4, 5, 5, 6, 6, 6],
            &[1, 1, 4, 4, 5, 5, 6, 6],
            &[1, 1, 4],
            &[1, 1, 4, 4, 5, 5, 6, 6, 6, 6],
            &[1, 1, 4, 4, 5, 5, 6, 6, 6, 7, 7],
            &[1, 1, 4, 4, 4, 4],
            &[1, 1, 2, 2, 2, 3, 3, 3, 3, 3],
        ],
    );
    c.elect(A);
    let refuses = kind!(Message::VoteReply { ballot: Ballot::Election, granted: false, .. });
    let refusers: Vec<_> = c.sent.iter().filter(|e| refuses(e)).map(|e| e.from.id).collect();
    assert_eq!(refusers, [D, E]);
    for host in c.hosts.values() {
        let terms: Vec<_> = host.disk.entries.iter().map(|entry| entry.id.term.0).collect();
        assert_eq!(terms, [1, 1, 1, 4, 4, 5, 5, 6, 6, 6, 8]);
        assert_eq!(host.handed, Index(11));
    }
}

/// Figure 8 (c): A leads term 4, and knows that a majority stores its entry of term 2.
fn figure_8() -> Cluster {
    let mut c = Cluster::with(5, |config| config.max_append_bytes = 1);
    c.intercept(|e| carries_entries(e) && (e.to.id, e.term) != (B, Term(2)));
    c.propose(A, "x");
    c[A].crash();
    c.elect(E);
    c[E].crash();
    c.restart(A);
    c.intercept(|e| {
        matches!(&e.message, Message::Append { entries, .. }
            if entries.iter().any(|entry| entry.id.term == Term(4)))
    });
    c.elect(A);
    c.run_only(&[A], 3 * HEARTBEAT);
    c.release();
    assert_eq!((c.peer(A, B).matched, c.peer(A, C).matched), (Index(3), Index(3)));
    c
}

#[test]
fn an_older_terms_entry_on_a_majority_is_not_committed_and_can_be_overwritten() {
    let mut c = figure_8();
    assert_eq!(c.commit(A), Index(2));
    c[A].crash();
    c.restart(E);
    c.elect(E);
    c.restart(A);
    c.rest();
    assert_eq!(c[A].disk.get(Index(3)), Some(&empty_entry(3, 3)));
}

#[test]
fn an_older_terms_entry_commits_with_one_of_the_leaders_own() {
    let mut c = figure_8();
    c.run_only(&[A], 2 * HEARTBEAT);
    assert_eq!(c.applied(A), ["x"]);
    c[A].crash();
    c.restart(E);
    c.campaign(E);
    c.campaign(E);
    assert_eq!(c.leader(), None);
    c.run_until(|c| c.applied(E) == ["x"]);
}

#[test]
fn an_entry_commits_on_a_majority_and_no_fewer() {
    for size in 1..=9 {
        for reached in 1..=size {
            let mut c = Cluster::of(size);
            (reached + 1..=size).for_each(|id| c.isolate(NodeId(id)));
            c.propose(A, "x");
            assert_eq!(c.applied(A) == ["x"], 2 * reached > size, "{reached} of {size}");
        }
    }
}

#[test]
fn repair_costs_a_round_trip_per_term_not_per_entry() {
    let log = |terms: &[u64]| -> Vec<u64> { terms.iter().flat_map(|term| [*term; 50]).collect() };
    let (leader, stray) = (log(&[1, 3, 5, 7]), log(&[1, 2, 4, 6, 6]));
    let mut c = Cluster::from_logs(7, &[&leader, &stray]);
    c.elect(A);
    assert_eq!(c[B].disk.entries, c[A].disk.entries);
    assert!((1..=4).contains(&c.count(kind!(Message::Rejected { .. }))));
}

#[test]
fn a_follower_that_is_merely_behind_costs_one_rejection() {
    let mut c = Cluster::from_logs(4, &[&[2, 2, 3, 3, 4, 4], &[2]]);
    c.elect(A);
    assert_eq!(c[B].disk.entries, c[A].disk.entries);
    assert_eq!(c.count(kind!(Message::Rejected { .. })), 1);
}

#[test]
fn a_late_copy_of_an_append_cuts_nothing_and_writes_nothing() {
    let mut c = Cluster::of(5);
    [C, D, E].into_iter().for_each(|id| c.isolate(id));
    c.propose_many(A, 3);
    let (late, writes) = (c.sent.iter().find(|e| e.to.id == B).unwrap().clone(), c[B].writes);
    assert!(carries_entries(&late));
    c.deliver_all([late]);
    assert_eq!((c.status(B).last.index, c[B].writes), (Index(5), writes));
}

#[test]
fn an_overlapping_append_writes_only_what_is_new() {
    let mut c = Cluster::from_logs(3, &[&[2, 2, 3], &[2, 2]]);
    c[B].slow_writes = true;
    let entries = c[A].disk.entries[1..].to_vec();
    let append = Message::Append { prev: Membership::FOUNDING, entries, commit: Index(1) };
    c.deliver(c.envelope(A, B, append));
    assert_eq!(c[B].write.as_ref().unwrap().entries, [empty_entry(3, 4)]);
}

#[test]
fn a_follower_commits_only_what_it_knows_to_match() {
    let mut c = Cluster::of(3);
    c.isolate(A);
    c.propose(A, "stray");
    c.elect(B);
    c.heal();
    let probe = Message::Append { prev: LogId::new(2, 2), entries: vec![], commit: Index(3) };
    c.deliver(c.envelope(B, A, probe));
    c.deliver(c.envelope(B, A, Message::Commit { through: LogId::new(3, 3) }));
    assert_eq!(c.commit(A), Index(2));
}

#[test]
fn an_old_rejection_does_not_undo_a_newer_success() {
    let mut c = Cluster::of(3);
    c.isolate(B);
    c.propose(A, "x");
    c.heal();
    c.propose(A, "y");
    let before = c.peer(A, B);
    assert_eq!((before.matched, before.state), (Index(4), PeerState::Replicate));
    let old: Vec<_> = c.sent.iter().filter(|e| e.from.id == B).cloned().collect();
    assert!(old.iter().any(kind!(Message::Rejected { .. })));
    for reply in old {
        c.deliver(reply);
        assert_eq!((c.peer(A, B), c.wire.len()), (before, 0));
    }
}

#[test]
fn a_rejection_of_an_entry_that_is_acknowledged_or_not_yet_sent_is_ignored() {
    let mut c = Cluster::with(2, |config| config.max_inflight_messages = 1);
    c.intercept(carries_entries);
    c.propose_many(A, 3);
    let before = c.peer(A, B);
    for prev in [before.matched, before.next] {
        c.deliver(c.envelope(B, A, Message::Rejected { prev, hint: Membership::FOUNDING }));
        assert_eq!((c.peer(A, B), c.wire.len()), (before, 0));
    }
}

#[test]
fn a_burst_of_rejections_causes_one_probe() {
    let mut c = Cluster::of(2);
    c.isolate(B);
    c.propose_many(A, 1);
    c.heal();
    c.intercept(kind!(Message::Rejected { .. }));
    c.propose_many(A, 5);
    c.release().into_iter().for_each(|rejection| c.deliver(rejection));
    assert_eq!((c.peer(A, B).state, c.wire.len()), (PeerState::Probe, 1));
}

#[test]
fn an_acknowledgement_from_another_term_or_incarnation_does_not_count() {
    let mut c = Cluster::of(3);
    c.intercept(carries_entries);
    c.propose(A, "x");
    let ack = c.envelope(B, A, Message::Appended { through: Index(3) });
    c.deliver_all([
        Envelope { term: Term(1), ..ack.clone() },
        Envelope { from: Replica::new(B, 1), ..ack.clone() },
        Envelope { from: replica(D), ..ack },
    ]);
    assert_eq!((c.commit(A), c.peer(A, B).matched), (Index(2), Index(2)));
}

#[test]
fn a_lost_append_or_acknowledgement_is_made_good_in_an_idle_cluster() {
    for lost in [carries_entries, kind!(Message::Appended { .. })] {
        let mut c = Cluster::of(2);
        c.intercept(lost);
        c.propose(A, "x");
        c.release();
        assert!(c.run_until(|c| c.applied(B) == ["x"]) <= HEARTBEAT);
    }
}

#[test]
fn a_lost_commit_notice_is_made_good_by_the_next_heartbeat() {
    let mut c = Cluster::of(2);
    c.intercept(kind!(Message::Commit { .. }));
    c.propose(A, "x");
    assert_eq!(c.release().len(), 1);
    assert_eq!(c.run_until(|c| c.applied(B) == ["x"]), HEARTBEAT);
}

#[test]
fn without_eager_commit_only_a_waiting_follower_is_told_before_the_next_tick() {
    let mut c = Cluster::with(3, |config| config.eager_commit = false);
    c.propose(A, "x");
    assert_eq!(c.count(kind!(Message::Commit { .. })), 0);
    c.propose(B, "y");
    assert_eq!((c.applied(B), c.applied(C)), (vec!["x", "y"], vec!["x"]));
    c.propose(A, "z");
    assert_eq!(c.applied(B), ["x", "y"]);
    c.run(TICK);
    assert_eq!(c.applied(C), ["x", "y", "z"]);
}

#[test]
fn a_node_follows_a_leader_that_it_has_never_heard_of() {
    let mut c = Cluster::of(3);
    c[B].crash();
    c.join(D);
    c.change(A, &[Change::Promote(D)]).unwrap();
    c.transfer(A, Some(D)).unwrap();
    c.propose(D, "x");
    c.restart(B);
    assert_eq!(c.node(B).membership().member(D), None);
    c.rest();
    assert_eq!((c.applied(B), c.node(B).soft_state().leader), (vec!["x"], Some(D)));
}
