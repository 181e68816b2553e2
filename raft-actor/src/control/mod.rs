//! What actors say to each other outside the Raft protocol. `docs/wire-format.md` has the layout.

mod note;

use std::collections::BTreeSet;

use bytes::Bytes;
use raft_proto::{Address, Incarnation, Index, Membership, NodeId, Term, codec};
use raft_storage::SnapshotId;
use serde::{Deserialize, Serialize};

pub(crate) use self::note::{
    Bedtime, MemberRole, Note, Objection, Profile, Pulse, Report, decode_named,
};
use crate::bundle::BundleId;

/// The highest protocol version that this release speaks.
pub(crate) const VERSION: u8 = 2;

/// The largest message that is decoded. A full founding membership fits.
const MAX_CONTROL_BYTES: usize = 256 << 10;

/// Variants are numbered by position on the wire, so new ones go at the end.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Control {
    /// Asks who is there, and whether the sender still belongs.
    Hello {
        /// The sender's own membership lists it.
        listed: bool,
        /// The address that this was sent to, to be echoed.
        via: Address,
    },
    /// Answers `Hello`. The packet carries the incarnation and the cluster.
    Here { via: Address, founders: BTreeSet<NodeId> },
    /// Tells a founder the first membership.
    Welcome(Membership),
    /// An empty node answers at the address of this other incarnation, and offers to replace it.
    Wiped(Incarnation),
    /// The recipient's id is retired in the sender's membership.
    Removed,
    /// The recipient's id now belongs to another incarnation.
    Replaced,

    /// Asks the leader for the next step towards a goal.
    Reach(Reach),
    /// Answers `Reach`. The packet carries the leader's epoch.
    Verdict { request: u64, verdict: Verdict },

    /// The leader of `term` offers a snapshot, and asks how much of it has arrived.
    Offer { term: Term, id: SnapshotId },
    /// The follower has stored this many bytes of it. With `gap`, an empty chunk has shown that
    /// later ones were lost.
    Have { id: SnapshotId, bytes: u64, gap: bool },
    /// The follower needs no more of it: it is installed, or it could not be stored.
    Received { id: SnapshotId, installed: bool },

    /// Goes to the node that asked for a comparison.
    Digest(Digest),

    /// An encoded [`Note`]. Version 2.
    Note(Bytes),
}

/// The leader acts only in `term`, and changes its membership only if that is still at `epoch`. So
/// a late copy cannot undo what came after.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Reach {
    pub(crate) request: u64,
    pub(crate) term: Term,
    pub(crate) epoch: Index,
    pub(crate) goal: Goal,
}

/// A replica's digest as of the entry that holds the bundle `check`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Digest {
    pub(crate) check: BundleId,
    pub(crate) index: Index,
    pub(crate) value: Option<u64>,
}

/// A state of the cluster that an operator wants. Asking for one twice does no harm.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Goal {
    Member { id: NodeId, address: Address, voter: bool },
    Address(NodeId, Address),
    Voter(NodeId),
    Learner(NodeId),
    Gone(NodeId),
    Voters(BTreeSet<NodeId>),
    Leader(NodeId),
    LeaderOtherThan(NodeId),
}

impl Goal {
    /// Whether it has node `id` vote.
    pub(crate) fn promotes(&self, id: NodeId) -> bool {
        match self {
            Goal::Member { id: member, voter: true, .. } | Goal::Voter(member) => *member == id,
            Goal::Voters(voters) => voters.contains(&id),
            Goal::Member { .. } | Goal::Address(..) | Goal::Learner(_) | Goal::Gone(_) => false,
            Goal::Leader(_) | Goal::LeaderOtherThan(_) => false,
        }
    }

    pub(crate) fn is_leadership(&self) -> bool {
        matches!(self, Goal::Leader(_) | Goal::LeaderOtherThan(_))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Verdict {
    Reached,
    /// Not yet, for this reason. Ask again.
    Working(String),
    /// This leader has done nothing for the request, and will not.
    Refused(String),
    /// This leader has begun, and cannot finish.
    Abandoned(String),
    /// Like `Refused`, but only because a node does not answer.
    Unavailable(String),
}

impl From<Note> for Control {
    fn from(note: Note) -> Control {
        Control::Note(note.encode())
    }
}

impl Control {
    /// The protocol version that a peer must speak to be sent this.
    pub(crate) fn version(&self) -> u8 {
        if matches!(self, Control::Note(_)) { Note::VERSION } else { 1 }
    }

    pub(crate) fn encode(&self) -> Bytes {
        let mut bytes = Vec::new();
        codec::encode(self, &mut bytes).expect("control messages are plain data");
        bytes.into()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Control, String> {
        if bytes.len() > MAX_CONTROL_BYTES {
            return Err(format!("a control message of {} bytes is too large", bytes.len()));
        }
        codec::decode(bytes).map_err(|error| format!("a control message is malformed: {error}"))
    }
}

/// A chunk of a snapshot file. An empty one asks whether all before it have arrived.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Chunk {
    pub(crate) id: SnapshotId,
    pub(crate) offset: u64,
    checksum: u32,
    pub(crate) data: Bytes,
}

impl Chunk {
    /// The most that may be unacknowledged. This bounds the memory of a transfer on both sides.
    pub(crate) const WINDOW: usize = 4;

    pub(crate) fn encode(id: SnapshotId, offset: u64, data: Bytes) -> Bytes {
        let mut bytes = Vec::with_capacity(data.len() + 64);
        let chunk = Chunk { id, offset, checksum: crc32fast::hash(&data), data };
        codec::encode(&chunk, &mut bytes).expect("a chunk is plain data");
        bytes.into()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Chunk> {
        let chunk: Chunk = codec::decode(bytes).ok()?;
        (crc32fast::hash(&chunk.data) == chunk.checksum).then_some(chunk)
    }
}

#[cfg(test)]
mod tests;
