//! The actor's own record of being on a host: its seat, its sleep, and the permits that it holds.

use std::sync::Arc;
use std::time::Duration;

use raft_net::{Incoming, Packet};
use raft_proto::{NodeId, Replica};

use super::sleep::{Parting, Sleep, is_heartbeat_reply};
use super::{Fitness, Orders, Permit, Placement, Seat, Standing, Work};
use crate::control::{Bedtime, Note};
use crate::peers::Peers;
use crate::view::View;

pub(crate) struct Tenancy {
    seat: Arc<Seat>,
    placement: Arc<Placement>,
    sleep: Sleep,
    asleep: bool,
    /// What it has last reported.
    standing: Standing,
    pace: Option<Permit>,
    transfers: Option<Permit>,
}

/// What the actor does as it falls asleep.
pub(crate) struct Farewell {
    pub(crate) notes: Vec<(Replica, Note)>,
    /// How soon to wake unasked.
    pub(crate) alarm: Option<Duration>,
}

impl Tenancy {
    pub(crate) fn new(seat: Arc<Seat>, now: Duration) -> Tenancy {
        Tenancy {
            placement: seat.placement(),
            sleep: Sleep::new(seat.commons().config.sleep_after, now),
            asleep: false,
            standing: Standing::default(),
            pace: None,
            transfers: None,
            seat,
        }
    }

    pub(crate) fn placement(&self) -> &Arc<Placement> {
        &self.placement
    }

    /// Takes the latest placement, and returns the orders that are for the actor.
    pub(crate) fn take_orders(&mut self, now: Duration) -> Orders {
        let (mut orders, placement) = self.seat.take_orders();
        self.placement = placement;
        if let Some(turn) = orders.pace.take() {
            self.pace = Some(turn);
            self.sleep.on_roused(now);
        }
        orders
    }

    /// Tells the host how the replica is doing. It `serves` if it has caught up, and nothing holds
    /// it up.
    pub(crate) fn report(
        &mut self,
        view: &View,
        serves: bool,
        arrived: Option<u64>,
        held_bytes: usize,
    ) {
        let (membership, leader) = (view.membership(), view.leader());
        let has_vote = membership.contains(view.me) && membership.is_voter(view.me.id);
        let fitness = match (leader.is_none() && self.sleep.is_stranded(), has_vote && serves) {
            (true, _) => Fitness::Stranded,
            (_, true) => Fitness::Fit,
            _ => Fitness::Behind,
        };
        let has_been_fit = self.standing.has_been_fit || fitness == Fitness::Fit;
        self.standing =
            Standing { leader, fitness, has_vote, has_been_fit, arrived, asleep: false };
        self.seat.set_standing(self.standing);
        self.seat.set_held_bytes(held_bytes);
    }
}

/// Sleep.
impl Tenancy {
    pub(crate) fn on_caller(&mut self, now: Duration) {
        self.sleep.on_caller(now);
    }

    pub(crate) fn on_packet(&mut self, now: Duration, packet: &Packet) {
        self.sleep.on_packet(now, packet);
    }

    pub(crate) fn on_sleep_note(&mut self, from: NodeId, bedtime: Bedtime) {
        self.sleep.on_note(from, bedtime);
    }

    /// Whether the leader has just told this replica to sleep.
    pub(crate) fn is_invited(&self) -> bool {
        self.sleep.is_invited()
    }

    pub(crate) fn is_asleep(&self) -> bool {
        self.asleep
    }

    /// Whether this wakes a replica. Replies to a leader's last heartbeats arrive after it sleeps.
    pub(crate) fn disturbs(incoming: &Incoming) -> bool {
        !matches!(incoming, Incoming::Packet(packet) if is_heartbeat_reply(packet))
    }

    /// Falls asleep, if it is time to.
    pub(crate) fn try_sleep(&mut self, view: &View, peers: &Peers, work: Work) -> Option<Farewell> {
        let roster = &self.seat.commons().roster;
        let signs = roster.signs();
        let bedtime = Bedtime { term: view.term(), last: view.core.last.index, pulse: signs.pulse };
        let Parting { nap, followers, alarm } = self.sleep.decide(view, peers, signs, work)?;
        // The host changes its roster before it looks for sleepers, so one of the two sees the other.
        self.seat.set_nap(Some(nap));
        if self.seat.must_wake(&roster.signs()) {
            self.seat.set_nap(None);
            return None;
        }
        (self.asleep, self.pace, self.transfers) = (true, None, None);
        let notes = followers.into_iter().map(|to| (to, Note::Sleep(bedtime))).collect();
        Some(Farewell { notes, alarm })
    }

    /// Returns the leader that the replica followed, if it is known to be gone.
    pub(crate) fn wake(&mut self) -> Option<NodeId> {
        self.asleep = false;
        self.seat.set_nap(None)?.lost_leader(&self.seat.commons().roster.signs())
    }

    /// It has woken, perhaps by its own `alarm`.
    pub(crate) fn on_slept(&mut self, now: Duration, slept: Duration, alarm: bool) {
        self.sleep.on_slept(slept);
        if alarm {
            self.sleep.on_roused(now);
        }
    }
}

/// The host's budgets.
impl Tenancy {
    /// Whether it may send snapshots. If not, it asks again at its next tick.
    pub(crate) fn may_transfer(&mut self) -> bool {
        if self.transfers.is_none() {
            self.transfers = self.seat.commons().budgets.transfers.clone().try_acquire_owned().ok();
        }
        self.transfers.is_some()
    }

    /// Whether the host can afford the memory that the replica has reported.
    pub(crate) fn is_afforded(&self) -> bool {
        self.seat.commons().budgets.affords(self.seat.held_bytes(), 0)
    }

    /// Tells the host how late this tick is, and gives back the permits that are no longer needed.
    pub(crate) fn tick(&mut self, view: &View, late_by: Duration, is_sending: bool) {
        self.seat.commons().note_lateness(late_by);
        self.transfers.take_if(|_| !is_sending);
        // A turn lasts a heartbeat at least, since a replica that is fit stays awake for a while.
        let is_fit = self.standing.fitness == Fitness::Fit;
        let longest = if is_fit { view.timing.heartbeat } else { view.timing.election };
        self.pace.take_if(|_| view.now >= self.sleep.roused_at() + longest);
    }
}

impl Drop for Tenancy {
    fn drop(&mut self) {
        self.seat.vacate();
    }
}
