//! What a node knows of the others: where they are, what they speak, and whether they are alive.
//!
//! The actor keeps this up to date as packets arrive. Protocols only read it.

mod addresses;
mod admission;
mod arrivals;
mod copies;
mod leader_contact;
mod liveness;
mod profiles;
mod table;
#[cfg(test)]
mod tests;
mod versions;

use std::time::Duration;

use raft_proto::{Address, NodeId, Replica};

pub(crate) use self::addresses::{AddressList, Addresses};
pub(crate) use self::admission::{Refusals, Sender, why_refused};
pub(crate) use self::arrivals::Arrivals;
use self::copies::Copies;
use self::leader_contact::LeaderContact;
use self::liveness::Liveness;
use self::profiles::Profiles;
pub(crate) use self::versions::Versions;
use crate::control::Profile;
use crate::view::View;

#[derive(Default)]
pub(crate) struct Peers {
    pub(crate) addresses: Addresses,
    pub(crate) versions: Versions,
    pub(crate) profiles: Profiles,
    pub(crate) refusals: Refusals,
    pub(crate) liveness: Liveness,
    pub(crate) leader: LeaderContact,
    pub(crate) arrivals: Arrivals,
    pub(crate) copies: Copies,
}

impl Peers {
    /// The incarnation that speaks for node `id`, if it can be sent notes.
    pub(crate) fn reader_of_notes(&self, view: &View, id: NodeId) -> Option<Replica> {
        self.addresses.replica(view.membership(), id).filter(|it| self.versions.reads_notes(*it))
    }

    /// What member `id` has lately declared, at the address where it is looked for.
    pub(crate) fn profile(&self, view: &View, id: NodeId) -> Option<&Profile> {
        let membership = view.membership();
        self.profiles.at(view, membership.replica(id)?, self.addresses.of(membership, id)?)
    }

    /// Whether what answers for node `id` at `address` is a second process, with a copy of its data.
    pub(crate) fn has_copy_at(&self, view: &View, id: NodeId, address: &Address) -> bool {
        self.addresses.of(view.membership(), id) != Some(address)
            && self.liveness.has_answered(view, id, Duration::ZERO)
            && self.copies.greets_from_elsewhere(view, id)
    }
}
