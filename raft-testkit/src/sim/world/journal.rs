//! The record of one run: its clock, its counts, the hash of its steps, and its verdict.

use std::sync::Mutex;
use std::time::Duration;

use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use crate::sim::report::Report;
use crate::sim::tally::{Counter, Tally};
use crate::sim::util::{lock, mix};

/// Virtual time stands still while any task is busy, so a spin would hang the run.
const MAX_STEPS_AT_ONCE: u64 = 200_000;

/// A step of the protocol at which a fault is most likely to do harm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Moment {
    Founded,
    Voted,
    Elected,
    Committed,
    Acknowledged,
    Overwriting,
    HandingOver,
    ProposedChange,
    Joint,
    /// A node that asked to join has become a member.
    Admitted,
    VersionRaised,
    ReceivingSnapshot,
    InstallingSnapshot,
    /// A host writes the first entry of a group.
    FoundingReplica,
    RemovingReplica,
    /// A host's log deletes a file.
    Cleaning,
    /// A group that this host leads has fallen silent.
    Asleep,
}

pub(crate) struct Journal {
    began: Instant,
    ended: Notify,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    tally: Tally,
    hash: u64,
    failure: Option<String>,
    cut_short: bool,
    awaited: Vec<(Moment, oneshot::Sender<u64>)>,
    /// The time of the latest step, and how many came before it at that time.
    steps: (u64, u64),
}

impl Journal {
    pub(crate) fn new(seed: u64, of_hosts: bool) -> Journal {
        let tally = Tally::new(of_hosts);
        let state = Mutex::new(State { hash: seed, tally, ..State::default() });
        Journal { began: Instant::now(), ended: Notify::new(), state }
    }

    /// Milliseconds since the run began.
    pub(crate) fn now(&self) -> u64 {
        let elapsed = self.began.elapsed();
        elapsed.as_secs() * 1000 + u64::from(elapsed.subsec_millis())
    }

    pub(crate) fn instant(&self, millis: u64) -> Instant {
        self.began + Duration::from_millis(millis)
    }

    pub(crate) fn count(&self, counter: Counter) {
        let state = &mut *lock(&self.state);
        state.tally.count(counter);
        state.hash = mix(state.hash, counter as u64);
    }

    /// Adds one step to the hash of the run.
    pub(crate) fn trace(&self, values: &[u64]) {
        let (now, mut state) = (self.now(), lock(&self.state));
        state.hash = values.iter().fold(mix(state.hash, now), |hash, value| mix(hash, *value));
        state.steps = (now, if state.steps.0 == now { state.steps.1 + 1 } else { 0 });
        if state.steps.1 == MAX_STEPS_AT_ONCE {
            drop(state);
            self.fail("progress: the nodes are busy without end, and no time passes".into());
        }
    }

    /// The receiver is sent the host that next reaches `moment`.
    pub(crate) fn watch_for(&self, moment: Moment) -> oneshot::Receiver<u64> {
        let (sender, receiver) = oneshot::channel();
        lock(&self.state).awaited.push((moment, sender));
        receiver
    }

    pub(crate) fn is_watched(&self, moment: Moment) -> bool {
        lock(&self.state).awaited.iter().any(|(wanted, _)| *wanted == moment)
    }

    /// Tells the first who watches for this moment, if anyone does.
    pub(crate) fn reach(&self, moment: Moment, host: u64) {
        let awaited = &mut lock(&self.state).awaited;
        if let Some(at) = awaited.iter().position(|(wanted, _)| *wanted == moment) {
            let _ = awaited.remove(at).1.send(host);
        }
    }

    /// Ends the run. Only the first failure is kept.
    pub(crate) fn fail(&self, reason: String) {
        let (now, mut state) = (self.now(), lock(&self.state));
        if state.failure.is_none() && !state.cut_short {
            tracing::error!("{reason}");
            state.failure = Some(format!("at {}.{:03} s, {reason}", now / 1000, now % 1000));
        }
        self.ended.notify_one();
    }

    /// Ends the run with no failure, because the checks no longer apply.
    pub(crate) fn cut_short(&self) {
        lock(&self.state).cut_short = true;
        self.ended.notify_one();
    }

    pub(crate) fn has_failed(&self) -> bool {
        lock(&self.state).failure.is_some()
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.has_failed() || lock(&self.state).cut_short
    }

    pub(crate) async fn ended(&self) {
        self.ended.notified().await;
    }

    pub(crate) fn verdict(&self) -> Result<Report, String> {
        let (simulated, state) = (Duration::from_millis(self.now()), lock(&self.state));
        let report = Report { seeds: 1, simulated, tally: state.tally.clone(), hash: state.hash };
        state.failure.clone().map_or(Ok(report), Err)
    }
}
