//! The messages of protocol version 2.
//!
//! Unlike those of version 1, a note carries the names of its kind and its fields. A reader skips
//! what it does not know, so a later release can add a kind, or a field with a default, without
//! another version. A note is sent only to a peer that has announced version 2.

use bytes::Bytes;
use raft_proto::{Address, Incarnation, Index, NodeId, Term};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::witness::Kind;

/// No note nests further, and skipping an unknown field must not overflow the stack.
const MAX_DEPTH: usize = 16;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Note {
    /// Answers a founder's greeting: the sender takes no part in a founding.
    Declined { objection: Objection },
    /// The sender's operator says that these members are at these addresses.
    Moved { members: Vec<(NodeId, Address)> },
    /// The sender's state machine holds state that its log does not account for. It takes no
    /// entries, and needs a snapshot that ends after this index.
    NeedSnapshot { after: Index },
    /// The members that the sender, a leader, does not hear from.
    Unreachable { members: Vec<NodeId> },
    /// Asks for a report.
    Ask { check: u64 },
    /// Answers `Ask`.
    Report { check: u64, report: Report },
    /// Goes with the answer to a greeting that was sent to `via`. `cluster_version` is the
    /// application version in the sender's membership.
    Profile { profile: Profile, via: Address, cluster_version: u32 },
    /// The membership's record of the sender's profile is out of date. The leader greets it for the
    /// new one.
    Unrecorded {},
    /// The sender asks to be added at its reply address, if the membership is still at `epoch`.
    Join { epoch: Index },
    /// Answers `Join`: only this leader can add a node.
    Referred { leader: NodeId, address: Address },
    /// Answers `Join`: the leader does not add the recipient.
    JoinRefused { reason: String },
    /// The sender, the leader of a host's group, has fallen asleep.
    Sleep(Bedtime),
    /// Like `Control::Wiped`, from a node that is no full replica.
    Wiped { old: Incarnation, kind: Kind },
    /// From the leader of a cluster with a witness: every full voter holds the log through `floor`.
    /// It takes a witness's log to begin after `base`. With a `refusal`, no member is to take proposals.
    Floor { floor: Index, base: Index, refusal: Option<String> },
    /// Answers `Floor`: the sender knows a higher floor, or is a witness whose log begins later.
    Kept { floor: Index, base: Index },
}

/// The moment at which a leader fell asleep.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Bedtime {
    pub(crate) term: Term,
    /// The end of its log, all of which is committed.
    pub(crate) last: Index,
    /// Its host's latest beat.
    pub(crate) pulse: Pulse,
}

/// Names one of the beats that a host sends to the others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Pulse {
    /// Drawn at random at each start of the host.
    pub(crate) session: u64,
    pub(crate) number: u64,
}

impl Pulse {
    /// A larger step between the numbers of two beats that arrive is a break in contact.
    pub(crate) const MAX_GAP: u64 = 6;
}

/// What a node declares about itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Profile {
    pub(crate) app_version: u32,
    pub(crate) metadata: Bytes,
    /// If it founds a cluster, it does so from imported state.
    pub(crate) imports: bool,
    pub(crate) priority: u32,
    pub(crate) kind: Kind,
}

/// Why a node takes no part in a founding.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Objection {
    /// It has not yet listened for long enough.
    Listening,
    NeverFound,
    /// It has heard from a cluster that has grown or changed since its founding.
    HeardOfCluster,
    /// Its damaged files, or its state machine's files, show that it has been in a cluster.
    HadData,
    /// It has state to import, and the founder with the lowest id is not known to have any.
    Imports,
}

/// How a member is doing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Report {
    /// How far its log is durable, if it knows a leader, has a working disk and is not stopping.
    pub(crate) stored: Option<Index>,
    /// From a leader: the place that it means the asker to have.
    pub(crate) place: Option<MemberRole>,
    /// From a leader: a change of membership is under way.
    pub(crate) changing: bool,
    /// From a leader: a quorum of the present voters is also one after the asker's promotion.
    pub(crate) spare_if_promoted: bool,
    /// From a leader: its live followers, and how much of its log each holds.
    pub(crate) followers: Option<Vec<(NodeId, Index)>>,
    /// To a leader: the members that have just answered the sender.
    pub(crate) reaches: Option<Vec<NodeId>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum MemberRole {
    Voter,
    /// A learner that is to be promoted.
    Aspirant,
    Learner,
}

impl Note {
    /// The protocol version that brought notes.
    pub(crate) const VERSION: u8 = 2;

    pub(crate) fn encode(&self) -> Bytes {
        rmp_serde::to_vec_named(self).expect("notes are plain data").into()
    }

    /// `None` for a note that only a later release can read.
    pub(crate) fn decode(bytes: &[u8]) -> Option<Note> {
        decode_named(bytes)
    }
}

/// Decodes a message that carries the names of its fields.
pub(crate) fn decode_named<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let mut decoder = rmp_serde::Deserializer::from_read_ref(bytes);
    decoder.set_max_depth(MAX_DEPTH);
    T::deserialize(&mut decoder).ok()
}
