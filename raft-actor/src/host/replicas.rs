//! The table of a host's replicas. The supervisor writes it, and everything else reads it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, PoisonError, RwLock, RwLockReadGuard};

use raft_proto::GroupId;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;

use crate::hosted::{Orders, Seat};
use crate::sync::lock;
use crate::{Node, Snapshot, StateMachine, StopReason};

pub(super) type Table<S> = BTreeMap<GroupId, Slot<S>>;

pub(super) struct Replicas<S: StateMachine> {
    table: RwLock<Table<S>>,
    /// A replica has started, has failed or is gone. Groups share these by their ids.
    changed: [Notify; 251],
    asked: Mutex<Asked>,
    any_asked: Notify,
}

/// What callers want of the supervisor.
#[derive(Default)]
pub(super) struct Asked {
    /// The replicas that they wait for.
    pub(super) awaited: BTreeSet<GroupId>,
    /// The state of each group that is being imported here.
    pub(super) imports: BTreeMap<GroupId, Snapshot>,
}

pub(super) struct Slot<S: StateMachine> {
    pub(super) state: State<S>,
    /// The host is not ready without it: it was meant to have it from its start, and it has not failed.
    pub(super) is_awaited: bool,
}

pub(super) enum State<S: StateMachine> {
    /// It waits for its turn to start, is starting, or is being deleted.
    Pending,
    Running(Running<S>),
    /// It has stopped or could not start, for this reason, and is tried again later.
    Failed(String),
}

pub(super) struct Running<S: StateMachine> {
    pub(super) node: Node<S>,
    pub(super) seat: Arc<Seat>,
}

impl<S: StateMachine> Replicas<S> {
    pub(super) fn new() -> Replicas<S> {
        let (table, asked) = (RwLock::new(Table::new()), Mutex::default());
        Replicas {
            table,
            changed: std::array::from_fn(|_| Notify::new()),
            asked,
            any_asked: Notify::new(),
        }
    }

    pub(super) fn table(&self) -> RwLockReadGuard<'_, Table<S>> {
        self.table.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// With no `slot`, the group's is removed.
    pub(super) fn set(&self, group: GroupId, slot: Option<Slot<S>>) {
        let mut table = self.table.write().unwrap_or_else(PoisonError::into_inner);
        let _before = match slot {
            Some(slot) => table.insert(group, slot),
            None => table.remove(&group),
        };
        drop(table);
        self.signal(group).notify_waiters();
    }

    pub(super) fn take_all(&self) -> Table<S> {
        let table =
            std::mem::take(&mut *self.table.write().unwrap_or_else(PoisonError::into_inner));
        self.changed.iter().for_each(Notify::notify_waiters);
        table
    }

    /// Resolves at the group's first change after this call, or sooner.
    pub(super) fn changed(&self, group: GroupId) -> Notified<'_> {
        self.signal(group).notified()
    }

    fn signal(&self, group: GroupId) -> &Notify {
        &self.changed[(group.0 % self.changed.len() as u64) as usize]
    }

    pub(super) fn get(&self, group: GroupId) -> Option<Running<S>> {
        self.table().get(&group)?.running().cloned()
    }

    /// What `pick` gives for each running replica.
    pub(super) fn collect<T>(
        &self,
        mut pick: impl FnMut(GroupId, &Running<S>) -> Option<T>,
    ) -> Vec<T> {
        self.table().iter().filter_map(|(group, slot)| pick(*group, slot.running()?)).collect()
    }

    pub(super) fn ask(&self, ask: impl FnOnce(&mut Asked)) {
        ask(&mut lock(&self.asked));
        self.any_asked.notify_one();
    }

    /// Waits until callers have asked for something. Dropping the future loses nothing.
    pub(super) async fn asked(&self) -> Asked {
        self.any_asked.notified().await;
        std::mem::take(&mut lock(&self.asked))
    }
}

impl<S: StateMachine> Slot<S> {
    pub(super) fn running(&self) -> Option<&Running<S>> {
        if let State::Running(running) = &self.state { Some(running) } else { None }
    }
}

impl<S: StateMachine> Running<S> {
    /// Wakes the replica, which then looks at its seat.
    pub(super) fn wake(&self) {
        self.node.shared().wakeup.notify();
    }

    /// Once the replica has ended, why.
    pub(super) fn why_ended(&self) -> Option<StopReason> {
        let shared = self.node.shared();
        shared.stop.get().filter(|_| shared.ended.initialized()).cloned()
    }

    pub(super) fn order(&self, give: impl FnOnce(&mut Orders)) {
        self.seat.order(give);
        self.wake();
    }
}

impl<S: StateMachine> Clone for Running<S> {
    fn clone(&self) -> Running<S> {
        Running { node: self.node.clone(), seat: self.seat.clone() }
    }
}
