//! Backups of a whole host.
//!
//! Each group is snapshotted on its own, so a backup is no single moment across groups. What holds is
//! that each snapshot has every write that its group acknowledged before the call.

pub(crate) mod stored;

use std::collections::BTreeSet;
use std::path::Path;

use futures::future::try_join_all;
use raft_proto::GroupId;
use raft_storage::{HostBackupWriter, SnapshotFile, StorageError};
use tokio::time::{Instant, sleep};

use super::Host;
use super::groups::{refused, unavailable};
use crate::{Cause, Consistency, Error, StateMachine};

/// So many groups are woken at a time, for each snapshot that the host may write at once.
const GROUPS_FOR_A_SNAPSHOT: usize = 8;

/// What became of a group that this host had when the backup began.
enum Found {
    Snapshot(SnapshotFile),
    Elsewhere,
    Deleted,
}

/// # Backups
impl<S: StateMachine> Host<S> {
    /// Writes a new file with the list of all the cluster's groups, and a snapshot of each group that
    /// this host holds. Each snapshot has every write that was acknowledged before this call. It fails
    /// if `path` exists, or if one of those groups has no quorum or cannot be read here.
    ///
    /// It returns the groups that the file lists and does **not** hold: those on other hosts, and those
    /// that are still moving in. `raftctl restore` makes a new cluster from such files, which must
    /// hold every group between them. So back up more hosts until no group is lacking in them all.
    ///
    /// If the future is dropped, the file appears whole or not at all.
    pub async fn backup(&self, path: impl AsRef<Path>) -> Result<Vec<GroupId>, Error> {
        let (site, path, id) = (self.site(), path.as_ref().to_owned(), self.id());
        let shared = site.atlas.node().shared();
        if site.is_witness {
            return Err(Error::NotApplied(Cause::Witness));
        }
        let mut out = self.write(move || HostBackupWriter::create(&path, id)).await?;

        site.atlas.refresh(Consistency::Linearizable).await?;
        let cluster = site.atlas.node().status().cluster;
        let cluster =
            cluster.ok_or_else(|| unavailable("this host is in no cluster yet".into()))?;
        let (mut list, held) = {
            let directory = &site.atlas.known().directory;
            // The state of an import may not have been handed over yet.
            let held = directory.groups().filter(|(group, record)| {
                record.is_held_by(id) && (!record.awaits_import() || site.log.contains(*group))
            });
            (stored::list(directory, cluster), Vec::from_iter(held.map(|(group, _)| group)))
        };

        let mut lacking = BTreeSet::from_iter(list.groups.keys().copied());
        for groups in held.chunks(site.config().max_snapshots.saturating_mul(GROUPS_FOR_A_SNAPSHOT))
        {
            let deadline = Instant::now() + shared.config.request_timeout;
            let found =
                try_join_all(groups.iter().map(|it| self.snapshot_of(*it, deadline))).await?;
            let mut snapshots = Vec::new();
            for (&group, found) in groups.iter().zip(found) {
                match found {
                    Found::Snapshot(file) => snapshots.push((group, file)),
                    Found::Elsewhere => continue,
                    Found::Deleted => {
                        list.groups.remove(&group);
                        list.deleted.insert(group);
                    }
                }
                lacking.remove(&group);
            }
            let copy = move || {
                snapshots.iter().try_for_each(|(group, file)| out.add(*group, file)).map(|()| out)
            };
            out = self.write(copy).await?;
        }
        self.write(move || out.finish(&list)).await?;
        Ok(lacking.into_iter().collect())
    }

    /// Tries until `deadline`, since a replica may be starting, or its group electing a leader.
    async fn snapshot_of(&self, group: GroupId, deadline: Instant) -> Result<Found, Error> {
        loop {
            let taken = async { self.group(group).await?.fresh_snapshot().await };
            match taken.await {
                Ok(file) => return Ok(Found::Snapshot(file)),
                Err(Error::NotApplied(Cause::NotHere { .. })) => return Ok(Found::Elsewhere),
                Err(Error::NotApplied(Cause::NoSuchGroup(_))) => return Ok(Found::Deleted),
                Err(error) => {
                    if let Some(reason) = self.site().stop.get() {
                        return Err(Error::NotApplied(Cause::Stopped(reason.clone())));
                    } else if Instant::now() >= deadline {
                        return Err(unavailable(format!(
                            "no backup was written, since group {group} cannot be read: {error}"
                        )));
                    }
                }
            }
            sleep(self.site().timing().raft.heartbeat_interval).await;
        }
    }

    async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, StorageError> + Send + 'static,
    ) -> Result<T, Error> {
        let written = self.site().atlas.node().shared().snapshots.unblock(work).await;
        written.map_err(|error| match error.is_bad_path() {
            true => refused(error.to_string()),
            false => unavailable(error.to_string()),
        })
    }
}
