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

use super::line::{Line, QueuedItem};
use crate::bundle::{BundleId, HEADER_BYTES, Header, Item};
use crate::machine::Answer;
use crate::requests::batching::{Returning, Yield};
use crate::shared::Shared;
use crate::sync::lock;
use crate::{Cause, Encoding, Error};

/// A bundle takes no more commands at this size, so that large batches flow through the stages
/// one behind another.
const MAX_BUNDLE_BYTES: usize = 256 << 10;
/// What a caller counts for in `max_pending_bytes`, besides its command.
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

/// Has its cache lines to itself. With callers on several cores, moving those is most of what a
/// proposal costs.
#[repr(align(128))]
struct CachePadded<T>(T);

/// In this order, what every call writes lies next to the lock.
#[repr(C)]
struct Open<O> {
    /// The cost of every unanswered caller that has been let in, here or taken.
    pending: usize,
    growing: Gathered<O>,
    line: Line<(Reply<O>, Option<Term>)>,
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
    replies: Vec<Reply<O>>,
    term: Option<Term>,
    since: Option<Duration>,
}

struct Callers<O> {
    replies: Vec<Reply<O>>,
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

type Reply<O> = oneshot::Sender<Answer<O>>;

/// What a caller holds until it is answered.
pub(crate) struct Ticket<O> {
    pub(crate) answer: oneshot::Receiver<Answer<O>>,
    _queued: Option<QueuedItem>,
}

impl<O> Default for Gathered<O> {
    fn default() -> Gathered<O> {
        Gathered { bytes: Vec::new(), replies: Vec::new(), term: None, since: None }
    }
}

impl<O> ProposalMailbox<O> {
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

    /// Adds `item` to the next bundle, or if there is no room, to the line. It shares a bundle only
    /// with items that are bound to the same `term`.
    #[inline]
    pub(crate) fn submit(&self, item: Item<'_>, term: Option<Term>) -> Result<Ticket<O>, Cause> {
        if let Some(seat) = self.shared.hosting.seat() {
            seat.admit(item.size())?;
        }
        let (reply, answer) = oneshot::channel();
        let mut open = lock(&self.open.0);
        if let Some(cause) = &open.closed {
            return Err(cause.clone());
        }
        if !open.line.is_empty() || !self.has_room(open.pending, item.size()) {
            let queued = open.line.join(item, (reply, term));
            self.note_line(&open);
            return Ok(Ticket { answer, _queued: Some(queued.ok_or(Cause::Overloaded)?) });
        }
        let is_first = self.admit(&mut open, item.size(), reply, term);
        item.put(&mut open.growing.bytes);
        drop(open);
        if is_first {
            self.shared.wakeup.notify();
        }
        Ok(Ticket { answer, _queued: None })
    }

    /// The largest command gets in once it would be alone.
    #[inline]
    fn has_room(&self, pending: usize, size: usize) -> bool {
        pending == 0 || pending + size + CALLER_BYTES <= self.shared.config.max_pending_bytes
    }

    /// Counts a caller into the growing bundle, which must be given its `size` bytes next. Returns
    /// whether it is the first there.
    #[inline(always)]
    fn admit(&self, open: &mut Open<O>, size: usize, reply: Reply<O>, term: Option<Term>) -> bool {
        let most = MAX_BUNDLE_BYTES.min(self.shared.config.raft.max_append_bytes);
        let is_first = open.growing.replies.is_empty()
            || open.growing.bytes.len() + size > most
            || open.growing.term != term;
        if is_first {
            let mut bytes = Vec::with_capacity(open.last_size.0.min(most).max(HEADER_BYTES + size));
            bytes.resize(HEADER_BYTES, 0);
            let replies = Vec::with_capacity(open.last_size.1);
            let next = Gathered { bytes, replies, term, since: None };
            let before = mem::replace(&mut open.growing, next);
            open.full.extend(Some(before).filter(|before| !before.replies.is_empty()));
        }
        open.pending += size + CALLER_BYTES;
        open.growing.replies.push(reply);
        is_first
    }

    /// Lets in those who wait, in order, for as long as there is room.
    fn advance_line(&self, open: &mut Open<O>) {
        let mut any = false;
        while let Some((item, (reply, term), since)) =
            open.line.pop_if(|size| self.has_room(open.pending, size))
        {
            any |= self.admit(open, item.len(), reply, term);
            open.growing.bytes.extend_from_slice(&item);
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

    pub(crate) fn answer(&self, bundle: u64, answers: impl IntoIterator<Item = Answer<O>>) {
        let Some(callers) = lock(&self.taken).remove(&bundle) else { return };
        let mut open = lock(&self.open.0);
        open.pending -= callers.cost;
        open.returning.expect(callers.replies.len());
        self.advance_line(&mut open);
        drop(open);
        for (reply, answer) in callers.replies.into_iter().zip(answers) {
            let _ = reply.send(answer);
        }
    }

    /// Refuses those in line who began to wait at or before `cutoff`.
    fn turn_away(&self, cutoff: Option<Duration>, now: Duration, cause: &Cause) {
        let mut open = lock(&self.open.0);
        let late = open.line.expire(cutoff, now);
        self.advance_line(&mut open);
        drop(open);
        for (reply, _) in late {
            let _ = reply.send(Err(Error::NotApplied(cause.clone()).into()));
        }
    }

    fn header(&self, open: &mut Open<O>, items: usize, digest_for: Option<NodeId>) -> Header {
        open.next_number += 1;
        let id = BundleId { run: self.shared.run, number: open.next_number };
        Header { id, encoding: self.encoding, items: items as u32, digest_for, stamp: None }
    }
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

impl<O: Send> ProposalSource for ProposalMailbox<O> {
    fn take(&self, yielding: Option<&mut Yield>) -> Option<Bundle> {
        let mut open = lock(&self.open.0);
        let present = open.full.front().unwrap_or(&open.growing).replies.len();
        let mut done = Yield::Done;
        let yielding = if open.full.is_empty() { yielding? } else { &mut done };
        if present == 0 || !open.returning.take(present, yielding) {
            return None;
        }
        let oldest = open.full.pop_front();
        let Gathered { bytes, replies, term, since } =
            oldest.unwrap_or_else(|| mem::take(&mut open.growing));
        open.last_size = (bytes.len(), present);
        let header = self.header(&mut open, present, None);
        drop(open);
        let cost = bytes.len() - HEADER_BYTES + present * CALLER_BYTES;
        lock(&self.taken).insert(header.id.number, Callers { replies, cost });
        Some(Bundle { number: header.id.number, payload: header.finish(bytes), term, since })
    }

    fn empty(&self, digest_for: Option<NodeId>) -> Bundle {
        let header = self.header(&mut lock(&self.open.0), 0, digest_for);
        let payload = header.finish(vec![0; HEADER_BYTES]);
        Bundle { number: header.id.number, payload, term: None, since: None }
    }

    fn fail(&self, bundle: u64, error: &Error) {
        self.answer(bundle, std::iter::repeat_with(|| Err(error.clone().into())));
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
