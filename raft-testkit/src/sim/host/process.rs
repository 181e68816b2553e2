//! One run of a node's program: its settings, its clock and its pauses.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use raft_actor::proto::Membership;
use raft_actor::{Config, Index, NodeId, Role};

use super::{Host, HostKind};
use crate::sim::plan::leadership::PRIORITIES;
use crate::sim::util::{lock, sleep};
use crate::sim::world::World;
use crate::sim::world::oracle::members::metadata;

/// The latest process on each host.
pub(crate) type Processes = Mutex<BTreeMap<u64, Weak<Process>>>;

pub(crate) struct Process {
    pub(crate) world: Arc<World>,
    pub(crate) host: Arc<Host>,
    pub(crate) never_found: bool,
    pub(crate) joins: bool,
    /// The application version that it declares.
    pub(crate) version: u32,
    pub(crate) metadata: String,
    pub(crate) began: u64,
    /// What was committed as it began.
    pub(crate) first_commit: Index,
    pub(crate) seed: u64,
    /// What its clock shows as it begins.
    origin: Duration,
    /// Microseconds of this clock in a true millisecond.
    rate: u64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The priority that it declares.
    priority: u32,
    pauses: u32,
    /// The time for which it has been or will be paused, each time.
    paused: Vec<Range<u64>>,
    /// Likewise for its clock. These do not overlap.
    stopped: Vec<Range<u64>>,
    leads_since: Option<u64>,
    /// The membership in force, and since when.
    membership: Option<(Arc<Membership>, u64)>,
    /// The tasks that wait for the pause to end.
    frozen: Vec<Waker>,
    slow_until: u64,
    apply_fails: bool,
    dead: bool,
}

impl Process {
    pub(crate) fn new(world: &Arc<World>, host: &Arc<Host>) -> Arc<Process> {
        let drift = world.plan.drift;
        let (is_member, mut versions) = (host.kind == HostKind::Member, lock(&world.versions));
        // A second process is ahead of its original, and must not make the version rise.
        let version = if is_member { versions.installed(host.number) } else { versions.last };
        if is_member {
            versions.declare(host.id, version, u64::MAX);
        }
        let oracle = lock(&world.oracle);
        // After a recovery, the founders may all be empty while the cluster is down.
        let is_wary = world.plan.never_found || (world.plan.joins && oracle.recovery.is_some());
        let has_metadata = world.plan.has_metadata && !world.one_in(8);
        let priority = match (world.plan.leadership.has_priorities, is_member) {
            (false, _) => 0,
            (true, false) => PRIORITIES,
            (true, true) => {
                *world.state().priorities.entry(host.id).or_insert(world.any_priority())
            }
        };
        Arc::new(Process {
            seed: world.draw(..),
            began: world.now(),
            first_commit: oracle.commit.index,
            never_found: is_wary && (oracle.is_established() || oracle.recovery.is_some()),
            joins: host.joins,
            version,
            metadata: if has_metadata { metadata(host.number, world.draw(..2)) } else { "".into() },
            origin: Duration::from_micros(world.draw(..1 << 50) >> world.draw(..50)),
            // The extremes are what breaks a lease.
            rate: 1000 - drift + drift * world.draw(..3),
            world: world.clone(),
            host: host.clone(),
            state: Mutex::new(State { priority, ..State::default() }),
        })
    }

    /// Gives its node the run's settings, and its own.
    pub(crate) fn configure(&self, config: &mut Config) {
        *config = self.world.plan.config.clone();
        self.world.plan.leadership.configure(self.host.id, config);
        config.witness = self.host.is_witness(&self.world);
        (config.never_found, config.join) = (self.never_found, self.joins);
        (config.app_version, config.priority) = (Some(self.version), lock(&self.state).priority);
    }

    /// The priority that the membership should record. A witness's own counts for nothing.
    pub(crate) fn priority(&self) -> u32 {
        if self.host.is_witness(&self.world) { 0 } else { lock(&self.state).priority }
    }

    /// Draws the priority that its node is about to be given. Later processes may start with it.
    pub(crate) fn change_priority(&self) -> u32 {
        let priority = self.world.any_priority();
        lock(&self.state).priority = priority;
        if self.world.one_in(2) {
            self.world.state().priorities.insert(self.host.id, priority);
        }
        priority
    }

    /// Freezes its actors for `time`. Its clock runs on.
    pub(crate) fn pause(self: Arc<Self>, time: u64) {
        let world = self.world.clone();
        lock(&self.state).pauses += 1;
        lock(&self.state).paused.push(world.now()..world.now() + time);
        let (until, mut shared) = (world.now() + time, world.state());
        shared.paused_until = shared.paused_until.max(until);
        shared.paused_for += time;
        drop(shared);
        world.spawn(async move {
            sleep(time).await;
            let mut state = lock(&self.state);
            state.pauses -= 1;
            state.frozen.drain(..).for_each(Waker::wake);
        });
    }

    /// Has its clock stand still for `time`, which must be within a pause.
    pub(crate) fn stop_clock(&self, time: u64) {
        let (now, stopped) = (self.world.now(), &mut lock(&self.state).stopped);
        let start = stopped.last().map_or(now, |last| last.end.max(now));
        stopped.push(start..start.max(now + time));
    }

    /// For how long its clock had run by `time`, in true milliseconds.
    pub(crate) fn time_awake(&self, time: u64) -> u64 {
        let stopped = &lock(&self.state).stopped;
        let asleep: u64 = stopped.iter().map(|it| it.end.min(time).saturating_sub(it.start)).sum();
        time.saturating_sub(self.began + asleep)
    }

    /// The first moment from `time` on at which it was not paused.
    pub(crate) fn awake_after(&self, time: u64) -> u64 {
        let skip = |time, pause: &Range<u64>| if pause.contains(&time) { pause.end } else { time };
        lock(&self.state).paused.iter().fold(time, skip)
    }

    pub(crate) fn on_membership(&self, membership: Arc<Membership>) {
        lock(&self.state).membership = Some((membership, self.world.now()));
    }

    /// Whether it has run since `time` with no pause, and with `id` in its membership.
    pub(crate) fn has_known_since(&self, id: NodeId, time: u64) -> bool {
        let State { membership, paused, dead, .. } = &*lock(&self.state);
        let knows = |(membership, since): &(Arc<Membership>, u64)| {
            membership.member(id).is_some() && *since < time
        };
        !dead && membership.as_ref().is_some_and(knows) && paused.iter().all(|it| it.end < time)
    }

    pub(crate) fn on_role(&self, role: Role) {
        let since = &mut lock(&self.state).leads_since;
        *since = (role == Role::Leader).then(|| since.unwrap_or(self.world.now()));
    }

    /// Whether it has led since `time`, with no pause and no change of membership.
    pub(crate) fn has_led_since(&self, time: u64) -> bool {
        let leads = lock(&self.state).leads_since.is_some_and(|since| since < time);
        leads && self.has_known_since(self.host.id, time)
    }

    /// How long it takes for this clock to advance by `time`.
    pub(crate) fn true_time(&self, time: u64) -> u64 {
        (time * 1000).div_ceil(self.rate)
    }

    /// Holds up the state machine for `time`.
    pub(crate) fn slow_down(&self, time: u64) {
        lock(&self.state).slow_until = self.world.now() + time;
    }

    /// How long the next batch takes to apply.
    pub(crate) fn apply_time(&self) -> u64 {
        let stall = lock(&self.state).slow_until.saturating_sub(self.world.now());
        stall + self.world.draw(..=self.world.plan.apply_delay)
    }

    /// Has the next of its state machines that applies a batch fail.
    pub(crate) fn fail_next_apply(&self) {
        lock(&self.state).apply_fails = true;
    }

    pub(crate) fn take_apply_failure(&self) -> bool {
        std::mem::take(&mut lock(&self.state).apply_fails) && !self.world.is_calm()
    }

    pub(crate) fn kill(&self) {
        lock(&self.state).dead = true;
        if self.host.kind == HostKind::Member {
            lock(&self.world.versions).declare(self.host.id, self.version, self.world.now());
        }
    }

    /// Its tasks can be polled once more before they are dropped, and must then have no effect.
    pub(crate) fn is_dead(&self) -> bool {
        lock(&self.state).dead
    }

    /// The time on its own clock.
    pub(crate) fn now(&self) -> Duration {
        self.origin + self.uptime()
    }

    /// How far its clock has moved since it began.
    pub(crate) fn uptime(&self) -> Duration {
        Duration::from_micros(self.time_awake(self.world.now()) * self.rate)
    }

    /// Is pending while it is paused, and once it is dead.
    pub(crate) fn poll_running(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.world.journal.trace(&[self.host.number]);
        let mut state = lock(&self.state);
        if state.pauses == 0 && !state.dead {
            return Poll::Ready(());
        }
        if !state.frozen.iter().any(|waker| waker.will_wake(cx.waker())) {
            state.frozen.push(cx.waker().clone());
        }
        Poll::Pending
    }
}
