//! Shares a host's one network among its replicas.
//!
//! Each replica is given a `Network` of its own, and sends as a lone node does, in group 0. The
//! switchboard writes the real group into each packet on the way out, and sorts by it on the way in.
//! A packet for a replica that is not running is dropped, so no packet ever creates one.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use async_trait::async_trait;
use raft_net::{Inbox, InboxReceiver, LinkEvent, NetError, Network, Packet};
use raft_proto::{Address, ClusterId, GroupId, NodeId};

use crate::hosted::Commons;
use crate::membership::host_address;
use crate::peers::AddressList;
use crate::sync::lock;

/// How many groups are remembered as having missed a packet.
const MAX_MISSED: usize = 1024;

pub(super) struct Switchboard {
    own: Address,
    outgoing: Mutex<Outgoing>,
    incoming: Arc<Sorter>,
}

struct Outgoing {
    /// None if the host is alone, and once it has stopped.
    network: Option<Box<dyn Network>>,
    hosts: AddressList,
}

struct Sorter {
    commons: Arc<Commons>,
    /// Only looked up, so its order does not matter to a simulation.
    inboxes: RwLock<HashMap<GroupId, Extension>>,
    missed: Mutex<BTreeSet<GroupId>>,
}

struct Extension {
    inbox: Inbox,
    /// The group's cluster, which a replica that is still empty does not know itself.
    cluster: Option<ClusterId>,
    /// Tells the line that made this from a later one.
    line: Arc<()>,
}

/// The network of one replica.
pub(super) struct Line {
    switchboard: Arc<Switchboard>,
    group: GroupId,
    cluster: Option<ClusterId>,
    identity: Arc<()>,
}

impl Switchboard {
    /// Starts `network`. The receiver gets the packets for the host itself, and the news of links.
    pub(super) async fn start(
        id: NodeId,
        mut network: Option<Box<dyn Network>>,
        max_packet_bytes: usize,
        commons: Arc<Commons>,
    ) -> Result<(Arc<Switchboard>, InboxReceiver), NetError> {
        let incoming =
            Arc::new(Sorter { commons, inboxes: RwLock::default(), missed: Mutex::default() });
        let sorter = incoming.clone();
        let (inbox, receiver) = Inbox::for_host(id, max_packet_bytes, move |it| sorter.sort(it));
        let own = match &mut network {
            Some(network) => network.start(inbox).await?,
            None => Address::default(),
        };
        let outgoing = Mutex::new(Outgoing { network, hosts: AddressList::new() });
        Ok((Arc::new(Switchboard { own, outgoing, incoming }), receiver))
    }

    pub(super) fn line(self: &Arc<Self>, group: GroupId, cluster: Option<ClusterId>) -> Line {
        Line { switchboard: self.clone(), group, cluster, identity: Arc::default() }
    }

    pub(super) fn address(&self) -> &Address {
        &self.own
    }

    pub(super) fn set_hosts(&self, hosts: AddressList) {
        lock(&self.outgoing).hosts = hosts;
    }

    /// Sends `packet` to the host that it names.
    pub(super) fn send(&self, packet: Packet) {
        if let Outgoing { network: Some(network), hosts } = &mut *lock(&self.outgoing)
            && let Some(address) = hosts.get(&packet.to)
        {
            network.send(address, packet);
        }
    }

    /// Tells a replica about its link to `peer`.
    pub(super) fn report(&self, group: GroupId, peer: NodeId, event: LinkEvent) {
        self.incoming.with(group, |extension| extension.inbox.report(peer, event));
    }

    /// The groups whose replicas were not running when a packet came for them.
    pub(super) fn take_missed(&self) -> BTreeSet<GroupId> {
        std::mem::take(&mut lock(&self.incoming.missed))
    }

    /// From now on nothing is sent. Dropping the network frees its address.
    pub(super) fn disconnect(&self) -> Option<Box<dyn Network>> {
        lock(&self.outgoing).network.take()
    }
}

impl Sorter {
    fn with<T>(&self, group: GroupId, act: impl FnOnce(&Extension) -> T) -> Option<T> {
        self.inboxes.read().unwrap_or_else(PoisonError::into_inner).get(&group).map(act)
    }

    fn change(&self, change: impl FnOnce(&mut HashMap<GroupId, Extension>)) {
        change(&mut self.inboxes.write().unwrap_or_else(PoisonError::into_inner));
    }

    /// Gives back a packet that is for the host itself.
    fn sort(&self, mut packet: Packet) -> Option<Packet> {
        let group = match packet.group {
            GroupId::HOST => return Some(packet),
            GroupId(0) if packet.reply_to != host_address(packet.from.id) => {
                let event = LinkEvent::Refused(
                    "it is a lone node, and this is a host of many groups".into(),
                );
                self.with(GroupId::DIRECTORY, |it| it.inbox.report(packet.from.id, event));
                return None;
            }
            _ => std::mem::take(&mut packet.group),
        };
        let deliver = |Extension { inbox, cluster, .. }: &Extension| {
            let is_foreign =
                cluster.zip(packet.cluster).is_some_and(|(ours, theirs)| ours != theirs);
            if !is_foreign && self.commons.budgets.affords(0, inbox.queued_bytes()) {
                inbox.try_deliver(packet);
            }
        };
        if self.with(group, deliver).is_none() {
            let mut missed = lock(&self.missed);
            let has_room = missed.len() < MAX_MISSED;
            missed.extend(has_room.then_some(group));
        }
        None
    }
}

impl Line {
    /// Only the directory knows the hosts' real addresses.
    fn is_direct(&self) -> bool {
        self.group == GroupId::DIRECTORY
    }

    fn with_network<T>(&self, act: impl FnOnce(&mut Box<dyn Network>) -> T) -> Option<T> {
        lock(&self.switchboard.outgoing).network.as_mut().map(act)
    }
}

#[async_trait]
impl Network for Line {
    async fn start(&mut self, inbox: Inbox) -> Result<Address, NetError> {
        let own =
            if self.is_direct() { self.switchboard.own.clone() } else { host_address(inbox.id()) };
        let extension = Extension { inbox, cluster: self.cluster, line: self.identity.clone() };
        self.switchboard.incoming.change(|inboxes| drop(inboxes.insert(self.group, extension)));
        Ok(own)
    }

    fn send(&mut self, address: &Address, mut packet: Packet) {
        packet.group = self.group;
        match self.is_direct() {
            true => drop(self.with_network(|network| network.send(address, packet))),
            false => self.switchboard.send(packet),
        }
    }

    fn set_peers(&mut self, addresses: &[Address]) {
        if self.is_direct() {
            self.with_network(|network| network.set_peers(addresses));
        }
    }

    fn check_address(&self, address: &Address) -> Result<(), NetError> {
        let checked = self.is_direct().then(|| self.with_network(|it| it.check_address(address)));
        checked.flatten().unwrap_or(Ok(()))
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.switchboard.incoming.change(|inboxes| {
            if inboxes.get(&self.group).is_some_and(|it| Arc::ptr_eq(&it.line, &self.identity)) {
                inboxes.remove(&self.group);
            }
        });
    }
}
