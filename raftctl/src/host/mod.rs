//! The commands, on the directory and the backups of a host of many groups.

pub(crate) mod export;
pub(crate) mod recover;
pub(crate) mod report;
pub(crate) mod restore;

use std::path::Path;

use futures::executor::block_on;
use futures::future::try_join_all;
use raft_actor::stored::{read_directory, write_directory};
use raft_proto::{Address, ClusterId, Entry, GroupId, Index, LogId, NodeId, Replica};
use raft_storage::{GroupList, HostLog, LogState, Rebuild};

use crate::directory::{Directory, Store};
use crate::error::Result;
use crate::rebuild::first_snapshot;

/// So many groups are written at a time, and share a sync.
const BATCH: usize = 256;

const NEXT_STEPS: &str = "Start this host, then start the others with empty directories and no \
                          founders, and add them. Each group then gets its replicas back by itself.";

/// One write to a group's log.
type Write = (GroupId, LogState, Vec<Entry>);

/// A host's open log. It holds the directory's lock, and frees it before it is gone.
pub(crate) struct HostDir {
    pub(crate) id: NodeId,
    pub(crate) log: HostLog,
}

impl Drop for HostDir {
    fn drop(&mut self) {
        let _ = block_on(self.log.close());
    }
}

pub(crate) fn parse_group(text: &str) -> std::result::Result<GroupId, String> {
    match text.parse().map(GroupId) {
        _ if text == "directory" => Ok(GroupId::DIRECTORY),
        Ok(group) if group < GroupId::RESERVED => Ok(group),
        _ => Err("give a group's number, or `directory`".into()),
    }
}

pub(crate) fn name(group: GroupId) -> String {
    if group == GroupId::DIRECTORY {
        "the directory of groups".into()
    } else {
        format!("group {group}")
    }
}

/// The first few, for a message.
fn some_of(groups: &[GroupId]) -> String {
    let shown = Vec::from_iter(groups.iter().take(20).map(GroupId::to_string)).join(", ");
    match groups.len().saturating_sub(20) {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}

/// The same with a noun, for sorted groups that may include the directory.
fn names(groups: &[GroupId]) -> String {
    match groups {
        [GroupId::DIRECTORY] => name(GroupId::DIRECTORY),
        [others @ .., GroupId::DIRECTORY] => {
            format!("{}, and group {}", name(GroupId::DIRECTORY), some_of(others))
        }
        _ => format!("group {}", some_of(groups)),
    }
}

/// What a plan says of these groups, if there are any.
fn plan_line(before: &str, groups: &[GroupId], after: &str) -> String {
    if groups.is_empty() {
        String::new()
    } else {
        format!("{before} {}, {after}.\n", names(groups))
    }
}

impl HostDir {
    pub(crate) fn is_at(dir: &Path) -> Result<bool> {
        Ok(HostLog::owner_of(dir)?.is_some())
    }

    fn open(log: HostLog, id: NodeId, resumes: Option<Rebuild>) -> Result<HostDir> {
        let log = resumes.into_iter().fold(log, HostLog::resuming);
        block_on(log.open(id, false))?;
        Ok(HostDir { id, log })
    }

    /// It accepts a directory in which the work that it `resumes` is unfinished.
    pub(crate) fn read_only(dir: &Path, resumes: Option<Rebuild>) -> Result<HostDir> {
        let Some(id) = HostLog::owner_of(dir)? else {
            return Err(format!(
                "{} is not a host's directory, so it has no groups",
                dir.display()
            )
            .into());
        };
        HostDir::open(HostLog::new(dir).read_only(), id, resumes)
    }

    pub(crate) fn store(&self, group: GroupId) -> Result<Store> {
        match self.log.contains(group) {
            true => Ok(Store::new(self.log.store(group))),
            false => Err(format!("host {} has no replica of {}", self.id, name(group)).into()),
        }
    }

    /// This host's replica of the directory, and the groups that it lists at the end of its log.
    fn directory(&self) -> Result<(Directory, Option<GroupList>)> {
        let (mut store, mut entries) = (self.store(GroupId::DIRECTORY)?, Vec::new());
        let found = store.read()?;
        let (Some(cluster), Some(_)) = (found.state.identity.cluster, &found.membership) else {
            return Ok((found, None));
        };
        found.snapshot.as_ref().map(|file| file.verify()).transpose()?;
        let covered = found.state.snapshot.unwrap_or_default().index;
        store.visit(covered + 1..found.state.last + 1, |entry| {
            entries.push(entry);
            Ok(())
        })?;
        let list = read_directory(cluster, found.snapshot.as_ref(), &entries)
            .map_err(|error| format!("the directory of groups cannot be read: {error}"))?;
        Ok((found, Some(list)))
    }

    fn write(&self, writes: impl IntoIterator<Item = Write>) -> Result<()> {
        let write = |(group, state, entries): Write| async move {
            self.log.store(group).write(state, entries).await
        };
        Ok(block_on(try_join_all(writes.into_iter().map(write))).map(drop)?)
    }

    /// Replaces the directory by one in which this host alone holds the groups of `list`.
    fn write_directory(
        &self,
        list: &GroupList,
        me: (Replica, Address),
        last: LogId,
        parent: Option<(ClusterId, Index)>,
    ) -> Result<()> {
        let (replica, snapshots) = (me.0, self.log.store(GroupId::DIRECTORY).snapshots());
        let (header, state) = first_snapshot(list.cluster, me, last, parent);
        write_directory(list, replica, header, &snapshots).map_err(|error| error.to_string())?;
        self.write([(GroupId::DIRECTORY, state, Vec::new())])
    }
}

/// The store of a lone node, or with a `group`, of that group on a host. It is only read.
pub(crate) fn open_store(dir: &Path, group: Option<GroupId>) -> Result<Store> {
    match group {
        Some(group) => {
            let host = HostDir::read_only(dir, Some(Rebuild::Recover))?;
            Ok(host.store(group)?.keeping(host))
        }
        None if HostDir::is_at(dir)? => {
            Err(format!("{} holds a host of many groups; pass --group", dir.display()).into())
        }
        None => Ok(Store::read_only(dir)),
    }
}
