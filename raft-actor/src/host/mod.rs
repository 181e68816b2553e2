//! Many Raft groups in one process.
//!
//! A *host* runs a replica of each of many groups, on one log and one network. Which groups, it reads
//! from the *directory*, which is itself a group. `hosted` has the replica's side.
//!
//! | Subject | Files |
//! |---|---|
//! | the public API | this one, `builder`, `config`, `groups`, `hosts`, `health`, `status`, `backup` |
//! | what should be where | `directory`, this host's copy in `atlas`, the choices in `placement` |
//! | running the replicas | `supervisor` decides, with `turns` and `backoff`; `launcher` and `founding` act; `replicas` is the table |
//! | the network | `switchboard` shares it, `beats` tell which hosts are up, `strain` allows for slow ones |
//! | the other tasks | `heart` beats, `rouser` wakes, `balancer` hands over, `steward` plans |
//! | holding it together | `site` is what they share, `life` runs them, `census` and `gauges` count |

mod atlas;
mod backoff;
pub(crate) mod backup;
mod balancer;
mod beats;
mod builder;
mod census;
mod config;
mod directory;
mod founding;
mod gauges;
mod groups;
mod health;
mod heart;
mod hosts;
mod launcher;
mod life;
mod placement;
mod ranks;
mod replicas;
mod rouser;
mod site;
mod status;
mod steward;
mod strain;
mod supervisor;
mod switchboard;
#[cfg(test)]
mod tests;
mod turns;

use std::fmt;
use std::sync::Arc;

use raft_proto::{GroupId, NodeId};
use tokio::task::AbortHandle;
use tokio::time::timeout;

pub use self::builder::HostBuilder;
pub use self::config::HostConfig;
use self::replicas::{Slot, State};
use self::site::Site;
pub use self::status::{HostStatus, HostSummary, Location, ReplicaCounts};
use crate::{Cause, Consistency, Error, Node, StateMachine, StopReason};

/// A handle to one running host: a process's share of many Raft groups. Clones are cheap.
///
/// Each group is a replicated state machine of its own, with its own leader and log. There are no
/// transactions across groups. The hosts place, move, heal and balance the groups by themselves.
///
/// ```
/// # use raft_actor::{Host, Replicated};
/// # #[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
/// # struct Counter(u64);
/// # impl Replicated for Counter {
/// #     type Command = u64;
/// #     type Output = u64;
/// #     fn apply(&mut self, add: u64) -> u64 { self.0 += add; self.0 }
/// # }
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let dir = tempfile::tempdir()?;
/// // With `.listen(..)` and `.founders(..)`, this is one host of several.
/// let host = Host::builder(1).data_dir(dir.path());
/// let host = host.spawn(|_group| async { Ok(Counter::default()) }).await?;
/// host.create(7).await?;
/// assert_eq!(host.group(7).await?.propose(5).await?, 5);
/// host.shutdown().await?;
/// # Ok(())
/// # }
/// ```
///
/// Dropping the last handle shuts the host down in the background, with all its replicas. Call
/// [`shutdown`](Self::shutdown) to wait for that.
#[must_use = "dropping the last handle shuts the host down"]
pub struct Host<S: StateMachine>(Arc<Handle<S>>);

struct Handle<S: StateMachine> {
    site: Arc<Site<S>>,
    life: AbortHandle,
}

impl<S: StateMachine> Drop for Handle<S> {
    fn drop(&mut self) {
        self.site.shutdown_asked.notify_one();
    }
}

/// What a host can tell of a group with no wait.
enum Lookup<S: StateMachine> {
    Settled(Result<Node<S>, Cause>),
    Starting,
    Unknown,
}

impl<S: StateMachine> Host<S> {
    fn new(site: Arc<Site<S>>, life: AbortHandle) -> Host<S> {
        Host(Arc::new(Handle { site, life }))
    }

    fn site(&self) -> &Site<S> {
        &self.0.site
    }

    /// This host's id. It is also the id of each of its replicas, within that replica's group.
    pub fn id(&self) -> NodeId {
        self.site().id
    }

    /// This host's replica of a group. It takes no round trip, so ask for each request: a handle that
    /// you keep stops working if its group moves away, or its replica is restarted.
    ///
    /// If the replica is still to start, it waits for [`request_timeout`](crate::Config) at most.
    /// Dropping the future has no effect.
    ///
    /// # Errors
    ///
    /// Every error is [`Error::NotApplied`]. [`Cause::NotHere`] names the hosts to ask instead, and
    /// [`Cause::NoSuchGroup`] says that there is no such group.
    pub async fn group(&self, group: impl Into<GroupId>) -> Result<Node<S>, Error> {
        let group = group.into();
        match self.look_up(group) {
            Lookup::Settled(found) => found.map_err(Error::NotApplied),
            _ => Box::pin(self.wait_for_group(group)).await,
        }
    }

    async fn wait_for_group(&self, group: GroupId) -> Result<Node<S>, Error> {
        let site = self.site();
        let found = async {
            let mut has_asked = false;
            loop {
                let changed = site.replicas.changed(group);
                match self.look_up(group) {
                    Lookup::Settled(found) => return found.map_err(Error::NotApplied),
                    Lookup::Unknown if has_asked => {
                        return Err(Error::NotApplied(Cause::NoSuchGroup(group)));
                    }
                    Lookup::Unknown => {
                        site.atlas.refresh(Consistency::Linearizable).await?;
                        has_asked = true;
                    }
                    Lookup::Starting => {
                        site.replicas.ask(|asked| asked.awaited.extend([group]));
                        changed.await;
                    }
                }
            }
        };
        let late = || match site.atlas.node().status().waiting {
            Some(reason) => format!("this host cannot read the directory of groups: {reason}"),
            None => format!("this host has yet to start its replica of group {group}"),
        };
        let found = timeout(site.timing().request_timeout, found).await;
        found.unwrap_or_else(|_| Err(Error::NotApplied(Cause::Unavailable(late()))))
    }

    fn look_up(&self, group: GroupId) -> Lookup<S> {
        let site = self.site();
        if let Some(reason) = site.stop.get() {
            return Lookup::Settled(Err(Cause::Stopped(reason.clone())));
        }
        let known = site.atlas.known();
        if known.directory.is_deleted(group) {
            return Lookup::Settled(Err(Cause::NoSuchGroup(group)));
        }
        let record = known.directory.get(group).cloned();
        drop(known);
        let not_here = |mut hosts: Vec<NodeId>| {
            let ranks = site.ranks();
            hosts.retain(|id| !ranks.is_witness(*id));
            Lookup::Settled(Err(Cause::NotHere { hosts }))
        };
        if site.is_witness {
            let Some(record) = record else { return Lookup::Unknown };
            let signs = site.commons.roster.signs();
            // Its replica learns of a new leader before the beats show that the old one is gone.
            let leader = site.replicas.get(group).and_then(|it| it.seat.standing().leader);
            let mut hosts = record.others(site.id, |id| signs.is_up(id));
            hosts.sort_by_key(|id| Some(*id) != leader || !signs.is_up(*id));
            return not_here(hosts);
        }
        let table = site.replicas.table();
        let slot = table.get(&group);
        if let Some(record) =
            record.as_ref().filter(|it| it.moving.is_some() || !it.hosts.contains(&site.id))
        {
            let signs = site.commons.roster.signs();
            let standing = slot.and_then(Slot::running).map(|it| it.seat.standing());
            // Without forwarding, only the leader can take a proposal.
            let leads =
                standing.is_some_and(|it| it.leader == Some(site.id)) && record.is_held_by(site.id);
            let ranks = site.ranks();
            let serves = |id| signs.is_up(id) && !ranks.is_witness(id);
            let elsewhere = record.redirect(site.id, standing.map(|it| it.has_vote), serves);
            if let Some(hosts) = elsewhere.filter(|_| !leads) {
                return not_here(hosts);
            }
        }
        match slot.map(|slot| &slot.state) {
            Some(State::Running(running)) if !running.node.shared().has_stopped() => {
                Lookup::Settled(Ok(running.node.clone()))
            }
            Some(State::Failed(reason)) => Lookup::Settled(Err(Cause::Unavailable(format!(
                "this host's replica of group {group} is not running, so use another: {reason}"
            )))),
            None if record.is_none() => Lookup::Unknown,
            _ => Lookup::Starting,
        }
    }

    /// Waits until the host has stopped, for whatever reason. A replica that fails does not stop it.
    /// Dropping the future has no effect.
    pub async fn stopped(&self) -> StopReason {
        self.site().ended.wait().await;
        self.site().stop.get().cloned().unwrap_or(StopReason::Shutdown)
    }

    /// Stops the host gracefully: it hands over the groups that it leads, shuts down each replica as
    /// [`Node::shutdown`] does, and frees its directory and its port. It spends ten election timeouts
    /// at most on the handovers.
    ///
    /// It fails if the host had stopped for another reason, as after a drain. Once polled, dropping the
    /// future does not cancel the shutdown.
    pub async fn shutdown(&self) -> Result<(), StopReason> {
        self.site().shutdown_asked.notify_one();
        match self.stopped().await {
            StopReason::Shutdown => Ok(()),
            reason => Err(reason),
        }
    }

    /// Stops the host at once, as a crash would. See [`Node::abort`].
    pub fn abort(&self) {
        self.site().stop.get_or_init(|| StopReason::Shutdown);
        self.site().switchboard.disconnect();
        self.0.life.abort();
    }
}

impl<S: StateMachine> Clone for Host<S> {
    fn clone(&self) -> Host<S> {
        Host(self.0.clone())
    }
}

impl<S: StateMachine> fmt::Debug for Host<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Host").field("id", &self.id()).finish_non_exhaustive()
    }
}
