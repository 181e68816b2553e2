//! Drives the log store, one call at a time.
//!
//! The call's future is polled by the actor beside its other sources, which saves two task hops on
//! every write. The actor never waits for it.

use std::collections::VecDeque;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use raft_proto::{Entry, Fetch, Write, WriteId};
use raft_storage::{Identity, LogState, LogStore, StorageError};

use super::{Actor, Flow};
use crate::apply::WeakStoreGuard;

/// How often the store is asked whether its data is still in place.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// Names a check of the store. They are numbered in the order in which they begin.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(super) struct StoreCheck(u64);

enum Outcome {
    Checked,
    Written(WriteId, LogState),
    Read(Fetch, Vec<Entry>),
}

type Call = BoxFuture<'static, (Box<dyn LogStore>, Result<Outcome, StorageError>)>;

pub(super) struct Writer {
    /// The store is here between calls, and inside `call` during one.
    store: Option<Box<dyn LogStore>>,
    call: Option<Call>,
    /// The store's lock must outlive the state machine. Otherwise a restart could read the bookmark
    /// while the old run is still applying, and apply those commands again.
    guard: WeakStoreGuard,
    began: Duration,
    write: Option<Write>,
    /// At most one for the applier and one for each follower.
    fetches: VecDeque<Fetch>,
    /// Writes and reads take turns, so that a stream of writes cannot starve a slow follower.
    read_next: bool,
    writing: bool,
    check_at: Duration,
    check_wanted: bool,
    check_begun: StoreCheck,
    check_passed: StoreCheck,
    /// A write or a read goes between two checks, so that many callers cannot starve the log.
    just_checked: bool,
    /// Goes into the next write.
    pub(super) identity: Identity,
    pub(super) durable: LogState,
}

impl Writer {
    pub(super) fn new(store: Box<dyn LogStore>, state: LogState, guard: WeakStoreGuard) -> Writer {
        Writer {
            store: Some(store),
            call: None,
            guard,
            began: Duration::ZERO,
            write: None,
            fetches: VecDeque::new(),
            read_next: false,
            writing: false,
            check_at: Duration::ZERO,
            check_wanted: false,
            check_begun: StoreCheck::default(),
            check_passed: StoreCheck::default(),
            just_checked: false,
            identity: state.identity,
            durable: state,
        }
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

    pub(super) fn tick(&mut self, now: Duration) {
        if now >= self.check_at {
            self.check_soon();
            self.check_at = now + CHECK_INTERVAL;
        }
    }

    /// Asks for a check of the store that begins after this call.
    pub(super) fn check_soon(&mut self) -> StoreCheck {
        self.check_wanted = true;
        StoreCheck(self.check_begun.0 + 1)
    }

    pub(super) fn has_passed(&self, check: StoreCheck) -> bool {
        self.check_passed >= check
    }

    fn next_call(&mut self) -> Option<Call> {
        let is_idle = self.write.is_none() && self.fetches.is_empty();
        self.just_checked = self.check_wanted && (is_idle || !self.just_checked);
        if self.just_checked {
            let mut store = self.store.take()?;
            (self.check_wanted, self.check_begun) = (false, StoreCheck(self.check_begun.0 + 1));
            let check = async move {
                let checked = store.check().await;
                (store, checked.map(|()| Outcome::Checked))
            };
            return Some(check.boxed());
        }
        if (self.read_next || self.write.is_none())
            && let Some(mut fetch) = self.fetches.pop_front()
        {
            let mut store = self.store.take()?;
            self.read_next = false;
            // The log may have been compacted or cut since the core asked.
            let stored = self.durable.indexes();
            fetch.range.end = fetch.range.end.min(stored.end);
            let read = async move {
                let entries = match stored.contains(&fetch.range.start) {
                    true => {
                        store.read(fetch.range.clone(), fetch.max_bytes).await.and_then(|found| {
                            // Asking again and again would spin for ever.
                            let missing = || format!("entry {} is missing", fetch.range.start);
                            match found
                                .first()
                                .is_some_and(|first| first.id.index == fetch.range.start)
                            {
                                true => Ok(found),
                                false => Err(StorageError::corrupt("the log", missing())),
                            }
                        })
                    }
                    false => Ok(Vec::new()),
                };
                (store, entries.map(|entries| Outcome::Read(fetch, entries)))
            };
            return Some(read.boxed());
        }
        let Write { id, hard_state, snapshot, base, last, entries, .. } = self.write.take()?;
        let mut store = self.store.take()?;
        self.read_next = true;
        let mut state = LogState::new(self.identity);
        (state.hard_state, state.snapshot) = (hard_state, snapshot);
        (state.base, state.last) = (base, last);
        let write = async move {
            let written = store.write(state, entries).await;
            (store, written.map(|()| Outcome::Written(id, state)))
        };
        Some(write.boxed())
    }

    pub(super) fn abandon(&mut self) {
        self.guard.hold((self.store.take(), self.call.take()));
    }

    /// Lets the call under way end, then closes the store.
    pub(super) async fn close(&mut self) -> Result<(), StorageError> {
        if !self.guard.is_released() {
            return Err(StorageError::other("it stays locked until the state machine has stopped"));
        }
        let store = match self.call.take() {
            Some(call) => Some(call.await.0),
            None => self.store.take(),
        };
        match store {
            Some(mut store) => store.close().await,
            None => Ok(()),
        }
    }
}

impl Actor {
    pub(super) fn poll_writer(&mut self, cx: &mut Context<'_>) -> Flow {
        loop {
            let writer = &mut self.writer;
            // Taken out while it is polled, so that a call that panicked is not polled again.
            let Some(mut call) = writer.call.take().or_else(|| {
                writer.began = self.now;
                writer.next_call()
            }) else {
                return Ok(());
            };
            let Poll::Ready((store, outcome)) = call.poll_unpin(cx) else {
                writer.call = Some(call);
                return Ok(());
            };
            writer.store = Some(store);
            match outcome? {
                Outcome::Checked => writer.check_passed = writer.check_begun,
                Outcome::Read(fetch, entries) => self.core.fetched(fetch, entries),
                Outcome::Written(id, state) => {
                    writer.writing = false;
                    let before = std::mem::replace(&mut writer.durable, state);
                    self.shared.metrics.sync_seconds.record(self.now.saturating_sub(writer.began));
                    self.core.advance(id);
                    if before.snapshot != state.snapshot {
                        self.on_snapshot_durable();
                    }
                    if before.last.0 == 0 && state.last.0 > 0 {
                        self.welcome_founders();
                    }
                }
            }
        }
    }
}
