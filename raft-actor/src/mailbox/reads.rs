//! The mailbox for reads. Callers that arrive together share one confirmation, so it holds one
//! small value however many of them wait.

use std::sync::{Arc, Mutex};

use raft_proto::Confirm;
use tokio::sync::SetOnce;

use crate::Cause;
use crate::shared::{Bell, lock};

/// Set once the callers may read, or must give up.
pub(crate) type ReadGroup = Arc<SetOnce<Result<(), Cause>>>;

#[derive(Default)]
pub(crate) struct Reads(Mutex<Open>);

#[derive(Default)]
struct Open {
    group: Option<(ReadGroup, Confirm)>,
    closed: Option<Cause>,
}

impl Reads {
    pub(crate) fn join(&self, confirm: Confirm, bell: &Bell) -> Result<ReadGroup, Cause> {
        let mut open = lock(&self.0);
        if let Some(cause) = &open.closed {
            return Err(cause.clone());
        }
        if let Some((group, strictest)) = &mut open.group {
            if confirm == Confirm::Quorum {
                *strictest = confirm;
            }
            return Ok(group.clone());
        }
        let group = ReadGroup::default();
        open.group = Some((group.clone(), confirm));
        drop(open);
        bell.ring();
        Ok(group)
    }

    /// Later callers start a new group: this one's confirmation may predate them.
    pub(crate) fn take(&self) -> Option<(ReadGroup, Confirm)> {
        lock(&self.0).group.take()
    }

    pub(crate) fn close(&self, cause: Cause) {
        lock(&self.0).closed = Some(cause);
    }
}
