//! The actor's own record of being on a host: its seat, its sleep, and the permits that it holds.

use std::sync::Arc;
use std::time::Duration;

use raft_net::{Body, Incoming, Packet};
use raft_proto::{Message, NodeId, Replica};
use tokio::sync::Semaphore;

use super::sleep::{Parting, Sleep};
use super::{Fitness, Permit, Placement, Seat, Standing, Work};
use crate::StopReason;
use crate::control::{Bedtime, Note};
use crate::peers::Peers;
use crate::view::View;

pub(crate) struct Tenancy {
    seat: Arc<Seat>,
    placement: Arc<Placement>,
    sleep: Sleep,
    asleep: bool,
    /// It has given up looking for a quorum, and has known no leader since.
    stranded: bool,
    has_settled: bool,
    pace: Option<Permit>,
    snapshot: Option<Permit>,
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
            stranded: false,
            has_settled: false,
            pace: None,
            snapshot: None,
            transfers: None,
            seat,
        }
    }

    pub(crate) fn placement(&self) -> &Arc<Placement> {
        &self.placement
    }

    /// Takes the host's orders and the latest placement. Returns whether to shrink the log.
    pub(crate) fn take_orders(&mut self, now: Duration) -> Result<bool, StopReason> {
        let orders;
        (orders, self.placement) = self.seat.take_orders();
        if orders.pace.is_some() {
            self.pace = orders.pace;
            self.sleep.on_roused(now);
        }
        orders.stop.map_or(Ok(orders.shrink_log), Err)
    }

    /// Tells the host how the replica is doing. It `serves` if it has caught up, and nothing holds
    /// it up. Returns whether the host can afford the memory that it holds.
    pub(crate) fn report(
        &mut self,
        view: &View,
        serves: bool,
        arrived: Option<u64>,
        held_bytes: usize,
    ) -> bool {
        let (membership, leader) = (view.membership(), view.leader());
        self.stranded &= leader.is_none();
        let fitness = match membership.contains(view.me) && membership.is_voter(view.me.id) {
            true if self.stranded => Fitness::Stranded,
            true if serves => Fitness::Fit,
            _ => Fitness::Behind,
        };
        self.has_settled |= fitness != Fitness::Behind;
        // Each turn lasts a heartbeat at least, since a replica that is fit stays awake for a while.
        let longest = if serves { view.timing.heartbeat } else { view.timing.election };
        self.pace.take_if(|_| view.now >= self.sleep.roused_at() + longest);
        let has_settled = self.has_settled;
        self.seat.set_standing(Standing { leader, fitness, has_settled, arrived, asleep: false });
        self.seat.set_held_bytes(held_bytes);
        self.seat.commons().budgets.affords(held_bytes, 0)
    }
}

/// Sleep.
impl Tenancy {
    pub(crate) fn on_caller(&mut self, now: Duration) {
        self.sleep.on_caller(now);
    }

    pub(crate) fn on_packet(&mut self, now: Duration, packet: &Packet) {
        self.sleep.on_packet(now, packet.from.id, is_heartbeat_reply(packet));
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
        let stranded = nap.is_stranded();
        // The host changes its roster before it looks for sleepers, so one of the two sees the other.
        self.seat.set_nap(Some(nap));
        if self.seat.must_wake(&roster.signs()) {
            self.seat.set_nap(None);
            return None;
        }
        (self.asleep, self.stranded, self.pace) = (true, stranded, None);
        let notes = followers.into_iter().map(|to| (to, Note::Sleep(bedtime))).collect();
        Some(Farewell { notes, alarm })
    }

    /// Returns the leader that the replica followed, if it is known to be gone.
    pub(crate) fn wake(&mut self) -> Option<NodeId> {
        self.asleep = false;
        self.seat.set_nap(None)?.lost_leader(&self.seat.commons().roster.signs())
    }

    pub(crate) fn on_alarm(&mut self, now: Duration) {
        self.sleep.on_roused(now);
    }
}

/// The host's budgets for snapshots. A replica that is refused asks again at its next tick.
impl Tenancy {
    pub(crate) fn may_snapshot(&mut self) -> bool {
        hold(&mut self.snapshot, &self.seat.commons().budgets.snapshots)
    }

    pub(crate) fn may_transfer(&mut self) -> bool {
        hold(&mut self.transfers, &self.seat.commons().budgets.transfers)
    }

    /// Gives back the permits for work that is not under way.
    pub(crate) fn release(&mut self, is_building: bool, is_sending: bool) {
        self.snapshot.take_if(|_| !is_building);
        self.transfers.take_if(|_| !is_sending);
    }
}

impl Drop for Tenancy {
    fn drop(&mut self) {
        self.seat.vacate();
    }
}

fn hold(permit: &mut Option<Permit>, budget: &Arc<Semaphore>) -> bool {
    if permit.is_none() {
        *permit = budget.clone().try_acquire_owned().ok();
    }
    permit.is_some()
}

fn is_heartbeat_reply(packet: &Packet) -> bool {
    matches!(packet.body, Body::Raft(_, Message::HeartbeatReply { .. }))
}
