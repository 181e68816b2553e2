//! Brings back a node that has lost its data.
//!
//! Such a node has forgotten its votes and the entries that it acknowledged, so it must not vote in
//! its old name. The thesis (§3.8) has an operator add it under a new identity. Here that identity
//! is an *incarnation*, a random number that each data directory gets when it is made, and the
//! leader does the adding, if `self_heal` is on at both ends.
//!
//! The empty node gets packets that are meant for its old incarnation. It acts on none of them, and
//! answers `Wiped`. The leader waits until such answers have come for three heartbeats, and the
//! old incarnation has not answered it in the last election timeout. Then it takes three steps:
//!
//! 1. It demotes the member to a learner, marked as *aspiring*: to be promoted again.
//! 2. It records the new incarnation. From then on the node is sent the log or a snapshot.
//! 3. It promotes the aspiring learner, once that has caught up.
//!
//! Step 3 is taken for any aspiring learner, whoever marked it, and even with `self_heal` off.
//!
//! A member that was a learner needs only step 2. Steps 1 and 3 change the voters, so they wait for
//! what `planner` asks of any such change: a live quorum before and after it.
//!
//! # Why it is safe
//!
//! The new incarnation counts in no quorum before step 3. The core counts a vote or an
//! acknowledgement only from the incarnation that its membership lists, and lets only a learner get
//! a new one. All three steps are ordinary membership changes.
//!
//! Each step is worked out afresh from the membership in force, which holds the mark, so a new
//! leader carries on. Only the process that really has the member's address gets its packets, so a
//! second process elsewhere cannot displace it.

use std::collections::BTreeMap;
use std::time::Duration;

use raft_proto::{Change, Incarnation, NodeId, Replica};

use super::planner::{Next, Planner};
use crate::control::{Control, Note};
use crate::peers::{Peers, Sender};
use crate::view::View;
use crate::witness::Kind;

#[derive(Default)]
pub(crate) struct Healing {
    /// On an empty node: the cluster still expects another incarnation here.
    replaces_a_member: bool,
    /// On a leader: the empty nodes that answer at members' addresses.
    replacements: BTreeMap<NodeId, Replacement>,
}

struct Replacement {
    replica: Replica,
    kind: Kind,
    /// The incarnation that it offers to replace. The offer lapses once that is no member.
    old: Replica,
    first_heard: Duration,
    last_heard: Duration,
}

impl Healing {
    /// A packet has come for the incarnation `wanted`. Returns the answer, which is given only by
    /// one that `is_new`: it has never been a member.
    pub(crate) fn on_misaddressed(
        &mut self,
        view: &View,
        sender: &Sender,
        wanted: Incarnation,
        is_new: bool,
        kind: Kind,
    ) -> Option<Control> {
        let replaces = is_new && sender.cluster.is_some();
        self.replaces_a_member |= replaces;
        (replaces && view.self_heal).then(|| match kind {
            Kind::Full => Control::Wiped(wanted),
            // The first release cannot read this, and would take the node in as a full replica.
            _ => Note::Wiped { old: wanted, kind }.into(),
        })
    }

    pub(crate) fn replaces_a_member(&self) -> bool {
        self.replaces_a_member
    }

    /// On the leader: `replica` answers at the address of the incarnation `old`.
    pub(crate) fn on_wiped(&mut self, view: &View, replica: Replica, old: Incarnation, kind: Kind) {
        let old = Replica::new(replica.id, old);
        let expected = view.membership().contains(old);
        if expected && view.is_leader() && view.self_heal && replica.id != view.me.id {
            let known = self
                .replacements
                .get(&replica.id)
                .filter(|it| (it.replica, it.old) == (replica, old));
            let first_heard = known.map_or(view.now, |it| it.first_heard);
            self.replacements.insert(
                replica.id,
                Replacement { replica, kind, old, first_heard, last_heard: view.now },
            );
        }
    }

    pub(crate) fn on_leader_changed(&mut self) {
        self.replacements.clear();
    }

    /// Returns the step that a leader should propose now.
    pub(crate) fn tick(
        &mut self,
        view: &View,
        peers: &Peers,
        planner: &Planner<'_>,
    ) -> Option<Vec<Change>> {
        let membership = view.membership();
        self.replacements
            .retain(|_, it| !view.timeout_since(it.last_heard) && membership.contains(it.old));
        let proposal = |next| if let Next::Propose(changes) = next { Some(changes) } else { None };
        let replacements = self.replacements.iter().filter_map(|(&id, new)| {
            // If the old incarnation still answers, two processes share the address.
            let lasted = view.now >= new.first_heard + view.timing.heartbeat * 3;
            if !lasted || peers.liveness.has_answered(view, id, Duration::ZERO) {
                return None;
            }
            if membership.is_voter(id) {
                let mut demotion = proposal(planner.demote(id, view.leader_since))?;
                // It comes last, since a demotion clears the mark.
                demotion.push(Change::SetAspiring(id, true));
                return Some(demotion);
            }
            let replace =
                [vec![Change::Replace(new.replica)], new.kind.record(membership, id)].concat();
            peers.versions.check_change(view.me, membership, &replace).is_ok().then_some(replace)
        });
        let aspiring = membership.members().filter(|(_, member)| member.aspiring);
        let promotions =
            aspiring.filter_map(|(id, _)| proposal(planner.promote(id, view.leader_since)));
        replacements.chain(promotions).next()
    }
}
