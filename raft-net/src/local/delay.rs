//! Holds back the packets of one slow link, in order.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use raft_proto::{Address, GroupId, NodeId};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use super::router::Router;
use crate::{Inbox, LinkEvent, Packet, lock};

#[derive(Debug)]
pub(super) struct DelayLine {
    line: Arc<Line>,
    /// Bounded by `Line::load`.
    queue: mpsc::UnboundedSender<(Instant, Packet)>,
    task: JoinHandle<()>,
}

#[derive(Debug)]
struct Line {
    router: Arc<Router>,
    sender: Inbox,
    address: Address,
    to: NodeId,
    load: Mutex<Load>,
}

/// The bytes that are under way, in all and for each group that has any.
#[derive(Debug, Default)]
struct Load {
    bytes: usize,
    groups: BTreeMap<GroupId, usize>,
}

impl Load {
    /// A full line still takes the packets of groups that hold less than the average, until it is
    /// twice full. So one group of a host cannot shut out the others.
    fn admit(&mut self, group: GroupId, size: usize, capacity: usize) -> bool {
        let held = self.groups.get(&group).copied().unwrap_or(0);
        let admitted = self.bytes < capacity
            || (self.bytes / 2 < capacity && held < self.bytes / self.groups.len());
        if admitted {
            self.bytes += size;
            self.groups.insert(group, held + size);
        }
        admitted
    }

    fn release(&mut self, group: GroupId, size: usize) {
        self.bytes -= size;
        let held = self.groups.remove(&group).expect("the packet was admitted");
        self.groups.extend((held > size).then_some((group, held - size)));
    }
}

impl DelayLine {
    pub(super) fn start(
        router: Arc<Router>,
        sender: Inbox,
        address: Address,
        to: NodeId,
    ) -> DelayLine {
        let line = Arc::new(Line { router, sender, address, to, load: Mutex::default() });
        let (queue, packets) = mpsc::unbounded_channel();
        DelayLine { task: tokio::spawn(line.clone().run(packets)), line, queue }
    }

    pub(super) fn leads_to(&self, address: &Address, id: NodeId) -> bool {
        self.line.to == id && self.line.address == *address
    }

    pub(super) fn is_empty(&self) -> bool {
        lock(&self.line.load).bytes == 0
    }

    /// Returns `false` if the line is full. A host is not told: that concerns only one of its groups.
    pub(super) fn push(&self, packet: Packet) -> bool {
        let Line { sender, load, .. } = &*self.line;
        if !lock(load).admit(packet.group, packet.size(), sender.capacity()) {
            return sender.is_for_host();
        }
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
            let (group, size, to) = (packet.group, packet.size(), packet.to);
            if self.travel(sent).await
                && !self.router.inbox(&self.address).is_some_and(|inbox| inbox.try_deliver(packet))
            {
                self.sender.report(to, LinkEvent::Unreachable);
            }
            lock(&self.load).release(group, size);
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
