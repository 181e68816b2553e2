//! Spreads the keys over many groups, called shards, and finds the replica for a key.
//!
//! The `Layout` maps a key to a group, `creation` makes the groups, and a `Card` tells the other
//! hosts how clients reach this one.

mod card;
mod creation;
mod layout;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use raft_actor::{Cause, Error, GroupId, Host, HostBuilder, Location, Node, StartError};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

pub(super) use self::card::Card;
pub(super) use self::creation::WrongCount;
use self::creation::{Found, NOT_YET};
pub(super) use self::layout::Layout;
use super::store::Store;

/// Each look goes over all replicas.
const ELECTION_POLL: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(super) struct Shards {
    host: Host<Store>,
    layout: Layout,
    /// The first group for which the host has opened a store.
    started: Arc<OnceLock<GroupId>>,
    phase: watch::Sender<Phase>,
    request_timeout: Duration,
}

#[derive(PartialEq)]
enum Phase {
    /// No key can be served, for this reason.
    Waiting(String),
    /// Keys are served, but the shards are new, and some have yet to elect their first leaders.
    Electing,
    Serving,
}

impl Phase {
    fn obstacle(&self) -> Option<&str> {
        match self {
            Phase::Waiting(reason) => Some(reason),
            Phase::Electing | Phase::Serving => None,
        }
    }
}

/// Where a shard is served.
pub(super) enum Route {
    Here(Node<Store>),
    /// By the host whose URLs begin with this.
    Elsewhere(String),
}

impl Shards {
    /// Starts the host. It serves no key until [`establish`](Self::establish) has succeeded.
    pub(super) async fn start(
        builder: HostBuilder<Store>,
        card: Card,
        request_timeout: Duration,
    ) -> Result<Shards, StartError> {
        let started = Arc::new(OnceLock::new());
        let first = started.clone();
        let new_store = move |group| {
            first.get_or_init(|| group);
            async { Ok(Store::default()) }
        };
        Ok(Shards {
            host: builder.metadata(card.encode()).spawn(new_store).await?,
            layout: Layout::new(card.shards),
            started,
            phase: watch::Sender::new(Phase::Waiting(NOT_YET.to_owned())),
            request_timeout,
        })
    }

    /// Waits until the cluster has all its shards, and creates those that it lacks.
    pub(super) async fn establish(&self) -> Result<(), WrongCount> {
        let report = |reason| drop(self.phase.send_replace(Phase::Waiting(reason)));
        let found = creation::ensure(&self.host, self.layout, &self.started, report).await?;
        // The host's own check of readiness leaves out the groups that came after its start.
        if let Found::New = found {
            self.phase.send_replace(Phase::Electing);
            while !self.are_replicas_ready() {
                sleep(ELECTION_POLL).await;
            }
        }
        self.phase.send_replace(Phase::Serving);
        Ok(())
    }

    fn are_replicas_ready(&self) -> bool {
        let replicas = self.host.status().replicas;
        replicas.unready == 0 && self.hosted().is_ok_and(|groups| groups.len() <= replicas.hosted)
    }

    pub(super) fn host(&self) -> &Host<Store> {
        &self.host
    }

    /// Why this host serves no key yet.
    pub(super) fn waiting(&self) -> Option<String> {
        let reason = self.phase.borrow().obstacle()?.to_owned();
        // A host that is in no cluster, or knows no leader, has the better explanation.
        Some(self.host.directory_status().waiting.unwrap_or(reason))
    }

    fn check_established(&self) -> Result<(), Error> {
        self.waiting().map_or(Ok(()), |reason| Err(unavailable(reason)))
    }

    pub(super) async fn check_ready(&self) -> Result<(), Error> {
        self.check_established()?;
        if *self.phase.borrow() == Phase::Electing {
            return Err(unavailable("the new shards are electing their first leaders".into()));
        }
        self.host.check_ready().await
    }

    /// The groups that this host has a replica of.
    pub(super) fn hosted(&self) -> Result<Vec<GroupId>, Error> {
        self.check_established()?;
        let is_here = |at: Location| at.replicas.contains(&self.host.id());
        Ok(self.layout.groups().filter(|it| self.host.locate(*it).is_some_and(is_here)).collect())
    }

    /// The group of `key`, once all groups exist.
    async fn group_of(&self, key: &[u8]) -> Result<GroupId, Error> {
        if self.phase.borrow().obstacle().is_some() {
            let mut phase = self.phase.subscribe();
            let _ =
                timeout(self.request_timeout, phase.wait_for(|it| it.obstacle().is_none())).await;
            self.check_established()?;
        }
        Ok(self.layout.group_of(key))
    }

    /// Asks no other host, and wakes no shard.
    pub(super) async fn locate(&self, key: &[u8]) -> Result<(GroupId, Location), Error> {
        let group = self.group_of(key).await?;
        let location = self.host.locate(group);
        Ok((group, location.ok_or_else(|| unavailable(NOT_YET.into()))?))
    }

    pub(super) async fn route(&self, key: &[u8]) -> Result<Route, Error> {
        match self.host.group(self.group_of(key).await?).await {
            Ok(node) => Ok(Route::Here(node)),
            // The hosts that are up come first, and among them the one that should lead.
            Err(Error::NotApplied(Cause::NotHere { hosts, .. })) => {
                let directory = self.host.directory_status();
                let origin = hosts.iter().find_map(|id| Card::origin_of(*id, &directory));
                origin.map(Route::Elsewhere).ok_or_else(|| {
                    unavailable(format!(
                        "the key's hosts, {hosts:?}, have given no HTTP address yet"
                    ))
                })
            }
            Err(error) => Err(error),
        }
    }
}

fn unavailable(reason: String) -> Error {
    Error::NotApplied(Cause::Unavailable(reason))
}
