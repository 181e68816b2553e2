//! Makes a host's replicas follow the directory: starts those that it should have, deletes the others,
//! and starts again those that have stopped.
//!
//! It *reviews* a group whenever anything about that group changes, and works out afresh what is to be
//! done. So it does not matter how many changes it has missed.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use raft_proto::GroupId;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::launcher::{Launcher, Start};
use super::replicas::{Asked, Running, Slot, State};
use super::site::Site;
use crate::hosted::Permit;
use crate::sync::lock;
use crate::{BoxError, Snapshot, StateMachine, StopReason};

/// A replica that keeps failing waits twice as long each time, up to so many election timeouts. One
/// that has run for that long starts afresh.
const MAX_BACKOFF_TIMEOUTS: u32 = 256;

pub(super) struct Supervisor<S: StateMachine> {
    site: Arc<Site<S>>,
    launcher: Arc<Launcher<S>>,
    /// The groups that need a job, in the order of their turns. One that is no longer in `queued` has
    /// had its turn early.
    queue: VecDeque<GroupId>,
    queued: BTreeSet<GroupId>,
    /// Those among them that a caller or a peer is waiting for.
    urgent: BTreeSet<GroupId>,
    jobs: JoinSet<Finished<S>>,
    /// The groups that have a job.
    busy: BTreeSet<GroupId>,
    imports: BTreeMap<GroupId, Snapshot>,
    /// For each replica that has failed: how often in a row, and when it is next tried.
    failures: BTreeMap<GroupId, (u32, Instant)>,
    retries: BTreeSet<(Instant, GroupId)>,
    /// The host has acted on a confirmed directory.
    is_confirmed: bool,
}

/// A job's group, and the replica that it has started, if it was to start one.
type Finished<S> = (GroupId, Result<Option<Running<S>>, BoxError>);

enum Step {
    /// There is no replica, and should be none.
    Forget,
    /// It runs, or cannot be started yet.
    Keep,
    Start(Start),
    Delete,
}

impl<S: StateMachine> Supervisor<S> {
    pub(super) fn new(launcher: Launcher<S>) -> Supervisor<S> {
        let mut supervisor = Supervisor {
            site: launcher.site.clone(),
            launcher: Arc::new(launcher),
            queue: VecDeque::new(),
            queued: BTreeSet::new(),
            urgent: BTreeSet::new(),
            jobs: JoinSet::new(),
            busy: BTreeSet::new(),
            imports: BTreeMap::new(),
            failures: BTreeMap::new(),
            retries: BTreeSet::new(),
            is_confirmed: false,
        };
        let stored = supervisor.site.log.groups().into_iter().filter(|it| *it < GroupId::RESERVED);
        stored.for_each(|group| supervisor.review(group));
        supervisor
    }

    pub(super) async fn run(mut self) {
        let site = self.site.clone();
        // It is kept across turns of the loop, or it would lose its place in the line each time.
        let pace = || Box::pin(site.commons.budgets.pace.clone().acquire_owned());
        let mut turn = pace();
        loop {
            let retry_at = self.retries.first().map(|(at, _)| *at);
            tokio::select! {
                biased;
                () = site.atlas.news() => self.on_directory_changed(),
                asked = site.replicas.asked() => self.on_asked(asked),
                groups = site.commons.ended() => groups.into_iter().for_each(|it| self.review(it)),
                Some(joined) = self.jobs.join_next() => match joined {
                    Ok(finished) => self.on_finished(finished),
                    Err(error) => error.try_into_panic().into_iter().for_each(|it| std::panic::resume_unwind(it)),
                },
                () = sleep_until(retry_at.unwrap_or_else(Instant::now)), if retry_at.is_some() => {
                    self.retries.pop_first().into_iter().for_each(|(_, group)| self.review(group));
                }
                Ok(permit) = &mut turn, if !self.queued.is_empty() => {
                    turn = pace();
                    self.begin_next(permit);
                }
            }
        }
    }

    fn on_directory_changed(&mut self) {
        let mut known = self.site.atlas.known();
        let (mut groups, revision) = (known.take_changed(), known.directory.revision());
        let is_confirmed = known.is_confirmed;
        if is_confirmed && !self.is_confirmed {
            groups.extend(known.directory.groups().map(|(group, _)| group));
            groups.extend(self.site.replicas.table().keys());
        }
        drop(known);
        groups.into_iter().for_each(|group| self.review(group));
        self.is_confirmed = is_confirmed;
        *lock(&self.site.followed) = is_confirmed.then_some(revision);
        self.site.commons.note_change();
    }

    fn on_asked(&mut self, asked: Asked) {
        for (group, state) in asked.imports {
            self.imports.insert(group, state);
            self.failures.remove(&group);
            self.review(group);
        }
        self.urgent.extend(asked.awaited);
    }

    /// What the directory and the log call for.
    fn step(&self, group: GroupId) -> Step {
        let site = &self.site;
        let (known, me) = (site.atlas.known(), site.commons.roster.members().me);
        let (record, is_confirmed) = (known.directory.get(group).cloned(), known.is_confirmed);
        let is_held = record.as_ref().is_some_and(|record| record.is_held_by(site.id));
        // The data of a group that the directory has never heard of is left alone.
        let is_unwanted = known.directory.is_deleted(group) || (record.is_some() && !is_held);
        drop(known);

        let founding = record.as_ref().and_then(|record| record.founding.as_ref());
        let founder = founding.filter(|it| it.voters.contains(&me)).map(|_| me);
        let lacks_state =
            record.as_ref().is_some_and(|it| it.imported) && !self.imports.contains_key(&group);
        let start = |founder| {
            let is_restart = self.failures.contains_key(&group);
            Step::Start(Start { record, founder, import: None, is_restart })
        };
        match site.log.contains(group) {
            true if is_confirmed && is_unwanted => Step::Delete,
            true if site.replicas.get(group).is_some() => Step::Keep,
            true => start(None),
            false if !is_held => Step::Forget,
            false if !is_confirmed || (founder.is_some() && lacks_state) => Step::Keep,
            false => start(founder),
        }
    }

    fn review(&mut self, group: GroupId) {
        if self.busy.contains(&group) {
            return;
        }
        let stop = |it: Running<S>| {
            it.node.shared().ended.initialized().then(|| it.node.status().stopped)?
        };
        if let Some(reason) = self.site.replicas.get(group).and_then(stop) {
            self.site.on_replica_stopped(group);
            let is_harmless = match &reason {
                StopReason::Storage(error) => error.is_corruption(),
                reason => matches!(reason, StopReason::Shutdown),
            };
            self.on_failed(group, reason.to_string(), is_harmless);
        }
        match self.step(group) {
            Step::Forget => {
                self.imports.remove(&group);
                self.failures.remove(&group);
                self.set(group, None);
            }
            Step::Keep => self.keep(group),
            Step::Start(_) if self.is_resting(group) => {}
            Step::Start(_) | Step::Delete => {
                if !self.site.replicas.table().contains_key(&group) {
                    self.set(group, Some(State::Pending));
                }
                self.queue.extend(self.queued.insert(group).then_some(group));
            }
        }
    }

    fn keep(&mut self, group: GroupId) {
        let record = self.site.atlas.known().directory.get(group).cloned();
        let Some(running) = self.site.replicas.get(group) else {
            let has_slot = self.site.replicas.table().contains_key(&group);
            return if !has_slot {
                self.set(group, Some(State::Pending))
            };
        };
        self.imports.remove(&group);
        let Some(record) = record else { return };
        // Only a leader acts on a move. The others find their placement when they next wake.
        if running.seat.set_placement(record.placement())
            && record.moving.is_some()
            && running.seat.standing().leader == Some(self.site.id)
        {
            running.wake();
        }
    }

    fn is_resting(&self, group: GroupId) -> bool {
        self.failures.get(&group).is_some_and(|(_, retry_at)| Instant::now() < *retry_at)
    }

    fn begin_next(&mut self, pace: Permit) {
        self.urgent.append(&mut self.site.switchboard.take_missed());
        let mut turns =
            std::iter::from_fn(|| self.urgent.pop_first().or_else(|| self.queue.pop_front()));
        let Some(group) = turns.find(|group| self.queued.remove(group)) else { return };
        if self.queued.is_empty() {
            self.queue = VecDeque::new();
        }
        let launcher = self.launcher.clone();
        match self.step(group) {
            Step::Start(mut how) => {
                how.import = self.imports.remove(&group);
                let job = async move { (group, launcher.start(group, how, pace).await.map(Some)) };
                self.jobs.spawn(self.site.pausable(job));
            }
            Step::Delete => {
                let running = self.site.replicas.get(group);
                self.set(group, Some(State::Pending));
                self.jobs.spawn(self.site.pausable(async move {
                    let (_pace, deleted) = (pace, launcher.delete(group, running).await);
                    (group, deleted.map(|()| None))
                }));
            }
            Step::Forget | Step::Keep => return self.review(group),
        }
        self.busy.insert(group);
    }

    fn on_finished(&mut self, (group, outcome): Finished<S>) {
        self.busy.remove(&group);
        match outcome {
            Ok(running) => self.set(group, running.map(State::Running)),
            Err(error) => {
                tracing::error!(%group, "a replica could not be started or deleted: {error}");
                // It is reviewed when its time comes, so that a failing deletion does not spin.
                return self.on_failed(group, error.to_string(), false);
            }
        }
        self.review(group);
    }

    /// If the cause `is_harmless`, a start mends it, so the first comes at once.
    fn on_failed(&mut self, group: GroupId, reason: String, is_harmless: bool) {
        let (timeout, now) = (self.launcher.config.raft.election_timeout, Instant::now());
        let is_recent = |(_, at): &&(u32, Instant)| now < *at + timeout * MAX_BACKOFF_TIMEOUTS;
        let count = self.failures.get(&group).filter(is_recent).map_or(0, |(count, _)| count + 1);
        let wait = match count {
            0 if is_harmless => Duration::ZERO,
            count => timeout * 2u32.saturating_pow(count).min(MAX_BACKOFF_TIMEOUTS),
        };
        self.failures.insert(group, (count, now + wait));
        self.retries.insert((now + wait, group));
        self.set(group, Some(State::Failed(reason)));
    }

    fn set(&mut self, group: GroupId, state: Option<State<S>>) {
        if state.is_none() && !self.site.replicas.table().contains_key(&group) {
            return;
        }
        let _replaced = self.site.replicas.change(|table| {
            let before = table.remove(&group);
            let is_original = before.as_ref().map_or(!self.is_confirmed, |slot| slot.is_original);
            table.extend(state.map(|state| (group, Slot { state, is_original })));
            before
        });
        self.site.commons.note_change();
    }
}
