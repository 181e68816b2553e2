//! The unit that a network carries.

use bytes::Bytes;
use raft_proto::codec::Version1;
use raft_proto::{
    Address, ClusterId, GroupId, Incarnation, Index, Message, NodeId, Replica, Term, codec,
};
use serde::{Deserialize, Serialize};

use crate::NetError;

/// One message from one node to another.
///
/// A network only has to move it. The node that receives it checks cluster, recipient and
/// incarnation itself. Its encoding, by [`encode`](Self::encode) or any serde format, names its
/// version, so a cluster can be upgraded one node at a time on any network.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Packet {
    version: Version1,
    /// The highest version that the sender speaks. A node sends nothing of a later version to it.
    speaks: u8,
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
    /// A chunk of a snapshot. It should not delay the other kinds.
    Bulk(Bytes),
}

impl Packet {
    /// Covers the fixed fields, both encoded and in memory.
    const OVERHEAD: usize = 256;

    /// A packet of group 0, from a sender that has joined no cluster.
    pub fn new(from: Replica, reply_to: Address, to: NodeId, body: Body) -> Packet {
        Packet {
            version: Version1,
            speaks: 1,
            group: GroupId(0),
            cluster: None,
            from,
            reply_to,
            epoch: Index(0),
            to,
            to_incarnation: None,
            body,
        }
    }

    /// The highest protocol version that the sender speaks. Not a stable interface.
    #[doc(hidden)]
    pub fn speaks(&self) -> u8 {
        self.speaks
    }

    /// Announces the highest protocol version that the sender speaks. Not a stable interface.
    #[doc(hidden)]
    pub fn announce(&mut self, version: u8) {
        self.speaks = version;
    }

    /// Appends the packet's encoding to `out`. It has no length or checksum of its own.
    pub fn encode(&self, out: &mut Vec<u8>) {
        codec::encode(self, out).expect("every packet can be encoded into memory");
    }

    /// Decodes a packet that fills `bytes` exactly.
    pub fn decode(bytes: &[u8]) -> Result<Packet, NetError> {
        codec::decode(bytes).map_err(|error| NetError::Malformed(error.to_string()))
    }

    /// The packet's weight in a queue: no less than its encoded size, and cheap to compute.
    pub fn size(&self) -> usize {
        let body = match &self.body {
            Body::Raft(_, message) => message.payload_size(),
            Body::Control(bytes) | Body::Bulk(bytes) => bytes.len(),
        };
        Packet::OVERHEAD + self.reply_to.as_str().len() + body
    }

    /// Whether this is a chunk of a snapshot, which other packets should not wait behind.
    pub fn is_bulk(&self) -> bool {
        matches!(self.body, Body::Bulk(_))
    }
}
