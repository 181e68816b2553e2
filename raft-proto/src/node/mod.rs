//! [`RawNode`]: its state, its clock and the dispatch of messages.
//!
//! A node is a follower, a candidate or the leader. Time is divided into numbered *terms*, each
//! with at most one leader (thesis §3.3). Every message carries its sender's term. A node that sees
//! a later term adopts it and becomes a follower. It refuses a message from an earlier term. Vote
//! messages have exceptions, which `election` gives.
//!
//! An input, such as `step`, `tick` or `propose`, only changes state in memory. `ready` then
//! collects the work that has gathered, so many inputs can share one write and one append.
//!
//! | File | Subject |
//! |---|---|
//! | `election`, `election_timer` | How a leader is elected, and when |
//! | `suspicion` | Replacing a silent leader sooner |
//! | `succession` | Which candidate goes first |
//! | `witness` | Voters with no state machine |
//! | `leader` | The leader's state, its heartbeats and the commit rule |
//! | `replicate`, `follow` | Copying the log: the leader's side and the follower's |
//! | `quorum` | What a leader does when it cannot commit |
//! | `transfer` | Handing leadership over |
//! | `forward` | Proposals, on the leader and on a follower |
//! | `read` | Linearizable reads |
//! | `reconfigure` | Founding and membership changes |
//! | `snapshot` | Compacting the log, and installing a snapshot |
//! | `hosted` | Sleep and stretched timeouts, for a driver of many groups |
//! | `output` | The work handed to the driver, and its answers |
//! | `inspect` | Read-only views |
//!
//! # Why it is safe
//!
//! The term is checked here, before a message reaches its handler. Only vote messages check it
//! themselves. What belongs to a role lives inside `State`, so a change of role discards it. What
//! belongs to a term is discarded in `enter_term`. Nothing from an earlier role or term can then be
//! counted in a later one.

mod election;
mod election_timer;
mod follow;
mod forward;
mod hosted;
mod inspect;
mod leader;
mod output;
mod quorum;
mod read;
mod reconfigure;
mod replicate;
mod snapshot;
mod succession;
mod suspicion;
mod transfer;
mod witness;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use self::election_timer::ElectionTimer;
use self::forward::Forwards;
pub use self::forward::Proposed;
use self::leader::Leader;
use self::output::{ApplyState, WriteState};
use self::read::Reads;
use self::suspicion::Suspicion;
use crate::log::Log;
use crate::outbox::Outbox;
use crate::{
    Ballot, Config, ConfigError, Envelope, Index, Membership, Message, NodeId, Ready, Recovered,
    RecoveryError, Refusal, Replica, SoftState, StepError, Term,
};

/// One member of a Raft group, as a state machine with no I/O.
///
/// Feed it time, messages and requests; then call [`ready`](Self::ready) until it returns `None`
/// and carry out what it asks. The same inputs always give the same outputs.
///
/// Time is a [`Duration`] since any fixed moment, read from a monotonic clock.
#[derive(Debug)]
pub struct RawNode {
    config: Config,
    me: Replica,
    now: Duration,
    /// Tells this run's forwarded requests from those of an earlier run.
    origin: u64,

    term: Term,
    vote: Option<Replica>,
    log: Log,
    /// The latest membership known to be committed.
    membership: Arc<Membership>,
    /// Whether it lists this node as a witness.
    is_witness: bool,
    state: State,
    timer: ElectionTimer,
    suspicion: Suspicion,
    /// The nodes that stand for election first, in order.
    succession: Vec<NodeId>,
    /// On a witness: whom it has handed over to since it last followed a full voter, the latest last.
    tried_successors: Vec<NodeId>,
    /// By what the times in `config` have been multiplied.
    stretch: u32,

    forwards: Forwards,
    reads: Reads,
    writing: WriteState,
    applying: ApplyState,
    outbox: Outbox,
    /// The next batch, as far as it has been gathered.
    ready: Ready,
    reported: Option<SoftState>,
}

#[derive(Debug)]
enum State {
    Follower { leader: Option<Replica> },
    Candidate { ballot: Ballot, granted: BTreeSet<NodeId>, refused: BTreeSet<NodeId> },
    Leader(Box<Leader>),
}

/// A [`RawNode`] could not be created.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// Correct the settings.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// The store is damaged. Do not start this incarnation again.
    #[error(transparent)]
    Recovery(#[from] RecoveryError),
}

impl RawNode {
    /// Starts a node from what its store holds.
    ///
    /// `seed` must differ between nodes and between starts. Besides spreading election timeouts,
    /// it keeps a late reply to an earlier run from being taken for a reply to this one.
    pub fn new(
        config: Config,
        me: Replica,
        recovered: Recovered,
        now: Duration,
        seed: u64,
    ) -> Result<RawNode, StartError> {
        config.validate()?;
        let (hard_state, log, applied) = recovered.finish()?;
        let mut rng = fastrand::Rng::with_seed(seed);
        let membership = log.membership_at(log.commit()).clone();
        let mut node = RawNode {
            me,
            now,
            origin: rng.u64(..),
            timer: ElectionTimer::new(config.clone(), rng, now),
            suspicion: Suspicion::default(),
            is_witness: membership.is_witness(me.id),
            succession: Vec::new(),
            tried_successors: Vec::new(),
            stretch: 1,
            term: hard_state.term,
            vote: hard_state.vote,
            state: State::Follower { leader: None },
            forwards: Forwards::default(),
            reads: Reads::default(),
            writing: WriteState::after(hard_state.commit),
            applying: ApplyState::after(applied, &log),
            outbox: Outbox::new(me, hard_state.term),
            ready: Ready { membership: Some(membership.clone()), ..Ready::default() },
            reported: None,
            membership,
            config,
            log,
        };
        node.take_turn();
        node.start_election_timer();
        Ok(node)
    }

    /// Advances the clock and acts on timeouts. Call it several times per heartbeat interval,
    /// and about eight times per `suspect_after`, unless the node is [idle](Self::idle_until).
    pub fn tick(&mut self, now: Duration) {
        self.set_clock(now);
        if self.is_leader() {
            self.tick_leader();
        } else if self.now >= self.timer.deadline() && !self.election_awaits_disk() {
            self.on_election_timeout();
        }
        self.tick_suspicion();
        self.reads.tick(self.now);
        self.writing.tick(self.now, self.log.commit(), &self.config);
    }

    /// If nothing is under way, the time before which a [`tick`](Self::tick) has nothing to do, so
    /// that a driver can sleep until then. Ask again after any other call.
    pub fn idle_until(&self) -> Option<Duration> {
        let has_calls = !self.forwards.is_empty() || !self.reads.is_empty();
        if !self.is_commit_durable() || self.writing.awaits_fetch() || has_calls {
            return None;
        }
        match &self.state {
            State::Follower { leader: Some(_) } => {
                Some(self.timer.deadline().min(self.suspicion.tick_due(&self.config)))
                    .filter(|until| *until > self.now)
            }
            State::Leader(leader) => self.leader_idle_until(leader),
            _ => None,
        }
    }

    /// Acts on a message from a peer. `now` must be read after the message arrived.
    ///
    /// # Errors
    ///
    /// On [`StepError::LogRolledBack`], stop the node. On any other, drop the message.
    pub fn step(&mut self, now: Duration, envelope: Envelope) -> Result<(), StepError> {
        if envelope.to != self.me {
            return Err(StepError::Misaddressed(envelope.to));
        }
        envelope.validate().map_err(StepError::Malformed)?;
        self.set_clock(now);
        let Envelope { from, term, message, .. } = envelope;
        self.suspicion.on_heard(self.now, from.id, &self.config);
        match message {
            // These carry a term that may only be proposed, so they have rules of their own.
            Message::VoteRequest { ballot, last, membership } => {
                self.on_vote_request(from, term, ballot, last, membership);
            }
            Message::VoteReply { ballot, granted, membership } => {
                self.on_vote_reply(from, term, ballot, granted, membership);
            }
            Message::Append { .. } | Message::Heartbeat { .. } | Message::Snapshot(_)
                if term < self.term =>
            {
                // Held back, so that a candidate whose disk hangs cannot depose anyone.
                self.outbox.send_after(self.wait_for_disk(), from, Message::StaleTerm);
            }
            _ if term < self.term => {}
            message => {
                self.observe_term(term);
                return self.step_in_term(from, message);
            }
        }
        Ok(())
    }

    fn step_in_term(&mut self, from: Replica, message: Message) -> Result<(), StepError> {
        if message.is_from_leader() {
            self.follow(from)?;
        }
        match message {
            Message::Append { prev, entries, commit } => {
                self.on_append(from, prev, entries, commit)?;
            }
            Message::Heartbeat { round, sent, commit } => {
                self.on_heartbeat(from, round, sent, commit)?;
            }
            Message::Commit { through } => self.learn_commit(through),
            Message::Snapshot(meta) => self.on_snapshot(from, meta),
            Message::Forwarded { origin, next, resend } => self.on_forwarded(origin, next, resend),
            Message::ReadReply { origin, read, index } => self.on_read_reply(origin, read, index),
            Message::TimeoutNow { commit } => self.on_timeout_now(from, commit),

            Message::Appended { through } => self.on_appended(from, through)?,
            Message::Rejected { prev, hint } => self.on_rejected(from, prev, hint),
            Message::HeartbeatReply { round, sent, promise, stalled } => {
                self.on_heartbeat_reply(from, round, sent, promise, stalled)?;
            }
            Message::Forward { origin, first, commands } => {
                self.on_forward(from, origin, first, commands);
            }
            Message::ReadRequest { origin, read, lease } => {
                self.on_read_request(from, origin, read, lease);
            }
            Message::TransferRefused => self.on_transfer_refused(from),
            Message::TransferRequest { to } => self.on_transfer_request(from, to),

            Message::StaleTerm | Message::VoteRequest { .. } | Message::VoteReply { .. } => {}
        }
        Ok(())
    }

    fn set_clock(&mut self, now: Duration) {
        self.now = self.now.max(now);
    }

    fn observe_term(&mut self, term: Term) {
        if term > self.term {
            self.enter_term(term);
            self.step_down();
        }
    }

    fn enter_term(&mut self, term: Term) {
        self.term = term;
        self.vote = None;
        self.writing.dirty = true;
        self.outbox.enter_term(term);
        self.forwards = Forwards::default();
        self.reads.ask_again();
        self.timer.on_new_term();
    }

    /// Becomes a follower with no leader. If it was a follower already, its timer runs on.
    fn step_down(&mut self) {
        if !matches!(self.state, State::Follower { .. }) {
            self.timer.restart(self.now);
        }
        self.state = State::Follower { leader: None };
    }

    /// Raises the commit index, and puts in force any membership that it passes.
    ///
    /// Doing both in one step means that no campaign can use a membership known to be outdated.
    fn commit_through(&mut self, index: Index) {
        self.log.commit_through(index);
        let membership = self.log.membership_at(self.log.commit());
        if membership.id() != self.membership.id() {
            self.switch_membership(membership.clone());
        }
    }

    fn is_leader(&self) -> bool {
        matches!(self.state, State::Leader(_))
    }

    fn is_voter(&self) -> bool {
        self.membership.contains(self.me) && self.membership.is_voter(self.me.id)
    }

    /// Why a node that does not lead refuses a leader's work.
    fn not_leader(&self) -> Refusal {
        match self.state {
            State::Follower { leader: Some(leader) } => Refusal::NotLeader { leader: leader.id },
            _ => Refusal::NoLeader,
        }
    }
}
