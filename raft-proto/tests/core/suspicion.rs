//! Replacing a silent leader ahead of the election timeout.

use std::time::Duration;

use crate::harness::*;

const SUSPECT: Duration = Duration::from_millis(100);

fn suspicious(size: u64) -> Cluster {
    Cluster::with(size, |config| config.suspect_after = Some(SUSPECT))
}

/// Cuts the leader off for `time`, and lets the cluster settle. Returns whether it was replaced.
fn silence_leader(c: &mut Cluster, time: Duration) -> bool {
    let leader = c.leader().unwrap();
    c.isolate(leader);
    c.run(time);
    c.heal();
    c.run(2 * TIMEOUT);
    c.leader() != Some(leader)
}

#[test]
fn a_leader_that_a_quorum_does_not_hear_is_replaced_in_one_election() {
    for size in [3, 5] {
        let mut c = suspicious(size);
        c.isolate(A);
        let took = c.run_until(|c| c.leader() != Some(A));
        assert!((SUSPECT..=SUSPECT + 2 * TICK).contains(&took), "it took {took:?}");
        assert_eq!((c.leader(), c.term(B)), (Some(B), Term(3)));
    }
}

#[test]
fn the_follower_with_the_longest_log_wins_though_another_asks_first() {
    let mut c = suspicious(3);
    c.cut(A, B);
    c.propose(A, "x");
    c.isolate(A);
    assert!(c.run_until(|c| c.leader() == Some(C)) < SUSPECT * 3 / 2);
    c.run(HEARTBEAT);
    assert_eq!(c.applied(B), ["x"]);
}

#[test]
fn a_minority_that_suspects_deposes_no_one_and_keeps_its_leader() {
    let mut c = suspicious(5);
    c.cuts.extend([(A, B), (A, C)]);
    c.run(TIMEOUT - TICK);
    assert!(c.count(kind!(Message::VoteReply { granted: true, .. })) > 0);
    assert!([B, C].iter().all(|id| c.node(*id).soft_state().leader == Some(A)));
    c.run(5 * TIMEOUT);
    assert_eq!((c.leader(), c.term(B)), (Some(A), Term(2)));
}

#[test]
fn suspicions_at_different_times_do_not_add_up() {
    let mut c = suspicious(5);
    c.cuts.extend([(A, B), (A, C)]);
    c.run(2 * SUSPECT);
    c.cuts.remove(&(A, C));
    c.run(SUSPECT / 2);
    c.cuts.insert((A, D));
    c.run(3 * SUSPECT);
    assert_eq!((c.leader(), c.term(B)), (Some(A), Term(2)));
}

#[test]
fn a_pause_of_the_followers_themselves_is_no_silence() {
    let mut c = suspicious(3);
    c.now += 5 * SUSPECT;
    c.run_only(&[B, C], SUSPECT - TICK);
    c.run(TIMEOUT);
    assert_eq!(c.count(kind!(Message::VoteRequest { .. })), 0);
}

#[test]
fn a_leader_whose_disk_is_slow_is_not_silent() {
    let mut c = suspicious(3);
    [A, B, C].into_iter().for_each(|id| c[id].slow_writes = true);
    c.propose(A, "x");
    c.run(2 * TIMEOUT);
    assert_eq!(c.count(kind!(Message::VoteRequest { .. })), 0);
}

#[test]
fn a_message_that_is_still_arriving_is_no_silence_but_keeps_no_leader_in_office() {
    let mut c = suspicious(3);
    c.isolate(A);
    let began = c.now;
    while c.leader() == Some(A) && c.now < began + 3 * TIMEOUT {
        [B, C].into_iter().for_each(|id| c.call(id, |node, now| node.report_heard(now, A)));
        c.run_only(&[B, C], TICK);
    }
    assert!((TIMEOUT..=2 * TIMEOUT).contains(&(c.now - began)));
}

#[test]
fn wrong_suspicions_back_off_until_the_leader_has_long_been_punctual() {
    let mut c = suspicious(3);
    let replaced = Vec::from_iter((0..60).map(|_| silence_leader(&mut c, 3 * SUSPECT)));
    assert_eq!(replaced[..3], [true; 3]);
    assert_eq!(replaced[8..], [false; 52]);
    c.run(200 * TIMEOUT);
    assert!(silence_leader(&mut c, SUSPECT + 3 * TICK));
}

#[test]
fn suspicions_that_prove_right_do_not_back_off() {
    let mut c = suspicious(3);
    assert!((0..10).all(|_| silence_leader(&mut c, 2 * TIMEOUT)));
    assert!([A, B, C].iter().all(|id| c.status(*id).suspect_after == Some(SUSPECT)));
}

#[test]
fn followers_grow_patient_with_a_leader_that_lacks_the_setting() {
    let mut c = Cluster::of(3);
    for id in [B, C] {
        c[id].config.suspect_after = Some(SUSPECT / 2);
        c.restart(id);
        c.run(2 * TIMEOUT);
    }
    assert_eq!((c.leader(), c.term(A)), (Some(A), Term(2)));
}

#[test]
fn a_setting_that_cannot_work_is_refused_with_the_cause() {
    let refusal = |time, edit: fn(&mut Config)| {
        let mut config = config(edit);
        config.suspect_after = Some(time);
        config.validate().unwrap_err().to_string()
    };
    assert!(refusal(SUSPECT, |it| it.lease_reads = true).contains("lease_reads"));
    assert!(refusal(SUSPECT, |it| it.pre_vote = false).contains("needs pre_vote"));
    assert!(refusal(TIMEOUT, |_| ()).contains("less than election_timeout"));
    assert!(refusal(TICK / 2, |_| ()).contains("at least 10 ms"));
}
