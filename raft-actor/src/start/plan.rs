//! What the builder has been told about a node.

use std::sync::Arc;

use bytes::Bytes;
use raft_proto::NodeId;

use crate::hosted::Hosting;
use crate::peers::AddressList;
use crate::witness::Kind;
use crate::{Config, Simulation};

pub(crate) struct Plan {
    pub(crate) id: NodeId,
    pub(crate) founders: AddressList,
    pub(crate) moved: AddressList,
    pub(crate) metadata: Bytes,
    /// The application version that the node declares.
    pub(crate) app_version: u32,
    pub(crate) kind: Kind,
    pub(crate) config: Config,
    pub(crate) hosting: Hosting,
    pub(crate) simulation: Option<Arc<dyn Simulation>>,
}
