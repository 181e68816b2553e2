//! Makes a host's replicas follow the directory: starts those that it should have, deletes the others,
//! and starts again those that have stopped.
//!
//! It *reviews* a group whenever anything about that group changes, and works out afresh what is to be
//! done. So it does not matter how many changes it has missed.

use std::collections::{BTreeMap, BTreeSet};
use std::panic::resume_unwind;
use std::sync::Arc;

use raft_proto::GroupId;
use tokio::task::{JoinError, JoinSet};

use super::backoff::Backoff;
use super::launcher::{Launcher, Start};
use super::replicas::{Asked, Running, Slot, State};
use super::site::Site;
use super::turns::Turns;
use crate::hosted::Permit;
use crate::sync::lock;
use crate::{BoxError, Snapshot, StateMachine, StopReason};

pub(super) struct Supervisor<S: StateMachine> {
    site: Arc<Site<S>>,
    launcher: Arc<Launcher<S>>,
    turns: Turns,
    backoff: Backoff,
    jobs: JoinSet<Finished<S>>,
    /// The groups that have a job.
    busy: BTreeSet<GroupId>,
    imports: BTreeMap<GroupId, Snapshot>,
    /// The host has acted on a confirmed directory.
    is_confirmed: bool,
}

/// A job's group, and the replica that it has started, if it was to start one.
type Finished<S> = (GroupId, Result<Option<Running<S>>, BoxError>);

enum Step {
    /// There is no replica, and should be none.
    Forget,
    /// There is to be one, which cannot be made yet.
    Wait,
    Keep,
    Start(Start),
    Delete,
}

impl<S: StateMachine> Supervisor<S> {
    pub(super) fn new(launcher: Launcher<S>) -> Supervisor<S> {
        let mut supervisor = Supervisor {
            site: launcher.site.clone(),
            turns: Turns::default(),
            backoff: Backoff::new(launcher.config.raft.election_timeout),
            launcher: Arc::new(launcher),
            jobs: JoinSet::new(),
            busy: BTreeSet::new(),
            imports: BTreeMap::new(),
            is_confirmed: false,
        };
        let stored = supervisor.site.log.groups().into_iter().filter(|it| *it < GroupId::RESERVED);
        stored.for_each(|group| supervisor.review(group));
        supervisor
    }

    pub(super) async fn run(mut self) {
        let site = self.site.clone();
        // It is kept across turns of the loop, or it would lose its place in the line each time.
        let pace = || Box::pin(site.commons.budgets.starts.clone().acquire_owned());
        let mut turn = pace();
        loop {
            tokio::select! {
                biased;
                () = site.atlas.news() => self.on_directory_changed(),
                asked = site.replicas.asked() => self.on_asked(asked),
                groups = site.commons.ended() => groups.into_iter().for_each(|it| self.review(it)),
                Some(joined) = self.jobs.join_next() => self.on_finished(joined),
                group = self.backoff.next_due() => self.review(group),
                Ok(permit) = &mut turn, if !self.turns.is_empty() => {
                    turn = pace();
                    self.start_next(permit);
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
            self.backoff.forget(group);
            self.review(group);
        }
        self.turns.hurry(asked.awaited);
    }

    /// What the directory and the log call for.
    fn step(&self, group: GroupId) -> Step {
        let site = &self.site;
        let (known, me) = (site.atlas.known(), site.commons.roster.members().me);
        let (record, is_confirmed) = (known.directory.get(group).cloned(), known.is_confirmed);
        let is_unwanted = known.directory.is_unwanted(group, site.id);
        drop(known);

        let is_wanted = record.is_some() && !is_unwanted;
        let founding = record.as_ref().and_then(|record| record.founding.as_ref());
        let founder = founding.filter(|it| it.is_open_to(me)).map(|_| me);
        let lacks_state =
            record.as_ref().is_some_and(|it| it.imported) && !self.imports.contains_key(&group);
        let start = |founder| {
            let is_restart = self.backoff.has_failed(group);
            Step::Start(Start { record, founder, import: None, is_restart })
        };
        match site.log.contains(group) {
            true if is_confirmed && is_unwanted => Step::Delete,
            true if site.replicas.get(group).is_some() => Step::Keep,
            true => start(None),
            false if !is_wanted => Step::Forget,
            false if !is_confirmed || (founder.is_some() && lacks_state) => Step::Wait,
            false => start(founder),
        }
    }

    fn review(&mut self, group: GroupId) {
        if self.busy.contains(&group) {
            return;
        }
        if let Some(reason) = self.site.replicas.get(group).and_then(|it| it.why_ended()) {
            self.site.on_replica_stopped(group);
            let is_harmless = match &reason {
                StopReason::Storage(error) => error.is_corruption(),
                reason => matches!(reason, StopReason::Shutdown),
            };
            self.backoff.on_failed(group, is_harmless);
            self.set(group, Some(State::Failed(reason.to_string())));
        }
        match self.step(group) {
            Step::Forget => {
                self.imports.remove(&group);
                self.backoff.forget(group);
                self.set(group, None);
            }
            Step::Wait => self.ensure_slot(group),
            Step::Keep => self.keep(group),
            Step::Start(_) if self.backoff.must_wait(group) => {}
            Step::Start(_) => {
                self.ensure_slot(group);
                self.turns.join(group);
            }
            Step::Delete => {
                let (launcher, running) = (self.launcher.clone(), self.site.replicas.get(group));
                self.set(group, Some(State::Pending));
                self.begin(
                    group,
                    async move { launcher.delete(group, running).await.map(|()| None) },
                );
            }
        }
    }

    fn keep(&mut self, group: GroupId) {
        self.imports.remove(&group);
        let record = self.site.atlas.known().directory.get(group).cloned();
        // Only a leader acts on a move. The others find their placement when they next wake.
        if let Some((running, record)) = self.site.replicas.get(group).zip(record)
            && running.seat.set_placement(record.placement())
            && record.moving.is_some()
            && running.seat.standing().leader == Some(self.site.id)
        {
            running.wake();
        }
    }

    fn start_next(&mut self, pace: Permit) {
        self.turns.hurry(self.site.switchboard.take_missed());
        // If anything has changed while it waited, it has been reviewed for that.
        let Some(group) = self.turns.next().filter(|it| !self.busy.contains(it)) else { return };
        if let Step::Start(how) = self.step(group) {
            let (launcher, how) =
                (self.launcher.clone(), Start { import: self.imports.remove(&group), ..how });
            self.begin(group, async move { launcher.start(group, how, pace).await.map(Some) });
        }
    }

    fn begin(
        &mut self,
        group: GroupId,
        job: impl Future<Output = Result<Option<Running<S>>, BoxError>> + Send + 'static,
    ) {
        self.busy.insert(group);
        self.jobs.spawn(self.site.pausable(async move { (group, job.await) }));
    }

    fn on_finished(&mut self, joined: Result<Finished<S>, JoinError>) {
        let (group, outcome) = match joined.map_err(JoinError::try_into_panic) {
            Ok(finished) => finished,
            Err(Ok(panic)) => resume_unwind(panic),
            // The runtime is ending.
            Err(Err(_)) => return,
        };
        self.busy.remove(&group);
        match outcome {
            Ok(running) => {
                self.set(group, running.map(State::Running));
                self.review(group);
            }
            // It is reviewed when its wait is over, so that a deletion that fails does not spin.
            Err(error) => {
                tracing::error!(%group, "a replica could not be started or deleted: {error}");
                self.backoff.on_failed(group, false);
                self.set(group, Some(State::Failed(error.to_string())));
            }
        }
    }

    fn ensure_slot(&mut self, group: GroupId) {
        if !self.site.replicas.table().contains_key(&group) {
            self.set(group, Some(State::Pending));
        }
    }

    fn set(&mut self, group: GroupId, state: Option<State<S>>) {
        let was_awaited = self.site.replicas.table().get(&group).map(|slot| slot.is_awaited);
        if was_awaited.is_none() && state.is_none() {
            return;
        }
        let has_failed = matches!(state, Some(State::Failed(_)));
        let is_awaited = was_awaited.unwrap_or(!self.is_confirmed) && !has_failed;
        self.site.replicas.set(group, state.map(|state| Slot { state, is_awaited }));
        self.site.commons.note_change();
    }
}
