//! A network inside one process, whose links a test can break.

mod delay;
mod endpoint;
mod router;

use std::sync::Arc;
use std::time::Duration;

use raft_proto::{Address, NodeId};

pub use self::endpoint::LocalEndpoint;
use self::router::{Faults, Router};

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
        self.0.change(|faults| faults.cuts.extend([(a, b), (b, a)]));
    }

    /// Loses the packets that `from` sends to `to`.
    pub fn cut_one_way(&self, from: impl Into<NodeId>, to: impl Into<NodeId>) {
        let link = (from.into(), to.into());
        self.0.change(|faults| faults.cuts.extend([link]));
    }

    /// Loses all packets to and from `id`, whichever nodes come later.
    pub fn isolate(&self, id: impl Into<NodeId>) {
        let id = id.into();
        self.0.change(|faults| faults.isolated.extend([id]));
    }

    /// Makes packets between `a` and `b` take `delay` each way, on tokio's clock and in order.
    /// It also applies to those under way.
    pub fn delay(&self, a: impl Into<NodeId>, b: impl Into<NodeId>, delay: Duration) {
        let (a, b) = (a.into(), b.into());
        self.0.change(|faults| faults.delays.extend([((a, b), delay), ((b, a), delay)]));
    }

    /// Lifts every cut, isolation and delay.
    pub fn heal(&self) {
        self.0.change(|faults| *faults = Faults::default());
    }
}
