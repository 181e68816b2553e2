//! The `Network` that a simulated node is given.

use std::sync::Arc;

use raft_actor::net::{Body, Inbox, NetError, Network, Packet};
use raft_actor::proto::{Message, codec};
use raft_actor::storage::SnapshotId;
use raft_actor::{Address, Term, async_trait};

use crate::sim::tally::Seen;
use crate::sim::world::{World, lock};

/// One process's end of the network.
pub(in crate::sim) struct Plug {
    pub(in crate::sim) world: Arc<World>,
    pub(in crate::sim) host: u64,
}

impl Plug {
    /// A transfer is resumed when an offer is answered by a count of bytes that is not 0.
    fn note_transfer(&self, to: u64, control: &[u8]) {
        const OFFER: u32 = 8;
        const HAVE: u32 = 9;
        let offered = &mut lock(&self.world.wires).offered;
        if let Ok((OFFER, ..)) = codec::decode::<(u32, Term, SnapshotId)>(control) {
            *offered |= 1 << to;
        } else if let Ok((HAVE, _, bytes, _)) =
            codec::decode::<(u32, SnapshotId, u64, bool)>(control)
        {
            if *offered >> self.host & 1 == 1 && bytes > 0 {
                self.world.count(Seen::ResumedTransfer);
            }
            *offered &= !(1 << self.host);
        }
    }
}

#[async_trait]
impl Network for Plug {
    async fn start(&mut self, inbox: Inbox) -> Result<Address, NetError> {
        lock(&self.world.wires).inboxes.insert(self.host, inbox);
        Ok(self.world.address(self.host, false))
    }

    fn send(&mut self, address: &Address, packet: Packet) {
        let world = &*self.world;
        let Some(to) = lock(&world.wires).host_at(address) else { return };
        let (term, detail) = match &packet.body {
            Body::Raft(term, Message::Append { prev, .. }) => (term.0, prev.index.0),
            Body::Raft(term, _) => (term.0, 0),
            _ => (0, 0),
        };
        world.trace(&[
            self.host,
            to,
            term,
            detail,
            packet.from.incarnation.0,
            packet.size() as u64,
        ]);
        if let Body::Control(bytes) = &packet.body {
            self.note_transfer(to, bytes);
        }
        tracing::trace!(to, "{:?}", packet.body);
        let mut wires = lock(&world.wires);
        if wires.inboxes.contains_key(&self.host) {
            wires.send(world, self.host, to, packet);
        }
    }

    async fn stop(&mut self) {
        lock(&self.world.wires).unplug(self.world.now(), self.host, true);
    }
}
