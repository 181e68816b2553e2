//! What `apply` can know and do, beyond its command and its state.

use std::fmt;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::apply::Bookmark;
use crate::{BoxError, Encoding, StateMachine, StopReason};

/// The cluster's time, timers and application version, as of one command. All of it is the same on
/// every replica, so `apply` may depend on it.
///
/// [`ReplicatedWithContext::apply`](crate::ReplicatedWithContext::apply) is given one. A full
/// [`StateMachine`] gets it from [`Reply::context`](crate::Reply::context).
pub struct Context<'a, S> {
    bookmark: &'a mut Bookmark,
    time_read: &'a AtomicBool,
    failure: &'a mut Option<StopReason>,
    machine: PhantomData<fn(S)>,
}

impl<'a, S: StateMachine> Context<'a, S> {
    #[inline]
    pub(super) fn new(
        bookmark: &'a mut Bookmark,
        time_read: &'a AtomicBool,
        failure: &'a mut Option<StopReason>,
    ) -> Context<'a, S> {
        Context { bookmark, time_read, failure, machine: PhantomData }
    }

    /// The cluster's time. It starts at zero when `apply` first uses it, and never goes back.
    ///
    /// It is a stopwatch that leaders keep with their monotonic clocks, and not a date. It never
    /// runs ahead of those clocks, whatever happens to wall clocks. It falls behind while the whole
    /// cluster is down, and by up to ten election timeouts when a node that has just started comes
    /// to lead. Restoring a backup takes it back, with the rest of the state.
    pub fn now(&self) -> Duration {
        self.time_read.store(true, Ordering::Relaxed);
        self.bookmark.timers.now()
    }

    /// Has `command` applied once, when the cluster's time has moved on by `after`. This replaces
    /// any timer whose key displays the same. The command's output is dropped.
    ///
    /// The timer may be late. It is never early, counted from when the present command was first
    /// proposed, except by as much as a leader's clock runs fast. In a session, that is the first try
    /// of its sequence number.
    ///
    /// A command that does not survive its [`Encoding`] stops the node, as a panic would.
    pub fn set_timer(&mut self, key: impl fmt::Display, after: Duration, command: S::Command) {
        let key = key.to_string();
        match Encoding::encode_timer::<S>(command) {
            Ok(command) => self.bookmark.timers.set(&key, after, command.into()),
            Err(error) => {
                let error: BoxError =
                    format!("the command of timer {key:?} does not survive its encoding: {error}")
                        .into();
                self.failure.get_or_insert(StopReason::from_machine(error));
            }
        }
    }

    /// Makes sure that the timer with this key does not fire. Returns whether there was one.
    pub fn cancel_timer(&mut self, key: impl fmt::Display) -> bool {
        self.bookmark.timers.cancel(&key.to_string())
    }

    /// The cluster's [application version](StateMachine::APP_VERSION). It never falls.
    pub fn app_version(&self) -> u32 {
        self.bookmark.app_version
    }
}

impl<S> fmt::Debug for Context<'_, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context").finish_non_exhaustive()
    }
}
