//! Keeps the status, the events and the metrics up to date. None of it waits for the disk.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use raft_proto::{Membership, NodeId, Replica, Role, SoftState};

use super::Actor;
use super::steward::Steward;
use crate::control::Control;
use crate::metrics::Gauges;
use crate::shared::Shared;
use crate::{Event, Status, StopReason};

/// A node that cannot serve says why this often.
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(30);

pub(super) struct Publishing {
    gauges: Gauges,
    soft_state: Option<SoftState>,
    membership: Option<Arc<Membership>>,
    complain_at: Option<Duration>,
}

impl Publishing {
    pub(super) fn new(shared: &Shared) -> Publishing {
        let gauges = Gauges::new(&shared.metrics);
        Publishing { gauges, soft_state: None, membership: None, complain_at: None }
    }
}

/// The voters, the outgoing voters and the learners. A node that lost its data replays memberships
/// in which its predecessor voted, and must not pass that vote off as its own.
fn places(membership: &Membership, me: Replica) -> [Vec<NodeId>; 3] {
    let has_place = |id: &NodeId| *id != me.id || membership.contains(me);
    let ids = || membership.members().map(|(id, _)| id);
    [
        membership.voters().iter().copied().filter(has_place).collect(),
        membership.outgoing().iter().copied().filter(has_place).collect(),
        ids().filter(|id| !membership.is_voter(*id) || !has_place(id)).collect(),
    ]
}

impl Actor {
    pub(super) fn on_soft_state(&mut self, state: SoftState) {
        let SoftState { role, leader, term, .. } = state;
        let before = self.publishing.soft_state.replace(state);
        let new_term = before.is_none_or(|before| before.term != term);
        if role == Role::Candidate && new_term {
            self.shared.metrics.elections.increment(1);
        }
        let changed =
            before.and_then(|before| before.leader) != leader || (new_term && leader.is_some());
        if changed {
            self.steward = Steward::new(self.now, self.core.status().last.index);
            self.reachability.on_leader_changed();
            if role == Role::Leader {
                self.forget_learned_addresses();
            }
        }
        self.publish_status();
        if changed {
            match leader {
                Some(leader) => tracing::info!(%term, %leader, "a leader is known"),
                None => tracing::info!(%term, "no leader is known"),
            }
            self.shared.metrics.leader_changes.increment(leader.is_some().into());
            self.emit(Event::LeaderChanged { leader, term });
        }
    }

    pub(super) fn on_membership(&mut self) {
        let membership = self.core.membership().clone();
        self.founding.on_membership(&membership);
        self.peers.on_membership(&membership);
        self.reachability.on_membership(&membership);
        let before = self.publishing.membership.replace(membership.clone());
        before.iter().for_each(|before| self.moves.on_membership(before, &membership));
        self.announce_peers();
        self.publish_status();
        let Some(before) = before.filter(|before| *before != membership) else { return };
        // The log no longer reaches a removed node, so it is told. If this is lost, it asks.
        for (id, member) in before.members().filter(|(id, _)| membership.retired().contains(id)) {
            if self.is_leader() {
                let address = self.moves.address(id).unwrap_or(&member.address).clone();
                self.send_at(&address, id, Some(member.incarnation), &Control::Removed);
            }
        }
        let [voters, outgoing, learners] = places(&membership, self.me);
        tracing::info!(?voters, ?outgoing, ?learners, "the membership changed");
        self.emit(Event::MembershipChanged { voters, outgoing, learners });
    }

    pub(super) fn publish_status(&mut self) {
        let core = self.core.status();
        let membership = &core.membership;
        let [voters, outgoing, learners] = places(membership, self.me);
        let status = Status {
            id: self.me.id,
            cluster: self.cluster(),
            address: self.peers.address.clone(),
            role: core.soft_state.role,
            leader: core.soft_state.leader,
            term: core.soft_state.term,
            first_index: core.base.index + 1,
            last_index: core.last.index,
            commit: core.commit,
            applied: self.shared.applied(),
            snapshot: core.snapshot.map(|last| last.index),
            commands: self.shared.commands.load(Ordering::Relaxed),
            voters,
            outgoing,
            learners,
            members: membership
                .members()
                .map(|(id, member)| (id, member.address.clone()))
                .collect(),
            peers: core.peers,
            unreachable: self.unreachable(),
            pending_bytes: self.proposing.source.pending_bytes(),
            cached_bytes: core.cached_bytes,
            unapplied_bytes: core.unapplied_bytes,
            waiting: self.waiting_for(),
            warnings: self.warnings.texts(self.now),
            stopped: None,
        };
        self.complain(status.waiting.as_deref());
        self.publishing.gauges.inbox_bytes.set(self.packets.queued_bytes() as f64);
        self.publishing.gauges.show(&status, &self.shared.metrics);
        self.shared.status.send_if_modified(|shown| {
            let modified = !shown.same_as(&status);
            *shown = status;
            modified
        });
    }

    /// An ordinary election is over before this speaks up.
    fn complain(&mut self, waiting: Option<&str>) {
        let first = self.now + self.election_timeout() * 3;
        match (waiting, &mut self.publishing.complain_at) {
            (None, at) => *at = None,
            (Some(_), at @ None) => *at = Some(first),
            (Some(reason), Some(at)) if self.now >= *at => {
                tracing::warn!("{reason}");
                *at = self.now + COMPLAINT_INTERVAL;
            }
            (Some(_), Some(_)) => {}
        }
    }

    /// Shows that the node no longer leads or follows, and with `stopped`, that it is all over.
    pub(super) fn publish_end(&mut self, stopped: Option<StopReason>) {
        let mut status = self.shared.status.borrow().clone();
        let had_leader = status.leader.take().is_some();
        status = Status { role: Role::Learner, waiting: None, pending_bytes: 0, stopped, ..status };
        status.peers.clear();
        status.unreachable.clear();
        status.warnings = self.warnings.texts(self.now);
        self.publishing.gauges.show(&status, &self.shared.metrics);
        let (term, stopped) = (status.term, status.stopped.clone());
        self.shared.status.send_replace(status);
        if had_leader {
            self.emit(Event::LeaderChanged { leader: None, term });
        }
        if let Some(reason) = stopped {
            self.emit(Event::Stopped(reason));
        }
    }
}
