//! What an operator does with the whole cluster stopped: moving it, or recovering it from one node.

use std::sync::Arc;

use raft_actor::proto::{Entry, HardState, LogId, Membership};
use raft_actor::storage::{LogStore, StorageError};
use raft_actor::{ClusterId, Index};

use crate::sim::fleet::damage::{draw_state_loss, wipe};
use crate::sim::fleet::{Fleet, StateLoss, Workload};
use crate::sim::host::Host;
use crate::sim::plan::faults::Stop;
use crate::sim::tally::Counter;
use crate::sim::util::{ALL_HOSTS, lock, sleep};
use crate::sim::world::Phase;

/// Returns once no node runs and no call is open, or at once with `false` if this is not the time.
async fn halt<W: Workload>(fleet: &Fleet<W>) -> bool {
    let world = &fleet.world;
    if !fleet.begin_episode(Phase::Halted) {
        return false;
    }
    tracing::info!("the whole cluster is stopped");
    world.state().held_down = ALL_HOSTS;
    let (hosts, duplicates) = (fleet.hosts(), fleet.duplicates());
    duplicates.iter().for_each(|duplicate| duplicate.stop(Stop::Retire, 0));
    for host in &hosts {
        host.stop(if world.one_in(2) { Stop::Kill } else { Stop::PowerLoss }, 0);
    }
    while hosts.iter().chain(&duplicates).any(|host| host.is_up()) || !fleet.is_idle() {
        sleep(20).await;
    }
    true
}

/// Every host gets new addresses, and every node is told of them.
pub(super) async fn relocate<W: Workload>(fleet: Arc<Fleet<W>>) {
    let world = &fleet.world;
    if !halt(&fleet).await {
        return;
    }
    tracing::info!("the cluster moves");
    world.count(Counter::Move);
    lock(&world.net).relocate();
    world.state().moved = fleet.hosts().iter().map(|host| host.number).collect();
    world.end_episode();
}

/// The runbook for a lost quorum: one node's log becomes a new cluster, and the other members are
/// emptied, to join or be added again. Their state machines' files may stay.
pub(super) async fn recover<W: Workload>(fleet: Arc<Fleet<W>>, survivor: u64) {
    let (world, survivor) = (&fleet.world, fleet.host(survivor));
    let is_fit = || {
        let (replica, oracle) = (lock(&survivor.expected).replica(), lock(&world.oracle));
        replica.is_some_and(|it| oracle.has_entries(it) && !oracle.lost.contains(&it))
            && !survivor.is_retired()
            && !world.is_witness(survivor.id)
            && oracle.recovery.is_none()
    };
    if !is_fit() || !halt(&fleet).await {
        return;
    }
    if !is_fit() {
        return world.end_episode();
    }
    let members = lock(&world.oracle).membership().unwrap_or_default();
    match rewrite_log(&fleet, &survivor).await {
        Ok(common) => fleet.workload.rewind(common),
        Err(error) => return world.fail(format!("durability: a log cannot be recovered: {error}")),
    }
    tracing::info!("node {} is recovered into a new cluster", survivor.id);
    world.count(Counter::Recovery);
    world.state().to_add.clear();
    for host in fleet.hosts().iter().filter(|host| host.number != survivor.number) {
        if members.member(host.id).is_none() && !host.joins {
            host.stop(Stop::Retire, 0);
            continue;
        }
        // State that is kept on request is the operator's to delete.
        let kept = world.plan.config.keep_state_without_log;
        wipe(&fleet, host, if kept { StateLoss::Everything } else { draw_state_loss(&fleet) });
        world.state().to_add.extend((!host.joins).then_some(host.number));
    }
    world.end_episode();
}

/// Writes what `raftctl recover` writes. Returns how far the log agrees with what was committed.
async fn rewrite_log<W: Workload>(fleet: &Fleet<W>, host: &Host) -> Result<Index, StorageError> {
    let world = &fleet.world;
    host.disk.repair();
    let mut store = host.open_store(world);
    let mut state = store.load().await?.expect("the survivor has entries");
    let (mut unread, mut last) = (state.indexes(), state.base);
    while !unread.is_empty() {
        last = store.read(unread.clone(), usize::MAX).await?.last().expect("a read gives one").id;
        unread.start = last.index + 1;
    }

    let (me, shared) = (state.identity.replica, state.hard_state.commit);
    let id = LogId::new(state.hard_state.term.next(), last.index + 1);
    let membership = Membership::of_voters(id, [(me, world.address(host.number, false))]);
    let (entry, cluster) = (Entry::membership(id, membership), ClusterId(world.draw(..)));
    state.identity.parent = state.identity.cluster.replace(cluster).map(|old| (old, shared));
    state.hard_state = HardState { term: id.term, vote: None, commit: id.index };
    state.last = id.index;

    let common = lock(&world.oracle).recover(cluster, me, last, shared, &entry);
    store.write(state, vec![entry]).await?;
    store.close().await.map(|()| common)
}
