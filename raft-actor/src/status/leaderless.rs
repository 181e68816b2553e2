//! Works out why a node has no leader, and what an operator can do about it, for
//! [`Status::waiting`](crate::Status::waiting).

use crate::membership::{Founding, Healing};
use crate::peers::Peers;
use crate::snapshots::Outlived;
use crate::view::View;

pub(crate) fn why_no_leader(
    view: &View,
    peers: &Peers,
    founding: &Founding,
    healing: &Healing,
    outlived: &Outlived,
) -> String {
    let is_member = view.membership().contains(view.me);
    let lost_data =
        healing.replaces_a_member() || founding.has_lost_data() || view.cluster.is_some();
    let mut reason = if is_member {
        format!("no leader is known; {}{}", quorum_needed(view), absentees(view, peers))
    } else if !view.is_blank() {
        "this node is catching up, and has no leader".into()
    } else if lost_data && !view.self_heal {
        "this node has no data and self-healing is off; remove it and add it under a new id".into()
    } else if lost_data {
        "this node has no data, so it has no vote; it waits for a majority of the voters, \
         without it, to elect a leader that takes it in"
            .into()
    } else {
        founding.obstacle(view.now)
    };
    let may_have_been_alone = !healing.replaces_a_member() && founding.founders().len() < 2;
    if lost_data && view.is_blank() && may_have_been_alone {
        reason += "; if it was the only voter, restore a backup into a new directory";
    }
    if let Some(cluster) = outlived.origin().filter(|_| view.is_blank()) {
        reason += &format!(
            "; the state machine's own files hold state of cluster {cluster}, and must be \
             moved away before this node can found another"
        );
        if !outlived.awaits_snapshot() {
            reason += " or join one";
        }
    }
    let sought_at = peers.addresses.of(view.membership(), view.me.id).filter(|_| is_member);
    match sought_at.zip(peers.addresses.own_if_dialable()) {
        Some((sought_at, actual)) if sought_at != actual => format!(
            "others look for it at {sought_at}, and it is at {actual}; if it has moved, record \
             the new address through another member, or if no majority is left at its old \
             addresses, start each node with the new ones as `moved` (`--moved`); otherwise: {reason}"
        ),
        _ => reason,
    }
}

pub(super) fn quorum_needed(view: &View) -> String {
    let voters = Vec::from_iter(view.membership().voters());
    let also = match Vec::from_iter(view.membership().outgoing()) {
        old if old.is_empty() => String::new(),
        old => format!(", and until the change of voters ends, a majority of {old:?}"),
    };
    let full = Vec::from_iter(view.membership().full_voters());
    let with_state = match full.len() < voters.len() {
        true => format!(", with one of {full:?} among them, since the others are witnesses"),
        false => String::new(),
    };
    format!("a majority of the voters {voters:?} must be running{with_state}{also}")
}

fn absentees(view: &View, peers: &Peers) -> String {
    let sought = |id| Some(format!("node {id} at {}", peers.addresses.of(view.membership(), id)?));
    let absent = peers.liveness.unreachable(view).into_iter().filter_map(sought).take(5);
    let remedy = match view.membership().is_witness(view.me.id) {
        true => "run `raftctl recover` on a member that is no witness, or restore a backup",
        false => "see `raftctl recover`",
    };
    match Vec::from_iter(absent) {
        absent if absent.is_empty() => String::new(),
        absent => format!(
            "; there is no answer from {}, with the data that each had; if they have moved, give \
             every node the whole list as `moved`; if their data is lost, {remedy}",
            absent.join(", ")
        ),
    }
}
