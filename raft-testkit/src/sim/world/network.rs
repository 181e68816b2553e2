//! A network that loses, delays, repeats and reorders packets, and can be cut in any direction.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::Mutex;
use std::task::{Poll, Waker};

use fastrand::Rng;
use raft_actor::net::{Body, Inbox, LinkEvent, Packet};
use raft_actor::proto::{GroupId, Replica, codec};
use raft_actor::storage::SnapshotId;
use raft_actor::{Address, NodeId, Term};

use super::journal::{Journal, Moment};
use crate::sim::plan::Plan;
use crate::sim::plan::faults::MAX_FAULT_TIME;
use crate::sim::tally::Counter;
use crate::sim::util::{HostSet, lock};

/// A limit that lets a write with a few bytes pass, and stops many others.
pub(crate) const SMALL_WRITE_BYTES: usize = 200;

/// Far more than any sound run sends. Nodes that answer each other without end reach it, and would
/// otherwise keep the run from ever ending.
const MAX_PACKETS_PER_SECOND: u64 = 200_000;

/// A fault on the links from some hosts to others.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cut {
    pub(crate) from: HostSet,
    pub(crate) to: HostSet,
    pub(crate) until: u64,
    pub(crate) effect: Effect,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Effect {
    Drop,
    /// Packets arrive when the cut ends, as on a connection that outlives it.
    Hold,
    /// Packets arrive long after it ends, as from a connection that has been replaced meanwhile.
    Strand,
    /// Packets take this much longer.
    Delay(u64),
    /// A packet passes only if it has at most this many bytes of entries or of a snapshot.
    Limit(usize),
    DropHalf,
}

impl Cut {
    pub(crate) fn covers(&self, from: u64, to: u64) -> bool {
        self.from >> from & self.to >> to & 1 == 1
    }
}

/// The host that sends, and the host that receives.
type Link = (u64, u64);

enum Item {
    Packet(Packet),
    /// It may still overtake a snapshot, which has a connection of its own.
    Straggler(Packet),
    Link(NodeId, LinkEvent),
}

pub(crate) struct Net {
    rng: Rng,
    inboxes: BTreeMap<u64, Inbox>,
    cuts: Vec<Cut>,
    /// By time of arrival and order of sending: the two hosts, and what passes between them.
    in_flight: BTreeMap<(u64, u64), (u64, u64, Box<Item>)>,
    sent: u64,
    /// The current second, and how many packets were sent in it.
    traffic: (u64, u64),
    /// The latest arrival on each link, which later packets mostly stay behind.
    arrivals: BTreeMap<Link, u64>,
    /// The delivering task, and when it will wake by itself.
    delivery: Option<(Waker, u64)>,
    /// The hosts that have yet to answer the offer of a snapshot.
    offered: HostSet,
    calm: bool,
    /// How often all hosts have moved to new addresses.
    relocations: u8,
    /// When a packet from a replica last arrived at a host.
    heard: BTreeMap<(Replica, u64), u64>,
    /// The group whose members are the hosts.
    first_group: GroupId,
    /// When a packet of that group, from a member of any cluster, last arrived at a host.
    heard_of_cluster: BTreeMap<u64, u64>,
    /// When a packet of each group was last sent.
    last_sent: BTreeMap<GroupId, u64>,
    /// The latest time at which a link was cut, or a founder's packet was lost or late.
    faulty_until: u64,
}

impl Net {
    pub(crate) fn new(rng: Rng, first_group: GroupId) -> Net {
        Net {
            rng,
            inboxes: BTreeMap::new(),
            cuts: Vec::new(),
            in_flight: BTreeMap::new(),
            sent: 0,
            traffic: (0, 0),
            arrivals: BTreeMap::new(),
            delivery: None,
            offered: 0,
            calm: false,
            relocations: 0,
            heard: BTreeMap::new(),
            first_group,
            heard_of_cluster: BTreeMap::new(),
            last_sent: BTreeMap::new(),
            faulty_until: 0,
        }
    }

    /// Every host answers at two addresses, so that a member can be given the other.
    pub(crate) fn address(&self, host: u64, alias: bool) -> Address {
        format!("{}{host}", char::from(b'a' + self.relocations * 2 + u8::from(alias))).into()
    }

    /// There is none at an address from before a move.
    pub(crate) fn host_at(&self, address: &Address) -> Option<u64> {
        let (letter, host) = address.as_str().split_at_checked(1)?;
        host.parse().ok().filter(|_| (letter.as_bytes()[0] - b'a') / 2 == self.relocations)
    }

    pub(crate) fn relocate(&mut self) {
        self.relocations += 1;
        self.in_flight.clear();
    }

    pub(crate) fn last_heard(&self, from: Replica, host: u64) -> Option<u64> {
        self.heard.get(&(from, host)).copied()
    }

    pub(crate) fn last_heard_of_cluster(&self, host: u64) -> Option<u64> {
        self.heard_of_cluster.get(&host).copied()
    }

    pub(crate) fn last_sent(&self, group: GroupId) -> Option<u64> {
        self.last_sent.get(&group).copied()
    }

    pub(crate) fn was_faulty_since(&self, time: u64) -> bool {
        self.faulty_until >= time
    }

    pub(crate) fn cut(&mut self, cut: Cut) {
        let Cut { from, to, until, effect } = cut;
        tracing::info!("cutting {from:b} to {to:b}: {effect:?} until {until}");
        self.cuts.push(cut);
    }

    /// Loses what `host` has sent and has not yet arrived.
    pub(crate) fn drop_in_flight(&mut self, host: u64) {
        self.in_flight.retain(|_, (from, ..)| *from != host);
    }

    /// Ends the cuts that are about `host` alone.
    pub(crate) fn heal(&mut self, host: u64) {
        self.cuts.retain(|cut| cut.from != 1 << host && cut.to != 1 << host);
    }

    /// Ends every cut. While it is `calm`, nothing is lost or late by chance either.
    pub(crate) fn reset(&mut self, calm: bool) {
        self.cuts.clear();
        self.calm = calm;
    }

    pub(crate) fn plug_in(&mut self, host: u64, inbox: Inbox) {
        self.inboxes.insert(host, inbox);
    }

    /// Takes a host off the network. With `noticed`, its peers see their connections close.
    pub(crate) fn unplug(&mut self, now: u64, host: u64, noticed: bool) {
        let Some(inbox) = self.inboxes.remove(&host).filter(|_| noticed) else { return };
        for peer in self.inboxes.keys().copied().collect::<Vec<_>>() {
            let at = now + self.rng.u64(1..20);
            self.post(at, host, peer, Item::Link(inbox.id(), LinkEvent::Down));
        }
    }

    pub(crate) fn report(&mut self, now: u64, to: u64, about: u64, event: LinkEvent) {
        self.post(now, about, to, Item::Link(NodeId(about), event));
    }

    fn post(&mut self, at: u64, from: u64, to: u64, item: Item) {
        self.sent += 1;
        self.in_flight.insert((at, self.sent), (from, to, Box::new(item)));
        if let Some((delivery, _)) = self.delivery.take_if(|(_, wakes_at)| at < *wakes_at) {
            delivery.wake();
        }
    }

    pub(crate) fn send(&mut self, plan: &Plan, journal: &Journal, link: Link, packet: Packet) {
        let (now, (from, to)) = (journal.now(), link);
        let second = now / 1000;
        self.traffic = (second, if self.traffic.0 == second { self.traffic.1 + 1 } else { 1 });
        if self.traffic.1 == MAX_PACKETS_PER_SECOND {
            journal.fail(format!("progress: packets multiply, the last from host {from} to {to}"));
        }
        self.note_transfer(journal, link, &packet.body);
        if !self.inboxes.contains_key(&from) {
            return;
        }
        self.last_sent.insert(packet.group, now);
        let (loss, disorder) = if self.calm { (0, 0) } else { (plan.loss, plan.disorder) };
        let (mut leaves, mut lost, mut stranded) = (now, self.rng.u64(..1000) < loss, None);
        self.cuts.retain(|cut| now < cut.until);
        for cut in self.cuts.iter().filter(|cut| cut.covers(from, to)) {
            match cut.effect {
                Effect::Drop => lost = true,
                Effect::Hold => leaves = leaves.max(cut.until),
                Effect::Strand => stranded = Some(cut.until + MAX_FAULT_TIME),
                Effect::Delay(time) => leaves = leaves.max(now + time),
                Effect::Limit(bytes) => lost |= payload_size(&packet) > bytes,
                Effect::DropHalf => lost |= self.rng.bool(),
            }
        }
        let (repeated, late) = (self.rng.u64(..1000) < disorder, self.rng.u64(..1000) < disorder);
        let by_chance = (lost || late || repeated) && from.min(to) <= plan.founders;
        if by_chance || !self.cuts.is_empty() {
            self.faulty_until = self.faulty_until.max(leaves);
        }
        if lost || !self.inboxes.contains_key(&to) {
            journal.count(Counter::LostPacket);
            if self.rng.u8(..8) == 0 {
                self.post(now + 1, to, from, Item::Link(packet.to, LinkEvent::Unreachable));
            }
            return;
        }
        if let Some(at) = stranded {
            return self.post(at, from, to, Item::Straggler(packet));
        }
        let much_later = |rng: &mut Rng| leaves + (rng.u64(..MAX_FAULT_TIME) >> rng.u8(..6));
        if repeated {
            journal.count(Counter::RepeatedPacket);
            let at = much_later(&mut self.rng);
            self.post(at, from, to, Item::Packet(packet.clone()));
        }
        let at = if late {
            much_later(&mut self.rng)
        } else {
            let latest = self.arrivals.entry((from, to)).or_default();
            *latest = (leaves + self.rng.u64(..=plan.network_delay)).max(*latest);
            *latest
        };
        self.post(at, from, to, Item::Packet(packet));
    }

    /// A transfer is resumed when an offer is answered by a count of bytes that is not 0.
    fn note_transfer(&mut self, journal: &Journal, (from, to): Link, body: &Body) {
        const OFFER: u32 = 8;
        const HAVE: u32 = 9;
        let Body::Control(control) = body else { return };
        if let Ok((OFFER, ..)) = codec::decode::<(u32, Term, SnapshotId)>(control) {
            self.offered |= 1 << to;
        } else if let Ok((HAVE, _, bytes, _)) =
            codec::decode::<(u32, SnapshotId, u64, bool)>(control)
        {
            if self.offered >> from & 1 == 1 && bytes > 0 {
                journal.count(Counter::ResumedTransfer);
            }
            self.offered &= !(1 << from);
        }
    }

    fn arrive(&mut self, journal: &Journal, now: u64, (from, to, item): (u64, u64, Box<Item>)) {
        let Some(inbox) = self.inboxes.get(&to) else { return };
        let packet = match *item {
            Item::Link(peer, event) => return inbox.report(peer, event),
            Item::Packet(packet) | Item::Straggler(packet) => packet,
        };
        // What a copy sends is no sign that the original still has its disk.
        if packet.from.id.0 == from {
            self.heard.insert((packet.from, to), now);
        }
        if packet.cluster.is_some() && packet.group == self.first_group {
            self.heard_of_cluster.insert(to, now);
        }
        if packet.is_bulk() {
            journal.reach(Moment::ReceivingSnapshot, to);
        }
        if ends_snapshot(&packet) {
            self.release_stragglers(journal, now, to);
        }
        self.inboxes[&to].try_deliver(packet);
    }

    /// The stragglers to `host` arrive now, until their connection breaks after some large one.
    fn release_stragglers(&mut self, journal: &Journal, now: u64, host: u64) {
        let (mut keys, mut ends) = (Vec::new(), Vec::new());
        for (key, (_, to, item)) in &self.in_flight {
            if let Item::Straggler(packet) = &**item
                && *to == host
                && !packet.is_bulk()
            {
                keys.push(*key);
                ends.extend((payload_size(packet) > 0).then_some(keys.len()));
            }
        }
        let from_back = self.rng.usize(..=ends.len()) >> self.rng.u8(..3);
        let Some(&end) = ends.iter().rev().nth(from_back) else { return };
        for key in keys.split_off(end) {
            self.in_flight.remove(&key);
        }
        for key in keys {
            journal.count(Counter::Straggler);
            let flight = self.in_flight.remove(&key).expect("it was just found");
            self.arrive(journal, now, flight);
        }
    }
}

fn ends_snapshot(packet: &Packet) -> bool {
    let Body::Bulk(piece) = &packet.body else { return false };
    codec::decode::<(SnapshotId, u64, u32, Vec<u8>)>(piece)
        .is_ok_and(|(id, offset, _, data)| offset + data.len() as u64 == id.size)
}

fn payload_size(packet: &Packet) -> usize {
    match &packet.body {
        Body::Raft(_, message) => message.payload_size(),
        Body::Bulk(bytes) => bytes.len(),
        _ => 0,
    }
}

/// Delivers each packet when it is due.
pub(crate) async fn deliver(net: &Mutex<Net>, journal: &Journal) {
    let mut timer = std::pin::pin!(tokio::time::sleep_until(journal.instant(0)));
    poll_fn(|cx| {
        let (now, net) = (journal.now(), &mut *lock(net));
        while let Some(due) = net.in_flight.first_entry().filter(|next| next.key().0 <= now) {
            let flight = due.remove();
            net.arrive(journal, now, flight);
        }
        let next = net.in_flight.first_key_value().map(|((at, _), _)| *at);
        net.delivery = Some((cx.waker().clone(), next.unwrap_or(u64::MAX)));
        if let Some(at) = next {
            timer.as_mut().reset(journal.instant(at));
            assert!(timer.as_mut().poll(cx).is_pending(), "time stands still while a task runs");
        }
        Poll::Pending
    })
    .await
}
