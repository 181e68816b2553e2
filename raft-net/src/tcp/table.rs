//! The outgoing links, by peer.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use dashmap::DashMap;
use raft_proto::{Address, Membership, NodeId};

use super::link::Link;
use crate::Packet;

/// Two links for each member, and as many again for old addresses and nodes that are joining.
const MAX_LINKS: usize = 4 * Membership::MAX_MEMBERS;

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

    /// Adds a link to carry `packet`, unless the table is full. Only `send` calls this.
    pub(super) fn add(&self, address: &Address, packet: &Packet) -> Option<Arc<Link>> {
        if self.count.load(Ordering::Relaxed) >= MAX_LINKS {
            return None;
        }
        self.count.fetch_add(1, Ordering::Relaxed);
        let link = Arc::new(Link::new(packet.to, address.clone(), packet.is_bulk()));
        self.links.entry(packet.to).or_default().push(link.clone());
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
    pub(super) fn hurry(&self, peer: NodeId) {
        self.links.view(&peer, |_, links| links.iter().for_each(|link| link.hurry()));
    }

    /// Tells each link to write what it holds and end.
    pub(super) fn stop(&self) {
        for links in &self.links {
            for link in links.iter() {
                link.queue.stop();
                link.hurry();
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
