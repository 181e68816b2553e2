//! What a program runs beside its replicas, and the check on why one of them has failed.

use std::future::pending;
use std::sync::Arc;

use futures::future::join;
use raft_actor::storage::HostLog;
use raft_actor::{Event, Leadership};

use super::cluster::{Cluster, Handle};
use super::group::Group;
use crate::sim::clients::registers::{FAILURE, Machine};
use crate::sim::fleet::Workload;
use crate::sim::fleet::supervisor::check_term;
use crate::sim::host::disk::fault_in;
use crate::sim::host::process::Process;
use crate::sim::tally::Counter;
use crate::sim::util::{lock, sleep};

/// Watches a replica that has just been started, and runs a task in each term that it leads.
pub(super) async fn accompany(
    cluster: Arc<Cluster>,
    group: Arc<Group>,
    process: Arc<Process>,
    start: u64,
) -> Option<()> {
    let (world, host) = (&group.world, process.host.number);
    // To begin a watch wakes the group, so none begins while it is to be left alone.
    let is_due = || !process.is_dead() && !world.is_calm() && group.starts(host) == start;
    let node = loop {
        sleep(world.draw(100..500)).await;
        is_due().then_some(())?;
        if let Some(node) = cluster.node(&group, host).await {
            break is_due().then_some(node)?;
        }
    };
    let (mut events, shared) = (node.events(), group.clone());
    let lead = async move |it: Leadership<Machine>| {
        shared.world.check(check_term(&shared.world, &shared.registers, host, it.term()));
        *lock(&shared.leadership) = Some(it);
    };
    let end = async {
        while let Some(event) = events.next().await {
            match event {
                Event::Diverged(digests) => world.fail(format!("equal states: {digests:?}")),
                Event::PeerRefused { peer, reason, .. } => {
                    world.fail(format!("host {host} refuses host {peer}: {reason}"));
                }
                Event::Stopped(_) => break,
                _ => {}
            }
        }
    };
    tokio::select! {
        biased;
        () = end => {}
        _ = join(node.while_leading(lead), group.registers.accompany(host, &node)) => {}
    }
    Some(())
}

/// A replica may fail only by an injected fault, or for too low a version.
pub(super) async fn watch_failures(cluster: &Cluster, handle: &Handle, log: &HostLog) {
    let host = handle.id().0;
    while !cluster.world.journal.has_ended() {
        // A replica that has failed is not tried again any sooner.
        sleep(cluster.world.plan.election_timeout() - 1).await;
        if log.usage().is_full {
            cluster.world.count(Counter::LogFull);
        }
        for (id, reason) in handle.status().failed {
            let group = cluster.group(id);
            let is_excused = reason.contains(FAILURE)
                // A deletion has not reached the directory.
                || reason.starts_with("not applied")
                || fault_in(&reason).is_some()
                || (reason.contains("hangs") && cluster.world.state().hung >> host & 1 == 1)
                || (reason.contains("version")
                    && lock(&group.world.versions).has_ever_lagged(host));
            if !is_excused {
                group.world.fail(format!("the replica on host {host} fails: {reason}"));
            }
        }
    }
    pending().await
}
