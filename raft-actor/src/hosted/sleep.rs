//! When a replica may sleep, and when its host must wake it.
//!
//! A sleeping replica has no timer and sends nothing. Its clock stands still, so it wakes as it fell
//! asleep: a leader with a quorum, or a follower that has just heard from one. Any caller wakes it,
//! and so does any packet but a late reply to a heartbeat.
//!
//! An idle leader sends `Sleep` to its followers and sleeps at once. Nothing is acknowledged. A
//! follower that misses the note, or is busy, soon hears no leader and greets the other members.
//! That wakes them, and the leader tries again. With `suspect_after`, it greets the leader before it
//! comes to suspect it. A leader that steps down greets the members too.
//!
//! That leaves the leader that can no longer send anything. If its host fails, the beats between
//! hosts show that. If only its replica stops, the host says so in its beats. Each replica records in
//! a [`Nap`] what it counts on, and its own host wakes it once that is no longer so.
//!
//! # Why it is safe
//!
//! To the other members, a replica that sleeps is one that is slow, and Raft is safe at any speed.
//! Only a lease rests on a clock, and the core drops its lease when it wakes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use raft_net::{Body, Packet};
use raft_proto::{Index, Membership, Message, NodeId, Replica};

use super::Signs;
use crate::control::{Bedtime, Pulse};
use crate::peers::Peers;
use crate::view::View;

/// A replica that gets no answer from a host that is up tries again after so many election timeouts.
const RETRY_TIMEOUTS: u32 = 30;

/// A leader stays awake for so many heartbeats, in which its followers store the commit index.
const MIN_HEARTBEATS: u32 = 4;
/// The same if it has only been greeted, as every leader is when a host restarts.
const QUIET_HEARTBEATS: u32 = 2;

pub(super) struct Sleep {
    /// `HostConfig::sleep_after`.
    after: Option<Duration>,
    /// When the group last had a caller, or its log last grew.
    active_at: Duration,
    last_index: Index,
    /// When the last packet came that was no reply to a heartbeat.
    stirred_at: Duration,
    /// When it started, or was woken by its host or its alarm.
    roused_at: Duration,
    /// When each member last sent anything at all.
    heard_at: BTreeMap<NodeId, Duration>,
    /// When another member last asked for its vote.
    canvassed_at: Duration,
    /// When a leader last sent anything, to this incarnation or to one that it is to replace.
    led_at: Option<Duration>,
    /// It has given up looking for a leader, and has heard none since.
    is_stranded: bool,
    /// How long it has slept so since it was roused. A packet wakes it, and must not put off its retry.
    stranded_for: Duration,
    /// The last packet, if it was a `Sleep` note.
    invitation: Option<(NodeId, Bedtime)>,
}

/// What a replica has in hand.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Work {
    None,
    /// It does not serve yet. Were it to sleep so, its host could not count on it.
    CatchingUp,
    /// A call to its store.
    Disk,
    Other,
}

/// What a sleeping replica counts on.
#[derive(Debug)]
pub(super) struct Nap {
    /// What its host knew when it fell asleep.
    signs: Arc<Signs>,
    role: Role,
}

#[derive(Debug)]
enum Role {
    Following(NodeId),
    /// With the members that were left behind.
    Leading(Arc<Membership>, Vec<NodeId>),
    /// It has found no leader.
    Stranded,
    /// Its disk is stalled, so it is of no use to its group.
    Stalled,
}

/// A decision to sleep.
#[derive(Debug)]
pub(super) struct Parting {
    pub(super) nap: Nap,
    /// The followers to send `Sleep` to.
    pub(super) followers: Vec<Replica>,
    /// How soon to wake unasked.
    pub(super) alarm: Option<Duration>,
}

impl Sleep {
    pub(super) fn new(after: Option<Duration>, now: Duration) -> Sleep {
        Sleep {
            after,
            active_at: now,
            last_index: Index(0),
            stirred_at: now,
            roused_at: now,
            heard_at: BTreeMap::new(),
            canvassed_at: now,
            led_at: None,
            is_stranded: false,
            stranded_for: Duration::ZERO,
            invitation: None,
        }
    }

    pub(super) fn on_caller(&mut self, now: Duration) {
        self.active_at = now;
    }

    pub(super) fn on_roused(&mut self, now: Duration) {
        (self.active_at, self.roused_at, self.stranded_for) = (now, now, Duration::ZERO);
    }

    pub(super) fn on_slept(&mut self, slept: Duration) {
        self.stranded_for =
            if self.is_stranded { self.stranded_for + slept } else { Duration::ZERO };
    }

    pub(super) fn roused_at(&self) -> Duration {
        self.roused_at
    }

    pub(super) fn is_stranded(&self) -> bool {
        self.is_stranded
    }

    pub(super) fn on_packet(&mut self, now: Duration, packet: &Packet) {
        if self.heard_at.len() >= Membership::MAX_MEMBERS {
            self.heard_at.clear();
        }
        self.heard_at.insert(packet.from.id, now);
        match packet.body {
            Body::Raft(_, Message::ReadRequest { lease: false, .. }) => self.on_caller(now),
            Body::Raft(_, Message::VoteRequest { .. }) => self.canvassed_at = now,
            Body::Raft(_, Message::Heartbeat { .. }) => {
                (self.led_at, self.is_stranded) = (Some(now), false)
            }
            _ => {}
        }
        if !is_heartbeat_reply(packet) {
            (self.stirred_at, self.invitation) = (now, None);
        }
    }

    /// Call `on_packet` first.
    pub(super) fn on_note(&mut self, from: NodeId, bedtime: Bedtime) {
        self.invitation = Some((from, bedtime));
    }

    pub(super) fn is_invited(&self) -> bool {
        self.invitation.is_some()
    }

    /// Whether to sleep now.
    pub(super) fn decide(
        &mut self,
        view: &View,
        peers: &Peers,
        signs: Arc<Signs>,
        work: Work,
    ) -> Option<Parting> {
        let (invitation, after) = (self.invitation.take(), self.after?);
        self.is_stranded &= view.leader().is_none();
        if std::mem::replace(&mut self.last_index, view.core.last.index) != view.core.last.index {
            self.active_at = view.now;
        }
        let has_quorum = view.membership().is_quorum(|id| signs.is_up(id));
        match work {
            Work::Other => None,
            _ if signs.stalled && !view.is_leader() => Some(Parting::silent(signs, Role::Stalled)),
            Work::Disk => None,
            Work::CatchingUp if view.is_following() || (view.is_leader() && has_quorum) => None,
            Work::None if view.is_following() => {
                let (leader, _) =
                    invitation.filter(|(from, it)| accepts(view, &signs, *from, *it))?;
                Some(Parting::silent(signs, Role::Following(leader)))
            }
            Work::None if view.is_leader() && has_quorum => {
                let idle_at = self.active_at + after.max(view.timing.heartbeat * MIN_HEARTBEATS);
                let quiet_at = self.stirred_at + view.timing.heartbeat * QUIET_HEARTBEATS;
                (view.now >= idle_at.max(quiet_at)).then(|| as_leader(view, peers, signs))?
            }
            Work::None | Work::CatchingUp => {
                // A replica that is no member yet cannot tell whose hosts matter.
                let has_hope = has_quorum || !view.membership().contains(view.me);
                self.gives_up(view, &signs, has_hope).then(|| {
                    self.is_stranded = true;
                    Parting {
                        alarm: has_hope
                            .then(|| retry_interval(view).saturating_sub(self.stranded_for)),
                        ..Parting::silent(signs, Role::Stranded)
                    }
                })
            }
        }
    }

    /// Whether a replica with no leader has looked for one for long enough.
    fn gives_up(&self, view: &View, signs: &Signs, has_hope: bool) -> bool {
        let is_recent = |at: &Duration| !view.timeout_since(*at);
        let is_heard = |id| id == view.me.id || self.heard_at.get(&id).is_some_and(is_recent);
        let (since, timing) = (self.roused_at.max(view.leader_since), view.timing);
        if view.leader().is_none() && self.led_at.as_ref().is_some_and(is_recent) {
            // It is being healed.
            false
        } else if !view.is_blank() && view.membership().is_quorum(is_heard) {
            // If the others seek no leader, they have one, on a host that this one cannot reach.
            let is_cut_off = view.membership().all_voters().any(|id| !signs.is_up(id));
            // Each voter must have had its turn to stand, and a witness's comes late.
            let turns = 3 + view.membership().voters().len() as u32;
            is_cut_off && view.now >= since.max(self.canvassed_at) + timing.election * turns
        } else if has_hope || view.is_leader() {
            view.now >= since + timing.election * 2
        } else {
            // Too few hosts are up for a quorum, but one of them may have the leader.
            view.now >= since + timing.greeting * 2
        }
    }
}

impl Parting {
    fn silent(signs: Arc<Signs>, role: Role) -> Parting {
        Parting { nap: Nap { signs, role }, followers: Vec::new(), alarm: None }
    }
}

pub(super) fn is_heartbeat_reply(packet: &Packet) -> bool {
    matches!(packet.body, Body::Raft(_, Message::HeartbeatReply { .. }))
}

fn retry_interval(view: &View) -> Duration {
    view.timing.election * RETRY_TIMEOUTS
}

fn as_leader(view: &View, peers: &Peers, signs: Arc<Signs>) -> Option<Parting> {
    let absent = absentees(view, peers, &signs)?;
    let is_present = |it: &Replica| *it != view.me && !absent.contains(&it.id);
    let followers = view.membership().replicas().filter(is_present).collect();
    // The host of any other absentee will come back, or recover, and that is noticed.
    let is_unexplained = |id: &NodeId| signs.is_up(*id) && !signs.of(*id).stalled;
    let alarm = absent.iter().any(is_unexplained).then(|| retry_interval(view));
    let role = Role::Leading(view.core.membership.clone(), absent);
    Some(Parting { nap: Nap { signs, role }, followers, alarm })
}

/// Whether the whole log is known on disk to be committed.
fn is_at_rest(view: &View) -> bool {
    view.stored.hard_state.commit == view.core.last.index
}

/// Whether a follower does as a `Sleep` note says. A late one may have been overtaken by the news
/// that its sender has stopped, which only so many beats repeat.
fn accepts(view: &View, signs: &Signs, leader: NodeId, bedtime: Bedtime) -> bool {
    let (latest, sent) = (signs.of(leader).pulse, bedtime.pulse);
    view.leader() == Some(leader)
        && (view.term(), view.core.last.index) == (bedtime.term, bedtime.last)
        && is_at_rest(view)
        && signs.is_up(leader)
        && sent.session == latest.session
        && sent.number.saturating_add(Pulse::MAX_GAP) > latest.number
}

/// If a leader has nothing left to do, the members that it cannot help for now.
fn absentees(view: &View, peers: &Peers, signs: &Signs) -> Option<Vec<NodeId>> {
    if !view.is_settled() || view.core.transfer.is_some() || !is_at_rest(view) {
        return None;
    }
    let mut absent = Vec::new();
    for (&id, peer) in &view.core.peers {
        let is_silent = view.timeout_since(view.leader_since)
            && !peers.liveness.has_answered(view, id, Duration::ZERO);
        let aspires = view.membership().member(id).is_some_and(|member| member.aspiring);
        if !signs.is_up(id) || signs.of(id).stalled || is_silent {
            absent.push(id);
        } else if !peer.live || peer.matched < view.core.last.index || aspires {
            return None;
        }
    }
    let keeps_quorum = view.membership().is_quorum(|id| !absent.contains(&id));
    (keeps_quorum && view.membership().is_voter(view.me.id)).then_some(absent)
}

impl Nap {
    /// Whether the replica may sleep on.
    pub(super) fn holds(&self, now: &Signs) -> bool {
        let then = &*self.signs;
        match &self.role {
            Role::Following(leader) => now.has_stayed_up(then, *leader),
            // The replicas of a host that has restarted greet their leaders by themselves.
            Role::Leading(membership, absent) => {
                let is_back =
                    |id: &NodeId| now.has_returned(then, *id) && now.is_same_run(then, *id);
                membership.is_quorum(|id| now.has_stayed_up(then, id))
                    && !absent.iter().any(is_back)
                    && now.app_version == then.app_version
            }
            Role::Stranded => !now.others.keys().any(|id| now.has_returned(then, *id)),
            Role::Stalled => now.stalled,
        }
    }

    /// The leader that the replica followed, if its host is down or has restarted.
    pub(super) fn lost_leader(&self, now: &Signs) -> Option<NodeId> {
        let Role::Following(leader) = self.role else { return None };
        (!now.is_up(leader) || !now.is_same_run(&self.signs, leader)).then_some(leader)
    }
}
