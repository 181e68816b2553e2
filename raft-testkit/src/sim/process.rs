//! One run of a node's program: its clock, its pauses, and the window through which it is watched.

use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use raft_actor::Simulation;
use raft_actor::proto::{RawNode, Ready};

use super::host::Host;
use super::world::{World, lock, sleep};

pub(super) struct Process {
    pub(super) world: Arc<World>,
    pub(super) host: Arc<Host>,
    seed: u64,
    began: u64,
    /// Microseconds of this clock in a true millisecond.
    rate: u64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    pauses: u32,
    actor: Option<Waker>,
    slow_until: u64,
    dead: bool,
}

impl Process {
    pub(super) fn new(world: &Arc<World>, host: &Arc<Host>) -> Arc<Process> {
        let drift = world.plan.drift;
        Arc::new(Process {
            seed: world.draw(..),
            began: world.now(),
            // The extremes are what breaks a lease.
            rate: 1000 - drift + drift * world.draw(..3),
            world: world.clone(),
            host: host.clone(),
            state: Mutex::default(),
        })
    }

    /// Freezes the actor for `time`. Its clock runs on.
    pub(super) fn pause(self: Arc<Self>, time: u64) {
        let world = self.world.clone();
        lock(&self.state).pauses += 1;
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
        let me = lock(&self.host.expected).replica().expect("a node stores its identity first");
        if let Some(write) = &ready.write {
            tracing::trace!("writing {:?} through {}", write.hard_state, write.last);
        }
        let finding = lock(&self.world.oracle).observe(&self.world, me, core, ready);
        self.world.check(finding);
    }
}
