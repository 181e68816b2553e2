//! Spreads the keys over many groups, called shards, and finds the replica for a key.
//!
//! Shard N is group N. `creation` makes the groups, and a `Card` tells the other hosts how clients
//! reach this one.

mod card;
mod creation;

use std::time::Duration;

use raft_actor::{Cause, Error, GroupId, Host, Location, Node};
use tokio::sync::watch;
use tokio::time::timeout;
use twox_hash::XxHash3_64;

pub(super) use self::card::Card;
pub(super) use self::creation::WrongCount;
use super::store::Store;

#[derive(Clone)]
pub(super) struct Shards {
    host: Host<Store>,
    count: u64,
    request_timeout: Duration,
    /// Why no key can be served yet. `None` once the cluster is known to have `count` shards.
    waiting: watch::Sender<Option<String>>,
}

/// Where a shard is served.
pub(super) enum Route {
    Here(Node<Store>),
    /// By the host whose URLs begin with this.
    Elsewhere(String),
}

/// Stored keys are found by this, so it can never change. XXH3 is fixed by a specification.
fn shard_of(key: &[u8], count: u64) -> GroupId {
    GroupId(XxHash3_64::oneshot(key) % count)
}

impl Shards {
    /// It serves no key until [`establish`](Self::establish) has succeeded.
    pub(super) fn new(host: Host<Store>, count: u64, request_timeout: Duration) -> Shards {
        let waiting = watch::Sender::new(Some(creation::NOT_YET.to_owned()));
        Shards { host, count, request_timeout, waiting }
    }

    /// Waits until the cluster has all its shards, and creates those that it lacks.
    pub(super) async fn establish(&self) -> Result<(), WrongCount> {
        let report = |reason| drop(self.waiting.send_replace(Some(reason)));
        creation::ensure(&self.host, self.count, report).await?;
        self.waiting.send_replace(None);
        Ok(())
    }

    pub(super) fn host(&self) -> &Host<Store> {
        &self.host
    }

    /// Why this host serves no key yet.
    pub(super) fn waiting(&self) -> Option<String> {
        let reason = self.waiting.borrow().clone()?;
        // A host that is in no cluster, or knows no leader, has the better explanation.
        Some(self.host.status().directory.waiting.unwrap_or(reason))
    }

    fn check_established(&self) -> Result<(), Error> {
        self.waiting().map_or(Ok(()), |reason| Err(unavailable(reason)))
    }

    pub(super) async fn check_ready(&self) -> Result<(), Error> {
        self.check_established()?;
        self.host.check_ready().await
    }

    /// The shards that this host has a replica of.
    pub(super) fn hosted(&self) -> Result<Vec<GroupId>, Error> {
        self.check_established()?;
        let me = self.host.id();
        let is_here =
            |shard: &_| self.host.locate(*shard).is_some_and(|at| at.replicas.contains(&me));
        Ok((0..self.count).map(GroupId).filter(is_here).collect())
    }

    /// The shard of `key`. Until the count is known to be the cluster's, any answer might be wrong,
    /// so this waits for that.
    async fn shard_of(&self, key: &[u8]) -> Result<GroupId, Error> {
        if self.waiting.borrow().is_some() {
            let mut waiting = self.waiting.subscribe();
            let _ = timeout(self.request_timeout, waiting.wait_for(Option::is_none)).await;
            self.check_established()?;
        }
        Ok(shard_of(key, self.count))
    }

    /// Asks no other host, and wakes no shard.
    pub(super) async fn locate(&self, key: &[u8]) -> Result<(GroupId, Location), Error> {
        let shard = self.shard_of(key).await?;
        let location = self.host.locate(shard);
        Ok((shard, location.ok_or_else(|| unavailable(format!("shard {shard} is gone")))?))
    }

    pub(super) async fn route(&self, key: &[u8]) -> Result<Route, Error> {
        let shard = self.shard_of(key).await?;
        match self.host.group(shard).await {
            Ok(node) => Ok(Route::Here(node)),
            Err(Error::NotApplied(Cause::NotHere { hosts, .. })) => {
                // The hosts that are up come first, and among them the one that should lead.
                let directory = self.host.status().directory;
                let origin = hosts.into_iter().find_map(|id| Card::origin_of(id, &directory));
                origin.map(Route::Elsewhere).ok_or_else(|| {
                    unavailable(format!("no host of shard {shard} has given its HTTP address yet"))
                })
            }
            Err(error) => Err(error),
        }
    }
}

fn unavailable(reason: String) -> Error {
    Error::NotApplied(Cause::Unavailable(reason))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_s_shard_never_changes() {
        let shards = [("greeting", 64), ("greeting", 10_000), ("a/b", 7), ("a/b", 1)]
            .map(|(key, count)| shard_of(key.as_bytes(), count).0);
        // From the reference implementation of XXH3.
        assert_eq!(shards, [1, 5425, 4, 0]);
    }
}
