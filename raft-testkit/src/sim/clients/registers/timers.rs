//! Timers that the registers' commands set and cancel, and the checks on how they fire.
//!
//! The state has its own record of each timer, apart from the node's. The two must agree.

use std::time::Duration;

use raft_actor::Context;
use serde::{Deserialize, Serialize};

use super::machine::{Command, Machine};
use crate::sim::tally::Counter;
use crate::sim::util::{Check, ensure};
use crate::sim::world::World;

const SLOTS: usize = 3;

/// What a write does to the timer in one slot.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum TimerOrder {
    Set(Alarm),
    Cancel(u8),
}

/// A timer, and the command that it fires.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Alarm {
    slot: u8,
    /// The value of the write that set it.
    set_by: u64,
    after: u64,
    /// How many more times it sets itself again.
    repeats: u8,
    /// The real time at which that write was first proposed.
    proposed_at: u64,
    /// `after`, together with that of each earlier round.
    total: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Timers {
    /// The cluster's time at the last command.
    time: Duration,
    /// Which write has set each timer, and when it is due.
    slots: [Option<(u64, Duration)>; SLOTS],
}

impl TimerOrder {
    pub(super) fn draw(world: &World, set_by: u64) -> TimerOrder {
        let slot = world.draw(..SLOTS as u64) as u8;
        if world.one_in(4) {
            return TimerOrder::Cancel(slot);
        }
        // On hosts, many are long enough for their group to fall asleep first.
        let longest = if world.is_of_group() { 8000 } else { 4000 };
        let halvings = if world.is_of_group() { 3 } else { 6 };
        let (after, repeats) =
            (world.draw(..longest) >> world.draw(..halvings), world.one_in(4).into());
        let proposed_at = world.now();
        TimerOrder::Set(Alarm { slot, set_by, after, repeats, proposed_at, total: after })
    }
}

impl Timers {
    pub(super) fn any_is_set(&self) -> bool {
        self.slots.iter().any(Option::is_some)
    }

    fn advance(&mut self, now: Duration) -> Check {
        let before = std::mem::replace(&mut self.time, now);
        ensure!(now >= before, "true time: it goes back from {before:?} to {now:?}");
        Ok(())
    }

    fn set(&mut self, alarm: Alarm, context: &mut Context<'_, Machine>) {
        let after = Duration::from_millis(alarm.after);
        context.set_timer(alarm.slot, after, Command::Fire(alarm));
        self.slots[usize::from(alarm.slot)] = Some((alarm.set_by, self.time + after));
    }

    pub(super) fn on_write(
        &mut self,
        world: &World,
        order: Option<TimerOrder>,
        context: &mut Context<'_, Machine>,
    ) -> Check {
        self.advance(context.now())?;
        for (set_by, due) in self.slots.iter().flatten() {
            ensure!(
                *due >= self.time,
                "timers: that of write {set_by} is overdue, and has not fired"
            );
        }
        match order {
            Some(TimerOrder::Set(alarm)) => self.set(alarm, context),
            Some(TimerOrder::Cancel(slot)) => {
                let (found, set) =
                    (context.cancel_timer(slot), self.slots[usize::from(slot)].take());
                ensure!(found == set.is_some(), "timers: a cancel returns {found} for {set:?}");
                if found {
                    world.count(Counter::TimerCancelled);
                }
            }
            None => {}
        }
        Ok(())
    }

    pub(super) fn on_fired(
        &mut self,
        world: &World,
        alarm: Alarm,
        context: &mut Context<'_, Machine>,
    ) -> Check {
        self.advance(context.now())?;
        let Alarm { slot, set_by, after, repeats, proposed_at, total } = alarm;
        let Some((_, due)) = self.slots[usize::from(slot)].take().filter(|it| it.0 == set_by)
        else {
            return Err(format!(
                "timers: that of write {set_by} fires after it has fired, been cancelled or been \
                 replaced"
            ));
        };
        let passed = world.now() - proposed_at;
        ensure!(
            passed * (1000 + world.plan.drift) >= total * 1000,
            "never early: a timer for {total} ms fires {passed} ms after it was proposed"
        );
        ensure!(self.time >= due, "never early: a timer for {due:?} fires at {:?}", self.time);
        world.count(Counter::TimerFired);
        if let Some(repeats) = repeats.checked_sub(1) {
            self.set(Alarm { repeats, total: total + after, ..alarm }, context);
        }
        Ok(())
    }
}
