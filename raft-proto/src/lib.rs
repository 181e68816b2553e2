//! The Raft core of raft-actor, with no I/O.

pub mod codec;
mod entry;
mod ids;
mod membership;
mod message;

pub use entry::{Entry, HardState, Payload, SnapshotMeta};
pub use ids::{Address, ClusterId, GroupId, Incarnation, Index, LogId, NodeId, Replica, Term};
pub use membership::{Member, Membership};
pub use message::{Ballot, Envelope, Message};
