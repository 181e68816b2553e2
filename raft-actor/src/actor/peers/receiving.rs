//! Checks incoming packets before anything acts on them, and passes each to its protocol.

use std::time::Duration;

use raft_net::{Body, Incoming, LinkEvent, Packet};
use raft_proto::{Address, Envelope, GroupId, Index, Membership, Message, NodeId, StepError, Term};

use super::{Sender, insert_bounded};
use crate::actor::{Actor, Flow};
use crate::control::{Control, Note};
use crate::{Event, StopReason};

/// A refusal is logged and published at most this often for one peer.
const REFUSAL_INTERVAL: Duration = Duration::from_secs(10);

impl Actor {
    pub(in crate::actor) fn receive_packets(&mut self) -> Flow {
        let mut incoming = std::mem::take(&mut self.incoming);
        for next in incoming.drain(..) {
            match next {
                Incoming::Packet(packet) => self.receive(packet)?,
                Incoming::Link(peer, event) => self.on_link_event(peer, event),
                _ => {}
            }
        }
        self.incoming = incoming;
        Ok(())
    }

    fn receive(&mut self, packet: Packet) -> Flow {
        let speaks = packet.speaks();
        let Packet { group, cluster, from, reply_to, epoch, to, to_incarnation, body, .. } = packet;
        let foreign = cluster.zip(self.cluster()).filter(|(theirs, ours)| theirs != ours);
        let problem = if let Some((theirs, ours)) = foreign {
            if to == self.me.id {
                self.on_other_cluster(from.id, theirs);
            }
            Some(format!("it belongs to cluster {theirs}, and this node to cluster {ours}"))
        } else if to != self.me.id || group != GroupId(0) {
            Some(format!("it wants node {to} of group {group}, and this is node {}", self.me.id))
        } else if reply_to.as_str().len() > Address::MAX_LEN {
            Some("its address is too long".into())
        } else {
            None
        };
        if let Some(problem) = problem {
            self.on_refusal(from.id, problem);
            return Ok(());
        }

        let sender = Sender { replica: from, address: reply_to, epoch, speaks, cluster };
        if cluster.is_some() {
            self.founding.on_member_heard(epoch);
        }
        if self.peers.speaks(from) != speaks {
            insert_bounded(&mut self.peers.versions, from, speaks);
        }
        if let Some(other) = to_incarnation.filter(|wanted| *wanted != self.me.incarnation) {
            self.on_packet_for_predecessor(&sender, other);
            return Ok(());
        }
        self.doubt_move(from.id, &sender.address);
        let addressed = to_incarnation.is_some();
        match body {
            Body::Raft(term, message) if addressed => self.on_raft(&sender, term, message),
            Body::Bulk(chunk) if addressed => {
                self.on_chunk(from, &chunk);
                Ok(())
            }
            Body::Control(bytes) => match Control::decode(&bytes) {
                Ok(control) if addressed || matches!(control, Control::Hello { .. }) => {
                    self.on_control(&sender, control)
                }
                Ok(_) => Ok(()),
                Err(problem) => {
                    self.on_refusal(from.id, problem);
                    Ok(())
                }
            },
            _ => Ok(()),
        }
    }

    /// A node that lags must be able to answer a leader that it has never heard of.
    fn learn_address(&mut self, sender: &Sender) {
        let (Sender { replica, address, epoch, .. }, membership) = (sender, self.core.membership());
        if *epoch > membership.id().index || !membership.contains(*replica) {
            if !self.is_leader() {
                insert_bounded(&mut self.peers.newer, replica.id, (*replica, address.clone()));
            }
        } else if *epoch == membership.id().index {
            self.peers.newer.remove(&replica.id);
        }
    }

    pub(in crate::actor) fn forget_learned_addresses(&mut self) {
        self.peers.newer.clear();
    }

    fn on_raft(&mut self, sender: &Sender, term: Term, message: Message) -> Flow {
        let Some(cluster) = sender.cluster else { return Ok(()) };
        if self.cluster().is_none() {
            // Only a membership that lists this incarnation could have addressed it.
            let from_membership = match message {
                Message::Append { .. } | Message::Heartbeat { .. } => true,
                // The first membership may not be durable yet, and comes by `Welcome` once it is.
                Message::VoteRequest { .. } => sender.epoch > Membership::FOUNDING.index,
                _ => false,
            };
            if !from_membership {
                return Ok(());
            }
            self.join(cluster);
        }
        self.learn_address(sender);
        if self.leaving.is_some() && matches!(message, Message::TimeoutNow { .. }) {
            self.send_body(sender.replica, Body::Raft(term, Message::TransferRefused));
            return Ok(());
        }
        if !matches!(message, Message::VoteRequest { .. }) {
            self.note_life(sender.replica);
        }
        if self.declines_entries(sender, &message) {
            return Ok(());
        }
        let commit = if let Message::Append { commit, .. } = message { commit } else { Index(0) };
        self.step(Envelope { from: sender.replica, to: self.me, term, message })?;
        let state = self.core.soft_state();
        if state.leader == Some(sender.replica.id) && state.term == term {
            self.on_leader_heard(commit);
        }
        Ok(())
    }

    fn on_leader_heard(&mut self, commit: Index) {
        let before = std::mem::replace(&mut self.peers.leader_heard_at, self.now);
        // The leader keeps no log for a follower that has been away for this long.
        if self.now >= before + self.election_timeout() {
            self.peers.in_touch_since = self.now;
            self.measure_lag();
        }
        self.peers.leaders_commit = self.peers.leaders_commit.max(commit);
        self.joining.greet_at = self.now + self.shared.config.greeting_interval();
    }

    pub(in crate::actor) fn step(&mut self, envelope: Envelope) -> Flow {
        let from = envelope.from.id;
        match self.core.step(self.now, envelope) {
            Ok(()) => {}
            Err(StepError::LogRolledBack { .. }) => return Err(StopReason::RolledBack),
            Err(error) => self.on_refusal(from, error.to_string()),
        }
        Ok(())
    }

    fn on_control(&mut self, sender: &Sender, control: Control) -> Flow {
        let from = sender.replica;
        let same_cluster = sender.cluster.is_some() && sender.cluster == self.cluster();
        match control {
            Control::Hello { listed, via } => self.on_hello(sender, listed, via),
            Control::Here { via, founders } => self.on_here(sender, &via, &founders),
            Control::Note(bytes) => {
                Note::decode(&bytes).into_iter().for_each(|note| self.on_note(sender, note))
            }
            Control::Welcome(membership) => self.on_welcome(sender, &membership),
            Control::Replaces(replaces) => self.on_stranger(from, replaces),
            // An empty node has no cluster to compare.
            Control::Removed => return sender.cluster.map_or(Ok(()), |_| Err(StopReason::Removed)),
            _ if !same_cluster => {}
            Control::Replaced => return Err(StopReason::Replaced),
            Control::Reach { request, term, epoch, goal } => {
                if let Some(verdict) = self.judge(request, term, epoch, &goal) {
                    self.send_control(from, &Control::Verdict { request, verdict });
                }
            }
            Control::Verdict { request, verdict } => {
                self.on_verdict(request, sender.epoch, verdict)
            }
            Control::Offer { term, id } => self.on_offer(from, term, id),
            Control::Have { id, bytes, gap } => self.on_have(from, id, bytes, gap),
            Control::Received { id, installed } => self.on_received(from, id, installed),
            Control::Digest { check, index, digest } => {
                self.on_digest(from.id, check, index, digest)
            }
        }
        Ok(())
    }

    fn on_note(&mut self, sender: &Sender, note: Note) {
        let from = sender.replica;
        let is_member = self.core.membership().contains(from);
        match note {
            Note::Declined { objection } => self.founding.on_declined(self.now, from.id, objection),
            _ if sender.cluster.is_none() || sender.cluster != self.cluster() => {}
            Note::Moved { members } if is_member => self.on_moved(members),
            Note::Moved { .. } => {}
            Note::NeedSnapshot { after } => self.on_snapshot_needed(from, after),
            Note::Unreachable { members } => self.on_unreachable(from.id, members),
            Note::Ask { check } => self.on_ask(from, check),
            Note::Report { check, report } => self.health.on_report(sender, check, report),
        }
    }

    fn on_link_event(&mut self, peer: NodeId, event: LinkEvent) {
        match event {
            LinkEvent::Down if self.shared.config.fast_failover => {
                self.core.report_down(self.now, peer)
            }
            LinkEvent::OtherCluster(theirs) => return self.on_other_cluster(peer, theirs),
            LinkEvent::Refused(reason) => {
                self.core.report_unreachable(peer);
                self.on_refusal(peer, reason);
            }
            _ => self.core.report_unreachable(peer),
        }
        self.set_reachable(peer, false);
    }

    fn on_refusal(&mut self, peer: NodeId, reason: String) {
        self.shared.metrics.peers_refused.increment(1);
        if self.peers.refusals.get(&peer).is_none_or(|(at, _)| self.now >= *at + REFUSAL_INTERVAL) {
            tracing::warn!(%peer, "refused: {reason}");
            insert_bounded(&mut self.peers.refusals, peer, (self.now, reason.clone()));
            self.emit(Event::PeerRefused { peer, reason });
        }
    }

    /// Why `peer` was refused, if that was recently.
    pub(in crate::actor) fn recent_refusal(&self, peer: NodeId) -> Option<&str> {
        let (at, reason) = self.peers.refusals.get(&peer)?;
        (self.now < *at + REFUSAL_INTERVAL * 2).then_some(reason)
    }
}
