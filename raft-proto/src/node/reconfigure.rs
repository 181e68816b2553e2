//! Founding and membership changes.
//!
//! A membership takes effect when a node learns that it is committed. That is safe because the
//! quorums of neighbouring memberships overlap, and no node can act on one that is two behind its
//! log: a leader appends a change only after the one before is committed, and whoever holds the
//! later entry therefore knows the earlier one to be in force.

use std::sync::Arc;

use super::{RawNode, State};
use crate::progress::Progress;
use crate::{Address, Change, Entry, Index, Membership, Payload, Refusal, Replica};

impl RawNode {
    /// Makes this empty node a founder of a cluster with these voters.
    ///
    /// Every founder that calls it must pass the same list. A node that joins later never calls
    /// it: it starts empty and is sent the log.
    pub fn found(
        &mut self,
        voters: impl IntoIterator<Item = (Replica, Address)>,
    ) -> Result<(), Refusal> {
        if self.term.0 != 0 {
            return Err(Refusal::Invalid("this node already belongs to a cluster".into()));
        }
        let membership = Membership::founding(voters).map_err(Refusal::Invalid)?;
        if !membership.contains(self.me) {
            return Err(Refusal::Invalid("the founders must include this node".into()));
        }
        let id = Membership::FOUNDING;
        self.enter_term(id.term);
        self.log.push(Entry::membership(id, membership));
        self.commit_through(id.index);
        self.start_election_timer();
        Ok(())
    }

    /// Proposes a membership change on the leader, and returns the index of its entry.
    ///
    /// The core puts it in force itself, and reports that in
    /// [`Ready::membership`](crate::Ready::membership). A change of voters goes through a joint
    /// membership. It is complete once [`Status::settled`](crate::Status::settled) holds.
    pub fn propose_conf_change(&mut self, changes: &[Change]) -> Result<Index, Refusal> {
        if !self.is_leader() {
            return Err(self.not_leader());
        }
        if self.is_transferring() {
            return Err(Refusal::Transferring);
        }
        if !self.is_settled() || !self.is_voter() {
            return Err(Refusal::ChangePending);
        }
        let entry = Entry::membership(self.next_id(), self.membership.changed(changes)?);
        Ok(self.append(entry.payload))
    }

    /// A new leader counts as unsettled, since the tail that it inherits may hold a change.
    pub(super) fn is_settled(&self) -> bool {
        matches!(&self.state, State::Leader(leader) if self.log.commit() >= leader.settles_at)
            && !self.log.has_uncommitted_membership()
    }

    /// Checked before every batch, so no election or abandoned transfer can strand a joint state.
    pub(super) fn leave_joint_when_due(&mut self) {
        if self.must_leave_joint() {
            let _ = self.propose_conf_change(&[Change::LeaveJoint]);
        }
    }

    pub(super) fn must_leave_joint(&self) -> bool {
        self.membership.is_joint() && !self.membership.leave_by_hand
    }

    pub(super) fn switch_membership(&mut self, membership: Arc<Membership>) {
        let before = std::mem::replace(&mut self.membership, membership);
        self.ready.membership = Some(self.membership.clone());
        match self.state {
            State::Follower { .. } => {}
            // Its votes were asked for under the old membership.
            State::Candidate { .. } => self.step_down(),
            State::Leader(_) => {
                self.track_members();
                // Whoever stores this entry stores a commit index that covers the change.
                let settles_at = self.append(Payload::Empty);
                let State::Leader(leader) = &mut self.state else { return };
                leader.settles_at = settles_at;
                leader
                    .transfer
                    .take_if(|transfer| !self.membership.voters().contains(&transfer.to));
                for (id, peer) in &mut leader.peers {
                    // A new voter gets a period of grace before its silence counts.
                    if self.membership.is_voter(*id) && !before.is_voter(*id) {
                        peer.heard_at = self.now;
                    }
                }
            }
        }
    }

    /// Makes the leader track exactly the other members, each in its recorded incarnation.
    pub(super) fn track_members(&mut self) {
        let State::Leader(leader) = &mut self.state else { return };
        leader.peers.retain(|_, peer| self.membership.contains(peer.replica));
        let next = self.log.last().index + 1;
        for replica in self.membership.replicas().filter(|replica| replica.id != self.me.id) {
            leader
                .peers
                .entry(replica.id)
                .or_insert_with(|| Progress::new(replica, next, self.now));
        }
    }
}
