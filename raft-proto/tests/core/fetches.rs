//! Entries that have left memory are asked for, and the answer may come late.

use crate::harness::*;

/// C has missed ten entries that A no longer has in memory, and A waits for its store.
fn fetching_for_c() -> (Cluster, Fetch, Vec<Entry>) {
    let mut c = Cluster::with(3, |config| config.max_cached_bytes = 0);
    c.isolate(C);
    c.propose_many(A, 10);
    c.heal();
    c[A].slow_fetches = true;
    c.run(2 * HEARTBEAT);
    assert_eq!(c[A].fetches.len(), 1, "one fetch per follower at a time");
    let fetch = c[A].fetches.remove(0);
    assert_eq!(fetch.range, Index(3)..Index(13));
    let entries = c[A].disk.read(&fetch);
    c[A].slow_fetches = false;
    c.sent.clear();
    (c, fetch, entries)
}

fn answer(c: &mut Cluster, id: NodeId, fetch: Fetch, entries: Vec<Entry>) {
    c.call(id, |node, _| node.fetched(fetch, entries));
    c.settle();
}

#[test]
fn a_briefly_slow_follower_is_fed_from_memory() {
    let mut c = Cluster::of(3);
    c.isolate(C);
    c.propose_many(A, 10);
    assert_eq!(c.status(A).cached_bytes, 1000);
    c.heal();
    c.rest();
    assert_eq!(c[A].fetched, 0);
}

#[test]
fn a_slow_fetch_holds_up_no_one_else() {
    let (mut c, fetch, entries) = fetching_for_c();
    c.propose(A, "x");
    assert_eq!((c.applied(B).len(), c.applied(C).len()), (11, 0));
    answer(&mut c, A, fetch, entries);
    assert_eq!(c.applied(C).len(), 11);
}

#[test]
fn a_short_empty_or_wrong_answer_is_asked_for_again() {
    let spoilers: [fn(&mut Vec<Entry>); 5] = [
        |entries| entries.truncate(3),
        |entries| entries.clear(),
        |entries| drop(entries.remove(0)),
        |entries| drop(entries.remove(4)),
        |entries| entries[4].id.term = Term(1),
    ];
    for spoil in spoilers {
        let (mut c, fetch, mut entries) = fetching_for_c();
        spoil(&mut entries);
        answer(&mut c, A, fetch, entries);
        assert_eq!((c.applied(C).len(), c[A].fetched), (10, 2));
    }
}

#[test]
fn an_answer_for_entries_compacted_meanwhile_gives_way_to_a_snapshot() {
    let (mut c, fetch, entries) = fetching_for_c();
    c.try_compact(A, 5).unwrap();
    answer(&mut c, A, fetch, entries);
    assert_eq!((c[C].restores, c.applied(C).len()), (1, 10));
}

#[test]
fn an_answer_that_comes_after_the_leadership_has_ended_sends_nothing() {
    let (mut c, fetch, entries) = fetching_for_c();
    c.transfer(A, Some(B)).unwrap();
    c.act(A, |node, _| node.fetched(fetch, entries));
    assert!(c.wire.is_empty());
}

#[test]
fn an_answer_for_a_follower_that_has_moved_on_or_away_sends_nothing() {
    let (mut c, fetch, entries) = fetching_for_c();
    c.act(A, |node, _| node.report_unreachable(C));
    c.act(A, |node, _| node.fetched(fetch.clone(), entries.clone()));
    assert!(c.wire.is_empty());
    c.rest();
    c.act(A, |node, _| node.fetched(fetch, entries));
    assert!(c.wire.is_empty());
}

#[test]
fn an_answer_for_entries_that_a_snapshot_has_covered_applies_nothing() {
    let mut c = Cluster::of(3);
    c.propose_many(A, 3);
    c.rest();
    c[C].crash();
    c.propose_many(A, 3);
    c.compact(A);
    c[C].slow_fetches = true;
    c.restart(C);
    let fetch = c[C].fetches.remove(0);
    let entries = c[C].disk.read(&fetch);
    c.run_until(|c| c[C].restores == 1);
    answer(&mut c, C, fetch, entries);
    c.propose(A, "x");
    assert_eq!(c.applied(C).len(), 7);
}

#[test]
fn a_repeated_answer_applies_nothing_twice() {
    let mut c = Cluster::of(1);
    c.propose(A, "x");
    c.rest();
    c[A].slow_fetches = true;
    c.restart(A);
    let fetch = c[A].fetches.remove(0);
    let entries = c[A].disk.read(&fetch);
    answer(&mut c, A, fetch.clone(), entries.clone());
    answer(&mut c, A, fetch, entries);
    assert_eq!(c.applied(A), ["x"]);
}
