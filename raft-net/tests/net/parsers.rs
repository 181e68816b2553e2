use std::time::Duration;

use raft_net::{Body, NetError, Packet, fuzz};
use raft_proto::{Entry, LogId, Membership, Message, Payload, Replica, SnapshotMeta};

use crate::support::{ACCEPTED, carrying, encoded, frame, handshake, hello_payload, packet};

/// Packets in which every number takes the most room that it can.
fn widest_packets() -> Vec<Packet> {
    let max = u64::MAX;
    let (id, replica) = (LogId::new(max, max), Replica::new(max, max));
    let membership = Membership::of_voters(id, [(replica, "somewhere:7001".into())]);
    let command = Entry { id, payload: Payload::Command(vec![1; 300].into()) };
    let entries = vec![command, Entry::membership(id, membership.clone())];
    let messages = [
        Message::Append { prev: id, entries, commit: id.index },
        Message::Forward { origin: max, first: max, commands: vec!["x".into(); 40] },
        Message::HeartbeatReply {
            round: max,
            sent: Duration::MAX,
            promise: Duration::MAX,
            stalled: true,
        },
        Message::Snapshot(SnapshotMeta { last: id, membership: membership.into() }),
    ];
    let bodies = messages.map(|message| Body::Raft(id.term, message));
    let bodies = bodies.into_iter().chain([Body::Bulk(vec![2; 300].into())]);
    let wrap = |body| {
        let mut packet = Packet::new(replica, "a".repeat(300).into(), replica.id, body);
        (packet.group, packet.cluster, packet.epoch) = (max.into(), Some(max.into()), id.index);
        packet.to_incarnation = Some(replica.incarnation);
        packet
    };
    bodies.map(wrap).collect()
}

fn mutate(rng: &mut fastrand::Rng, samples: &[Vec<u8>]) -> Vec<u8> {
    let mut bytes = rng.choice(samples).unwrap().clone();
    for _ in 0..rng.usize(..4) {
        let at = rng.usize(..=bytes.len());
        match rng.u8(..5) {
            0 => bytes.truncate(at),
            1 => bytes.insert(at, rng.u8(..)),
            // The mark of a 64-bit number, and a huge one.
            2 => drop(bytes.splice(at..at, [253, 255, 255, 255, 255, 255, 255, 255, 127])),
            _ => bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte = rng.u8(..)),
        }
    }
    bytes
}

#[test]
fn a_packet_round_trips_within_its_stated_size_and_must_be_whole() {
    for packet in widest_packets() {
        let bytes = encoded(&packet);
        assert!(bytes.len() <= packet.size(), "{packet:?}");
        assert_eq!(Packet::decode(&bytes).unwrap(), packet);
        assert!((0..bytes.len()).all(|cut| Packet::decode(&bytes[..cut]).is_err()));
        let longer = Packet::decode(&[bytes, vec![0]].concat());
        assert!(matches!(longer, Err(NetError::Malformed(_))));
    }
}

#[test]
fn the_documented_example_is_what_goes_on_the_wire() {
    let mut packet =
        carrying(1, 2, 5, Body::Raft(3.into(), Message::Appended { through: 300.into() }));
    (packet.cluster, packet.to_incarnation) = (Some(0x1234.into()), Some(9.into()));
    let expected =
        b"\x01\x01\x00\x01\xfb\x34\x12\x01\x07\x04here\x05\x02\x01\x09\x00\x03\x03\xfb\x2c\x01";
    assert_eq!(encoded(&packet), expected);
}

#[test]
fn a_later_version_is_named_and_a_sender_that_merely_speaks_one_is_understood() {
    let mut bytes = encoded(&packet(1, 2, 5, 0));
    bytes[1] = 2;
    assert_eq!(Packet::decode(&bytes).unwrap().to.0, 2);
    bytes[0] = 2;
    assert!(Packet::decode(&bytes).unwrap_err().to_string().contains("version 2 is unknown"));
}

#[test]
fn mangled_frames_break_no_promise_of_the_parser() {
    let payloads: Vec<_> = widest_packets().iter().map(encoded).collect();
    let stream = payloads.iter().flat_map(|payload| frame(payload)).collect();
    let samples = [payloads, vec![stream]].concat();
    for seed in 0..3000 {
        fuzz::frames(&mutate(&mut fastrand::Rng::with_seed(seed), &samples));
    }
}

#[test]
fn mangled_handshakes_break_no_promise_of_the_parser() {
    let payloads = [hello_payload([1, 3], 0, 1, 2), ACCEPTED.into(), b"\x01\x02\x00no".into()];
    let samples = [payloads.clone(), payloads.map(|payload| handshake(&payload))].concat();
    for seed in 0..20_000 {
        fuzz::handshake(&mutate(&mut fastrand::Rng::with_seed(seed), &samples));
    }
}
