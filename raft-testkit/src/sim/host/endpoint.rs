//! The `Network` that a simulated node is given.

use std::sync::Arc;

use raft_actor::net::{Body, Inbox, NetError, Network, Packet};
use raft_actor::proto::Message;
use raft_actor::{Address, async_trait};

use crate::sim::util::lock;
use crate::sim::world::World;

/// One process's end of the network.
pub(crate) struct Plug {
    pub(crate) world: Arc<World>,
    pub(crate) host: u64,
}

#[async_trait]
impl Network for Plug {
    async fn start(&mut self, inbox: Inbox) -> Result<Address, NetError> {
        lock(&self.world.wires).plug_in(self.host, inbox);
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
        world.journal.trace(&[
            self.host,
            to,
            term,
            detail,
            packet.from.incarnation.0,
            packet.size() as u64,
        ]);
        if let Body::Control(bytes) = &packet.body {
            lock(&world.wires).note_transfer(&world.journal, self.host, to, bytes);
        }
        tracing::trace!(to, "{:?}", packet.body);
        lock(&world.wires).send(&world.plan, &world.journal, self.host, to, packet);
    }

    async fn stop(&mut self) {
        lock(&self.world.wires).unplug(self.world.now(), self.host, true);
    }
}
