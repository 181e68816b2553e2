//! What the endpoints of one local network share: who is at which address, and the faults.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use dashmap::{DashMap, Entry};
use raft_proto::{Address, NodeId};
use tokio::sync::watch;

use crate::{Inbox, LinkEvent, NetError};

#[derive(Debug, Default)]
pub(super) struct Router {
    inboxes: DashMap<Address, Inbox>,
    pub(super) faults: watch::Sender<Faults>,
    /// Rises after each change to the above, so that endpoints can cache their routes.
    pub(super) version: AtomicU64,
}

#[derive(Debug, Default)]
pub(super) struct Faults {
    pub(super) isolated: BTreeSet<NodeId>,
    pub(super) cuts: BTreeSet<(NodeId, NodeId)>,
    pub(super) delays: BTreeMap<(NodeId, NodeId), Duration>,
}

impl Faults {
    /// How long a packet takes, or `None` if it is lost.
    pub(super) fn latency(&self, from: NodeId, to: NodeId) -> Option<Duration> {
        let isolated = self.isolated.contains(&from) || self.isolated.contains(&to);
        let cut = isolated || self.cuts.contains(&(from, to));
        (!cut).then(|| self.delays.get(&(from, to)).copied().unwrap_or_default())
    }
}

impl Router {
    pub(super) fn change(&self, edit: impl FnOnce(&mut Faults)) {
        self.faults.send_modify(edit);
        self.version.fetch_add(1, Ordering::Release);
    }

    pub(super) fn attach(&self, address: &Address, inbox: Inbox) -> Result<(), NetError> {
        match self.inboxes.entry(address.clone()) {
            Entry::Occupied(_) => return Err(NetError::AddressInUse(address.to_string())),
            Entry::Vacant(free) => drop(free.insert(inbox)),
        }
        self.version.fetch_add(1, Ordering::Release);
        Ok(())
    }

    pub(super) fn detach(&self, address: &Address) {
        let Some((_, gone)) = self.inboxes.remove(address) else { return };
        self.version.fetch_add(1, Ordering::Release);
        let mut others: Vec<Inbox> = self.inboxes.iter().map(|inbox| inbox.clone()).collect();
        // The map's order is random, and a seeded test must wake tasks in the same order each run.
        others.sort_by_key(Inbox::id);
        for other in others {
            let (a, b) = (gone.id(), other.id());
            let foreign = gone.cluster().zip(other.cluster()).is_some_and(|(x, y)| x != y);
            // Across a cut, a dead node and a live one look the same.
            if a != b && !foreign && self.latency(a, b).and(self.latency(b, a)).is_some() {
                other.report(a, LinkEvent::Down);
            }
        }
    }

    pub(super) fn inbox(&self, address: &Address) -> Option<Inbox> {
        self.inboxes.view(address, |_, inbox| inbox.clone())
    }

    pub(super) fn latency(&self, from: NodeId, to: NodeId) -> Option<Duration> {
        self.faults.borrow().latency(from, to)
    }
}
