//! A node's mailbox for packets and for news of its links.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::task::{Context, Poll, Waker};
use std::{fmt, mem};

use raft_proto::{ClusterId, NodeId};
use tokio::sync::Notify;

use crate::text::printable;
use crate::{Packet, Traffic, lock};

/// Events beyond this are dropped: a link that stays broken is reported again.
const MAX_EVENTS: usize = 1024;
const MAX_REASON_BYTES: usize = 1024;

/// What a network has learned about a peer. It is a hint: safety never rests on it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LinkEvent {
    /// Packets to the peer were dropped, or its connection failed.
    Unreachable,
    /// There is strong evidence that the peer's process is dead. A timeout is no such evidence.
    Down,
    /// A handshake with the peer failed for this reason.
    Refused(String),
    /// The peer asked for this node by its id, and belongs to this other cluster. The handshake is
    /// reported as [`Refused`](Self::Refused) too.
    OtherCluster(ClusterId),
}

/// One item from an [`Inbox`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Incoming {
    /// A packet from a peer.
    Packet(Packet),
    /// News of the link to a peer.
    Link(NodeId, LinkEvent),
}

/// Where a [`Network`](crate::Network) puts what it receives. Clones share one queue.
#[derive(Clone)]
pub struct Inbox(Arc<Shared>);

/// The node's end of an [`Inbox`]. Dropping it closes the inbox.
#[derive(Debug)]
pub struct InboxReceiver(Inbox);

#[derive(Default)]
struct Shared {
    id: NodeId,
    cluster: OnceLock<ClusterId>,
    traffic: OnceLock<Traffic>,
    max_packet_bytes: usize,
    state: Mutex<State>,
    room: Notify,
    /// Present if this is a host's inbox.
    sorter: Option<Sorter>,
}

struct Sorter {
    sort: Box<dyn Fn(Packet) -> Option<Packet> + Send + Sync>,
    /// Mirrors `State::closed`, so that the packets of a host's groups share no lock.
    closed: AtomicBool,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Incoming>,
    bytes: usize,
    events: usize,
    receiver: Option<Waker>,
    /// A sender waits on `room`. Without this, every drain would take that lock too.
    crowded: bool,
    closed: bool,
}

impl Inbox {
    /// Makes the mailbox of node `id`.
    ///
    /// It is full once it holds four times `max_packet_bytes` or 16 MiB, whichever is more, by
    /// [`Packet::size`]. The packet that fills it may go over, so small ones cannot starve it.
    pub fn channel(id: NodeId, max_packet_bytes: usize) -> (Inbox, InboxReceiver) {
        let inbox = Inbox(Arc::new(Shared { id, max_packet_bytes, ..Shared::default() }));
        (inbox.clone(), InboxReceiver(inbox))
    }

    /// Makes the mailbox of host `id`, which runs many groups on one network.
    ///
    /// Each packet first goes to `sort`, in the task that delivers it and under no lock of the
    /// inbox. `sort` must neither block nor send. Only what it gives back is queued here.
    ///
    /// No group may hold up a connection that all of them share, or make it seem broken. So when
    /// this inbox is full it drops the packet, and delivery fails only once it is closed.
    #[doc(hidden)]
    pub fn for_host(
        id: NodeId,
        max_packet_bytes: usize,
        sort: impl Fn(Packet) -> Option<Packet> + Send + Sync + 'static,
    ) -> (Inbox, InboxReceiver) {
        let sorter = Some(Sorter { sort: Box::new(sort), closed: AtomicBool::new(false) });
        let inbox = Inbox(Arc::new(Shared { id, max_packet_bytes, sorter, ..Shared::default() }));
        (inbox.clone(), InboxReceiver(inbox))
    }

    /// The node that this inbox belongs to.
    pub fn id(&self) -> NodeId {
        self.0.id
    }

    /// The node's cluster, once it has joined one.
    pub fn cluster(&self) -> Option<ClusterId> {
        self.0.cluster.get().copied()
    }

    /// The longest encoded packet that the node sends or expects.
    pub fn max_packet_bytes(&self) -> usize {
        self.0.max_packet_bytes
    }

    /// Whether the network carries the packets of many groups.
    pub(crate) fn is_for_host(&self) -> bool {
        self.0.sorter.is_some()
    }

    /// The bound in bytes of this queue, and of each queue that leads to a peer.
    pub(crate) fn capacity(&self) -> usize {
        self.0.max_packet_bytes.saturating_mul(4).max(16 << 20)
    }

    /// The total [`Packet::size`] of the packets that wait.
    #[doc(hidden)]
    pub fn queued_bytes(&self) -> usize {
        lock(&self.0.state).bytes
    }

    /// Queues `packet`, or drops it and returns `false` if the inbox is full or closed.
    pub fn try_deliver(&self, packet: Packet) -> bool {
        self.report_progress(packet.from.id);
        let Some(Sorter { sort, closed }) = &self.0.sorter else { return self.try_queue(packet) };
        if closed.load(Ordering::Acquire) {
            return false;
        }
        if let Some(packet) = sort(packet) {
            self.try_queue(packet);
        }
        true
    }

    #[inline]
    fn try_queue(&self, packet: Packet) -> bool {
        let size = packet.size();
        let mut state = lock(&self.0.state);
        if state.closed || state.bytes >= self.capacity() {
            return false;
        }
        state.bytes += size;
        push(state, Incoming::Packet(packet));
        true
    }

    /// Waits for room and queues `packet`. Returns `false` if the inbox is closed.
    ///
    /// Cancelling the wait drops the packet.
    pub async fn deliver(&self, packet: Packet) -> bool {
        if self.is_for_host() {
            return self.try_deliver(packet);
        }
        self.report_progress(packet.from.id);
        let size = packet.size();
        loop {
            let room = {
                let mut state = lock(&self.0.state);
                if state.closed {
                    return false;
                }
                if state.bytes < self.capacity() {
                    state.bytes += size;
                    push(state, Incoming::Packet(packet));
                    return true;
                }
                state.crowded = true;
                // Made under the lock, so that it sees a drain which comes before it is polled.
                self.0.room.notified()
            };
            room.await;
        }
    }

    /// Tells the node about its link to `peer`. It never waits, and works on a full inbox.
    pub fn report(&self, peer: NodeId, mut event: LinkEvent) {
        if let LinkEvent::Refused(reason) = &mut event {
            *reason = printable(&reason[..reason.floor_char_boundary(MAX_REASON_BYTES)]);
        }
        // `Down` is said only once, so a flood of the others must not use up its room.
        let limit = if event == LinkEvent::Down { 2 * MAX_EVENTS } else { MAX_EVENTS };
        let mut state = lock(&self.0.state);
        if !state.closed && state.events < limit {
            state.events += 1;
            push(state, Incoming::Link(peer, event));
        }
    }

    /// Tells the node that a part of a packet from `peer` has arrived. It is cheap, and never waits.
    ///
    /// It matters only with `suspect_after`. Without it, a leader whose packet takes longer than that
    /// to arrive seems silent.
    #[inline]
    pub fn report_progress(&self, peer: NodeId) {
        self.0.traffic.get().into_iter().for_each(|traffic| traffic.note(peer));
    }

    fn release(&self, mut state: MutexGuard<'_, State>) {
        let crowded = mem::take(&mut state.crowded);
        drop(state);
        if crowded {
            self.0.room.notify_waiters();
        }
    }
}

fn push(mut state: MutexGuard<'_, State>, item: Incoming) {
    state.queue.push_back(item);
    let receiver = state.receiver.take();
    drop(state);
    if let Some(receiver) = receiver {
        receiver.wake();
    }
}

impl State {
    fn park<T>(&mut self, cx: &Context<'_>) -> Poll<T> {
        match &mut self.receiver {
            Some(waker) => waker.clone_from(cx.waker()),
            empty => *empty = Some(cx.waker().clone()),
        }
        Poll::Pending
    }
}

impl InboxReceiver {
    /// Records the cluster that the node has joined, for handshakes from now on.
    ///
    /// # Panics
    ///
    /// If another cluster was set before.
    #[doc(hidden)]
    pub fn set_cluster(&self, cluster: ClusterId) {
        let set = *self.0.0.cluster.get_or_init(|| cluster);
        assert_eq!(set, cluster, "a running node never changes its cluster");
    }

    /// From now on, notes when each peer has last sent anything.
    #[doc(hidden)]
    pub fn watch_traffic(&self) -> Traffic {
        self.0.0.traffic.get_or_init(Traffic::default).clone()
    }

    /// Moves everything queued to the end of `into`, or is pending if there is nothing. Either way the
    /// next item wakes the task, so it need not look again before it sleeps.
    ///
    /// An empty `into` is swapped with the queue, so reusing it avoids all allocation.
    #[doc(hidden)]
    pub fn poll_drain(&mut self, cx: &mut Context<'_>, into: &mut Vec<Incoming>) -> Poll<()> {
        let mut state = lock(&self.0.0.state);
        let nothing = state.park(cx);
        if state.queue.is_empty() {
            return nothing;
        }
        if into.is_empty() {
            *into = mem::replace(&mut state.queue, mem::take(into).into()).into();
        } else {
            into.extend(state.queue.drain(..));
        }
        (state.bytes, state.events) = (0, 0);
        self.0.release(state);
        Poll::Ready(())
    }

    /// Waits for the next item. Cancelling the wait loses nothing.
    pub async fn recv(&mut self) -> Incoming {
        poll_fn(|cx| {
            let mut state = lock(&self.0.0.state);
            let Some(item) = state.queue.pop_front() else { return state.park(cx) };
            match &item {
                Incoming::Packet(packet) => state.bytes -= packet.size(),
                Incoming::Link(..) => state.events -= 1,
            }
            self.0.release(state);
            Poll::Ready(item)
        })
        .await
    }

    /// Frees the room that the queue has grown to need.
    #[doc(hidden)]
    pub fn shrink(&self) {
        lock(&self.0.0.state).queue.shrink_to_fit();
    }

    /// The total [`Packet::size`] of the packets that wait.
    #[doc(hidden)]
    pub fn queued_bytes(&self) -> usize {
        self.0.queued_bytes()
    }
}

impl Drop for InboxReceiver {
    fn drop(&mut self) {
        if let Some(sorter) = &self.0.0.sorter {
            sorter.closed.store(true, Ordering::Release);
        }
        let mut state = lock(&self.0.0.state);
        *state = State { closed: true, crowded: state.crowded, ..State::default() };
        self.0.release(state);
    }
}

impl fmt::Debug for Inbox {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut inbox = f.debug_struct("Inbox");
        inbox.field("id", &self.id()).field("cluster", &self.cluster()).finish_non_exhaustive()
    }
}
