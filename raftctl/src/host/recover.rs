//! Makes a cluster of one host from a survivor.
//!
//! Each group is recovered as a lone node is, into a new cluster. The directory records each group's
//! cluster, so it must be replaced too. That is why one group cannot be recovered while the other hosts
//! run on, and why the survivor must hold them all.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use clap::Args;
use futures::executor::block_on;
use raft_actor::HostConfig;
use raft_actor::stored::replica_address;
use raft_proto::{Address, ClusterId, GroupId, LogId, NodeId, Replica};
use raft_storage::{GroupList, HostLog, Identity, ListedGroup, LogState, Rebuild};

use super::{BATCH, HostDir, NEXT_STEPS, name, names, plan_line};
use crate::console::{Progress, confirm, say};
use crate::directory::Directory;
use crate::error::{Result, is_damage};
use crate::rebuild::{Rewrite, Survivor, random};

/// The losses that the operator accepts.
#[derive(Clone, Copy, Debug, Args)]
pub(crate) struct Losses {
    /// On a host: goes on without the groups of which it has no usable replica. Their data is lost.
    #[arg(long)]
    drop_missing: bool,
    /// On a host: uses the replicas that were still being filled, or had lost their vote, as they are.
    #[arg(long)]
    keep_incomplete: bool,
}

/// A stopped host whose replicas can be carried over into a new cluster.
pub(crate) struct HostSurvivor<'a> {
    dir: &'a Path,
    me: (Replica, Address),
    /// Its replica of the directory, if that is usable.
    directory: Option<Survivor<'a>>,
    list: GroupList,
    groups: BTreeMap<GroupId, Survivor<'a>>,
    /// The groups of which it has no usable replica.
    missing: Vec<GroupId>,
    /// The groups of which its replica may be far behind.
    incomplete: Vec<GroupId>,
}

/// Ends a `skip` that was interrupted after its last write, and says whether there was one. To run it
/// again would take out the command that has moved up into the place of the first.
pub(crate) fn finish_skip(dir: &Path, yes: bool) -> Result<bool> {
    let Some(id) = HostLog::owner_of(dir)? else { return Ok(false) };
    let Some(Rebuild::Skip { group, cluster }) = HostLog::new(dir).marked()? else {
        return Ok(false);
    };
    let host = HostDir::read_only(dir, Some(Rebuild::Recover))?;
    let state = block_on(host.log.store(group).load());
    drop(host);
    match state {
        Ok(Some(state)) if state.identity.cluster == Some(cluster) => {}
        Err(error) if !error.is_corruption() => return Err(error.into()),
        _ => return Ok(false),
    }
    let plan = format!(
        "An interrupted `skip` in group {group} had made all its changes. This lets the host start \
         again, and does NOTHING ELSE."
    );
    confirm(&plan, yes)?;
    HostDir::open(HostLog::new(dir), id, Some(Rebuild::Recover))?.log.mark(None)?;
    say(NEXT_STEPS).map(|()| true)
}

impl<'a> HostSurvivor<'a> {
    /// With no `address`, the host keeps the one that it has.
    pub(crate) fn new(dir: &'a Path, address: Option<Address>, losses: Losses) -> Result<Self> {
        let host = HostDir::read_only(dir, Some(Rebuild::Recover))?;
        let (directory, list) = usable_directory(&host, dir, address.clone())?.unzip();
        let mut list = list.unwrap_or_else(|| GroupList {
            cluster: ClusterId(0),
            revision: 0,
            groups: BTreeMap::new(),
            deleted: BTreeSet::new(),
        });
        // A host acts on an entry of the directory before its own write of that entry ends.
        let replicas = list.groups.values().map(|it| it.replicas).max();
        let replicas = replicas.unwrap_or(HostConfig::default().replicas);
        let held = host.log.groups().into_iter().filter(|group| *group < GroupId::RESERVED);
        let wanted = held.filter(|group| !list.deleted.contains(group));
        let wanted = BTreeSet::from_iter(wanted.chain(list.groups.keys().copied()));

        let (mut groups, mut missing) = (BTreeMap::new(), Vec::new());
        let mut progress = Progress::new("reading the groups", wanted.len() as u64);
        for group in wanted {
            if let Some(survivor) = usable(&host, dir, group)? {
                let replicas = replicas.max(survivor.membership().voters().len());
                let unlisted = ListedGroup { cluster: list.cluster, replicas, is_importing: false };
                list.groups.entry(group).or_insert(unlisted);
                groups.insert(group, survivor);
            } else {
                list.groups.remove(&group);
                missing.push(group);
            }
            progress.add(1);
        }
        let mut incomplete =
            Vec::from_iter(groups.iter().filter(|(_, it)| !it.is_voter()).map(|(group, _)| *group));
        let me = match &directory {
            Some(directory) => {
                // Only some hosts vote in the directory.
                incomplete.extend((!directory.is_member()).then_some(GroupId::DIRECTORY));
                Some((directory.state().identity.replica, directory.address()))
            }
            None if groups.is_empty() => {
                return Err(format!("{} holds no groups; use another host", dir.display()).into());
            }
            None => {
                missing.push(GroupId::DIRECTORY);
                address.map(|address| (Replica::new(host.id, random()), address))
            }
        };
        losses.check(host.id, &missing, &incomplete)?;
        let me = me.ok_or("the log has no address for this host; pass --address")?;
        Ok(HostSurvivor { dir, me, directory, list, groups, missing, incomplete })
    }

    /// Shows the plan, and if the operator agrees, carries it out. One group's log may be rewritten,
    /// if it is still as it was found.
    pub(crate) fn recover(
        mut self,
        skip: Option<(GroupId, (Directory, Rewrite))>,
        yes: bool,
    ) -> Result<()> {
        if let Some((group, (found, _))) = &skip
            && self.groups.get(group).is_none_or(|survivor| survivor.state() != found.state)
        {
            return Err(format!("no command can be taken out of {}", name(*group)).into());
        }
        let rewrite = skip.map(|(group, (_, rewrite))| (group, rewrite));
        confirm(&self.plan(rewrite.as_ref()), yes)?;

        let (me, old) = (self.me.0, self.directory.as_ref().map(Survivor::state));
        let host = HostDir::open(HostLog::new(self.dir), me.id, Some(Rebuild::Recover))?;
        let read = self.groups.iter().map(|(group, it)| (*group, it.state()));
        for (group, state) in read.chain(old.map(|old| (GroupId::DIRECTORY, old))) {
            if block_on(host.log.store(group).load())? != Some(state) {
                return Err(
                    "nothing was changed: the directory has been written to since it was read"
                        .into(),
                );
            }
        }
        self.list.cluster = ClusterId(random());
        self.list.groups.values_mut().for_each(|listed| listed.cluster = ClusterId(random()));
        let list = &self.list;
        let skip = |group| Rebuild::Skip { group, cluster: list.groups[&group].cluster };
        host.log
            .mark(Some(rewrite.as_ref().map_or(Rebuild::Recover, |(group, _)| skip(*group))))?;
        self.missing.iter().try_for_each(|group| discard(&host, *group, me))?;

        let write = |group, survivor: Survivor, rewrite| {
            let (state, entries) = survivor.into_write(list.groups[&group].cluster, rewrite);
            (group, state, entries)
        };
        let rewritten = rewrite
            .and_then(|(group, rewrite)| Some(write(group, self.groups.remove(&group)?, rewrite)));
        let mut writes =
            self.groups.into_iter().map(|(id, it)| write(id, it, Rewrite::default())).peekable();
        while writes.peek().is_some() {
            host.write(writes.by_ref().take(BATCH))?;
        }
        let after = |old: LogState| LogId::new(old.hard_state.term.next(), old.last + 1);
        let parent = self.directory.as_ref().map(Survivor::parent);
        host.write_directory(list, self.me, old.map_or(LogId::new(1, 2), after), parent)?;
        // Last, so that a second run finds either this log as it was, or nothing left to do.
        host.write(rewritten)?;
        host.log.mark(None)?;
        say(&format!("Made cluster {}. {NEXT_STEPS}", list.cluster))
    }

    fn plan(&self, rewrite: Option<&(GroupId, Rewrite)>) -> String {
        let (me, address) = (self.me.0.id, &self.me.1);
        let mut changes = plan_line("It DROPS", &self.missing, "with all its data")
            + &plan_line(
                "It keeps an INCOMPLETE replica of",
                &self.incomplete,
                "which may be far behind",
            );
        if self.directory.is_none() {
            changes += "The new list of groups has just those that this host holds. Groups that only \
                        other hosts held are LOST, and cannot be named. Deleted ids can be used \
                        again, and a group that was just deleted may come back.\n";
        }
        if let Some((group, rewrite)) = rewrite {
            changes += &format!("In group {group}:\n{}\n", rewrite.summary.join("\n"));
        }
        let witnesses = self.directory.as_ref().map(Survivor::about_witnesses).unwrap_or_default();
        format!(
            "This turns {} into a NEW cluster, whose only host is {me} at {address:?}.\n\
             It keeps this host's replicas of {} groups, and commits the entries not \
             known to be committed. No group stays pinned.\n\
             {changes}\
             Acknowledged writes that this host never received are LOST, in every group.\n\
             The other hosts cannot join with their present data, and must be kept away from \
             clients.\n\
             {witnesses}\
             If a state machine keeps files of its own, and they are ahead of its log, its replica \
             will refuse to start. Move them away, and they are rebuilt from the log.",
            self.dir.display(),
            self.groups.len(),
        )
    }
}

impl Losses {
    fn check(self, host: NodeId, missing: &[GroupId], incomplete: &[GroupId]) -> Result<()> {
        let mut causes = Vec::new();
        if !missing.is_empty() && !self.drop_missing {
            causes.push(format!(
                "host {host} has no usable replica of {}. To go on without, and lose that data, \
                 pass --drop-missing",
                names(missing)
            ));
        }
        if !incomplete.is_empty() && !self.keep_incomplete {
            causes.push(format!(
                "host {host} has yet to catch up with, or has left, {}. To go on with what it has, \
                 which may be very little, pass --keep-incomplete",
                names(incomplete)
            ));
        }
        if causes.is_empty() {
            return Ok(());
        }
        Err(format!(
            "nothing was changed. Use a host that holds every group, or `raftctl restore` with the \
             backups of all hosts:\n{}",
            causes.join("\n")
        )
        .into())
    }
}

fn unless_damaged<T>(read: Result<Option<T>>) -> Result<Option<T>> {
    read.or_else(|error| if is_damage(&*error) { Ok(None) } else { Err(error) })
}

/// The host's replica of the directory and what it lists, unless it is absent, empty or damaged.
fn usable_directory<'a>(
    host: &HostDir,
    dir: &'a Path,
    address: Option<Address>,
) -> Result<Option<(Survivor<'a>, GroupList)>> {
    let read = host.log.contains(GroupId::DIRECTORY).then(|| host.directory()).transpose();
    match unless_damaged(read)? {
        Some((found, Some(list))) => Ok(Some((Survivor::new(dir, found, address)?, list))),
        _ => Ok(None),
    }
}

/// The host's replica of a group, unless it is absent, empty or damaged.
fn usable<'a>(host: &HostDir, dir: &'a Path, group: GroupId) -> Result<Option<Survivor<'a>>> {
    let read = || {
        let found = host.log.contains(group).then(|| host.store(group)?.read()).transpose()?;
        let found =
            found.filter(|it| it.membership.is_some() && it.state.identity.cluster.is_some());
        found.map(|found| Survivor::new(dir, found, Some(replica_address(host.id)))).transpose()
    };
    unless_damaged(read())
}

/// Whatever is left of the replica is kept as evidence.
fn discard(host: &HostDir, group: GroupId, me: Replica) -> Result<()> {
    if host.log.contains(group) {
        block_on(host.log.store(group).set_aside(Identity::new(me)))?;
    }
    Ok(block_on(host.log.remove(group))?)
}
