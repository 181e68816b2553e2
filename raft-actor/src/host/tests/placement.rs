use std::sync::Arc;

use raft_proto::{LogId, Membership};

use super::*;
use crate::HostConfig;
use crate::attributes::set_witness_host;
use crate::host::beats::Presence;
use crate::host::placement::{Hosts, choose, plan};
use crate::host::ranks::Ranks;

fn steady(count: u64) -> Hosts {
    (1..=count).map(|id| (NodeId(id), Presence::Steady)).collect()
}

fn with_groups(count: u64, hosts: &Hosts) -> Directory {
    let mut directory = Directory::default();
    for group in 0..count {
        let chosen =
            choose(GroupId(group), &directory, hosts, &Ranks::default(), &HostConfig::default());
        create(&mut directory, group, &chosen).unwrap();
    }
    directory
}

/// Carries out plans until there is none, and returns how many replicas have moved.
fn settle(directory: &mut Directory, hosts: &Hosts) -> usize {
    settle_with(directory, hosts, &Ranks::default())
}

fn settle_with(directory: &mut Directory, hosts: &Hosts, ranks: &Ranks) -> usize {
    let (config, mut moved) = (HostConfig::default(), 0);
    for _ in 0..100 {
        let commands = plan(directory, hosts, ranks, &config, &[].into());
        if commands.is_empty() {
            return moved;
        }
        commands.into_iter().for_each(|command| directory.apply(command).unwrap());
        let moves = Vec::from_iter(
            directory.groups().filter_map(|(group, it)| Some((group, it.placement().moving?))),
        );
        assert!(moves.len() <= config.max_moves);
        moved += moves.len();
        moves.into_iter().for_each(|(group, number)| {
            directory.apply(Command::Arrived { group, number }).unwrap()
        });
    }
    panic!("the plans do not end");
}

/// The fewest and the most groups that a host which is up should lead.
fn leads(directory: &Directory, hosts: &Hosts) -> (usize, usize) {
    let leader = |record: &Record| record.hosts.iter().copied().find(|id| hosts[id].is_up());
    let count = |id: &NodeId| directory.groups().filter(|(_, it)| leader(it) == Some(*id)).count();
    let counts = Vec::from_iter(hosts.keys().filter(|id| hosts[id].is_up()).map(count));
    (*counts.iter().min().unwrap(), *counts.iter().max().unwrap())
}

#[test]
fn many_groups_are_even_enough_from_the_start_and_after_a_failure() {
    let mut hosts = steady(3);
    let directory = with_groups(10_000, &hosts);
    assert_eq!(plan(&directory, &hosts, &Ranks::default(), &HostConfig::default(), &[].into()), []);
    hosts.insert(NodeId(2), Presence::Down);
    assert_eq!(plan(&directory, &hosts, &Ranks::default(), &HostConfig::default(), &[].into()), []);
    assert!(leads(&directory, &hosts).1 < 5200);
}

#[test]
fn a_new_host_gets_its_share_by_no_more_moves_than_that() {
    let mut directory = with_groups(1000, &steady(3));
    let mut hosts = steady(4);
    hosts.insert(NodeId(4), Presence::New);
    assert_eq!(settle(&mut directory, &hosts), 0);
    let moved = settle(&mut directory, &steady(4));
    assert!((715..=750).contains(&moved) && directory.load(NodeId(4)) == moved, "{moved}");
    let (fewest, most) = leads(&directory, &steady(4));
    assert!(most - fewest <= 12, "{fewest} to {most}");
}

#[test]
fn groups_with_no_quorum_neither_move_nor_hold_up_the_others() {
    let (mut directory, mut hosts) = (Directory::default(), steady(5));
    (0..200).for_each(|group| create(&mut directory, group, &ids(&[1, 2, 3])).unwrap());
    create(&mut directory, 200, &ids(&[1, 3, 4])).unwrap();
    hosts.extend([(NodeId(1), Presence::Gone), (NodeId(2), Presence::Gone)]);
    assert_eq!(settle(&mut directory, &hosts), 1);
    assert!(directory.get(GroupId(200)).unwrap().is_held_by(NodeId(5)));
}

/// Four hosts, of which these are witnesses.
fn with_witnesses(witnesses: &[u64]) -> Ranks {
    let members = (1..=4).map(|id| (replica(id), "address".into()));
    let marks = Vec::from_iter(witnesses.iter().map(|id| set_witness_host(NodeId(*id), true)));
    Ranks::new(Arc::new(Membership::of_voters(LogId::default(), members).changed(&marks).unwrap()))
}

#[test]
fn a_new_witness_relieves_the_other_although_full_hosts_hold_as_much() {
    let mut directory = with_groups(10, &steady(3));
    settle_with(&mut directory, &steady(4), &with_witnesses(&[1, 4]));
    assert_eq!([1, 2, 3, 4].map(|id| directory.load(NodeId(id))), [5, 10, 10, 5]);
}

#[test]
fn a_witness_that_replaces_the_first_host_of_a_pinned_group_goes_last() {
    let (mut directory, group) = (Directory::default(), GroupId(0));
    create(&mut directory, 0, &ids(&[1, 2, 3])).unwrap();
    let (revision, to) = (directory.revision(), ids(&[1, 3, 2]));
    directory.apply(Command::Place { group, revision, to, replicas: None, limit: 9 }).unwrap();
    directory.apply(Command::Drain(replica(1))).unwrap();
    settle_with(&mut directory, &steady(4), &with_witnesses(&[4]));
    assert_eq!(directory.get(group).unwrap().hosts, ids(&[3, 2, 4]));
}

#[test]
fn a_witness_never_replaces_the_only_full_replica_of_a_group_that_has_yet_to_grow() {
    let (mut directory, group) = (Directory::default(), GroupId(0));
    create(&mut directory, 0, &ids(&[4])).unwrap();
    let (revision, to) = (directory.revision(), ids(&[4]));
    directory.apply(Command::Place { group, revision, to, replicas: Some(3), limit: 9 }).unwrap();
    directory.apply(Command::Drain(replica(4))).unwrap();
    let first =
        plan(&directory, &steady(4), &with_witnesses(&[1]), &HostConfig::default(), &[].into());
    assert!(matches!(&first[..], [Command::Place { to, .. }] if *to == ids(&[2])), "{first:?}");
}
