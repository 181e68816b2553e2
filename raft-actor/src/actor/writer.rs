//! Drives the log store, one call at a time.
//!
//! The call's future is polled by the actor beside its other sources, which saves two task hops on
//! every write. The actor never waits for it.

use std::collections::VecDeque;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use raft_proto::{ClusterId, Entry, Fetch, Index, Replica, Write, WriteId};
use raft_storage::{Identity, LogState, LogStore, StorageError};

use crate::apply::WeakStoreGuard;
use crate::health::StoreCheck;

/// How often the store is asked whether its data is still in place.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// A call that has ended.
pub(super) enum Completed {
    Check,
    Read(Fetch, Vec<Entry>),
    /// With when it began, and what it has made durable.
    Write(WriteId, Duration, LogState),
}

type Call = BoxFuture<'static, (Box<dyn LogStore>, Result<Completed, StorageError>)>;

pub(super) struct Writer {
    /// The store is here between calls, and inside `call` during one.
    store: Option<Box<dyn LogStore>>,
    call: Option<Call>,
    guard: WeakStoreGuard,
    write: Option<Write>,
    /// At most one for the applier and one for each follower.
    fetches: VecDeque<Fetch>,
    /// Writes and reads take turns, so that a stream of writes cannot starve a slow follower.
    read_next: bool,
    writing: bool,
    checks: StoreChecks,
    /// Goes into the next write.
    identity: Identity,
    durable: LogState,
}

#[derive(Default)]
struct StoreChecks {
    due_at: Duration,
    wanted: bool,
    begun: StoreCheck,
    passed: StoreCheck,
    /// A write or a read goes between two checks, so that many callers cannot starve the log.
    went_last: bool,
}

impl Writer {
    pub(super) fn new(store: Box<dyn LogStore>, state: LogState, guard: WeakStoreGuard) -> Writer {
        Writer {
            store: Some(store),
            call: None,
            guard,
            write: None,
            fetches: VecDeque::new(),
            read_next: false,
            writing: false,
            checks: StoreChecks::default(),
            identity: state.identity,
            durable: state,
        }
    }

    pub(super) fn durable(&self) -> &LogState {
        &self.durable
    }

    pub(super) fn cluster(&self) -> Option<ClusterId> {
        self.identity.cluster
    }

    pub(super) fn set_cluster(&mut self, cluster: ClusterId) {
        self.identity.cluster = Some(cluster);
    }

    pub(super) fn set_replica(&mut self, replica: Replica) {
        self.identity.replica = replica;
    }

    pub(super) fn set_parent(&mut self, parent: (ClusterId, Index)) {
        self.identity.parent = Some(parent);
    }

    pub(super) fn queue(&mut self, write: Option<Write>, fetches: Vec<Fetch>) {
        if write.is_some() {
            self.write = write;
            self.writing = true;
        }
        self.fetches.extend(fetches);
    }

    pub(super) fn is_writing(&self) -> bool {
        self.writing
    }

    pub(super) fn is_idle(&self) -> bool {
        self.call.is_none() && self.write.is_none() && self.fetches.is_empty()
    }

    pub(super) fn tick(&mut self, now: Duration) {
        if now >= self.checks.due_at {
            self.check_soon();
            self.checks.due_at = now + CHECK_INTERVAL;
        }
    }

    /// Asks for a check of the store that begins after this call.
    pub(super) fn check_soon(&mut self) -> StoreCheck {
        self.checks.wanted = true;
        self.checks.begun.next()
    }

    pub(super) fn check_passed(&self) -> StoreCheck {
        self.checks.passed
    }

    /// Begins the next call if none is under way, and returns it if it has ended.
    #[inline]
    pub(super) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        now: Duration,
    ) -> Result<Option<Completed>, StorageError> {
        // Taken out while it is polled, so that a call that panicked is not polled again.
        let Some(mut call) = self.call.take().or_else(|| self.next_call(now)) else {
            return Ok(None);
        };
        let Poll::Ready((store, outcome)) = call.poll_unpin(cx) else {
            self.call = Some(call);
            return Ok(None);
        };
        self.store = Some(store);
        match &outcome {
            Ok(Completed::Check) => self.checks.passed = self.checks.begun,
            Ok(Completed::Write(.., state)) => (self.writing, self.durable) = (false, *state),
            _ => {}
        }
        outcome.map(Some)
    }

    fn next_call(&mut self, now: Duration) -> Option<Call> {
        let (checks, is_idle) = (&mut self.checks, self.write.is_none() && self.fetches.is_empty());
        checks.went_last = checks.wanted && (is_idle || !checks.went_last);
        if checks.went_last {
            let mut store = self.store.take()?;
            (checks.wanted, checks.begun) = (false, checks.begun.next());
            return Some(Box::pin(async move {
                let checked = store.check().await;
                (store, checked.map(|()| Completed::Check))
            }));
        }
        if (self.read_next || self.write.is_none())
            && let Some(fetch) = self.fetches.pop_front()
        {
            let (mut store, stored) = (self.store.take()?, self.durable.indexes());
            self.read_next = false;
            return Some(Box::pin(async move {
                let outcome = read(&mut *store, fetch, stored).await;
                (store, outcome)
            }));
        }
        let Write { id, hard_state, snapshot, base, last, entries, .. } = self.write.take()?;
        let mut store = self.store.take()?;
        self.read_next = true;
        let mut state = LogState::new(self.identity);
        (state.hard_state, state.snapshot) = (hard_state, snapshot);
        (state.base, state.last) = (base, last);
        Some(Box::pin(async move {
            let written = LogStore::write(&mut *store, state, entries).await;
            (store, written.map(|()| Completed::Write(id, now, state)))
        }))
    }

    /// Leaves the store to be dropped once the state machine has been.
    pub(super) fn abandon(&mut self) {
        self.guard.hold((self.store.take(), self.call.take()));
    }

    /// Lets the call under way end, then closes the store.
    pub(super) async fn close(&mut self) -> Result<(), StorageError> {
        if !self.guard.is_released() {
            return Err(StorageError::other("it stays locked until the state machine has stopped"));
        }
        if let Some(call) = self.call.take() {
            self.store = Some(call.await.0);
        }
        let Some(mut store) = self.store.take() else { return Ok(()) };
        store.close().await
    }
}

/// Reads what is still `stored` of a fetch. The log may have been compacted or cut since the
/// core asked.
async fn read(
    store: &mut dyn LogStore,
    mut fetch: Fetch,
    stored: std::ops::Range<Index>,
) -> Result<Completed, StorageError> {
    let start = fetch.range.start;
    fetch.range.end = fetch.range.end.min(stored.end);
    if !stored.contains(&start) {
        return Ok(Completed::Read(fetch, Vec::new()));
    }
    let entries = store.read(fetch.range.clone(), fetch.max_bytes).await?;
    // Asking again and again would spin for ever.
    if entries.first().is_none_or(|first| first.id.index != start) {
        return Err(StorageError::corrupt("the log", format!("entry {start} is missing")));
    }
    Ok(Completed::Read(fetch, entries))
}
