//! Reads: waiting until the state is fresh enough, and then looking at it once or again and again.

use std::panic::resume_unwind;
use std::pin::Pin;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::future::OptionFuture;
use raft_proto::Confirm;
use tokio::sync::{RwLockReadGuard, Semaphore, oneshot};
use tokio::task::{JoinError, JoinSet};
use tokio::time::{Instant, timeout, timeout_at};

use super::refuse;
use crate::apply::Guarded;
use crate::sync::lock;
use crate::{Cause, Error, Node, StateMachine, StateWatch};

/// More wait their turn, so that reads cannot take all of the runtime's blocking threads.
pub(crate) const MAX_BLOCKING_READS: usize = 16;

/// What a read is sure to see.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Consistency {
    /// Every write acknowledged before the read began. The leader confirms this with a quorum.
    #[default]
    Linearizable,
    /// The same, without the round trip while the leader holds a lease, provided that clocks keep
    /// within `clock_drift` of each other's rate. Without `lease_reads` it is `Linearizable`.
    Lease,
    /// Whatever this node has applied, however old. It needs no quorum.
    Stale,
}

/// # Reading
impl<S: StateMachine> Node<S> {
    /// Runs `query` on a state that includes every write acknowledged before this call.
    ///
    /// `query` runs on the caller's task, and applying waits for it, so keep it short. It cannot
    /// return a borrow: clone what you need. If it panics, the node carries on.
    ///
    /// Dropping the future has no effect. Every error is [`Error::NotApplied`].
    pub async fn read<R>(&self, query: impl FnOnce(&S) -> R) -> Result<R, Error> {
        self.read_with(Consistency::Linearizable, query).await
    }

    /// Like [`read`](Self::read), with a choice of what it is sure to see. Dropping the future has no
    /// effect.
    pub async fn read_with<R>(
        &self,
        consistency: Consistency,
        query: impl FnOnce(&S) -> R,
    ) -> Result<R, Error> {
        let time_left = self.catch_up(consistency).await?;
        let state = match self.0.state.try_read() {
            Some(state) => state,
            None => self.wait_for_state(time_left).await?,
        };
        Ok(query(&self.held(&state)?.machine))
    }

    /// Like [`read_with`](Self::read_with), for a `query` that blocks, as one to SQLite does. It runs
    /// on tokio's blocking pool.
    ///
    /// Applying waits for the query. At [`request_timeout`](crate::Config::request_timeout) the call
    /// fails, though nothing can stop the query itself. For long queries, use
    /// [`read_barrier`](Self::read_barrier). Dropping the future does not stop it either.
    pub async fn read_blocking<R: Send + 'static>(
        &self,
        consistency: Consistency,
        query: impl FnOnce(&S) -> R + Send + 'static,
    ) -> Result<R, Error> {
        let deadline = Instant::now() + self.catch_up(consistency).await?;
        let (cell, permits) = (self.0.state.clone(), self.0.blocking_reads.clone());
        let hosts = self.0.shared.hosting.seat().map(|it| it.commons().budgets.readers.clone());
        self.run_query(deadline, async move {
            let own = permits.acquire_owned().await;
            let permit = (own, OptionFuture::from(hosts.map(Semaphore::acquire_owned)).await);
            // If the wait for a thread outlasts the deadline, the lock goes with this task.
            let lent = Arc::new(Mutex::new(Some(cell.read_owned().await)));
            let loan = Arc::downgrade(&lent);
            let job = tokio::task::spawn_blocking(move || {
                let (_permit, state) = (permit, lock(&*loan.upgrade()?).take()?);
                state.as_ref().map(|held| query(&held.machine))
            });
            finished(job.await).flatten()
        })
        .await
    }

    /// Like [`read_with`](Self::read_with), for a `query` that awaits. It runs on a task of its own,
    /// so write it as `|state| Box::pin(async move { .. })`.
    ///
    /// Applying waits for the query, so it must not wait for a proposal or another read. At
    /// [`request_timeout`](crate::Config::request_timeout) it is dropped, and the call fails.
    /// Dropping the future drops the query.
    pub async fn read_async<R, Q>(&self, consistency: Consistency, query: Q) -> Result<R, Error>
    where
        R: Send + 'static,
        Q: for<'a> FnOnce(&'a S) -> Pin<Box<dyn Future<Output = R> + Send + 'a>> + Send + 'static,
    {
        let deadline = Instant::now() + self.catch_up(consistency).await?;
        let cell = self.0.state.clone();
        self.run_query(
            deadline,
            async move { Some(query(&cell.read().await.as_ref()?.machine).await) },
        )
        .await
    }

    /// The query gets a task, so that it ends in time even if the caller stops polling. It gives
    /// `None` if the state is gone.
    async fn run_query<R: Send + 'static>(
        &self,
        deadline: Instant,
        query: impl Future<Output = Option<R>> + Send + 'static,
    ) -> Result<R, Error> {
        let mut task = JoinSet::new();
        task.spawn(timeout_at(deadline, query));
        match task.join_next().await.and_then(finished) {
            Some(Ok(Some(result))) => Ok(result),
            Some(Err(_)) => Err(too_slow()),
            Some(Ok(None)) | None => Err(Error::NotApplied(self.0.shared.stopped_cause())),
        }
    }

    /// Waits until the state is as fresh as a read with this `consistency` would find it.
    ///
    /// It is for a state machine whose store you can read by yourself, as through a second database
    /// connection. Applying does not wait for such a read, so the store must isolate it from an
    /// `apply` or a `restore` that is under way. Dropping the future has no effect.
    pub async fn read_barrier(&self, consistency: Consistency) -> Result<(), Error> {
        self.catch_up(consistency).await?;
        match self.0.shared.has_stopped() {
            true => refuse(self.0.shared.stopped_cause()).await,
            false => Ok(()),
        }
    }

    /// Follows a part of the state. The first [`Update`](crate::Update) is its value as a
    /// [`read`](Self::read) finds it, and another comes each time that the value changes here.
    ///
    /// The node runs `projection` as it applies, so keep it short. It does so after each command of a
    /// [`Replicated`](crate::Replicated) type, and after each batch of a full state machine. Where
    /// values may have gone unseen, the next update says so: within such a batch, after a snapshot,
    /// when projections are slow, and when 256 updates are waiting. A snapshot always gives an
    /// update, and the latest value is never lost.
    ///
    /// A node takes 65,536 watches. Dropping the future has no effect.
    pub async fn watch_state<T: Clone + PartialEq + Send + 'static>(
        &self,
        projection: impl FnMut(&S) -> T + Send + 'static,
    ) -> Result<StateWatch<T>, Error> {
        self.watch_from(Consistency::Linearizable, projection).await
    }

    /// `consistency` is that of the first value.
    pub(crate) async fn watch_from<T: Clone + PartialEq + Send + 'static>(
        &self,
        consistency: Consistency,
        projection: impl FnMut(&S) -> T + Send + 'static,
    ) -> Result<StateWatch<T>, Error> {
        let state = self.wait_for_state(self.catch_up(consistency).await?).await?;
        let state = self.held(&state)?;
        state.watchers.add(&state.machine, projection).map_err(Error::NotApplied)
    }

    /// Waits until `condition` holds, which may be at once. It is tried whenever a projection of
    /// [`watch_state`](Self::watch_state) would be. So one that holds only for a moment can be
    /// missed: wait for a count to have reached 5, and not to be 5. By the time that this returns,
    /// later commands may have changed the state again.
    ///
    /// It fails if its first read does, or if the node stops. Beyond that it has no deadline, so
    /// wrap it in a timeout if you need one. Dropping the future has no effect.
    pub async fn wait_until(
        &self,
        condition: impl FnMut(&S) -> bool + Send + 'static,
    ) -> Result<(), Error> {
        let mut watch = self.watch_state(condition).await?;
        loop {
            tokio::select! {
                biased;
                Some(update) = watch.next() => if update.value {
                    return Ok(());
                },
                _ = self.0.shared.ended.wait() => {
                    return Err(Error::NotApplied(self.0.shared.stopped_cause()));
                }
            }
        }
    }

    /// Like [`wait_until`](Self::wait_until), but waits for `find` to give a value, and returns that.
    pub async fn wait_for<T: Send + 'static>(
        &self,
        mut find: impl FnMut(&S) -> Option<T> + Send + 'static,
    ) -> Result<T, Error> {
        let (give, found) = oneshot::channel();
        let mut give = Some(give);
        let is_found = move |state: &S| {
            if let Some(value) = give.as_ref().and_then(|_| find(state)) {
                let _ = give.take().map(|give| give.send(value));
            }
            give.is_none()
        };
        self.wait_until(is_found).await?;
        Ok(found.await.expect("the value was sent before the condition held"))
    }

    /// Waits until the state is fresh enough, and returns what is left of the deadline.
    ///
    /// Every read polls this future, so it awaits no other of ours: each layer costs a few percent.
    pub(super) async fn catch_up(&self, consistency: Consistency) -> Result<Duration, Error> {
        let shared = &self.0.shared;
        let joined = match consistency {
            _ if shared.config.witness => Err(Cause::Witness),
            Consistency::Linearizable => shared.reads.join(Confirm::Quorum, &shared.wakeup),
            Consistency::Lease => shared.reads.join(Confirm::Lease, &shared.wakeup),
            Consistency::Stale if shared.outlived.load(Ordering::Acquire) => {
                let reason = "this node's state has outlived its log, and is yet to be replaced";
                Err(Cause::Unavailable(reason.into()))
            }
            Consistency::Stale => return Ok(shared.config.request_timeout),
        };
        match joined {
            Ok(permission) => permission.wait().await.clone().map_err(Error::NotApplied),
            Err(cause) => refuse(cause).await,
        }
    }

    /// The guard keeps the applier from changing the state. The future is boxed, so that it adds
    /// nothing to the size of every read's.
    #[cold]
    fn wait_for_state(
        &self,
        time_left: Duration,
    ) -> Pin<Box<impl Future<Output = Result<StateGuard<'_, S>, Error>>>> {
        Box::pin(
            async move { timeout(time_left, self.0.state.read()).await.map_err(|_| overloaded()) },
        )
    }

    /// The state is gone once the node has stopped.
    #[inline]
    fn held<'a>(&self, state: &'a StateGuard<'_, S>) -> Result<&'a Guarded<S>, Error> {
        state.as_deref().ok_or_else(|| Error::NotApplied(self.0.shared.stopped_cause()))
    }
}

type StateGuard<'a, S> = RwLockReadGuard<'a, Option<Box<Guarded<S>>>>;

/// What a task has returned, unless its runtime has ended. Its panic is passed on.
fn finished<T>(joined: Result<T, JoinError>) -> Option<T> {
    joined.map_err(|error| error.try_into_panic().map(resume_unwind)).ok()
}

fn overloaded() -> Error {
    Error::NotApplied(Cause::Overloaded)
}

fn too_slow() -> Error {
    let reason = "`request_timeout` passed before the query had ended; if it is a long one, read your \
                  own store after `read_barrier` instead";
    Error::NotApplied(Cause::Unavailable(reason.into()))
}
