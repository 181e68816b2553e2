use raft_proto::{Entry, Index, LogId, Payload};

use crate::snapshots::Compaction;
use crate::test_support::*;
use crate::view::View;
use crate::{Config, Error};

fn compaction(max_retained_bytes: u64) -> Compaction {
    let config = Config { snapshot_after_bytes: 1000, max_retained_bytes, ..Config::default() };
    Compaction::new(&config, None, 0)
}

/// Commits an entry that counts for exactly so many bytes.
fn grow(compaction: &mut Compaction, bytes: usize) {
    let entry =
        |size| Entry { id: LogId::new(2, 1), payload: Payload::Command(vec![0; size].into()) };
    assert_eq!(compaction.on_committed(&[entry(bytes - entry(0).size())]), bytes);
}

/// Takes a snapshot at `index` after 1000 more bytes, and returns where the log is cut.
fn compact(compaction: &mut Compaction, view: &mut View, index: u64, sending: Option<u64>) -> u64 {
    grow(compaction, 1000);
    compaction.on_begun();
    let base = compaction.choose_cut(view, sending.map(Index).into_iter());
    compaction.on_compacted(snapshot(index, 0), base);
    view.stored.base.index = base;
    base.0
}

#[test]
fn a_snapshot_is_due_once_the_log_has_grown_by_the_setting_or_by_the_size_of_the_last() {
    let (mut compaction, now) = (compaction(0), ms(0));
    grow(&mut compaction, 999);
    assert!(!compaction.is_due(now, Index(10)));
    grow(&mut compaction, 100);
    assert!(compaction.is_due(now, Index(10)));
    compaction.on_begun();
    assert!(!compaction.is_due(now, Index(10)), "one is built at a time");

    compaction.on_compacted(snapshot(10, 5000), Index(0));
    grow(&mut compaction, 4000);
    assert!(!compaction.is_due(now, Index(20)));
    grow(&mut compaction, 2000);
    assert!(compaction.is_due(now, Index(20)));
}

#[test]
fn the_log_is_cut_at_the_snapshot_before() {
    let (mut compaction, mut view) = (compaction(1 << 20), follower(2));
    assert_eq!(
        [10, 20, 30].map(|index| compact(&mut compaction, &mut view, index, None)),
        [0, 10, 20]
    );
}

#[test]
fn a_leader_keeps_the_log_for_a_live_follower_up_to_a_limit() {
    let cuts = |live| {
        let (mut compaction, mut view) = (compaction(2000), leader());
        (view.peer(3).matched, view.peer(3).live) = (Index(15), live);
        [10, 20, 30, 40, 50].map(|index| compact(&mut compaction, &mut view, index, None))
    };
    assert_eq!(cuts(true), [0, 10, 10, 10, 40]);
    assert_eq!(cuts(false), [0, 10, 20, 30, 40]);
}

#[test]
fn a_leader_keeps_the_log_that_follows_a_snapshot_on_its_way() {
    let (mut compaction, mut view) = (compaction(1 << 20), leader());
    assert_eq!(
        [10, 20, 30].map(|index| compact(&mut compaction, &mut view, index, Some(10))),
        [0, 10, 10]
    );
}

#[test]
fn a_caller_is_answered_only_once_the_log_has_named_its_snapshot() {
    let (mut compaction, mut view, (caller, mut call)) = (compaction(0), leader(), call());
    compaction.request(&view, Index(10), caller);
    assert!(compaction.is_due(view.now, Index(10)));
    compact(&mut compaction, &mut view, 10, None);
    compaction.answer_callers(view.now, None);
    assert_is!(call.answer(), None);
    compaction.answer_callers(view.now, Some(LogId::new(2, 10)));
    assert_is!(call.answer(), Some(Ok(file)) if file.id().last.index == Index(10));
}

#[test]
fn after_a_failure_callers_are_told_and_the_next_try_waits() {
    let (mut compaction, view, (caller, mut call)) = (compaction(0), leader(), call());
    grow(&mut compaction, 1000);
    compaction.request(&view, Index(10), caller);
    compaction.on_begun();
    compaction.on_failed(&view, &"the disk is full".into());
    assert_is!(call.answer(), Some(Err(Error::NotApplied(_))));
    assert!(!compaction.is_due(view.now + ms(4999), Index(10)));
    assert!(compaction.is_due(view.now + ms(5000), Index(10)));
}

#[test]
fn a_demand_is_met_once_the_log_has_passed_its_index() {
    let mut compaction = compaction(0);
    compaction.demand(Index(10));
    assert!(!compaction.is_due(ms(0), Index(10)));
    assert!(compaction.is_due(ms(0), Index(11)));
}
