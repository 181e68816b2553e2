//! Shows the state to those who watch it.
//!
//! The applier runs each watcher's projection, and queues the values that differ. So a watcher's
//! task wakes only when there is something for it, and the applier never waits for that task.

use std::any::Any;
use std::collections::VecDeque;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures::{Stream, StreamExt};
use tokio::time::Instant;

use crate::Cause;
use crate::sync::lock;

const MAX_WATCHERS: usize = 65_536;
/// The updates that wait for one watcher. Beyond it, each new one takes the place of the last.
const MAX_QUEUED: usize = 256;
/// Once looking has taken this long within a batch, the next look is at the batch's end.
const MAX_LOOKING: Duration = Duration::from_millis(10);

/// A value of the projection that a [`StateWatch`] follows.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Update<T> {
    /// The value.
    pub value: T,
    /// The projection may have had other values since the update before. If this is false, it went
    /// straight from that one to this.
    pub missed: bool,
}

/// Follows a projection of the state. Make one with [`Node::watch_state`](crate::Node::watch_state).
///
/// It does not keep the node running, and ends when the node stops.
#[must_use = "a watch does nothing unless it is read"]
pub struct StateWatch<T> {
    queue: Arc<Mutex<Queue<T>>>,
    /// The applier's reference is weak, so the projection is dropped with this.
    _watcher: Arc<dyn Send + Sync>,
}

struct Queue<T> {
    updates: VecDeque<Update<T>>,
    ended: bool,
    /// The projection panicked, and the watcher's task is to do so next.
    panic: Option<Box<dyn Any + Send>>,
    waker: Option<Waker>,
}

/// What has happened to the state since the last look.
#[derive(Clone, Copy, PartialEq)]
enum Since {
    OneCommand,
    ManyCommands,
    Snapshot,
}

trait Watcher<S>: Send + Sync {
    /// Returns whether to go on.
    fn look(&self, state: &S, since: Since) -> bool;
    fn end(&self, panic: Option<Box<dyn Any + Send>>);
}

struct Projection<F, T> {
    seen: Mutex<Seen<F, T>>,
    queue: Arc<Mutex<Queue<T>>>,
}

struct Seen<F, T> {
    project: F,
    value: T,
    /// Some state has gone unseen since `value` was queued.
    missed: bool,
}

/// The watchers of one state machine. They end when this is dropped.
pub(crate) struct Watchers<S> {
    list: Mutex<Vec<Weak<dyn Watcher<S>>>>,
    /// How many of the current batch's commands had run at the last look.
    seen: u64,
    spent: Duration,
}

impl<S> Default for Watchers<S> {
    fn default() -> Watchers<S> {
        Watchers { list: Mutex::default(), seen: 0, spent: Duration::ZERO }
    }
}

impl<S: 'static> Watchers<S> {
    /// The caller holds `state` still, so no change falls between the first value and the next.
    pub(crate) fn add<F, T>(&self, state: &S, mut project: F) -> Result<StateWatch<T>, Cause>
    where
        F: FnMut(&S) -> T + Send + 'static,
        T: Clone + PartialEq + Send + 'static,
    {
        let value = project(state);
        let updates = [Update { value: value.clone(), missed: false }].into();
        let queue = Arc::new(Mutex::new(Queue { updates, ended: false, panic: None, waker: None }));
        let seen = Mutex::new(Seen { project, value, missed: false });
        let watcher = Arc::new(Projection { seen, queue: queue.clone() });

        let mut list = lock(&self.list);
        if list.len() == list.capacity() || list.len() >= MAX_WATCHERS {
            list.retain(|watcher| watcher.strong_count() > 0);
        }
        if list.len() >= MAX_WATCHERS {
            return Err(Cause::Overloaded);
        }
        list.push(Arc::downgrade(&watcher) as _);
        Ok(StateWatch { queue, _watcher: watcher })
    }

    /// Within a batch, so many of whose `commands` have run.
    #[inline]
    pub(crate) fn after_command(&mut self, state: &S, commands: u64) {
        if !self.list().is_empty() && self.spent < MAX_LOOKING {
            let began = Instant::now();
            self.catch_up(state, commands);
            self.spent += began.elapsed();
        }
    }

    pub(crate) fn after_batch(&mut self, state: &S, commands: u64) {
        self.catch_up(state, commands);
        (self.seen, self.spent) = (0, Duration::ZERO);
    }

    pub(crate) fn after_snapshot(&mut self, state: &S) {
        self.look(state, Since::Snapshot);
    }

    fn catch_up(&mut self, state: &S, commands: u64) {
        match commands - std::mem::replace(&mut self.seen, commands) {
            0 => {}
            1 => self.look(state, Since::OneCommand),
            _ => self.look(state, Since::ManyCommands),
        }
    }

    fn look(&mut self, state: &S, since: Since) {
        self.list().retain(|watcher| watcher.upgrade().is_some_and(|it| it.look(state, since)));
    }
}

impl<S> Watchers<S> {
    #[inline]
    fn list(&mut self) -> &mut Vec<Weak<dyn Watcher<S>>> {
        self.list.get_mut().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<S> Drop for Watchers<S> {
    fn drop(&mut self) {
        self.list().iter().filter_map(Weak::upgrade).for_each(|watcher| watcher.end(None));
    }
}

impl<S, F, T> Watcher<S> for Projection<F, T>
where
    F: FnMut(&S) -> T + Send,
    T: Clone + PartialEq + Send,
{
    fn look(&self, state: &S, since: Since) -> bool {
        let looked = catch_unwind(AssertUnwindSafe(|| {
            let seen = &mut *lock(&self.seen);
            let value = (seen.project)(state);
            seen.missed |= since != Since::OneCommand;
            if value != seen.value || since == Since::Snapshot {
                seen.value = value.clone();
                self.push(Update { value, missed: std::mem::take(&mut seen.missed) });
            }
        }));
        looked.map_err(|panic| Watcher::<S>::end(self, Some(panic))).is_ok()
    }

    fn end(&self, panic: Option<Box<dyn Any + Send>>) {
        let mut queue = lock(&self.queue);
        (queue.ended, queue.panic) = (true, panic);
        queue.waker.take().into_iter().for_each(Waker::wake);
    }
}

impl<F, T> Projection<F, T> {
    fn push(&self, mut update: Update<T>) {
        let mut queue = lock(&self.queue);
        if queue.updates.len() == MAX_QUEUED {
            queue.updates.pop_back();
            update.missed = true;
        }
        queue.updates.push_back(update);
        queue.waker.take().into_iter().for_each(Waker::wake);
    }
}

impl<T> StateWatch<T> {
    /// The next update, or `None` once the node has stopped. Dropping the future loses none.
    ///
    /// # Panics
    ///
    /// If the projection has panicked. The node carries on.
    pub async fn next(&mut self) -> Option<Update<T>> {
        StreamExt::next(self).await
    }
}

impl<T> Stream for StateWatch<T> {
    type Item = Update<T>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Update<T>>> {
        let mut queue = lock(&self.queue);
        if let Some(update) = queue.updates.pop_front() {
            return Poll::Ready(Some(update));
        }
        if let Some(panic) = queue.panic.take() {
            drop(queue);
            resume_unwind(panic);
        }
        queue.waker = Some(cx.waker().clone());
        if queue.ended { Poll::Ready(None) } else { Poll::Pending }
    }
}

impl<T> fmt::Debug for StateWatch<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StateWatch").finish_non_exhaustive()
    }
}
