//! What everything in one run shares.
//!
//! The `journal` keeps the time and the verdict. The `network` carries packets between hosts. The
//! `oracle` is shown all that any node does, and checks Raft's safety properties against it.
//! `versions` knows which application version each node has.
//!
//! An oracle follows one Raft group. So in a run with many groups, each has a `World` of its own,
//! which shares everything else with the others. The first one follows the directory.

pub(super) mod journal;
pub(super) mod network;
pub(super) mod oracle;
pub(super) mod versions;

use std::collections::BTreeMap;
use std::ops::RangeBounds;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use fastrand::Rng;
use futures::FutureExt;
use raft_actor::proto::GroupId;
use raft_actor::{Address, NodeId};
use tokio::time::timeout;

use self::journal::Journal;
use self::network::Net;
use self::oracle::Oracle;
use self::versions::Versions;
use super::plan::Plan;
use super::plan::leadership::PRIORITIES;
use super::tally::Counter;
use super::util::{Check, HostSet, describe_panic, lock, mix};

/// Episodes take long, and would otherwise leave little of a run to the other faults.
const MAX_EPISODES: u32 = 3;

/// What the run is doing. New faults come only in the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Phase {
    #[default]
    Faults,
    /// One fault lasts, and clients go on calling.
    Lasting,
    /// It still lasts, and the clients have stopped.
    Probing,
    /// The operator has stopped every node.
    Halted,
    /// The faults have stopped for good.
    Over,
}

pub(crate) struct World {
    pub(crate) plan: Arc<Plan>,
    pub(crate) journal: Arc<Journal>,
    pub(crate) net: Arc<Mutex<Net>>,
    pub(crate) oracle: Mutex<Oracle>,
    pub(crate) versions: Arc<Mutex<Versions>>,
    /// The group that the oracle follows, unless that is a lone cluster or a directory.
    group: Option<GroupId>,
    rng: Arc<Mutex<Rng>>,
    state: Arc<Mutex<State>>,
}

/// What the nemesis, the clients and the hosts need to know of each other.
#[derive(Default)]
pub(crate) struct State {
    pub(crate) phase: Phase,
    /// How often the run has left [`Phase::Faults`].
    pub(crate) episodes: u32,
    /// These hosts do not start their nodes.
    pub(crate) held_down: HostSet,
    /// The hosts whose disks have hung throughout a lasting fault.
    pub(crate) hung: HostSet,
    /// Nodes are told that these hosts have moved.
    pub(crate) moved: Vec<u64>,
    /// The operator makes these nodes voters, however many tries it takes.
    pub(crate) to_add: Vec<u64>,
    /// The operator may have made learners of these nodes, since they last left.
    pub(crate) demoted: HostSet,
    /// The operator has at some time asked for these nodes to be out.
    pub(crate) dismissed: HostSet,
    /// The ids that are witnesses. That changes only as a node is wiped.
    pub(crate) witnesses: HostSet,
    /// The priority with which each node starts.
    pub(crate) priorities: BTreeMap<NodeId, u32>,
    /// The operator has a call open.
    pub(crate) operating: bool,
    /// Until then, some node is paused and cannot keep its callers' deadlines.
    pub(crate) paused_until: u64,
    /// The length of all pauses together.
    pub(crate) paused_for: u64,
    /// Until a time, clients call much more often, and most of all on one host.
    pub(crate) burst: (u64, u64),
}

impl World {
    /// `app_version` is that of the state machine.
    pub(crate) fn new(seed: u64, app_version: u32, draw_plan: fn(&mut Rng) -> Plan) -> Arc<World> {
        let mut rng = Rng::with_seed(mix(0, seed));
        let plan = draw_plan(&mut rng);
        let to_add = (plan.founders + 1..=plan.grows_to).filter(|_| !plan.joins).collect();
        let witnesses = plan.leadership.witnesses;
        Arc::new(World {
            journal: Arc::new(Journal::new(seed, plan.hosts.is_some())),
            net: Arc::new(Mutex::new(Net::new(rng.fork(), plan.first_group()))),
            oracle: Mutex::default(),
            versions: Arc::new(Mutex::new(Versions::new(plan.rollout, app_version))),
            group: None,
            rng: Arc::new(Mutex::new(rng)),
            state: Arc::new(Mutex::new(State { to_add, witnesses, ..State::default() })),
            plan: Arc::new(plan),
        })
    }

    /// The same world, with a new oracle for `group`.
    pub(crate) fn for_group(&self, group: GroupId) -> Arc<World> {
        Arc::new(World {
            plan: self.plan.clone(),
            journal: self.journal.clone(),
            net: self.net.clone(),
            oracle: Mutex::default(),
            versions: self.versions.clone(),
            group: Some(group),
            rng: self.rng.clone(),
            state: self.state.clone(),
        })
    }

    pub(crate) fn is_of_group(&self) -> bool {
        self.group.is_some()
    }

    /// Whether node `id` is set up as a witness. On hosts, its replica of the directory is still full.
    pub(crate) fn is_witness(&self, id: impl Into<NodeId>) -> bool {
        self.state().witnesses >> id.into().0 & 1 == 1
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    pub(crate) fn now(&self) -> u64 {
        self.journal.now()
    }

    pub(crate) fn count(&self, counter: Counter) {
        self.journal.count(counter);
    }

    pub(crate) fn fail(&self, reason: String) {
        self.journal.fail(match self.group {
            Some(group) => format!("{reason} (in group {group})"),
            None => reason,
        });
    }

    pub(crate) fn check(&self, check: Check) {
        check.unwrap_or_else(|reason| self.fail(reason));
    }

    pub(crate) fn phase(&self) -> Phase {
        self.state().phase
    }

    /// No new fault may begin.
    pub(crate) fn is_calm(&self) -> bool {
        self.phase() != Phase::Faults
    }

    /// Lets no new fault begin, and lifts those of the network.
    pub(crate) fn calm(&self, phase: Phase) {
        self.state().phase = phase;
        lock(&self.net).reset(true);
    }

    /// Counts an episode, unless this is not the time for one.
    pub(crate) fn take_episode(&self) -> bool {
        let mut state = self.state();
        let is_due = state.phase == Phase::Faults && state.episodes < MAX_EPISODES;
        state.episodes += u32::from(is_due);
        is_due
    }

    pub(crate) fn end_episode(&self) {
        lock(&self.net).reset(false);
        let mut state = self.state();
        (state.phase, state.held_down) = (Phase::Faults, 0);
    }

    pub(crate) fn address(&self, host: u64, alias: bool) -> Address {
        lock(&self.net).address(host, alias)
    }

    /// Clients call much more often for a while, and most of all on `host`.
    pub(crate) fn begin_burst(&self, host: u64) {
        self.state().burst = (self.now() + 300, host);
    }

    /// The host that gets most of the calls, while a burst lasts.
    pub(crate) fn burst(&self) -> Option<u64> {
        let (until, host) = self.state().burst;
        (self.now() < until).then_some(host)
    }

    pub(crate) fn draw(&self, range: impl RangeBounds<u64>) -> u64 {
        lock(&self.rng).u64(range)
    }

    pub(crate) fn any_priority(&self) -> u32 {
        self.draw(..u64::from(PRIORITIES)) as u32
    }

    pub(crate) fn one_in(&self, count: u64) -> bool {
        self.draw(..count) == 0
    }

    pub(crate) fn pick<T: Clone>(&self, choices: &[T]) -> Option<T> {
        (!choices.is_empty()).then(|| choices[self.draw(..choices.len() as u64) as usize].clone())
    }

    /// A panic in the task fails the run.
    pub(crate) fn spawn(self: &Arc<Self>, task: impl Future + Send + 'static) {
        let world = self.clone();
        tokio::spawn(async move {
            if let Err(panic) = AssertUnwindSafe(task).catch_unwind().await {
                world.fail(describe_panic(&*panic));
            }
        });
    }

    /// Fails the run if `call` outlasts its deadlines, allowing for slow clocks and pauses.
    pub(crate) async fn bounded<T>(&self, deadlines: Duration, call: impl Future<Output = T>) -> T {
        let limit = deadlines * 3 / 2 + self.plan.config.raft.heartbeat_interval * 2;
        let mut call = std::pin::pin!(call);
        loop {
            let began = self.now();
            if let Ok(outcome) = timeout(limit, &mut call).await {
                return outcome;
            }
            if self.state().paused_until < began {
                self.fail(format!("every call resolves: one is still open after {limit:?}"));
            }
        }
    }
}
