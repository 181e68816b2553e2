//! The hooks that a simulated node calls. They show each batch of the core's effects to the oracle.

use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use raft_actor::proto::{Entry, Membership, Payload, RawNode, Ready, Replica};
use raft_actor::{NodeId, Role, Simulation};

use super::HostKind;
use super::not_covered::{check_new_quorum, check_second_founding};
use super::process::{Process, Processes};
use super::store::ExpectedLog;
use crate::sim::tally::Counter;
use crate::sim::util::{Check, ensure, lock};
use crate::sim::world::World;
use crate::sim::world::journal::Moment;

/// Shows the oracle of one group what the core of one replica does.
pub(crate) struct CoreWatch {
    process: Arc<Process>,
    world: Arc<World>,
    expected: Arc<Mutex<ExpectedLog>>,
    /// When the core last asked for a write.
    wrote_at: Mutex<u64>,
}

impl CoreWatch {
    pub(crate) fn new(
        process: &Arc<Process>,
        world: &Arc<World>,
        expected: &Arc<Mutex<ExpectedLog>>,
    ) -> CoreWatch {
        let (process, world, expected) = (process.clone(), world.clone(), expected.clone());
        CoreWatch { process, world, expected, wrote_at: Mutex::new(0) }
    }

    pub(crate) fn replica(&self) -> Replica {
        lock(&self.expected).replica().expect("a node stores its identity first")
    }

    pub(crate) fn observe(&self, core: &RawNode, ready: &Ready) {
        let (world, me) = (&self.world, self.replica());
        let mut oracle = lock(&world.oracle);
        let finding = oracle.observe(&world.journal, world.plan.drift, me, core, ready);
        let proposed = std::mem::take(&mut oracle.proposed);
        drop(oracle);
        world.check(finding);
        // On hosts, a transfer may wait for a permit, and the leader's log begins elsewhere by then.
        if let Some(meta) = ready.restore.as_ref().filter(|_| !world.is_of_group()) {
            world.check(lock(&world.oracle).check_start(me, meta.last));
        }
        for entry in proposed {
            // An entry may stay unseen in the core for as long as the write before it takes.
            let waited = lock(&self.expected).is_busy(world.now());
            let since = if waited { *lock(&self.wrote_at) } else { world.now() };
            world.check(self.check_proposal(&entry, since));
        }
        if let Some(write) = &ready.write {
            tracing::trace!("writing {:?} through {}", write.hard_state, write.last);
            *lock(&self.wrote_at) = world.now();
            lock(&self.expected).requested = true;
        }
    }

    /// Checks an entry that this node has appended, no earlier than `since`.
    fn check_proposal(&self, entry: &Entry, since: u64) -> Check {
        let world = &self.world;
        lock(&world.oracle).check_stamp(entry, since, world.now(), world.plan.drift)?;
        let Payload::Membership(membership) = &entry.payload else { return Ok(()) };
        lock(&world.oracle).check_succession(membership, world.is_of_group())?;
        let is_directory = world.plan.hosts.is_some() && !world.is_of_group();
        let is_intact = |replica: &Replica| !lock(&world.oracle).lost.contains(replica);
        for Replica { id, .. } in membership.replicas().filter(is_intact) {
            ensure!(
                membership.is_witness(id) == (world.is_witness(id) && !is_directory),
                "witnesses: node {id} is recorded as the wrong kind, in {membership:?}"
            );
        }
        lock(&world.versions).check_members(membership)?;
        check_new_quorum(world, &self.process, membership, since)
    }
}

/// The hooks of a lone node, or of a host's replica of the directory.
pub(crate) struct Observer {
    process: Arc<Process>,
    all: Arc<Processes>,
    watch: CoreWatch,
}

impl Observer {
    pub(crate) fn new(process: Arc<Process>, all: Arc<Processes>) -> Observer {
        let watch = CoreWatch::new(&process, &process.world, &process.host.expected);
        Observer { process, all, watch }
    }

    fn on_founding(&self, imported: Option<Entry>) {
        let Process { world, host, .. } = &*self.process;
        let mut oracle = lock(&world.oracle);
        if oracle.cluster.is_none() {
            oracle.forget_founding();
            oracle.imported = imported.is_some();
            imported.iter().for_each(|_| world.count(Counter::Import));
            world.check(oracle.check_entries(None, imported.as_slice()));
            return world.journal.reach(Moment::Founded, host.number);
        }
        tracing::info!("node {} founds a second cluster", host.id);
        drop(oracle);
        world.check(check_second_founding(&self.process, &self.all));
        // Every other check assumes that there is one cluster.
        world.journal.cut_short();
    }
}

/// Only the first founder founds. The others are told, and write the same entry.
fn is_founding(me: Replica, ready: &Ready) -> bool {
    let first = ready.write.as_ref().and_then(|write| write.entries.first());
    me.id == NodeId(1)
        && first.is_some_and(|entry| {
            matches!(&entry.payload, Payload::Membership(membership)
                if entry.id == Membership::FOUNDING && membership.contains(me))
        })
}

/// If the first founder begins its log with a snapshot, the entry for which that stands.
fn imported(me: Replica, ready: &Ready) -> Option<Entry> {
    let meta = ready.restore.as_ref()?;
    let is_first = meta.last.term == Membership::FOUNDING.term;
    (is_first && me.id == NodeId(1) && meta.membership.contains(me))
        .then(|| Entry::membership(meta.last, Membership::clone(&meta.membership)))
}

impl Simulation for Observer {
    fn seed(&self) -> u64 {
        self.process.seed
    }

    fn now(&self) -> Duration {
        self.process.now()
    }

    fn poll_running(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.process.poll_running(cx)
    }

    fn observe(&self, core: &RawNode, ready: &Ready) {
        let Process { world, host, .. } = &*self.process;
        // A copy shares its original's name, so the oracle cannot follow both.
        if host.kind == HostKind::Copy {
            if core.soft_state().role == Role::Leader {
                world.fail(format!("identity: a copy of node {} leads", host.id));
            }
            return;
        }
        let me = self.watch.replica();
        let imported = imported(me, ready);
        if imported.is_some() || is_founding(me, ready) {
            self.on_founding(imported);
        }
        self.watch.observe(core, ready);
        if let Some(state) = ready.soft_state {
            self.process.on_role(state.role);
        }
        if let Some(membership) = &ready.membership {
            self.process.on_membership(membership.clone());
        }
    }
}
