//! The bytes of each Raft message in protocol version 1. Lines may be added, and never changed.
//!
//! The messages between actors are pinned in `raft-actor`, and the handshake by the hand-driven
//! peer in the tests of `raft-net`.

use std::time::Duration;

use raft_actor::net::{Body, Packet};
use raft_proto::{
    Ballot, Change, ClusterId, Entry, Incarnation, Index, LogId, Membership, Message, NodeId,
    Payload, Replica, SnapshotMeta, Term,
};

fn bodies() -> Vec<(&'static str, Body)> {
    let (last, earlier) = (LogId::new(3, 300), LogId::new(2, 5));
    let (round, origin, sent) = (11, 12, Duration::new(13, 14));
    let voters = [1, 2].map(|id| (Replica::new(id, id + 6), format!("h:{id}").into()));
    let changes = [Change::Demote(NodeId(2)), Change::SetAspiring(NodeId(2), true)];
    let joint = Membership::of_voters(earlier, voters).changed(&changes).unwrap();
    let entries = vec![
        Entry { id: LogId::new(3, 301), payload: Payload::Empty },
        Entry { id: LogId::new(3, 302), payload: Payload::Command("go".into()) },
        Entry::membership(LogId::new(3, 303), joint.clone()),
    ];
    let messages = [
        ("PreVote", Message::VoteRequest { ballot: Ballot::PreVote, last, membership: earlier }),
        ("Transfer", Message::VoteRequest { ballot: Ballot::Transfer, last, membership: earlier }),
        (
            "VoteReply",
            Message::VoteReply { ballot: Ballot::Election, granted: true, membership: earlier },
        ),
        ("Append", Message::Append { prev: last, entries, commit: Index(299) }),
        ("Appended", Message::Appended { through: last.index }),
        ("Rejected", Message::Rejected { prev: last.index, hint: earlier }),
        ("Commit", Message::Commit { through: last }),
        ("Heartbeat", Message::Heartbeat { round, sent, commit: last.index }),
        (
            "HeartbeatReply",
            Message::HeartbeatReply { round, sent, promise: Duration::from_secs(1), stalled: true },
        ),
        ("Snapshot", Message::Snapshot(SnapshotMeta { last, membership: joint.into() })),
        ("Forward", Message::Forward { origin, first: 15, commands: vec!["go".into()] }),
        ("Forwarded", Message::Forwarded { origin, next: 16, resend: true }),
        ("ReadRequest", Message::ReadRequest { origin, read: 17, lease: true }),
        ("ReadReply", Message::ReadReply { origin, read: 17, index: last.index }),
        ("TimeoutNow", Message::TimeoutNow { commit: last }),
        ("TransferRefused", Message::TransferRefused),
        ("StaleTerm", Message::StaleTerm),
    ];
    let raft = messages.map(|(name, message)| (name, Body::Raft(Term(3), message)));
    let others = [("Control", Body::Control("c".into())), ("Bulk", Body::Bulk("b".into()))];
    raft.into_iter().chain(others).collect()
}

#[test]
fn every_packet_has_the_bytes_of_version_1() {
    let mut lines = String::new();
    for (name, body) in bodies() {
        let mut packet = Packet::new(Replica::new(1, 7), "here".into(), NodeId(2), body);
        (packet.cluster, packet.epoch) = (Some(ClusterId(0x1234)), Index(5));
        packet.to_incarnation = Some(Incarnation(9));
        let mut bytes = Vec::new();
        packet.encode(&mut bytes);
        assert_eq!(Packet::decode(&bytes).unwrap(), packet);
        let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        lines += &format!("{name} {hex}\n");
    }
    assert!(lines == include_str!("../../fixtures/packets-1.txt"), "the bytes are now:\n{lines}");
}
