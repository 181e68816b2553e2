//! The steps by which a leader brings back a node that lost its data. Like the steward's, each is
//! worked out afresh from the membership in force.

use std::time::Duration;

use raft_proto::{Change, Incarnation, Membership, Replica};

use super::Actor;
use super::steward::Step;

impl Actor {
    pub(super) fn on_stranger(&mut self, stranger: Replica, replaces: Incarnation) {
        let expected = self.core.membership().contains(Replica::new(stranger.id, replaces));
        if expected && self.is_leader() && self.shared.config.self_heal && stranger.id != self.me.id
        {
            let known =
                self.steward.strangers.get(&stranger.id).filter(|(known, ..)| *known == stranger);
            let first = known.map_or(self.now, |(_, first, _)| *first);
            self.steward.strangers.insert(stranger.id, (stranger, first, self.now));
        }
    }

    pub(super) fn tick_healing(&mut self) {
        let (timeout, membership) = (self.election_timeout(), self.core.membership().clone());
        self.steward.strangers.retain(|_, (stranger, _, last)| {
            self.now < *last + timeout && !membership.contains(*stranger)
        });
        if let Some(changes) = self.plan_moves().or_else(|| self.plan_healing(&membership))
            && self.propose_change(&changes).is_ok()
        {
            tracing::info!(?changes, "mending the membership");
        }
    }

    /// A voter that lost its data is demoted, then replaced by its new incarnation, then promoted.
    fn plan_healing(&self, membership: &Membership) -> Option<Vec<Change>> {
        let (me, since) = (self.me.id, self.steward.since());
        let nameless =
            membership.member(me).is_some_and(|member| member.address.as_str().is_empty());
        if nameless && self.peers.dialable && !self.peers.address.as_str().is_empty() {
            return Some(vec![Change::SetAddress(me, self.peers.address.clone())]);
        }
        let replacements =
            self.steward.strangers.iter().filter_map(|(&id, &(stranger, first, _))| {
                // If the old incarnation still answers, two processes share the address.
                let settled = self.now >= first + self.heartbeat() * 3;
                if !settled || self.is_live(id, Duration::ZERO) {
                    return None;
                }
                if !membership.is_voter(id) {
                    let replace = vec![Change::Replace(stranger)];
                    return self.check_versions(&replace).is_ok().then_some(replace);
                }
                let others =
                    membership.voters().iter().copied().filter(|voter| *voter != id).collect();
                let Step::Propose(mut changes) = self.plan_voters(&others, since) else {
                    return None;
                };
                changes.push(Change::SetAspiring(id, true));
                Some(changes)
            });
        let promotions =
            membership.members().filter(|(_, member)| member.aspiring).filter_map(|(id, _)| {
                let voters = membership.voters().iter().copied().chain([id]).collect();
                let Step::Propose(changes) = self.plan_voters(&voters, since) else { return None };
                Some(changes)
            });
        replacements.chain(promotions).next()
    }
}
