//! Founding and membership changes.
//!
//! A membership is an entry in the log. A change of voters takes two such entries. The first is
//! *joint*: it needs a majority of the old voters and a majority of the new ones (thesis §4.3). The
//! second has only the new voters.
//!
//! The thesis puts a membership in force as soon as it is in a node's log (§4.1). Here it takes
//! effect when the node learns that it is committed. No later leader can therefore overwrite a
//! membership that is in force.
//!
//! The price is that a commit does not finish a change, since the followers may not know of it yet.
//! So the leader then appends an empty entry. Whoever stores that entry also stores a commit index
//! that covers the change. When it commits, the change is *settled*.
//!
//! # Why it is safe
//!
//! - Any quorum of one membership shares a voter with any quorum of the next. Two nodes that are
//!   one membership apart therefore cannot decide separately.
//! - No node acts on a membership that is two behind the last one in its log. A leader appends a
//!   change only when the one before is settled. Whoever holds the later entry therefore knows that
//!   the earlier one is committed. `Recovered` draws the same conclusion after a restart.
//! - A new leader proposes no change until it has committed an entry of its own term. That decides
//!   the fate of any change that an earlier leader left unfinished.
//!
//! # Founding
//!
//! The thesis starts a cluster with one server, and adds the rest (§4.4). Here any number of
//! *founders* each create the same first entry, and count it as committed. That is safe only if
//! they all give the same list. The core cannot check this; the driver must.

use std::sync::Arc;

use super::{RawNode, State};
use crate::outbox::Outbox;
use crate::progress::Progress;
use crate::{
    Address, Change, Entry, Incarnation, Index, Membership, Payload, Refusal, Replica, SnapshotMeta,
};

impl RawNode {
    /// Makes this empty node a founder of a cluster with these voters.
    ///
    /// Every founder that calls it must pass the same list. A node that joins later never calls
    /// it: it starts empty and is sent the log.
    pub fn found(
        &mut self,
        voters: impl IntoIterator<Item = (Replica, Address)>,
    ) -> Result<(), Refusal> {
        self.found_as(&Membership::founding(voters).map_err(Refusal::Invalid)?)
    }

    /// Like [`found`](Self::found), with the members and the attributes of `first`. Not a stable
    /// interface.
    #[doc(hidden)]
    pub fn found_as(&mut self, first: &Membership) -> Result<(), Refusal> {
        let membership = first.as_founding().map_err(Refusal::Invalid)?;
        self.check_founder(&membership)?;
        let id = Membership::FOUNDING;
        self.enter_term(id.term);
        self.log.push(Entry::membership(id, membership));
        self.commit_through(id.index);
        self.start_election_timer();
        Ok(())
    }

    /// Founds a cluster whose log begins with a snapshot, the data of which must be durable. Only
    /// this node calls it, and the other voters are sent the snapshot. Not a stable interface.
    #[doc(hidden)]
    pub fn found_from(&mut self, snapshot: SnapshotMeta) -> Result<(), Refusal> {
        self.check_founder(&snapshot.membership)?;
        let last = snapshot.last;
        self.enter_term(last.term);
        self.replace_log(snapshot);
        self.commit_through(last.index);
        self.start_election_timer();
        Ok(())
    }

    fn check_founder(&self, first: &Membership) -> Result<(), Refusal> {
        if self.term.0 != 0 {
            Err(Refusal::Invalid("this node already belongs to a cluster".into()))
        } else if !first.contains(self.me) {
            Err(Refusal::Invalid("the founders must include this node".into()))
        } else {
            Ok(())
        }
    }

    /// Has a node that was removed go on as a new incarnation, with the log that it has.
    ///
    /// No membership lists the new one, so it has no vote until it is added and promoted. The next
    /// write must record it. Not a stable interface.
    #[doc(hidden)]
    pub fn reincarnate(&mut self, incarnation: Incarnation) {
        self.me.incarnation = incarnation;
        self.outbox = Outbox::new(self.me, self.term);
        self.writing.dirty = true;
        self.step_down();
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
        self.is_witness = self.membership.is_witness(self.me.id);
        self.take_turn();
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
                let voters = self.membership.voters();
                leader.transfer.take_if(|transfer| !voters.contains(&transfer.to));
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
            let newcomer = || Progress::new(replica, next, self.now);
            leader.peers.entry(replica.id).or_insert_with(newcomer);
        }
    }
}
