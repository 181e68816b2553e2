//! Decides in which order the packets of a host's groups leave on one link, and which are dropped.
//!
//! While the link keeps up, all that waits goes into its next write, and there is nothing to decide.
//! Once more waits than that, the rest is sorted into a [`Lane`] for each group, and leaves thus:
//!
//! 1. The hosts' own packets, and then the directory's. Every group depends on them.
//! 2. Heartbeats, votes and their replies, from each group in turn. If these keep coming, they leave
//!    a quarter of the link to the rest. Otherwise leaders would stay in office and commit nothing.
//! 3. The rest, with equal bytes for each group.
//!
//! Step 3 is self-clocked fair queueing. A clock counts the bytes that each busy group has been
//! allowed, and the packet that would end first by that clock goes next. A group starts at the
//! clock's present value, so nothing is remembered of it while it has no packet here.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use raft_proto::GroupId;

use super::lane::Lane;
use crate::Packet;

/// What one write carries, by [`Packet::size`]. Nothing can overtake it, so it is small.
const BATCH_BYTES: usize = 128 << 10;
/// Step 2 may get this far ahead of step 3. From then on it gets `URGENT_WEIGHT` bytes for one.
const URGENT_BURST_BYTES: usize = 256 << 10;
const URGENT_WEIGHT: usize = 3;

/// The groups of step 1, in order.
const FIRST: [GroupId; 2] = [GroupId::HOST, GroupId::DIRECTORY];

#[derive(Debug, Default)]
pub(super) struct Backlog {
    /// The next write, in the order of arrival. It is older than all that is in `lanes`.
    batch: Vec<Packet>,
    batch_bytes: usize,
    lanes: BTreeMap<GroupId, Slot>,
    lane_bytes: usize,
    /// Lanes with an urgent packet, by their `ticket`. No index has the groups of `FIRST`.
    by_ticket: BTreeSet<(u64, GroupId)>,
    /// Lanes whose oldest packet is not urgent, by when it would end.
    by_finish: BTreeSet<(u64, GroupId)>,
    /// Lanes by the bytes that they could lose.
    by_bytes: BTreeSet<(usize, GroupId)>,
    /// The group that last had a packet spared.
    spared: Option<GroupId>,
    clock: u64,
    tickets: u64,
    /// How many bytes step 2 has sent beyond its share.
    urgent_lead: usize,
}

#[derive(Debug)]
struct Slot {
    lane: Lane,
    /// When its oldest packet starts, on `Backlog::clock`.
    start: u64,
    /// Its place in the line for step 2.
    ticket: u64,
}

impl Backlog {
    pub(super) fn is_empty(&self) -> bool {
        self.batch.is_empty() && self.lanes.is_empty()
    }

    /// Whether there is something to write, and room for more in the same write.
    pub(super) fn is_filling(&self) -> bool {
        !self.batch.is_empty() && self.lanes.is_empty()
    }

    /// Adds `packet`, and then drops packets until at most `capacity` bytes wait. Returns the last
    /// group that lost one.
    pub(super) fn push(&mut self, packet: Packet, capacity: usize) -> Option<GroupId> {
        let size = packet.size();
        if self.lanes.is_empty() && self.batch_bytes + size <= BATCH_BYTES {
            self.batch_bytes += size;
            self.batch.push(packet);
            return None;
        }
        self.edit(packet.group, |slot| slot.lane.push(packet));
        let mut loser = None;
        while self.batch_bytes + self.lane_bytes > capacity
            && let Some(group) = self.greediest(capacity)
        {
            if !self.spare(group, capacity) {
                self.edit(group, |slot| slot.lane.shed());
                loser = Some(group);
            }
        }
        loser
    }

    /// On a link that stays full, one packet that is larger than a group's share would be dropped
    /// each time that it was sent. So the largest such packet is kept, and not counted against its
    /// group. Returns whether `group` has now been given that place.
    fn spare(&mut self, group: GroupId, capacity: usize) -> bool {
        let holder = self.spared.and_then(|holder| Some((holder, self.lanes.get(&holder)?)));
        let held = holder.map_or(0, |(_, slot)| slot.lane.spared_bytes());
        let size = self.lanes[&group].lane.last_at_risk();
        if FIRST.contains(&group) || !size.is_some_and(|size| held < size && size <= capacity / 4) {
            return false;
        }
        if let Some((holder, _)) = holder {
            self.edit(holder, |slot| slot.lane.spare(false));
        }
        self.edit(group, |slot| slot.lane.spare(true));
        self.spared = Some(group);
        true
    }

    /// Among very many groups, a single beat could be the most that any holds. So those of `FIRST`
    /// are spared, up to a quarter of `capacity` each.
    fn greediest(&self, capacity: usize) -> Option<GroupId> {
        let held = |group| Some((self.lanes.get(&group)?.lane.bytes(), group));
        let first = FIRST.into_iter().filter_map(held).filter(|(bytes, _)| *bytes > capacity / 4);
        first.chain(self.by_bytes.last().copied()).max().map(|(_, group)| group)
    }

    /// Moves the packets for the next write into `into`, which is empty.
    pub(super) fn take(&mut self, into: &mut Vec<Packet>) {
        mem::swap(into, &mut self.batch);
        let mut bytes = mem::take(&mut self.batch_bytes);
        while bytes < BATCH_BYTES
            && let Some(packet) = self.pop()
        {
            bytes += packet.size();
            into.push(packet);
        }
    }

    fn pop(&mut self) -> Option<Packet> {
        if let Some(group) = FIRST.into_iter().find(|group| self.lanes.contains_key(group)) {
            return self.edit(group, |Slot { lane, .. }| lane.pop_urgent().or_else(|| lane.pop()));
        }
        let next = self.by_finish.first().copied();
        let size = next.and_then(|(_, group)| self.lanes[&group].lane.next_ordinary());
        let share = size.map(|size| URGENT_WEIGHT * size);
        if share.is_none_or(|share| self.urgent_lead < URGENT_BURST_BYTES + share)
            && let Some(&(_, group)) = self.by_ticket.first()
        {
            let ticket = self.draw_ticket();
            let packet = self.edit(group, |slot| {
                slot.ticket = ticket;
                slot.lane.pop_urgent()
            })?;
            self.urgent_lead = if next.is_some() { self.urgent_lead + packet.size() } else { 0 };
            return Some(packet);
        }
        let (finish, next) = next?;
        self.urgent_lead = self.urgent_lead.saturating_sub(share?);
        self.clock = self.clock.max(finish);
        self.edit(next, |slot| {
            slot.start = finish;
            slot.lane.pop()
        })
    }

    fn draw_ticket(&mut self) -> u64 {
        self.tickets += 1;
        self.tickets
    }

    /// Changes the lane of `group`, and keeps the indexes in step. An empty lane is forgotten.
    fn edit<T>(&mut self, group: GroupId, change: impl FnOnce(&mut Slot) -> T) -> T {
        let (start, ticket) = (self.clock, self.draw_ticket());
        let slot = self.lanes.entry(group).or_insert(Slot { lane: Lane::default(), start, ticket });
        // A lane that joins a line joins it at the end.
        if slot.lane.next_ordinary().is_none() {
            slot.start = start;
        }
        if !slot.lane.is_urgent() {
            slot.ticket = ticket;
        }
        let (old, held) = (slot.keys(group), slot.lane.bytes());
        let outcome = change(slot);
        let new = slot.keys(group);
        self.lane_bytes = self.lane_bytes - held + slot.lane.bytes();
        if slot.lane.is_empty() {
            self.lanes.remove(&group);
        }
        reindex(&mut self.by_ticket, group, old.ticket, new.ticket);
        reindex(&mut self.by_finish, group, old.finish, new.finish);
        reindex(&mut self.by_bytes, group, old.bytes, new.bytes);
        outcome
    }
}

/// Where a lane stands in each index, if it is in that one.
#[derive(Default)]
struct Keys {
    ticket: Option<u64>,
    finish: Option<u64>,
    bytes: Option<usize>,
}

impl Slot {
    fn keys(&self, group: GroupId) -> Keys {
        if self.lane.is_empty() || FIRST.contains(&group) {
            return Keys::default();
        }
        Keys {
            ticket: self.lane.is_urgent().then_some(self.ticket),
            finish: self.lane.next_ordinary().map(|size| self.start + size as u64),
            bytes: Some(self.lane.bytes() - self.lane.spared_bytes()).filter(|bytes| *bytes > 0),
        }
    }
}

fn reindex<K: Ord>(
    index: &mut BTreeSet<(K, GroupId)>,
    group: GroupId,
    old: Option<K>,
    new: Option<K>,
) {
    if old != new {
        if let Some(old) = old {
            index.remove(&(old, group));
        }
        index.extend(new.map(|new| (new, group)));
    }
}

#[cfg(test)]
mod tests;
