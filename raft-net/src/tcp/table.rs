//! The outgoing links, by peer.
//!
//! A node answers a stranger at whatever address it gives, so others decide how many links are asked
//! for. At each bound, the least recently used link makes room. Refusing the newest would let the
//! remains of old links lock out a member, or a node that is joining.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use dashmap::DashMap;
use raft_proto::{Address, Membership, NodeId};
use tokio::sync::Notify;
use tokio::task::AbortHandle;

use super::queue::Queue;
use crate::Packet;

/// Two links for each member, and as many again for old addresses and nodes that are joining.
const MAX_LINKS: usize = 4 * Membership::MAX_MEMBERS;
/// So that one peer, by naming many addresses, pushes out only its own links.
const MAX_PER_PEER: usize = 8;

/// The way to one peer at one address. The node's task fills its queue, and a task of its own
/// drains it.
#[derive(Debug)]
pub(super) struct Link {
    pub(super) peer: NodeId,
    pub(super) address: Address,
    /// It carries snapshot chunks, which would delay heartbeats on a shared connection.
    pub(super) bulk: bool,
    pub(super) queue: Queue,
    /// Ends the task's backoff, so that it dials at once.
    pub(super) retry: Notify,
    task: OnceLock<AbortHandle>,
    /// The table's `clock` when this link last got a packet.
    last_used: AtomicU64,
}

impl Link {
    pub(super) fn set_task(&self, task: AbortHandle) {
        self.task.set(task).expect("a link has one task");
    }
}

/// Only `TcpNetwork::send` calls `with`, `make_room` and `add`, so those never race.
#[derive(Debug, Default)]
pub(super) struct Table {
    links: DashMap<NodeId, Vec<Arc<Link>>>,
    /// Counts packets.
    clock: AtomicU64,
}

impl Table {
    /// Hands `packet` to `act` with the link that carries it, or gives it back if there is none. The
    /// link cannot retire meanwhile, and `act` must not touch the table.
    #[inline]
    pub(super) fn with(
        &self,
        address: &Address,
        packet: Packet,
        act: impl FnOnce(&Link, Packet),
    ) -> Option<Packet> {
        let Some(links) = self.links.get(&packet.to) else { return Some(packet) };
        let carries = |link: &&Arc<Link>| link.bulk == packet.is_bulk() && link.address == *address;
        let Some(link) = links.iter().find(carries) else { return Some(packet) };
        link.last_used.store(self.tick(), Ordering::Relaxed);
        act(link, packet);
        None
    }

    fn tick(&self) -> u64 {
        let now = self.clock.load(Ordering::Relaxed) + 1;
        self.clock.store(now, Ordering::Relaxed);
        now
    }

    /// Makes room for another link to `peer`. Returns the link that it has ended for that, if any.
    pub(super) fn make_room(&self, peer: NodeId) -> Option<Arc<Link>> {
        let mut rivals = self.links.view(&peer, |_, links| links.clone()).unwrap_or_default();
        if rivals.len() < MAX_PER_PEER {
            if self.links.iter().map(|links| links.len()).sum::<usize>() < MAX_LINKS {
                return None;
            }
            rivals = self.links.iter().flat_map(|links| links.clone()).collect();
        }
        let evicted =
            rivals.into_iter().min_by_key(|link| link.last_used.load(Ordering::Relaxed))?;
        self.remove_if(&evicted, || true);
        evicted.task.get().inspect(|task| task.abort());
        Some(evicted)
    }

    /// Adds a link to carry `packet`, after `make_room`.
    pub(super) fn add(&self, address: &Address, packet: &Packet) -> Arc<Link> {
        let link = Arc::new(Link {
            peer: packet.to,
            address: address.clone(),
            bulk: packet.is_bulk(),
            queue: Queue::default(),
            retry: Notify::new(),
            task: OnceLock::new(),
            last_used: self.tick().into(),
        });
        self.links.entry(link.peer).or_default().push(link.clone());
        link
    }

    /// Removes `link`, unless a packet has just been queued on it. Returns whether it did.
    pub(super) fn retire(&self, link: &Link) -> bool {
        self.remove_if(link, || link.queue.is_empty())
    }

    /// No packet is queued on `link` between `condition` and the removal.
    fn remove_if(&self, link: &Link, condition: impl FnOnce() -> bool) -> bool {
        let mut removed = false;
        self.links.remove_if_mut(&link.peer, |_, links| {
            removed = condition();
            if removed {
                links.retain(|other| !std::ptr::eq(&**other, link));
            }
            links.is_empty()
        });
        removed
    }

    /// Ends the backoff of the links to `peer`, which has just shown that it is up.
    pub(super) fn retry_now(&self, peer: NodeId) {
        self.links.view(&peer, |_, links| links.iter().for_each(|link| link.retry.notify_one()));
    }

    /// Tells each link to write what it holds and end.
    pub(super) fn stop(&self) {
        for links in &self.links {
            for link in links.iter() {
                link.queue.stop();
                link.retry.notify_one();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tcp::queue::tests::packet;

    fn to(peer: usize) -> Packet {
        let mut packet = packet(1);
        packet.to = NodeId(peer as u64);
        packet
    }

    #[test]
    fn only_an_empty_link_retires() {
        let (table, address) = (Table::default(), Address::from("a"));
        let (busy, idle) = (table.add(&address, &to(1)), table.add(&address, &to(2)));
        busy.queue.push(&to(1), 1000, 1000).unwrap();
        assert_eq!([table.retire(&busy), table.retire(&idle)], [false, true]);
        assert_eq!(
            [1, 2].map(|peer| table.with(&address, to(peer), |_, _| ()).is_none()),
            [true, false]
        );
    }

    #[test]
    fn at_each_bound_the_least_recently_used_link_makes_room() {
        for (bound, peer_of) in [(MAX_PER_PEER, (|_| 0) as fn(usize) -> usize), (MAX_LINKS, |n| n)]
        {
            let (table, mut evicted) = (Table::default(), Vec::new());
            for n in 0..bound + 3 {
                let packet = to(peer_of(n));
                evicted.extend(table.make_room(packet.to).map(|link| link.address.to_string()));
                table.add(&n.to_string().into(), &packet);
                assert!(table.with(&"0".into(), to(0), |_, _| ()).is_none());
            }
            assert_eq!(evicted, ["1", "2", "3"]);
            assert_eq!(table.links.iter().map(|links| links.len()).sum::<usize>(), bound);
        }
    }
}
