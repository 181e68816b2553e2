//! The parts of a host that decide, each run alone.

mod beats;
mod directory;
mod placement;

use raft_proto::{GroupId, NodeId};

use super::directory::{Command, Directory, Founding, Record, Rejection};
use crate::Replicated;
use crate::test_support::*;

fn ids(ids: &[u64]) -> Vec<NodeId> {
    ids.iter().copied().map(NodeId).collect()
}

fn create(directory: &mut Directory, group: u64, hosts: &[NodeId]) -> Result<(), Rejection> {
    let founding =
        Founding { voters: hosts.iter().map(|id| replica(id.0)).collect(), ..Founding::default() };
    let record = Record::new(CLUSTER, founding, Some(hosts.len()));
    directory.apply(Command::Create { group: GroupId(group), record, limit: 100_000 })
}
