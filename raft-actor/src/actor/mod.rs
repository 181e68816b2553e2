//! The actor: the one task that owns the core, and the wiring between it and everything else.
//!
//! Each protocol is a type in the folder of its subject, such as `membership` or `snapshots`. The
//! actor tells it what has happened, and carries out its answer. What the actor decides is who is
//! told, and in which order. It never waits for a disk, a peer or user code.
//!
//! | File | Job |
//! |---|---|
//! | this one | the mailboxes, and the order of a turn and of a tick |
//! | `packets` | takes each packet to the core or to its protocol |
//! | `effects` | carries out what the core and the protocols ask for |
//! | `stopping` | ends the node, so that no caller is left waiting |
//! | `outbound`, `writer`, `workers`, `ticks` | drive the network, the store, file jobs and the timer |

mod effects;
mod outbound;
mod packets;
mod stopping;
mod ticks;
mod workers;
mod writer;

use std::future::poll_fn;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use raft_net::{InboxReceiver, Incoming, Network};
use raft_proto::{
    Address, Confirm, Index, Membership, Proposed, RawNode, Refusal, Replica, SoftState,
};
use raft_storage::{LogState, LogStore, SnapshotFile};
use tokio::sync::mpsc;

use self::outbound::Outbound;
use self::ticks::Ticks;
use self::workers::Workers;
use self::writer::Writer;
use crate::apply::{ApplyQueue, Position, WeakStoreGuard};
use crate::clock::Clock;
use crate::control::Profile;
use crate::digests::Comparisons;
use crate::error::Flow;
use crate::health::{Checks, Reports};
use crate::hosted::{Tenancy, Work};
use crate::membership::{
    Applicant, Declarations, Founding, Goals, Healing, Import, ImportSource, Joining, Moves,
    Reconciler, Relocation,
};
use crate::peers::{AddressList, Addresses, Arrivals, Peers, Versions};
use crate::preference::Preference;
use crate::requests::{Leading, MAX_REQUESTS, ProposalSource, Proposals, Reads, Request, Yield};
use crate::shared::Shared;
use crate::shutdown::Shutdown;
use crate::snapshots::{Compaction, Outlived, SnapshotReceiver, SnapshotSender};
use crate::status::{Delays, Publisher};
use crate::timekeeper::Timekeeper;
use crate::view::{Timing, View};
use crate::witness::{Backlog, Kind, Retention};
use crate::{Cause, Error, StopReason};

/// After this many turns in a row, other tasks get the thread.
const MAX_TURNS: usize = 8;

/// Everything that startup has prepared.
pub(crate) struct Parts {
    pub(crate) core: RawNode,
    pub(crate) state: LogState,
    pub(crate) snapshot: Option<SnapshotFile>,
    /// The size of the entries after the snapshot that the state machine already holds.
    pub(crate) skipped_bytes: u64,
    pub(crate) backlog: Backlog,
    /// What the state machine holds on its own disk, if the log is empty.
    pub(crate) state_without_log: Option<Position>,
    pub(crate) clock: Clock,
    pub(crate) shared: Arc<Shared>,
    pub(crate) store: Box<dyn LogStore>,
    pub(crate) guard: WeakStoreGuard,
    pub(crate) network: Option<Box<dyn Network>>,
    pub(crate) address: Address,
    pub(crate) founders: AddressList,
    pub(crate) moved: AddressList,
    pub(crate) metadata: Bytes,
    pub(crate) kind: Kind,
    pub(crate) import: Option<ImportSource>,
    pub(crate) packets: InboxReceiver,
    pub(crate) proposals: Arc<dyn ProposalSource>,
    pub(crate) requests: mpsc::Receiver<Box<Request>>,
    pub(crate) applier: ApplyQueue,
}

pub(crate) struct Actor {
    core: RawNode,
    me: Replica,
    shared: Arc<Shared>,
    clock: Clock,
    /// Read once a turn, after the peer mailbox has been emptied.
    now: Duration,
    timing: Timing,
    /// The membership and the leader that the protocols were last told of.
    membership: Option<Arc<Membership>>,
    soft_state: Option<SoftState>,
    /// When they were last told of a change of leader.
    leader_since: Duration,

    // The ways in and out.
    packets: InboxReceiver,
    incoming: Vec<Incoming>,
    requests: mpsc::Receiver<Box<Request>>,
    proposal_yield: Yield,
    read_yield: Yield,
    ticks: Ticks,
    workers: Workers,
    writer: Writer,
    network: Option<Box<dyn Network>>,
    applier: ApplyQueue,
    publisher: Publisher,

    // The protocols.
    peers: Peers,
    proposals: Proposals,
    reads: Reads,
    leading: Leading,
    preference: Preference,
    timekeeper: Timekeeper,
    founding: Founding,
    import: Import,
    joining: Joining,
    applicant: Applicant,
    declarations: Declarations,
    goals: Goals,
    reconciler: Reconciler,
    healing: Healing,
    moves: Moves,
    relocation: Relocation,
    compaction: Compaction,
    retention: Retention,
    snapshot_sender: SnapshotSender,
    snapshot_receiver: SnapshotReceiver,
    outlived: Outlived,
    comparisons: Comparisons,
    checks: Checks,
    reports: Reports,
    delays: Delays,
    shutdown: Option<Shutdown>,
    /// Present on a host, unless this is its replica of the directory.
    tenancy: Option<Box<Tenancy>>,
}

impl Actor {
    pub(crate) fn new(parts: Parts) -> Actor {
        let Parts { core, state, state_without_log, clock, shared, network, address, .. } = parts;
        let (now, me, config) = (clock.now(), state.identity.replica, &shared.config);
        let had_data = state.identity.replaces_damaged || state_without_log.is_some();
        let dialable = network.as_ref().is_some_and(|net| net.check_address(&address).is_ok());
        let (imports, app_version) = (parts.import.is_some(), shared.app_version);
        let applicant = Applicant::new(config.join, &parts.founders);
        let founders = Some(parts.founders).filter(|list| list.contains_key(&me.id));
        let founding = Founding::new(me, founders.unwrap_or_default(), had_data, config, now);
        let (priority, kind) = (shared.priority.load(Ordering::Relaxed), parts.kind);
        let profile = Profile { app_version, metadata: parts.metadata, imports, priority, kind };
        let arrivals =
            Arrivals::new(config.raft.suspect_after.map(|_| match shared.hosting.commons() {
                Some(commons) => commons.traffic.get().cloned().unwrap_or_default(),
                None => parts.packets.watch_traffic(),
            }));
        let tenancy = shared.hosting.seat().map(|seat| Box::new(Tenancy::new(seat.clone(), now)));
        let (addresses, versions) =
            (Addresses::new(address, dialable), Versions::new(tenancy.is_some()));
        let mut actor = Actor {
            me,
            now,
            timing: Timing::of(config),
            membership: None,
            soft_state: None,
            leader_since: Duration::ZERO,
            packets: parts.packets,
            incoming: Vec::new(),
            requests: parts.requests,
            proposal_yield: Yield::NotAsked,
            read_yield: Yield::NotAsked,
            ticks: Ticks::new(config.tick_interval()),
            workers: Workers::new(shared.snapshots.clone()),
            writer: Writer::new(parts.store, state, parts.guard),
            network,
            applier: parts.applier,
            publisher: Publisher::new(shared.clone()),
            peers: Peers { addresses, versions, arrivals, ..Peers::default() },
            proposals: Proposals::new(parts.proposals, shared.run, config.raft.forward_proposals),
            reads: Reads::new(shared.reads.clone(), config.request_timeout),
            leading: Leading::new(shared.leading.clone()),
            preference: Preference::default(),
            timekeeper: Timekeeper::default(),
            founding: founding.importing(imports),
            import: Import::new(parts.import),
            joining: if tenancy.is_some() { Joining::hosted(config) } else { Joining::new(config) },
            applicant,
            declarations: Declarations::new(profile),
            goals: Goals::default(),
            reconciler: Reconciler::default(),
            healing: Healing::default(),
            moves: Moves::new(parts.moved, Timing::of(config), now),
            relocation: Relocation::default(),
            compaction: Compaction::new(config, parts.snapshot, parts.skipped_bytes),
            retention: Retention::new(config.witness, parts.backlog),
            snapshot_sender: SnapshotSender::new(config.snapshot_chunk_bytes),
            snapshot_receiver: SnapshotReceiver::default(),
            outlived: Outlived::new(state_without_log, config.keep_state_without_log),
            comparisons: Comparisons::new(now, shared.run, config.digest_interval),
            checks: Checks::default(),
            reports: Reports::default(),
            delays: Delays::default(),
            shutdown: None,
            tenancy,
            core,
            clock,
            shared,
        };
        // The first tick greets the others before any batch has shown the membership.
        actor.founding.on_membership(actor.core.membership());
        actor.update_addresses();
        actor.measure_lag();
        actor.take_seat();
        actor.publish_status();
        actor
    }

    pub(crate) async fn run(mut self: Box<Actor>) {
        let ended = AssertUnwindSafe(poll_fn(|cx| self.poll(cx))).catch_unwind().await;
        self.finish(ended.unwrap_or_else(|panic| StopReason::panic(&*panic))).await;
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<StopReason> {
        if self.clock.simulation().is_some_and(|host| host.poll_running(cx).is_pending()) {
            return Poll::Pending;
        }
        self.shared.wakeup.register(cx.waker());
        self.proposal_yield.on_poll();
        self.read_yield.on_poll();
        for _ in 0..MAX_TURNS {
            match self.turn(cx) {
                Err(reason) => return Poll::Ready(reason),
                Ok(_) if [self.proposal_yield, self.read_yield].contains(&Yield::Asked) => break,
                Ok(true) => {}
                Ok(false) => return Poll::Pending,
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// Every mailbox gets its share of each turn, so no flood in one starves another. Returns
    /// whether another turn is needed before the actor may sleep.
    fn turn(&mut self, cx: &mut Context<'_>) -> Result<bool, StopReason> {
        let notified = self.shared.wakeup.take();
        let _ = self.packets.poll_drain(cx, &mut self.incoming);
        if self.tenancy.as_ref().is_some_and(|it| it.is_asleep()) && !self.try_wake(cx, notified)? {
            return Ok(false);
        }
        self.now = self.clock.now();

        // Messages and completions come before the tick, so that after a pause the core does not
        // time out on something that has already arrived.
        self.receive_packets()?;
        self.poll_writer(cx)?;
        self.poll_workers(cx)?;
        if notified {
            self.tenancy.iter_mut().for_each(|tenancy| tenancy.on_caller(self.now));
            self.take_orders()?;
            self.take_applier_reports()?;
            self.take_requests();
        }
        let ticked = self.ticks.poll(cx, self.now);
        if ticked {
            self.tick();
        }
        if ticked || notified && self.has_health_work() {
            // A check of the store may be due.
            self.poll_writer(cx)?;
        }

        let applied = self.shared.applied();
        self.core.report_applied(applied);
        self.proposals.on_applied(applied);
        self.take_reads(ticked);
        loop {
            self.take_proposals(ticked);
            let Some(ready) = self.core.ready() else { break };
            self.carry_out(ready)?;
            self.poll_writer(cx)?;
        }
        self.leading.on_applied(applied);
        let room_for_reads = self.reads.on_applied(self.now, applied);
        if self.has_health_work() {
            self.conclude_checks();
        }
        self.stop_if_shut_down()?;

        let overtaken = self.feed_applier(ticked, applied);
        if self.tenancy.as_ref().is_some_and(|it| ticked || it.is_invited()) && self.try_sleep() {
            return Ok(true);
        }
        let retimed = self.ticks.is_idle() && self.ticks.pace(self.now, self.idle_until());
        Ok(ticked || overtaken || retimed || room_for_reads || self.poll_workers(cx)?)
    }

    /// Whatever depends on time happens here.
    fn tick(&mut self) {
        self.follow_stretch();
        // Judged first, so that the status which this tick publishes is the final one.
        if self.is_idle() {
            self.ticks.on_idle(self.now);
        }
        if let Some(leader) = self.core.leader()
            && let Some(ago) = self.peers.arrivals.take(leader)
        {
            self.core.report_heard(self.now.saturating_sub(ago), leader);
        }
        self.core.tick(self.now);
        // A host checks its log once, through its replica of the directory.
        if self.tenancy.is_none() {
            self.writer.tick(self.now);
        }

        let view = self.view();
        self.delays.note_timeouts(&view, self.oldest_call());
        for (overdue, stand_in) in self.proposals.tick(&view, self.applier.handed()) {
            self.core.withdraw(&overdue, stand_in);
        }
        self.reads.tick(self.now, view.leader().is_some());
        let timer_due = self.timekeeper.tick(&view, &self.peers, &self.shared.time);
        if timer_due && self.proposals.oldest_uncommitted().is_none() {
            self.proposals.push_empty(self.now, None);
        }
        self.declare(&view);

        self.seek_cluster();
        self.announce_moves();
        self.checks.tick().into_iter().for_each(|check| self.ask_for_reports(check));
        self.goals.tick(self.now).into_iter().for_each(|request| self.advance_goal(request));
        self.mend_membership();

        self.serve_snapshot_callers();
        let view = self.view();
        self.use_budgets(&view);
        self.retain_log(&view);
        let actions = self.snapshot_sender.tick(&view);
        self.send_snapshot_parts(actions);
        for comparison in self.comparisons.take_overdue(self.now) {
            self.conclude_comparison(comparison);
        }
        if self.comparisons.is_due(&view) && !self.shared.config.witness {
            self.compare_digests(None);
        }
        self.hand_over();
        self.make_way(&view);

        self.publisher.emit(self.peers.liveness.tick(&view));
        if let Some(list) = self.peers.liveness.list_due(&view) {
            self.tell_members(list, |_| true);
        }
        self.delays.tick(&view, self.peers.leader.commit());
        self.publish_status();
    }

    fn take_proposals(&mut self, ticked: bool) {
        let (is_leader, handed) = (self.is_leader(), self.applier.handed());
        let (term, writing) = (self.core.term(), is_leader && self.writer.is_writing());
        loop {
            self.proposals.drop_other_terms(is_leader.then_some(term));
            if let Some(reason) = self.retention.refusal() {
                self.proposals.refuse_unsent(reason);
            }
            while let Some(payload) = self.proposals.next_unsent(term, is_leader, handed) {
                match self.propose(payload, is_leader) {
                    Ok(proposed) => self.proposals.on_sent(proposed.term),
                    Err(Refusal::NotLeader { leader }) => {
                        let (bundle, error) = self.proposals.on_not_leader(leader);
                        self.comparisons.fail(bundle, error);
                    }
                    Err(_) => break,
                }
            }
            if !self.proposals.take(self.now, ticked, writing, &mut self.proposal_yield) {
                return;
            }
        }
    }

    fn propose(&mut self, bundle: Bytes, is_leader: bool) -> Result<Proposed, Refusal> {
        if !is_leader {
            return self.core.propose(bundle);
        }
        if !self.timekeeper.is_stamping() {
            return self.core.propose(bundle).inspect(|_| self.timekeeper.on_appended_untimed());
        }
        // A caller may have joined the bundle after this turn read the clock.
        let now = self.clock.now();
        let stamped = self.timekeeper.stamp(now, &bundle);
        self.core.propose(stamped).inspect(|_| self.timekeeper.on_appended(now))
    }

    fn take_reads(&mut self, ticked: bool) {
        self.reads.take(ticked, &mut self.read_yield, |confirm| {
            let now = self.clock.now();
            (now, self.core.read_index(now, confirm))
        });
    }

    fn take_requests(&mut self) {
        if self.shutdown.is_none() && self.shared.shutdown_asked.load(Ordering::Acquire) {
            self.begin_shutdown();
        }
        for _ in 0..MAX_REQUESTS {
            let Ok(request) = self.requests.try_recv() else { return };
            let under_way = match &*request {
                Request::Reach(..) => self.goals.len(),
                Request::Snapshot(_) => self.compaction.callers(),
                Request::CompareDigests(_) => self.comparisons.len(),
                Request::Check(..) => self.checks.len(),
            };
            match *request {
                _ if under_way >= MAX_REQUESTS => {
                    request.fail(Error::NotApplied(Cause::Overloaded))
                }
                Request::Snapshot(_) | Request::CompareDigests(_) if self.shared.config.witness => {
                    request.fail(Error::NotApplied(Cause::Witness))
                }
                Request::Reach(goal, caller) => {
                    let number = self.shared.random();
                    self.goals.open(&self.view(), number, goal, caller);
                    self.advance_goal(number);
                }
                Request::Snapshot(caller) => {
                    self.compaction.request(&self.view(), self.applier.handed(), caller);
                    self.serve_snapshot_callers();
                }
                Request::CompareDigests(caller) => self.compare_digests(Some(caller)),
                Request::Check(question, caller) => {
                    let (number, store) = (self.shared.random(), self.writer.check_soon());
                    let read = self.core.read_index(self.clock.now(), Confirm::Quorum);
                    self.checks.begin(&self.view(), number, question, caller, read, store);
                    self.ask_for_reports(number);
                }
            }
        }
        self.shared.wakeup.notify();
    }

    /// Sends the applier the jobs that cannot wait. Returns whether the actor has more to do at once.
    fn feed_applier(&mut self, ticked: bool, applied: Index) -> bool {
        // The applier need only wake the actor if something is waiting for it.
        let handed = self.applier.handed();
        let behind = self.core.commit() > handed && applied < handed;
        let awaited = [behind.then(|| applied + 1), self.reads.awaited(), self.leading.awaited()];
        let awaited = awaited.into_iter().flatten().min();
        // If state reached its disk while the log was still empty, a crash would leave it looking as
        // if it had outlived its log.
        if self.writer.durable().last > Index(0) {
            self.applier.flush(ticked || awaited.is_some() || self.proposals.awaits_apply());
        }
        self.shared.wake_when_applied(awaited)
    }

    /// No caller or peer waits for anything that a tick would move on.
    fn is_idle(&self) -> bool {
        self.shared.applied() >= self.core.commit()
            && self.proposals.pending_bytes() == 0
            && self.reads.is_empty()
            && self.goals.len() + self.comparisons.len() + self.compaction.callers() == 0
            && !self.has_health_work()
            && !self.snapshot_sender.is_sending()
            && self.shutdown.is_none()
    }

    /// When an idle node next needs a tick.
    fn idle_until(&self) -> Option<Duration> {
        let due_at = match self.is_leader() {
            true => self.timekeeper.due_at().unwrap_or(Duration::MAX),
            false => self.joining.next_greeting(),
        };
        self.core.idle_until().filter(|_| self.is_idle()).map(|until| until.min(due_at))
    }

    /// What keeps a replica from sleeping.
    fn work(&self, view: &View) -> Work {
        let is_moving = |it: &Tenancy| Relocation::is_under_way(view, it.placement());
        let is_busy = !self.is_idle()
            || !self.shared.reads.is_empty()
            || !self.workers.is_idle()
            || self.proposals.oldest_uncommitted().is_some()
            || self.compaction.is_pending(view, self.applier.handed())
            || self.tenancy.as_deref().is_some_and(is_moving);
        if is_busy {
            Work::Other
        } else if !self.writer.is_idle() {
            Work::Disk
        } else if !self.serves(view, &self.waiting_for(view)) {
            Work::CatchingUp
        } else {
            Work::None
        }
    }

    fn has_health_work(&self) -> bool {
        self.checks.len() > 0 || !self.reports.is_empty()
    }

    /// When the oldest call was taken that still waits for the leader.
    fn oldest_call(&self) -> Option<Duration> {
        self.proposals.oldest_uncommitted().into_iter().chain(self.reads.oldest_unconfirmed()).min()
    }

    fn is_leader(&self) -> bool {
        self.core.leader() == Some(self.me.id)
    }

    /// It goes out of date when the core is next changed. It costs an allocation on a leader, so
    /// the path of a proposal or a read does without.
    fn view(&self) -> View {
        View {
            now: self.now,
            me: self.me,
            cluster: self.writer.cluster(),
            core: self.core.status(),
            stored: *self.writer.durable(),
            applied: self.shared.applied(),
            leader_since: self.leader_since,
            timing: self.timing,
            self_heal: self.shared.config.self_heal,
        }
    }

    fn out(&mut self) -> Outbound<'_> {
        let (me, cluster) = (self.me, self.writer.cluster());
        let network = self.network.as_mut().filter(|_| self.import.unsynced().is_none());
        Outbound { network, me, cluster, core: &self.core, peers: &self.peers }
    }
}
