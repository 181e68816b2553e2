//! Where to send a packet, and where to ask for the answer.
//!
//! The membership records an address for each member. Three other sources fill its gaps:
//!
//! - the list of *founders*, before there is a membership;
//! - an operator's *overrides*, for members that have moved;
//! - addresses *learned* from senders whose membership is newer than this node's.
//!
//! A wrong address does no harm: every packet but a greeting names the incarnation that it is for.

use std::collections::BTreeMap;

use raft_net::Body;
use raft_proto::{Address, Index, Membership, NodeId, Replica};

use super::admission::Sender;
use super::table::insert_bounded;

pub(crate) type AddressList = BTreeMap<NodeId, Address>;

#[derive(Default)]
pub(crate) struct Addresses {
    /// What the network gave as this node's address.
    own: Address,
    /// Others could connect to that address. They cannot if it is a wildcard.
    dialable: bool,
    founders: AddressList,
    overrides: AddressList,
    learned: BTreeMap<NodeId, Learned>,
}

struct Learned {
    replica: Replica,
    address: Address,
    /// The index of the sender's membership.
    epoch: Index,
}

impl Addresses {
    pub(crate) fn new(own: Address, dialable: bool) -> Addresses {
        Addresses { own, dialable, ..Addresses::default() }
    }

    pub(crate) fn own(&self) -> &Address {
        &self.own
    }

    pub(crate) fn own_if_dialable(&self) -> Option<&Address> {
        self.dialable.then_some(&self.own)
    }

    pub(crate) fn set_lists(&mut self, founders: AddressList, overrides: AddressList) {
        (self.founders, self.overrides) = (founders, overrides);
    }

    /// A node that lags must be able to answer a leader that it has never heard of.
    pub(crate) fn learn(&mut self, membership: &Membership, sender: &Sender, is_leader: bool) {
        let Sender { replica, address, epoch, .. } = sender;
        if *epoch > membership.id().index || !membership.contains(*replica) {
            if !is_leader {
                let learned =
                    Learned { replica: *replica, address: address.clone(), epoch: *epoch };
                insert_bounded(&mut self.learned, replica.id, learned);
            }
        } else if *epoch == membership.id().index {
            self.learned.remove(&replica.id);
        }
    }

    /// A leader's membership is the newest that there is.
    pub(crate) fn on_elected(&mut self) {
        self.learned.clear();
    }

    pub(crate) fn on_membership(&mut self, membership: &Membership) {
        // The leader's address is kept: it may be all that lets this node ask for the next change.
        self.learned.retain(|_, Learned { replica, address, .. }| {
            !membership.contains(*replica)
                || membership.member(replica.id).is_some_and(|member| member.address != *address)
        });
    }

    /// The incarnation that speaks for node `id`, as far as this node knows.
    pub(crate) fn replica(&self, membership: &Membership, id: NodeId) -> Option<Replica> {
        // A sender whose membership is older may be an incarnation that has been succeeded.
        let knows_better = |it: &&Learned| it.epoch > membership.id().index;
        let learned = self.learned.get(&id);
        (learned.filter(knows_better).map(|it| it.replica))
            .or_else(|| membership.replica(id))
            .or(learned.map(|it| it.replica))
    }

    /// Where member `id` is looked for.
    pub(crate) fn of<'a>(&'a self, membership: &'a Membership, id: NodeId) -> Option<&'a Address> {
        let recorded = &membership.member(id)?.address;
        Some(self.overrides.get(&id).unwrap_or(recorded))
    }

    /// Where to send a packet for `to`, which need not be a member.
    pub(crate) fn route<'a>(
        &'a self,
        membership: &'a Membership,
        to: Replica,
    ) -> Option<&'a Address> {
        let learned = self.learned.get(&to.id).filter(|it| it.replica == to);
        let known = self.overrides.get(&to.id).or(learned.map(|it| &it.address));
        known.or_else(|| Some(&membership.member(to.id)?.address))
    }

    /// The members and founders other than `me`.
    pub(crate) fn others(&self, membership: &Membership, me: NodeId) -> AddressList {
        let members = membership.members();
        let mut known = self.founders.clone();
        known.extend(members.filter_map(|(id, _)| Some((id, self.of(membership, id)?.clone()))));
        known.remove(&me);
        known
    }

    /// Where to ask for the answer to `body`. Others may reach this node at an address that it
    /// does not know as its own.
    pub(crate) fn reply_to(
        &self,
        membership: &Membership,
        me: Replica,
        leader: Option<NodeId>,
        body: &Body,
    ) -> Address {
        let recorded = self.of(membership, me.id).filter(|_| membership.contains(me));
        let is_reached = || leader.is_some_and(|it| it != me.id || !membership.is_sole_voter(it));
        let address = match (recorded, body) {
            (Some(address), Body::Raft(..)) => address,
            // A node that its leader reaches, or its followers, is at its recorded address.
            (Some(address), _) if !self.dialable || is_reached() => address,
            // Answers to a founder go to its listed address, or a stray process could found a cluster.
            _ => self.founders.get(&me.id).unwrap_or(&self.own),
        };
        address.clone()
    }
}
