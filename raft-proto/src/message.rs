//! What nodes say to each other.
//!
//! The thesis has calls that return a result: RequestVote and AppendEntries (Figure 3.1), and
//! InstallSnapshot (§5.1). Here every message is one-way, and a reply is a message of its own. A
//! reply says what it answers, so it is safe to receive it late or twice.
//!
//! The order of the variants and of their fields is part of the wire format.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::codec::{self, bounded};
use crate::{Entry, Index, LogId, NodeId, Replica, SnapshotMeta, Term};

/// A [`Message`] with its sender, recipient and term.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Envelope {
    /// The sender.
    pub from: Replica,
    /// The recipient.
    pub to: Replica,
    /// The sender's term; in a pre-vote request or grant, the term proposed.
    pub term: Term,
    /// The content.
    pub message: Message,
}

/// Why a vote is asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Ballot {
    /// To learn whether an election could be won. It changes no term and binds no one.
    PreVote,
    /// An ordinary election.
    Election,
    /// The leader asked for this election, so a promise to that leader is no reason to refuse.
    Transfer,
}

/// One step of the protocol. Any message may be lost, delayed, reordered or repeated.
///
/// A variant never changes its fields. A later release says more by a new variant at the end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Message {
    /// A candidate asks for a vote.
    VoteRequest {
        /// The kind of vote.
        ballot: Ballot,
        /// The candidate's last entry.
        last: LogId,
        /// The latest membership entry that the candidate knows to be committed.
        membership: LogId,
    },
    /// The answer to a vote request.
    VoteReply {
        /// The kind of vote that was asked for.
        ballot: Ballot,
        /// Whether the vote is given.
        granted: bool,
        /// The latest membership entry that the voter knows to be committed.
        membership: LogId,
    },
    /// The leader replicates entries, or with none, probes for where two logs agree.
    Append {
        /// The entry just before `entries`.
        prev: LogId,
        /// Consecutive entries.
        #[serde(deserialize_with = "bounded")]
        entries: Vec<Entry>,
        /// The leader's commit index.
        commit: Index,
    },
    /// The follower durably holds the leader's log through an index.
    Appended {
        /// That index.
        through: Index,
    },
    /// The follower does not hold the `prev` of an append.
    Rejected {
        /// The index of that `prev`.
        prev: Index,
        /// The follower's last entry that could still match.
        hint: LogId,
    },
    /// An entry is committed. It needs no reply.
    Commit {
        /// The entry.
        through: LogId,
    },
    /// The leader asserts itself, and confirms reads.
    Heartbeat {
        /// Rises with each heartbeat of a term.
        round: u64,
        /// The leader's clock, to be echoed.
        sent: Duration,
        /// The commit index, capped at what this follower has acknowledged.
        commit: Index,
    },
    /// The answer to a heartbeat.
    HeartbeatReply {
        /// Echoed.
        round: u64,
        /// Echoed.
        sent: Duration,
        /// How long the follower will elect no one else, even across a restart. Zero without leases.
        promise: Duration,
        /// The follower's disk is stalled, so it cannot help to commit.
        stalled: bool,
    },
    /// The follower should install a snapshot. The driver moves the snapshot's data first, and
    /// steps this message only once that data is durable on the recipient.
    Snapshot(SnapshotMeta),
    /// A follower passes proposals to the leader of the envelope's term, and of no other term.
    Forward {
        /// Names one run of the follower's process.
        origin: u64,
        /// The number of the first command, counted from 0 in each term.
        first: u64,
        /// Consecutive commands. With none, it asks whether those before `first` have arrived.
        #[serde(deserialize_with = "bounded")]
        commands: Vec<Bytes>,
    },
    /// The leader has appended an origin's commands below a number.
    Forwarded {
        /// Echoed.
        origin: u64,
        /// That number.
        next: u64,
        /// The follower asked about later ones, which the leader lacks and has room for.
        resend: bool,
    },
    /// A follower asks for a read index.
    ReadRequest {
        /// Names one run of the follower's process.
        origin: u64,
        /// The follower's latest read.
        read: u64,
        /// Whether the leader may answer from its lease.
        lease: bool,
    },
    /// The answer to a read request.
    ReadReply {
        /// Echoed.
        origin: u64,
        /// Echoed.
        read: u64,
        /// The read is linearizable once this index is applied.
        index: Index,
    },
    /// The leader tells its successor to start an election at once.
    TimeoutNow {
        /// The leader's latest committed entry, which may be the successor's promotion.
        commit: LogId,
    },
    /// The successor cannot take over.
    TransferRefused,
    /// The recipient's term is over; the envelope holds the current one.
    StaleTerm,
    /// A follower passes on a request to hand leadership over.
    TransferRequest {
        /// The successor.
        to: NodeId,
    },
}

impl Message {
    /// The most entries or commands in one message, 4096. Longer lists fail to decode.
    pub const MAX_ITEMS: usize = codec::MAX_ITEMS;

    /// Whether only the leader of the envelope's term sends this kind of message.
    pub(crate) fn is_from_leader(&self) -> bool {
        matches!(
            self,
            Message::Append { .. }
                | Message::Commit { .. }
                | Message::Heartbeat { .. }
                | Message::Snapshot(_)
                | Message::Forwarded { .. }
                | Message::ReadReply { .. }
                | Message::TimeoutNow { .. }
        )
    }

    /// The bytes of entries, commands or membership that the message carries.
    pub fn payload_size(&self) -> usize {
        match self {
            Message::Append { entries, .. } => entries.iter().map(Entry::size).sum(),
            Message::Forward { commands, .. } => commands.iter().map(Entry::command_size).sum(),
            Message::Snapshot(meta) => meta.membership.size(),
            _ => 0,
        }
    }
}
