//! The network trait and the TCP, TLS and in-process transports of `raft-actor`.
//!
//! | To | Use |
//! |---|---|
//! | connect processes | [`TcpNetwork`], with `Tls` from the `tls` feature beyond loopback |
//! | share a port with your own server | [`TcpNetwork::from_streams`] and a [`StreamAcceptor`] |
//! | connect nodes in one process, and break their links | [`LocalNetwork`] |
//! | bring your own transport | [`Network`], which moves each [`Packet`] to an [`Inbox`] |
//!
//! A node does the following for its network:
//!
//! ```
//! use raft_net::{Body, Inbox, Incoming, Network, Packet, TcpNetwork};
//! use raft_proto::{NodeId, Replica};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), raft_net::NetError> {
//! let (mut one, mut two) = (TcpNetwork::new("127.0.0.1:0"), TcpNetwork::new("127.0.0.1:0"));
//! let (inbox, _at_one) = Inbox::channel(NodeId(1), 1 << 20);
//! let reply_to = one.start(inbox).await?;
//! let (inbox, mut at_two) = Inbox::channel(NodeId(2), 1 << 20);
//! let address = two.start(inbox).await?;
//!
//! let packet = Packet::new(Replica::new(1, 7), reply_to, NodeId(2), Body::Control("hi".into()));
//! one.send(&address, packet.clone());
//! assert_eq!(at_two.recv().await, Incoming::Packet(packet));
//! # Ok(())
//! # }
//! ```

mod address;
mod error;
#[doc(hidden)]
pub mod fuzz;
mod inbox;
mod local;
mod network;
mod packet;
mod tcp;
mod text;
#[cfg(feature = "tls")]
mod tls;
mod traffic;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use address::parse_peers;
pub use error::NetError;
pub use inbox::{Inbox, InboxReceiver, Incoming, LinkEvent};
pub use local::{LocalEndpoint, LocalNetwork};
pub use network::Network;
pub use packet::{Body, Packet};
pub use tcp::{StreamAcceptor, TcpNetwork};
#[cfg(feature = "tls")]
pub use tls::Tls;
#[doc(hidden)]
pub use traffic::Traffic;

/// Destructors take these locks, and a second panic during unwinding would abort the process.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
