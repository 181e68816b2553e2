//! The packets of one group that wait for a link, and which of them may overtake which.
//!
//! Packets leave in the order in which they came, with one exception. A heartbeat, a vote or a reply
//! to either is *urgent*: it may pass Raft's other messages, since it depends on none of them.
//!
//! It never passes a control message. If a heartbeat and the order to sleep changed places, a
//! follower would sleep beside a leader that is awake, or the reverse. So an urgent packet takes
//! the earlier control messages along with it.

use std::collections::LinkedList;

use raft_proto::Message;

use crate::{Body, Packet};

/// Lists hold no spare room, which thousands of lanes would multiply.
#[derive(Debug, Default)]
pub(super) struct Lane {
    /// Urgent packets and control messages, each with its number in the order of arrival.
    signals: LinkedList<(u64, Packet)>,
    /// All the others, likewise.
    data: LinkedList<(u64, Packet)>,
    arrivals: u64,
    urgent: usize,
    bytes: usize,
    /// The size of the oldest of `data` if `shed` must leave that alone, and otherwise 0.
    spared: usize,
}

fn is_urgent(packet: &Packet) -> bool {
    use Message::{Heartbeat, HeartbeatReply, VoteReply, VoteRequest};
    matches!(
        packet.body,
        Body::Raft(
            _,
            Heartbeat { .. } | HeartbeatReply { .. } | VoteRequest { .. } | VoteReply { .. }
        )
    )
}

impl Lane {
    pub(super) fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    pub(super) fn is_urgent(&self) -> bool {
        self.urgent > 0
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn spared_bytes(&self) -> usize {
        self.spared
    }

    /// The size of the packet that `shed` would drop, if that is the last of the data.
    pub(super) fn last_at_risk(&self) -> Option<usize> {
        let last = self.data.front().filter(|_| self.data.len() == 1 && self.spared == 0);
        last.map(|(_, packet)| packet.size())
    }

    /// Says whether `shed` must leave the oldest packet of data alone.
    pub(super) fn spare(&mut self, spare: bool) {
        self.spared = self.data.front().filter(|_| spare).map_or(0, |(_, packet)| packet.size());
    }

    pub(super) fn push(&mut self, packet: Packet) {
        let urgent = is_urgent(&packet);
        self.arrivals += 1;
        self.urgent += usize::from(urgent);
        self.bytes += packet.size();
        let is_signal = urgent || matches!(packet.body, Body::Control(_));
        let list = if is_signal { &mut self.signals } else { &mut self.data };
        list.push_back((self.arrivals, packet));
    }

    /// The size of the oldest packet, unless that is urgent.
    pub(super) fn next_ordinary(&self) -> Option<usize> {
        let list = if self.signal_is_oldest() { &self.signals } else { &self.data };
        list.front().filter(|(_, packet)| !is_urgent(packet)).map(|(_, packet)| packet.size())
    }

    /// Takes the oldest packet.
    pub(super) fn pop(&mut self) -> Option<Packet> {
        let (_, packet) = if self.signal_is_oldest() {
            self.signals.pop_front()?
        } else {
            self.spared = 0;
            self.data.pop_front()?
        };
        Some(self.release(packet))
    }

    /// Takes the oldest urgent packet, or a control message that is ahead of it.
    pub(super) fn pop_urgent(&mut self) -> Option<Packet> {
        if !self.is_urgent() {
            return None;
        }
        let (_, packet) = self.signals.pop_front()?;
        Some(self.release(packet))
    }

    /// Drops the packet that is missed least. Appends and chunks are of use only up to the first
    /// gap, so that is the newest of them. Among signals it is the oldest.
    pub(super) fn shed(&mut self) {
        let has_data = self.data.len() > usize::from(self.spared > 0);
        let dropped = if has_data { self.data.pop_back() } else { self.signals.pop_front() };
        if let Some((_, packet)) = dropped {
            self.release(packet);
        }
    }

    fn signal_is_oldest(&self) -> bool {
        let arrival = |list: &LinkedList<(u64, Packet)>| list.front().map_or(u64::MAX, |at| at.0);
        arrival(&self.signals) < arrival(&self.data)
    }

    fn release(&mut self, packet: Packet) -> Packet {
        self.urgent -= usize::from(is_urgent(&packet));
        self.bytes -= packet.size();
        packet
    }
}
