//! Reaches members that have moved, and brings the membership up to date.
//!
//! Addresses are recorded in the membership, and changing that needs a leader. If a majority moves
//! at once there is none. So the operator gives each node *overrides*, which it uses in place of the
//! recorded addresses. It also passes them to the leader, which keeps them as *claims*. The leader
//! records a claim once the right member has answered at the address.
//!
//! A wrong address cannot bring in the wrong node, since every packet but a greeting names the
//! incarnation that it is for. Only a copy of a directory shares one, so no claim is recorded while
//! `peers::copies` sees two processes for the member.

use std::collections::BTreeMap;
use std::time::Duration;

use raft_proto::{Address, Change, Membership, NodeId};

use crate::peers::{AddressList, Peers};
use crate::view::{Timing, View};

pub(crate) struct Moves {
    overrides: BTreeMap<NodeId, NewAddress>,
    claims: BTreeMap<NodeId, NewAddress>,
    /// How long an address may be silent, or a claim go unrepeated.
    patience: Duration,
    probe_at: Duration,
}

/// An address that the membership may not have yet.
struct NewAddress {
    address: Address,
    /// For an override, when the node started. For a claim, when it was last made.
    since: Duration,
    answered_at: Option<Duration>,
    /// Since when the member has been calling from its recorded address instead.
    doubted_at: Option<Duration>,
}

impl NewAddress {
    fn new(address: Address, now: Duration) -> NewAddress {
        NewAddress { address, since: now, answered_at: None, doubted_at: None }
    }

    fn is_recorded(&self, membership: &Membership, id: NodeId) -> bool {
        membership.member(id).is_some_and(|member| member.address == self.address)
    }
}

/// Those of `list` that are for members, and differ from what the membership has.
fn unrecorded<'a>(
    list: &'a BTreeMap<NodeId, NewAddress>,
    membership: &Membership,
) -> impl Iterator<Item = (NodeId, &'a NewAddress)> {
    let list = list.iter().map(|(id, new)| (*id, new));
    list.filter(|(id, new)| membership.member(*id).is_some() && !new.is_recorded(membership, *id))
}

impl Moves {
    pub(crate) fn new(moved: AddressList, timing: Timing, now: Duration) -> Moves {
        let overrides = moved.into_iter().map(|(id, at)| (id, NewAddress::new(at, now))).collect();
        Moves { overrides, claims: BTreeMap::new(), patience: timing.election * 2, probe_at: now }
    }

    pub(crate) fn overrides(&self) -> AddressList {
        self.overrides.iter().map(|(id, new)| (*id, new.address.clone())).collect()
    }

    /// An override ends when its member moves on.
    pub(crate) fn on_membership(&mut self, before: &Membership, after: &Membership) {
        self.overrides
            .retain(|id, new| !new.is_recorded(before, *id) || new.is_recorded(after, *id));
    }

    /// Returns the overrides to greet and to tell the leader of, if that is due.
    pub(crate) fn tick(&mut self, view: &View) -> Option<Vec<(NodeId, Address)>> {
        self.claims.retain(|_, claim| view.now < claim.since + self.patience);
        let open = unrecorded(&self.overrides, view.membership());
        let open = Vec::from_iter(open.map(|(id, new)| (id, new.address.clone())));
        if open.is_empty() || view.now < self.probe_at {
            return None;
        }
        self.probe_at = view.now + view.timing.greeting;
        Some(open)
    }

    fn silent_override(&self, now: Duration, id: NodeId) -> Option<&Address> {
        let new = self.overrides.get(&id)?;
        (now >= new.answered_at.unwrap_or(new.since) + self.patience).then_some(&new.address)
    }

    /// A warning for the operator, if node `id` has long been silent at its override.
    pub(crate) fn warning(&self, now: Duration, id: NodeId) -> Option<String> {
        let address = self.silent_override(now, id)?;
        Some(format!(
            "node {id} does not answer at {address}, where it is said to have moved; if that \
             is out of date, start this node without it"
        ))
    }

    /// Node `id` has called from `at`. Returns whether that has ended its override.
    ///
    /// An override that was left on a command line must not undo a later move. So it ends if its
    /// address is silent while the member keeps calling from where the membership has it. One call
    /// is not enough: a member that has moved without the list names its old address at first.
    ///
    /// The recorded address is never asked. If these directories are copies, the originals may
    /// still run there, and would take this node for one of them.
    pub(crate) fn on_call(
        &mut self,
        now: Duration,
        membership: &Membership,
        id: NodeId,
        at: &Address,
    ) -> bool {
        let doubts = self.silent_override(now, id).is_some_and(|address| address != at)
            && membership.member(id).is_some_and(|member| member.address == *at);
        let Some(new) = self.overrides.get_mut(&id).filter(|_| doubts) else { return false };
        let since = new.doubted_at.filter(|at| now < *at + self.patience).unwrap_or(now);
        new.doubted_at = Some(since);
        if now < since + self.patience / 2 {
            return false;
        }
        tracing::warn!(
            "node {id} calls from {at}, where the membership has it, and does not answer at \
             {}, where it is said to have moved; the move is ignored",
            new.address
        );
        self.overrides.remove(&id).is_some()
    }

    /// A member says that node `id` is at `address`. Returns whether to greet it there. A leader
    /// knows that it answers at its `own` address.
    pub(crate) fn on_claim(
        &mut self,
        view: &View,
        own: &Address,
        id: NodeId,
        address: &Address,
    ) -> bool {
        let differs = view.membership().member(id).is_some_and(|member| member.address != *address);
        if !view.is_leader() || !differs {
            return false;
        }
        match self.claims.get_mut(&id).filter(|claim| claim.address == *address) {
            Some(claim) => claim.since = view.now,
            None => drop(self.claims.insert(id, NewAddress::new(address.clone(), view.now))),
        }
        let is_own = id == view.me.id && address == own;
        if is_own {
            self.on_answer(view.now, id, address);
        }
        !is_own
    }

    /// Member `id` has answered a greeting that was sent to `via`.
    pub(crate) fn on_answer(&mut self, now: Duration, id: NodeId, via: &Address) {
        let both = self.overrides.get_mut(&id).into_iter().chain(self.claims.get_mut(&id));
        both.filter(|new| new.address == *via).for_each(|new| new.answered_at = Some(now));
    }

    /// The change that a leader should propose now.
    pub(crate) fn plan(&self, view: &View, peers: &Peers) -> Option<Vec<Change>> {
        let (changes, me) = (self.answered_claims(view, peers), view.me.id);
        // A claim that the core would refuse must not stand in the way of healing.
        if !changes.is_empty() && view.membership().changed(&changes).is_ok() {
            return Some(changes);
        }
        // A node that founded its cluster with no network is recorded with no address.
        view.membership().member(me).filter(|member| member.address.as_str().is_empty())?;
        let own = peers.addresses.own_if_dialable().filter(|own| !own.as_str().is_empty())?;
        Some(vec![Change::SetAddress(me, own.clone())])
    }

    /// They are recorded all at once, since members may have swapped addresses. A silent member
    /// goes with them if its old address is needed.
    fn answered_claims(&self, view: &View, peers: &Peers) -> Vec<Change> {
        let membership = view.membership();
        let open = || unrecorded(&self.claims, membership);
        let is_proven = |(id, claim): &(NodeId, &NewAddress)| {
            claim.answered_at.is_some_and(|at| view.now < at + self.patience)
                && !peers.has_copy_at(view, *id, &claim.address)
        };
        let mut moving: BTreeMap<_, _> = open().filter(is_proven).collect();
        while let Some((id, claim)) = open().find(|(id, _)| {
            !moving.contains_key(id) && moving.values().any(|it| it.is_recorded(membership, *id))
        }) {
            moving.insert(id, claim);
        }
        let vacate = moving.keys().map(|id| Change::SetAddress(*id, Address::default()));
        let arrive = moving.iter().map(|(id, it)| Change::SetAddress(*id, it.address.clone()));
        vacate.chain(arrive).collect()
    }
}
