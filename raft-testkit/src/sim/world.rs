//! What everything in one run shares: time, chance, the verdict, the network and the oracle.

use std::collections::BTreeMap;
use std::ops::RangeBounds;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use fastrand::Rng;
use futures::FutureExt;
use raft_actor::Address;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, timeout};

use super::net::{Hosts, Wires};
use super::oracle::Oracle;
use super::plan::Plan;
use super::process::Process;
use super::tally::{Seen, Tally};

/// A check's finding.
pub(super) type Check = Result<(), String>;

/// Virtual time stands still while any task is busy, so a spin would hang the run.
const MAX_STEPS_AT_ONCE: u64 = 200_000;

/// A step of the protocol at which a fault is most likely to do harm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Moment {
    Founded,
    Voted,
    Elected,
    Committed,
    Acknowledged,
    Overwriting,
    HandingOver,
    ProposedChange,
    Joint,
    ReceivingSnapshot,
    InstallingSnapshot,
}

/// What the run is doing. New faults come only in the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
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

pub(super) struct World {
    pub(super) plan: Plan,
    pub(super) wires: Mutex<Wires>,
    pub(super) oracle: Mutex<Oracle>,
    pub(super) ended: Notify,
    began: Instant,
    state: Mutex<State>,
}

pub(super) struct State {
    pub(super) rng: Rng,
    pub(super) tally: Tally,
    pub(super) trace: u64,
    pub(super) failure: Option<String>,
    /// A second cluster has been founded. The checks assume one, so that ends the run.
    pub(super) cut_short: bool,
    /// The latest process on each host.
    pub(super) processes: BTreeMap<u64, Weak<Process>>,
    pub(super) phase: Phase,
    /// How often the run has left [`Phase::Faults`].
    pub(super) episodes: u32,
    /// These hosts do not start their nodes.
    pub(super) held_down: Hosts,
    /// Nodes are told that these hosts have moved.
    pub(super) moved: Vec<u64>,
    /// The operator makes these nodes voters, however many tries it takes.
    pub(super) to_add: Vec<u64>,
    /// The operator has a call open.
    pub(super) operating: bool,
    /// Until then, some node is paused and cannot keep its callers' deadlines.
    pub(super) paused_until: u64,
    /// Until a time, clients call much more often, and most of all on one host.
    pub(super) rush: (u64, u64),
    pub(super) ambushes: Vec<(Moment, oneshot::Sender<u64>)>,
    steps: (u64, u64),
}

/// A panic is already reported as the run's failure.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(super) async fn sleep(millis: u64) {
    tokio::time::sleep(Duration::from_millis(millis)).await;
}

impl World {
    pub(super) fn new(seed: u64) -> Arc<World> {
        let mut rng = Rng::with_seed(mix(0, seed));
        let plan = Plan::draw(&mut rng);
        let wires = Mutex::new(Wires::new(rng.fork()));
        let state = State {
            rng,
            tally: Tally::default(),
            trace: seed,
            failure: None,
            cut_short: false,
            processes: BTreeMap::new(),
            phase: Phase::Faults,
            episodes: 0,
            held_down: 0,
            moved: Vec::new(),
            to_add: (plan.founders + 1..=plan.grows_to).collect(),
            operating: false,
            paused_until: 0,
            rush: (0, 0),
            ambushes: Vec::new(),
            steps: (0, 0),
        };
        let (oracle, ended) = Default::default();
        let (began, state) = (Instant::now(), Mutex::new(state));
        Arc::new(World { plan, wires, oracle, ended, began, state })
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Milliseconds since the run began.
    pub(super) fn now(&self) -> u64 {
        let elapsed = self.began.elapsed();
        elapsed.as_secs() * 1000 + u64::from(elapsed.subsec_millis())
    }

    pub(super) fn instant(&self, millis: u64) -> Instant {
        self.began + Duration::from_millis(millis)
    }

    pub(super) fn phase(&self) -> Phase {
        self.state().phase
    }

    /// No new fault may begin.
    pub(super) fn is_calm(&self) -> bool {
        self.phase() != Phase::Faults
    }

    pub(super) fn address(&self, host: u64, alias: bool) -> Address {
        lock(&self.wires).address(host, alias)
    }

    /// The host that clients are rushing to, if any.
    pub(super) fn rush(&self) -> Option<u64> {
        let (until, host) = self.state().rush;
        (self.now() < until).then_some(host)
    }

    pub(super) fn draw(&self, range: impl RangeBounds<u64>) -> u64 {
        self.state().rng.u64(range)
    }

    pub(super) fn one_in(&self, count: u64) -> bool {
        self.draw(..count) == 0
    }

    pub(super) fn pick<T: Clone>(&self, choices: &[T]) -> Option<T> {
        (!choices.is_empty()).then(|| choices[self.draw(..choices.len() as u64) as usize].clone())
    }

    pub(super) fn count(&self, seen: Seen) {
        let state = &mut *self.state();
        state.tally.count(seen);
        state.trace = mix(state.trace, seen as u64);
    }

    /// Adds one step to the hash of the run.
    pub(super) fn trace(&self, values: &[u64]) {
        let (now, mut state) = (self.now(), self.state());
        state.trace = values.iter().fold(mix(state.trace, now), |hash, value| mix(hash, *value));
        state.steps = (now, if state.steps.0 == now { state.steps.1 + 1 } else { 0 });
        if state.steps.1 == MAX_STEPS_AT_ONCE {
            drop(state);
            self.fail("progress: the nodes are busy without end, and no time passes".into());
        }
    }

    pub(super) fn fail(&self, reason: String) {
        let (now, mut state) = (self.now(), self.state());
        if state.failure.is_none() && !state.cut_short {
            tracing::error!("{reason}");
            state.failure = Some(format!("at {}.{:03} s, {reason}", now / 1000, now % 1000));
        }
        self.ended.notify_one();
    }

    pub(super) fn check(&self, check: Check) {
        check.unwrap_or_else(|reason| self.fail(reason));
    }

    /// Springs an ambush that waits for this moment, if there is one.
    pub(super) fn reach(&self, moment: Moment, host: u64) {
        let ambushes = &mut self.state().ambushes;
        if let Some(at) = ambushes.iter().position(|(awaited, _)| *awaited == moment) {
            let _ = ambushes.remove(at).1.send(host);
        }
    }

    pub(super) fn spawn(self: &Arc<Self>, task: impl Future<Output = ()> + Send + 'static) {
        let world = self.clone();
        tokio::spawn(async move {
            if let Err(panic) = AssertUnwindSafe(task).catch_unwind().await {
                world.fail(describe_panic(&*panic));
            }
        });
    }

    /// Fails the run if `call` outlasts its deadlines, allowing for slow clocks and pauses.
    pub(super) async fn resolved<T>(
        &self,
        deadlines: Duration,
        call: impl Future<Output = T>,
    ) -> T {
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

pub(super) fn describe_panic(payload: &(dyn std::any::Any + Send)) -> String {
    let text = payload.downcast_ref::<String>().map(String::as_str);
    let text = text.or_else(|| payload.downcast_ref::<&str>().copied());
    format!("panic: {}", text.unwrap_or("no message"))
}

/// Folds `value` into `hash`. Unlike the standard hashers, it is the same in every build.
pub(super) fn mix(hash: u64, value: u64) -> u64 {
    let product = (hash ^ value).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ (product >> 29)
}
