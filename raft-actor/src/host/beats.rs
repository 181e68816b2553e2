//! Tells which hosts are up, by the *beats* that each sends to every other.
//!
//! Beats stand in for the heartbeats of all groups that sleep. A beat counts only if it echoes one
//! that its recipient has lately sent. So a host is up only if packets pass both ways, and a second
//! process elsewhere with its id cannot pass for it.
//!
//! A beat also names the replicas that have just stopped on its host, since their followers may be
//! asleep. That news is not acknowledged. It is repeated in more beats than a host can miss without
//! a break in its *contact*, and such a break wakes every follower of that host.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use raft_proto::{Address, GroupId, Incarnation, Membership, NodeId, Replica};
use serde::{Deserialize, Serialize};

use super::strain::MAX_STRETCH;
use crate::control::Pulse;
use crate::hosted::{Sign, Signs};
use crate::peers::AddressList;
use crate::preference::Falls;

pub(super) const BEATS_PER_TIMEOUT: u32 = 4;
/// The most groups in one list of a beat.
pub(super) const MAX_LISTED: usize = 256;
/// In how many beats a stopped replica is named. It covers a late `Sleep` note, and a gap after it.
const REPEATS: u64 = Pulse::MAX_GAP * 3;
/// How many processes that go by one id are echoed.
const MAX_ECHOES: usize = 3;
/// A host is given leaders and replicas once it has been up for so many election timeouts, or for
/// longer if it keeps failing.
const STEADY_TIMEOUTS: u32 = 5;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Beat {
    pub(super) pulse: Pulse,
    /// The latest beats that the sender has had from the recipient.
    pub(super) echoes: Vec<Pulse>,
    /// The groups whose replicas have just stopped on the sender.
    pub(super) stopped: Vec<GroupId>,
    /// More have than the list holds.
    pub(super) many_stopped: bool,
    pub(super) condition: Condition,
}

/// What a host says of itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Condition {
    pub(super) stalled: bool,
    pub(super) stopping: bool,
    /// The factor by which it needs timeouts to be stretched.
    pub(super) stretch: u32,
    /// It has acted on the directory through this revision, and its only replicas that are not fit
    /// are those in `unfit`. With none, no replica of it can be counted on.
    pub(super) revision: Option<u64>,
    pub(super) unfit: Vec<GroupId>,
    pub(super) hosted: usize,
    pub(super) led: usize,
}

/// Whether a host can be relied on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Presence {
    /// It has been down for `replace_after`.
    Gone,
    Down,
    /// It is up, but its disk is stalled or it is about to stop.
    Unfit,
    /// It has only just come up.
    New,
    Steady,
}

/// Another host, as its beats show it.
#[derive(Clone, Debug)]
pub(super) struct Neighbour {
    pub(super) presence: Presence,
    pub(super) incarnation: Incarnation,
    /// The latest beat of this host that it has echoed.
    pub(super) echoed: u64,
    pub(super) condition: Condition,
}

pub(super) struct Beats {
    me: NodeId,
    timeout: Duration,
    /// The highest factor that this host, or one that is up, needs.
    stretch: u32,
    replace_after: Option<Duration>,
    pulse: Pulse,
    /// When the latest beats were sent, newest first.
    sent_at: VecDeque<Duration>,
    /// Each replica that has lately stopped, with the last beat that is to name it.
    stopped: VecDeque<(GroupId, u64)>,
    many_stopped_through: u64,
    contacts: u64,
    peers: BTreeMap<NodeId, Peer>,
}

#[derive(Default)]
struct Peer {
    address: Address,
    /// When a beat last came, whether or not it counted.
    called_at: Duration,
    /// Newest first.
    to_echo: VecDeque<Pulse>,
    sign: Sign,
    incarnation: Incarnation,
    condition: Condition,
    echoed: u64,
    /// An echo of this beat or an earlier one may predate the news that the host is down.
    doubted_through: u64,
    heard_at: Duration,
    /// When it last came up, or went down.
    since: Duration,
    /// How often it has failed after it had become steady.
    falls: Falls,
    was_steady: bool,
}

impl Beats {
    pub(super) fn new(
        me: NodeId,
        session: u64,
        timeout: Duration,
        replace_after: Option<Duration>,
    ) -> Beats {
        Beats {
            me,
            timeout,
            stretch: 1,
            replace_after,
            pulse: Pulse { session, number: 0 },
            sent_at: VecDeque::new(),
            stopped: VecDeque::new(),
            many_stopped_through: 0,
            contacts: 0,
            peers: BTreeMap::new(),
        }
    }

    /// This host needs `factor`, and has just been held up for `late_by`. Beats that came meanwhile may
    /// be unread, so that time is no silence of the others. Returns the factor that all must use.
    pub(super) fn allow_for(&mut self, factor: u32, late_by: Duration) -> u32 {
        // After a long pause the others have given this host up, and it must find that out.
        let excused = late_by.min(self.patience());
        self.peers.values_mut().for_each(|peer| peer.heard_at += excused);
        let up = self.peers.values().filter(|peer| peer.sign.contact.is_some());
        self.stretch =
            up.map(|peer| peer.condition.stretch).fold(factor, u32::max).min(MAX_STRETCH);
        self.stretch
    }

    /// How long a host may be silent.
    fn patience(&self) -> Duration {
        self.timeout * self.stretch
    }

    /// Begins the next beat. Hosts that are not among the `members` are kept for as long as they call,
    /// since this host's directory may be behind.
    pub(super) fn tick(&mut self, now: Duration, members: &AddressList) {
        self.pulse.number += 1;
        self.sent_at.truncate((BEATS_PER_TIMEOUT * 2 * MAX_STRETCH) as usize);
        self.sent_at.push_front(now);
        self.stopped.retain(|(_, through)| *through >= self.pulse.number);
        self.peers
            .retain(|id, peer| members.contains_key(id) || now < peer.called_at + self.timeout);
        for (id, address) in members {
            let newcomer = || Peer { since: now, ..Peer::default() };
            self.peers.entry(*id).or_insert_with(newcomer).address = address.clone();
        }
        let patience = self.patience();
        self.peers.values_mut().for_each(|peer| peer.expire(now, patience));
    }

    pub(super) fn addresses(&self) -> AddressList {
        self.peers.iter().map(|(id, peer)| (*id, peer.address.clone())).collect()
    }

    pub(super) fn beat_for(&self, id: NodeId, condition: Condition) -> Beat {
        Beat {
            pulse: self.pulse,
            echoes: self.peers.get(&id).iter().flat_map(|peer| peer.to_echo.clone()).collect(),
            stopped: self.stopped.iter().map(|(group, _)| *group).collect(),
            many_stopped: self.pulse.number < self.many_stopped_through,
            condition,
        }
    }

    pub(super) fn on_replica_stopped(&mut self, group: GroupId) {
        let through = self.pulse.number + REPEATS;
        match self.stopped.len() < MAX_LISTED {
            true => self.stopped.push_back((group, through)),
            false => self.many_stopped_through = through,
        }
    }

    /// Returns whether to answer at once, which saves a host that has just started a wait.
    pub(super) fn on_beat(
        &mut self,
        now: Duration,
        from: Replica,
        at: Address,
        beat: Beat,
    ) -> bool {
        let is_stranger = !self.peers.contains_key(&from.id);
        if from.id == self.me || (is_stranger && self.peers.len() >= Membership::MAX_MEMBERS) {
            return false;
        }
        let echo = beat.echoes.iter().find(|echo| echo.session == self.pulse.session);
        let echoed = echo.map(|echo| echo.number).filter(|number| self.is_recent(now, *number));
        let newcomer = || Peer { address: at, since: now, ..Peer::default() };
        let peer = self.peers.entry(from.id).or_insert_with(newcomer);
        let is_new = peer.note_call(now, beat.pulse);

        let (last, pulse) = (peer.sign.pulse, beat.pulse);
        let is_late = pulse.session == last.session && pulse.number < last.number;
        let Some(echoed) = echoed.filter(|it| *it > peer.doubted_through && !is_late) else {
            return is_new;
        };
        let goes_on = peer.sign.contact.is_some() && pulse.session == last.session;
        let is_break = !goes_on || (peer.condition.stalled && !beat.condition.stalled);
        if is_break && std::mem::take(&mut peer.was_steady) {
            peer.falls.add(now, self.timeout);
        }
        if is_break {
            peer.since = now;
        }
        peer.was_steady |= now >= peer.steady_at(now, self.timeout);
        if !goes_on || pulse.number - last.number > Pulse::MAX_GAP || beat.many_stopped {
            self.contacts += 1;
            peer.sign.contact = Some(self.contacts);
        }
        (peer.sign.pulse, peer.sign.stalled) = (pulse, beat.condition.stalled);
        (peer.incarnation, peer.condition) = (from.incarnation, beat.condition);
        (peer.echoed, peer.heard_at) = (echoed, now);
        is_new
    }

    /// Whether this host's beat with that number has only just been sent.
    fn is_recent(&self, now: Duration, number: u64) -> bool {
        let age = self.pulse.number.checked_sub(number).and_then(|age| usize::try_from(age).ok());
        let most = self.patience() + self.timeout / BEATS_PER_TIMEOUT;
        age.and_then(|age| self.sent_at.get(age)).is_some_and(|at| now < *at + most)
    }

    /// The network has strong evidence that the host's process is dead.
    pub(super) fn on_down(&mut self, now: Duration, id: NodeId) {
        if let Some(peer) = self.peers.get_mut(&id).filter(|peer| peer.sign.contact.is_some()) {
            (peer.sign.contact, peer.since, peer.doubted_through) = (None, now, self.pulse.number);
        }
    }

    pub(super) fn signs(&self, stalled: bool) -> Signs {
        let others = self.peers.iter().map(|(id, peer)| (*id, peer.sign)).collect();
        Signs { me: self.me, pulse: self.pulse, stalled, others, app_version: 0 }
    }

    pub(super) fn neighbours(&self, now: Duration) -> BTreeMap<NodeId, Neighbour> {
        let neighbour = |peer: &Peer| {
            let has_lasted = |time| now >= peer.since + time;
            let presence = match peer.sign.contact {
                None if self.replace_after.is_some_and(has_lasted) => Presence::Gone,
                None => Presence::Down,
                _ if peer.condition.stalled || peer.condition.stopping => Presence::Unfit,
                _ if now >= peer.steady_at(now, self.timeout) => Presence::Steady,
                _ => Presence::New,
            };
            let (incarnation, echoed) = (peer.incarnation, peer.echoed);
            Neighbour { presence, incarnation, echoed, condition: peer.condition.clone() }
        };
        self.peers.iter().map(|(id, peer)| (*id, neighbour(peer))).collect()
    }
}

impl Peer {
    fn steady_at(&self, now: Duration, timeout: Duration) -> Duration {
        self.since + self.falls.probation(now, timeout).max(timeout * STEADY_TIMEOUTS)
    }

    fn expire(&mut self, now: Duration, timeout: Duration) {
        if now >= self.heard_at + timeout && self.sign.contact.take().is_some() {
            self.since = now;
        }
    }

    /// Returns whether this is the first beat from that process.
    fn note_call(&mut self, now: Duration, mut pulse: Pulse) -> bool {
        let known = self.to_echo.iter().position(|it| it.session == pulse.session);
        let earlier = known.and_then(|at| self.to_echo.remove(at));
        pulse.number = pulse.number.max(earlier.unwrap_or_default().number);
        self.to_echo.truncate(MAX_ECHOES - 1);
        self.to_echo.push_front(pulse);
        self.called_at = now;
        earlier.is_none()
    }
}

impl Presence {
    pub(super) fn is_up(self) -> bool {
        self > Presence::Down
    }
}
