//! The actor: the one task that owns the core.
//!
//! Each turn it drains its mailboxes into the core, then carries out the core's `Ready`. It never
//! waits for a disk, a peer or user code. Each concern keeps its state and its part of a turn in
//! a file of its own; this one holds the order in which they run.
//!
//! A proposal goes from `mailbox::proposals` through `proposing` into the core, to disk through
//! `writer` and to peers through `peers`, and once committed through `applying` to `apply`, which
//! answers the caller.

mod applying;
mod compaction;
mod digests;
mod founding;
mod goals;
mod healing;
mod health;
mod joining;
mod moves;
mod outlived;
mod peers;
mod proposing;
mod publishing;
mod reachability;
mod reading;
mod snapshot_in;
mod snapshot_out;
mod steward;
mod stopping;
mod ticks;
mod waiting;
mod warnings;
mod workers;
mod writer;

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::FutureExt;
use raft_net::{InboxReceiver, Incoming, Network};
use raft_proto::{Address, ClusterId, Index, Message, NodeId, RawNode, Ready, Replica};
use raft_storage::{LogState, LogStore, SnapshotFile};
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};

use crate::apply::{Job, Position, Report, WeakStoreGuard};
use crate::clock::Clock;
use crate::requests::{MAX_REQUESTS, ProposalSource, Request, Yield};
use crate::shared::Shared;
use crate::{Cause, Error, Event, StopReason};

/// After this many turns in a row, other tasks get the thread.
const MAX_TURNS: usize = 8;

/// `Err` stops the node.
type Flow = Result<(), StopReason>;

/// Everything that startup has prepared.
pub(crate) struct Parts {
    pub(crate) core: RawNode,
    pub(crate) clock: Clock,
    pub(crate) shared: Arc<Shared>,
    pub(crate) store: Box<dyn LogStore>,
    pub(crate) state: LogState,
    pub(crate) snapshot: Option<SnapshotFile>,
    pub(crate) skipped: Index,
    pub(crate) skipped_bytes: u64,
    pub(crate) network: Option<Box<dyn Network>>,
    pub(crate) address: Address,
    pub(crate) founders: BTreeMap<NodeId, Address>,
    pub(crate) moved: BTreeMap<NodeId, Address>,
    /// What the state machine holds on its own disk, if the log is empty.
    pub(crate) state_without_log: Option<Position>,
    pub(crate) packets: InboxReceiver,
    pub(crate) proposals: Arc<dyn ProposalSource>,
    pub(crate) requests: mpsc::Receiver<Request>,
    pub(crate) jobs: mpsc::UnboundedSender<Job>,
    pub(crate) reports: mpsc::Receiver<Report>,
    pub(crate) applier: Option<AbortHandle>,
    pub(crate) guard: WeakStoreGuard,
}

pub(crate) struct Actor {
    core: RawNode,
    me: Replica,
    shared: Arc<Shared>,
    clock: Clock,
    /// Read once a turn, after the peer mailbox has been emptied.
    now: Duration,

    packets: InboxReceiver,
    incoming: Vec<Incoming>,
    requests: mpsc::Receiver<Request>,
    ticks: ticks::Ticks,
    workers: JoinSet<workers::Done>,

    writer: writer::Writer,
    peers: peers::Peers,
    reachability: reachability::Reachability,
    proposing: proposing::Proposing,
    applying: applying::Applying,
    reading: reading::Reading,
    founding: founding::Founding,
    joining: joining::Joining,
    moves: moves::Moves,
    /// State that was found beside an empty log, until the core has a snapshot to replace it.
    state_without_log: Option<Position>,
    goals: goals::Goals,
    steward: steward::Steward,
    compaction: compaction::Compaction,
    snapshots_out: BTreeMap<NodeId, snapshot_out::Outgoing>,
    snapshot_in: snapshot_in::Receiver,
    digests: digests::Checks,
    health: health::Health,
    waiting: waiting::Waiting,
    warnings: warnings::Warnings,
    publishing: publishing::Publishing,
    leaving: Option<stopping::Leaving>,
}

impl Actor {
    pub(crate) fn new(parts: Parts) -> Actor {
        let Parts { core, clock, shared, state, .. } = parts;
        let now = clock.now();
        let (me, config) = (state.identity.replica, &shared.config);
        let had_data = state.identity.replaces_damaged || parts.state_without_log.is_some();
        let mut actor = Actor {
            me,
            now,
            packets: parts.packets,
            incoming: Vec::new(),
            requests: parts.requests,
            ticks: ticks::Ticks::new(shared.config.tick_interval()),
            workers: JoinSet::new(),
            writer: writer::Writer::new(parts.store, state, parts.guard),
            peers: peers::Peers::new(parts.network, parts.address),
            reachability: reachability::Reachability::default(),
            proposing: proposing::Proposing::new(parts.proposals),
            applying: applying::Applying::new(
                parts.jobs,
                parts.reports,
                parts.applier,
                parts.skipped,
            ),
            reading: reading::Reading::default(),
            founding: founding::Founding::new(me, parts.founders, had_data, config, now),
            joining: joining::Joining::default(),
            moves: moves::Moves::new(parts.moved, config.raft.election_timeout * 2, now),
            state_without_log: parts.state_without_log,
            goals: goals::Goals::default(),
            steward: steward::Steward::default(),
            compaction: compaction::Compaction::new(parts.snapshot, parts.skipped_bytes),
            snapshots_out: BTreeMap::new(),
            snapshot_in: snapshot_in::Receiver::default(),
            digests: digests::Checks::new(now),
            health: health::Health::default(),
            waiting: waiting::Waiting::default(),
            warnings: warnings::Warnings::default(),
            publishing: publishing::Publishing::new(&shared),
            leaving: None,
            core,
            clock,
            shared,
        };
        // The first tick greets the others before any batch has shown the membership.
        actor.founding.on_membership(actor.core.membership());
        actor.announce_peers();
        actor.measure_lag();
        actor.publish_status();
        actor
    }

    pub(crate) async fn run(mut self) {
        let ended = AssertUnwindSafe(poll_fn(|cx| self.poll(cx))).catch_unwind().await;
        self.finish(ended.unwrap_or_else(|panic| StopReason::panic(&*panic))).await;
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<StopReason> {
        if self.clock.simulation().is_some_and(|host| host.poll_running(cx).is_pending()) {
            return Poll::Pending;
        }
        self.shared.wakeup.register(cx.waker());
        for yielding in [&mut self.proposing.yielding, &mut self.reading.yielding] {
            *yielding = if *yielding == Yield::Asked { Yield::Done } else { Yield::NotAsked };
        }
        for _ in 0..MAX_TURNS {
            match self.turn(cx) {
                Err(reason) => return Poll::Ready(reason),
                Ok(_)
                    if [self.proposing.yielding, self.reading.yielding].contains(&Yield::Asked) =>
                {
                    break;
                }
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
        let rung = self.shared.wakeup.take();
        let had_packets = self.packets.poll_drain(cx, &mut self.incoming).is_ready();
        self.now = self.clock.now();

        // Messages and completions come before the tick, so that after a pause the core does not
        // time out on something that has already arrived.
        self.receive_packets()?;
        self.poll_writer(cx)?;
        self.poll_workers(cx)?;
        if rung {
            self.take_reports()?;
            self.take_requests();
        }
        let ticked = self.poll_tick(cx);
        if ticked || rung && !self.health.is_idle() {
            // A check of the store may be due.
            self.poll_writer(cx)?;
        }

        let applied = self.shared.applied();
        self.core.report_applied(applied);
        self.take_reads(ticked);
        loop {
            self.take_proposals(ticked, applied);
            let Some(ready) = self.core.ready() else { break };
            self.dispatch(ready);
            self.poll_writer(cx)?;
        }
        let room_for_reads = self.release_reads(applied);
        if !self.health.is_idle() {
            self.conclude_checks();
        }
        self.check_left()?;

        let overtaken = self.feed_applier(ticked, applied);
        let retimed = self.pace_ticks();
        Ok(had_packets
            || ticked
            || overtaken
            || retimed
            || room_for_reads
            || self.poll_workers(cx)?)
    }

    fn dispatch(&mut self, ready: Ready) {
        if let Some(simulation) = self.clock.simulation() {
            simulation.observe(&self.core, &ready);
        }
        if ready.membership.is_some() {
            self.on_membership();
        }
        for envelope in ready.messages {
            match envelope.message {
                Message::Snapshot(_) => self.send_snapshot(envelope.to, envelope.term),
                _ => self.send_raft(envelope),
            }
        }
        let appending = ready.write.is_some();
        self.writer.queue(ready.write, ready.fetches);
        if let Some(meta) = ready.restore {
            self.applying.handed = meta.last.index;
            self.proposing.on_snapshot(meta.last.term, self.now);
            self.on_state_replaced();
            self.restore_received(meta.last);
        }
        self.shared.commit.store(self.core.commit().0, Ordering::Release);
        self.apply(ready.committed, appending);
        if let Some(read) = ready.read {
            self.proposing.behind.get_or_insert(read.index);
            self.on_leader_answered();
            self.reading.confirm(read);
            self.health.confirm(read);
        }
        if let Some(soft_state) = ready.soft_state {
            self.on_soft_state(soft_state);
        }
    }

    fn take_requests(&mut self) {
        if self.leaving.is_none() && self.shared.leaving.load(Ordering::Acquire) {
            self.begin_leaving();
        }
        for _ in 0..MAX_REQUESTS {
            let Ok(request) = self.requests.try_recv() else { return };
            let under_way = match &request {
                Request::Reach(..) => self.goals.len(),
                Request::Snapshot(_) => self.compaction.callers(),
                Request::CompareDigests(_) => self.digests.len(),
                Request::Check(..) => self.health.len(),
            };
            match request {
                _ if under_way >= MAX_REQUESTS => {
                    request.fail(Error::NotApplied(Cause::Overloaded))
                }
                Request::Reach(goal, caller) => self.pursue(goal, caller),
                Request::Snapshot(caller) => self.request_snapshot(caller),
                Request::CompareDigests(caller) => self.compare_digests(Some(caller)),
                Request::Check(question, caller) => self.check_health(question, caller),
            }
        }
        self.shared.wakeup.notify();
    }

    fn emit(&self, event: Event) {
        let _ = self.shared.events.send(event);
    }

    fn cluster(&self) -> Option<ClusterId> {
        self.writer.identity.cluster
    }

    fn member_of(&self) -> ClusterId {
        self.cluster().expect("a node has entries only once it has joined a cluster")
    }

    fn leader(&self) -> Option<NodeId> {
        self.core.soft_state().leader
    }

    fn is_leader(&self) -> bool {
        self.leader() == Some(self.me.id)
    }

    fn heartbeat(&self) -> Duration {
        self.shared.config.raft.heartbeat_interval
    }

    fn election_timeout(&self) -> Duration {
        self.shared.config.raft.election_timeout
    }
}
