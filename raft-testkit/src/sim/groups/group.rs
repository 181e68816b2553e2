//! All that the simulator knows of one group.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;

use raft_actor::proto::Replica;
use raft_actor::{GroupId, Leadership};

use crate::sim::clients::registers::{Machine, Registers};
use crate::sim::fleet::Workload;
use crate::sim::host::process::Process;
use crate::sim::host::store::ExpectedLog;
use crate::sim::util::{HostSet, lock};
use crate::sim::world::World;

pub(super) struct Group {
    pub(super) id: GroupId,
    pub(super) is_imported: bool,
    /// Its oracle follows this group.
    pub(super) world: Arc<World>,
    pub(super) registers: Registers,
    logs: Mutex<BTreeMap<u64, Arc<Mutex<ExpectedLog>>>>,
    /// The hosts whose replicas take themselves to lead, and in which process.
    leaders: Mutex<BTreeMap<u64, Weak<Process>>>,
    /// The latest term that a task was started for. It may be long over.
    pub(super) leadership: Mutex<Option<Leadership<Machine>>>,
    story: Mutex<Story>,
}

/// What has been done to a group.
#[derive(Default)]
pub(super) struct Story {
    /// A call to create it has succeeded.
    pub(super) is_created: bool,
    /// Someone has asked to delete it.
    pub(super) is_condemned: bool,
    /// Such a call has succeeded.
    pub(super) is_deleted: bool,
    /// Someone has asked for it to be on certain hosts.
    pub(super) may_be_pinned: bool,
    /// The hosts that have removed a replica of it.
    pub(super) vacated: HostSet,
    /// The hosts that have lost files since it was asked for, or had yet to be healed then.
    pub(super) damaged: HostSet,
    /// How often each host has made a state machine for it.
    starts: BTreeMap<u64, u64>,
}

impl Group {
    pub(super) fn new(
        root: &World,
        id: GroupId,
        is_imported: bool,
        damaged: HostSet,
    ) -> Arc<Group> {
        let world = root.for_group(id);
        lock(&world.oracle).imported = is_imported;
        let registers = Registers::new(&world, is_imported);
        let story = Mutex::new(Story { damaged, ..Story::default() });
        let (logs, leaders, leadership) = Default::default();
        Arc::new(Group { id, is_imported, world, registers, logs, leaders, leadership, story })
    }

    pub(super) fn story(&self) -> MutexGuard<'_, Story> {
        lock(&self.story)
    }

    /// What the log of `host` should hold of this group.
    pub(super) fn expected(&self, host: u64) -> Arc<Mutex<ExpectedLog>> {
        lock(&self.logs).entry(host).or_default().clone()
    }

    pub(super) fn replica(&self, host: u64) -> Option<Replica> {
        lock(&self.expected(host)).replica()
    }

    /// The state machine for a replica that `process` starts.
    pub(super) fn open(&self, process: &Arc<Process>) -> Machine {
        *self.story().starts.entry(process.host.number).or_default() += 1;
        self.registers.machine(process)
    }

    pub(super) fn starts(&self, host: u64) -> u64 {
        self.story().starts.get(&host).copied().unwrap_or(0)
    }

    /// The hosts in its membership.
    pub(super) fn members(&self) -> Vec<u64> {
        let membership = lock(&self.world.oracle).membership().unwrap_or_default();
        membership.members().map(|(id, _)| id.0).collect()
    }

    /// The replica in `process` leads, or no longer does.
    pub(super) fn on_role(&self, process: &Arc<Process>, leads: bool) {
        let (mut leaders, host) = (lock(&self.leaders), process.host.number);
        match leads {
            true => leaders.insert(host, Arc::downgrade(process)),
            false => leaders.remove(&host),
        };
    }

    /// The host whose replica was elected last, if it runs and has not stepped down.
    pub(super) fn leader(&self) -> Option<u64> {
        let host = lock(&self.world.oracle).leader()?;
        let process = lock(&self.leaders).get(&host)?.upgrade()?;
        (!process.is_dead()).then_some(host)
    }

    /// Whether it has sent nothing for longer than a group that is awake ever does.
    pub(super) fn is_silent(&self) -> bool {
        self.has_been_silent(self.world.plan.config.raft.election_timeout)
    }

    /// Whether its leader has stopped its heartbeats. With one member, there are none to stop.
    pub(super) fn is_asleep(&self) -> bool {
        self.has_been_silent(self.world.plan.config.raft.heartbeat_interval * 2)
            && self.leader().is_some()
            && self.members().len() > 1
    }

    fn has_been_silent(&self, time: Duration) -> bool {
        let last = lock(&self.world.net).last_sent(self.id);
        last.is_none_or(|last| self.world.now() >= last + time.as_millis() as u64)
    }

    /// Whether its replicas on `hosts` need no others to elect a leader and commit.
    pub(super) fn could_work(&self, hosts: HostSet) -> bool {
        let (mut oracle, damaged) = (lock(&self.world.oracle), self.story().damaged);
        // A host that has lost its disk must not found a replica that it was once meant to.
        let mut absent = oracle.absent_founders();
        absent.retain(|founder| damaged >> founder.id.0 & 1 == 1);
        oracle.lost.extend(absent);
        oracle.could_work(hosts)
    }
}
