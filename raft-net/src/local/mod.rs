//! A network inside one process, whose links a test can break.

mod delay;
mod endpoint;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use dashmap::{DashMap, Entry};
pub use endpoint::LocalEndpoint;
use raft_proto::{Address, NodeId};
use tokio::sync::watch;

use crate::{Inbox, LinkEvent, NetError};

/// Connects nodes in one process, with no encoding. Clones share one network.
///
/// Give each node an [`endpoint`](Self::endpoint). Cuts and delays name nodes by id, so they
/// outlast a node's restart, until [`heal`](Self::heal).
///
/// ```
/// let network = raft_net::LocalNetwork::new();
/// let (a, b) = (network.endpoint("a"), network.endpoint("b"));
/// network.cut(1, 2);
/// network.heal();
/// ```
#[derive(Clone, Debug, Default)]
pub struct LocalNetwork(Arc<Router>);

#[derive(Debug, Default)]
struct Router {
    inboxes: DashMap<Address, Inbox>,
    faults: watch::Sender<Faults>,
    /// Rises after each change to the above, so that endpoints can cache their routes.
    version: AtomicU64,
}

#[derive(Debug, Default)]
struct Faults {
    isolated: BTreeSet<NodeId>,
    cuts: BTreeSet<(NodeId, NodeId)>,
    delays: BTreeMap<(NodeId, NodeId), Duration>,
}

impl Faults {
    /// How long a packet takes, or `None` if it is lost.
    fn latency(&self, from: NodeId, to: NodeId) -> Option<Duration> {
        let isolated = self.isolated.contains(&from) || self.isolated.contains(&to);
        let cut = isolated || self.cuts.contains(&(from, to));
        (!cut).then(|| self.delays.get(&(from, to)).copied().unwrap_or_default())
    }
}

impl LocalNetwork {
    /// A network with no nodes and no faults.
    pub fn new() -> LocalNetwork {
        LocalNetwork::default()
    }

    /// The network of one node. Any text will do as `address`; it is taken when the node starts.
    pub fn endpoint(&self, address: impl Into<Address>) -> LocalEndpoint {
        LocalEndpoint::new(self.0.clone(), address.into())
    }

    /// Loses all packets between `a` and `b`. As in a real partition, neither is told.
    pub fn cut(&self, a: impl Into<NodeId>, b: impl Into<NodeId>) {
        let (a, b) = (a.into(), b.into());
        self.change(|faults| faults.cuts.extend([(a, b), (b, a)]));
    }

    /// Loses the packets that `from` sends to `to`.
    pub fn cut_one_way(&self, from: impl Into<NodeId>, to: impl Into<NodeId>) {
        let link = (from.into(), to.into());
        self.change(|faults| faults.cuts.extend([link]));
    }

    /// Loses all packets to and from `id`, whichever nodes come later.
    pub fn isolate(&self, id: impl Into<NodeId>) {
        let id = id.into();
        self.change(|faults| faults.isolated.extend([id]));
    }

    /// Makes packets between `a` and `b` take `delay` each way, on tokio's clock and in order.
    /// It also applies to those under way.
    pub fn delay(&self, a: impl Into<NodeId>, b: impl Into<NodeId>, delay: Duration) {
        let (a, b) = (a.into(), b.into());
        self.change(|faults| faults.delays.extend([((a, b), delay), ((b, a), delay)]));
    }

    /// Lifts every cut, isolation and delay.
    pub fn heal(&self) {
        self.change(|faults| *faults = Faults::default());
    }

    fn change(&self, edit: impl FnOnce(&mut Faults)) {
        self.0.faults.send_modify(edit);
        self.0.version.fetch_add(1, Ordering::Release);
    }
}

impl Router {
    fn attach(&self, address: &Address, inbox: Inbox) -> Result<(), NetError> {
        match self.inboxes.entry(address.clone()) {
            Entry::Occupied(_) => return Err(NetError::AddressInUse(address.to_string())),
            Entry::Vacant(free) => drop(free.insert(inbox)),
        }
        self.version.fetch_add(1, Ordering::Release);
        Ok(())
    }

    fn detach(&self, address: &Address) {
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

    fn inbox(&self, address: &Address) -> Option<Inbox> {
        self.inboxes.view(address, |_, inbox| inbox.clone())
    }

    fn latency(&self, from: NodeId, to: NodeId) -> Option<Duration> {
        self.faults.borrow().latency(from, to)
    }
}
