//! Makes a cluster of one host from the backups of some hosts.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::error::Error;
use std::path::{Path, PathBuf};

use futures::executor::block_on;
use futures::future::try_join_all;
use raft_actor::stored::replica_address;
use raft_proto::{Address, ClusterId, GroupId, Index, LogId, NodeId, Replica};
use raft_storage::{GroupList, HostBackup, HostLog, Rebuild, SnapshotFile, StorageError};

use super::{BATCH, HostDir, NEXT_STEPS, Write, plan_line, some_of};
use crate::console::{Progress, confirm, say};
use crate::directory::{check, copy};
use crate::error::{Result, is_damage};
use crate::rebuild::{first_snapshot, occupied, random};

/// What a set of backups holds between them.
struct Sources {
    /// The latest of their lists, with only the groups that have a snapshot.
    list: GroupList,
    /// The newest whole one of each group.
    snapshots: BTreeMap<GroupId, SnapshotFile>,
    /// Imports that had not finished, and that no backup holds.
    left_out: Vec<GroupId>,
    /// The other groups of which no backup holds a whole snapshot.
    missing: Vec<GroupId>,
    /// The groups whose snapshot is used in place of a damaged one, which may have been newer.
    older: Vec<GroupId>,
}

type Damage = Box<dyn Error>;

/// A group's newest whole snapshot, and the damage of one that was passed over.
fn newest_whole(
    backups: &[HostBackup],
    group: GroupId,
) -> Result<(Option<SnapshotFile>, Option<Damage>)> {
    let (mut files, mut damage) = (Vec::new(), None);
    for backup in backups {
        match backup.snapshot(group) {
            Err(error) if error.is_corruption() => damage = Some(error.into()),
            found => files.extend(found?),
        }
    }
    files.sort_by_key(|file| Reverse(file.id().last.index));
    for file in files {
        match check(&file) {
            Err(error) if is_damage(&*error) => damage = Some(error),
            checked => return checked.map(|()| (Some(file), damage)),
        }
    }
    Ok((None, damage))
}

impl Sources {
    fn gather(paths: &[PathBuf], drop_missing: bool) -> Result<Sources> {
        let open = |path: &PathBuf| -> Result<HostBackup> {
            let alone = "it cannot be restored together with other files";
            let other = || format!("{} is not a host's backup, so {alone}", path.display());
            Ok(HostBackup::open(path)?.ok_or_else(other)?)
        };
        let backups = paths.iter().map(open).collect::<Result<Vec<_>>>()?;
        let lists = || backups.iter().map(HostBackup::list);
        let mut list = lists().max_by_key(|list| list.revision).ok_or("name a backup")?.clone();
        if let Some(other) = lists().find(|other| other.cluster != list.cluster) {
            let (one, other) = (list.cluster, other.cluster);
            return Err(format!("the backups are of different clusters, {one} and {other}").into());
        }
        // A backup also knows of the deletions that it met on its way.
        list.deleted.extend(lists().flat_map(|other| &other.deleted));
        list.groups.retain(|group, _| !list.deleted.contains(group));

        let (mut snapshots, mut older, mut damaged) = (BTreeMap::new(), Vec::new(), Vec::new());
        let mut progress = Progress::new("checking the backups", list.groups.len() as u64);
        for &group in list.groups.keys() {
            let (file, damage) = newest_whole(&backups, group)?;
            if let Some(damage) = damage {
                eprintln!("{damage}");
                if file.is_some() { older.push(group) } else { damaged.push(group) }
            }
            snapshots.extend(file.map(|file| (group, file)));
            progress.add(1);
        }
        let absent = list.groups.extract_if(.., |group, _| !snapshots.contains_key(group));
        let (mut left_out, mut missing) = (Vec::new(), Vec::new());
        for (group, listed) in absent {
            if listed.is_importing { left_out.push(group) } else { missing.push(group) }
        }
        let advice = "name the backups of the other hosts too, or to go on without that data, pass \
                      --drop-missing";
        if !damaged.is_empty() && !drop_missing {
            let groups = some_of(&damaged);
            let detail = format!("nothing was changed; {advice}");
            return Err(
                StorageError::corrupt(format!("every snapshot of group {groups}"), detail).into()
            );
        }
        if !missing.is_empty() && !drop_missing {
            let groups = some_of(&missing);
            return Err(format!(
                "nothing was changed: none of these backups holds group {groups}; {advice}"
            )
            .into());
        }
        Ok(Sources { list, snapshots, left_out, missing, older })
    }
}

/// What an interrupted restore has left does not count.
fn check_unused(host: &HostDir, dir: &Path) -> Result<()> {
    let is_unused = host.log.groups().is_empty() || host.log.marked()? == Some(Rebuild::Restore);
    if is_unused { Ok(()) } else { Err(occupied(dir).into()) }
}

pub(crate) fn restore(
    backups: &[PathBuf],
    dir: &Path,
    id: NodeId,
    address: Address,
    drop_missing: bool,
    yes: bool,
) -> Result<()> {
    let Sources { mut list, snapshots, left_out, missing, older } =
        Sources::gather(backups, drop_missing)?;
    match HostDir::is_at(dir) {
        Ok(true) => match HostDir::read_only(dir, Some(Rebuild::Restore)) {
            Ok(host) if host.id == id => check_unused(&host, dir)?,
            Err(error) if !is_damage(&*error) => return Err(error),
            _ => return Err(occupied(dir).into()),
        },
        Ok(false) => crate::rebuild::check_unused(dir)?,
        Err(error) => return Err(format!("{} ({error})", occupied(dir)).into()),
    }
    let changes = [
        plan_line("It LEAVES OUT", &left_out, "whose import had not finished"),
        plan_line("It DROPS", &missing, "with all its data"),
        plan_line("It passes over a DAMAGED snapshot of", &older, "for one that may be older"),
    ]
    .concat();
    let plan = format!(
        "This makes a NEW cluster in {}, whose only host is {id} at {address:?}.\n\
         It holds {} groups of cluster {}, each as of its newest snapshot in these backups. \
         Later writes are not in it, and no group is pinned.\n\
         {changes}\
         The old cluster's hosts cannot join it, and must be kept away from clients.\n\
         If the state machines keep files of their own, move them away before this host starts. \
         They are rebuilt from the backups.",
        dir.display(),
        snapshots.len(),
        list.cluster
    );
    confirm(&plan, yes)?;

    let host = HostDir::open(HostLog::new(dir), id, Some(Rebuild::Restore))?;
    check_unused(&host, dir)?;
    host.log.mark(Some(Rebuild::Restore))?;
    block_on(try_join_all(host.log.groups().into_iter().map(|group| host.log.remove(group))))?;

    let me = Replica::new(id, random());
    let mut progress = Progress::new("writing the groups", snapshots.len() as u64);
    for batch in Vec::from_iter(&mut list.groups).chunks_mut(BATCH) {
        let mut writes = Vec::new();
        for (group, listed) in batch {
            listed.cluster = ClusterId(random());
            writes.push(copy_group(&host, **group, listed.cluster, me, &snapshots[group])?);
            progress.add(1);
        }
        host.write(writes)?;
    }
    let parent = (std::mem::replace(&mut list.cluster, ClusterId(random())), Index(0));
    host.write_directory(&list, (me, address), LogId::new(1, 2), Some(parent))?;
    host.log.mark(None)?;
    say(&format!("Made cluster {}. {NEXT_STEPS}", list.cluster))
}

/// Writes a group's snapshot, and returns the write that names it.
fn copy_group(
    host: &HostDir,
    group: GroupId,
    cluster: ClusterId,
    me: Replica,
    from: &SnapshotFile,
) -> Result<Write> {
    let last = from.id().last;
    let parent = (from.header().cluster, last.index);
    let (header, state) = first_snapshot(cluster, (me, replica_address(me.id)), last, Some(parent));
    let mut writer = host.log.store(group).snapshots().create(&header)?;
    copy(from, &mut writer, "writing a snapshot")?;
    writer.finish()?;
    Ok((group, state, Vec::new()))
}
