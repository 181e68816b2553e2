//! What the builder has been told about a node.

use std::sync::Arc;

use raft_proto::NodeId;

use crate::peers::AddressList;
use crate::{Config, Simulation};

pub(crate) struct Plan {
    pub(crate) id: NodeId,
    pub(crate) founders: AddressList,
    pub(crate) moved: AddressList,
    pub(crate) config: Config,
    pub(crate) simulation: Option<Arc<dyn Simulation>>,
}
