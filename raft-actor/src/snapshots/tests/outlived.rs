use raft_proto::{ClusterId, Index, LogId, PeerState};

use crate::apply::Position;
use crate::snapshots::{NOTHING_SHARED, Outlived, SnapshotPlan};
use crate::test_support::*;

const FOUND: Option<Position> = Some(Position { cluster: CLUSTER, index: Index(50) });

#[test]
fn in_its_own_cluster_the_snapshot_must_end_after_the_old_state() {
    let mut outlived = Outlived::new(FOUND, false);
    assert_eq!(outlived.needs_snapshot_after(Some(CLUSTER)), Some(Index(50)));
    assert_eq!(outlived.on_replaced(CLUSTER), None);
    assert!(!outlived.awaits_snapshot());
}

#[test]
fn in_another_cluster_any_snapshot_will_do_and_the_log_records_that_nothing_is_shared() {
    let mut outlived = Outlived::new(FOUND, false);
    assert_eq!(outlived.needs_snapshot_after(Some(ClusterId(1))), Some(Index(0)));
    assert_eq!(outlived.on_replaced(ClusterId(1)), Some((CLUSTER, NOTHING_SHARED)));
}

#[test]
fn the_log_is_not_begun_from_its_first_entry_until_the_state_is_replaced() {
    let mut outlived = Outlived::new(FOUND, false);
    assert!(outlived.blocks_append(LogId::default()));
    assert!(!outlived.blocks_append(LogId::new(2, 60)), "the core's refusal tells the leader more");
    outlived.on_replaced(CLUSTER);
    assert!(!outlived.blocks_append(LogId::default()));
}

#[test]
fn state_that_is_trusted_needs_no_snapshot() {
    assert_eq!(Outlived::new(FOUND, true).needs_snapshot_after(Some(CLUSTER)), None);
}

#[test]
fn the_leader_takes_a_snapshot_if_its_own_is_too_old_and_otherwise_sends_it() {
    let mut view = leader();
    assert_eq!(
        SnapshotPlan::choose(&view, replica(3), Index(50)),
        None,
        "the request is a late copy"
    );
    (view.peer(3).matched, view.core.snapshot) = (Index(0), Some(LogId::new(2, 50)));
    let choose = |after| SnapshotPlan::choose(&view, replica(3), after).unwrap();
    assert_eq!(choose(Index(49)), SnapshotPlan::Send { under_way: false });
    assert_eq!(choose(Index(50)), SnapshotPlan::Take { log_ends_there: false });
    assert_eq!(choose(COMMIT), SnapshotPlan::Take { log_ends_there: true });
    assert_eq!(SnapshotPlan::choose(&view, wiped(3), Index(49)), None);
    view.peer(3).state = PeerState::Snapshot;
    assert_eq!(
        SnapshotPlan::choose(&view, replica(3), Index(49)),
        Some(SnapshotPlan::Send { under_way: true })
    );
}
