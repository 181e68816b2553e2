//! A network that loses, delays, repeats and reorders packets, and can be cut in any direction.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};

use fastrand::Rng;
use raft_actor::net::{Body, Inbox, LinkEvent, NetError, Network, Packet};
use raft_actor::proto::{Message, codec};
use raft_actor::storage::SnapshotId;
use raft_actor::{Address, NodeId, Term, async_trait};

use super::tally::Seen;
use super::world::{Moment, World, lock};

/// A set of hosts, one bit for each.
pub(super) type Hosts = u64;
pub(super) const ALL: Hosts = u64::MAX;

/// A fault on the links from some hosts to others.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cut {
    pub(super) from: Hosts,
    pub(super) to: Hosts,
    pub(super) until: u64,
    pub(super) effect: Effect,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Effect {
    Drop,
    /// Packets arrive when the cut ends, as on a connection that outlives it.
    Hold,
    /// Only small packets pass, so heartbeats and votes do and entries do not.
    DropLarge,
    DropHalf,
}

impl Cut {
    fn covers(&self, from: u64, to: u64) -> bool {
        self.from >> from & self.to >> to & 1 == 1
    }
}

enum Item {
    Packet(Packet),
    Link(NodeId, LinkEvent),
}

pub(super) struct Wires {
    rng: Rng,
    inboxes: BTreeMap<u64, Inbox>,
    cuts: Vec<Cut>,
    /// By time of arrival and order of sending: the two hosts, and what passes between them.
    flying: BTreeMap<(u64, u64), (u64, u64, Box<Item>)>,
    sent: u64,
    /// The latest arrival on each link, which later packets mostly stay behind.
    arrivals: BTreeMap<(u64, u64), u64>,
    /// The delivering task, and when it will wake by itself.
    courier: Option<(Waker, u64)>,
    /// The hosts that have yet to answer the offer of a snapshot.
    offered: Hosts,
    calm: bool,
}

/// Every host answers at two addresses, so that a member can be given the other.
pub(super) fn address(host: u64, alias: bool) -> Address {
    format!("{}{host}", if alias { 'b' } else { 'a' }).into()
}

fn host_at(address: &Address) -> Option<u64> {
    address.as_str().get(1..)?.parse().ok()
}

impl Wires {
    pub(super) fn new(rng: Rng) -> Wires {
        let (inboxes, cuts, flying, arrivals) = Default::default();
        Wires {
            rng,
            inboxes,
            cuts,
            flying,
            sent: 0,
            arrivals,
            courier: None,
            offered: 0,
            calm: false,
        }
    }

    pub(super) fn cut(&mut self, cut: Cut) {
        tracing::info!(
            "cutting {:b} to {:b}: {:?} until {}",
            cut.from,
            cut.to,
            cut.effect,
            cut.until
        );
        self.cuts.push(cut);
    }

    /// Loses what `host` has sent and has not yet arrived.
    pub(super) fn recall(&mut self, host: u64) {
        self.flying.retain(|_, (from, ..)| *from != host);
    }

    /// Ends the cuts that are about `host` alone.
    pub(super) fn mend(&mut self, host: u64) {
        self.cuts.retain(|cut| cut.from != 1 << host && cut.to != 1 << host);
    }

    pub(super) fn calm(&mut self) {
        self.cuts.clear();
        self.calm = true;
    }

    /// Takes a host off the network. With `noticed`, its peers see their connections close.
    pub(super) fn unplug(&mut self, now: u64, host: u64, noticed: bool) {
        let Some(inbox) = self.inboxes.remove(&host).filter(|_| noticed) else { return };
        for peer in self.inboxes.keys().copied().collect::<Vec<_>>() {
            let at = now + self.rng.u64(1..20);
            self.post(at, host, peer, Item::Link(inbox.id(), LinkEvent::Down));
        }
    }

    pub(super) fn report(&mut self, now: u64, to: u64, about: u64, event: LinkEvent) {
        self.post(now, about, to, Item::Link(NodeId(about), event));
    }

    fn post(&mut self, at: u64, from: u64, to: u64, item: Item) {
        self.sent += 1;
        self.flying.insert((at, self.sent), (from, to, Box::new(item)));
        if let Some((courier, _)) = self.courier.take_if(|(_, wakes_at)| at < *wakes_at) {
            courier.wake();
        }
    }

    fn send(&mut self, world: &World, from: u64, to: u64, packet: Packet) {
        let (now, plan) = (world.now(), &world.plan);
        let (loss, mischief) = if self.calm { (0, 0) } else { (plan.loss, plan.mischief) };
        let (mut leaves, mut lost) = (now, self.rng.u64(..1000) < loss);
        self.cuts.retain(|cut| now < cut.until);
        for cut in self.cuts.iter().filter(|cut| cut.covers(from, to)) {
            match cut.effect {
                Effect::Drop => lost = true,
                Effect::Hold => leaves = leaves.max(cut.until),
                Effect::DropLarge => lost |= is_large(&packet),
                Effect::DropHalf => lost |= self.rng.bool(),
            }
        }
        if lost || !self.inboxes.contains_key(&to) {
            world.count(Seen::LostPacket);
            if self.rng.u8(..8) == 0 {
                self.post(now + 1, to, from, Item::Link(packet.to, LinkEvent::Unreachable));
            }
            return;
        }
        let late = |rng: &mut Rng| leaves + (rng.u64(..3000) >> rng.u8(..6));
        if self.rng.u64(..1000) < mischief {
            world.count(Seen::RepeatedPacket);
            let at = late(&mut self.rng);
            self.post(at, from, to, Item::Packet(packet.clone()));
        }
        let at = if self.rng.u64(..1000) < mischief {
            late(&mut self.rng)
        } else {
            let latest = self.arrivals.entry((from, to)).or_default();
            *latest = (leaves + self.rng.u64(..=plan.network_delay)).max(*latest);
            *latest
        };
        self.post(at, from, to, Item::Packet(packet));
    }
}

fn is_large(packet: &Packet) -> bool {
    match &packet.body {
        Body::Raft(_, message) => message.payload_size() > 0,
        _ => packet.is_bulk(),
    }
}

/// Delivers each packet when it is due.
pub(super) async fn deliver(world: Arc<World>) {
    let mut timer = std::pin::pin!(tokio::time::sleep_until(world.instant(0)));
    poll_fn(|cx| {
        let (now, wires) = (world.now(), &mut *lock(&world.wires));
        while let Some(due) = wires.flying.first_entry().filter(|next| next.key().0 <= now) {
            let (_, to, item) = due.remove();
            let Some(inbox) = wires.inboxes.get(&to) else { continue };
            match *item {
                Item::Link(peer, event) => inbox.report(peer, event),
                Item::Packet(packet) => {
                    if packet.is_bulk() {
                        world.reach(Moment::ReceivingSnapshot, to);
                    }
                    inbox.try_deliver(packet);
                }
            }
        }
        let next = wires.flying.first_key_value().map(|((at, _), _)| *at);
        wires.courier = Some((cx.waker().clone(), next.unwrap_or(u64::MAX)));
        if let Some(at) = next {
            timer.as_mut().reset(world.instant(at));
            assert!(timer.as_mut().poll(cx).is_pending(), "time stands still while a task runs");
        }
        Poll::Pending
    })
    .await
}

/// One process's end of the network.
pub(super) struct Plug {
    pub(super) world: Arc<World>,
    pub(super) host: u64,
}

impl Plug {
    /// A transfer is resumed when an offer is answered by a count of bytes that is not 0.
    fn note_transfer(&self, to: u64, control: &[u8]) {
        const OFFER: u32 = 8;
        const HAVE: u32 = 9;
        let offered = &mut lock(&self.world.wires).offered;
        if let Ok((OFFER, ..)) = codec::decode::<(u32, Term, SnapshotId)>(control) {
            *offered |= 1 << to;
        } else if let Ok((HAVE, _, bytes, _)) =
            codec::decode::<(u32, SnapshotId, u64, bool)>(control)
        {
            if *offered >> self.host & 1 == 1 && bytes > 0 {
                self.world.count(Seen::ResumedTransfer);
            }
            *offered &= !(1 << self.host);
        }
    }
}

#[async_trait]
impl Network for Plug {
    async fn start(&mut self, inbox: Inbox) -> Result<Address, NetError> {
        lock(&self.world.wires).inboxes.insert(self.host, inbox);
        Ok(address(self.host, false))
    }

    fn send(&mut self, address: &Address, packet: Packet) {
        let (world, to) = (&*self.world, host_at(address).expect("only hosts have addresses"));
        let (term, detail) = match &packet.body {
            Body::Raft(term, Message::Append { prev, .. }) => (term.0, prev.index.0),
            Body::Raft(term, _) => (term.0, 0),
            _ => (0, 0),
        };
        world.trace(&[
            self.host,
            to,
            term,
            detail,
            packet.from.incarnation.0,
            packet.size() as u64,
        ]);
        if let Body::Control(bytes) = &packet.body {
            self.note_transfer(to, bytes);
        }
        tracing::trace!(to, "{:?}", packet.body);
        let mut wires = lock(&world.wires);
        if wires.inboxes.contains_key(&self.host) {
            wires.send(world, self.host, to, packet);
        }
    }

    async fn stop(&mut self) {
        lock(&self.world.wires).unplug(self.world.now(), self.host, true);
    }
}
