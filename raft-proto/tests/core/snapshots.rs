//! Compaction, and catching up from a snapshot.

use crate::harness::Change::{Demote, Promote, StayJoint};
use crate::harness::*;

const SNAPSHOT: fn(&Envelope) -> bool = kind!(Message::Snapshot(_));

/// C has missed indexes 3 to 7, which A has compacted.
fn c_is_behind() -> Cluster {
    let mut c = Cluster::of(3);
    c.isolate(C);
    c.propose_many(A, 5);
    c.compact(A);
    c.heal();
    c
}

/// Returns the snapshot that A has begun to send to C.
fn begin_transfer(c: &mut Cluster) -> Envelope {
    c.intercept(SNAPSHOT);
    c.run_until(|c| c.peer(A, C).state == PeerState::Snapshot);
    c.release().remove(0)
}

/// Steps a snapshot into its recipient, with no report to the sender.
fn install(c: &mut Cluster, envelope: Envelope) {
    let (to, Message::Snapshot(meta)) = (envelope.to.id, &envelope.message) else { panic!() };
    c[to].disk.files.insert(meta.last, meta.clone());
    c.call(to, |node, now| node.step(now, envelope)).unwrap();
}

#[test]
fn a_follower_behind_the_log_gets_one_snapshot_and_then_the_rest() {
    let mut c = c_is_behind();
    c.propose(A, "x");
    c.rest();
    assert_eq!((c.count(SNAPSHOT), c[C].restores, c.applied(C).len()), (1, 1, 6));
    c.restart(C);
    assert_eq!((c.status(C).base.index, c.applied(C).len()), (Index(7), 6));
}

#[test]
fn a_kept_tail_spares_a_follower_the_snapshot() {
    for (keep, snapshots) in [(5, 0), (4, 1)] {
        let mut c = Cluster::of(3);
        c.isolate(C);
        c.propose_many(A, 5);
        c.try_compact(A, keep).unwrap();
        c.heal();
        c.rest();
        assert_eq!(c.count(SNAPSHOT), snapshots);
    }
}

#[test]
fn no_snapshot_is_sent_to_a_silent_follower() {
    let mut c = c_is_behind();
    c[C].crash();
    c.act(A, |node, _| node.report_unreachable(C));
    c.sent.clear();
    c.propose_many(A, 1);
    c.compact(A);
    c.run(2 * TIMEOUT);
    assert_eq!(c.count(|e| e.to.id == C && !kind!(Message::Heartbeat { .. })(e)), 0);
}

#[test]
fn an_old_rejection_starts_no_snapshot_for_a_follower_that_has_joined_the_log() {
    let mut c = Cluster::of(3);
    c.intercept(|e| e.to.id == C && carries_entries(e) || kind!(Message::Rejected { .. })(e));
    c.propose_many(A, 3);
    c.run(HEARTBEAT);
    let held = c.release();
    let rejection = held.last().unwrap().clone();
    assert_eq!(rejection.message, Message::Rejected { prev: Index(5), hint: LogId::new(2, 2) });
    c.deliver_all([held[0].clone()]);
    c.try_compact(A, 2).unwrap();
    c.deliver_all([rejection]);
    assert_eq!((c.count(SNAPSHOT), c.applied(C).len()), (0, 3));
}

#[test]
fn a_follower_is_sent_no_entries_during_a_transfer_and_a_failed_one_is_tried_again() {
    let mut c = c_is_behind();
    let snapshot = begin_transfer(&mut c);
    c.sent.clear();
    c.propose(A, "x");
    c.act(A, |node, _| node.report_unreachable(C));
    c.run(2 * TIMEOUT);
    assert_eq!(c.count(|e| e.to.id == C && !kind!(Message::Heartbeat { .. })(e)), 0);
    c.transmit(snapshot, true);
    c.settle();
    assert_eq!(c.count(SNAPSHOT), 0, "the next attempt waits for a sign of life");
    assert!(c.run_until(|c| c.applied(C).len() == 6) <= HEARTBEAT);
}

#[test]
fn a_follower_that_crashes_before_recording_a_delivered_snapshot_gets_it_again() {
    let mut c = c_is_behind();
    c[C].slow_writes = true;
    c.run_until(|c| c[C].restores == 1);
    c[C].slow_writes = false;
    c.restart(C);
    assert_eq!(c.status(C).last.index, Index(2));
    c.rest();
    assert_eq!(c[C].restores, 2);
}

#[test]
fn any_acknowledgement_that_joins_the_log_ends_a_transfer() {
    let mut c = Cluster::of(3);
    c.isolate(C);
    c.propose_many(A, 3);
    let older = c.node(A).snapshot_meta();
    c.propose_many(A, 3);
    c.try_compact(A, 3).unwrap();
    c.heal();
    begin_transfer(&mut c);
    c.deliver(c.envelope(C, A, Message::Appended { through: Index(2) }));
    assert_eq!(c.peer(A, C).state, PeerState::Snapshot);
    let older = c.envelope(A, C, Message::Snapshot(older));
    install(&mut c, older);
    c.settle();
    assert_eq!(c.applied(C).len(), 6);
}

#[test]
fn a_snapshot_overtaken_by_compaction_is_followed_by_another() {
    let mut c = c_is_behind();
    let snapshot = begin_transfer(&mut c);
    c.propose_many(A, 2);
    c.compact(A);
    c.deliver_all([snapshot]);
    assert_eq!((c[C].restores, c.applied(C).len()), (2, 7));
}

#[test]
fn installing_a_snapshot_drops_a_conflicting_log_for_good() {
    let mut c = Cluster::of(3);
    c.isolate(A);
    c.propose_many(A, 10);
    c.elect(B);
    c.propose(B, "x");
    c.compact(B);
    c.heal();
    c.run_until(|c| c[A].restores == 1);
    c.restart(A);
    assert_eq!(c.status(A).last, LogId::new(3, 4));
    c.propose(B, "y");
    assert_eq!((c.applied(A), c.count(SNAPSHOT)), (vec!["x", "y"], 1));
}

#[test]
fn a_late_snapshot_keeps_the_matching_entries_after_it() {
    let mut c = Cluster::of(2);
    c.intercept(kind!(Message::Appended { .. } | Message::Commit { .. }));
    c.propose_many(A, 3);
    let first_ack = c.release().remove(0);
    c.deliver(first_ack);
    c.wire.clear();
    let snapshot = c.envelope(A, B, Message::Snapshot(c.node(A).snapshot_meta()));
    for _ in ["ahead of the commit index", "at the commit index"] {
        install(&mut c, snapshot.clone());
        c.drive(B);
        assert_eq!((c.commit(B), c[B].disk.last().index, c[B].restores), (Index(3), Index(5), 0));
    }
}

#[test]
fn a_snapshot_older_than_the_log_is_ignored() {
    let mut c = c_is_behind();
    let snapshot = begin_transfer(&mut c);
    c.deliver_all([snapshot.clone()]);
    c.propose(A, "x");
    c.compact(C);
    c.deliver_all([snapshot]);
    assert_eq!((c[C].restores, c.status(C).base.index), (1, Index(8)));
}

#[test]
fn a_snapshot_carries_both_halves_of_a_joint_membership_through_install_and_restart() {
    let mut c = Cluster::of(3);
    c.isolate(C);
    c.join(D);
    c.change(A, &[Demote(C), Promote(D), StayJoint]).unwrap();
    c.compact(A);
    c.heal();
    c.rest();
    for _ in 0..2 {
        assert_eq!((c[C].restores, c.role(C)), (1, Role::Follower));
        assert_eq!(c.node(C).membership(), c.node(A).membership());
        assert!(c.node(C).membership().outgoing().contains(&C));
        c.restart(C);
    }
}

#[test]
fn a_voter_accepts_a_snapshot_that_makes_it_a_learner() {
    let mut c = Cluster::of(3);
    c.isolate(C);
    c.change(A, &[Demote(C)]).unwrap();
    c.compact(A);
    c.heal();
    c.rest();
    assert_eq!((c[C].restores, c.role(C)), (1, Role::Learner));
}

#[test]
fn a_new_node_accepts_a_snapshot_older_than_its_own_addition() {
    let mut c = Cluster::of(1);
    c.propose(A, "x");
    c.compact(A);
    c.join(B);
    assert_eq!((c[B].restores, c.applied(B)), (1, vec!["x"]));
    assert!(c.node(B).membership().contains(replica(B)));
}

#[test]
fn an_uncommitted_membership_does_not_outlive_an_install() {
    let mut c = Cluster::of(3);
    c.isolate(A);
    c.change(A, &[add_learner(D)]).unwrap();
    c.elect(B);
    c.propose_many(B, 2);
    c.compact(B);
    c.heal();
    c.rest();
    assert_eq!((c[A].restores, c.node(A).membership().member(D)), (1, None));
}

#[test]
fn compaction_refuses_a_snapshot_that_is_old_early_or_mislabelled() {
    let mut c = Cluster::of(2);
    let old = c.node(A).snapshot_meta();
    c.compact(A);
    c.join(C);
    c.isolate(B);
    c.propose(A, "uncommitted");
    let good = c.node(A).snapshot_meta();
    for (meta, cause) in [
        (old.clone(), "no newer"),
        (SnapshotMeta { last: LogId::new(2, 5), ..good.clone() }, "not been handed out"),
        (SnapshotMeta { last: LogId::new(1, 4), ..good.clone() }, "not been handed out"),
        (SnapshotMeta { last: good.last, ..old }, "membership"),
    ] {
        let result = c.act(A, |node, _| node.compact(meta, Index(9)));
        assert!(matches!(&result, Err(Refusal::Invalid(why)) if why.contains(cause)), "{result:?}");
    }
    c.call(A, |node, _| node.compact(good, Index(9))).unwrap();
    assert_eq!(c.status(A).base, LogId::new(2, 4));
}

/// C has restarted, and has been given the entries to replay, but no batch has been collected.
fn c_is_about_to_replay() -> (Cluster, Envelope) {
    let mut c = Cluster::with(3, |config| config.max_unapplied_bytes = 1);
    c.rest();
    c[C].crash();
    c.propose_many(A, 5);
    c[C].slow_fetches = true;
    c.restart(C);
    let fetch = c[C].fetches.remove(0);
    let entries = c[C].disk.read(&fetch);
    c.call(C, |node, _| node.fetched(fetch, entries));
    let snapshot = c.envelope(A, C, Message::Snapshot(c.node(A).snapshot_meta()));
    (c, snapshot)
}

#[test]
fn a_snapshot_is_described_by_what_the_driver_has_collected() {
    let (mut c, snapshot) = c_is_about_to_replay();
    assert_eq!(c.node(C).snapshot_meta().last, LogId::default());
    install(&mut c, snapshot);
    assert_eq!(c.node(C).snapshot_meta().last, LogId::default());
    c.drive(C);
    assert_eq!(c.node(C).snapshot_meta(), c.node(A).snapshot_meta());
}

#[test]
fn entries_that_an_install_withdraws_need_no_report() {
    let (mut c, snapshot) = c_is_about_to_replay();
    c[C].slow_apply = true;
    install(&mut c, snapshot);
    c.propose(A, "x");
    assert_eq!(c.applied(C).last(), Some(&"x"));
}

#[test]
fn entries_that_the_driver_has_collected_keep_their_room_through_an_install() {
    let mut c = Cluster::of(3);
    c[C].slow_apply = true;
    c.propose_many(A, 1);
    c.isolate(C);
    c.propose_many(A, 1);
    c.compact(A);
    c.heal();
    c.run_until(|c| c[C].restores == 1);
    assert_eq!(c.status(C).unapplied_bytes, 100);
}
