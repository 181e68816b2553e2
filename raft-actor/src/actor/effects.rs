//! Carries out what the core and the protocols ask for, and tells them how it went.

use std::sync::atomic::Ordering;
use std::task::Context;

use raft_net::{Body, LinkEvent};
use raft_proto::{
    Address, Change, ClusterId, Confirm, Entry, Index, LogId, Membership, Message, NodeId,
    PeerState, Ready, Refusal, Replica, Role, SoftState, Term,
};
use raft_storage::{LogState, SnapshotFile, SnapshotHeader};

use super::workers::Done;
use super::writer::Completed;
use super::{Actor, Flow};
use crate::apply::{Capture, Report};
use crate::control::{Control, Digest, Note, Reach, Verdict};
use crate::digests::Comparison;
use crate::health::{OwnState, Reports};
use crate::hosted::{Hosting, Members, Orders, Tenancy, routine};
use crate::membership::{
    GoalAction, ImportAction, Joining, ReconcileAction, Reconciler, RelocateAction, Relocation,
    host_address,
};
use crate::requests::Responder;
use crate::snapshots::{ReceiveAction, SendAction, SnapshotPlan};
use crate::status::{Subject, why_no_leader};
use crate::view::{Timing, View};
use crate::{BoxError, Digests, Event, StopReason, control};

/// The core's work, and the answers of the store, the workers and the applier.
impl Actor {
    pub(super) fn carry_out(&mut self, ready: Ready) -> Flow {
        if let Some(simulation) = self.clock.simulation() {
            simulation.observe(&self.core, &ready);
        }
        if let Some(membership) = &ready.membership {
            self.declarations.kind().check_membership(membership, self.me)?;
            self.on_membership();
        }
        for envelope in ready.messages {
            match envelope.message {
                Message::Snapshot(_) => self.send_snapshot(envelope.to, envelope.term),
                message => self.out().send_body(envelope.to, Body::Raft(envelope.term, message)),
            }
        }
        let appending = ready.write.is_some();
        self.writer.queue(ready.write, ready.fetches);
        if let Some(meta) = ready.restore {
            self.restore(meta.last);
        }
        self.shared.commit.store(self.core.commit().0, Ordering::Release);
        if !ready.committed.is_empty() {
            self.apply(ready.committed, appending);
        }
        if let Some(read) = ready.read {
            self.proposals.on_read_confirmed(read.index);
            self.delays.on_read_confirmed();
            self.applicant.on_read_confirmed();
            self.reads.on_confirmed(read.through, read.index);
            self.checks.on_confirmed(read.through, read.index);
        }
        if let Some(state) = ready.soft_state {
            self.on_soft_state(state);
        }
        Ok(())
    }

    /// A follower that is still `appending` lets entries gather before it wakes the applier.
    fn apply(&mut self, entries: Vec<Entry>, appending: bool) {
        for taken_at in self.proposals.on_committed(&entries) {
            self.shared.metrics.commit_seconds.record(self.now.saturating_sub(taken_at));
        }
        let bytes = self.compaction.on_committed(&entries);
        self.retention.on_committed(&entries);
        let urgent = !appending || self.is_leader() || self.shared.config.raft.eager_commit;
        self.applier.apply(self.cluster(), entries, bytes, urgent);
        self.snapshot_if_due();
    }

    fn on_membership(&mut self) {
        let after = self.core.membership().clone();
        let before = self.membership.replace(after.clone());
        self.founding.on_membership(&after);
        self.peers.addresses.on_membership(&after);
        self.peers.liveness.on_membership(&after);
        before.iter().for_each(|before| self.moves.on_membership(before, &after));
        self.update_addresses();
        self.publish_status();
        let Some(before) = before.filter(|before| *before != after) else { return };
        // The log no longer reaches a removed node, so the leader tells it. If this is lost, it asks.
        for removed in before.replicas().filter(|it| after.retired().contains(&it.id)) {
            let address = self.peers.addresses.of(&before, removed.id).cloned();
            if let Some(address) = address.filter(|_| self.is_leader()) {
                self.out().send_at(&address, removed, Control::Removed);
            }
        }
        self.publisher.announce_membership(&after, self.me);
    }

    fn on_soft_state(&mut self, state: SoftState) {
        let before = self.soft_state.replace(state);
        let new_term = before.is_none_or(|before| before.term != state.term);
        self.shared.metrics.elections.increment((new_term && state.role == Role::Candidate).into());
        // A leader that is elected again counts as a new one.
        let elected = new_term && state.leader.is_some();
        if !elected && before.and_then(|before| before.leader) == state.leader {
            return self.publish_status();
        }
        self.leader_since = self.now;
        let won = self.is_leader().then(|| (state.term, self.core.last_index()));
        self.leading.on_leader_changed(won.filter(|_| !self.shared.config.witness));
        self.preference.on_leader_changed(&self.view());
        self.reconciler = Reconciler::new(self.now, self.core.last_index());
        self.healing.on_leader_changed();
        self.peers.liveness.on_leader_changed();
        if state.leader == Some(self.me.id) {
            self.peers.addresses.on_elected();
        }
        self.publish_status();
        self.publisher.announce_leader(state);
    }

    pub(super) fn poll_writer(&mut self, cx: &mut Context<'_>) -> Flow {
        loop {
            let &LogState { snapshot, last, .. } = self.writer.durable();
            match self.writer.poll(cx, self.now)? {
                None => return Ok(()),
                Some(Completed::Check) => {}
                Some(Completed::Read(fetch, entries)) => self.core.fetched(fetch, entries),
                Some(Completed::Write(id, began, state)) => {
                    self.shared.metrics.record_sync(self.now.saturating_sub(began));
                    self.core.advance(id);
                    if state.snapshot != snapshot {
                        self.on_snapshot_named();
                    }
                    if last == Index(0) && state.last > last {
                        self.import.on_durable();
                        for (founder, welcome) in Joining::first_welcomes(&self.view()) {
                            self.out().send_to_node(founder, welcome);
                        }
                    }
                }
            }
        }
    }

    /// Returns whether any job had ended.
    pub(super) fn poll_workers(&mut self, cx: &mut Context<'_>) -> Result<bool, StopReason> {
        let mut any = false;
        while let Some(done) = self.workers.poll(cx)? {
            any = true;
            match done {
                Done::Built(built) => self.on_snapshot_built(built),
                Done::Imported(written) => {
                    let (source, file) = written.map_err(StopReason::from_machine)?;
                    self.import.on_written(source, file);
                }
                Done::Pruned(Ok(())) => {}
                Done::Pruned(Err(error)) => tracing::warn!("an old snapshot remains: {error}"),
                Done::Read(read) => {
                    // Damage to this node's own snapshot stops it, and its next start heals it.
                    let actions = self.snapshot_sender.on_read(&self.view(), read?);
                    self.send_snapshot_parts(actions);
                }
                Done::Stored(stored) => {
                    let actions = self.snapshot_receiver.on_stored(stored);
                    self.receive_snapshot_parts(actions)?;
                }
            }
        }
        Ok(any)
    }

    pub(super) fn take_applier_reports(&mut self) -> Flow {
        while let Some(report) = self.applier.next_report() {
            match report {
                Report::Captured(Ok(capture)) => {
                    let shared = self.shared.clone();
                    self.workers.spawn(move |_| Done::Built(capture.write(&shared)));
                }
                Report::Captured(Err(error)) => self.on_snapshot_built(Err(error)),
                Report::NotCaptured => self.compaction.put_off(self.now + self.timing.heartbeat),
                Report::Digest(asker, digest) if asker == self.me.id => {
                    self.on_digest(asker, digest)
                }
                Report::Digest(to, digest) => self.out().send_to_node(to, Control::Digest(digest)),
                Report::Failed(reason) => return Err(reason),
            }
        }
        Ok(())
    }

    /// Asks the leader how far behind this node is.
    pub(super) fn measure_lag(&mut self) {
        self.proposals.on_out_of_touch();
        self.core.read_index(self.now, Confirm::Lease);
    }

    fn cluster(&self) -> ClusterId {
        self.writer.cluster().expect("a node has entries only once it has joined a cluster")
    }
}

/// Membership.
impl Actor {
    pub(super) fn seek_cluster(&mut self) {
        self.found_if_agreed();
        if self.joining.campaign_due(&self.view()) {
            // It is refused while a promise from before this start may still hold.
            let _ = self.core.campaign();
        }
        let view = self.view();
        let mut greeted = self.applicant.calls_due(&view);
        if self.joining.greeting_due(&view) {
            greeted.extend(self.peers.addresses.others(view.membership(), self.me.id));
            greeted.extend(self.founding.greeters());
            let placed = self.tenancy.iter().map(|tenancy| tenancy.placement());
            let hosts = placed.flat_map(|it| it.hosts.iter().chain(&it.leaving).copied());
            let strangers =
                hosts.filter(|id| *id != self.me.id && view.membership().member(*id).is_none());
            greeted.extend(strangers.map(|id| (id, host_address(id))));
            for contact in self.applicant.contacts(&view) {
                greeted.extend(Some(contact).filter(|it| !greeted.contains(it)));
            }
        }
        greeted.into_iter().for_each(|(id, address)| self.out().greet(id, &address));
        // On a host, it may only be asleep.
        if let Some(leader) = self.core.late_leader().filter(|_| self.tenancy.is_some()) {
            self.out().greet_member(leader);
        }
    }

    pub(super) fn found_if_agreed(&mut self) {
        let voters = match self.network {
            _ if self.writer.cluster().is_some() => None,
            // The start has made sure that it may.
            None => Some(vec![(self.me, Address::default())]),
            Some(_) => self.founding.agreed(self.now),
        };
        let founders = voters.map(|it| Membership::of_voters(self.import.first_entry(), it));
        let Some((founders, view)) = founders.map(|it| (it, self.view())) else { return };
        let Some(first) = self.declarations.first_membership(&view, &self.peers, founders) else {
            return;
        };
        let (shared, draw) = (self.shared.clone(), || ClusterId(self.shared.random()));
        let (cluster, founded) = match self.import.on_agreed(&first, draw) {
            ImportAction::None => (draw(), self.core.found_as(&first)),
            ImportAction::Found(header) => (header.cluster, self.core.found_from(header.meta)),
            ImportAction::Write(job) => {
                return self.workers.spawn(move |_| Done::Imported(job.run(&shared)));
            }
            ImportAction::Wait => return,
        };
        founded.expect("the node is empty and among the founders");
        self.join(cluster);
        self.joining.on_founded(self.now);
    }

    pub(super) fn join(&mut self, cluster: ClusterId) {
        routine!(self.shared.hosting, info, %cluster, "joined the cluster");
        self.writer.set_cluster(cluster);
        self.packets.set_cluster(cluster);
    }

    /// Goes on as a new incarnation, which is to join the cluster that the old one has left.
    pub(super) fn renew(&mut self) {
        self.me.incarnation = self.shared.random().into();
        tracing::info!("this node has left its cluster, and asks to join it again");
        self.core.reincarnate(self.me.incarnation);
        self.writer.set_replica(self.me);
        self.update_addresses();
    }

    pub(super) fn declare(&mut self, view: &View) {
        self.declarations.set_priority(self.shared.priority.load(Ordering::Relaxed));
        if let Some(leader) = self.declarations.reminder_due(view) {
            self.out().send_to_node(leader, Note::Unrecorded {}.into());
        }
        self.declarations.survey_due(view).into_iter().for_each(|id| self.out().greet_member(id));
    }

    pub(super) fn advance_goal(&mut self, request: u64) {
        let action = self.goals.advance(&self.view(), request);
        self.act_on_goal(request, action);
    }

    pub(super) fn act_on_goal(&mut self, request: u64, action: Option<GoalAction>) {
        match action {
            Some(GoalAction::Ask(leader, reach)) if leader != self.me.id => {
                self.out().send_to_node(leader, Control::Reach(reach))
            }
            Some(GoalAction::Ask(_, reach)) => {
                let (view, verdict) = (self.view(), self.reconcile(&reach));
                let next =
                    verdict.and_then(|it| self.goals.on_verdict(&view, request, view.epoch(), it));
                self.act_on_goal(request, next);
            }
            Some(GoalAction::Campaign) if self.core.campaign().is_ok() => {
                self.goals.on_campaign(request)
            }
            Some(GoalAction::Succeed(caller)) => {
                self.publish_status();
                let _ = caller.send(Ok(()));
            }
            Some(GoalAction::Campaign) | None => {}
        }
    }

    /// Takes the next step towards a goal, if this node leads.
    pub(super) fn reconcile(&mut self, reach: &Reach) -> Option<Verdict> {
        let (view, network) = (self.view(), self.network.as_deref());
        let outcome = match self.reconciler.on_request(&view, &self.peers, network, reach)? {
            ReconcileAction::Answer(verdict) => return Some(verdict),
            ReconcileAction::Probe(id, address, verdict) => {
                self.out().greet(id, &address);
                return Some(verdict);
            }
            ReconcileAction::Propose(changes) => self.propose_change(&changes),
            ReconcileAction::HandOver(to) => self.core.transfer_leadership(to).map(drop),
        };
        Some(self.reconciler.on_step(reach.request, outcome))
    }

    /// The changes that a leader makes unasked.
    pub(super) fn mend_membership(&mut self) {
        if !self.is_leader() {
            return;
        }
        let (view, peers) = (&self.view(), &self.peers);
        self.reconciler.tick(view);
        let planner = self.reconciler.planner(view, peers);
        let healing = self.healing.tick(view, peers, &planner);
        let ceiling =
            self.shared.hosting.seat().map(|it| it.commons().roster.members().app_version());
        let declared = || self.declarations.plan(view, peers, ceiling);
        let mending = self.moves.plan(view, peers).or(healing).or_else(declared);
        let planner = planner.with_network(self.network.as_deref()).readmitting();
        let relocate = |it: &Tenancy| self.relocation.tick(view, &planner, it.placement());
        match (mending, self.tenancy.as_deref().and_then(relocate)) {
            (Some(changes), _) | (_, Some(RelocateAction::Propose(changes))) => {
                if self.propose_change(&changes).is_ok() {
                    routine!(self.shared.hosting, info, ?changes, "mending the membership");
                }
            }
            (_, Some(RelocateAction::Greet(hosts))) => {
                hosts.into_iter().for_each(|(id, address)| self.out().greet(id, &address))
            }
            (None, None) => {}
        }
    }

    /// A leader that is not stopping hands over to a voter with a higher priority.
    pub(super) fn make_way(&mut self, view: &View) {
        if view.is_leader()
            && self.shutdown.is_none()
            && let Some(successor) = self.preference.tick(view, self.reconciler.caught_up())
            && self.core.transfer_leadership(Some(successor)).is_ok()
        {
            tracing::info!(%successor, "handing over to a voter with a higher priority");
            self.preference.on_offered(successor);
        }
    }

    /// Every change of membership that this node makes goes through here.
    pub(super) fn propose_change(&mut self, changes: &[Change]) -> Result<(), Refusal> {
        self.peers.versions.check_change(self.me, self.core.membership(), changes)?;
        self.core.propose_conf_change(changes).map(drop)
    }

    pub(super) fn announce_moves(&mut self) {
        let view = self.view();
        let Some(members) = self.moves.tick(&view) else { return };
        for (id, address) in &members {
            self.out().greet(*id, address);
            if let Some(text) = self.moves.warning(self.now, *id) {
                self.publisher.warn(self.now, Subject::Move(*id), text);
            }
        }
        if let Some(own) = self.peers.addresses.own_if_dialable().cloned() {
            self.doubt_move(self.me.id, &own);
        }
        // A node that has moved may be unable to hear who leads.
        let may_lead = |id| view.leader().is_none_or(|leader| leader == id);
        self.tell_members(Note::Moved { members: members.clone() }, may_lead);
        self.claim_moves(members);
    }

    pub(super) fn claim_moves(&mut self, members: Vec<(NodeId, Address)>) {
        let view = self.view();
        for (id, address) in members.into_iter().take(Membership::MAX_MEMBERS) {
            if address.as_str().len() <= Address::MAX_LEN
                && self.network.as_ref().is_some_and(|net| net.check_address(&address).is_ok())
                && self.moves.on_claim(&view, self.peers.addresses.own(), id, &address)
            {
                self.out().greet(id, &address);
            }
        }
    }

    /// Node `id` has called from `at`, which may show that it has not moved after all.
    pub(super) fn doubt_move(&mut self, id: NodeId, at: &Address) {
        if self.moves.on_call(self.now, self.core.membership(), id, at) {
            self.publisher.clear_warning(Subject::Move(id));
            self.update_addresses();
        }
    }

    pub(super) fn update_addresses(&mut self) {
        let mut founders = self.applicant.founders(self.me, self.core.membership());
        founders.extend(self.founding.founders().clone());
        self.peers.addresses.set_lists(founders, self.moves.overrides());
        let others = self.peers.addresses.others(self.core.membership(), self.me.id);
        let addresses = Vec::from_iter(others.values().cloned());
        self.network.iter_mut().for_each(|network| network.set_peers(&addresses));
        if let Hosting::Directory(commons) = &self.shared.hosting {
            let (me, cluster, membership) =
                (self.me, self.writer.cluster(), self.core.membership().clone());
            commons.roster.set_members(Members { me, cluster, membership, addresses: others });
        }
    }

    pub(super) fn tell_members(&mut self, note: Note, concerns: impl Fn(NodeId) -> bool) {
        let (membership, me) = (self.core.membership().clone(), self.me);
        for to in membership.replicas().filter(|to| *to != me && concerns(to.id)) {
            self.out().send(to, note.clone());
        }
    }
}

/// Snapshots.
impl Actor {
    pub(super) fn serve_snapshot_callers(&mut self) {
        self.compaction.answer_callers(self.now, self.writer.durable().snapshot);
        self.snapshot_if_due();
    }

    fn snapshot_if_due(&mut self) {
        let handed = self.applier.handed();
        let meta = self.compaction.is_due(self.now, handed).then(|| self.core.snapshot_meta());
        // The core may have handed out more than the applier has been given; the rest is next.
        if let Some(meta) = meta.filter(|meta| meta.last.index == handed) {
            self.compaction.on_begun();
            self.applier.capture(self.cluster(), meta);
        }
    }

    fn on_snapshot_built(&mut self, built: Result<SnapshotFile, BoxError>) {
        let file = match built {
            Ok(file) => file,
            Err(error) => {
                let text = format!("the snapshot failed, so the log is kept: {error}");
                self.publisher.warn(self.now, Subject::Snapshots, text);
                self.shared.metrics.snapshots_failed.increment(1);
                self.publisher.emit([Event::SnapshotFailed { reason: error.to_string() }]);
                return self.compaction.on_failed(&self.view(), &error);
            }
        };
        self.publisher.clear_warning(Subject::Snapshots);
        let index = file.id().last.index;
        let view = self.view();
        let base = self.compaction.choose_cut(&view, self.snapshot_sender.indexes());
        let base = base.min(index).min(self.retention.limit_of_cuts(&view));
        if self.core.compact(file.header().meta.clone(), base).is_err() {
            // A newer snapshot came from the leader meanwhile.
            return self.compaction.put_off(self.now);
        }
        self.compaction.on_compacted(file, base);
        tracing::debug!(%index, %base, "took a snapshot");
        self.shared.metrics.snapshots_taken.increment(1);
        self.publisher.emit([Event::SnapshotTaken { index }]);
    }

    pub(super) fn retain_log(&mut self, view: &View) {
        if let Some(floor) = self.retention.tick(view, self.reconciler.caught_up()) {
            self.tell_members(floor, |_| true);
        }
        self.publisher.show_retention(self.now, &self.retention);
    }

    /// The log has durably named another snapshot, so older files can go.
    fn on_snapshot_named(&mut self) {
        if let Some(keep) = self.writer.durable().snapshot {
            self.workers.spawn(move |snapshots| Done::Pruned(snapshots.prune(keep)));
        }
        self.publish_status();
        self.serve_snapshot_callers();
    }

    fn send_snapshot(&mut self, to: Replica, term: Term) {
        if self.tenancy.as_mut().is_some_and(|tenancy| !tenancy.may_transfer()) {
            return;
        }
        let file = self.core.membership().is_witness(to.id).then(|| {
            let (cluster, meta) = (self.cluster(), self.core.start_for_witness());
            Capture::for_witness(SnapshotHeader { cluster, meta })
        });
        let file = file.as_ref().or(self.compaction.current());
        let file = file.expect("the core offers only a snapshot that it has");
        let actions = self.snapshot_sender.start(&self.view(), to, term, file);
        self.send_snapshot_parts(actions);
    }

    pub(super) fn send_snapshot_parts(&mut self, actions: impl IntoIterator<Item = SendAction>) {
        for action in actions {
            match action {
                SendAction::Offer(to, offer) => self.out().send(to, offer),
                SendAction::Chunk(to, chunk, bytes) => {
                    self.shared.metrics.snapshot_bytes_sent.increment(bytes);
                    self.out().send_body(to, Body::Bulk(chunk));
                }
                SendAction::Read(job) => self.workers.spawn(move |_| Done::Read(job.run())),
                SendAction::Report(peer, outcome) => self.core.report_snapshot(peer, outcome),
            }
        }
    }

    pub(super) fn receive_snapshot_parts(&mut self, actions: Vec<ReceiveAction>) -> Flow {
        for action in actions {
            match action {
                ReceiveAction::Answer(to, answer) => self.out().send(to, answer),
                ReceiveAction::Store(job) => {
                    self.workers.spawn(move |files| Done::Stored(job.run(files)))
                }
                ReceiveAction::Install(from, term, file) => {
                    self.declarations.kind().check_snapshot(&file)?;
                    self.step(from, term, Message::Snapshot(file.header().meta.clone()))?;
                    let answer = self.snapshot_receiver.on_stepped(&self.view(), file);
                    self.out().send(from, answer);
                }
            }
        }
        Ok(())
    }

    /// The core has replaced its log by the snapshot that was just received, or imported.
    fn restore(&mut self, last: LogId) {
        self.timekeeper.on_appended_untimed();
        self.proposals.on_snapshot(self.now, last.term);
        if let Some(parent) = self.outlived.on_replaced(self.cluster()) {
            self.writer.set_parent(parent);
        }
        let imported = self.import.unsynced().cloned();
        let file = imported.unwrap_or_else(|| self.snapshot_receiver.on_restore(last));
        self.compaction.on_installed(file.clone());
        self.applier.restore(self.cluster(), file);
        self.shared.metrics.snapshots_installed.increment(1);
        self.publisher.emit([Event::SnapshotInstalled { index: last.index }]);
    }

    pub(super) fn replace_outlived_state(&mut self, view: &View, follower: Replica, after: Index) {
        match SnapshotPlan::choose(view, follower, after) {
            Some(SnapshotPlan::Take { log_ends_there }) => {
                if log_ends_there && self.proposals.oldest_uncommitted().is_none() {
                    self.proposals.push_empty(self.now, None);
                }
                self.compaction.demand(after);
                self.snapshot_if_due();
            }
            Some(SnapshotPlan::Send { under_way }) => {
                match self.snapshot_sender.drop_unless_after(follower.id, after) && under_way {
                    true => self.send_snapshot(follower, view.term()),
                    false => self.core.send_snapshot(follower),
                }
            }
            None => {}
        }
    }
}

/// A replica on a host.
impl Actor {
    /// The host that should lead stands first, and in a new group, at once.
    pub(super) fn take_seat(&mut self) {
        let Some(placement) = self.tenancy.as_ref().map(|it| it.placement()) else { return };
        self.core.set_succession(&placement.hosts);
        self.core.wait_for_turn();
        let is_new = self.core.soft_state().term == Membership::FOUNDING.term;
        if is_new && placement.hosts.first() == Some(&self.me.id) {
            // With leases it is refused, and waits for its timer.
            let _ = self.core.campaign();
        }
        self.shared.wakeup.notify();
    }

    pub(super) fn take_orders(&mut self) -> Flow {
        let Some(tenancy) = &mut self.tenancy else { return Ok(()) };
        let Orders { stop, shrink_log, .. } = tenancy.take_orders(self.now);
        stop.map_or(Ok(()), Err)?;
        self.core.set_succession(&tenancy.placement().hosts);
        // A snapshot frees nothing of a log that is kept for a witness.
        let can_cut = |view: View| self.retention.limit_of_cuts(&view) > view.core.base.index;
        if shrink_log
            && can_cut(self.view())
            && self.compaction.shrink(self.applier.handed())
            && self.proposals.oldest_uncommitted().is_none()
        {
            self.proposals.push_empty(self.now, None);
        }
        Ok(())
    }

    /// Takes up the host's factor for timeouts, if that has changed.
    pub(super) fn follow_stretch(&mut self) {
        let Some(factor) = self.shared.hosting.commons().map(|it| it.roster.stretch()) else {
            return;
        };
        let timing = Timing::of(&self.shared.config).stretched(factor.get());
        if timing.heartbeat != self.timing.heartbeat {
            self.timing = timing;
            self.core.stretch(factor);
            self.ticks.set_interval(self.shared.config.tick_interval() * factor.get());
        }
    }

    /// Gives back what the replica no longer needs or may keep, and starts the transfers that lacked a
    /// permit.
    pub(super) fn use_budgets(&mut self, view: &View) {
        let Some(tenancy) = &mut self.tenancy else { return };
        tenancy.tick(view, self.ticks.lateness(), self.snapshot_sender.is_sending());
        if !tenancy.is_afforded() {
            self.core.drop_cache();
        }
        let waiting = view.core.peers.iter().filter(|(_, peer)| peer.state == PeerState::Snapshot);
        for to in waiting.filter_map(|(id, _)| view.membership().replica(*id)) {
            if !self.snapshot_sender.is_sending_to(to.id) {
                self.send_snapshot(to, view.term());
            }
        }
    }

    /// Returns whether the replica has fallen asleep. Nothing may then touch the core until it wakes.
    pub(super) fn try_sleep(&mut self) -> bool {
        let view = self.view();
        let work = self.work(&view);
        let Some(tenancy) = &mut self.tenancy else { return false };
        let Some(farewell) = tenancy.try_sleep(&view, &self.peers, work) else { return false };
        farewell.notes.into_iter().for_each(|(to, note)| self.out().send(to, note));
        let timer = self.timekeeper.alarm(&view, &self.shared.time);
        self.ticks.stop(farewell.alarm.into_iter().chain(timer).min());
        self.core.shrink();
        self.packets.shrink();
        // With the clock stopped, a profile would pass for recent after any length of time.
        (self.incoming, self.peers.profiles) = Default::default();
        self.publish_status();
        true
    }

    /// Returns whether anything has woken the replica.
    pub(super) fn try_wake(
        &mut self,
        cx: &mut Context<'_>,
        notified: bool,
    ) -> Result<bool, StopReason> {
        self.incoming.retain(Tenancy::disturbs);
        let alarm = self.ticks.poll(cx, self.now);
        let is_disturbed = notified || alarm || !self.incoming.is_empty();
        let Some(tenancy) = self.tenancy.as_mut().filter(|_| is_disturbed) else {
            self.incoming.shrink_to_fit();
            return Ok(false);
        };
        let lost_leader = tenancy.wake();
        // The followers of a leader that is gone need not wait out its silence a second time.
        let silence = lost_leader.map(|_| self.shared.config.raft.election_timeout);
        let slept = self.clock.put_back(self.now + silence.unwrap_or_default());
        tenancy.on_slept(self.now, slept, alarm);
        self.core.wake(slept);
        self.timekeeper.on_slept(slept);
        self.follow_stretch();
        self.ticks.resume();
        self.now = self.clock.now();
        self.take_orders()?;
        if let Some(leader) = lost_leader {
            self.on_link_event(leader, LinkEvent::Down);
        }
        Ok(true)
    }
}

/// Digests, health checks and the status.
impl Actor {
    pub(super) fn compare_digests(&mut self, caller: Option<Responder<Digests>>) {
        let bundle = self.proposals.push_empty(self.now, Some(self.me.id));
        self.comparisons.begin(&self.view(), bundle, caller);
    }

    pub(super) fn on_digest(&mut self, from: NodeId, digest: Digest) {
        if let Some(complete) = self.comparisons.on_digest(&self.view(), from, digest) {
            self.conclude_comparison(complete);
        }
    }

    pub(super) fn conclude_comparison(&self, comparison: Comparison) {
        comparison.conclude(|result| {
            result.diverged.iter().for_each(|id| self.shared.metrics.divergences(*id).increment(1));
            self.publisher.emit([Event::Diverged(result.clone())]);
        });
    }

    pub(super) fn ask_for_reports(&mut self, check: u64) {
        let view = self.view();
        for id in self.checks.whom_to_ask(&view, check) {
            match self.peers.reader_of_notes(&view, id) {
                Some(replica) => self.out().send(replica, Note::Ask { check }),
                None => self.out().greet_member(id),
            }
        }
    }

    /// Sends the reports that are due, and answers the checks that have come to an end.
    pub(super) fn conclude_checks(&mut self) {
        let (view, store) = (self.view(), self.writer.check_passed());
        for (to, check) in self.reports.take_due(store) {
            let report = self.report_for(&view, to.id);
            self.out().send(to, Note::Report { check, report });
        }
        if self.checks.len() == 0 {
            return;
        }
        let own = OwnState {
            stopping: self.is_stopping(),
            awaits_snapshot: self.outlived.awaits_snapshot(),
            store,
            waiting: self.waiting_for(&view),
            report: self.report_for(&view, self.me.id),
        };
        for (caller, outcome) in self.checks.conclude(&view, &own) {
            // The caller may look at the status next.
            self.publish_status();
            let _ = caller.send(outcome);
        }
    }

    fn report_for(&self, view: &View, asker: NodeId) -> control::Report {
        let promoting = self.reconciler.is_promoting(view, asker);
        Reports::write(view, &self.peers, asker, promoting, self.is_stopping())
    }

    pub(super) fn publish_status(&mut self) {
        let (view, pending) = (self.view(), self.proposals.pending_bytes());
        let waiting = self.waiting_for(&view);
        let (versions, inbox) =
            (self.declarations.versions(&view, &self.peers), self.packets.queued_bytes());
        let serves = self.serves(&view, &waiting);
        if let Some(tenancy) = &mut self.tenancy {
            let arrived = Relocation::arrived(&view, tenancy.placement());
            let held = pending + inbox + view.core.cached_bytes + view.core.unapplied_bytes;
            tenancy.report(&view, serves, arrived, held);
        } else if let Hosting::Directory(commons) = &self.shared.hosting {
            commons.roster.set_directory_stalled(view.core.stalled);
        }
        self.publisher.publish(view, &self.peers, waiting, versions, pending, inbox);
    }

    /// Whether this node has caught up, and is `waiting` for nothing.
    pub(super) fn serves(&self, view: &View, waiting: &Option<String>) -> bool {
        waiting.is_none() && self.proposals.has_caught_up(view.applied)
    }

    /// Why this node cannot serve, if it cannot.
    pub(super) fn waiting_for(&self, view: &View) -> Option<String> {
        let Actor { peers, delays, outlived, .. } = self;
        let reason = match view.leader() {
            None => (self.import.explain())
                .or_else(|| self.declarations.explain(view))
                .or_else(|| self.applicant.explain(view, peers.addresses.own(), &self.healing))
                .unwrap_or_else(|| {
                    why_no_leader(view, peers, &self.founding, &self.healing, outlived)
                }),
            Some(leader) if view.membership().is_witness(leader) => format!(
                "node {leader} is a witness, and leads until a full voter has the whole log"
            ),
            Some(leader) => (outlived.explain(peers.reader_of_notes(view, leader).is_some()))
                .or_else(|| delays.local_trouble(view, &self.shared.current_command))
                .or_else(|| delays.cluster_trouble(view, peers, leader, self.oldest_call()))?,
        };
        Some(reason + &peers.refusals.describe(self.now))
    }
}
