//! Holds back the packets of one slow link, in order.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use raft_proto::{Address, NodeId};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use super::router::Router;
use crate::{Inbox, LinkEvent, Packet};

#[derive(Debug)]
pub(super) struct DelayLine {
    line: Arc<Line>,
    /// Bounded by `Line::bytes`.
    queue: mpsc::UnboundedSender<(Instant, Packet)>,
    task: JoinHandle<()>,
}

#[derive(Debug)]
struct Line {
    router: Arc<Router>,
    sender: Inbox,
    address: Address,
    to: NodeId,
    bytes: AtomicUsize,
}

impl DelayLine {
    pub(super) fn start(
        router: Arc<Router>,
        sender: Inbox,
        address: Address,
        to: NodeId,
    ) -> DelayLine {
        let line = Arc::new(Line { router, sender, address, to, bytes: AtomicUsize::new(0) });
        let (queue, packets) = mpsc::unbounded_channel();
        DelayLine { task: tokio::spawn(line.clone().run(packets)), line, queue }
    }

    pub(super) fn leads_to(&self, address: &Address, id: NodeId) -> bool {
        self.line.to == id && self.line.address == *address
    }

    pub(super) fn is_empty(&self) -> bool {
        self.line.bytes.load(Ordering::Acquire) == 0
    }

    /// Returns `false` if the line is full.
    pub(super) fn push(&self, packet: Packet) -> bool {
        if self.line.bytes.load(Ordering::Acquire) >= self.line.sender.capacity() {
            return false;
        }
        self.line.bytes.fetch_add(packet.size(), Ordering::AcqRel);
        self.queue.send((Instant::now(), packet)).is_ok()
    }
}

impl Drop for DelayLine {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Line {
    async fn run(self: Arc<Line>, mut packets: mpsc::UnboundedReceiver<(Instant, Packet)>) {
        while let Some((sent, packet)) = packets.recv().await {
            let (size, to) = (packet.size(), packet.to);
            if self.travel(sent).await
                && !self.router.inbox(&self.address).is_some_and(|inbox| inbox.try_deliver(packet))
            {
                self.sender.report(to, LinkEvent::Unreachable);
            }
            self.bytes.fetch_sub(size, Ordering::AcqRel);
        }
    }

    /// Waits until a packet sent at `sent` is due. Returns `false` if the link is cut first.
    async fn travel(&self, sent: Instant) -> bool {
        let mut faults = self.router.faults.subscribe();
        loop {
            let latency = faults.borrow_and_update().latency(self.sender.id(), self.to);
            let Some(latency) = latency else { return false };
            let left = latency.saturating_sub(sent.elapsed());
            if left.is_zero() {
                return true;
            }
            tokio::select! {
                biased;
                _ = faults.changed() => {}
                () = sleep(left) => {}
            }
        }
    }
}
