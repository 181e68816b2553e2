//! The outgoing links, by peer.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use dashmap::DashMap;
use raft_proto::{Address, Membership, NodeId};
use tokio::sync::Notify;

use super::queue::Queue;
use crate::Packet;

/// Two links for each member, and as many again for old addresses and nodes that are joining.
const MAX_LINKS: usize = 4 * Membership::MAX_MEMBERS;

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
}

#[derive(Debug, Default)]
pub(super) struct Table {
    links: DashMap<NodeId, Vec<Arc<Link>>>,
    count: AtomicUsize,
}

impl Table {
    /// Calls `act` with the link that carries `packet`, if there is one. The link cannot retire
    /// meanwhile, and `act` must not touch the table.
    pub(super) fn with(&self, address: &Address, packet: &Packet, act: impl FnOnce(&Link)) -> bool {
        let Some(links) = self.links.get(&packet.to) else { return false };
        let carries = |link: &&Arc<Link>| link.bulk == packet.is_bulk() && link.address == *address;
        links.iter().find(carries).map(|link| act(link)).is_some()
    }

    /// Adds a link to carry `packet`, unless the table is full. Only `TcpNetwork::send` calls this,
    /// so two calls never race.
    pub(super) fn add(&self, address: &Address, packet: &Packet) -> Option<Arc<Link>> {
        if self.count.load(Ordering::Relaxed) >= MAX_LINKS {
            return None;
        }
        self.count.fetch_add(1, Ordering::Relaxed);
        let (peer, address, bulk) = (packet.to, address.clone(), packet.is_bulk());
        let link =
            Arc::new(Link { peer, address, bulk, queue: Queue::default(), retry: Notify::new() });
        self.links.entry(peer).or_default().push(link.clone());
        Some(link)
    }

    /// Removes `link`, unless a packet has just been queued on it. Returns whether it did.
    pub(super) fn retire(&self, link: &Link) -> bool {
        let mut retired = false;
        self.links.remove_if_mut(&link.peer, |_, links| {
            retired = link.queue.is_empty();
            if retired {
                links.retain(|other| !std::ptr::eq(&**other, link));
                self.count.fetch_sub(1, Ordering::Relaxed);
            }
            links.is_empty()
        });
        retired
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

    #[test]
    fn the_table_is_bounded_and_only_an_empty_link_retires() {
        let (table, packet) = (Table::default(), packet(1));
        let add = |n: usize| table.add(&n.to_string().into(), &packet);
        let links: Vec<_> = (0..MAX_LINKS + 5).filter_map(add).collect();
        assert_eq!(links.len(), MAX_LINKS);

        links[0].queue.push(&packet, 1000, 1000).unwrap();
        assert_eq!(links.iter().filter(|link| table.retire(link)).count(), MAX_LINKS - 1);
        assert!(table.with(&"0".into(), &packet, |_| ()));
        assert!(!table.with(&"1".into(), &packet, |_| ()));
        assert!(add(1).is_some());
    }
}
