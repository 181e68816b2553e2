//! The hooks that a simulated host and its replicas call.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use raft_actor::proto::{Entry, Membership, RawNode, Ready};
use raft_actor::storage::LogStore;
use raft_actor::{GroupId, Index, Role, Simulation};

use super::cluster::Cluster;
use super::group::Group;
use crate::sim::host::observer::{CoreWatch, Observer};
use crate::sim::host::process::Process;
use crate::sim::host::store::{CheckedStore, ExpectedLog};
use crate::sim::tally::Counter;
use crate::sim::util::{Check, ensure, lock};
use crate::sim::world::journal::Moment;

/// The hooks for one start of a replica of `id`, or of the host itself.
pub(super) fn hooks(
    cluster: &Arc<Cluster>,
    process: &Arc<Process>,
    id: GroupId,
) -> Arc<dyn Simulation> {
    if id == GroupId::DIRECTORY {
        return Arc::new(Observer::new(process.clone(), cluster.processes.clone()));
    }
    let replica = (id != GroupId::HOST).then(|| {
        let group = cluster.group(id);
        group.on_role(process, false);
        (CoreWatch::new(process, &group.world, &group.expected(process.host.number)), group)
    });
    let seed = cluster.world.draw(..);
    Arc::new(Hooks { cluster: cluster.clone(), process: process.clone(), seed, replica })
}

struct Hooks {
    cluster: Arc<Cluster>,
    process: Arc<Process>,
    seed: u64,
    /// There is none for the host itself.
    replica: Option<(CoreWatch, Arc<Group>)>,
}

impl Simulation for Hooks {
    fn seed(&self) -> u64 {
        self.seed
    }

    fn now(&self) -> Duration {
        self.process.now()
    }

    fn poll_running(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.process.poll_running(cx)
    }

    fn observe(&self, core: &RawNode, ready: &Ready) {
        let (watch, group) = self.replica.as_ref().expect("only a replica has a core");
        if let Some(membership) = &ready.membership {
            // A replica that runs has read all its files, so any damage missed what matters.
            lock(&group.world.oracle).lost.remove(&watch.replica());
            group.world.check(check_first_membership(group, membership));
        }
        watch.observe(core, ready);
        if let Some(state) = ready.soft_state {
            group.on_role(&self.process, state.role == Role::Leader);
        }
    }

    fn watch_store(&self, id: GroupId, store: Box<dyn LogStore>) -> Box<dyn LogStore> {
        let Process { world, host, .. } = &*self.process;
        if id == GroupId::DIRECTORY {
            return Box::new(CheckedStore::new(store, world, &host.expected));
        }
        let group = self.cluster.group(id);
        Box::new(CheckedStore::new(store, &group.world, &group.expected(host.number)))
    }

    fn on_removal(&self, id: GroupId, is_done: bool) {
        if self.process.is_dead() {
            return;
        }
        let (group, host) = (self.cluster.group(id), self.process.host.number);
        let (world, expected) = (&group.world, group.expected(host));
        if is_done {
            tracing::info!("host {host} has removed its replica of group {id}");
            world.count(Counter::ReplicaRemoved);
            group.story().vacated |= 1 << host;
            *lock(&expected) = ExpectedLog::default();
        } else {
            world.check(check_removal(&group, host));
            group.on_role(&self.process, false);
            lock(&expected).removing = true;
            world.journal.reach(Moment::RemovingReplica, host);
        }
    }
}

/// The host writes a group's first entry, and not its core. Every founder must have the same one.
fn check_first_membership(group: &Group, membership: &Membership) -> Check {
    let (id, mut oracle) = (membership.id(), lock(&group.world.oracle));
    // An earlier replica may have stored the entry, and died before its core began.
    oracle.proposed.clear();
    if id.term != Membership::FOUNDING.term || id.index == Index(0) {
        return Ok(());
    }
    let finding = oracle.check_entries(None, &[Entry::membership(id, membership.clone())]);
    oracle.proposed.clear();
    finding.map_err(|reason| format!("no twin: {reason}"))
}

fn check_removal(group: &Group, host: u64) -> Check {
    let oracle = lock(&group.world.oracle);
    let is_needed = |replica| oracle.needs(replica) && !oracle.lost.contains(&replica);
    ensure!(
        group.story().is_condemned || !group.replica(host).is_some_and(is_needed),
        "removed in time: host {host} removes a replica whose vote the group may still need"
    );
    Ok(())
}
