//! Gives each group one user at a time, as the lock on a directory does for a lone node.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use raft_proto::GroupId;

use crate::StorageError;
use crate::disk::lock;
use crate::error::Result;

#[derive(Clone, Debug, Default)]
pub(super) struct Claims(Arc<Mutex<BTreeSet<GroupId>>>);

/// Holds a group for as long as it lives.
#[derive(Debug)]
pub(super) struct Claim {
    claims: Claims,
    group: GroupId,
}

/// A call's hold on its store's claim. It goes wherever the work goes, so a call whose future is
/// dropped still ends before the group's next begins. That bounds every queue to one call a group.
pub(super) type Turn = tokio::sync::OwnedMutexGuard<Claim>;

impl Claims {
    /// Takes the group, unless someone else has.
    pub(super) fn take(&self, group: GroupId) -> Result<Claim> {
        if !lock(&self.0).insert(group) {
            return Err(StorageError::in_use(format!("the log of group {group}")));
        }
        Ok(Claim { claims: self.clone(), group })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        lock(&self.claims.0).remove(&self.group);
    }
}
