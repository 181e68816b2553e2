//! Three nodes in one process, each with a real directory, for the demos and their tests.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use futures::future::BoxFuture;
use raft_actor::net::LocalEndpoint;
use raft_actor::{BoxError, LocalNetwork, Node, StateMachine};
use tempfile::TempDir;

const PEERS: &str = "1=node-1:7000, 2=node-2:7000, 3=node-3:7000";

/// Starts a node, given its id, its network, the founders and its directory.
type Start<S> = for<'a> fn(u64, LocalEndpoint, &'a str, &'a Path) -> Starting<'a, S>;
type Starting<'a, S> = BoxFuture<'a, Result<Node<S>, BoxError>>;

pub(crate) struct Cluster<S: StateMachine> {
    start: Start<S>,
    nodes: BTreeMap<u64, Node<S>>,
    network: LocalNetwork,
    dirs: BTreeMap<u64, PathBuf>,
    root: TempDir,
}

impl<S: StateMachine> Cluster<S> {
    /// Makes the directories. No node runs yet.
    pub(crate) fn new(start: Start<S>) -> Result<Self, BoxError> {
        let (nodes, network, root) = (BTreeMap::new(), LocalNetwork::new(), tempfile::tempdir()?);
        let mut cluster = Cluster { start, nodes, network, dirs: BTreeMap::new(), root };
        (1..=3).try_for_each(|id| cluster.give_empty_dir(id))?;
        Ok(cluster)
    }

    pub(crate) fn dir(&self, id: u64) -> PathBuf {
        self.dirs[&id].clone()
    }

    /// It has a new name, since the threads of a killed node may still be using the old one.
    fn give_empty_dir(&mut self, id: u64) -> Result<(), BoxError> {
        self.dirs.insert(id, tempfile::tempdir_in(&self.root)?.keep());
        Ok(())
    }

    pub(crate) fn node(&self, id: u64) -> Node<S> {
        self.nodes[&id].clone()
    }

    /// Starts these nodes, and waits until each is a voter that has caught up.
    pub(crate) async fn start(&mut self, ids: &[u64]) -> Result<(), BoxError> {
        for &id in ids {
            let endpoint = self.network.endpoint(format!("node-{id}:7000"));
            let node = (self.start)(id, endpoint, PEERS, &self.dir(id)).await?;
            self.nodes.insert(id, node);
        }
        for node in ids.iter().map(|id| &self.nodes[id]) {
            node.wait_until_ready().await?;
        }
        Ok(())
    }

    /// Stops a node as a crash would, with no handover.
    pub(crate) async fn kill(&mut self, id: u64) {
        self.nodes[&id].abort();
        self.nodes[&id].stopped().await;
    }

    /// Kills a node, and gives it an empty directory.
    pub(crate) async fn wipe(&mut self, id: u64) -> Result<(), BoxError> {
        self.kill(id).await;
        self.give_empty_dir(id)
    }
}
