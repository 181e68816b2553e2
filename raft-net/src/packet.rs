//! The unit that a network carries.

use bytes::Bytes;
use raft_proto::{Address, ClusterId, GroupId, Incarnation, Index, Message, NodeId, Replica, Term};
use serde::{Deserialize, Serialize};

/// One message from one node to another.
///
/// A network only has to move it. The node that receives it checks cluster, recipient and
/// incarnation itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Packet {
    /// The Raft group.
    pub group: GroupId,
    /// The sender's cluster, once it has joined one.
    pub cluster: Option<ClusterId>,
    /// The sender.
    pub from: Replica,
    /// Where the sender is reached, for a recipient whose membership is out of date.
    pub reply_to: Address,
    /// The index of the sender's membership, which tells whose is out of date.
    pub epoch: Index,
    /// The recipient.
    pub to: NodeId,
    /// The recipient's incarnation, if the sender knows it.
    pub to_incarnation: Option<Incarnation>,
    /// The content.
    pub body: Body,
}

/// The content of a [`Packet`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Body {
    /// A message of the Raft core, with the term of its envelope.
    Raft(Term, Message),
    /// A small message between actors: founding, membership requests, digests.
    Control(Bytes),
    /// A piece of a snapshot. It should not delay the other kinds.
    Bulk(Bytes),
}
