//! Keeps the status, the events and the metrics up to date. None of it waits for the disk.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use raft_proto::{Membership, NodeId, Replica, Role, SoftState};

use super::types::Status;
use super::warnings::{Subject, Warnings};
use crate::hosted::routine;
use crate::metrics::Gauges;
use crate::peers::Peers;
use crate::shared::Shared;
use crate::view::View;
use crate::witness::{Kind, Retention};
use crate::{Event, StopReason, attributes};

/// A node that cannot serve says why this often.
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(30);

pub(crate) struct Publisher {
    shared: Arc<Shared>,
    gauges: Gauges,
    warnings: Warnings,
    witness_bytes: u64,
    complain_at: Option<Duration>,
}

impl Publisher {
    pub(crate) fn new(shared: Arc<Shared>) -> Publisher {
        let gauges = match shared.hosting.seat() {
            Some(_) => Gauges::hosted(),
            None => Gauges::new(&shared.metrics),
        };
        Publisher {
            shared,
            gauges,
            warnings: Warnings::default(),
            witness_bytes: 0,
            complain_at: None,
        }
    }

    pub(crate) fn emit(&self, events: impl IntoIterator<Item = Event>) {
        let hosting = &self.shared.hosting;
        for event in events {
            match event {
                Event::PeerReachable { peer } => {
                    routine!(hosting, info, %peer, "peer is reachable")
                }
                Event::PeerUnreachable { peer } => {
                    routine!(hosting, warn, %peer, "peer is unreachable")
                }
                _ => {}
            }
            self.shared.emit(event);
        }
    }

    pub(crate) fn warn(&mut self, now: Duration, subject: Subject, text: String) {
        let event = self.warnings.raise(now, subject, text);
        self.emit(event);
    }

    pub(crate) fn clear_warning(&mut self, subject: Subject) {
        self.warnings.clear(subject);
    }

    pub(crate) fn show_retention(&mut self, now: Duration, retention: &Retention) {
        self.witness_bytes = retention.lacking();
        if let Some(seat) = self.shared.hosting.seat() {
            seat.set_witness_bytes(self.witness_bytes, self.shared.config.max_witness_bytes);
        }
        match retention.refusal() {
            Some(reason) => self.warn(now, Subject::Witness, reason.into()),
            None => self.clear_warning(Subject::Witness),
        }
    }

    pub(crate) fn announce_leader(&self, SoftState { leader, term, .. }: SoftState) {
        match leader {
            Some(leader) => {
                routine!(self.shared.hosting, info, %term, %leader, "a leader is known")
            }
            None => routine!(self.shared.hosting, info, %term, "no leader is known"),
        }
        self.shared.metrics.leader_changes.increment(leader.is_some().into());
        self.emit([Event::LeaderChanged { leader, term }]);
    }

    pub(crate) fn announce_membership(&self, membership: &Membership, me: Replica) {
        let [voters, outgoing, learners] = roles(membership, me);
        routine!(
            self.shared.hosting,
            info,
            ?voters,
            ?outgoing,
            ?learners,
            "the membership changed"
        );
        self.emit([Event::MembershipChanged { voters, outgoing, learners }]);
    }

    /// `pending_bytes` and `inbox_bytes` are the sizes of the mailboxes for proposals and packets.
    pub(crate) fn publish(
        &mut self,
        view: View,
        peers: &Peers,
        waiting: Option<String>,
        app_versions: BTreeMap<NodeId, u32>,
        pending_bytes: usize,
        inbox_bytes: usize,
    ) {
        self.complain(&view, waiting.as_deref());
        let [voters, outgoing, learners] = roles(view.membership(), view.me);
        let members = view.membership().members().map(|(id, it)| (id, it.address.clone()));
        let metadata = |(id, _)| Some((id, attributes::metadata(view.membership(), id)?.clone()));
        let app_version = attributes::app_version(view.membership(), None);
        let ids = || view.membership().members().map(|(id, _)| id);
        let priorities = ids().map(|id| (id, view.membership().priority(id)));
        let mut status = Status {
            id: view.me.id,
            cluster: view.cluster,
            address: peers.addresses.own().clone(),
            role: view.core.soft_state.role,
            leader: view.leader(),
            term: view.term(),
            first_index: view.core.base.index + 1,
            last_index: view.core.last.index,
            commit: view.core.commit,
            applied: view.applied,
            snapshot: view.core.snapshot.map(|last| last.index),
            commands: self.shared.commands.load(Ordering::Relaxed),
            voters,
            outgoing,
            learners,
            witnesses: ids().filter(|id| Kind::of(view.membership(), *id) != Kind::Full).collect(),
            priorities: priorities.filter(|(_, priority)| *priority > 0).collect(),
            members: members.collect(),
            metadata: view.membership().members().filter_map(metadata).collect(),
            app_version,
            app_versions,
            unreachable: peers.liveness.unreachable(&view),
            peers: view.core.peers,
            pending_bytes,
            cached_bytes: view.core.cached_bytes,
            unapplied_bytes: view.core.unapplied_bytes,
            witness_bytes: self.witness_bytes,
            suspect_after: view.core.suspect_after,
            waiting,
            warnings: self.warnings.texts(view.now),
            stopped: None,
        };
        status.show_hosts(&self.shared.hosting);
        self.gauges.show_inbox(inbox_bytes);
        self.gauges.show(&status, &self.shared.metrics);
        self.shared.status.send_if_modified(|shown| {
            let modified = !shown.same_as(&status);
            *shown = status;
            modified
        });
        self.shared.cluster_version.set(app_version.into());
    }

    /// An ordinary election is over before this speaks up.
    fn complain(&mut self, view: &View, waiting: Option<&str>) {
        match (waiting, &mut self.complain_at) {
            (None, at) => *at = None,
            (Some(_), at @ None) => *at = Some(view.now + view.timing.election * 3),
            (Some(reason), Some(at)) if view.now >= *at => {
                routine!(self.shared.hosting, warn, "{reason}");
                *at = view.now + COMPLAINT_INTERVAL;
            }
            (Some(_), Some(_)) => {}
        }
    }

    /// Shows that the node no longer leads or follows, and with `stopped`, that it is all over.
    pub(crate) fn publish_end(&mut self, now: Duration, stopped: Option<StopReason>) {
        let mut status = self.shared.status.borrow().clone();
        let lost_leader =
            status.leader.take().map(|_| Event::LeaderChanged { leader: None, term: status.term });
        status = Status { role: Role::Learner, waiting: None, pending_bytes: 0, ..status };
        status.peers.clear();
        status.unreachable.clear();
        (status.warnings, status.stopped) = (self.warnings.texts(now), stopped.clone());
        self.gauges.show(&status, &self.shared.metrics);
        self.shared.status.send_replace(status);
        self.emit(lost_leader.into_iter().chain(stopped.map(Event::Stopped)));
    }
}

/// The voters, the outgoing voters and the learners. A node that lost its data replays memberships
/// in which its predecessor voted, and must not pass that vote off as its own.
fn roles(membership: &Membership, me: Replica) -> [Vec<NodeId>; 3] {
    let is_current = |id: &NodeId| *id != me.id || membership.contains(me);
    let ids = || membership.members().map(|(id, _)| id);
    [
        membership.voters().iter().copied().filter(is_current).collect(),
        membership.outgoing().iter().copied().filter(is_current).collect(),
        ids().filter(|id| !membership.is_voter(*id) || !is_current(id)).collect(),
    ]
}
