//! Makes a cluster of one host from a survivor.
//!
//! Each group is recovered as a lone node is, into a new cluster. The directory records each group's
//! cluster, so it must be replaced too. That is why one group cannot be recovered while the other hosts
//! run on, and why the survivor must hold them all.

use std::collections::BTreeMap;
use std::path::Path;

use futures::executor::block_on;
use raft_actor::stored::replica_address;
use raft_proto::{Address, ClusterId, GroupId, LogId, Replica};
use raft_storage::{GroupList, HostLog, Identity, ListedGroup, LogState, Rebuild};

use super::{BATCH, HostDir, NEXT_STEPS, name, some_of};
use crate::console::{Progress, confirm, say};
use crate::directory::Directory;
use crate::error::{Result, is_damage};
use crate::rebuild::{Rewrite, Survivor, random};

/// A stopped host whose replicas can be carried over into a new cluster.
pub(crate) struct HostSurvivor<'a> {
    dir: &'a Path,
    directory: Survivor<'a>,
    list: GroupList,
    groups: BTreeMap<GroupId, Survivor<'a>>,
    /// The groups of which it has no usable replica.
    missing: Vec<GroupId>,
}

impl<'a> HostSurvivor<'a> {
    /// With no `address`, the host keeps the one that it has.
    pub(crate) fn new(dir: &'a Path, address: Option<Address>, drop_missing: bool) -> Result<Self> {
        let host = HostDir::read_only(dir, Some(Rebuild::Recover))?;
        let (found, list) = host.directory()?;
        let unknown = || format!("{} holds no list of groups; use another host", dir.display());
        let mut list = list.ok_or_else(unknown)?;
        // A host acts on an entry of the directory before its own write of that entry ends.
        let replicas = list.groups.values().map(|it| it.replicas).max().unwrap_or(1);
        let unlisted = ListedGroup { cluster: list.cluster, replicas, is_importing: false };
        for group in host.log.groups() {
            if group < GroupId::RESERVED && !list.deleted.contains(&group) {
                list.groups.entry(group).or_insert(unlisted);
            }
        }

        let (mut groups, mut missing) = (BTreeMap::new(), Vec::new());
        let mut progress = Progress::new("reading the groups", list.groups.len() as u64);
        for &group in list.groups.keys() {
            match usable(&host, dir, group)? {
                Some(survivor) => drop(groups.insert(group, survivor)),
                None => missing.push(group),
            }
            progress.add(1);
        }
        if !missing.is_empty() && !drop_missing {
            return Err(format!(
                "nothing was changed: host {} has no usable replica of group {}. Use a host that \
                 holds every group, or `raftctl restore` with the backups of all hosts. To go on \
                 without these groups, and lose their data, pass --drop-missing",
                host.id,
                some_of(&missing)
            )
            .into());
        }
        list.groups.retain(|group, _| groups.contains_key(group));
        Ok(HostSurvivor {
            dir,
            directory: Survivor::new(dir, found, address)?,
            list,
            groups,
            missing,
        })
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

        let old = self.directory.state();
        let me = old.identity.replica;
        let host = HostDir::open(HostLog::new(self.dir), me.id, Some(Rebuild::Recover))?;
        let read = self.groups.iter().map(|(group, it)| (*group, it.state()));
        for (group, state) in read.chain([(GroupId::DIRECTORY, old)]) {
            if block_on(host.log.store(group).load())? != Some(state) {
                return Err(
                    "nothing was changed: the directory has been written to since it was read"
                        .into(),
                );
            }
        }
        host.log.mark(Some(Rebuild::Recover))?;
        self.missing.iter().try_for_each(|group| discard(&host, *group, me))?;

        self.list.cluster = ClusterId(random());
        self.list.groups.values_mut().for_each(|listed| listed.cluster = ClusterId(random()));
        let list = &self.list;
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
        let LogState { hard_state, last, .. } = old;
        let (last, parent) =
            (LogId::new(hard_state.term.next(), last + 1), self.directory.parent());
        host.write_directory(list, (me, self.directory.address()), last, parent)?;
        // Last, since a second run would take another command out.
        host.write(rewritten)?;
        host.log.mark(None)?;
        say(&format!("Made cluster {}. {NEXT_STEPS}", list.cluster))
    }

    fn plan(&self, rewrite: Option<&(GroupId, Rewrite)>) -> String {
        let (me, address) = (self.directory.state().identity.replica.id, self.directory.address());
        let mut changes = String::new();
        if !self.missing.is_empty() {
            changes += &format!("It DROPS group {}, with all its data.\n", some_of(&self.missing));
        }
        if let Some((group, rewrite)) = rewrite {
            changes += &format!("In group {group}:\n{}\n", rewrite.summary.join("\n"));
        }
        format!(
            "This turns {} into a NEW cluster, whose only host is {me} at {address:?}.\n\
             It keeps this host's replicas of {} groups of cluster {}, and commits the entries not \
             known to be committed. No group stays pinned.\n\
             {changes}\
             Acknowledged writes that this host never received are LOST, in every group.\n\
             The other hosts cannot join with their present data, and must be kept away from \
             clients.\n\
             If a state machine keeps files of its own, and they are ahead of its log, its replica \
             will refuse to start. Move them away, and they are rebuilt from the log.",
            self.dir.display(),
            self.groups.len(),
            self.list.cluster,
        )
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
    read().or_else(|error| if is_damage(&*error) { Ok(None) } else { Err(error) })
}

/// Whatever is left of the replica is kept as evidence.
fn discard(host: &HostDir, group: GroupId, me: Replica) -> Result<()> {
    if host.log.contains(group) {
        block_on(host.log.store(group).set_aside(Identity::new(me)))?;
    }
    Ok(block_on(host.log.remove(group))?)
}
