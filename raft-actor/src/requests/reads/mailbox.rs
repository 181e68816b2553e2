//! The mailbox for reads. Callers that arrive together share one confirmation, so it holds one
//! small value however many of them wait.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use raft_proto::Confirm;
use tokio::sync::SetOnce;

use crate::Cause;
use crate::requests::batching::{Returning, Yield};
use crate::sync::{Wakeup, lock};

/// Set once the callers may read, with the time that they have left, or must give up.
pub(crate) type ReadGroup = Arc<SetOnce<Result<Duration, Cause>>>;

#[derive(Default)]
pub(crate) struct ReadMailbox(Mutex<Open>);

#[derive(Default)]
struct Open {
    group: Option<(ReadGroup, Confirm)>,
    callers: usize,
    returning: Returning,
    closed: Option<Cause>,
}

impl ReadMailbox {
    pub(crate) fn join(&self, confirm: Confirm, wakeup: &Wakeup) -> Result<ReadGroup, Cause> {
        let mut open = lock(&self.0);
        if let Some(cause) = &open.closed {
            return Err(cause.clone());
        }
        open.callers += 1;
        if let Some((group, strictest)) = &mut open.group {
            if confirm == Confirm::Quorum {
                *strictest = confirm;
            }
            return Ok(group.clone());
        }
        let group = ReadGroup::default();
        open.group = Some((group.clone(), confirm));
        drop(open);
        wakeup.notify();
        Ok(group)
    }

    /// Later callers start a new group: this one's confirmation may predate them.
    pub(crate) fn take(&self, yielding: &mut Yield) -> Option<(ReadGroup, Confirm, usize)> {
        let open = &mut *lock(&self.0);
        let (group, confirm) =
            open.group.take_if(|_| open.returning.take(open.callers, yielding))?;
        Some((group, confirm, std::mem::take(&mut open.callers)))
    }

    pub(crate) fn answer(
        &self,
        group: &ReadGroup,
        callers: usize,
        outcome: Result<Duration, Cause>,
    ) {
        lock(&self.0).returning.expect(callers);
        let _ = group.set(outcome);
    }

    pub(crate) fn is_empty(&self) -> bool {
        lock(&self.0).group.is_none()
    }

    pub(crate) fn close(&self, cause: Cause) {
        lock(&self.0).closed = Some(cause);
    }
}
