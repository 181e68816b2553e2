//! `inspect` and `verify`, for a whole host.

use std::collections::BTreeSet;
use std::path::Path;

use futures::executor::block_on;
use raft_proto::GroupId;
use raft_storage::{HOST_VERSION, HostBackup, SnapshotFile, StorageError};
use serde_json::json;

use super::{HostDir, name, names};
use crate::console::Progress;
use crate::directory::check;
use crate::error::{Result, is_damage};
use crate::report::{Facts, file_facts, members};

/// It goes on past a damaged group, so as to name them all.
fn verify_each(
    path: &Path,
    groups: Vec<GroupId>,
    verify: impl Fn(GroupId) -> Result<()>,
) -> Result<()> {
    let (mut progress, mut damaged) =
        (Progress::new("checking the groups", groups.len() as u64), Vec::new());
    for &group in &groups {
        match verify(group) {
            Err(error) if is_damage(&*error) => {
                eprintln!("{}: {error}", name(group));
                damaged.push(group);
            }
            checked => checked?,
        }
        progress.add(1);
    }
    if damaged.is_empty() {
        return Ok(());
    }
    let damaged = names(&damaged);
    Err(StorageError::corrupt(path, format!("there is damage in {damaged}; the rest is whole"))
        .into())
}

pub(crate) fn verify(dir: &Path) -> Result<()> {
    let host = HostDir::read_only(dir, None)?;
    verify_each(dir, host.log.groups(), |group| {
        host.store(group)?.read()?.snapshot.as_ref().map_or(Ok(()), check)
    })
}

pub(crate) fn verify_backup(path: &Path, backup: &HostBackup) -> Result<()> {
    verify_each(path, backup.held().collect(), |group| check(&snapshot_in(backup, group)?))
}

pub(crate) fn snapshot_in(backup: &HostBackup, group: GroupId) -> Result<SnapshotFile> {
    let absent = || format!("the backup holds no snapshot of {}", name(group));
    Ok(backup.snapshot(group)?.ok_or_else(absent)?)
}

pub(crate) fn facts(dir: &Path) -> Result<Facts> {
    let host = HostDir::read_only(dir, None)?;
    let (mut held, usage) = (host.log.groups(), host.log.usage());
    let is_damaged = |group: &GroupId| {
        block_on(host.log.store(*group).load()).is_err_and(|it| it.is_corruption())
    };
    let label = |group: &GroupId| {
        if *group == GroupId::DIRECTORY { json!("directory") } else { json!(group) }
    };
    let damaged = Vec::from_iter(held.iter().filter(|it| is_damaged(it)).map(label));
    let directory =
        match held.pop_if(|group| *group == GroupId::DIRECTORY).map(|_| host.directory()) {
            Some(Err(error)) if is_damage(&*error) => None,
            read => read.transpose()?,
        };
    let (found, list) = directory.map_or((None, None), |(found, list)| (Some(found), list));
    let identity = found.as_ref().map(|found| found.state.identity);
    // With no directory to say so, its other replicas can.
    let says_witness = |group: &GroupId| {
        host.store(*group).and_then(|mut it| it.read()).is_ok_and(|it| it.is_witness)
    };
    let is_witness = match &found {
        Some(found) if list.is_some() => found.is_witness,
        _ => held.iter().any(says_witness),
    };
    let hosts = found.and_then(|found| found.membership).unwrap_or_default();
    let largest = host
        .log
        .largest(5)
        .into_iter()
        .map(|(it, bytes)| json!({ "group": label(&it), "bytes": bytes }));
    let mut facts = vec![
        ("kind", json!("host")),
        ("format", json!(HOST_VERSION)),
        ("id", json!(host.id)),
        ("witness", json!(is_witness)),
        ("incarnation", json!(identity.map(|it| it.replica.incarnation.to_string()))),
        ("cluster", json!(identity.and_then(|it| it.cluster).map(|it| it.to_string()))),
        ("members", members(&hosts)),
        ("groups", json!(list.map(|list| list.groups.len()))),
        ("replicas", json!(held.len())),
        ("held", json!(ranges(held))),
        ("damaged", json!(damaged)),
        ("log_bytes", json!(usage.file_bytes)),
        ("live_bytes", json!(usage.live_bytes)),
        ("largest_logs", largest.collect()),
    ];
    facts.extend(file_facts(dir, &["raft", "host"])?);
    Ok(facts)
}

pub(crate) fn backup_facts(backup: &HostBackup) -> Facts {
    let held = BTreeSet::from_iter(backup.held());
    let lacking = backup.list().groups.keys().copied().filter(|group| !held.contains(group));
    vec![
        ("kind", json!("host backup")),
        ("format", json!(HOST_VERSION)),
        ("id", json!(backup.host())),
        ("cluster", json!(backup.list().cluster.to_string())),
        ("groups", json!(backup.list().groups.len())),
        ("snapshots", json!(backup.held().len())),
        ("held", json!(ranges(backup.held()))),
        ("lacking", json!(ranges(lacking))),
    ]
}

/// Sorted ids, written as in `0-63 70`.
fn ranges(groups: impl IntoIterator<Item = GroupId>) -> String {
    let groups = Vec::from_iter(groups);
    let runs = groups.chunk_by(|one, next| one.0 + 1 == next.0).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    Vec::from_iter(runs).join(" ")
}
