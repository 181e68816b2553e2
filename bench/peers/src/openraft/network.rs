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
use openraft::type_config::alias::VoteOf;

use super::machine::{Data, Machine, Snapshot};
use super::types::{App, Types};

pub type Raft<A> = openraft::Raft<Types<A>, Machine<A>>;

#[derive(Clone)]
pub struct Router<A: App> {
    nodes: Arc<RwLock<Vec<Raft<A>>>>,
    pipelined: bool,
}

pub struct Link<A: App> {
    target: Raft<A>,
    pipelined: bool,
}

impl<A: App> Router<A> {
    pub fn new(pipelined: bool) -> Router<A> {
        Router { nodes: Arc::default(), pipelined }
    }

    pub fn connect(&self, nodes: Vec<Raft<A>>) {
        *self.nodes.write().unwrap() = nodes;
    }
}

impl<A: App> RaftNetworkFactory<Types<A>> for Router<A> {
    type Network = Link<A>;

    async fn new_client(&mut self, target: u64, (): &()) -> Link<A> {
        let target = self.nodes.read().unwrap()[target as usize].clone();
        Link { target, pipelined: self.pipelined }
    }
}

impl<A: App> RaftNetworkV2<Types<A>> for Link<A> {
    type SnapshotData = Data<A>;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types<A>>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types<A>>, RPCError<Types<A>>> {
        Ok(self.target.append_entries(request).await.map_err(|error| Unreachable::new(&error))?)
    }

    fn stream_append<'s, S>(
        &'s mut self,
        input: S,
        option: RPCOption,
    ) -> BoxFuture<
        's,
        Result<
            BoxStream<'s, Result<StreamAppendResult<Types<A>>, RPCError<Types<A>>>>,
            RPCError<Types<A>>,
        >,
    >
    where
        S: Stream<Item = AppendEntriesRequest<Types<A>>> + Send + Unpin + 'static,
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
        request: VoteRequest<Types<A>>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types<A>>, RPCError<Types<A>>> {
        Ok(self.target.vote(request).await.map_err(|error| Unreachable::new(&error))?)
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types<A>>,
        snapshot: Snapshot<A>,
        _: impl Future<Output = ReplicationClosed>,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types<A>>, StreamingError<Types<A>>> {
        Ok(self
            .target
            .install_full_snapshot(vote, snapshot)
            .await
            .map_err(|error| Unreachable::new(&error))?)
    }
}
