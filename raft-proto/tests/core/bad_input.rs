//! Messages that no correct peer sends are refused or ignored, and never cause a panic.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use crate::harness::*;
use crate::random::{Seed, pick, random_config, seeds};

fn append(prev: (u64, u64), entries: &[(u64, u64)]) -> Message {
    let entries = entries.iter().map(|(term, index)| empty_entry(*term, *index)).collect();
    Message::Append { prev: LogId::new(prev.0, prev.1), entries, commit: Index(0) }
}

fn snapshot(last: LogId, membership: LogId) -> Message {
    let membership = Arc::new(Membership::of_voters(membership, founders(3)));
    Message::Snapshot(SnapshotMeta { last, membership })
}

fn encode(value: &impl serde::Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    codec::encode(value, &mut bytes).unwrap();
    bytes
}

#[test]
fn a_malformed_message_is_refused_and_changes_nothing() {
    let mut c = Cluster::of(3);
    let mislabelled = Entry { id: LogId::new(2, 3), ..founding_entry(3) };
    let (prev, commit, promise) = (LogId::new(2, 2), Index(0), Duration::ZERO);
    let cases = [
        Envelope { term: Term(0), ..c.envelope(A, B, Message::StaleTerm) },
        Envelope { term: Term(u64::MAX), ..c.envelope(A, B, Message::StaleTerm) },
        c.envelope(B, B, Message::StaleTerm),
        c.envelope(A, B, append((3, 2), &[])),
        c.envelope(A, B, append((2, u64::MAX), &[(2, 0)])),
        c.envelope(A, B, append((2, 2), &[(2, 4)])),
        c.envelope(A, B, append((2, 2), &[(1, 3)])),
        c.envelope(A, B, append((2, 2), &[(3, 3)])),
        c.envelope(A, B, append((0, 0), &[(0, 1)])),
        c.envelope(A, B, append((1, 1), &[(1, 2), (1, 3)])),
        c.envelope(A, B, Message::Append { prev, entries: vec![mislabelled], commit }),
        c.envelope(A, B, snapshot(LogId::new(3, 9), Membership::FOUNDING)),
        c.envelope(A, B, snapshot(LogId::new(2, 9), LogId::new(2, 10))),
        c.envelope(C, B, append((2, 2), &[(2, 3)])),
        c.envelope(B, A, append((2, 2), &[(2, 3)])),
        c.envelope(B, A, Message::Appended { through: Index(3) }),
        c.envelope(
            B,
            A,
            Message::HeartbeatReply { round: 9, sent: c.now, promise, stalled: false },
        ),
        c.envelope(
            B,
            A,
            Message::HeartbeatReply { round: 1, sent: c.now + TICK, promise, stalled: false },
        ),
        c.envelope(B, A, Message::Forward { origin: 0, first: u64::MAX, commands: vec![] }),
    ];
    for envelope in cases {
        let (to, before) = (envelope.to.id, c.status(envelope.to.id));
        let result = c.act(to, |node, now| node.step(now, envelope.clone()));
        assert!(matches!(result, Err(StepError::Malformed(_))), "{envelope:?}: {result:?}");
        assert_eq!((c.status(to), c.wire.len()), (before, 0));
    }
}

#[test]
fn a_message_for_another_node_or_incarnation_is_refused() {
    let mut c = Cluster::of(3);
    for to in [replica(C), Replica::new(B, 1)] {
        let envelope = Envelope { to, term: Term(9), ..c.envelope(A, B, Message::StaleTerm) };
        assert_eq!(
            c.act(B, |node, now| node.step(now, envelope)),
            Err(StepError::Misaddressed(to))
        );
    }
    assert_eq!(c.term(B), Term(2));
}

#[test]
fn a_hint_beyond_the_rejected_entry_still_moves_the_probe_back() {
    let mut c = Cluster::of(2);
    c.intercept(carries_entries);
    c.propose_many(A, 5);
    c.deliver(c.envelope(B, A, Message::Rejected { prev: Index(5), hint: LogId::new(2, 7) }));
    assert_eq!((c.peer(A, B).state, c.peer(A, B).next), (PeerState::Probe, Index(5)));
}

#[test]
fn an_overlong_cut_or_padded_encoding_does_not_decode() {
    let forward =
        |count| Message::Forward { origin: 0, first: 0, commands: vec!["".into(); count] };
    let bytes = encode(&forward(Message::MAX_ITEMS));
    assert_eq!(codec::decode(&bytes), Ok(forward(Message::MAX_ITEMS)));
    assert!(codec::decode::<Message>(&bytes[..bytes.len() - 1]).is_err());
    assert!(codec::decode::<Message>(&[&bytes[..], &[0]].concat()).is_err());
    assert!(codec::decode::<Message>(&encode(&forward(Message::MAX_ITEMS + 1))).is_err());
}

#[test]
fn an_entry_weighs_no_less_than_its_encoding() {
    let id = LogId::new(u64::MAX, u64::MAX);
    let voter =
        |n| (Replica::new(u64::MAX - n, u64::MAX), Address::from("x".repeat(300 + n as usize)));
    let joint = Membership::of_voters(id, (0..200).map(voter))
        .changed(&[Change::Demote(NodeId(u64::MAX))])
        .unwrap();
    let mut shrunk = Membership::of_voters(id, founders(1));
    for (replica, address) in (0..200).map(voter) {
        let changes = [Change::AddLearner(replica, address), Change::Remove(replica.id)];
        shrunk = shrunk.changed(&changes).unwrap();
    }
    let [joint, shrunk] = [joint, shrunk].map(|membership| Entry::membership(id, membership));
    let command = Entry { id, payload: Payload::Command(vec![0; 70_000].into()) };
    for entry in [joint, shrunk, command, empty_entry(u64::MAX, u64::MAX)] {
        let encoded = encode(&entry).len();
        assert!((encoded..2 * encoded + Entry::OVERHEAD).contains(&entry.size()));
    }
}

/// Makes messages whose values are mostly close to a node's own, so that they get past the first
/// checks, and otherwise extreme.
struct Noise<'a> {
    rng: &'a mut Rng,
    status: Status,
}

impl Noise<'_> {
    fn near(&mut self, value: u64) -> u64 {
        match self.rng.u8(..40) {
            0 => pick(self.rng, [0, 1, (1 << 62) - 2, (1 << 62) - 1, 1 << 62, u64::MAX]),
            1..=6 => value.saturating_sub(self.rng.u64(1..4)),
            7..=10 => value.saturating_add(self.rng.u64(1..4)),
            _ => value,
        }
    }

    fn index(&mut self) -> Index {
        let Status { base, commit, last, .. } = self.status;
        let landmark = pick(self.rng, [base.index, commit, last.index, last.index]);
        Index(self.near(landmark.0))
    }

    fn id(&mut self) -> LogId {
        let Status { base, last, soft_state, .. } = self.status;
        let term = pick(self.rng, [base.term, last.term, last.term, soft_state.term]);
        LogId::new(self.near(term.0), self.index())
    }

    fn time(&mut self) -> Duration {
        pick(self.rng, [Duration::ZERO, TIMEOUT, Duration::MAX])
    }

    /// Only decoding can make a membership whose parts disagree.
    fn membership(&mut self, id: LogId) -> Arc<Membership> {
        let mut ids = |odds| -> BTreeSet<_> {
            (1..=5).filter(|_| self.rng.u8(..4) < odds).map(NodeId).collect()
        };
        let member = |id: NodeId| (id, (replica(id).incarnation, address(id), false));
        let members: BTreeMap<_, _> = ids(3).into_iter().map(member).collect();
        let parts = (1u8, id, members, ids(2), ids(1), ids(1), self.rng.bool());
        codec::decode(&encode(&parts)).unwrap()
    }

    fn entries(&mut self, mut id: LogId, term: Term) -> Vec<Entry> {
        let entry = |_| {
            id = LogId::new(pick(self.rng, [id.term, term]), id.index.0.wrapping_add(1));
            let payload = match self.rng.u8(..4) {
                0 => Payload::Membership(self.membership(id)),
                1 => Payload::Empty,
                _ => Payload::Command("x".into()),
            };
            Entry { id, payload }
        };
        let mut entries: Vec<_> = (0..4).map(entry).collect();
        entries.truncate(self.rng.usize(..=4));
        entries
    }

    fn envelope(&mut self, to: Replica) -> Envelope {
        let term = Term(self.near(self.status.soft_state.term.0));
        let ballot = pick(self.rng, [Ballot::PreVote, Ballot::Election, Ballot::Transfer]);
        let (id, other, index) = (self.id(), self.id(), self.index());
        let (origin, number, flag) = (self.near(0), self.near(1), self.rng.u8(..4) > 0);
        // A leader's messages would soon depose a leader, so it is mostly spared them.
        let spared = self.status.soft_state.role == Role::Leader && self.rng.u8(..10) > 0;
        let message = match self.rng.u8(if spared { 0..9 } else { 0..21 }) {
            0 | 1 => Message::Appended { through: index },
            2 | 3 => Message::Rejected { prev: index, hint: id },
            4 => Message::HeartbeatReply {
                round: number,
                sent: self.time(),
                promise: self.time(),
                stalled: number % 2 == 0,
            },
            5 => Message::Forward { origin, first: self.near(0), commands: vec!["x".into(); 2] },
            6 => Message::ReadRequest { origin, read: number, lease: flag },
            7 => Message::TransferRefused,
            8 | 9 => Message::VoteReply { ballot, granted: flag, membership: id },
            10 => Message::VoteRequest { ballot, last: id, membership: other },
            11 => Message::Commit { through: id },
            12 => Message::Heartbeat { round: number, sent: self.time(), commit: index },
            13 => Message::Snapshot(SnapshotMeta { last: id, membership: self.membership(other) }),
            14 => Message::Forwarded { origin, next: number, resend: number % 2 == 0 },
            15 => Message::ReadReply { origin, read: number, index },
            16 => Message::TimeoutNow { commit: id },
            17 => Message::StaleTerm,
            _ => Message::Append { prev: id, entries: self.entries(id, term), commit: index },
        };
        let anyone = NodeId(self.rng.u64(1..=5));
        let from = self.status.soft_state.leader.filter(|id| *id != to.id).unwrap_or(anyone);
        Envelope { from: replica(from), to, term, message }
    }
}

/// Drives a node with no check of safety, which wrong messages can of course break.
fn drive(node: &mut RawNode, disk: &mut Disk) {
    for _ in 0..1000 {
        let Some(ready) = node.ready() else { return };
        if let Some(write) = ready.write {
            disk.overwrite(&write);
            node.advance(write.id);
        }
        if let Some(entry) = ready.committed.last() {
            node.report_applied(entry.id.index);
        }
        for fetch in ready.fetches {
            let entries = disk.read(&fetch);
            node.fetched(fetch, entries);
        }
    }
    panic!("the node never runs out of work");
}

#[test]
fn no_decodable_message_panics_a_node_in_any_role() {
    let mut roles = BTreeSet::new();
    let seeds = seeds(0..300);
    for seed in seeds.clone() {
        let (_seed, mut rng) = (Seed(seed), Rng::with_seed(seed));
        let mut c = Cluster::with(rng.u64(1..=3), |config| *config = random_config(&mut rng));
        c.join(D);
        c.propose_many(A, 3);
        c.add_host(E);
        let id = if rng.bool() { A } else { pick(&mut rng, c.up()) };
        let (mut node, mut now) = (c[id].node.take().unwrap(), c.now);
        for _ in 0..150 {
            let envelope = Noise { rng: &mut rng, status: node.status() }.envelope(replica(id));
            let mut bytes = encode(&envelope);
            assert_eq!(codec::decode(&bytes).as_ref(), Ok(&envelope));
            if rng.u8(..10) == 0 {
                let at = rng.usize(..bytes.len());
                bytes[at] = rng.u8(..);
            }
            if let Ok(envelope) = codec::decode(&bytes) {
                roles.insert(node.soft_state().role.to_string());
                let _ = node.step(now, envelope);
            }
            match rng.u8(..24) {
                0 => drop(node.campaign()),
                1 => drop(node.propose("y".into())),
                2 => drop(node.transfer_leadership(None)),
                3 => drop(node.compact(node.snapshot_meta(), Index(rng.u64(..20)))),
                4 => drop(node.propose_conf_change(&[Change::Promote(D)])),
                5 => drop(node.read_index(now, Confirm::Lease)),
                6 => node.report_down(now, NodeId(rng.u64(1..=5))),
                7 => node.report_snapshot(NodeId(rng.u64(1..=5)), SnapshotOutcome::Delivered),
                8 | 9 => {
                    now += HEARTBEAT * rng.u32(..4);
                    node.tick(now);
                }
                _ => {}
            }
            if rng.bool() {
                drive(&mut node, &mut c[id].disk);
            }
        }
    }
    assert!(seeds.count() < 100 || roles.len() == 5, "only {roles:?} were reached");
}
