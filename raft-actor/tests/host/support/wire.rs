//! A host's network, which counts the packets of groups and can lose some.

use std::sync::{Arc, Mutex};

use raft_actor::net::{Inbox, LocalEndpoint, NetError, Network, Packet};
use raft_actor::{Address, GroupId, async_trait};

#[derive(Default)]
pub(crate) struct Wire {
    /// How many packets the groups have sent, the directory aside.
    pub(crate) packets: usize,
    pub(crate) loses: Option<fn(&Packet) -> bool>,
    /// If present, it gets a copy of each of those packets, with its address.
    pub(crate) tape: Option<Vec<(Address, Packet)>>,
}

pub(super) struct Tapped(pub(super) LocalEndpoint, pub(super) Arc<Mutex<Wire>>);

#[async_trait]
impl Network for Tapped {
    async fn start(&mut self, inbox: Inbox) -> Result<Address, NetError> {
        self.0.start(inbox).await
    }

    fn send(&mut self, address: &Address, packet: Packet) {
        let mut wire = self.1.lock().unwrap();
        if packet.group < GroupId::RESERVED {
            wire.packets += 1;
            wire.tape.iter_mut().for_each(|tape| tape.push((address.clone(), packet.clone())));
        }
        if wire.loses.is_none_or(|loses| !loses(&packet)) {
            self.0.send(address, packet);
        }
    }
}
