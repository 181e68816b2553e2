//! The calls that add, drain and move hosts.

use raft_proto::{Address, NodeId, Replica};

use super::Host;
use super::directory::{Command, Directory, Record};
use super::groups::{after_a_step, refused, unfinished};
use super::steward::VOTERS;
use crate::{Cause, Consistency, Error, StateMachine};

/// # Hosts
///
/// These calls work on any host, and need a majority of the directory's voters. Each is safe to
/// repeat. Dropping the future keeps the steps already taken; call again to finish.
impl<S: StateMachine> Host<S> {
    /// Adds a running, empty host. Replicas then move to it by themselves. For a host that is being
    /// drained, it calls the drain off, unless that has emptied the host already.
    pub async fn add_host(
        &self,
        id: impl Into<NodeId>,
        address: impl Into<Address>,
    ) -> Result<(), Error> {
        let id = id.into();
        self.site().atlas.node().add_learner(id, address).await?;
        self.take_on(id).await.map_err(after_a_step)
    }

    /// What remains to do for a host that is a member.
    async fn take_on(&self, id: NodeId) -> Result<(), Error> {
        let atlas = &self.site().atlas;
        atlas.refresh(Consistency::Linearizable).await?;
        let draining = atlas.known().directory.draining().find(|host| host.id == id);
        if let Some(host) = draining
            && self.command(Command::Undrain(host)).await?.is_err()
        {
            let reason = "is empty, and is being removed; drain it again to finish that";
            return Err(refused(format!("host {id} {reason}")));
        }
        if atlas.node().status().voters.len() < VOTERS {
            atlas.node().promote(id).await?;
        }
        Ok(())
    }

    /// Moves every replica off a host, and then removes it. It need not be running. If it is, it
    /// stops, unless it has lost its data. Its id cannot be added again, though a host with that id can
    /// [`join`](crate::Config::join).
    ///
    /// It is refused if the other hosts are too few for some group's replicas, or have no room: add one
    /// first. After [`operation_timeout`](crate::Config::operation_timeout) it fails, and the replicas
    /// go on moving. Call it again to remove the host.
    pub async fn drain(&self, id: impl Into<NodeId>) -> Result<(), Error> {
        let id = id.into();
        let is_member = self.empty(id).await?;
        let removed = self.site().atlas.node().remove(id).await;
        if is_member { removed.map_err(after_a_step) } else { removed }
    }

    /// Drains this host, and waits until it has stopped.
    pub async fn leave(&self) -> Result<(), Error> {
        let node = self.site().atlas.node();
        match self.empty(self.id()).await {
            // If it has left already, the node says so.
            Err(error) if !matches!(error.cause(), Cause::Stopped(_)) => return Err(error),
            Err(_) => node.leave().await?,
            Ok(_) => node.leave().await.map_err(after_a_step)?,
        }
        self.stopped().await;
        Ok(())
    }

    /// Waits until no group has a replica on host `id`, or ever will. Returns whether it is a member.
    async fn empty(&self, id: NodeId) -> Result<bool, Error> {
        let (site, mut tried) = (self.site(), None);
        // The directory forgets the drain of an empty host that is healed, so that is asked for again.
        for _ in 0..3 {
            site.atlas.refresh(Consistency::Linearizable).await?;
            let Some(host) = site.commons.roster.members().membership.replica(id) else {
                return Ok(false);
            };
            if tried.replace(host) == Some(host) {
                break;
            }
            self.wait_until_empty(host).await?;
            if self.command(Command::Emptied(host)).await.map_err(after_a_step)?.is_ok() {
                return Ok(true);
            }
        }
        Err(unfinished(format!("the drain of host {id} was called off meanwhile")))
    }

    async fn wait_until_empty(&self, host: Replica) -> Result<(), Error> {
        let (site, id) = (self.site(), host.id);
        self.check_room_without(id)?;
        self.command(Command::Drain(host)).await.map(drop)?;
        let held = |it: &Directory| it.groups().filter(|(_, record)| record.is_held_by(id)).count();
        let late = || {
            let held = held(&site.atlas.known().directory);
            format!(
                "host {id} still has {held} replicas; each needs a majority of its group, and another \
                 host, to be running"
            )
        };
        self.wait_for_directory(|it| (it.load(id) == 0 && held(it) == 0).then_some(()), late).await
    }

    fn check_room_without(&self, id: NodeId) -> Result<(), Error> {
        let (site, hosts) = (self.site(), self.site().hosts());
        let known = site.atlas.known();
        let directory = &known.directory;
        let others =
            Vec::from_iter(hosts.into_keys().filter(|it| *it != id && !directory.is_draining(*it)));
        let room = |it: &NodeId| site.config().max_replicas.saturating_sub(directory.load(*it));
        let held = || directory.groups().filter(|(_, record)| record.target().contains(&id));
        let ranks = site.ranks();
        let lacks_host = |record: &Record| {
            let staying = Vec::from_iter(record.target().iter().copied().filter(|it| *it != id));
            let replicas = record.replicas.unwrap_or(record.target().len());
            let fits =
                |it: &NodeId| !staying.contains(it) && ranks.admits_beside(*it, &staying, replicas);
            !others.iter().any(fits)
        };
        if others.is_empty() {
            Err(refused(format!("host {id} is the last one; add another first")))
        } else if let Some((group, record)) =
            held().find(|(_, it)| it.target().len() > others.len() || lacks_host(it))
        {
            let replicas = record.target().len();
            let kind = if replicas > others.len() { "" } else { ", one that is no witness" };
            Err(refused(format!(
                "group {group} has {replicas} replicas, and only the hosts {others:?} would be left; add a host first{kind}"
            )))
        } else if let Some((group, _)) = held().find(|(_, record)| record.awaits_import()) {
            Err(refused(format!(
                "group {group} is being imported on host {id}; finish that, or delete it"
            )))
        } else if others.iter().map(room).sum::<usize>() < directory.load(id) {
            Err(refused(format!(
                "the hosts {others:?} have no room for the replicas of host {id}; add a host first"
            )))
        } else {
            Ok(())
        }
    }

    /// Changes this host's [priority](crate::Config::priority) until it stops, as
    /// [`Node::set_priority`](crate::Node::set_priority) does. The leaders of its groups follow.
    pub async fn set_priority(&self, priority: u32) -> Result<(), Error> {
        match self.site().is_witness {
            true => Err(Error::NotApplied(Cause::Witness)),
            false => self.site().atlas.node().set_priority(priority).await,
        }
    }

    /// Records a host's new address, for all its groups. The host must already answer there.
    pub async fn set_address(
        &self,
        id: impl Into<NodeId>,
        address: impl Into<Address>,
    ) -> Result<(), Error> {
        self.site().atlas.node().set_address(id, address).await
    }
}
