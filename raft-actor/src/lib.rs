//! Turns a state machine into a replicated, durable, linearizable service inside a tokio program.
//!
//! Implement [`Replicated`], start a [`Node`] on each machine, and call it on any of them.
//!
//! ```
//! use raft_actor::{Node, Replicated};
//! use serde::{Deserialize, Serialize};
//!
//! #[derive(Clone, Default, Serialize, Deserialize)]
//! struct Counter(u64);
//!
//! impl Replicated for Counter {
//!     type Command = u64;
//!     type Output = u64;
//!     fn apply(&mut self, add: u64) -> u64 {
//!         self.0 += add;
//!         self.0
//!     }
//! }
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let dir = tempfile::tempdir()?;
//! // With `.listen(..)` and `.founders(..)`, this is one node of several.
//! let node = Node::builder(1).data_dir(dir.path()).spawn(Counter::default()).await?;
//! assert_eq!(node.propose(5).await?, 5);
//! assert_eq!(node.read(|counter| counter.0).await?, 5);
//! node.shutdown().await?;
//! # Ok(())
//! # }
//! ```
//!
//! | To | See |
//! |---|---|
//! | start a node | [`Builder`], [`Config`] |
//! | handle a failed call | [`Error`] |
//! | await, fail or keep state on disk in `apply` | [`StateMachine`] |
//! | read the time and set timers in `apply` | [`ReplicatedWithContext`] |
//! | wait for the state to change | [`Node::wait_until`], [`Node::watch_state`] |
//! | run a task on the leader | [`Node::while_leading`] |
//! | let commands gain fields | [`Encoding`], [`StateMachine::APP_VERSION`] |
//! | let nodes come and go by themselves | [`Config::join`], [`Node::leave`] |
//! | run many groups in a process | [`Host`] |
//! | keep the log elsewhere | [`storage::LogStore`] |
//! | use TLS or another transport | [`net`] |
//! | react to a change of leader | [`Node::watch`], [`Node::events`] |
//!
//! # Stability
//!
//! A program written against one release keeps working with every later one, and its data keeps
//! opening. Traits gain only methods that have defaults. The promise leaves out items that these
//! pages do not show, and the wording of errors, logs and [`Status::waiting`].
//!
//! These crates are part of the interface, at these versions: serde 1, bytes 1, tokio 1,
//! futures-core 0.3, tracing 0.1, metrics 0.25, and in the testkit, fastrand 2.

// `docs/architecture.md` maps each subject to its module. In comments, "the paper" is Ongaro and
// Ousterhout's *In Search of an Understandable Consensus Algorithm* (extended version), and "the
// thesis" is Ongaro's *Consensus: Bridging Theory and Practice*.
mod actor;
mod apply;
mod attributes;
mod builder;
mod bundle;
mod clock;
mod config;
mod control;
mod digests;
mod encoding;
mod error;
mod events;
mod health;
mod host;
mod hosted;
mod machine;
mod membership;
mod metrics;
mod node;
mod peers;
mod preference;
mod requests;
mod shared;
mod shutdown;
mod simulation;
mod snapshots;
mod start;
mod status;
#[doc(hidden)]
pub mod stored;
mod sync;
#[cfg(test)]
mod test_support;
mod timekeeper;
mod view;
mod witness;

/// For implementing [`storage::LogStore`] and [`net::Network`].
pub use async_trait::async_trait;
pub use raft_net as net;
#[cfg(feature = "tls")]
pub use raft_net::Tls;
pub use raft_net::{LocalNetwork, TcpNetwork, parse_peers};
pub use raft_proto as proto;
pub use raft_proto::{
    Address, ClusterId, GroupId, Index, NodeId, PeerState, PeerStatus, Role, Term,
};
pub use raft_storage as storage;
pub use raft_storage::MemoryStore;

pub use self::apply::{SessionId, StateWatch, Update};
pub use self::builder::Builder;
pub use self::config::Config;
pub use self::encoding::Encoding;
pub use self::error::{BoxError, Cause, Error, StartError, StopReason};
pub use self::events::{Digests, Event, Events};
pub use self::host::{
    Host, HostBuilder, HostConfig, HostStatus, HostSummary, Location, ReplicaCounts,
};
#[doc(hidden)]
pub use self::machine::Rig;
pub use self::machine::{
    Applied, Batch, Context, Replicated, ReplicatedWithContext, Reply, Restore, Snapshot,
    StateMachine,
};
pub use self::node::{Consistency, Leadership, Node, Proposal};
#[doc(hidden)]
pub use self::simulation::Simulation;
pub use self::status::{Status, Watch};
