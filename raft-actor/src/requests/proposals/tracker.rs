//! Follows this node's proposals from the mailbox to their commit, through changes of leader.
//!
//! Proposals travel in *bundles*, each of which becomes one log entry. A bundle is first *unsent*,
//! then *sent* to the leader of one term, and at last *committed*. The applier answers its callers.
//!
//! Each bundle is applied at most once, with no table of past requests such as the thesis uses
//! (§6.3). The core appends it at most once, and only in the term that it was sent in. So when an
//! entry of a later term commits and the bundle has not, it is lost for certain, and is sent again.
//!
//! Bundles that are applied keep the order in which they left the mailbox. The core keeps it within a
//! term. A new term is sent nothing until the fate of all earlier bundles is known, since one that is
//! sent again must go first.
//!
//! A bundle that is *bound* to a term is never sent in another. Where it would be, its callers are
//! told that it was not applied.
//!
//! A snapshot skips entries, so it can *hide* what became of a bundle. A hidden bundle is never sent
//! again, and its callers are told that the outcome is unknown. To make that rare, a node that has
//! just started or has been out of touch sends nothing until it has caught up.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use raft_proto::{Entry, Index, NodeId, Term};

use super::mailbox::{Bundle, ProposalSource};
use crate::bundle::Header;
use crate::requests::batching::Yield;
use crate::view::View;
use crate::{Cause, Error};

/// With this many bundles uncommitted, the next one grows instead of following them.
const MAX_PIPELINED: usize = 8;
/// With this many forwards unacknowledged, no more follow. Each keeps its place in the order after
/// its deadline, and would hold up later calls.
const MAX_FORWARDED: usize = 64;

/// Together, the queues are bounded by `max_pending_bytes`.
pub(crate) struct Proposals {
    mailbox: Arc<dyn ProposalSource>,
    /// Marks the bundles of this run of the node.
    run: u64,
    /// `forward_proposals` is on.
    forwards: bool,
    /// The leader's commit index when this node started or came back, once that is known.
    catch_up_to: Option<Index>,
    /// At the last tick, the leader was not acknowledging forwards.
    clogged: bool,
    /// Certainly in no log.
    unsent: VecDeque<Pending>,
    /// Perhaps in the log.
    sent: VecDeque<Sent>,
    /// The index, the number and the age of each bundle that the applier has. Kept for the deadline.
    committed: VecDeque<(Index, u64, Duration)>,
}

struct Pending {
    bundle: Bundle,
    taken_at: Duration,
}

struct Sent {
    pending: Pending,
    term: Term,
    /// A snapshot has skipped entries that may hold it.
    hidden: bool,
}

impl Proposals {
    pub(crate) fn new(mailbox: Arc<dyn ProposalSource>, run: u64, forwards: bool) -> Proposals {
        Proposals {
            mailbox,
            run,
            forwards,
            catch_up_to: None,
            clogged: false,
            unsent: VecDeque::new(),
            sent: VecDeque::new(),
            committed: VecDeque::new(),
        }
    }

    /// Takes a bundle from the mailbox, if it is time to. Returns whether it did.
    ///
    /// A bundle is whatever gathers while this node is `writing` the one before. A tick takes
    /// everything, so that each deadline starts within a tick of its call.
    pub(crate) fn take(
        &mut self,
        now: Duration,
        ticked: bool,
        writing: bool,
        yielding: &mut Yield,
    ) -> bool {
        let busy = !self.unsent.is_empty()
            || self.sent.len() >= MAX_PIPELINED
            || (writing && !self.sent.is_empty());
        let taken = match ticked {
            true => self.mailbox.take(Some(&mut Yield::Done)),
            false => self.mailbox.take((!busy).then_some(yielding)),
        };
        taken.map(|bundle| self.push(bundle, now)).is_some()
    }

    fn push(&mut self, bundle: Bundle, now: Duration) {
        self.unsent.push_back(Pending { taken_at: bundle.since.unwrap_or(now), bundle });
    }

    /// Queues a bundle with no commands, and returns its number. With `digest_for`, it has every
    /// replica send that node its digest.
    pub(crate) fn push_empty(&mut self, now: Duration, digest_for: Option<NodeId>) -> u64 {
        let bundle = self.mailbox.empty(digest_for);
        let number = bundle.number;
        self.push(bundle, now);
        number
    }

    /// Fails the unsent bundles that are bound to any term but the one that this node `leads`. Call
    /// it before `next_unsent`.
    pub(crate) fn drop_other_terms(&mut self, leads: Option<Term>) {
        if self.unsent.is_empty() {
            return;
        }
        self.unsent.retain(|Pending { bundle, .. }| {
            let Some(term) = bundle.term.filter(|term| leads != Some(*term)) else { return true };
            self.mailbox.fail(bundle.number, &Error::NotApplied(Cause::TermEnded(term)));
            false
        });
    }

    /// Fails the unsent bundles that have callers.
    pub(crate) fn refuse_unsent(&mut self, reason: &str) {
        self.unsent.retain(|Pending { bundle, .. }| {
            let is_empty = Header::take(&mut &bundle.payload[..]).is_ok_and(|it| it.items == 0);
            if !is_empty {
                let error = Error::NotApplied(Cause::Unavailable(reason.into()));
                self.mailbox.fail(bundle.number, &error);
            }
            is_empty
        });
    }

    /// What to propose next in `term`, on a node whose applier has been given the log through `handed`.
    /// Then call `on_sent` or `on_not_leader`, or neither to try again later.
    pub(crate) fn next_unsent(&self, term: Term, is_leader: bool, handed: Index) -> Option<Bytes> {
        let next = self.unsent.front().filter(|_| !self.holds_back(term, is_leader, handed))?;
        Some(next.bundle.payload.clone())
    }

    fn holds_back(&self, term: Term, is_leader: bool, handed: Index) -> bool {
        (!self.has_caught_up(handed) && self.forwards && !is_leader)
            || self.clogged
            || self.sent.front().is_some_and(|sent| sent.term < term)
    }

    /// Whether `index` covers what was committed when this node started, or came back.
    pub(crate) fn has_caught_up(&self, index: Index) -> bool {
        self.catch_up_to.is_some_and(|wanted| index >= wanted)
    }

    pub(crate) fn on_sent(&mut self, term: Term) {
        let pending = self.unsent.pop_front().expect("a bundle was proposed");
        self.sent.push_back(Sent { pending, term, hidden: false });
    }

    /// The core does not lead, and does not forward. Returns the bundle's number and its error.
    pub(crate) fn on_not_leader(&mut self, leader: NodeId) -> (u64, Error) {
        let number = self.unsent.pop_front().expect("a bundle was proposed").bundle.number;
        let error = Error::NotApplied(Cause::NotLeader { leader });
        self.mailbox.fail(number, &error);
        (number, error)
    }

    /// The node may have fallen behind. The next confirmed read will tell how far.
    pub(crate) fn on_out_of_touch(&mut self) {
        self.catch_up_to = None;
    }

    pub(crate) fn on_read_confirmed(&mut self, commit: Index) {
        self.catch_up_to.get_or_insert(commit);
    }

    /// Returns when each of this node's bundles among `entries` was taken.
    pub(crate) fn on_committed(&mut self, entries: &[Entry]) -> impl Iterator<Item = Duration> {
        let before = self.committed.len();
        if let Some(last) = entries.last().filter(|_| !self.sent.is_empty()) {
            for entry in entries {
                if let Some(Header { id, .. }) = Header::of(entry)
                    && id.run == self.run
                    && let Some(Pending { taken_at, .. }) = self.take_sent(id.number)
                {
                    self.committed.push_back((entry.id.index, id.number, taken_at));
                }
            }
            self.on_term_committed(last.id.term);
        }
        self.committed.range(before..).map(|(.., taken_at)| *taken_at)
    }

    /// Removes the bundle that has committed, and any hidden ones that were sent before it.
    fn take_sent(&mut self, number: u64) -> Option<Pending> {
        let at = self.sent.iter().position(|sent| sent.pending.bundle.number == number)?;
        let Sent { pending, term, .. } = self.sent.remove(at)?;
        let mut position = 0;
        self.sent.retain(|sent| {
            position += 1;
            let covered = position <= at && sent.hidden && sent.term == term;
            if covered {
                let error = Error::OutcomeUnknown(Cause::CoveredBySnapshot);
                self.mailbox.fail(sent.pending.bundle.number, &error);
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
                self.mailbox.fail(pending.bundle.number, &error);
            } else {
                self.unsent.push_front(pending);
            }
        }
    }

    /// A snapshot whose last entry is of the term `through` has replaced the log.
    pub(crate) fn on_snapshot(&mut self, now: Duration, through: Term) {
        for sent in &mut self.sent {
            sent.hidden |= sent.term <= through;
        }
        self.on_term_committed(through);
        // A bundle of the snapshot's own term is either in it or still to come. Forwards keep their
        // order, so the commit of one more tells which.
        if self.sent.iter().any(|sent| sent.hidden) {
            self.push_empty(now, None);
        }
    }

    pub(crate) fn on_applied(&mut self, applied: Index) {
        while self.committed.pop_front_if(|(index, ..)| *index <= applied).is_some() {}
    }

    /// Fails the calls that are overdue. Returns each of their payloads that the core may still be
    /// forwarding, with an empty one to take its place in the order.
    pub(crate) fn tick(&mut self, view: &View, handed: Index) -> Vec<(Bytes, Bytes)> {
        self.mailbox.tick(view.now);
        self.clogged = view.core.forwarded >= MAX_FORWARDED;
        let Some(cutoff) = view.now.checked_sub(view.timing.request) else { return Vec::new() };
        let unsent = match view.leader() {
            None => Cause::NoLeader,
            Some(_) if self.holds_back(view.term(), view.is_leader(), handed) => Cause::TimedOut,
            Some(_) => Cause::Overloaded,
        };
        let overdue = self.sent.iter().map(|sent| &sent.pending).filter(|it| it.taken_at <= cutoff);
        let withdrawn =
            overdue.map(|it| (it.bundle.payload.clone(), self.mailbox.empty(None).payload));
        let withdrawn = withdrawn.collect();
        self.fail_older(cutoff, unsent, Cause::TimedOut);
        withdrawn
    }

    /// Fails the bundles taken at or before `cutoff`.
    fn fail_older(&mut self, cutoff: Duration, unsent: Cause, sent: Cause) {
        let (unsent, sent) = (Error::NotApplied(unsent), Error::OutcomeUnknown(sent));
        let keep = |number, taken_at, error: &Error| {
            if taken_at <= cutoff {
                self.mailbox.fail(number, error);
            }
            taken_at > cutoff
        };
        self.unsent.retain(|p| keep(p.bundle.number, p.taken_at, &unsent));
        self.sent.retain(|s| keep(s.pending.bundle.number, s.pending.taken_at, &sent));
        self.committed.retain(|(_, number, taken_at)| keep(*number, *taken_at, &sent));
    }

    /// Refuses new calls. Those that have been let in go on.
    pub(crate) fn close(&mut self, cause: &Cause) {
        self.mailbox.close(cause.clone());
    }

    pub(crate) fn fail_callers(&mut self, cause: &Cause) {
        self.close(cause);
        while let Some(bundle) = self.mailbox.take(Some(&mut Yield::Done)) {
            self.push(bundle, Duration::ZERO);
        }
        self.fail_older(Duration::MAX, cause.clone(), cause.clone());
        // A panic can leave a bundle in none of the queues.
        self.mailbox.fail_taken(&Error::OutcomeUnknown(cause.clone()));
    }

    pub(crate) fn pending_bytes(&self) -> usize {
        self.mailbox.pending_bytes()
    }

    /// When the oldest bundle that has not committed was taken.
    pub(crate) fn oldest_uncommitted(&self) -> Option<Duration> {
        let oldest = self.sent.front().map(|sent| &sent.pending).or(self.unsent.front());
        oldest.map(|pending| pending.taken_at)
    }

    pub(crate) fn awaits_apply(&self) -> bool {
        !self.committed.is_empty()
    }
}
