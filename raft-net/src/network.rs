//! The contract between a node and whatever carries its packets.

use async_trait::async_trait;
use raft_proto::Address;

use crate::address::check_printable;
use crate::{Inbox, NetError, Packet};

/// Carries one node's packets, one way and best effort.
///
/// Packets may be lost, delayed, reordered or repeated, but never altered. Keeping them in order
/// is faster. Snapshots travel as packets too: the node splits them, bounds how many chunks are
/// in flight, and resumes after a loss.
///
/// Put [`#[async_trait]`](macro@async_trait), which `raft_actor` re-exports, on the `impl`. Without
/// it the compiler says that lifetime parameters do not match. If the future of `start` or `stop`
/// is dropped, the network is dropped next.
#[async_trait]
pub trait Network: Send + 'static {
    /// Starts to pass incoming packets to `inbox`, and returns the address at which this node is
    /// reached. It is called once, before any other method but `check_address`.
    async fn start(&mut self, inbox: Inbox) -> Result<Address, NetError>;

    /// Sends `packet` to the node at `address`.
    ///
    /// The node's own task calls this, so it must return at once. Queue the packet up to a bound
    /// and drop it beyond that: Raft sends again.
    fn send(&mut self, address: &Address, packet: Packet);

    /// Gives the addresses of all the other members, after `start` and whenever they change.
    ///
    /// Two followers may exchange nothing until their leader fails. A network that has to look
    /// addresses up should do so ahead of that. Like `send`, this must return at once.
    fn set_peers(&mut self, addresses: &[Address]) {
        let _ = addresses;
    }

    /// Makes a brief effort to send what is queued, then frees the address and ends all tasks.
    /// Dropping the network must end them too.
    async fn stop(&mut self) {}

    /// Checks that `address` has the form that this network needs, before it enters the membership.
    /// By default it refuses only line breaks and control characters.
    fn check_address(&self, address: &Address) -> Result<(), NetError> {
        check_printable(address.as_str())
    }
}

/// So that a network can be chosen at run time.
#[async_trait]
impl<T: Network + ?Sized> Network for Box<T> {
    async fn start(&mut self, inbox: Inbox) -> Result<Address, NetError> {
        T::start(self, inbox).await
    }

    fn send(&mut self, address: &Address, packet: Packet) {
        T::send(self, address, packet);
    }

    fn set_peers(&mut self, addresses: &[Address]) {
        T::set_peers(self, addresses);
    }

    async fn stop(&mut self) {
        T::stop(self).await;
    }

    fn check_address(&self, address: &Address) -> Result<(), NetError> {
        T::check_address(self, address)
    }
}
