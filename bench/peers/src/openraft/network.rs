//! openraft's network, as direct calls.

use std::sync::{Arc, RwLock};

use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::v2::RaftNetworkV2;
use openraft::network::{RPCOption, RaftNetworkFactory};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::{SnapshotOf, VoteOf};

use super::{Raft, Types};
use crate::load::Tally;

#[derive(Clone, Default)]
pub struct Router(Arc<RwLock<Vec<Raft>>>);

pub struct Link(Raft);

impl Router {
    pub fn connect(&self, nodes: Vec<Raft>) {
        *self.0.write().unwrap() = nodes;
    }
}

impl RaftNetworkFactory<Types> for Router {
    type Network = Link;

    async fn new_client(&mut self, target: u64, (): &()) -> Link {
        Link(self.0.read().unwrap()[target as usize].clone())
    }
}

impl RaftNetworkV2<Types> for Link {
    type SnapshotData = Tally;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        Ok(self.0.append_entries(request).await.map_err(|error| Unreachable::new(&error))?)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(self.0.vote(request).await.map_err(|error| Unreachable::new(&error))?)
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, Tally>,
        _: impl Future<Output = ReplicationClosed>,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        Ok(self
            .0
            .install_full_snapshot(vote, snapshot)
            .await
            .map_err(|error| Unreachable::new(&error))?)
    }
}
