//! Settings, founding, and what a node accepts from its store.

use std::sync::Arc;
use std::time::Duration;

use crate::harness::*;

fn start(config: Config, recovered: Recovered) -> Result<RawNode, StartError> {
    RawNode::new(config, replica(A), recovered, Duration::ZERO, 0)
}

fn hard_state(term: u64, commit: u64) -> HardState {
    HardState { term: Term(term), vote: None, commit: Index(commit) }
}

fn snapshot(last: LogId, membership: LogId) -> Option<SnapshotMeta> {
    Some(SnapshotMeta {
        last,
        membership: Arc::new(Membership::of_voters(membership, founders(3))),
    })
}

#[test]
fn a_bad_setting_is_refused_by_name() {
    let cases = [
        ("heartbeat_interval", config(|c| c.heartbeat_interval = Duration::ZERO)),
        ("heartbeat_interval", config(|c| c.heartbeat_interval = Duration::MAX)),
        ("election_timeout", config(|c| c.election_timeout = Duration::MAX)),
        ("three times", config(|c| c.election_timeout = Duration::from_millis(299))),
        ("disk_stall_timeout", config(|c| c.disk_stall_timeout = Duration::ZERO)),
        ("check_quorum", config(|c| (c.lease_reads, c.check_quorum) = (true, false))),
        ("clock_drift", config(|c| c.clock_drift = 1.0)),
        ("clock_drift", config(|c| c.clock_drift = -0.1)),
        ("clock_drift", config(|c| c.clock_drift = f64::NAN)),
        ("max_append_bytes", config(|c| c.max_append_bytes = 0)),
        ("max_inflight_messages", config(|c| c.max_inflight_messages = 0)),
        ("max_inflight_bytes", config(|c| c.max_inflight_bytes = 0)),
        ("max_uncommitted_bytes", config(|c| c.max_uncommitted_bytes = 0)),
        ("max_unapplied_bytes", config(|c| c.max_unapplied_bytes = 0)),
    ];
    for (cause, config) in cases {
        let error = start(config, Recovered::default()).unwrap_err();
        assert!(
            matches!(error, StartError::Config(_)) && error.to_string().contains(cause),
            "{error}"
        );
    }
}

#[test]
fn the_extreme_valid_settings_work() {
    for heartbeat in [Duration::from_millis(1), Duration::from_secs(28_800)] {
        let mut c = Cluster::with(1, |c| {
            (c.heartbeat_interval, c.election_timeout) = (heartbeat, 3 * heartbeat);
            (c.max_cached_bytes, c.clock_drift) = (0, 0.0);
        });
        c.propose(A, "x");
        assert_eq!(c.applied(A), ["x"]);
    }
}

#[test]
fn a_store_that_contradicts_itself_is_refused() {
    let (zero, first, id) =
        (LogId::default(), Membership::FOUNDING, |term: u64, index: u64| LogId::new(term, index));
    let cases = [
        ("committed", hard_state(2, 6), id(2, 5), snapshot(id(2, 5), first)),
        ("the term is 1", hard_state(1, 5), id(2, 5), snapshot(id(2, 5), first)),
        ("the term is", hard_state(u64::MAX, 0), zero, None),
        ("the term is", hard_state(2, 0), id(2, u64::MAX), snapshot(id(2, u64::MAX), first)),
        ("does not join", hard_state(2, 5), id(2, 5), None),
        ("does not join", hard_state(2, 5), id(2, 5), snapshot(id(2, 4), first)),
        ("does not join", hard_state(2, 5), id(2, 5), snapshot(id(2, 6), first)),
        ("does not join", hard_state(2, 5), id(2, 5), snapshot(id(1, 5), first)),
        ("newer", hard_state(2, 5), id(2, 5), snapshot(id(2, 5), id(2, 6))),
    ];
    for (cause, hard_state, base, snapshot) in cases {
        let error =
            start(Config::default(), Recovered::new(hard_state, base, snapshot)).unwrap_err();
        assert!(
            matches!(error, StartError::Recovery(_)) && error.to_string().contains(cause),
            "{error}"
        );
    }
}

#[test]
fn stored_entries_out_of_order_are_refused() {
    let mislabelled = Entry { id: LogId::new(2, 3), ..founding_entry(3) };
    for entry in [empty_entry(2, 2), empty_entry(2, 4), empty_entry(1, 3), mislabelled] {
        let mut recovered = Recovered::default();
        recovered.push(&founding_entry(3)).unwrap();
        recovered.push(&empty_entry(2, 2)).unwrap();
        assert!(recovered.push(&entry).unwrap_err().to_string().contains("cannot follow"));
    }
    assert!(Recovered::default().push(&empty_entry(0, 1)).is_err());
    let at_the_end = LogId::new(1, u64::MAX);
    assert!(Recovered::new(hard_state(1, 0), at_the_end, None).push(&empty_entry(1, 0)).is_err());
}

#[test]
fn a_snapshot_raises_a_stored_commit_index_that_lags_it() {
    let last = LogId::new(2, 5);
    let recovered = Recovered::new(hard_state(2, 1), last, snapshot(last, Membership::FOUNDING));
    assert_eq!(start(Config::default(), recovered).unwrap().commit(), Index(5));
}

#[test]
fn replay_skips_what_is_applied_but_the_state_machine_never_raises_the_commit_index() {
    let mut c = Cluster::of(3);
    c.propose_many(A, 3);
    assert_eq!(c[A].disk.hard_state.commit, Index(4));
    for (applied, replay) in [(0, Some(1)), (3, Some(4)), (4, None), (5, None), (9, None)] {
        let mut recovered = c[A].disk.recover();
        recovered.skip_applied(Index(applied));
        let mut node = start(Config::default(), recovered).unwrap();
        let fetch = node.ready().unwrap().fetches.pop();
        assert_eq!(fetch.map(|fetch| fetch.range), replay.map(|first| Index(first)..Index(5)));
        assert_eq!(
            (node.commit(), node.snapshot_meta().last.index),
            (Index(4), Index(applied.min(4)))
        );
    }
}

#[test]
fn the_founding_membership_is_one_atomic_write() {
    let mut node = start(Config::default(), Recovered::default()).unwrap();
    node.found(founders(3)).unwrap();
    let write = node.ready().unwrap().write.unwrap();
    assert_eq!((write.entries, write.hard_state), (vec![founding_entry(3)], hard_state(1, 1)));
}

#[test]
fn a_node_that_has_joined_a_cluster_cannot_found_another() {
    let mut c = Cluster::of(1);
    c.join(B);
    c.restart(B);
    for id in [A, B] {
        let result = c.act(id, |node, _| node.found([(replica(id), address(id))]));
        assert!(matches!(result, Err(Refusal::Invalid(why)) if why.contains("already belongs")));
    }
}

#[test]
fn a_bad_list_of_founders_is_refused_and_changes_nothing() {
    let mut node = start(Config::default(), Recovered::default()).unwrap();
    let with = |extra: (Replica, Address)| founders(2).chain([extra]).collect::<Vec<_>>();
    for (list, cause) in [
        (vec![], "include this node"),
        (vec![(Replica::new(A, 1), address(A))], "include this node"),
        (founders(257).collect(), "at most 256"),
        (with((Replica::new(B, 1), address(C))), "node 2 is already"),
        (with((replica(C), "x".repeat(Address::MAX_LEN + 1).into())), "at most 512 bytes"),
    ] {
        let result = node.found(list);
        assert!(matches!(&result, Err(Refusal::Invalid(why)) if why.contains(cause)), "{result:?}");
    }
    assert_eq!(node.found(founders(256)), Ok(()));
}

#[test]
fn a_founder_that_never_called_found_is_sent_the_log() {
    let mut c = Cluster::founded(2, Config::default(), 0);
    c.add_host(B);
    c.elect(A);
    c.rest();
    assert_eq!(c.role(B), Role::Follower);
}

#[test]
fn an_empty_node_stays_silent() {
    let mut c = Cluster::of(1);
    c.add_host(B);
    c.run(3 * TIMEOUT);
    assert_eq!((c.sent.len(), c[B].writes, c.term(B)), (0, 0, Term(0)));
}

#[test]
fn a_restart_finds_the_membership_in_the_snapshot_or_the_log_before_any_replay() {
    for compact in [true, false] {
        let mut c = Cluster::of(1);
        c.join(B);
        c.change(A, &[Change::Promote(B)]).unwrap();
        if compact {
            c.compact(A);
        }
        c[A].slow_fetches = true;
        c.restart(A);
        assert_eq!((c.voters(A), c.role(A)), (vec![A, B], Role::Follower));
    }
}

#[test]
fn a_rolled_back_disk_is_an_error_not_a_panic() {
    let mut c = Cluster::of(3);
    let backup = c[C].disk.clone();
    c.propose(A, "x");
    c[C].disk = backup;
    c.restart(C);
    c.intercept(|e| e.to.id == C);
    c.run_only(&[A], HEARTBEAT);
    let heartbeat = c.release().remove(0);
    let error = c.act(C, |node, now| node.step(now, heartbeat)).unwrap_err();
    assert!(matches!(
        error,
        StepError::LogRolledBack { acknowledged: Index(3), last: Index(2), .. }
    ));
}

/// Completes each write, and returns the snapshot that the last one names.
fn settle(node: &mut RawNode) -> Option<LogId> {
    let mut snapshot = None;
    while let Some(ready) = node.ready() {
        if let Some(write) = ready.write {
            snapshot = write.snapshot;
            node.advance(write.id);
        }
    }
    snapshot
}

#[test]
fn a_cluster_that_is_founded_from_a_snapshot_has_no_first_entry() {
    let (mut node, last) =
        (start(Config::default(), Recovered::default()).unwrap(), LogId::new(1, 2));
    let meta = snapshot(last, last).unwrap();
    node.found_from(meta.clone()).unwrap();
    assert_eq!(settle(&mut node), Some(last));
    let status = node.status();
    assert_eq!(
        (status.base, status.commit, status.membership),
        (last, last.index, meta.membership.clone())
    );
    assert!(node.found_from(meta).is_err());
}

#[test]
fn a_new_incarnation_keeps_the_log_is_written_at_once_and_has_no_vote() {
    let mut node = start(Config::default(), Recovered::default()).unwrap();
    node.found(founders(3)).unwrap();
    settle(&mut node);
    node.campaign().unwrap();
    node.reincarnate(99.into());
    let ready = node.ready().unwrap();
    assert!(ready.write.is_some() && ready.messages.is_empty());
    assert_eq!((node.soft_state().role, node.last_index()), (Role::Learner, Index(1)));
    assert!(node.campaign().is_err());
}
