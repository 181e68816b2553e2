//! The mailbox for proposals. Callers write their commands straight into the next log entry.
//!
//! A call takes one lock, and has no timer: the actor keeps every deadline.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use raft_proto::{NodeId, Term};
use tokio::sync::oneshot;

use super::caller::{Caller, Outcome, Ticket};
use super::delivery::deliver;
use super::line::Line;
use crate::bundle::{BundleId, HEADER_BYTES, Header};
use crate::machine::Answer;
use crate::requests::batching::{Returning, Yield};
use crate::shared::Shared;
use crate::sync::{CachePadded, lock};
use crate::{Cause, Encoding, Error};

/// A bundle takes no more commands at this size, so that large batches flow through the stages
/// one behind another.
const MAX_BUNDLE_BYTES: usize = 256 << 10;
/// What a caller counts for in `max_pending_bytes`, besides its commands.
const CALLER_BYTES: usize = 128;

pub(crate) struct ProposalMailbox<O> {
    open: CachePadded<Mutex<Open<O>>>,
    /// The callers of each bundle that the actor has taken. Whoever removes them answers them.
    taken: Mutex<BTreeMap<u64, Callers<O>>>,
    /// The line is full. It can be read without the lock.
    overloaded: AtomicBool,
    encoding: Encoding,
    shared: Arc<Shared>,
}

/// In this order, what every call writes lies next to the lock.
#[repr(C)]
struct Open<O> {
    /// The cost of every unanswered caller that has been let in, here or taken.
    pending: usize,
    growing: Gathered<O>,
    line: Line<(Caller<O>, Option<Term>)>,
    closed: Option<Cause>,
    full: VecDeque<Gathered<O>>,
    next_number: u64,
    /// The bytes and callers of the last bundle, as a guess at the next.
    last_size: (usize, usize),
    returning: Returning,
}

#[repr(C)]
struct Gathered<O> {
    bytes: Vec<u8>,
    callers: Vec<Caller<O>>,
    term: Option<Term>,
    since: Option<Duration>,
}

struct Callers<O> {
    list: Vec<Caller<O>>,
    cost: usize,
}

/// An entry's worth of commands.
pub(crate) struct Bundle {
    pub(crate) number: u64,
    pub(crate) payload: Bytes,
    /// If set, it may be appended only while this node leads that term.
    pub(crate) term: Option<Term>,
    /// When the first of its callers began to wait in line, if one did.
    pub(crate) since: Option<Duration>,
}

impl<O> Default for Gathered<O> {
    fn default() -> Gathered<O> {
        Gathered { bytes: Vec::new(), callers: Vec::new(), term: None, since: None }
    }
}

impl<O: Send + 'static> ProposalMailbox<O> {
    pub(crate) fn new(encoding: Encoding, shared: Arc<Shared>) -> ProposalMailbox<O> {
        let open = CachePadded(Mutex::new(Open {
            pending: 0,
            growing: Gathered::default(),
            line: Line::default(),
            closed: None,
            full: VecDeque::new(),
            next_number: 0,
            last_size: (0, 0),
            returning: Returning::default(),
        }));
        ProposalMailbox {
            open,
            taken: Mutex::default(),
            overloaded: false.into(),
            encoding,
            shared,
        }
    }

    /// Whether [`submit`](Self::submit) would probably refuse.
    #[inline]
    pub(crate) fn is_overloaded(&self) -> bool {
        self.overloaded.load(Relaxed)
    }

    /// Adds a call's `items` to the next bundle, or if there is no room, to the line. They stay
    /// together, and share a bundle only with items that are bound to the same `term`.
    #[inline]
    pub(crate) fn submit<T>(
        &self,
        items: &[u8],
        term: Option<Term>,
        caller: impl FnOnce(oneshot::Sender<Outcome<T>>) -> Caller<O>,
    ) -> Result<Ticket<T>, Cause> {
        let (reply, answer) = oneshot::channel();
        let caller = caller(reply);
        if let Some(seat) = self.shared.hosting.seat() {
            seat.admit(cost::<O>(items.len(), 1, caller.items()))?;
        }
        let mut open = lock(&self.open.0);
        if let Some(cause) = &open.closed {
            return Err(cause.clone());
        }
        if !open.line.is_empty() || !self.has_room(open.pending, items.len(), &caller) {
            let queued = open.line.join(items, (caller, term));
            self.note_line(&open);
            return Ok(Ticket { answer, queued: Some(queued.ok_or(Cause::Overloaded)?) });
        }
        let is_first = self.admit(&mut open, items, caller, term);
        drop(open);
        if is_first {
            self.shared.wakeup.notify();
        }
        Ok(Ticket { answer, queued: None })
    }

    /// The largest call gets in once it would be alone.
    #[inline]
    fn has_room(&self, pending: usize, bytes: usize, caller: &Caller<O>) -> bool {
        pending == 0
            || pending + cost::<O>(bytes, 1, caller.items()) <= self.shared.config.max_pending_bytes
    }

    /// Puts a call in the growing bundle. Returns whether it is the first there.
    #[inline(always)]
    fn admit(
        &self,
        open: &mut Open<O>,
        items: &[u8],
        caller: Caller<O>,
        term: Option<Term>,
    ) -> bool {
        let most = MAX_BUNDLE_BYTES.min(self.shared.config.raft.max_append_bytes);
        let is_first = open.growing.callers.is_empty()
            || open.growing.bytes.len() + items.len() > most
            || open.growing.term != term;
        if is_first {
            let room = open.last_size.0.min(most).max(HEADER_BYTES + items.len());
            let mut bytes = Vec::with_capacity(room);
            bytes.resize(HEADER_BYTES, 0);
            let callers = Vec::with_capacity(open.last_size.1);
            let next = Gathered { bytes, callers, term, since: None };
            let before = mem::replace(&mut open.growing, next);
            open.full.extend(Some(before).filter(|before| !before.callers.is_empty()));
        }
        open.pending += cost::<O>(items.len(), 1, caller.items());
        open.growing.callers.push(caller);
        open.growing.bytes.extend_from_slice(items);
        is_first
    }

    /// Lets in those who wait, in order, for as long as there is room.
    fn advance_line(&self, open: &mut Open<O>) {
        let mut any = false;
        while let Some((call, (caller, term), since)) =
            open.line.pop_if(|bytes, (caller, _)| self.has_room(open.pending, bytes, caller))
        {
            any |= self.admit(open, call.items(), caller, term);
            open.growing.since = open.growing.since.or(since);
        }
        self.note_line(open);
        if any {
            self.shared.wakeup.notify();
        }
    }

    fn note_line(&self, open: &Open<O>) {
        if self.is_overloaded() != open.line.is_full() {
            self.overloaded.store(open.line.is_full(), Relaxed);
        }
    }

    /// Gives the callers of an applied bundle their `answers`, unless they have been failed.
    pub(crate) fn answer(&self, bundle: u64, answers: Vec<Answer<O>>) {
        deliver(self.release(bundle), answers);
    }

    /// Frees the room that a bundle takes, and returns its callers if they have had no answer.
    fn release(&self, bundle: u64) -> Vec<Caller<O>> {
        let Some(callers) = lock(&self.taken).remove(&bundle) else { return Vec::new() };
        let mut open = lock(&self.open.0);
        open.pending -= callers.cost;
        open.returning.expect(callers.list.len());
        self.advance_line(&mut open);
        callers.list
    }

    /// Refuses those in line who began to wait at or before `cutoff`.
    fn turn_away(&self, cutoff: Option<Duration>, now: Duration, cause: &Cause) {
        let mut open = lock(&self.open.0);
        let late = open.line.expire(cutoff, now);
        self.advance_line(&mut open);
        drop(open);
        late.into_iter().for_each(|(caller, _)| caller.fail(Error::NotApplied(cause.clone())));
    }

    fn header(&self, open: &mut Open<O>, items: u32, digest_for: Option<NodeId>) -> Header {
        open.next_number += 1;
        let id = BundleId { run: self.shared.run, number: open.next_number };
        Header { id, encoding: self.encoding, items, digest_for, stamp: None }
    }
}

/// What calls count for in `max_pending_bytes`. A batch has an answer for each further command.
#[inline]
fn cost<O>(bytes: usize, callers: usize, items: u32) -> usize {
    bytes + callers * CALLER_BYTES + (items as usize - callers) * size_of::<Answer<O>>()
}

/// The actor's side of the mailbox, which does not depend on the state machine's types.
pub(crate) trait ProposalSource: Send + Sync {
    /// Takes the oldest bundle. One that can still grow is taken only given a `yielding`, and if
    /// that allows.
    fn take(&self, yielding: Option<&mut Yield>) -> Option<Bundle>;
    /// A bundle with no commands. With `digest_for`, it has every replica send that node its digest.
    fn empty(&self, digest_for: Option<NodeId>) -> Bundle;
    /// Answers a bundle's callers, unless they have been answered.
    fn fail(&self, bundle: u64, error: &Error);
    /// Answers the callers of every bundle that has been taken.
    fn fail_taken(&self, error: &Error);
    /// Refuses the callers that have waited in line for too long.
    fn tick(&self, now: Duration);
    fn pending_bytes(&self) -> usize;
    /// Refuses those in line, and all later callers.
    fn close(&self, cause: Cause);
}

impl<O: Send + 'static> ProposalSource for ProposalMailbox<O> {
    fn take(&self, yielding: Option<&mut Yield>) -> Option<Bundle> {
        let mut open = lock(&self.open.0);
        let present = open.full.front().unwrap_or(&open.growing).callers.len();
        let mut done = Yield::Done;
        let yielding = if open.full.is_empty() { yielding? } else { &mut done };
        if present == 0 || !open.returning.take(present, yielding) {
            return None;
        }
        let oldest = open.full.pop_front();
        let Gathered { bytes, callers, term, since } =
            oldest.unwrap_or_else(|| mem::take(&mut open.growing));
        open.last_size = (bytes.len(), present);
        let header = self.header(&mut open, callers.iter().map(Caller::items).sum(), None);
        drop(open);
        let cost = cost::<O>(bytes.len() - HEADER_BYTES, present, header.items);
        lock(&self.taken).insert(header.id.number, Callers { list: callers, cost });
        Some(Bundle { number: header.id.number, payload: header.finish(bytes), term, since })
    }

    fn empty(&self, digest_for: Option<NodeId>) -> Bundle {
        let header = self.header(&mut lock(&self.open.0), 0, digest_for);
        let payload = header.finish(vec![0; HEADER_BYTES]);
        Bundle { number: header.id.number, payload, term: None, since: None }
    }

    fn fail(&self, bundle: u64, error: &Error) {
        self.release(bundle).into_iter().for_each(|caller| caller.fail(error.clone()));
    }

    fn fail_taken(&self, error: &Error) {
        let numbers: Vec<_> = lock(&self.taken).keys().copied().collect();
        numbers.into_iter().for_each(|number| self.fail(number, error));
    }

    fn tick(&self, now: Duration) {
        // Callers let in at the last moment would all end with an unknown outcome.
        let cutoff = now.checked_sub(self.shared.config.request_timeout / 2);
        self.turn_away(cutoff, now, &Cause::Overloaded);
    }

    fn pending_bytes(&self) -> usize {
        lock(&self.open.0).pending
    }

    fn close(&self, cause: Cause) {
        lock(&self.open.0).closed = Some(cause.clone());
        self.turn_away(Some(Duration::MAX), Duration::MAX, &cause);
    }
}
