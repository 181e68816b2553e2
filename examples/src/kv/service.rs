//! What this process runs: a lone node with all the keys, or a host with some of the shards.

use std::path::Path;

use raft_actor::{Error, Node, StopReason};

use super::shards::Shards;
use super::store::Store;

/// Its methods are the calls that mean the same for both.
#[derive(Clone)]
pub(super) enum Service {
    Node(Node<Store>),
    Host(Shards),
}

impl Service {
    pub(super) async fn check_ready(&self) -> Result<(), Error> {
        match self {
            Service::Node(node) => node.check_ready().await,
            Service::Host(shards) => shards.check_ready().await,
        }
    }

    pub(super) async fn check_can_stop(&self) -> Result<(), Error> {
        match self {
            Service::Node(node) => node.check_can_stop().await,
            Service::Host(shards) => shards.host().check_can_stop().await,
        }
    }

    pub(super) async fn add(&self, id: u64, address: &str) -> Result<(), Error> {
        match self {
            Service::Node(node) => node.add_voter(id, address).await,
            Service::Host(shards) => shards.host().add_host(id, address).await,
        }
    }

    pub(super) async fn remove(&self, id: u64) -> Result<(), Error> {
        match self {
            Service::Node(node) => node.remove(id).await,
            Service::Host(shards) => shards.host().drain(id).await,
        }
    }

    pub(super) async fn leave(&self) -> Result<(), Error> {
        match self {
            Service::Node(node) => node.leave().await,
            Service::Host(shards) => shards.host().leave().await,
        }
    }

    pub(super) async fn set_priority(&self, priority: u32) -> Result<(), Error> {
        match self {
            Service::Node(node) => node.set_priority(priority).await,
            Service::Host(shards) => shards.host().set_priority(priority).await,
        }
    }

    /// For a host, it returns how many shards the file lacks.
    pub(super) async fn backup(&self, path: &Path) -> Result<Option<usize>, Error> {
        match self {
            Service::Node(node) => node.backup(path).await.map(|_| None),
            Service::Host(shards) => shards.host().backup(path).await.map(|it| Some(it.len())),
        }
    }

    pub(super) async fn stopped(&self) -> StopReason {
        match self {
            Service::Node(node) => node.stopped().await,
            Service::Host(shards) => shards.host().stopped().await,
        }
    }

    pub(super) fn announce_shutdown(&self) {
        match self {
            Service::Node(node) => node.announce_shutdown(),
            Service::Host(shards) => shards.host().announce_shutdown(),
        }
    }

    pub(super) async fn shutdown(&self) -> Result<(), StopReason> {
        match self {
            Service::Node(node) => node.shutdown().await,
            Service::Host(shards) => shards.host().shutdown().await,
        }
    }
}
