//! Reaches members that have moved, and brings the membership up to date.
//!
//! Addresses are recorded in the membership, and changing that needs a leader. If a majority moves
//! at once there is none, so the operator gives each node *overrides*, which it uses in place of the
//! recorded addresses. It also passes them to the leader as *claims*. The leader records a claim
//! once the right member has answered at the address.
//!
//! Safety does not rest on any address: every packet names the incarnation that it is for.

use std::collections::BTreeMap;
use std::time::Duration;

use raft_proto::{Address, Change, Membership, NodeId};

use super::Actor;
use super::warnings::Subject;
use crate::control::Note;

/// An address that the membership does not have yet.
struct Lead {
    address: Address,
    /// For an override, when the node started. For a claim, when it was last made.
    since: Duration,
    answered_at: Option<Duration>,
    /// Since when the member has been calling from its recorded address instead.
    doubted_at: Option<Duration>,
}

impl Lead {
    fn new(address: Address, now: Duration) -> Lead {
        Lead { address, since: now, answered_at: None, doubted_at: None }
    }
}

pub(super) struct Moves {
    overrides: BTreeMap<NodeId, Lead>,
    claims: BTreeMap<NodeId, Lead>,
    /// How long an address may be silent, or a claim go unrepeated.
    patience: Duration,
    probe_at: Duration,
}

impl Moves {
    pub(super) fn new(
        moved: BTreeMap<NodeId, Address>,
        patience: Duration,
        now: Duration,
    ) -> Moves {
        let lead = |(id, address)| (id, Lead::new(address, now));
        let overrides = moved.into_iter().map(lead).collect();
        Moves { overrides, claims: BTreeMap::new(), patience, probe_at: now }
    }

    pub(super) fn address(&self, id: NodeId) -> Option<&Address> {
        self.overrides.get(&id).map(|lead| &lead.address)
    }

    /// An override ends when its member moves on.
    pub(super) fn on_membership(&mut self, before: &Membership, after: &Membership) {
        self.overrides.retain(|id, lead| !records(before, *id, lead) || records(after, *id, lead));
    }

    /// The overrides that differ from the membership.
    fn unrecorded(&self, membership: &Membership) -> Vec<(NodeId, Address)> {
        let differs = |(id, lead): &(&NodeId, &Lead)| {
            membership.member(**id).is_some() && !records(membership, **id, lead)
        };
        self.overrides
            .iter()
            .filter(differs)
            .map(|(id, lead)| (*id, lead.address.clone()))
            .collect()
    }

    fn is_silent(&self, now: Duration, id: NodeId) -> bool {
        let lead = self.overrides.get(&id);
        lead.is_some_and(|lead| now >= lead.answered_at.unwrap_or(lead.since) + self.patience)
    }

    /// Ends a silent override if the doubt has lasted, and returns its address. A member that has
    /// moved without the list names its old address too, until it has had time to answer.
    fn doubt(&mut self, now: Duration, id: NodeId) -> Option<Address> {
        let lead = self.overrides.get_mut(&id)?;
        let since = lead.doubted_at.filter(|at| now < *at + self.patience).unwrap_or(now);
        lead.doubted_at = Some(since);
        let lasted = now >= since + self.patience / 2;
        lasted.then(|| self.overrides.remove(&id))?.map(|lead| lead.address)
    }

    fn claim(&mut self, now: Duration, id: NodeId, address: Address) {
        match self.claims.get_mut(&id).filter(|claim| claim.address == address) {
            Some(claim) => claim.since = now,
            None => drop(self.claims.insert(id, Lead::new(address, now))),
        }
    }

    /// Member `id` has answered a greeting that was sent to `via`.
    pub(super) fn on_answer(&mut self, now: Duration, id: NodeId, via: &Address) {
        let leads = self.overrides.get_mut(&id).into_iter().chain(self.claims.get_mut(&id));
        leads.filter(|lead| lead.address == *via).for_each(|lead| lead.answered_at = Some(now));
    }

    /// Records the answered claims that `allowed` accepts, all at once, since members may have
    /// swapped addresses. A silent member goes with them if its old address is needed.
    fn changes(
        &self,
        now: Duration,
        membership: &Membership,
        allowed: impl Fn(NodeId, &Address) -> bool,
    ) -> Vec<Change> {
        let open = || {
            let claims = self.claims.iter().map(|(id, claim)| (*id, claim));
            claims.filter(|(id, claim)| {
                membership.member(*id).is_some() && !records(membership, *id, claim)
            })
        };
        let is_proven = |id, claim: &Lead| {
            claim.answered_at.is_some_and(|at| now < at + self.patience)
                && allowed(id, &claim.address)
        };
        let mut moving: BTreeMap<_, _> = open().filter(|(id, it)| is_proven(*id, it)).collect();
        while let Some((id, claim)) = open().find(|(id, _)| {
            !moving.contains_key(id) && moving.values().any(|it| records(membership, *id, it))
        }) {
            moving.insert(id, claim);
        }
        let vacate = moving.keys().map(|id| Change::SetAddress(*id, Address::default()));
        let arrive = moving.iter().map(|(id, it)| Change::SetAddress(*id, it.address.clone()));
        vacate.chain(arrive).collect()
    }
}

fn records(membership: &Membership, id: NodeId, lead: &Lead) -> bool {
    membership.member(id).is_some_and(|member| member.address == lead.address)
}

impl Actor {
    pub(super) fn tick_moves(&mut self) {
        let (now, moves, membership) = (self.now, &mut self.moves, self.core.membership().clone());
        moves.claims.retain(|_, claim| now < claim.since + moves.patience);
        let members = moves.unrecorded(&membership);
        if members.is_empty() || now < moves.probe_at {
            return;
        }
        moves.probe_at = now + self.shared.config.greeting_interval();
        for (id, address) in &members {
            self.say_hello(*id, address);
            if self.moves.is_silent(now, *id) {
                let text = format!(
                    "node {id} does not answer at {address}, where it is said to have moved; if that \
                     is out of date, start this node without it"
                );
                self.warn(Subject::Move(*id), text);
            }
        }
        if self.peers.dialable {
            self.doubt_move(self.me.id, &self.peers.address.clone());
        }
        // A node that has moved may be unable to hear who leads.
        let note = Note::Moved { members: members.clone() };
        membership.members().filter_map(|(id, _)| membership.replica(id)).for_each(|to| {
            if to != self.me && self.leader().is_none_or(|leader| leader == to.id) {
                self.send_note(to, &note);
            }
        });
        self.on_moved(members);
    }

    pub(super) fn on_moved(&mut self, members: Vec<(NodeId, Address)>) {
        for (id, address) in members.into_iter().take(Membership::MAX_MEMBERS) {
            let usable = address.as_str().len() <= Address::MAX_LEN
                && self.peers.network.as_ref().is_some_and(|n| n.check_address(&address).is_ok());
            let recorded = self.core.membership().member(id).map(|member| &member.address);
            if usable && self.is_leader() && recorded.is_some_and(|at| *at != address) {
                self.moves.claim(self.now, id, address.clone());
                match id == self.me.id && address == self.peers.address {
                    true => self.moves.on_answer(self.now, id, &address),
                    false => self.say_hello(id, &address),
                }
            }
        }
    }

    /// An override that was left on a command line must not undo a later move. So it ends if its
    /// address is silent while the member calls from where the membership has it.
    ///
    /// The recorded address is never asked. If these directories are copies, the originals may
    /// still run there, and would take this node for one of them.
    pub(super) fn doubt_move(&mut self, id: NodeId, at: &Address) {
        let membership = self.core.membership();
        if self.moves.is_silent(self.now, id)
            && self.moves.address(id) != Some(at)
            && membership.member(id).is_some_and(|member| member.address == *at)
            && let Some(address) = self.moves.doubt(self.now, id)
        {
            tracing::warn!(
                "node {id} calls from {at}, where the membership has it, and does not answer at \
                 {address}, where it is said to have moved; the move is ignored"
            );
            self.warnings.clear(Subject::Move(id));
            self.announce_peers();
        }
    }

    pub(super) fn plan_moves(&self) -> Option<Vec<Change>> {
        let allowed = |id, address: &Address| !self.has_double_at(id, address);
        let changes = self.moves.changes(self.now, self.core.membership(), allowed);
        // A claim that the core would refuse must not stand in the way of healing.
        (!changes.is_empty() && self.core.membership().changed(&changes).is_ok()).then_some(changes)
    }
}
