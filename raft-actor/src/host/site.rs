//! What the tasks of one host, and its handles, have in common.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::atomic::Ordering::Acquire;
use std::sync::{Arc, Mutex, OnceLock};
use std::task::Poll;

use raft_proto::{GroupId, NodeId};
use raft_storage::{HostLog, LogStore};
use tokio::sync::{Notify, SetOnce};

use super::atlas::Atlas;
use super::beats::{Beats, Neighbour, Presence};
use super::placement::Hosts;
use super::ranks::Ranks;
use super::replicas::Replicas;
use super::switchboard::Switchboard;
use crate::clock::Clock;
use crate::hosted::Commons;
use crate::sync::{Signal, lock};
use crate::{Config, HostConfig, Simulation, StateMachine, StopReason};

/// Gives the simulation of one run of a replica, or for `GroupId::HOST`, of the host itself.
pub(super) type Simulations = Arc<dyn Fn(GroupId) -> Arc<dyn Simulation> + Send + Sync>;

pub(super) struct Site<S: StateMachine> {
    pub(super) id: NodeId,
    /// Its replicas are witnesses, all but that of the directory.
    pub(super) is_witness: bool,
    pub(super) commons: Arc<Commons>,
    pub(super) log: HostLog,
    pub(super) switchboard: Arc<Switchboard>,
    pub(super) atlas: Atlas,
    pub(super) replicas: Replicas<S>,
    pub(super) beats: Mutex<Beats>,
    pub(super) clock: Arc<Clock>,
    pub(super) simulations: Option<Simulations>,
    /// Once the directory is confirmed, the revision through which each group has its slot.
    pub(super) followed: Mutex<Option<u64>>,
    /// Rises when anything changes that a sleeping replica may count on.
    pub(super) contacts: Signal,
    /// Rises at a beat, if anything about a host, a replica or the directory has changed.
    pub(super) news: Signal,
    pub(super) shutdown_asked: Notify,
    pub(super) stop: OnceLock<StopReason>,
    /// Set once everything has stopped.
    pub(super) ended: SetOnce<()>,
}

impl<S: StateMachine> Site<S> {
    pub(super) fn config(&self) -> &HostConfig {
        &self.commons.config
    }

    /// The settings that have the host's timeouts.
    pub(super) fn timing(&self) -> &Config {
        &self.atlas.node().shared().config
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.atlas.node().shared().stop_announced.load(Acquire)
    }

    pub(super) fn neighbours(&self) -> BTreeMap<NodeId, Neighbour> {
        lock(&self.beats).neighbours(self.clock.now())
    }

    /// Every member of the directory. One that is being healed is in no state to take a replica.
    pub(super) fn hosts(&self) -> Hosts {
        let (members, neighbours) = (self.commons.roster.members(), self.neighbours());
        let is_unfit = self.is_stopping() || self.commons.roster.signs().stalled;
        let own =
            (members.me.incarnation, if is_unfit { Presence::Unfit } else { Presence::Steady });
        let presence = |listed: raft_proto::Replica| {
            let neighbour = neighbours.get(&listed.id).map(|it| (it.incarnation, it.presence));
            match if listed.id == self.id { Some(own) } else { neighbour } {
                Some((incarnation, presence)) if incarnation == listed.incarnation => presence,
                Some((_, presence)) => presence.min(Presence::Unfit),
                None => Presence::Down,
            }
        };
        members.membership.replicas().map(|listed| (listed.id, presence(listed))).collect()
    }

    pub(super) fn ranks(&self) -> Ranks {
        Ranks::new(self.commons.roster.members().membership.clone())
    }

    /// Its followers may be asleep, so the other hosts are told.
    pub(super) fn on_replica_stopped(&self, group: GroupId) {
        lock(&self.beats).on_replica_stopped(group);
    }

    pub(super) fn store(&self, group: GroupId) -> Box<dyn LogStore> {
        watched_store(&self.log, &self.clock, group)
    }

    pub(super) fn simulation_of(&self, group: GroupId) -> Option<Arc<dyn Simulation>> {
        self.simulations.as_ref().map(|simulations| simulations(group))
    }

    /// Every task of the host runs inside this, so that a simulation can freeze it.
    pub(super) fn pausable<F: Future>(
        &self,
        task: F,
    ) -> impl Future<Output = F::Output> + use<F, S> {
        let (clock, mut task) = (self.clock.clone(), Box::pin(task));
        poll_fn(move |cx| match clock.simulation() {
            Some(host) if host.poll_running(cx).is_pending() => Poll::Pending,
            _ => task.as_mut().poll(cx),
        })
    }
}

/// A group's store, which a simulation may watch.
pub(super) fn watched_store(log: &HostLog, clock: &Clock, group: GroupId) -> Box<dyn LogStore> {
    match clock.simulation() {
        Some(simulation) => simulation.watch_store(group, log.store(group)),
        None => log.store(group),
    }
}
