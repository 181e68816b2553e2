//! Checks each incoming packet, and takes it to the core or to the protocol that it belongs to.

use std::collections::BTreeSet;

use raft_net::{Body, Incoming, LinkEvent, Packet};
use raft_proto::{
    Address, ClusterId, Envelope, Index, Message, NodeId, Payload, Replica, StepError, Term,
};

use super::{Actor, Flow};
use crate::StopReason;
use crate::control::{Control, Note};
use crate::membership::{self, Dismissal, IntakeAction, Joining};
use crate::peers::{Peers, Sender, why_refused};
use crate::status::Subject;
use crate::view::View;
use crate::witness::Kind;

impl Actor {
    pub(super) fn receive_packets(&mut self) -> Flow {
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
        let Packet { cluster, from, epoch, to_incarnation, .. } = packet;
        if let Some(reason) = why_refused(&packet, self.me.id, self.writer.cluster()) {
            let is_foreign = |theirs: &ClusterId| Some(*theirs) != self.writer.cluster();
            if let Some(theirs) = cluster.filter(is_foreign).filter(|_| packet.to == self.me.id) {
                self.on_other_cluster(from.id, theirs);
            }
            self.refuse(from.id, reason);
            return Ok(());
        }
        self.tenancy.iter_mut().for_each(|tenancy| tenancy.on_packet(self.now, &packet));
        self.peers.versions.on_announced(from, packet.speaks());
        if cluster.is_some() {
            self.founding.on_member_heard(epoch);
        }
        let sender = Sender { replica: from, address: packet.reply_to, epoch, cluster };
        if let Some(wanted) = to_incarnation.filter(|wanted| *wanted != self.me.incarnation) {
            let view = self.view();
            let is_new = self.applicant.is_new(&view);
            let kind = self.declarations.kind();
            if let Some(answer) = self.healing.on_misaddressed(&view, &sender, wanted, is_new, kind)
            {
                self.out().reply(&sender, answer);
            }
            if matches!(packet.body, Body::Raft(..)) && self.applicant.on_misaddressed(&view) {
                self.renew();
            }
            return Ok(());
        }
        self.doubt_move(from.id, &sender.address);
        // Only a greeting may be for whichever incarnation is here.
        let addressed = to_incarnation.is_some();
        match packet.body {
            Body::Raft(term, message) if addressed => self.on_raft(&sender, term, message)?,
            Body::Bulk(chunk) if addressed => {
                let actions = self.snapshot_receiver.on_chunk(from, chunk);
                self.receive_snapshot_parts(actions)?;
            }
            Body::Control(bytes) => match Control::decode(&bytes) {
                Ok(control) if addressed || matches!(control, Control::Hello { .. }) => {
                    self.on_control(&sender, control)?
                }
                Ok(_) => {}
                Err(problem) => self.refuse(from.id, problem),
            },
            _ => {}
        }
        Ok(())
    }

    fn on_raft(&mut self, sender: &Sender, term: Term, message: Message) -> Flow {
        let (Some(cluster), from) = (sender.cluster, sender.replica) else { return Ok(()) };
        if self.writer.cluster().is_none() {
            if !Joining::is_invitation(sender, &message) {
                return Ok(());
            }
            self.join(cluster);
        }
        let is_leader = self.is_leader();
        self.peers.addresses.learn(self.core.membership(), sender, is_leader);
        if self.shutdown.is_some() && matches!(message, Message::TimeoutNow { .. }) {
            self.out().send_body(from, Body::Raft(term, Message::TransferRefused));
            return Ok(());
        }
        // A request for a vote answers nothing.
        if !matches!(message, Message::VoteRequest { .. }) {
            self.on_answer(from);
        }
        let mut leaders_commit = Index(0);
        if let Message::Append { prev, commit, .. } = message {
            leaders_commit = commit;
            if let Some(after) = self.outlived.needs_snapshot_after(Some(cluster)) {
                self.out().reply(sender, Note::NeedSnapshot { after });
            }
            if self.outlived.blocks_append(prev) {
                return Ok(());
            }
        }
        self.step_in_time(from, term, message)?;
        if self.core.leader() == Some(from.id) && self.core.term() == term {
            self.applicant.on_leader_heard(sender.epoch);
            self.joining.on_leader_heard(self.now, self.timing.greeting);
            // The leader keeps no log for a follower that has been away for an election timeout.
            if self.peers.leader.on_heard(self.now, leaders_commit, self.timing.election) {
                self.measure_lag();
            }
        }
        Ok(())
    }

    /// Steps a message, and tells the timekeeper of the bundles that it adds to the log.
    fn step_in_time(&mut self, from: Replica, term: Term, mut message: Message) -> Flow {
        let (last, now) = (self.core.last_index(), self.now);
        match &mut message {
            // Only the receiver of snapshots steps one, once it has the file.
            Message::Snapshot(_) => Ok(()),
            Message::Forward { .. } if self.retention.is_overrun() => Ok(()),
            // They arrive together, so no time passes between the first and the others.
            Message::Forward { commands, .. } => {
                if let Some(first) = commands.first_mut().filter(|_| self.timekeeper.is_stamping())
                {
                    *first = self.timekeeper.stamp(now, first);
                }
                self.step(from, term, message)?;
                if self.core.last_index() > last {
                    self.timekeeper.on_appended(now);
                }
                Ok(())
            }
            Message::Append { entries, .. } => {
                if entries.iter().any(|entry| matches!(entry.payload, Payload::Command(_))) {
                    self.timekeeper.on_appended(now);
                }
                self.step(from, term, message)
            }
            _ => self.step(from, term, message),
        }
    }

    pub(super) fn step(&mut self, from: Replica, term: Term, message: Message) -> Flow {
        match self.core.step(self.now, Envelope { from, to: self.me, term, message }) {
            Ok(()) => {}
            Err(StepError::LogRolledBack { .. }) => return Err(StopReason::RolledBack),
            Err(error) => self.refuse(from.id, error.to_string()),
        }
        Ok(())
    }

    fn on_control(&mut self, sender: &Sender, control: Control) -> Flow {
        let (view, from) = (&self.view(), sender.replica);
        let same_cluster = sender.cluster.is_some() && sender.cluster == view.cluster;
        match control {
            Control::Hello { listed, via } => self.on_hello(view, sender, listed, via),
            Control::Here { via, founders } => self.on_here(view, sender, &via, &founders),
            Control::Welcome(membership) => {
                if let Some(cluster) = sender.cluster.filter(|_| !self.outlived.awaits_snapshot())
                    && self.core.found_as(&membership).is_ok()
                    && view.cluster.is_none()
                {
                    self.join(cluster);
                }
            }
            Control::Wiped(old) => self.healing.on_wiped(view, from, old, Kind::Full),
            Control::Note(bytes) => match Note::decode(&bytes) {
                Some(Note::Declined { objection }) => {
                    self.founding.on_declined(self.now, from.id, objection)
                }
                Some(Note::Profile { profile, via, cluster_version }) => {
                    StopReason::check_version(self.shared.app_version, cluster_version)?;
                    self.founding.on_profile(from.id, profile.imports);
                    self.peers.profiles.on_answer(self.now, from, via, profile);
                    if let Some(request) = self.applicant.on_answer(view, sender) {
                        self.out().reply(sender, request);
                    }
                }
                Some(Note::Wiped { old, kind }) => self.healing.on_wiped(view, from, old, kind),
                Some(Note::Join { epoch }) => self.on_join(view, sender, epoch),
                Some(Note::Referred { leader, address }) => {
                    self.applicant.on_referred(view, leader, &address)
                }
                Some(Note::JoinRefused { reason }) => self.applicant.on_refused(view, reason),
                Some(note) if same_cluster => self.on_note(view, sender, note),
                _ => {}
            },
            // An empty node has no cluster to compare. A host goes by its directory alone.
            Control::Removed if sender.cluster.is_some() && self.tenancy.is_none() => {
                return self.on_dismissed(view, sender, StopReason::Removed);
            }
            Control::Removed => {}

            // The rest pass only between the members of one cluster.
            _ if !same_cluster => {}
            Control::Replaced => return self.on_dismissed(view, sender, StopReason::Replaced),
            Control::Reach(reach) => {
                if let Some(verdict) = self.reconcile(&reach) {
                    self.out().send(from, Control::Verdict { request: reach.request, verdict });
                }
            }
            Control::Verdict { request, verdict } => {
                let action = self.goals.on_verdict(view, request, sender.epoch, verdict);
                self.act_on_goal(request, action);
            }
            Control::Offer { term, id } => {
                let after = self.outlived.needs_snapshot_after(view.cluster);
                let actions = self.snapshot_receiver.on_offer(view, from, term, id, after);
                self.receive_snapshot_parts(actions)?;
            }
            Control::Have { id, bytes, gap } => {
                let action = self.snapshot_sender.on_have(view, from, id, bytes, gap);
                self.send_snapshot_parts(action);
            }
            Control::Received { id, installed } => {
                let action = self.snapshot_sender.on_received(self.now, from, id, installed);
                self.send_snapshot_parts(action);
            }
            Control::Digest(digest) => self.on_digest(from.id, digest),
        }
        Ok(())
    }

    fn on_note(&mut self, view: &View, sender: &Sender, note: Note) {
        let from = sender.replica;
        match note {
            Note::Moved { members } if view.membership().contains(from) => {
                self.claim_moves(members)
            }
            Note::Unrecorded {} => self.out().greet_member(from.id),
            Note::NeedSnapshot { after } => self.replace_outlived_state(view, from, after),
            Note::Unreachable { members } => self.peers.liveness.on_list(view, from.id, members),
            Note::Ask { check } => {
                for voter in self.reports.on_ask(view, from, check, || self.writer.check_soon()) {
                    self.out().greet_member(voter);
                }
            }
            Note::Report { check, report } => self.checks.on_report(sender, check, report),
            Note::Floor { floor, base, refusal } => {
                if let Some(kept) = self.retention.on_floor(view, from.id, (floor, base), refusal) {
                    self.out().reply(sender, kept);
                }
            }
            Note::Kept { floor, base } if view.membership().contains(from) => {
                self.retention.on_kept(floor, base)
            }
            Note::Sleep(bedtime) => {
                self.tenancy.iter_mut().for_each(|it| it.on_sleep_note(from.id, bedtime))
            }
            _ => {}
        }
    }

    fn on_dismissed(&mut self, view: &View, sender: &Sender, reason: StopReason) -> Flow {
        match self.applicant.on_dismissed(view, sender.epoch) {
            Dismissal::Stop => return Err(reason),
            Dismissal::Renew => self.renew(),
            Dismissal::Ignore => {}
        }
        Ok(())
    }

    fn on_join(&mut self, view: &View, sender: &Sender, epoch: Index) {
        let (Some(network), open) = (self.network.as_deref(), self.shared.config.join) else {
            return;
        };
        match membership::on_join(view, &self.peers, network, open, sender, epoch) {
            Some(IntakeAction::Answer(note)) => self.out().reply(sender, note),
            Some(IntakeAction::Probe) => self.out().greet(sender.replica.id, &sender.address),
            Some(IntakeAction::Propose(changes)) if self.propose_change(&changes).is_ok() => {
                tracing::info!(node = %sender.replica.id, at = %sender.address, "taking a node in");
            }
            Some(IntakeAction::Propose(_)) | None => {}
        }
    }

    fn on_hello(&mut self, view: &View, sender: &Sender, listed: bool, via: Address) {
        let (Peers { copies, addresses, liveness, .. }, id) = (&mut self.peers, sender.replica.id);
        if let Some(text) = copies.on_greeting(view, sender, addresses, liveness) {
            self.publisher.warn(self.now, Subject::Copy(id), text);
        }
        if listed && sender.cluster.is_some() {
            self.applicant.on_greeted(view, id, &sender.address);
        } else if sender.cluster.is_none() {
            self.founding.on_greeted(id, &sender.address);
        }
        // It goes first, since the answer may be all that the sender is waiting for.
        let profile = self.declarations.answer(view, via.clone());
        self.out().reply(sender, profile);
        let answer = Joining::answer(view, &self.founding, sender, listed, via);
        if answer == Control::Replaced {
            let text = format!(
                "a process at {} ran with data that node {id} no longer uses, and is told to stop",
                sender.address
            );
            self.publisher.warn(self.now, Subject::Copy(id), text);
        }
        self.out().reply(sender, answer);
    }

    /// An answer to a greeting. Several protocols greet, so each is told.
    fn on_here(&mut self, view: &View, sender: &Sender, via: &Address, list: &BTreeSet<NodeId>) {
        let from = sender.replica;
        self.reconciler.on_here(self.now, from, via);
        self.relocation.on_here(self.now, from, via);
        if sender.cluster.is_some() && !self.peers.versions.reads_notes(from) {
            self.applicant.on_first_release(view, from.id);
        }
        if view.membership().contains(from) {
            self.moves.on_answer(self.now, from.id, via);
            if self.peers.addresses.of(view.membership(), from.id) == Some(via) {
                self.publisher.clear_warning(Subject::Move(from.id));
                self.on_answer(from);
                if !self.peers.versions.reads_notes(from) {
                    self.checks.on_plain_answer(sender);
                }
            }
        }
        // A founder that has no list of its own never greets, and may have missed its welcome.
        if let Some(welcome) = Joining::welcome_for(view, sender) {
            self.out().reply(sender, welcome);
        }
        self.founding.on_answer(self.now, from, list);
        self.found_if_agreed();
    }

    fn on_answer(&mut self, from: Replica) {
        self.publisher.emit(self.peers.liveness.on_answer(self.now, self.core.membership(), from));
    }

    pub(super) fn on_link_event(&mut self, peer: NodeId, event: LinkEvent) {
        match event {
            LinkEvent::Down if self.shared.config.fast_failover => {
                self.core.report_down(self.now, peer)
            }
            LinkEvent::OtherCluster(theirs) => return self.on_other_cluster(peer, theirs),
            LinkEvent::Refused(reason) => {
                self.core.report_unreachable(peer);
                self.refuse(peer, reason);
            }
            _ => self.core.report_unreachable(peer),
        }
        let view = self.view();
        self.publisher.emit(self.peers.liveness.on_unreachable(&view, peer));
    }

    fn on_other_cluster(&mut self, peer: NodeId, theirs: ClusterId) {
        let (me, Some(ours)) = (self.me.id, self.writer.cluster()) else { return };
        let text = format!(
            "two clusters claim this node: it is in cluster {ours}, but node {peer} of cluster \
             {theirs} also looks for node {me} at this address; decide which cluster is the real \
             one, and keep clients away from the other"
        );
        self.publisher.warn(self.now, Subject::OtherCluster, text);
    }

    fn refuse(&mut self, peer: NodeId, reason: String) {
        self.shared.metrics.peers_refused.increment(1);
        self.publisher.emit(self.peers.refusals.record(self.now, peer, reason));
    }
}
