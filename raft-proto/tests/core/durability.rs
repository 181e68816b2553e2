//! Nothing is promised or counted before it is on disk, and a hung disk costs a leader its job.

use crate::harness::*;

#[test]
fn a_sole_voter_applies_nothing_before_its_write_is_durable() {
    let mut c = Cluster::of(1);
    c[A].slow_writes = true;
    c.propose(A, "x");
    assert_eq!(c.commit(A), Index(2));
    c.finish_write(A);
    c.settle();
    assert_eq!(c.applied(A), ["x"]);
}

#[test]
fn a_candidate_asks_for_no_vote_and_counts_none_before_its_own_is_durable() {
    for size in [1, 3] {
        let mut c = Cluster::of(size);
        c[A].slow_writes = true;
        c.restart(A);
        c.campaign(A);
        assert_eq!(c.role(A), Role::Candidate);
        assert_eq!(c.count(kind!(Message::VoteRequest { ballot: Ballot::Election, .. })), 0);
        c[A].slow_writes = false;
        c.settle();
        assert_eq!(c.role(A), Role::Leader);
    }
}

#[test]
fn the_write_of_an_earlier_campaign_does_not_count_for_a_later_one() {
    let mut c = Cluster::of(1);
    c[A].slow_writes = true;
    c.restart(A);
    c.try_campaign(A).unwrap();
    c.finish_write(A);
    assert_eq!((c.role(A), c.term(A)), (Role::Candidate, Term(4)));
}

#[test]
fn a_vote_is_not_sent_before_it_is_durable() {
    let mut c = Cluster::founded(2, Config::default(), 0);
    c[B].slow_writes = true;
    c.campaign(A);
    assert_eq!(c.role(A), Role::Candidate);
    c.finish_write(B);
    c.settle();
    assert_eq!(c.role(A), Role::Leader);
}

#[test]
fn a_new_leader_does_not_count_its_first_entry_before_it_is_durable() {
    let mut c = Cluster::founded(2, Config::default(), 0);
    c.intercept(kind!(Message::VoteReply { ballot: Ballot::Election, .. }));
    c.campaign(A);
    c[A].slow_writes = true;
    let votes = c.release();
    c.deliver_all(votes);
    assert_eq!((c.peer(A, B).matched, c.commit(A)), (Index(2), Index(1)));
    c.finish_write(A);
    assert_eq!(c.commit(A), Index(2));
}

#[test]
fn followers_can_commit_an_entry_while_the_leader_still_writes_it() {
    let mut c = Cluster::of(3);
    c[A].slow_writes = true;
    c.propose(A, "x");
    assert_eq!((c.applied(A), c.status(A).durable), (vec!["x"], Index(2)));
}

#[test]
fn an_entry_that_a_power_cut_can_take_was_never_committed() {
    let mut c = Cluster::of(3);
    c.isolate(C);
    c[B].slow_writes = true;
    c.propose(A, "x");
    c.run_only(&[A], 3 * HEARTBEAT);
    assert_eq!(c.commit(A), Index(2));
    c[A].crash();
    c[B].slow_writes = false;
    c.restart(B);
    c.heal();
    c.elect(B);
    assert_eq!((c.commit(B), c.applied(B)), (Index(3), vec![]));
}

#[test]
fn a_write_does_not_vouch_for_an_entry_that_was_replaced_and_restored_meanwhile() {
    let mut c = Cluster::from_logs(1, &[&[], &[], &[], &[], &[]]);
    c[B].slow_writes = true;
    for (leader, term, entry_term) in [(A, 2, 2), (C, 3, 3), (D, 4, 2)] {
        let entries = vec![empty_entry(entry_term, 2)];
        let append = Message::Append { prev: Membership::FOUNDING, entries, commit: Index(1) };
        c.deliver(Envelope { term: Term(term), ..c.envelope(leader, B, append) });
    }
    c.finish_write(B);
    c.drive(B);
    assert_eq!((c.status(B).durable, c.wire.len()), (Index(1), 0));

    c.finish_write(B);
    c.drive(B);
    let ack =
        Envelope { term: Term(4), ..c.envelope(B, D, Message::Appended { through: Index(2) }) };
    assert_eq!(c.wire, [ack]);
    assert_eq!((c.status(B).durable, c[B].disk.last()), (Index(2), LogId::new(2, 2)));
}

#[test]
fn an_entry_that_replaces_a_durable_one_is_not_durable_until_it_is_written() {
    let mut c = Cluster::of(3);
    c.isolate(A);
    c.propose_many(A, 3);
    c.elect(B);
    c[A].slow_writes = true;
    c.heal();
    let append = c.sent.iter().rfind(|e| e.to.id == A && carries_entries(e)).unwrap();
    c.deliver(append.clone());
    assert_eq!(c.status(A).last, LogId::new(3, 3));
    assert_eq!((c[A].disk.last().index, c.status(A).durable), (Index(5), Index(2)));
}

#[test]
fn what_arrives_during_a_write_shares_the_next_write_and_one_acknowledgement() {
    let mut c = Cluster::of(2);
    c[B].slow_writes = true;
    c.propose_many(A, 5);
    c.finish_write(B);
    c.settle();
    assert_eq!((c.commit(A), c[B].write.as_ref().unwrap().entries.len()), (Index(3), 4));
    c.finish_write(B);
    c.settle();
    assert_eq!((c.commit(A), c.count(kind!(Message::Appended { .. }))), (Index(7), 2));
}

#[test]
fn a_repeated_completion_does_not_finish_a_later_write() {
    let mut c = Cluster::of(1);
    c[A].slow_writes = true;
    c.propose(A, "x");
    let first = c[A].write.as_ref().unwrap().id;
    c.finish_write(A);
    c.offer(A, "y").unwrap();
    for _ in 0..2 {
        c.act(A, |node, _| node.advance(first));
        assert_eq!(c.applied(A), ["x"]);
    }
}

#[test]
fn a_snapshot_that_arrives_while_another_is_being_recorded_is_acknowledged() {
    let mut c = Cluster::of(3);
    c.isolate(C);
    c[C].slow_writes = true;
    for _ in 0..2 {
        c.propose_many(A, 10);
        c.compact(A);
        c.heal();
        c.deliver_all([c.envelope(A, C, Message::Snapshot(c.node(A).snapshot_meta()))]);
        c.isolate(C);
    }
    c.heal();
    for durable in [12, 22] {
        c.finish_write(C);
        c.settle();
        assert_eq!((c.status(C).durable.0, c.peer(A, C).matched.0), (durable, durable));
    }
}

#[test]
fn a_crash_at_any_write_replays_each_entry_once_and_in_order() {
    for (writes, lands) in (0..6).flat_map(|writes| [(writes, true), (writes, false)]) {
        let mut c = Cluster::with(3, |config| config.max_unapplied_bytes = 250);
        c[B].slow_writes = true;
        c.propose_many(A, 1);
        for _ in 0..writes {
            c.propose_many(A, 2);
            c.finish_write(B);
            c.settle();
        }
        let write = c[B].write.take().unwrap();
        if lands {
            c[B].disk.store(&write);
        }
        c[B].slow_writes = false;
        c.restart(B);
        assert!(c[B].handed <= c.commit(B) && c.commit(B) <= c[B].disk.last().index);
        c.rest();
        assert_eq!(c.applied(B).len(), 1 + 2 * writes);
    }
}

#[test]
fn an_idle_node_stores_its_commit_index_once() {
    let mut c = Cluster::of(3);
    c.propose(A, "x");
    let writes = c[B].writes;
    c.run(TIMEOUT);
    assert_eq!((c[B].disk.hard_state.commit, c[B].writes), (Index(3), writes + 1));
}

#[test]
fn a_short_stall_of_the_leaders_disk_causes_no_election() {
    let mut c = Cluster::of(3);
    c[A].slow_writes = true;
    c.propose(A, "x");
    c.run(c.config.disk_stall_timeout - TICK);
    c[A].slow_writes = false;
    c.settle();
    c.run(5 * TIMEOUT);
    assert_eq!((c.leader(), c.term(A)), (Some(A), Term(2)));
}

#[test]
fn a_leader_with_a_hung_disk_hands_over_and_says_so_without_the_disk() {
    let mut c = Cluster::of(3);
    c[A].slow_writes = true;
    c.propose(A, "x");
    assert_eq!(c.run_until(|c| c.leader() == Some(B)), c.config.disk_stall_timeout);
    let published = c[A].published.unwrap();
    assert_eq!((published.role, published.leader), (Role::Follower, Some(B)));
    c.propose(B, "y");
    assert_eq!(c.applied(C), ["x", "y"]);
    assert!(matches!(c.try_campaign(A), Err(Refusal::Unavailable(why)) if why.contains("stalled")));
}

#[test]
fn an_idle_leader_whose_disk_hangs_in_a_read_makes_way() {
    let mut c = Cluster::with(3, |config| config.max_cached_bytes = 0);
    c.isolate(C);
    c.propose_many(A, 3);
    c.run(TIMEOUT * 3);
    (c[A].slow_fetches, c[A].slow_writes) = (true, true);
    c.heal();
    let took = c.run_until(|c| c.leader() == Some(B));
    assert!(took <= c.config.disk_stall_timeout + TIMEOUT * 2, "{took:?}");
    c.run_until(|c| c.applied(C).len() == 3);
}

#[test]
fn a_leader_with_a_hung_disk_steps_down_if_it_cannot_hand_over() {
    let mut c = Cluster::of(3);
    c[A].slow_writes = true;
    c.intercept(kind!(Message::TimeoutNow { .. }));
    c.propose(A, "x");
    assert_eq!(c.run_until(|c| c.role(A) != Role::Leader), c.config.disk_stall_timeout + TIMEOUT);
    c.run_until(|c| c.leader().is_some_and(|leader| leader != A));
}

#[test]
fn a_sole_voter_waits_out_a_hung_disk() {
    let mut c = Cluster::of(1);
    c[A].slow_writes = true;
    c.propose(A, "x");
    c.run(5 * TIMEOUT);
    c[A].slow_writes = false;
    c.settle();
    assert_eq!((c.term(A), c.applied(A)), (Term(2), vec!["x"]));
}

#[test]
fn a_leader_is_elected_though_all_or_most_syncs_outlast_the_election_timeout() {
    let sync = TIMEOUT * 5 / 2;
    for (size, seed) in [1, 2, 3, 5].into_iter().flat_map(|size| (0..10).map(move |n| (size, n))) {
        let mut c = Cluster::founded(size, Config::default(), seed);
        let mut began = std::collections::BTreeMap::new();
        for id in c.up() {
            c[id].slow_writes = id != A || seed < 5;
            c.restart(id);
        }
        while c.leader().is_none() {
            assert!(c.now < TIMEOUT * 60, "no leader among {size} with seed {seed}");
            c.run(TICK);
            for id in c.up() {
                if c[id].write.is_some() && c.now >= *began.entry(id).or_insert(c.now) + sync {
                    began.remove(&id);
                    c.finish_write(id);
                }
            }
        }
    }
}

#[test]
fn a_follower_whose_disk_hangs_is_not_live_and_keeps_no_leader_in_office() {
    let mut c = Cluster::of(5);
    c[B].slow_writes = true;
    c.propose(A, "hangs on B");
    c.run(TIMEOUT * 4);
    assert_eq!((c.peer(A, B).live, c.peer(A, C).live), (false, true));

    c.cut(A, D);
    c.cut(A, E);
    c.run_until(|c| [C, D, E].iter().any(|id| c.role(*id) == Role::Leader));
}

#[test]
fn a_successor_whose_disk_hangs_does_not_depose_the_leader() {
    let mut c = Cluster::of(3);
    c.rest();
    c[B].slow_writes = true;
    c.transfer(A, Some(B)).unwrap();
    c.run(TIMEOUT * 5);
    assert_eq!((c.role(A), c.term(A), c.term(B)), (Role::Leader, Term(2), Term(3)));
}

#[test]
fn a_leader_that_no_one_could_replace_goes_on_serving_reads_beside_a_hung_disk() {
    let mut c = Cluster::of(3);
    c.isolate(C);
    c[B].slow_writes = true;
    c.propose(A, "hangs on B");
    c.run(TIMEOUT * 10);
    let read = c.read(A, Confirm::Quorum);
    assert_eq!((c.term(A), c.answer(A, read)), (Term(2), Some(Index(2))));
}

#[test]
fn a_leader_deposed_by_a_successor_that_came_too_late_stands_at_once() {
    let mut c = Cluster::of(3);
    c.rest();
    c[B].slow_writes = true;
    c.transfer(A, Some(B)).unwrap();
    c.run(TIMEOUT + HEARTBEAT);
    c.propose(A, "after the transfer was given up");
    c[B].slow_writes = false;
    c.run(TICK * 3);
    assert_eq!((c.leader(), c.term(A)), (Some(A), Term(4)));
    assert_eq!(c.count(|e| e.from.id == C && kind!(Message::VoteRequest { .. })(e)), 0);
}

#[test]
fn a_sole_voter_keeps_its_term_through_a_stalled_write_of_its_vote() {
    let mut c = Cluster::of(1);
    c[A].slow_writes = true;
    c.restart(A);
    c.run(TIMEOUT * 10);
    c.finish_write(A);
    assert_eq!((c.role(A), c.term(A)), (Role::Leader, Term(3)));
}
