//! What the builder has been told about a node.

use std::collections::BTreeMap;
use std::sync::Arc;

use raft_proto::{Address, NodeId};

use crate::{Config, Simulation};

pub(crate) struct Plan {
    pub(crate) id: NodeId,
    pub(crate) founders: BTreeMap<NodeId, Address>,
    pub(crate) moved: BTreeMap<NodeId, Address>,
    pub(crate) config: Config,
    pub(crate) simulation: Option<Arc<dyn Simulation>>,
}
