use std::collections::BTreeMap;

use raft_proto::{Index, LogId, NodeId};

use super::warnings::Warnings;
use super::*;
use crate::Config;
use crate::membership::{Founding, Healing};
use crate::snapshots::Outlived;
use crate::test_support::*;
use crate::view::View;
use crate::witness::Kind;

#[test]
fn a_state_machine_that_lags_shows_only_once_that_has_lasted() {
    let (mut delays, mut view) = (Delays::default(), View { applied: Index(90), ..follower(2) });
    let mut trouble = |view: &View| {
        delays.tick(view, COMMIT);
        delays.local_trouble(view, &Default::default())
    };
    assert_eq!(trouble(&view), None);
    assert_eq!(trouble(view.pass(999)), None);
    assert!(trouble(view.pass(1)).unwrap().contains("applied 90 of 100"));
    assert_eq!(trouble(&View { applied: COMMIT, ..view }), None);
}

#[test]
fn a_leader_says_whom_it_lacks_for_a_quorum() {
    let (mut delays, mut view) = (Delays::default(), leader());
    view.core.last = LogId::new(2, 101);
    delays.tick(&view, Index(0));
    let trouble =
        |view: &View| delays.cluster_trouble(view, &peers_hearing(view, []), NodeId(1), None);
    view.peer(2).live = false;
    assert_eq!(trouble(&view), None);
    assert!(trouble(view.pass(1000)).unwrap().contains("slow to reach a quorum"));
    view.peer(3).live = false;
    assert!(trouble(&view).unwrap().contains("cannot commit: nodes [2, 3]"));
}

#[test]
fn the_reason_for_a_timeout_outlasts_the_call() {
    let (mut delays, mut view) = (Delays::default(), follower(2));
    let mut peers = peers_hearing(&view, []);
    delays.note_timeouts(&view, Some(view.now - ms(5000)));
    let mut trouble = |view: &View| {
        peers.leader.on_heard(view.now, COMMIT, ms(1000));
        delays.tick(view, COMMIT);
        delays.cluster_trouble(view, &peers, NodeId(1), None)
    };
    assert!(trouble(view.pass(999)).unwrap().contains("slow to answer"));
    assert_eq!(trouble(view.pass(1)), None);
}

#[test]
fn a_node_with_no_leader_says_what_it_waits_for() {
    let reason = |view: &View, healing: &Healing| {
        let founding = Founding::new(view.me, BTreeMap::new(), false, &Config::default(), ms(0));
        why_no_leader(
            view,
            &peers_hearing(view, []),
            &founding,
            healing,
            &Outlived::new(None, false),
        )
    };
    let (empty, mut healing) = (blank(wiped(2)), Healing::default());
    assert!(reason(&follower(2).without_leader(), &healing).contains("the voters [1, 2, 3]"));
    assert!(reason(&empty, &healing).contains("waits to be added"));
    healing.on_misaddressed(&empty, &sender(1), replica(2).incarnation, true, Kind::Full);
    assert!(reason(&empty, &healing).contains("has no data, so it has no vote"));
}

#[test]
fn a_warning_about_a_peer_lapses_and_one_about_snapshots_stays() {
    let mut warnings = Warnings::default();
    assert!(warnings.raise(ms(0), Subject::Snapshots, "disk".into()).is_some());
    assert!(warnings.raise(ms(0), Subject::OtherCluster, "peer".into()).is_some());
    assert!(warnings.raise(ms(1000), Subject::OtherCluster, "peer".into()).is_none());
    assert_eq!(warnings.texts(ms(30_999)), ["peer", "disk"]);
    assert_eq!(warnings.texts(ms(31_000)), ["disk"]);
}
