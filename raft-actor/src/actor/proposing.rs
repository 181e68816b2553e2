//! Follows this node's proposals from the mailbox to their commit, through changes of leader.
//!
//! The core appends a proposal at most once, and only in the term that it names. So when an entry
//! of a later term commits and the proposal has not, it is lost for certain, and is sent again.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use raft_proto::{Confirm, Entry, Index, Refusal, Term};

use super::Actor;
use crate::bundle::Header;
use crate::requests::{Bundle, ProposalSource, Yield};
use crate::{Cause, Error};

/// With this many bundles uncommitted, the next one grows instead of following them.
const MAX_PIPELINED: usize = 8;
/// With this many forwards unacknowledged, no more follow. Each keeps its place in the order after
/// its deadline, and would hold up later calls.
const MAX_FORWARDED: usize = 64;

/// Together, the queues are bounded by `max_pending_bytes`.
pub(super) struct Proposing {
    pub(super) source: Arc<dyn ProposalSource>,
    pub(super) yielding: Yield,
    /// The leader's commit index when this node started or came back, once that is known. Until it
    /// has caught up that far it forwards nothing: it may be sent a snapshot, which would hide the
    /// outcome.
    pub(super) behind: Option<Index>,
    /// At the last tick, the leader was not acknowledging forwards.
    clogged: bool,
    /// Certainly in no log.
    unsent: VecDeque<Pending>,
    /// Perhaps in the log.
    sent: VecDeque<Sent>,
    /// With the applier, which answers the callers. StoreGuard for the deadline.
    committed: VecDeque<(Index, u64, Duration)>,
}

struct Pending {
    bundle: Bundle,
    taken_at: Duration,
}

struct Sent {
    pending: Pending,
    term: Term,
    /// A snapshot has skipped entries that may hold it, so it must not be sent again.
    hidden: bool,
}

impl Proposing {
    pub(super) fn new(source: Arc<dyn ProposalSource>) -> Proposing {
        Proposing {
            source,
            yielding: Yield::NotAsked,
            behind: None,
            clogged: false,
            unsent: VecDeque::new(),
            sent: VecDeque::new(),
            committed: VecDeque::new(),
        }
    }

    pub(super) fn push(&mut self, bundle: Bundle, now: Duration) {
        self.unsent.push_back(Pending { taken_at: bundle.since.unwrap_or(now), bundle });
    }

    pub(super) fn push_empty(&mut self, now: Duration) {
        self.push(self.source.empty(None), now);
    }

    /// When the oldest bundle that has not committed was taken.
    pub(super) fn oldest_uncommitted(&self) -> Option<Duration> {
        let oldest = self.sent.front().map(|sent| &sent.pending).or(self.unsent.front());
        oldest.map(|pending| pending.taken_at)
    }

    pub(super) fn awaits_apply(&self) -> bool {
        !self.committed.is_empty()
    }

    pub(super) fn on_snapshot(&mut self, through: Term, now: Duration) {
        for sent in &mut self.sent {
            sent.hidden |= sent.term <= through;
        }
        self.on_term_committed(through);
        // A bundle of the snapshot's own term is either in it or still to come. Forwards keep their
        // order, so the commit of one more tells which.
        if self.sent.iter().any(|sent| sent.hidden) {
            self.push_empty(now);
        }
    }

    /// Removes the bundle that has committed, and any that the leader had appended before it.
    fn take_committed(&mut self, number: u64) -> Option<Pending> {
        let at = self.sent.iter().position(|sent| sent.pending.bundle.number == number)?;
        let Sent { pending, term, .. } = self.sent.remove(at)?;
        let mut position = 0;
        self.sent.retain(|sent| {
            position += 1;
            let covered = position <= at && sent.hidden && sent.term == term;
            if covered {
                let error = Error::OutcomeUnknown(Cause::CoveredBySnapshot);
                self.source.fail(sent.pending.bundle.number, &error);
            }
            !covered
        });
        Some(pending)
    }

    fn on_term_committed(&mut self, term: Term) {
        let over = self.sent.partition_point(|sent| sent.term < term);
        for Sent { pending, hidden, .. } in self.sent.drain(..over).rev() {
            if hidden {
                let error = Error::OutcomeUnknown(Cause::CoveredBySnapshot);
                self.source.fail(pending.bundle.number, &error);
            } else {
                self.unsent.push_front(pending);
            }
        }
    }

    /// Fails the bundles taken at or before `cutoff`.
    fn fail_older(&mut self, cutoff: Duration, unsent: Cause, sent: Cause) {
        let (unsent, sent) = (Error::NotApplied(unsent), Error::OutcomeUnknown(sent));
        let keep = |number, taken_at, error: &Error| {
            if taken_at <= cutoff {
                self.source.fail(number, error);
            }
            taken_at > cutoff
        };
        self.unsent.retain(|p| keep(p.bundle.number, p.taken_at, &unsent));
        self.sent.retain(|s| keep(s.pending.bundle.number, s.pending.taken_at, &sent));
        self.committed.retain(|(_, number, taken_at)| keep(*number, *taken_at, &sent));
    }

    pub(super) fn fail_all(&mut self, cause: &Cause) {
        self.source.close(cause.clone());
        while let Some(bundle) = self.source.take(Some(&mut Yield::Done)) {
            self.push(bundle, Duration::ZERO);
        }
        self.fail_older(Duration::MAX, cause.clone(), cause.clone());
        // A panic can leave a bundle in none of the queues.
        self.source.fail_taken(&Error::OutcomeUnknown(cause.clone()));
    }
}

impl Actor {
    /// A tick takes everything, so that each deadline starts within a tick of its call.
    pub(super) fn take_proposals(&mut self, ticked: bool, applied: Index) {
        while self.proposing.committed.pop_front_if(|(index, ..)| *index <= applied).is_some() {}
        let local_write = self.writer.is_writing() && self.is_leader();
        loop {
            self.send_proposals();
            let Proposing { source, yielding, unsent, sent, .. } = &mut self.proposing;
            // A batch is whatever gathers while the one before is being written.
            let busy = !unsent.is_empty()
                || sent.len() >= MAX_PIPELINED
                || (local_write && !sent.is_empty());
            let taken = match ticked {
                true => source.take(Some(&mut Yield::Done)),
                false => source.take((!busy).then_some(yielding)),
            };
            let Some(bundle) = taken else { return };
            self.proposing.push(bundle, self.now);
        }
    }

    /// Asks the leader how far behind this node is.
    pub(super) fn measure_lag(&mut self) {
        self.proposing.behind = None;
        self.core.read_index(self.now, Confirm::Lease);
    }

    fn is_catching_up(&self) -> bool {
        self.proposing.behind.is_none_or(|index| self.applying.handed < index)
            && self.shared.config.raft.forward_proposals
            && !self.is_leader()
    }

    fn send_proposals(&mut self) {
        if self.is_catching_up() || self.proposing.clogged {
            return;
        }
        while let Some(pending) = self.proposing.unsent.pop_front() {
            match self.core.propose(pending.bundle.payload.clone()) {
                Ok(proposed) => {
                    self.proposing.sent.push_back(Sent {
                        pending,
                        term: proposed.term,
                        hidden: false,
                    });
                }
                Err(Refusal::NotLeader { leader }) => {
                    let error = Error::NotApplied(Cause::NotLeader { leader });
                    self.proposing.source.fail(pending.bundle.number, &error);
                    self.digests.fail(pending.bundle.number, error);
                }
                Err(_) => return self.proposing.unsent.push_front(pending),
            }
        }
    }

    pub(super) fn on_committed(&mut self, entries: &[Entry]) {
        let proposing = &mut self.proposing;
        let Some(last) = entries.last().filter(|_| !proposing.sent.is_empty()) else { return };
        for entry in entries {
            if let Some(Header { id, .. }) = Header::of(entry)
                && id.run == self.shared.run
                && let Some(Pending { taken_at, .. }) = proposing.take_committed(id.number)
            {
                proposing.committed.push_back((entry.id.index, id.number, taken_at));
                self.shared.metrics.commit_seconds.record(self.now.saturating_sub(taken_at));
            }
        }
        proposing.on_term_committed(last.id.term);
    }

    pub(super) fn expire_proposals(&mut self) {
        self.proposing.source.tick(self.now);
        self.proposing.clogged = self.core.status().forwarded >= MAX_FORWARDED;
        let Some(cutoff) = self.now.checked_sub(self.shared.config.request_timeout) else { return };
        let unsent = match self.leader() {
            None => Cause::NoLeader,
            Some(_) if self.is_catching_up() || self.proposing.clogged => Cause::TimedOut,
            Some(_) => Cause::Overloaded,
        };
        let Proposing { sent, source, .. } = &self.proposing;
        for Sent { pending, .. } in sent.iter().filter(|sent| sent.pending.taken_at <= cutoff) {
            self.core.withdraw(&pending.bundle.payload, source.empty(None).payload);
        }
        self.proposing.fail_older(cutoff, unsent, Cause::TimedOut);
    }
}
