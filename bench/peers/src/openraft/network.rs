//! openraft's network, as direct calls.

use std::sync::{Arc, RwLock};

use futures::future::BoxFuture;
use futures::stream::{BoxStream, Stream, StreamExt, TryStreamExt};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::v2::RaftNetworkV2;
use openraft::network::{RPCOption, RaftNetworkFactory};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, StreamAppendResult, VoteRequest,
    VoteResponse,
};
use openraft::type_config::alias::{SnapshotOf, VoteOf};

use super::machine::Machine;
use super::types::Types;
use crate::load::Tally;

pub type Raft = openraft::Raft<Types, Machine>;

#[derive(Clone)]
pub struct Router {
    nodes: Arc<RwLock<Vec<Raft>>>,
    pipelined: bool,
}

pub struct Link {
    target: Raft,
    pipelined: bool,
}

impl Router {
    pub fn new(pipelined: bool) -> Router {
        Router { nodes: Arc::default(), pipelined }
    }

    pub fn connect(&self, nodes: Vec<Raft>) {
        *self.nodes.write().unwrap() = nodes;
    }
}

impl RaftNetworkFactory<Types> for Router {
    type Network = Link;

    async fn new_client(&mut self, target: u64, (): &()) -> Link {
        let target = self.nodes.read().unwrap()[target as usize].clone();
        Link { target, pipelined: self.pipelined }
    }
}

impl RaftNetworkV2<Types> for Link {
    type SnapshotData = Tally;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        Ok(self.target.append_entries(request).await.map_err(|error| Unreachable::new(&error))?)
    }

    fn stream_append<'s, S>(
        &'s mut self,
        input: S,
        option: RPCOption,
    ) -> BoxFuture<
        's,
        Result<BoxStream<'s, Result<StreamAppendResult<Types>, RPCError<Types>>>, RPCError<Types>>,
    >
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        if !self.pipelined {
            return openraft::network::stream_append_sequential(self, input, option);
        }
        let answers =
            self.target.stream_append(input).map_err(|error| Unreachable::new(&error).into());
        Box::pin(async { Ok(answers.boxed()) })
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(self.target.vote(request).await.map_err(|error| Unreachable::new(&error))?)
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, Tally>,
        _: impl Future<Output = ReplicationClosed>,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        Ok(self
            .target
            .install_full_snapshot(vote, snapshot)
            .await
            .map_err(|error| Unreachable::new(&error))?)
    }
}
