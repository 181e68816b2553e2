//! The cluster's side of a node that joins by itself. The node's side is in `applicant`.
//!
//! The leader adds the node as an *aspiring* learner, and `healing` promotes it once it has caught
//! up. So there is one step, and nothing to remember.
//!
//! # Why it is safe
//!
//! - The leader acts only if its membership is still the one that the request names. So a late copy
//!   cannot bring back an incarnation that has been added and removed since.
//! - The node must have answered at the address that it gives. With TLS, that and the request both
//!   take a certificate for its id.
//! - A request never changes a member. A second process with a member's id is refused.

use raft_net::Network;
use raft_proto::{Change, Index};

use super::planner::check_newcomer;
use crate::control::Note;
use crate::peers::{Peers, Sender};
use crate::view::View;

#[derive(Debug, PartialEq)]
pub(crate) enum IntakeAction {
    Answer(Note),
    /// Greet the node at its address. It asks again.
    Probe,
    Propose(Vec<Change>),
}

/// What to do about a node that asks to join the membership at `epoch`. `open` is `Config::join`.
pub(crate) fn on_join(
    view: &View,
    peers: &Peers,
    network: &dyn Network,
    open: bool,
    sender: &Sender,
    epoch: Index,
) -> Option<IntakeAction> {
    let (membership, Sender { replica, address, .. }) = (view.membership(), sender);
    let id = replica.id;
    let refuse = |reason: String| Some(IntakeAction::Answer(Note::JoinRefused { reason }));
    if !view.is_leader() {
        let leader = view.leader()?;
        let address = peers.addresses.of(membership, leader)?.clone();
        return Some(IntakeAction::Answer(Note::Referred { leader, address }));
    }
    match peers.addresses.of(membership, id) {
        Some(recorded) if recorded == address => {
            let is_seen_to = membership.contains(*replica) || view.self_heal;
            let reason = "has lost its data, and self-healing is off on the leader; remove it, and it joins again";
            return if is_seen_to { None } else { refuse(format!("node {id} {reason}")) };
        }
        Some(recorded) => {
            return refuse(format!(
                "node {id} is a member already, at {recorded}; if it has moved, record its new \
                 address or remove it; otherwise choose another id"
            ));
        }
        None if !open => {
            return refuse(format!(
                "the leader, node {}, was started without `join` (`--join`), so it takes no one in",
                view.me.id
            ));
        }
        None => {}
    }
    if let Err(error) = network.check_address(address) {
        return refuse(error.to_string());
    }
    if epoch != view.epoch() || !view.is_settled() {
        return None;
    }
    let Some(profile) = peers.profiles.at(view, *replica, address) else {
        return Some(IntakeAction::Probe);
    };
    let mut changes = vec![
        Change::Readmit(id),
        Change::AddLearner(*replica, address.clone()),
        Change::SetAspiring(id, true),
    ];
    changes.extend(profile.kind.record(membership, id));
    if let Err(refusal) = peers.versions.check_change(view.me, membership, &changes) {
        return refuse(refusal.to_string());
    }
    if let Err(reason) = check_newcomer(view, id, profile) {
        return refuse(reason);
    }
    Some(IntakeAction::Propose(changes))
}
