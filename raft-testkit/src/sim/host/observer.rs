//! The hooks that a simulated node calls. They show each batch of the core's effects to the oracle.

use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use raft_actor::proto::{Membership, Payload, RawNode, Ready, Replica};
use raft_actor::{NodeId, Role, Simulation};

use super::HostKind;
use super::not_covered::{check_new_quorum, check_second_founding};
use super::process::{Process, Processes};
use crate::sim::util::lock;
use crate::sim::world::journal::Moment;

pub(crate) struct Observer {
    process: Arc<Process>,
    all: Arc<Processes>,
    /// When the core last asked for a write.
    wrote_at: Mutex<u64>,
}

impl Observer {
    pub(crate) fn new(process: Arc<Process>, all: Arc<Processes>) -> Observer {
        Observer { process, all, wrote_at: Mutex::new(0) }
    }

    fn on_founding(&self) {
        let Process { world, host, .. } = &*self.process;
        let mut oracle = lock(&world.oracle);
        if oracle.cluster.is_none() {
            oracle.forget_founding();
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
        let me = lock(&host.expected).replica().expect("a node stores its identity first");
        if is_founding(me, ready) {
            self.on_founding();
        }
        let mut oracle = lock(&world.oracle);
        let finding = oracle.observe(&world.journal, world.plan.drift, me, core, ready);
        let proposed = std::mem::take(&mut oracle.proposed);
        drop(oracle);
        world.check(finding);
        for membership in proposed {
            // An entry may stay unseen in the core for as long as the write before it takes.
            let waited = lock(&host.expected).is_busy(world.now());
            let since = if waited { *lock(&self.wrote_at) } else { world.now() };
            world.check(check_new_quorum(&self.process, &membership, since));
        }
        if let Some(membership) = &ready.membership {
            self.process.on_membership(membership.clone());
        }
        if let Some(write) = &ready.write {
            tracing::trace!("writing {:?} through {}", write.hard_state, write.last);
            *lock(&self.wrote_at) = world.now();
        }
    }
}
