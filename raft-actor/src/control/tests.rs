//! The bytes of each message in each protocol version. Lines may be added, and never changed.

use raft_proto::{LogId, Replica};

use super::*;
use crate::witness::Kind;

fn messages() -> Vec<Control> {
    let (node, address, index, term) = (NodeId(2), Address::from("h:1"), Index(300), Term(3));
    let id = SnapshotId { last: LogId::new(3, 300), size: 1000, checksum: 77 };
    let founder = (Replica::new(2, 7), address.clone());
    let mut messages = vec![
        Control::Hello { listed: true, via: address.clone() },
        Control::Here { via: address.clone(), founders: [node].into() },
        Control::Welcome(Membership::of_voters(Membership::FOUNDING, [founder])),
        Control::Wiped(Incarnation(7)),
        Control::Removed,
        Control::Replaced,
        Control::Offer { term, id },
        Control::Have { id, bytes: 500, gap: true },
        Control::Received { id, installed: true },
        Control::Digest(Digest { check: BundleId { run: 8, number: 9 }, index, value: Some(10) }),
    ];
    let goals = [
        Goal::Member { id: node, address: address.clone(), voter: true },
        Goal::Address(node, address),
        Goal::Voter(node),
        Goal::Learner(node),
        Goal::Gone(node),
        Goal::Voters([node].into()),
        Goal::Leader(node),
        Goal::LeaderOtherThan(node),
    ];
    messages
        .extend(goals.map(|goal| Control::Reach(Reach { request: 11, term, epoch: index, goal })));
    let verdicts = [
        Verdict::Reached,
        Verdict::Working("w".into()),
        Verdict::Refused("r".into()),
        Verdict::Abandoned("a".into()),
        Verdict::Unavailable("u".into()),
    ];
    messages.extend(verdicts.map(|verdict| Control::Verdict { request: 11, verdict }));
    messages
}

#[test]
fn every_message_has_the_bytes_of_version_1() {
    let mut encoded = Vec::new();
    for message in messages() {
        encoded.push(message.encode());
        assert_eq!(Control::decode(&message.encode()), Ok(message));
    }
    let id = SnapshotId { last: LogId::new(3, 300), size: 1000, checksum: 77 };
    encoded.push(Chunk::encode(id, 500, "data".into()));
    let hex =
        |bytes: &Bytes| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>() + "\n";
    let lines: String = encoded.iter().map(hex).collect();
    assert!(lines == include_str!("version-1.txt"), "the bytes are now:\n{lines}");
}

#[test]
fn a_chunk_with_damaged_data_is_dropped() {
    let id = SnapshotId { last: LogId::new(1, 1), size: 4, checksum: 0 };
    let mut bytes = Chunk::encode(id, 0, "data".into()).to_vec();
    assert_eq!(Chunk::decode(&bytes).unwrap().data, "data");
    *bytes.last_mut().unwrap() ^= 1;
    assert_eq!(Chunk::decode(&bytes), None);
}

fn notes() -> Vec<Note> {
    let report = Report {
        stored: Some(Index(300)),
        place: Some(MemberRole::Aspirant),
        changing: true,
        spare_if_promoted: true,
        followers: Some(vec![(NodeId(2), Index(300))]),
        reaches: Some(vec![NodeId(2)]),
    };
    let profile = Profile {
        app_version: 3,
        metadata: "m".into(),
        imports: true,
        priority: 5,
        kind: Kind::Witness,
    };
    let objections = [
        Objection::Listening,
        Objection::NeverFound,
        Objection::HeardOfCluster,
        Objection::HadData,
    ];
    let mut notes = Vec::from(objections.map(|objection| Note::Declined { objection }));
    notes.extend([
        Note::Moved { members: vec![(NodeId(2), "h:1".into())] },
        Note::NeedSnapshot { after: Index(300) },
        Note::Unreachable { members: vec![NodeId(2)] },
        Note::Ask { check: 11 },
        Note::Report { check: 11, report },
        Note::Declined { objection: Objection::Imports },
        Note::Profile { profile, via: "h:1".into(), cluster_version: 2 },
        Note::Unrecorded {},
        Note::Join { epoch: Index(300) },
        Note::Referred { leader: NodeId(2), address: "h:1".into() },
        Note::JoinRefused { reason: "r".into() },
        Note::Sleep(Bedtime {
            term: Term(2),
            last: Index(300),
            pulse: Pulse { session: 11, number: 4 },
        }),
        Note::Wiped { old: Incarnation(7), kind: Kind::WitnessHost },
        Note::Floor { floor: Index(300), base: Index(9), refusal: Some("r".into()) },
        Note::Kept { floor: Index(300), base: Index(9) },
    ]);
    notes
}

#[test]
fn every_note_has_the_bytes_of_version_2() {
    let mut lines = String::new();
    for note in notes() {
        lines += &format!("{}\n", Control::Note(note.encode()).encode().escape_ascii());
        assert_eq!(Note::decode(&note.encode()), Some(note));
    }
    assert!(lines == include_str!("version-2.txt"), "the bytes are now:\n{lines}");
}

#[test]
fn what_a_later_release_adds_to_a_note_is_skipped() {
    let decode = |json: &str| {
        let value: serde_json::Value = serde_json::from_str(json).unwrap();
        Note::decode(&rmp_serde::to_vec(&value).unwrap())
    };
    assert_eq!(decode(r#"{"Ask": {"more": [1, {}], "check": 3}}"#), Some(Note::Ask { check: 3 }));
    assert_eq!(decode(r#"{"Novel": {"check": 3}}"#), None);

    let mut deep = b"\x81\xa3Ask\x82\xa5check\x03\xa4more".to_vec();
    deep.extend([0x91; 200_000]);
    deep.push(0);
    assert_eq!(Note::decode(&deep), None);
}
