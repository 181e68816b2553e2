//! The snapshots of a host's groups.
//!
//! `Snapshots` works on a directory. Each group gets one that exists only in memory, so listing
//! it costs nothing. A `file` in it starts as bytes in memory, and becomes a real file if it grows.
//!
//! One that stays small goes into the log, in the same record as the first state that names it. It
//! is not durable until then, and need not be: a restart uses only the snapshot that the state names.

mod dir;
mod file;

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::{Arc, Mutex};

use raft_proto::{GroupId, LogId};

pub(super) use self::dir::GroupDir;
use self::file::Content;
use super::files::parse_snapshot;
use super::parts::Parts;
use crate::disk::lock;
use crate::error::{Context, Result};
use crate::snapshot::finished_name;
use crate::wal::settings::Settings;

/// One check looks at the snapshots of this many groups, so that an idle host stays idle.
const GROUPS_IN_A_CHECK: usize = 256;

#[derive(Debug)]
pub(super) struct SnapshotDirs {
    parts: Arc<Parts>,
    dirs: Mutex<BTreeMap<GroupId, Arc<GroupDir>>>,
    last_checked: Mutex<Option<GroupId>>,
}

impl SnapshotDirs {
    /// Finds every group's snapshots, and deletes the files that a removal has left behind.
    pub(super) fn open(parts: Arc<Parts>) -> Result<SnapshotDirs> {
        let (dirs, last_checked) = Default::default();
        let all = SnapshotDirs { parts: parts.clone(), dirs, last_checked };
        let (Settings { disk, dir, read_only, .. }, catalog) = (&parts.settings, parts.catalog());
        let current = |group| catalog.group(group)?.state()?.snapshot.map(finished_name);
        for (id, group) in catalog.groups() {
            if let Some((place, name)) = group.snapshot().zip(current(id)) {
                all.of(id).add(&name, Content::Log { size: place.length.into() }, true);
            }
        }
        for real_name in disk.list(dir).doing("list", dir)? {
            let Some((id, name)) = parse_snapshot(&real_name) else { continue };
            let is_current = current(id).is_some_and(|current| current == name);
            if catalog.group(id).is_some_and(|group| !is_current || group.snapshot().is_none()) {
                all.of(id).add(name, Content::Real(None), is_current);
            } else if !read_only {
                let path = dir.join(&real_name);
                disk.remove(&path).doing("delete", &path)?;
            }
        }
        Ok(all)
    }

    pub(super) fn of(&self, group: GroupId) -> Arc<GroupDir> {
        let new = || Arc::new(GroupDir::new(self.parts.clone(), group));
        lock(&self.dirs).entry(group).or_insert_with(new).clone()
    }

    fn get(&self, group: GroupId) -> Option<Arc<GroupDir>> {
        lock(&self.dirs).get(&group).cloned()
    }

    /// Takes a removed group's directory, so that late work on it cannot reach a later replica's.
    pub(super) fn take(&self, group: GroupId) -> Option<Arc<GroupDir>> {
        lock(&self.dirs).remove(&group).inspect(|dir| dir.close())
    }

    /// The log is about to forget the group's snapshot, and to name `current` instead.
    pub(super) fn before_change(&self, group: GroupId, current: Option<LogId>) {
        if let Some(dir) = self.get(group) {
            dir.supersede_all_but(current.map(finished_name).as_deref());
        }
    }

    /// The write that was to name this snapshot has been given up.
    pub(super) fn withdraw(&self, group: GroupId, last: LogId) {
        if let Some(dir) = self.get(group) {
            dir.withdraw(last);
        }
    }

    pub(super) fn after_change(&self, group: GroupId) {
        if let Some(dir) = self.get(group) {
            dir.on_stored();
        }
    }

    /// Looks for the current snapshot files of the next few groups.
    pub(super) fn check_some(&self) {
        let mut last = lock(&self.last_checked);
        let after = (last.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        let next = |(group, dir): (&GroupId, &Arc<GroupDir>)| (*group, dir.clone());
        let dirs: Vec<_> =
            lock(&self.dirs).range(after).take(GROUPS_IN_A_CHECK).map(next).collect();
        *last = dirs.get(GROUPS_IN_A_CHECK - 1).map(|(group, _)| *group);
        dirs.iter().for_each(|(_, dir)| dir.look_for_current());
    }
}
