//! The calls that create, move and delete groups.

use std::collections::BTreeSet;

use raft_proto::{ClusterId, GroupId, NodeId};
use tokio::time::{Instant, sleep, timeout};

use super::beats::Presence;
use super::directory::{Command, Directory, Founding, Record, Rejection};
use super::placement::{self, Hosts};
use super::ranks::Ranks;
use super::replicas::State;
use super::{Host, HostConfig};
use crate::encoding::stack::Deep;
use crate::{Cause, Consistency, Error, Snapshot, StateMachine};

/// Who chooses a new group's hosts.
enum Choice {
    Hosts,
    Application(Vec<NodeId>),
    /// It begins on this host alone, which has its state.
    Import,
}

/// # Groups
///
/// These calls work on any host, and need a majority of the directory's voters. Each is safe to
/// repeat. If its future is dropped, it may still take effect.
impl<S: StateMachine> Host<S> {
    /// Creates a group, on hosts that are chosen for it, unless it exists. Its id is any number below
    /// [`GroupId::RESERVED`] that no deleted group has had.
    ///
    /// It returns once the directory has the group. The group's first calls wait for its first
    /// election. To create many groups quickly, make a few hundred of these calls at a time.
    pub async fn create(&self, group: impl Into<GroupId>) -> Result<(), Error> {
        self.create_as(group.into(), Choice::Hosts).await
    }

    /// Like [`create`](Self::create), but *pins* the group to these hosts: it stays on them until you
    /// move it, or drain one of them. The first of them that is up leads it. A group that exists stays
    /// where it is.
    pub async fn create_on(
        &self,
        group: impl Into<GroupId>,
        hosts: impl IntoIterator<Item: Into<NodeId>>,
    ) -> Result<(), Error> {
        self.create_as(group.into(), Choice::Application(distinct(hosts)?)).await
    }

    /// Creates a group from state that already exists. This host takes a
    /// [snapshot](StateMachine::snapshot) of `state`, and every replica restores that.
    ///
    /// The state comes with no sessions and no timers. If the group has been imported before, `state` is
    /// ignored.
    ///
    /// It returns once the group has all its replicas, or fails after
    /// [`operation_timeout`](crate::Config::operation_timeout). After a failure, repeat it on the same
    /// host. If that host has lost its data meanwhile, delete the group and import under another id.
    pub async fn import(&self, group: impl Into<GroupId>, state: S) -> Result<(), Error> {
        let (group, site, machine) = (group.into(), self.site(), Deep::new(state));
        if site.is_witness {
            return Err(Error::NotApplied(Cause::Witness));
        }
        let view =
            machine.snapshot().map_err(|error| refused(format!("the import failed: {error}")))?;
        // The view may need its state machine's files to stay open.
        let state = Snapshot::new(move |out| view.write_to(out).map(|()| drop(machine)));
        self.create_as(group, Choice::Import).await?;
        if !self.record(group).await.map_err(after_a_step)?.imported {
            return Err(refused(format!("group {group} exists, and was not imported")));
        }
        let failure = || match &site.replicas.table().get(&group)?.state {
            State::Failed(reason) => Some(reason.clone()),
            _ => None,
        };
        site.replicas.ask(|asked| drop(asked.imports.insert(group, state)));
        let is_whole = |directory: &Directory, record: &Record| {
            let open = site.hosts().into_keys().filter(|id| !directory.is_draining(*id));
            let possible = site.ranks().pick(open, record.replicas.unwrap_or(0));
            record.moving.is_none() && record.hosts.len() >= possible.len()
        };
        self.wait_for_record(group, is_whole).await.map_err(|error| match failure() {
            Some(reason) => unfinished(format!("the import failed: {reason}")),
            None => error,
        })
    }

    async fn create_as(&self, group: GroupId, choice: Choice) -> Result<(), Error> {
        if group >= GroupId::RESERVED {
            return Err(refused(format!("the ids from {} up are reserved", GroupId::RESERVED)));
        }
        let site = self.site();
        let deadline = Instant::now() + site.timing().request_timeout;
        // A read for each creation would double its cost, so one is made only where it may help.
        let mut is_fresh = false;
        loop {
            let error = match self.try_create(group, &choice).await {
                Err(error @ Error::NotApplied(Cause::Refused(_))) if is_fresh => return Err(error),
                Err(error @ Error::NotApplied(Cause::Refused(_) | Cause::Unavailable(_))) => error,
                outcome => return outcome,
            };
            if Instant::now() >= deadline {
                return Err(error);
            } else if is_fresh {
                sleep(site.timing().tick_interval()).await;
            }
            site.atlas.refresh(Consistency::Linearizable).await?;
            is_fresh = true;
        }
    }

    async fn try_create(&self, group: GroupId, choice: &Choice) -> Result<(), Error> {
        let (site, config, hosts) = (self.site(), self.site().config(), self.site().hosts());
        let members = site.commons.roster.members();
        let ranks = Ranks::new(members.membership.clone());
        let (chosen, replicas) = {
            let known = site.atlas.known();
            match choice {
                // The directory may have more hosts than this host has heard of.
                _ if !known.is_confirmed => {
                    return Err(unavailable("the directory has no leader".into()));
                }
                // It may have been deleted since, which the directory will say.
                _ if known.directory.get(group).is_some() => (None, None),
                Choice::Hosts => (
                    Some(placement::choose(group, &known.directory, &hosts, &ranks, config)),
                    Some(config.replicas),
                ),
                Choice::Application(named) => (Some(named.clone()), None),
                Choice::Import => (Some(vec![site.id]), Some(config.replicas)),
            }
        };
        let Some(chosen) = chosen else { return self.record(group).await.map(drop) };
        let chosen = witnesses_last(chosen, &ranks)?;
        check_hosts(&chosen, &hosts)?;
        let cluster = site.atlas.node().shared().random();
        let witnesses = chosen.iter().copied().filter(|id| ranks.is_witness(*id)).collect();
        let voters = chosen.iter().filter_map(|id| members.membership.replica(*id)).collect();
        let founding = Founding {
            voters,
            witnesses,
            app_version: members.app_version(),
            ..Founding::default()
        };
        let record = Record::new(ClusterId(cluster), founding, replicas);
        let record = if matches!(choice, Choice::Import) { record.importing() } else { record };
        let command = Command::Create { group, record, limit: config.max_replicas };
        self.command(command).await?.map_err(|it| explain(it, group))
    }

    /// Every group that exists, in order. Dropping the future has no effect.
    pub async fn groups(&self) -> Result<Vec<GroupId>, Error> {
        let atlas = &self.site().atlas;
        atlas.refresh(Consistency::Linearizable).await?;
        Ok(atlas.known().directory.groups().map(|(group, _)| group).collect())
    }

    /// Moves a group to these hosts, and pins it there as [`create_on`](Self::create_on) does. It serves
    /// throughout, and then has as many replicas as you have named hosts. If it is on them already, this
    /// only sets their order.
    ///
    /// It returns once the group has arrived. After
    /// [`operation_timeout`](crate::Config::operation_timeout) it fails, and the move goes on.
    pub async fn move_group(
        &self,
        group: impl Into<GroupId>,
        hosts: impl IntoIterator<Item: Into<NodeId>>,
    ) -> Result<(), Error> {
        let group = group.into();
        let to = self.place(group, Some(distinct(hosts)?)).await?;
        self.wait_for_record(group, |_, record| record.moving.is_none()).await?;
        let record = self.site().atlas.known().directory.get(group).cloned();
        match record.is_some_and(|record| record.hosts == to) {
            true => Ok(()),
            false => Err(unfinished(format!("group {group} was sent elsewhere meanwhile"))),
        }
    }

    /// Lets the hosts move a pinned group again. It keeps its number of replicas.
    pub async fn unpin(&self, group: impl Into<GroupId>) -> Result<(), Error> {
        self.place(group.into(), None).await.map(drop)
    }

    /// Pins a group to these hosts, or with none, unpins it. Returns its hosts, in their order.
    async fn place(&self, group: GroupId, pin: Option<Vec<NodeId>>) -> Result<Vec<NodeId>, Error> {
        let site = self.site();
        let deadline = Instant::now() + site.timing().request_timeout;
        loop {
            let record = self.record(group).await?;
            if record.awaits_import() {
                return Err(refused(format!("group {group} is still being imported")));
            }
            let to = match &pin {
                Some(hosts) => {
                    let hosts = witnesses_last(hosts.clone(), &site.ranks())?;
                    check_members(&hosts, &site.hosts()).map(|()| hosts)?
                }
                None => record.target().to_vec(),
            };
            let replicas = pin.is_none().then(|| record.replicas.unwrap_or(to.len()));
            let (revision, limit) = (record.revision, site.config().max_replicas);
            let place = Command::Place { group, revision, to: to.clone(), replicas, limit };
            match self.command(place).await? {
                Err(Rejection::Outdated) if Instant::now() < deadline => {}
                outcome => return outcome.map(|()| to).map_err(|it| explain(it, group)),
            }
        }
    }

    /// Deletes a group and its data, for good. Its id cannot be used again.
    ///
    /// It returns once the directory has the deletion. Each host then stops its replica as it learns
    /// of that, so one that is cut off from the directory may serve the group for a while yet.
    pub async fn delete(&self, group: impl Into<GroupId>) -> Result<(), Error> {
        let group = group.into();
        self.command(Command::Delete(group)).await?.map_err(|it| explain(it, group))
    }

    /// Proposes to the directory, and has this host's copy show the outcome.
    pub(super) async fn command(&self, command: Command) -> Result<Result<(), Rejection>, Error> {
        let atlas = &self.site().atlas;
        let outcome = atlas.node().propose(command).await?;
        let _ = atlas.refresh(Consistency::Stale).await;
        Ok(outcome)
    }

    /// The group's record as it is now.
    async fn record(&self, group: GroupId) -> Result<std::sync::Arc<Record>, Error> {
        let atlas = &self.site().atlas;
        atlas.refresh(Consistency::Linearizable).await?;
        let record = atlas.known().directory.get(group).cloned();
        record.ok_or(Error::NotApplied(Cause::NoSuchGroup(group)))
    }

    async fn wait_for_record(
        &self,
        group: GroupId,
        is_done: impl Fn(&Directory, &Record) -> bool,
    ) -> Result<(), Error> {
        let done = |directory: &Directory| match directory.get(group) {
            Some(record) => is_done(directory, record).then_some(Ok(())),
            None => Some(Err(unfinished(format!("group {group} was deleted meanwhile")))),
        };
        let late = || {
            format!(
                "group {group} is still on its way; a majority of its hosts, and each new one, must be running"
            )
        };
        self.wait_for_directory(done, late).await?
    }

    /// Waits until `find` gives something, for an operation's time at most.
    pub(super) async fn wait_for_directory<T>(
        &self,
        find: impl FnMut(&Directory) -> Option<T>,
        why_late: impl FnOnce() -> String,
    ) -> Result<T, Error> {
        let site = self.site();
        tokio::select! {
            biased;
            found = timeout(site.timing().operation_timeout, site.atlas.wait_for(find)) => {
                found.map_err(|_| unfinished(why_late()))
            }
            reason = self.stopped() => Err(Error::OutcomeUnknown(Cause::Stopped(reason))),
        }
    }
}

fn distinct(hosts: impl IntoIterator<Item: Into<NodeId>>) -> Result<Vec<NodeId>, Error> {
    let (hosts, most) =
        (Vec::from_iter(hosts.into_iter().map(Into::into)), HostConfig::MAX_REPLICAS);
    match (1..=most).contains(&hosts.len()) && BTreeSet::from_iter(&hosts).len() == hosts.len() {
        true => Ok(hosts),
        false => Err(refused(format!("name between 1 and {most} hosts, each once"))),
    }
}

/// A witness cannot lead, and a group needs a replica that can.
fn witnesses_last(mut hosts: Vec<NodeId>, ranks: &Ranks) -> Result<Vec<NodeId>, Error> {
    hosts.sort_by_key(|id| ranks.is_witness(*id));
    match hosts.first().is_some_and(|id| !ranks.is_witness(*id)) {
        true => Ok(hosts),
        false => Err(refused("a group needs a host that is no witness".into())),
    }
}

fn check_members(named: &[NodeId], hosts: &Hosts) -> Result<(), Error> {
    let stranger = named.iter().find(|id| !hosts.contains_key(id));
    stranger.map_or(Ok(()), |id| Err(refused(format!("there is no host {id}"))))
}

/// A founder that has lost its disk unnoticed never founds, so a majority must be known to be there.
fn check_hosts(founders: &[NodeId], hosts: &Hosts) -> Result<(), Error> {
    check_members(founders, hosts)?;
    let absent = Vec::from_iter(founders.iter().filter(|id| hosts[id] < Presence::New));
    match absent.len() * 2 < founders.len() {
        true => Ok(()),
        false => Err(unavailable(format!(
            "a new group needs a majority of its hosts {founders:?}, and {absent:?} are down, \
             stopping or being healed"
        ))),
    }
}

fn explain(rejection: Rejection, group: GroupId) -> Error {
    match rejection {
        Rejection::NoSuchGroup => Error::NotApplied(Cause::NoSuchGroup(group)),
        Rejection::Deleted => {
            refused(format!("group {group} was deleted, and its id cannot be used again"))
        }
        Rejection::Outdated => unavailable(format!("group {group} keeps being changed by others")),
        Rejection::Full(id) => refused(format!(
            "host {id} is full; add a host, delete a group, or raise `max_replicas`"
        )),
        Rejection::Draining(id) => refused(format!("host {id} is being drained")),
    }
}

pub(super) fn refused(reason: String) -> Error {
    Error::NotApplied(Cause::Refused(reason))
}

pub(super) fn unavailable(reason: String) -> Error {
    Error::NotApplied(Cause::Unavailable(reason))
}

/// A call that fails after it has changed something can no longer say that it had no effect.
pub(super) fn after_a_step(error: Error) -> Error {
    match error {
        Error::NotApplied(Cause::Stopped(reason)) => Error::OutcomeUnknown(Cause::Stopped(reason)),
        Error::NotApplied(cause) => unfinished(cause.to_string()),
        unknown => unknown,
    }
}

pub(super) fn unfinished(reason: String) -> Error {
    Error::OutcomeUnknown(Cause::Unfinished(reason))
}
