//! The `Network` that a simulated node is given.

use std::sync::Arc;

use raft_actor::net::{Body, Inbox, NetError, Network, Packet};
use raft_actor::proto::Message;
use raft_actor::{Address, async_trait};

use crate::sim::util::lock;
use crate::sim::world::World;

/// One process's end of the network.
pub(crate) struct Endpoint {
    pub(crate) world: Arc<World>,
    pub(crate) host: u64,
}

#[async_trait]
impl Network for Endpoint {
    async fn start(&mut self, inbox: Inbox) -> Result<Address, NetError> {
        lock(&self.world.net).plug_in(self.host, inbox);
        Ok(self.world.address(self.host, false))
    }

    fn send(&mut self, address: &Address, packet: Packet) {
        let world = &*self.world;
        let Some(to) = lock(&world.net).host_at(address) else { return };
        let (term, detail) = match &packet.body {
            Body::Raft(term, Message::Append { prev, .. }) => (term.0, prev.index.0),
            Body::Raft(term, _) => (term.0, 0),
            _ => (0, 0),
        };
        let (incarnation, size) = (packet.from.incarnation.0, packet.size() as u64);
        world.journal.trace(&[self.host, to, term, detail, incarnation, size]);
        tracing::trace!(to, group = packet.group.0, "{:?}", packet.body);
        lock(&world.net).send(&world.plan, &world.journal, (self.host, to), packet);
    }

    async fn stop(&mut self) {
        lock(&self.world.net).unplug(self.world.now(), self.host, true);
    }
}
