use std::collections::BTreeSet;
use std::time::Duration;

use raft_proto::{Index, Membership, NodeId};

use crate::Config;
use crate::control::Objection;
use crate::membership::Founding;
use crate::test_support::*;

/// By now a founder of several has listened for long enough.
const LISTENED: Duration = Duration::from_secs(1);

fn founder(id: u64, ids: &[u64], config: &Config) -> Founding {
    let list = ids.iter().map(|id| (NodeId(*id), address(*id))).collect();
    Founding::new(replica(id), list, false, config, Duration::ZERO)
}

fn list(ids: &[u64]) -> BTreeSet<NodeId> {
    ids.iter().copied().map(NodeId).collect()
}

/// Founder `id` of 1, 2 and 3, with whom all agree at `now`.
fn with_agreement(id: u64, now: Duration, config: &Config) -> Founding {
    let mut founding = founder(id, &[1, 2, 3], config);
    (1..=3).for_each(|from| founding.on_answer(now, replica(from), &list(&[1, 2, 3])));
    founding
}

#[test]
fn the_lowest_founder_founds_once_it_has_listened_and_all_agree() {
    let early = LISTENED - ms(1);
    let founding = with_agreement(1, early, &Config::default());
    assert_eq!(founding.objection(early), Some(Objection::Listening));
    assert_eq!(founding.agreed(early), None);
    assert_eq!(
        founding.agreed(LISTENED),
        Some([1, 2, 3].map(|id| (replica(id), address(id))).into())
    );
}

#[test]
fn no_other_founder_founds() {
    assert_eq!(with_agreement(2, LISTENED, &Config::default()).agreed(LISTENED), None);
}

#[test]
fn an_agreement_goes_stale() {
    let founding = with_agreement(1, LISTENED, &Config::default());
    assert_eq!(founding.agreed(LISTENED + ms(250)), None);
    assert!(founding.obstacle(LISTENED + ms(250)).contains("[2, 3] have not"));
}

#[test]
fn a_founder_that_declines_or_lists_others_prevents_the_founding() {
    let mut founding = with_agreement(1, LISTENED, &Config::default());
    founding.on_answer(LISTENED, replica(3), &list(&[1, 3]));
    assert_eq!(founding.agreed(LISTENED), None);
    assert!(founding.obstacle(LISTENED).contains("[3] list other founders"));
    founding.on_declined(LISTENED, NodeId(3), Objection::HadData);
    assert_eq!(founding.agreed(LISTENED), None);
    assert!(founding.obstacle(LISTENED).contains("[3] have been in one before"));
}

#[test]
fn wiped_founders_that_hear_of_their_cluster_found_no_second_one() {
    let mut founding = with_agreement(1, LISTENED, &Config::default());
    founding.on_member_heard(Index(5));
    assert_eq!(founding.agreed(LISTENED), None);
    assert_eq!(founding.objection(LISTENED), Some(Objection::HeardOfCluster));
    assert!(founding.has_lost_data());
}

#[test]
fn a_first_membership_that_is_heard_of_does_not_rule_out_another_try() {
    let mut founding = with_agreement(2, LISTENED, &Config::default());
    founding.on_member_heard(Membership::FOUNDING.index);
    assert_eq!(founding.objection(LISTENED), None);
}

#[test]
fn a_lone_founder_listens_twice_as_long() {
    let founding = founder(1, &[1], &Config::default());
    assert_eq!(founding.agreed(LISTENED * 2 - ms(1)), None);
    assert!(founding.agreed(LISTENED * 2).is_some());
}

#[test]
fn never_found_rules_a_founding_out() {
    let config = Config { never_found: true, ..Config::default() };
    assert_eq!(with_agreement(1, LISTENED, &config).agreed(LISTENED), None);
}
