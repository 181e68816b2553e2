//! The mailbox for proposals. Callers write their commands straight into the next log entry.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use raft_proto::NodeId;
use tokio::sync::{Semaphore, SemaphorePermit, oneshot};

use super::returning::{Courtesy, Returning};
use crate::bundle::{BundleId, HEADER_BYTES, Header, Item};
use crate::machine::Answer;
use crate::shared::{Shared, lock};
use crate::{Cause, Encoding, Error};

/// A bundle takes no more commands at this size, so that large batches flow through the stages
/// one behind another.
const MAX_BUNDLE_BYTES: usize = 256 << 10;
/// What a waiting caller counts for in `max_pending_bytes`, besides its command.
const CALLER_BYTES: usize = 128;
/// Callers beyond this many are refused at once. A longer line would outlast their deadlines, and
/// its tasks and timers would take the processor from the calls that can succeed.
const MAX_WAITING: usize = 16_384;

pub(crate) struct Proposals<O> {
    open: Mutex<Open<O>>,
    /// The callers of each bundle that the actor has taken. Whoever removes them answers them.
    taken: Mutex<BTreeMap<u64, Callers<O>>>,
    /// One permit for each byte of `max_pending_bytes`. Callers that find no room wait in order of
    /// arrival, and an answered bundle lets in many at once.
    room: Semaphore,
    /// One permit for each place in that line.
    line: Semaphore,
    encoding: Encoding,
    shared: Arc<Shared>,
}

struct Open<O> {
    bundles: VecDeque<(Vec<u8>, Callers<O>)>,
    next_number: u64,
    /// The bytes and callers of the last bundle, as a guess at the next.
    last_size: (usize, usize),
    /// The cost of every unanswered caller, here or taken.
    pending: usize,
    returning: Returning,
    closed: Option<Cause>,
}

struct Callers<O> {
    replies: Vec<oneshot::Sender<Answer<O>>>,
    cost: usize,
}

/// An entry's worth of commands.
pub(crate) struct Bundle {
    pub(crate) number: u64,
    pub(crate) payload: Bytes,
}

type Ticket<O> = oneshot::Receiver<Answer<O>>;

impl<O> Proposals<O> {
    pub(crate) fn new(encoding: Encoding, shared: Arc<Shared>) -> Proposals<O> {
        let (bundles, last_size, returning) = Default::default();
        let open = Open { bundles, next_number: 0, last_size, pending: 0, returning, closed: None };
        let room = Semaphore::new(shared.config.max_pending_bytes.min(Semaphore::MAX_PERMITS));
        Proposals {
            open: Mutex::new(open),
            taken: Mutex::default(),
            room,
            line: Semaphore::new(MAX_WAITING),
            encoding,
            shared,
        }
    }

    /// Whether the line of waiting callers is full.
    #[inline]
    pub(crate) fn is_overloaded(&self) -> bool {
        self.line.available_permits() == 0 && !self.room.is_closed()
    }

    /// Adds `item` if there is room and no one is waiting for it.
    #[inline]
    pub(crate) fn try_submit(&self, item: Item<'_>) -> Result<Option<Ticket<O>>, Cause> {
        match self.room.try_acquire_many(self.cost(item)) {
            Ok(permit) => self.admit(item, permit).map(Some),
            Err(_) => Ok(None),
        }
    }

    /// Waits for room. Dropping the future before it ends leaves nothing submitted.
    pub(crate) async fn submit(&self, item: Item<'_>) -> Result<Ticket<O>, Cause> {
        let _place = self.line.try_acquire().map_err(|_| Cause::Overloaded)?;
        match self.room.acquire_many(self.cost(item)).await {
            Ok(permit) => self.admit(item, permit),
            Err(_) => Err(self.shared.stopped_cause()),
        }
    }

    /// The largest command may take all the room, and no more.
    #[inline]
    fn cost(&self, item: Item<'_>) -> u32 {
        (item.max_size() + CALLER_BYTES).min(self.shared.config.max_pending_bytes) as u32
    }

    #[inline]
    fn admit(&self, item: Item<'_>, permit: SemaphorePermit<'_>) -> Result<Ticket<O>, Cause> {
        let (size, cost) = (item.max_size(), permit.num_permits());
        let max_bundle = MAX_BUNDLE_BYTES.min(self.shared.config.raft.max_append_bytes);
        let (reply, ticket) = oneshot::channel();

        let mut open = lock(&self.open);
        if let Some(cause) = &open.closed {
            return Err(cause.clone());
        }
        permit.forget();
        open.pending += cost;
        let fits = open.bundles.back().is_some_and(|(bytes, _)| bytes.len() + size <= max_bundle);
        if !fits {
            let (bytes, callers) = open.last_size;
            let mut bundle = Vec::with_capacity(bytes.min(max_bundle).max(HEADER_BYTES + size));
            bundle.resize(HEADER_BYTES, 0);
            open.bundles
                .push_back((bundle, Callers { replies: Vec::with_capacity(callers), cost: 0 }));
        }
        let (bundle, callers) = open.bundles.back_mut().expect("a bundle was just ensured");
        item.put(bundle);
        callers.replies.push(reply);
        callers.cost += cost;
        drop(open);
        if !fits {
            self.shared.bell.ring();
        }
        Ok(ticket)
    }

    pub(crate) fn answer(&self, bundle: u64, answers: impl IntoIterator<Item = Answer<O>>) {
        let Some(callers) = lock(&self.taken).remove(&bundle) else { return };
        let mut open = lock(&self.open);
        open.pending -= callers.cost;
        open.returning.expect(callers.replies.len());
        drop(open);
        self.room.add_permits(callers.cost);
        for (reply, answer) in callers.replies.into_iter().zip(answers) {
            let _ = reply.send(answer);
        }
    }

    fn header(&self, open: &mut Open<O>, items: usize, digest_for: Option<NodeId>) -> Header {
        open.next_number += 1;
        let id = BundleId { run: self.shared.run, number: open.next_number };
        Header { id, encoding: self.encoding, items: items as u32, digest_for }
    }
}

/// The actor's side of the mailbox, which does not depend on the state machine's types.
pub(crate) trait ProposalSource: Send + Sync {
    /// Takes the oldest bundle. One that can still grow is taken only given a `courtesy`, and if
    /// that allows.
    fn take(&self, courtesy: Option<&mut Courtesy>) -> Option<Bundle>;
    /// A bundle that has every replica send its digest to `asker`.
    fn digest_check(&self, asker: NodeId) -> Bundle;
    /// Answers a bundle's callers, unless they have been answered.
    fn fail(&self, bundle: u64, error: &Error);
    fn pending_bytes(&self) -> usize;
    /// Refuses all later callers.
    fn close(&self, cause: Cause);
}

impl<O: Send> ProposalSource for Proposals<O> {
    fn take(&self, courtesy: Option<&mut Courtesy>) -> Option<Bundle> {
        let mut open = lock(&self.open);
        let (present, full) = (open.bundles.front()?.1.replies.len(), open.bundles.len() > 1);
        let mut paid = Courtesy::Paid;
        if !open.returning.take(present, if full { &mut paid } else { courtesy? }) {
            return None;
        }
        let (bytes, callers) = open.bundles.pop_front()?;
        let count = callers.replies.len();
        open.last_size = (bytes.len(), count);
        let header = self.header(&mut open, count, None);
        drop(open);
        lock(&self.taken).insert(header.id.number, callers);
        Some(Bundle { number: header.id.number, payload: header.finish(bytes) })
    }

    fn digest_check(&self, asker: NodeId) -> Bundle {
        let header = self.header(&mut lock(&self.open), 0, Some(asker));
        Bundle { number: header.id.number, payload: header.finish(vec![0; HEADER_BYTES]) }
    }

    fn fail(&self, bundle: u64, error: &Error) {
        self.answer(bundle, std::iter::repeat_with(|| Err(error.clone())));
    }

    fn pending_bytes(&self) -> usize {
        lock(&self.open).pending
    }

    fn close(&self, cause: Cause) {
        lock(&self.open).closed = Some(cause);
        self.room.close();
    }
}
