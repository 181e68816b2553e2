//! The Raft core of `raft-actor`: a state machine with no I/O, clock, thread or randomness of its
//! own.
//!
//! Most applications want the `raft-actor` crate, which drives this one. Use [`RawNode`] directly
//! to bring your own runtime.
//!
//! The code around a [`RawNode`] is its *driver*. The driver gives it the time, messages and
//! requests. The node answers with a [`Ready`]: what to send, what to store and what to apply. It
//! holds back every vote and acknowledgement until the driver reports the write behind it durable.
//!
//! ```
//! use std::time::Duration;
//! use raft_proto::{Config, Payload, RawNode, Recovered, Replica};
//!
//! let me = Replica::new(1, 7);
//! let mut node = RawNode::new(Config::default(), me, Recovered::default(), Duration::ZERO, 42)?;
//! node.found([(me, "here".into())])?;
//!
//! let mut applied = Vec::new();
//! let mut drive = |node: &mut RawNode| {
//!     while let Some(ready) = node.ready() {
//!         // A real driver also sends `ready.messages` and answers `ready.fetches`.
//!         if let Some(write) = ready.write {
//!             node.advance(write.id); // Once it is on disk.
//!         }
//!         for entry in ready.committed {
//!             if let Payload::Command(command) = entry.payload {
//!                 applied.push(command);
//!             }
//!             node.report_applied(entry.id.index);
//!         }
//!     }
//! };
//! drive(&mut node); // A sole voter elects itself.
//! node.propose("hello".into())?;
//! drive(&mut node);
//! assert_eq!(applied, ["hello"]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! In this crate, "thesis" means Diego Ongaro's *Consensus: Bridging Theory and Practice* (Stanford
//! University, 2014), the full description of Raft. The file of each protocol says where it follows
//! the thesis and where it departs from it. `node/mod.rs` is the place to start reading.

#[doc(hidden)]
pub mod codec;
mod config;
mod entry;
mod error;
mod ids;
mod log;
mod membership;
mod message;
mod node;
mod outbox;
mod progress;
mod ready;
mod recovered;
mod rewinds;
mod status;
mod tail;
mod terms;
mod validate;

pub use bytes::Bytes;
pub use config::{Config, ConfigError};
pub use entry::{Entry, HardState, Payload, SnapshotMeta};
pub use error::{Refusal, StepError};
pub use ids::{Address, ClusterId, GroupId, Incarnation, Index, LogId, NodeId, Replica, Term};
pub use membership::{Change, Member, Membership};
pub use message::{Ballot, Envelope, Message};
pub use node::{Proposed, RawNode, StartError};
pub use ready::{Confirm, Fetch, ReadId, ReadState, Ready, SnapshotOutcome, Write, WriteId};
pub use recovered::{Recovered, RecoveryError};
#[doc(hidden)]
pub use rewinds::Rewinds;
pub use status::{PeerState, PeerStatus, Role, SoftState, Status};
