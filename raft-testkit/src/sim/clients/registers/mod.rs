//! The workload that tests the library itself: clients that swap and read registers in every mode.

mod audit;
mod history;
mod ledger;
mod machine;
mod order;
mod pipeline;
mod timers;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::future::join_all;
use raft_actor::{
    Cause, Consistency, Error, Index, Leadership, Node, SessionId, StateMachine, Update,
};
use tokio::time::timeout;

use self::audit::Audit;
use self::history::Call;
use self::ledger::{KEYS, Ledger, State, Swapped};
use self::machine::{Command, Files, Swap};
pub(crate) use self::machine::{FAILURE, Machine};
use self::timers::TimerOrder;
use super::upgrades::Proposal;
use crate::sim::fleet::{Fleet, Import, StateLoss, Workload};
use crate::sim::host::process::Process;
use crate::sim::tally::Counter;
use crate::sim::util::{Check, ensure, lock, sleep};
use crate::sim::world::World;

/// How many of a session's highest sequence numbers keep their answers.
const SESSION_WINDOW: u64 = 32;

pub(crate) struct Registers {
    world: Arc<World>,
    ledger: Arc<Mutex<Ledger>>,
    audit: Arc<Mutex<Audit>>,
    files: Mutex<BTreeMap<u64, Arc<Mutex<Files>>>>,
    clients: Mutex<Clients>,
}

#[derive(Default)]
struct Clients {
    /// Orders calls and returns, even within one millisecond. It also names each write.
    clock: i64,
    history: Vec<Call>,
    /// Each with the last sequence number used.
    sessions: Vec<(SessionId, u64)>,
    sessions_asked_for: u32,
    /// The key and value of each write in a session that has been acknowledged.
    acknowledged: BTreeMap<(SessionId, u64), (usize, u64)>,
    /// The clock at the recovery, if there was one. The history starts anew there.
    recovered_at: u64,
    /// The last state that the watch on each host has given.
    watched: BTreeMap<u64, State>,
}

/// A write from its first try to its last.
struct Write {
    swap: Swap,
    /// The first try. The cluster's version may rise before a later one, and never falls.
    proposal: Proposal,
    answer: Option<(i64, u64)>,
    /// Some try has not been refused.
    possible: bool,
}

impl Write {
    fn command(&self) -> Command {
        Command::Swap(self.swap.clone())
    }
}

impl Registers {
    /// With `imports`, the first state is that of [`imported`](Self::imported).
    pub(crate) fn new(world: &Arc<World>, imports: bool) -> Registers {
        let ledger = if imports { Ledger::after_import() } else { Ledger::default() };
        Registers {
            world: world.clone(),
            ledger: Arc::new(Mutex::new(ledger)),
            audit: Arc::default(),
            files: Mutex::default(),
            clients: Mutex::default(),
        }
    }

    /// Makes the state to import, as often as it is called.
    pub(crate) fn imported(&self, process: &Arc<Process>) -> impl Fn() -> Machine + use<> {
        let (ledger, audit) = (self.ledger.clone(), self.audit.clone());
        let (world, process) = (self.world.clone(), process.clone());
        move || Machine {
            state: State::imported(),
            files: None,
            ledger: ledger.clone(),
            audit: audit.clone(),
            world: world.clone(),
            process: process.clone(),
        }
    }

    pub(crate) fn has_timer(&self) -> bool {
        lock(&self.ledger).latest().timers.any_is_set()
    }

    /// Whether the watch on `host`, if there is one, has given the latest state.
    pub(crate) fn has_watched_all(&self, host: u64) -> bool {
        lock(&self.clients).watched.get(&host).is_none_or(|it| *it == lock(&self.ledger).latest())
    }

    /// Whether the state machine on `host` has files of its own, with anything in them.
    pub(crate) fn has_files(&self, host: u64) -> bool {
        lock(&self.files).get(&host).is_some_and(|files| !lock(files).latest.bookmark.is_empty())
    }

    /// One client's call, through `node` at first. `other` gives a node for a retry.
    pub(crate) async fn call_through(
        &self,
        node: Node<Machine>,
        other: impl Fn() -> Option<Node<Machine>>,
        leadership: Option<Leadership<Machine>>,
    ) {
        let (world, leases) = (&self.world, self.world.plan.config.raft.lease_reads);
        match world.draw(..25) {
            0..6 => _ = self.write(&node, false).await,
            23.. => self.write_in_a_pipeline(&node).await,
            21.. if let Some(term) = leadership => self.write_in_term(&term).await,
            6 => self.write_impatiently(&node).await,
            7..11 => self.write_in_session(node, other).await,
            11 => _ = self.read(&node, Consistency::Stale).await,
            12 => _ = self.read(&node, Consistency::Lease).await,
            13..18 if leases => _ = self.read(&node, Consistency::Lease).await,
            20 => self.repeat_old_writes(&node).await,
            // One read that needs a quorum would hold up all later ones on a leader that is cut off.
            _ if leases && world.burst().is_some() => {
                _ = self.read(&node, Consistency::Lease).await
            }
            _ => _ = self.read(&node, Consistency::Linearizable).await,
        }
    }

    fn tick(&self) -> i64 {
        let mut clients = lock(&self.clients);
        clients.clock += 1;
        clients.clock
    }

    async fn bounded<T>(&self, call: impl Future<Output = T>) -> T {
        self.world.bounded(self.world.plan.config.request_timeout, call).await
    }

    /// A plain one is as small as can be, sets no timer and needs no version.
    fn begin_write(&self, plain: bool) -> Write {
        let (world, value) = (&self.world, self.tick() as u64);
        let mut swap = Swap { key: world.draw(..KEYS as u64) as usize, value, ..Swap::default() };
        if !plain {
            swap.padding = " ".repeat((world.draw(..500) >> world.draw(..8)) as usize);
            if world.plan.uses_time && world.one_in(4) {
                swap.timer = Some(TimerOrder::draw(world, value));
            }
            if world.one_in(8) {
                swap.needs = world.draw(1..=Machine::APP_VERSION.into()) as u32;
            }
        }
        Write { proposal: Proposal::begin(world, swap.needs), swap, answer: None, possible: false }
    }

    /// Makes one try. A write that needs a version may first have to wait for it.
    async fn attempt(
        &self,
        write: &mut Write,
        call: impl Future<Output = Result<Swapped, Error>>,
    ) -> Result<Swapped, Error> {
        let steps = if write.swap.needs > 0 { 2 } else { 1 };
        let outcome =
            self.world.bounded(self.world.plan.config.request_timeout * steps, call).await;
        if let Err(error) = &outcome {
            write.proposal.on_error(&self.world, error);
        }
        self.on_outcome(write, outcome.as_ref());
        outcome
    }

    fn on_outcome(&self, write: &mut Write, outcome: Result<&Swapped, &Error>) {
        let Swap { key, value, .. } = write.swap;
        tracing::debug!("write {value} ends: {outcome:?}");
        write.possible |= !matches!(outcome, Err(Error::NotApplied(_)));
        if let Ok(answer) = outcome {
            write.answer.get_or_insert((self.tick(), answer.previous));
            self.world.check(lock(&self.ledger).on_acknowledged(key, value, *answer));
            self.world.journal.trace(&[value, answer.previous]);
        }
    }

    fn end_write(&self, Write { swap, answer, possible, .. }: Write) -> bool {
        let Swap { key, value, .. } = swap;
        if possible {
            self.world.count(if answer.is_some() {
                Counter::Write
            } else {
                Counter::UnknownOutcome
            });
            let call = Call { key, began: value as i64, writes: Some(value), answer };
            lock(&self.clients).history.push(call);
        } else {
            self.world.count(Counter::Refusal);
            self.world.check(lock(&self.ledger).on_refused(value));
        }
        answer.is_some()
    }

    pub(crate) async fn write(&self, node: &Node<Machine>, plain: bool) -> bool {
        let mut write = self.begin_write(plain);
        let call = node.propose(write.command());
        let _ = self.attempt(&mut write, call).await;
        self.end_write(write)
    }

    async fn write_in_term(&self, leadership: &Leadership<Machine>) {
        let mut write = self.begin_write(false);
        write.swap.term = Some(leadership.term());
        let call = leadership.propose(write.command());
        if self.attempt(&mut write, call).await.is_ok() {
            self.world.count(Counter::BoundWrite);
        }
        self.end_write(write);
    }

    async fn write_impatiently(&self, node: &Node<Machine>) {
        let mut write = self.begin_write(false);
        let (patience, call) = (self.world.draw(..30), node.propose(write.command()));
        if timeout(Duration::from_millis(patience), self.attempt(&mut write, call)).await.is_err() {
            self.world.count(Counter::DroppedCall);
            write.possible = true;
        }
        self.end_write(write);
    }

    async fn open_session(&self, node: &Node<Machine>) {
        lock(&self.clients).sessions_asked_for += 1;
        if let Ok(session) = self.bounded(node.open_session()).await {
            lock(&self.clients).sessions.push((session, 0));
        }
    }

    /// Tries through one node after another, also after a success, as if its answer had been lost.
    async fn write_in_session(
        &self,
        mut node: Node<Machine>,
        other: impl Fn() -> Option<Node<Machine>>,
    ) {
        let world = &self.world;
        // One session is used most, so that its numbers outgrow the window.
        let at = world.draw(..6).saturating_sub(3) as usize;
        let next = lock(&self.clients).sessions.get_mut(at).map(|(session, used)| {
            *used += 1;
            (*session, *used)
        });
        let Some((session, sequence)) = next else { return self.open_session(&node).await };
        let mut write = self.begin_write(false);
        for _ in 0..3 {
            let repeats = lock(&self.ledger).is_applied(write.swap.value);
            let call = node.propose_once(session, sequence, write.command());
            let outcome = self.attempt(&mut write, call).await;
            match outcome.as_ref().map_err(Error::cause) {
                Ok(_) if repeats => world.count(Counter::SessionRepeat),
                Err(Cause::AnswerForgotten) => self.on_forgotten(session, sequence),
                Err(Cause::UnknownSession) => {
                    self.on_unknown_session(session);
                    break;
                }
                _ => {}
            }
            if world.is_calm() || (outcome.is_ok() && !world.one_in(3)) {
                break;
            }
            sleep(world.draw(..1000) >> world.draw(..8)).await;
            node = other().unwrap_or(node);
        }
        if write.answer.is_some() {
            let Swap { key, value, .. } = write.swap;
            lock(&self.clients).acknowledged.insert((session, sequence), (key, value));
        }
        self.end_write(write);
    }

    /// Repeats a run of a session's writes that were acknowledged long ago.
    async fn repeat_old_writes(&self, node: &Node<Machine>) {
        let Some((session, used)) = lock(&self.clients).sessions.first().copied() else { return };
        let first = used.saturating_sub(self.world.draw(..SESSION_WINDOW * 2));
        let repeat = async |sequence| {
            let (key, value) = *lock(&self.clients).acknowledged.get(&(session, sequence))?;
            let command = Command::Swap(Swap { key, value, ..Swap::default() });
            match self.bounded(node.propose_once(session, sequence, command)).await {
                Ok(answer) => {
                    self.world.check(lock(&self.ledger).on_acknowledged(key, value, answer))
                }
                Err(error) if matches!(error.cause(), Cause::AnswerForgotten) => {
                    self.on_forgotten(session, sequence);
                }
                Err(_) => {}
            }
            Some(())
        };
        join_all((first..first + 8).map(&repeat)).await;
    }

    fn on_forgotten(&self, session: SessionId, sequence: u64) {
        self.world.count(Counter::ForgottenAnswer);
        let used = lock(&self.clients).sessions.iter().find(|(id, _)| *id == session).copied();
        if used.is_some_and(|(_, used)| used < sequence + SESSION_WINDOW) {
            self.world.fail(format!("sessions last: {session} forgets number {sequence} too soon"));
        }
    }

    fn on_unknown_session(&self, session: SessionId) {
        let mut clients = lock(&self.clients);
        clients.sessions.retain(|(id, _)| *id != session);
        if clients.sessions_asked_for > self.world.plan.config.max_sessions {
            self.world.count(Counter::SessionEvicted);
        } else {
            self.world.fail(format!("sessions last: {session} is unknown, and there was room"));
        }
    }

    pub(crate) async fn read(&self, node: &Node<Machine>, consistency: Consistency) -> bool {
        let (world, began, floor) = (&self.world, self.tick(), lock(&self.ledger).shown);
        // A read waits for its index, and then for the state machine.
        let deadlines = world.plan.config.request_timeout * 2;
        let outcome = world.bounded(deadlines, node.read_with(consistency, |it| it.state)).await;
        tracing::debug!("a {consistency:?} read on node {} ends: {outcome:?}", node.id());
        let Ok(state) = outcome else { return false };
        world.journal.trace(&[state.hash]);
        if consistency == Consistency::Stale {
            world.count(Counter::StaleRead);
            world.check(lock(&self.ledger).on_state(node.id(), state));
            return true;
        }
        let by_lease = consistency == Consistency::Lease && world.plan.config.raft.lease_reads;
        world.count(if by_lease { Counter::LeaseRead } else { Counter::Read });
        world.check(lock(&self.ledger).on_read(node.id(), floor, state));
        let key = world.draw(..KEYS as u64) as usize;
        let answer = Some((self.tick(), state.values[key]));
        lock(&self.clients).history.push(Call { key, began, writes: None, answer });
        true
    }

    fn check_update(&self, host: u64, node: &Node<Machine>, update: Update<State>) -> Check {
        let Update { value, missed, .. } = update;
        lock(&self.ledger).on_state(node.id(), value)?;
        let Some(before) = lock(&self.clients).watched.insert(host, value) else { return Ok(()) };
        self.world.count(if missed { Counter::MissedUpdate } else { Counter::DirectUpdate });
        let (before, after) = (before.count, value.count);
        ensure!(
            if missed { after >= before } else { after == before + 1 },
            "watches: on host {host}, step {after} follows step {before}, and `missed` is {missed}"
        );
        Ok(())
    }
}

impl Workload for Registers {
    type Machine = Machine;

    const SMALL_PROBES: bool = true;

    fn machine(&self, process: &Arc<Process>) -> Machine {
        let (world, host) = (&self.world, &process.host);
        let files = world.plan.state_on_disk;
        let files = files.then(|| lock(&self.files).entry(host.number).or_default().clone());
        let state = files.as_ref().map(|files| lock(files).latest.state).unwrap_or_default();
        if state.count > 0 && world.plan.hosts.is_none() {
            let commit = lock(&host.expected).state().map(|it| it.hard_state.commit);
            match commit.map(|commit| lock(&self.ledger).count_at(commit)) {
                None => world.count(Counter::StateOutlived),
                Some(logged) if state.count > logged => world.count(Counter::StateAhead),
                Some(logged) if state.count < logged => world.count(Counter::StateBehind),
                Some(_) => {}
            }
        }
        lock(&self.clients).watched.remove(&host.number);
        let (ledger, audit) = (self.ledger.clone(), self.audit.clone());
        Machine { state, files, ledger, audit, world: world.clone(), process: process.clone() }
    }

    fn import(&self, process: &Arc<Process>) -> Option<Box<Import<Machine>>> {
        self.world.plan.imports.then(|| Box::new(self.imported(process)) as _)
    }

    /// Follows the state with a watch, and at times is slow to look.
    async fn accompany(&self, host: u64, node: &Node<Machine>) {
        let world = &self.world;
        if !world.plan.watches {
            return;
        }
        loop {
            let Ok(mut watch) = node.watch_state(|machine| machine.state).await else {
                sleep(200).await;
                continue;
            };
            while let Some(update) = watch.next().await {
                world.check(self.check_update(host, node, update));
                if !world.is_calm() && world.one_in(100) {
                    sleep(world.draw(..5000)).await;
                }
            }
            return;
        }
    }

    fn has_applied_after(&self, host: u64, index: Index) -> bool {
        lock(&self.ledger).reached.get(&host).is_some_and(|reached| *reached > index)
    }

    fn lose_state(&self, host: u64, loss: StateLoss) {
        let Some(files) = lock(&self.files).get(&host).cloned() else { return };
        let files = &mut *lock(&files);
        match loss {
            StateLoss::Everything => *files = Files::default(),
            StateLoss::Diverged if !files.latest.bookmark.is_empty() => {
                files.latest.state.hash ^= self.world.draw(1..);
                files.synced = files.latest.clone();
            }
            _ if self.world.one_in(3) => files.synced = files.latest.clone(),
            _ => files.latest = files.synced.clone(),
        }
    }

    fn has_state_after(&self, host: u64, index: Index) -> bool {
        lock(&self.files).get(&host).is_some_and(|files| {
            let latest = &lock(files).latest;
            !latest.bookmark.is_empty() && latest.index.is_none_or(|held| held > index)
        })
    }

    fn rewind(&self, common: Index) {
        self.world.check(self.finish());
        lock(&self.ledger).rewind(common);
        *lock(&self.audit) = Audit::default();
        let clients = &mut *lock(&self.clients);
        clients.history.clear();
        clients.sessions.clear();
        clients.recovered_at = clients.clock as u64;
    }

    async fn call(fleet: &Fleet<Registers>, node: Node<Machine>) {
        let leadership = fleet.leadership(&node);
        fleet.workload.call_through(node, || fleet.any_node(), leadership).await;
    }

    async fn probe(&self, node: &Node<Machine>) -> bool {
        self.read(node, Consistency::Linearizable).await && self.write(node, true).await
    }

    fn check_at_rest(&self, members: &[Node<Machine>]) -> Check {
        let latest = lock(&self.ledger).latest();
        ensure!(!latest.timers.any_is_set(), "timers have not fired: {:?}", latest.timers);
        for id in members.iter().map(Node::id).filter(|_| self.world.plan.watches) {
            let watched = lock(&self.clients).watched.get(&id.0).copied();
            ensure!(watched == Some(latest), "the watch on node {id} has ended at {watched:?}");
        }
        Ok(())
    }

    fn finish(&self) -> Check {
        let Clients { history, recovered_at, .. } = &mut *lock(&self.clients);
        // Whatever a recovery has left in a register counts as its first value.
        for (_, found) in history.iter_mut().filter_map(|call| call.answer.as_mut()) {
            if *found <= *recovered_at {
                *found = 0;
            }
        }
        history::check(history)
    }
}
