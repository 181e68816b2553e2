//! One run of a node's program: its clock, its pauses, and the window through which it is watched.

use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use raft_actor::proto::{Membership, Payload, RawNode, Ready, Replica};
use raft_actor::{NodeId, Role, Simulation};

use super::exceptions::{check_reliance, check_second_founding};
use super::host::{Host, Kind};
use super::world::{Moment, World, lock, sleep};

pub(super) struct Process {
    pub(super) world: Arc<World>,
    pub(super) host: Arc<Host>,
    pub(super) never_found: bool,
    pub(super) began: u64,
    seed: u64,
    /// Microseconds of this clock in a true millisecond.
    rate: u64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    pauses: u32,
    /// The time for which it has been or will be paused, each time.
    paused: Vec<Range<u64>>,
    /// The membership in force, and since when.
    membership: Option<(Arc<Membership>, u64)>,
    /// When the core last asked for a write.
    wrote_at: u64,
    actor: Option<Waker>,
    slow_until: u64,
    dead: bool,
}

impl Process {
    pub(super) fn new(world: &Arc<World>, host: &Arc<Host>) -> Arc<Process> {
        let drift = world.plan.drift;
        let process = Arc::new(Process {
            seed: world.draw(..),
            began: world.now(),
            never_found: world.plan.never_found && lock(&world.oracle).is_established(),
            // The extremes are what breaks a lease.
            rate: 1000 - drift + drift * world.draw(..3),
            world: world.clone(),
            host: host.clone(),
            state: Mutex::default(),
        });
        world.state().processes.insert(host.number, Arc::downgrade(&process));
        process
    }

    /// Freezes the actor for `time`. Its clock runs on.
    pub(super) fn pause(self: Arc<Self>, time: u64) {
        let world = self.world.clone();
        lock(&self.state).pauses += 1;
        lock(&self.state).paused.push(world.now()..world.now() + time);
        let (until, mut shared) = (world.now() + time, world.state());
        shared.paused_until = shared.paused_until.max(until);
        drop(shared);
        world.spawn(async move {
            sleep(time).await;
            let mut state = lock(&self.state);
            state.pauses -= 1;
            state.actor.take().into_iter().for_each(Waker::wake);
        });
    }

    /// The first moment from `time` on at which it was not paused.
    pub(super) fn awake_after(&self, time: u64) -> u64 {
        let skip = |time, pause: &Range<u64>| if pause.contains(&time) { pause.end } else { time };
        lock(&self.state).paused.iter().fold(time, skip)
    }

    /// Whether it has run since `time` with no pause, and with `id` in its membership.
    pub(super) fn has_known_since(&self, id: NodeId, time: u64) -> bool {
        let State { membership, paused, dead, .. } = &*lock(&self.state);
        let knows = |(membership, since): &(Arc<Membership>, u64)| {
            membership.member(id).is_some() && *since < time
        };
        !dead && membership.as_ref().is_some_and(knows) && paused.iter().all(|it| it.end < time)
    }

    /// How long it takes for this clock to advance by `time`.
    pub(super) fn true_time(&self, time: u64) -> u64 {
        (time * 1000).div_ceil(self.rate)
    }

    /// Holds up the state machine for `time`.
    pub(super) fn slow_down(&self, time: u64) {
        lock(&self.state).slow_until = self.world.now() + time;
    }

    /// How long the next batch takes to apply.
    pub(super) fn apply_time(&self) -> u64 {
        let stall = lock(&self.state).slow_until.saturating_sub(self.world.now());
        stall + self.world.draw(..=self.world.plan.apply_delay)
    }

    pub(super) fn kill(&self) {
        lock(&self.state).dead = true;
    }

    /// Its tasks can be polled once more before they are dropped, and must then have no effect.
    pub(super) fn is_dead(&self) -> bool {
        lock(&self.state).dead
    }

    fn on_founding(&self) {
        let world = &self.world;
        let mut oracle = lock(&world.oracle);
        if oracle.cluster.is_none() {
            oracle.forget_founding();
            return world.reach(Moment::Founded, self.host.number);
        }
        tracing::info!("node {} founds a second cluster", self.host.id);
        drop(oracle);
        world.check(check_second_founding(self));
        world.state().cut_short = true;
        world.ended.notify_one();
    }
}

/// Only the first founder founds. The others are told, and write the same entry.
fn is_founding(me: Replica, ready: &Ready) -> bool {
    let first = ready.write.as_ref().and_then(|write| write.entries.first());
    me.id == NodeId(1)
        && first.is_some_and(|entry| {
            matches!(&entry.payload, Payload::Membership(membership)
                if entry.id == Membership::FOUNDING && membership.contains(me))
        })
}

impl Simulation for Process {
    fn seed(&self) -> u64 {
        self.seed
    }

    fn now(&self) -> Duration {
        Duration::from_micros((self.world.now() - self.began) * self.rate)
    }

    fn poll_running(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.world.trace(&[self.host.number]);
        let mut state = lock(&self.state);
        if state.pauses == 0 && !state.dead {
            return Poll::Ready(());
        }
        state.actor = Some(cx.waker().clone());
        Poll::Pending
    }

    fn observe(&self, core: &RawNode, ready: &Ready) {
        let (world, now) = (&self.world, self.world.now());
        // A copy shares its original's name, so the oracle cannot follow both.
        if self.host.kind == Kind::Copy {
            if core.soft_state().role == Role::Leader {
                world.fail(format!("identity: a copy of node {} leads", self.host.id));
            }
            return;
        }
        let me = lock(&self.host.expected).replica().expect("a node stores its identity first");
        if is_founding(me, ready) {
            self.on_founding();
        }
        let mut oracle = lock(&world.oracle);
        let finding = oracle.observe(world, me, core, ready);
        let proposed = std::mem::take(&mut oracle.proposed);
        drop(oracle);
        world.check(finding);
        for membership in proposed {
            // An entry may stay unseen in the core for as long as the write before it takes.
            let waited = lock(&self.host.expected).is_busy(now);
            let since = if waited { lock(&self.state).wrote_at } else { now };
            world.check(check_reliance(self, &membership, since));
        }
        if let Some(membership) = &ready.membership {
            lock(&self.state).membership = Some((membership.clone(), now));
        }
        if let Some(write) = &ready.write {
            tracing::trace!("writing {:?} through {}", write.hard_state, write.last);
            lock(&self.state).wrote_at = now;
        }
    }
}
