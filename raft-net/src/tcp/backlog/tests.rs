use std::iter;
use std::time::Duration;

use raft_proto::{Index, Message, Replica, Term};

use super::*;
use crate::Body;

const KIB: usize = 1 << 10;
const ROOMY: usize = usize::MAX;

fn of(group: GroupId, body: Body) -> Packet {
    let mut packet = Packet::new(Replica::new(1, 1), "a".into(), 2.into(), body);
    packet.group = group;
    packet
}

fn data(group: u64, bytes: usize) -> Packet {
    of(GroupId(group), Body::Bulk(vec![0; bytes].into()))
}

fn control(group: GroupId, bytes: usize) -> Packet {
    of(group, Body::Control(vec![0; bytes].into()))
}

fn heartbeat(group: u64) -> Packet {
    let message = Message::Heartbeat { round: 1, sent: Duration::ZERO, commit: Index(0) };
    of(GroupId(group), Body::Raft(Term(1), message))
}

/// A backlog in which all of `packets` are sorted into lanes, numbered by their epochs.
fn sorted(packets: impl IntoIterator<Item = Packet>) -> Backlog {
    let mut backlog = Backlog::default();
    for (number, mut packet) in (0..).zip(packets) {
        packet.epoch = Index(number);
        backlog.edit(packet.group, |slot| slot.lane.push(packet));
    }
    backlog
}

fn order(mut backlog: Backlog) -> Vec<u64> {
    iter::from_fn(|| backlog.pop()).map(|packet| packet.epoch.0).collect()
}

fn drain(backlog: &mut Backlog) -> Vec<Packet> {
    let mut all = Vec::new();
    while !backlog.is_empty() {
        let mut batch = Vec::new();
        backlog.take(&mut batch);
        all.extend(batch);
    }
    all
}

#[test]
fn what_fits_in_one_write_is_not_sorted() {
    let (mut backlog, mut batch) = (Backlog::default(), Vec::new());
    let sent: Vec<_> = (0..100).flat_map(|group| [data(group, 100), heartbeat(group)]).collect();
    sent.iter().for_each(|packet| assert_eq!(backlog.push(packet.clone(), ROOMY), None));
    assert!(backlog.is_filling());
    backlog.take(&mut batch);
    assert!(batch == sent && backlog.is_empty());
}

#[test]
fn beats_go_first_then_the_directory_then_heartbeats_then_the_rest() {
    let (directory, host) = (control(GroupId::DIRECTORY, 900), control(GroupId::HOST, 900));
    let packets = [data(1, 10), data(2, 20), heartbeat(2), directory, host];
    assert_eq!(order(sorted(packets)), [4, 3, 2, 0, 1]);
}

#[test]
fn a_control_message_keeps_its_place_among_heartbeats_and_passes_nothing_by_itself() {
    let sleep = || control(GroupId(1), 10);
    assert_eq!(order(sorted([data(1, 10), heartbeat(1), sleep()])), [1, 0, 2]);
    assert_eq!(order(sorted([data(1, 10), sleep(), heartbeat(1)])), [1, 2, 0]);
}

#[test]
fn busy_groups_get_equal_bytes_whatever_the_size_of_their_packets() {
    let sizes = [100, 4 * KIB, 64 * KIB];
    let load = |group: usize| {
        let packet = data(group as u64, sizes[group]);
        iter::repeat_n(packet.clone(), 2048 * KIB / packet.size())
    };
    let (mut backlog, mut sent) = (sorted((0..3).flat_map(load)), [0; 3]);
    while let Some(packet) = backlog.pop() {
        sent[packet.group.0 as usize] += packet.size();
        let spread = sent.iter().max().unwrap() - sent.iter().min().unwrap();
        assert!(spread <= 65 * KIB, "{sent:?}");
    }
}

#[test]
fn a_group_that_was_quiet_goes_next_and_has_saved_up_nothing() {
    let mut backlog = sorted(iter::repeat_n(data(1, 10 * KIB), 100));
    (0..50).for_each(|_| drop(backlog.pop()));
    backlog.push(data(2, 10), ROOMY);
    assert_eq!(backlog.pop().unwrap().group, GroupId(2));

    (0..10).for_each(|_| assert_eq!(backlog.push(data(2, 10 * KIB), ROOMY), None));
    let own = (0..10).filter(|_| backlog.pop().unwrap().group == GroupId(2));
    assert_eq!(own.count(), 5);
}

#[test]
fn endless_heartbeats_leave_a_quarter_of_the_link_to_entries() {
    let mut backlog = sorted(iter::repeat_n(data(0, 4 * KIB), 1000));
    let (mut entries, mut all) = (0, 0);
    for group in 1..20_000 {
        backlog.push(heartbeat(group), ROOMY);
        let packet = backlog.pop().unwrap();
        entries += if packet.is_bulk() { packet.size() } else { 0 };
        all += packet.size();
    }
    assert!((entries * 100 / all) >= 20 && (entries * 100 / all) <= 25, "{entries} of {all}");
}

#[test]
fn the_group_that_holds_the_most_loses_its_newest_entries() {
    let (mut backlog, capacity) = (Backlog::default(), 1024 * KIB);
    let mut push = |number, mut packet: Packet| {
        packet.epoch = Index(number);
        backlog.push(packet, capacity)
    };
    let flood = (0..200).filter_map(|number| push(number, data(1, 10 * KIB))).count();
    let quiet = (2..100).filter_map(|group| push(0, data(group, 4 * KIB)));
    let losers: Vec<_> = quiet.collect();
    assert!(flood > 90 && losers.len() > 30 && losers.iter().all(|group| *group == GroupId(1)));
    push(999, heartbeat(1));

    let left = drain(&mut backlog);
    assert!(left.iter().map(Packet::size).sum::<usize>() <= capacity);
    let (own, others): (Vec<_>, Vec<_>) = left.iter().partition(|packet| packet.group.0 == 1);
    let kept: Vec<_> = own.iter().filter(|p| p.is_bulk()).map(|p| p.epoch.0).collect();
    assert_eq!((others.len(), kept), (98, (0..own.len() as u64 - 1).collect()));
}

#[test]
fn a_packet_that_is_larger_than_a_share_crosses_a_link_that_stays_full() {
    for busy in [40, 400] {
        let (mut backlog, capacity) = (Backlog::default(), 1024 * KIB);
        let refill = |backlog: &mut Backlog| {
            (0..busy).filter_map(|group| backlog.push(data(group, 8 * KIB), capacity)).count()
        };
        assert!((0..10).any(|_| refill(&mut backlog) > 0));
        backlog.push(data(1000, 64 * KIB), capacity);
        let crossed = (0..1000).any(|_| {
            refill(&mut backlog);
            assert!(backlog.batch_bytes + backlog.lane_bytes <= capacity);
            let mut batch = Vec::new();
            backlog.take(&mut batch);
            batch.iter().any(|packet| packet.group == GroupId(1000))
        });
        assert!(crossed, "beside {busy} groups");
    }
}

#[test]
fn beats_are_spared_in_a_crowd_of_smaller_packets_but_are_bounded_too() {
    let (mut backlog, capacity) = (Backlog::default(), 1024 * KIB);
    let lost = (0..5000).filter_map(|group| backlog.push(heartbeat(group), capacity)).count();
    assert!(lost > 0);
    let mut beat = || backlog.push(control(GroupId::HOST, 10 * KIB), capacity);
    assert!((0..20).all(|_| beat() != Some(GroupId::HOST)));
    assert!((0..200).any(|_| beat() == Some(GroupId::HOST)));
}

#[test]
fn any_traffic_keeps_the_bound_and_each_groups_order_and_leaves_nothing_behind() {
    for seed in 0..30 {
        let (mut rng, capacity) = (fastrand::Rng::with_seed(seed), 512 * KIB);
        let (mut backlog, mut left, mut losers) = (Backlog::default(), Vec::new(), BTreeSet::new());
        let (groups, mut sent) = (rng.u64(1..30), BTreeMap::<_, usize>::new());
        for number in 0..1000 {
            let group = if rng.u8(..20) == 0 { GroupId::DIRECTORY.0 } else { rng.u64(..groups) };
            let mut packet = match rng.u8(..4) {
                0 => heartbeat(group),
                1 => control(GroupId(group), rng.usize(..100)),
                _ => data(group, rng.usize(..=seed as usize * KIB)),
            };
            packet.epoch = Index(number);
            *sent.entry(packet.group).or_default() += 1;
            losers.extend(backlog.push(packet, capacity));
            assert!(backlog.batch_bytes + backlog.lane_bytes <= capacity, "seed {seed}");
            if rng.u8(..50) == 0 {
                let mut batch = Vec::new();
                backlog.take(&mut batch);
                left.extend(batch);
            }
        }
        left.extend(drain(&mut backlog));

        for (group, sent) in sent {
            let own = || left.iter().filter(|packet| packet.group == group);
            assert!(own().count() == sent || !losers.is_empty(), "seed {seed}");
            for bulk in [false, true] {
                let kind = own().filter(|packet| packet.is_bulk() == bulk);
                assert!(kind.is_sorted_by_key(|packet| packet.epoch), "seed {seed}");
            }
        }
        let Backlog { by_ticket, by_finish, by_bytes, lane_bytes, .. } = backlog;
        assert_eq!(by_ticket.len() + by_finish.len() + by_bytes.len() + lane_bytes, 0);
    }
}
