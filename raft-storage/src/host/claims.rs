//! Gives each group one user at a time, as the lock on a directory does for a lone node.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use raft_proto::GroupId;

use crate::disk::lock;

#[derive(Clone, Debug, Default)]
pub(super) struct Claims(Arc<Mutex<BTreeSet<GroupId>>>);

/// Holds a group for as long as it lives. A write under way shares the claim of its store.
#[derive(Debug)]
pub(super) struct Claim {
    claims: Claims,
    group: GroupId,
}

impl Claims {
    /// Takes the group, unless someone else has.
    pub(super) fn take(&self, group: GroupId) -> Option<Arc<Claim>> {
        let is_free = lock(&self.0).insert(group);
        is_free.then(|| Arc::new(Claim { claims: self.clone(), group }))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        lock(&self.claims.0).remove(&self.group);
    }
}
