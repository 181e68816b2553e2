//! Founds a group's replica: gives an empty store the start of the group's log.
//!
//! The command that creates a group fixes its cluster id and its founders. Each founder writes the
//! same first entry, with no word to the others, and then starts as after a restart.
//!
//! # Why it is safe
//!
//! A replica that was founded twice would have forgotten its votes, and a majority of such would be a
//! twin of the group. So a host founds one only if all three of these hold:
//!
//! - The record names the host in its present incarnation. A host that has lost its log has another.
//! - Its log has no trace of the group. A replica whose data is damaged leaves one.
//! - Its copy of the directory is confirmed. A replica is deleted only after its record says that the
//!   group has left that founder, so no such copy can ask for it again.
//!
//! Any other replica starts empty, with an incarnation of its own, and has no vote until the group
//! gives it one.

use std::sync::{Arc, OnceLock};

use raft_proto::{Change, ClusterId, Entry, HardState, LogId, Membership, Replica, SnapshotMeta};
use raft_storage::{Identity, LogState, LogStore, SnapshotHeader};

use super::directory::Founding;
use crate::apply::{Bookmark, Capture};
use crate::attributes::set_app_version;
use crate::membership::{IMPORTED, host_address};
use crate::start::load_when_free;
use crate::{BoxError, Snapshot};

impl Founding {
    fn membership(&self, id: LogId) -> Result<Membership, BoxError> {
        let voters = self.voters.iter().map(|voter| (*voter, host_address(voter.id)));
        let owners = self.voters.iter().map(|voter| Some(voter.id)).chain([None]);
        let declared = owners.filter(|_| self.app_version > 0);
        let versions = declared.map(|it| set_app_version(it, self.app_version));
        let witnesses = self.witnesses.iter().map(|id| Change::set_witness(*id, true));
        Ok(Membership::of_voters(id, voters).changed(&Vec::from_iter(versions.chain(witnesses)))?)
    }

    /// Writes the start of the log, which is a snapshot if there is `state` to import. The one write
    /// takes effect wholly or not at all.
    pub(super) async fn write(
        &self,
        store: &mut dyn LogStore,
        me: Replica,
        cluster: ClusterId,
        state: Option<Snapshot>,
    ) -> Result<(), BoxError> {
        assert!(load_when_free(store).await?.is_none(), "only an empty store is founded");
        let first = if state.is_some() { IMPORTED } else { Membership::FOUNDING };
        let membership = self.membership(first)?;
        let mut identity = Identity::new(me);
        identity.cluster = Some(cluster);
        let (mut log, mut entries) = (LogState::new(identity), Vec::new());
        log.hard_state = HardState { term: first.term, vote: None, commit: first.index };
        log.last = first.index;
        if let Some(state) = state {
            let meta = SnapshotMeta { last: first, membership: Arc::new(membership) };
            let bookmark = Bookmark { app_version: self.app_version, ..Bookmark::default() };
            let capture = Capture::new(SnapshotHeader { cluster, meta }, bookmark, state);
            let files = store.snapshots();
            store.snapshots().unblock(move || capture.write_in(&files, &OnceLock::new())).await?;
            (log.snapshot, log.base) = (Some(first), first);
        } else {
            entries.push(Entry::membership(first, membership));
        }
        store.write(log, entries).await?;
        Ok(store.close().await?)
    }
}
