//! How one membership follows from another.
//!
//! A proposal is a list of [`Change`]s. The leader applies them to the membership in force, and
//! logs the whole result. Followers never see the list, so a proposal cannot turn out invalid after
//! it commits.
//!
//! # Why it is safe
//!
//! The thesis allows one voter to be added or removed directly (§4.1). Here every change of voters
//! goes through a joint membership (§4.3), and the only way on from there is to leave it. So the
//! quorums of one membership always overlap those of the next.
//!
//! Only a learner can be removed or given a new incarnation. Neither can then alter a quorum.

use bytes::Bytes;

use super::{Form, Member, Membership, PRIORITY, WITNESS};
use crate::codec::MAX_ITEMS;
use crate::{Address, NodeId, Refusal, Replica};

/// One edit to a membership. The edits in a proposal take effect together.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// Adds a node that receives the log but has no vote.
    AddLearner(Replica, Address),
    /// Makes a member a voter.
    Promote(NodeId),
    /// Makes a member a learner.
    Demote(NodeId),
    /// Removes a learner and retires its id. A voter is demoted in an earlier change, because the
    /// others may need its vote until they all know of the demotion.
    Remove(NodeId),
    /// Gives a member a new address.
    SetAddress(NodeId, Address),
    /// Puts a new incarnation in the place of a learner.
    Replace(Replica),
    /// Sets [`Member::aspiring`]. The core only records it.
    SetAspiring(NodeId, bool),
    /// If the voters change, stays in the joint membership until [`Change::LeaveJoint`].
    StayJoint,
    /// Leaves a joint membership. It must be the only edit.
    LeaveJoint,
    /// Sets [`Membership::attribute`], or with an empty value, removes it. The driver must first
    /// know that every member speaks the resulting [`Membership::version`]. Not a stable interface.
    #[doc(hidden)]
    SetAttribute(Option<NodeId>, u16, Bytes),
    /// Lets a retired id be added again. The driver must add it as a new incarnation. Not a stable
    /// interface.
    #[doc(hidden)]
    Readmit(NodeId),
}

/// Each of these is a [`Change::SetAttribute`]. Not a stable interface.
#[doc(hidden)]
impl Change {
    /// Sets [`Membership::priority`].
    pub fn set_priority(id: NodeId, priority: u32) -> Change {
        let bytes = (priority > 0).then(|| Bytes::copy_from_slice(&priority.to_le_bytes()));
        Change::SetAttribute(Some(id), PRIORITY, bytes.unwrap_or_default())
    }

    /// Sets [`Membership::is_witness`]. It must go with the edit that brings the incarnation in.
    pub fn set_witness(id: NodeId, is_witness: bool) -> Change {
        let bytes = is_witness.then(|| Bytes::from_static(&[1]));
        Change::SetAttribute(Some(id), WITNESS, bytes.unwrap_or_default())
    }
}

impl Membership {
    /// The membership that `changes` lead to. If the voters differ, it is joint.
    pub fn changed(&self, changes: &[Change]) -> Result<Membership, Refusal> {
        let mut next = self.clone();
        next.leave_by_hand = false;
        if self.is_joint() {
            if changes != [Change::LeaveJoint] {
                return Err(Refusal::ChangePending);
            }
            next.outgoing.clear();
            return Ok(next);
        }
        for change in changes {
            next.apply(change, self).map_err(Refusal::Invalid)?;
        }
        if next.voters.is_empty() {
            return Err(Refusal::Invalid("the cluster would be left with no voter".into()));
        }
        if next.full_voters().next().is_none() {
            let reason = "every voter would be a witness; at least one must hold the state";
            return Err(Refusal::Invalid(reason.into()));
        }
        if next.voters == self.voters {
            next.leave_by_hand = false;
        } else {
            next.outgoing = self.voters.clone();
        }
        Ok(next)
    }

    /// The first membership, held to the same rules as any later one.
    pub(crate) fn founding(
        voters: impl IntoIterator<Item = (Replica, Address)>,
    ) -> Result<Membership, String> {
        let mut membership = Membership::default();
        for (replica, address) in voters {
            membership.apply(&Change::AddLearner(replica, address), &Membership::default())?;
            membership.voters.insert(replica.id);
        }
        Ok(membership)
    }

    /// The first membership that has the members and the attributes of this one.
    pub(crate) fn as_founding(&self) -> Result<Membership, String> {
        let addresses = self.members().map(|(_, member)| member.address.clone());
        let first = Membership::founding(self.replicas().zip(addresses))?;
        Ok(Membership { form: self.form, attributes: self.attributes.clone(), ..first })
    }

    fn apply(&mut self, change: &Change, before: &Membership) -> Result<(), String> {
        match change {
            Change::AddLearner(Replica { id, incarnation }, address) => {
                self.check_newcomer(*id)?;
                self.check_address(*id, address)?;
                let (incarnation, address) = (*incarnation, address.clone());
                self.members.insert(*id, Member { incarnation, address, aspiring: false });
            }
            Change::Promote(id) => {
                self.member_mut(*id)?.aspiring = false;
                self.voters.insert(*id);
            }
            Change::Demote(id) => {
                self.member_mut(*id)?.aspiring = false;
                self.voters.remove(id);
            }
            Change::Remove(id) => {
                self.learner_mut(*id, before)?;
                if self.retired.len() == MAX_ITEMS {
                    return Err(format!("at most {MAX_ITEMS} ids can be retired"));
                }
                self.members.remove(id);
                self.attributes.forget(*id);
                self.retired.insert(*id);
            }
            Change::SetAddress(id, address) => {
                self.check_address(*id, address)?;
                self.member_mut(*id)?.address = address.clone();
            }
            Change::Replace(replica) => {
                self.learner_mut(replica.id, before)?.incarnation = replica.incarnation;
            }
            Change::SetAspiring(id, aspiring) => self.member_mut(*id)?.aspiring = *aspiring,
            Change::SetAttribute(owner, key, value) => {
                owner.map(|id| self.member_mut(id)).transpose()?;
                self.attributes.set(*owner, *key, value)?;
                if !self.attributes.is_empty() {
                    self.form = Form::WithAttributes;
                }
            }
            Change::Readmit(id) => drop(self.retired.remove(id)),
            Change::StayJoint => self.leave_by_hand = true,
            Change::LeaveJoint => return Err("the membership is not joint".into()),
        }
        Ok(())
    }

    fn member_mut(&mut self, id: NodeId) -> Result<&mut Member, String> {
        self.members.get_mut(&id).ok_or_else(|| format!("node {id} is not a member"))
    }

    fn learner_mut(&mut self, id: NodeId, before: &Membership) -> Result<&mut Member, String> {
        if before.is_voter(id) || self.is_voter(id) {
            return Err(format!("node {id} is a voter; demote it first"));
        }
        self.member_mut(id)
    }

    fn check_newcomer(&self, id: NodeId) -> Result<(), String> {
        if self.members.contains_key(&id) {
            Err(format!("node {id} is already a member"))
        } else if self.retired.contains(&id) {
            Err(format!("node {id} was removed, and its id cannot be used again; choose a new id"))
        } else if self.members.len() >= Membership::MAX_MEMBERS {
            Err(format!("a cluster has at most {} members", Membership::MAX_MEMBERS))
        } else {
            Ok(())
        }
    }

    fn check_address(&self, id: NodeId, address: &Address) -> Result<(), String> {
        if address.as_str().len() > Address::MAX_LEN {
            return Err(format!("an address has at most {} bytes", Address::MAX_LEN));
        }
        // A driver that routes by id alone leaves every address empty.
        let shares = |(other, member): &(NodeId, &Member)| {
            *other != id && member.address == *address && !address.as_str().is_empty()
        };
        match self.members().find(shares) {
            Some((other, _)) => Err(format!("{address} is already the address of node {other}")),
            None => Ok(()),
        }
    }
}
