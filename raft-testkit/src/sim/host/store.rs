//! Stands between a node and its log, to learn what is durable and to check what comes back.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use raft_actor::proto::{Entry, LogId, Replica};
use raft_actor::storage::{Identity, LogState, LogStore, SetAside, Snapshots, StorageError};
use raft_actor::{Index, async_trait};

use crate::sim::tally::Counter;
use crate::sim::util::{Check, ensure, lock};
use crate::sim::world::World;
use crate::sim::world::journal::Moment;
use crate::sim::world::oracle::Stored;
use crate::sim::world::oracle::members::has_vote;

/// What a host's directory should hold.
#[derive(Default)]
pub(crate) struct ExpectedLog {
    /// The last write that returned.
    returned: Option<Stored>,
    /// A write that began and has not returned, so it may or may not have taken effect.
    attempted: Option<Stored>,
    /// The replica that takes over if the files have been set aside.
    successor: Option<Replica>,
    /// The core has asked for a write, which may still wait behind a read.
    pub(crate) requested: bool,
    /// When the last write returned.
    settled_at: u64,
    /// Its host has begun to remove it from a shared log.
    pub(crate) removing: bool,
    /// The log that it shares has been damaged, and may have been set aside as a whole.
    pub(crate) damaged: bool,
}

impl ExpectedLog {
    pub(crate) fn state(&self) -> Option<LogState> {
        self.returned.map(|stored| stored.state)
    }

    pub(crate) fn replica(&self) -> Option<Replica> {
        self.state().map(|state| state.identity.replica)
    }

    /// Checks whether a shared log, just opened, is right to have a record of the group or none.
    pub(crate) fn check_presence(&mut self, is_present: bool) -> Check {
        if is_present {
            let was_written = self.returned.or(self.attempted).is_some() || self.damaged;
            ensure!(was_written, "removed for good: the log has a replica that it had removed");
        } else if self.returned.is_some() {
            ensure!(self.may_be_gone(), "durability: the log has lost {:?}", self.returned);
            *self = ExpectedLog { attempted: self.attempted, ..ExpectedLog::default() };
        }
        Ok(())
    }

    fn may_be_gone(&self) -> bool {
        self.removing || self.damaged
    }

    /// Whether a write is under way, or was until `now`.
    pub(crate) fn is_busy(&self, now: u64) -> bool {
        self.requested || self.attempted.is_some() || self.settled_at == now
    }
}

pub(crate) struct CheckedStore {
    store: Box<dyn LogStore>,
    world: Arc<World>,
    expected: Arc<Mutex<ExpectedLog>>,
}

impl CheckedStore {
    pub(crate) fn new(
        store: Box<dyn LogStore>,
        world: &Arc<World>,
        expected: &Arc<Mutex<ExpectedLog>>,
    ) -> CheckedStore {
        CheckedStore { store, world: world.clone(), expected: expected.clone() }
    }

    fn settle(&self, stored: Option<Stored>) {
        let (settled_at, before) = (self.world.now(), lock(&self.expected).replica());
        *lock(&self.expected) =
            ExpectedLog { returned: stored, settled_at, ..ExpectedLog::default() };
        let Some(stored) = stored else { return };
        let (mut oracle, identity) = (lock(&self.world.oracle), stored.state.identity);
        oracle.durable.insert(identity.replica, stored);
        oracle.lost.extend(before.filter(|before| *before != identity.replica));
        if identity.cluster.is_some_and(|cluster| *oracle.cluster.get_or_insert(cluster) != cluster)
        {
            self.world
                .fail(format!("identity: node {} is in a second cluster", identity.replica.id));
        }
    }

    fn check_loaded(&self, found: Option<LogState>) -> Check {
        let ExpectedLog { returned, attempted, successor, .. } = *lock(&self.expected);
        if let Some(state) = found.filter(|state| Some(state.identity.replica) == successor) {
            ensure!(
                state == LogState::new(state.identity),
                "identity: a healed log holds {state:?}"
            );
            self.world.count(Counter::Corruption);
            self.settle(Some(Stored { state, last: LogId::default() }));
            return Ok(());
        }
        if found.is_none() && lock(&self.expected).may_be_gone() {
            self.settle(None);
            return Ok(());
        }
        let matches = |stored: &Option<Stored>| stored.map(|stored| stored.state) == found;
        let mut candidates = [returned].into_iter().chain(attempted.map(Some)).filter(matches);
        let Some(stored) = candidates.next() else {
            return Err(format!("durability: the log held {returned:?}, and now holds {found:?}"));
        };
        self.settle(stored);
        // Two writes can differ in their entries alone. The node reads the log next, which tells.
        lock(&self.expected).attempted = candidates.next().flatten();
        Ok(())
    }

    fn check_read(&self, entries: &[Entry]) -> Check {
        let ExpectedLog { returned, attempted, .. } = *lock(&self.expected);
        let (Some(returned), Some(entry)) = (returned, entries.last()) else { return Ok(()) };
        let mut oracle = lock(&self.world.oracle);
        oracle.check_entries(None, entries)?;
        if !oracle.holds(returned.last, entry.id) {
            ensure!(
                attempted.is_some_and(|stored| oracle.holds(stored.last, entry.id)),
                "durability: a log that ended at {} now holds {}",
                returned.last,
                entry.id
            );
            drop(oracle);
            self.settle(attempted);
        }
        Ok(())
    }

    fn check_write(&self, state: LogState, entries: &[Entry]) -> Check {
        let (oracle, mut expected) = (lock(&self.world.oracle), lock(&self.expected));
        let before = expected.returned.map(|stored| stored.last).unwrap_or_default();
        let last = match entries.last() {
            Some(entry) => entry.id,
            None if state.last == state.base.index => state.base,
            None => oracle.entry_at(before, state.last),
        };
        expected.attempted = Some(Stored { state, last });

        let id = state.identity.replica.id;
        let Some(old) = expected.state().map(|state| state.hard_state) else {
            ensure!(
                !oracle.durable.contains_key(&state.identity.replica),
                "no twin: node {id} begins a new log as an incarnation that has had one"
            );
            if last.index > Index(0) {
                self.world.count(Counter::ReplicaFounded);
                self.world.journal.reach(Moment::FoundingReplica, id.0);
            }
            return Ok(());
        };
        if let Some(former) = expected.replica().filter(|it| *it != state.identity.replica) {
            self.world.count(Counter::Renewal);
            ensure!(
                !oracle.membership().is_some_and(|membership| has_vote(&membership, former)),
                "identity: node {id} gives up an incarnation that is a voter"
            );
        }
        let new = state.hard_state;
        ensure!(
            new.term > old.term || (new.term == old.term && old.vote.or(new.vote) == new.vote),
            "one vote per term: node {id} stores {new:?} over {old:?}"
        );
        let kept = oracle.entry_at(before, old.commit);
        ensure!(oracle.holds(last, kept), "durability: node {id} overwrites the committed {kept}");
        // A log that a snapshot replaces does not hold that snapshot's last entry.
        if expected.state().is_some_and(|it| it.base < state.base)
            && oracle.holds(before, state.base)
        {
            oracle.check_cut(&self.world.journal, state.identity.replica, state.base)?;
        }
        if !oracle.holds(last, before) {
            self.world.count(Counter::OverwrittenTail);
            self.world.journal.reach(Moment::Overwriting, id.0);
        }
        Ok(())
    }
}

#[async_trait]
impl LogStore for CheckedStore {
    async fn load(&mut self) -> Result<Option<LogState>, StorageError> {
        let found = self.store.load().await?;
        self.world.check(self.check_loaded(found));
        Ok(found)
    }

    async fn write(&mut self, state: LogState, entries: Vec<Entry>) -> Result<(), StorageError> {
        self.world.check(self.check_write(state, &entries));
        self.store.write(state, entries).await?;
        let written = lock(&self.expected).attempted;
        self.settle(written);
        Ok(())
    }

    async fn read(
        &mut self,
        range: Range<Index>,
        max_bytes: usize,
    ) -> Result<Vec<Entry>, StorageError> {
        self.world.journal.trace(&[range.start.0]);
        let entries = self.store.read(range, max_bytes).await?;
        self.world.check(self.check_read(&entries));
        // A node that keeps reading from a disk with no latency would never let the run end.
        if self.world.journal.has_failed() {
            return std::future::pending().await;
        }
        Ok(entries)
    }

    fn snapshots(&self) -> Snapshots {
        self.store.snapshots()
    }

    /// Healing would otherwise hide a log that takes its own torn writes for damage.
    async fn set_aside(&mut self, fresh: Identity) -> Result<Option<SetAside>, StorageError> {
        let replica = lock(&self.expected).replica();
        let is_lost = replica.is_some_and(|it| lock(&self.world.oracle).lost.contains(&it));
        if !is_lost && !lock(&self.expected).damaged {
            let id = fresh.replica.id;
            self.world.fail(format!("durability: node {id} finds damage, and none was done"));
        }
        if self.world.is_of_group() {
            self.world.count(Counter::DamageConfined);
        }
        lock(&self.expected).successor = Some(fresh.replica);
        self.store.set_aside(fresh).await
    }

    async fn check(&mut self) -> Result<(), StorageError> {
        self.store.check().await
    }

    async fn close(&mut self) -> Result<(), StorageError> {
        self.store.close().await
    }
}
