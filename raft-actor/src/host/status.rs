//! What a host shows of itself, and of where groups are.

use std::collections::BTreeMap;

use raft_proto::{GroupId, NodeId};
use serde::Serialize;

use super::Host;
use super::census::Census;
use crate::{StateMachine, Status};

/// One host's view of itself and the others. It needs no quorum, so it may be out of date.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct HostStatus {
    /// This host.
    pub id: NodeId,
    /// Its replica of the directory. The members are the hosts, with their addresses and metadata.
    /// `waiting` says what keeps the host from creating or moving groups.
    pub directory: Status,
    /// How many groups the cluster has.
    pub groups: usize,
    /// How many of them are on their way to other hosts.
    pub moving: usize,
    /// This host's replicas.
    pub replicas: ReplicaCounts,
    /// The first few of those that have failed, each with the cause.
    pub failed: BTreeMap<GroupId, String>,
    /// Every host, this one too.
    pub hosts: BTreeMap<NodeId, HostSummary>,
    /// Commands that the running replicas have applied since they started.
    pub commands: u64,
    /// The memory that counts towards [`max_memory_bytes`](crate::HostConfig::max_memory_bytes).
    pub memory_bytes: usize,
    /// The factor by which timeouts are stretched. Above 1, some host is short of processor time.
    pub stretch: u32,
    /// The size of the records in the log's files. The files themselves can be larger.
    pub log_bytes: u64,
    /// The highest [`Status::witness_bytes`] among the groups that this host leads.
    pub witness_bytes: u64,
}

/// How many of a host's replicas are in each state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ReplicaCounts {
    /// All of them.
    pub hosted: usize,
    /// Those that lead their groups.
    pub led: usize,
    /// Those that sleep.
    pub asleep: usize,
    /// Those that are starting, have no vote, know no leader, or are catching up.
    pub unready: usize,
    /// Those that have stopped or cannot start. Each is tried again, at growing intervals.
    pub failed: usize,
}

/// One host, as another sees it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct HostSummary {
    /// Whether packets pass to it and back.
    pub up: bool,
    /// Whether it is being drained.
    pub draining: bool,
    /// How many replicas it has, or while it is down, is meant to have.
    pub hosted: usize,
    /// How many of them lead.
    pub led: usize,
}

/// Where a group is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Location {
    /// The hosts of its replicas, the one that should lead first.
    pub replicas: Vec<NodeId>,
    /// Its leader, if the host that was asked has a replica, and that knows of one.
    pub leader: Option<NodeId>,
    /// While it moves, where to.
    pub moving_to: Option<Vec<NodeId>>,
}

/// # Status
///
/// These calls need no quorum, and wake no group.
impl<S: StateMachine> Host<S> {
    /// This host's view of itself and the others. It looks at every replica.
    pub fn status(&self) -> HostStatus {
        let site = self.site();
        let Census { counts, failures, commands, witness_bytes, .. } = Census::take(site);
        let (status, neighbours) = (self.directory_status(), site.neighbours());
        let known = site.atlas.known();
        let directory = &known.directory;
        let summary = |id: NodeId| {
            let said = neighbours.get(&id).filter(|it| it.presence.is_up()).map(|it| &it.condition);
            let (up, hosted, led) = match said {
                _ if id == site.id => (status.stopped.is_none(), counts.hosted, counts.led),
                Some(said) => (true, said.hosted, said.led),
                None => (false, directory.load(id), 0),
            };
            (id, HostSummary { up, draining: directory.is_draining(id), hosted, led })
        };
        HostStatus {
            id: site.id,
            groups: directory.groups().len(),
            moving: directory.moving(),
            replicas: counts,
            failed: failures,
            hosts: status.members.keys().copied().map(summary).collect(),
            commands,
            memory_bytes: site.commons.budgets.memory_bytes(),
            stretch: site.commons.roster.stretch().get(),
            log_bytes: site.log.usage().file_bytes,
            witness_bytes,
            directory: status,
        }
    }

    /// [`HostStatus::directory`] alone, which is cheap enough to ask for each request. It has the
    /// address and the metadata of each host that [`Cause::NotHere`](crate::Cause) may name.
    pub fn directory_status(&self) -> Status {
        let site = self.site();
        let stopped = site.stop.get().filter(|_| site.ended.initialized()).cloned();
        Status { stopped, ..site.atlas.node().status() }
    }

    /// Where a group is, or `None` if this host knows of no such group.
    pub fn locate(&self, group: impl Into<GroupId>) -> Option<Location> {
        let (site, group) = (self.site(), group.into());
        let record = site.atlas.known().directory.get(group).cloned()?;
        let leader = site.replicas.get(group).and_then(|running| running.seat.standing().leader);
        Some(Location {
            replicas: record.hosts.clone(),
            // A replica that sleeps may not know yet that its leader is gone.
            leader: leader.filter(|id| site.commons.roster.signs().is_up(*id)),
            moving_to: record.moving.as_ref().map(|it| it.to.clone()),
        })
    }
}
