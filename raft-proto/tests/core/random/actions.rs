//! What can happen in one step of a random run. Each action is given a running node.

use std::time::Duration;

use fastrand::Rng;

use super::{HOSTS, World, pick};
use crate::harness::*;

pub(super) type Action = fn(&mut World, NodeId);

/// Each seed leaves some faults out and makes others common.
pub(super) fn draw(rng: &mut Rng) -> Vec<Action> {
    let weighted: [(Action, [usize; 3]); 17] = [
        (World::deliver_next, [150, 250, 350]),
        (World::deliver_any, [0, 30, 100]),
        (World::disturb_message, [0, 10, 40]),
        (World::tick, [40, 60, 100]),
        (World::finish_write, [20, 60, 100]),
        (World::fetch, [10, 40, 60]),
        (World::apply, [10, 20, 40]),
        (World::propose, [10, 40, 80]),
        (World::read, [5, 20, 40]),
        (World::compact, [0, 8, 25]),
        (World::reconfigure, [0, 20, 60]),
        (World::transfer, [0, 1, 6]),
        (World::crash_or_restart, [1, 3, 10]),
        (World::partition, [2, 4, 10]),
        (World::change_speed, [0, 4, 10]),
        (World::report, [0, 2, 6]),
        (World::replace_disk, [0, 2, 6]),
    ];
    let repeat = |(action, weights)| std::iter::repeat_n(action, pick(rng, weights));
    weighted.into_iter().flat_map(repeat).collect()
}

impl World {
    fn deliver_next(&mut self, _: NodeId) {
        for _ in 0..=self.cluster.wire.len() / 8 {
            let next = self.cluster.wire.pop_front();
            self.deliver(next);
        }
    }

    fn deliver_any(&mut self, _: NodeId) {
        let any = self.cluster.wire.remove(self.rng.usize(..=self.cluster.wire.len()));
        self.deliver(any);
    }

    fn deliver(&mut self, envelope: Option<Envelope>) {
        let Some(envelope) = envelope else { return };
        let transfer = kind!(Message::VoteRequest { ballot: Ballot::Transfer, .. });
        self.note("transfer ballot", transfer(&envelope));
        self.note("transfer request", kind!(Message::TransferRequest { .. })(&envelope));
        let follows = |node: &RawNode| node.soft_state().leader.is_some();
        let suspects = kind!(Message::VoteRequest { ballot: Ballot::PreVote, .. })(&envelope)
            && self.cluster.config.suspect_after.is_some()
            && self.cluster[envelope.from.id].node.as_ref().is_some_and(follows);
        self.note("pre-vote of a follower that suspects", suspects);
        let to = envelope.to.id;
        self.cluster.transmit(envelope, false);
        self.maybe_drive(to);
    }

    fn disturb_message(&mut self, _: NodeId) {
        let Some(envelope) = self.cluster.wire.pop_front() else { return };
        match self.rng.u8(..4) {
            0 => self.cluster.transmit(envelope, true),
            1 => self.delayed.push(envelope),
            2 => {
                self.delayed.push(envelope.clone());
                self.deliver(Some(envelope));
            }
            _ => {
                self.delayed.push(envelope);
                let late = self.delayed.swap_remove(self.rng.usize(..self.delayed.len()));
                self.deliver(Some(late));
            }
        }
    }

    fn tick(&mut self, _: NodeId) {
        self.cluster.now += Duration::from_millis(self.rng.u64(..40));
        for id in self.cluster.up() {
            if self.paused != Some(id) {
                let settled = self.rng.bool();
                if settled {
                    self.cluster.drive(id);
                }
                let idle = self.cluster.call(id, |node, now| {
                    let idle = settled && node.idle_until().is_some_and(|until| now < until);
                    node.tick(now);
                    assert!(!idle || node.ready().is_none(), "an idle node had work at a tick");
                    idle
                });
                self.note("idle tick", idle);
                self.maybe_drive(id);
            }
        }
    }

    fn finish_write(&mut self, _: NodeId) {
        let writes = |id: &NodeId| self.cluster[*id].write.is_some() && self.hung != Some(*id);
        let writing: Vec<_> = self.cluster.up().into_iter().filter(writes).collect();
        if let Some(id) = self.rng.choice(writing) {
            self.cluster.finish_write(id);
            self.maybe_drive(id);
        }
    }

    fn fetch(&mut self, id: NodeId) {
        if let Some(at) = self.answers.iter().position(|(owner, ..)| *owner == id) {
            let (_, fetch, entries) = self.answers.swap_remove(at);
            let compacted = fetch.range.start <= self.cluster.status(id).base.index;
            self.note("stale fetch", compacted);
            self.cluster.call(id, |node, _| node.fetched(fetch, entries));
        } else if let Some(fetch) = self.cluster[id].fetches.pop() {
            let entries = self.cluster[id].disk.read(&fetch);
            self.answers.push((id, fetch, entries));
        }
    }

    fn apply(&mut self, id: NodeId) {
        let index = Index(self.cluster[id].handed.0.saturating_sub(self.rng.u64(..3)));
        self.cluster.call(id, |node, _| node.report_applied(index));
    }

    fn propose(&mut self, id: NodeId) {
        let id = if self.rng.bool() { self.leader_or(id) } else { id };
        let command = format!("{:01$}", self.cluster.oracle.proposed.len(), self.rng.usize(1..99));
        let (before, limits) = (self.cluster.status(id), self.cluster.config.clone());
        match self.cluster.offer(id, &command) {
            Ok(Proposed { index: None, .. }) => self.forwarded.push(command.into()),
            Ok(_) => assert!(before.uncommitted_bytes < limits.max_uncommitted_bytes),
            Err(refusal) => self.note("proposal refused as full", refusal == Refusal::Full),
        }
        let full = |peer: &PeerStatus| peer.inflight_messages == limits.max_inflight_messages;
        self.note("full window", before.peers.values().any(full));
    }

    fn read(&mut self, id: NodeId) {
        let confirm = pick(&mut self.rng, [Confirm::Quorum, Confirm::Lease, Confirm::Lease]);
        let read = self.cluster.begin_read(id, confirm);
        self.cluster.drive(id);
        let at_once = self.cluster.answer(id, read).is_some();
        self.note("read from a lease", at_once && self.cluster.voters(id).len() > 1);
        let follows = self.cluster.role(id) == Role::Follower;
        self.note("read on a follower", follows && !self.cluster[id].confirmed.is_empty());
    }

    fn compact(&mut self, id: NodeId) {
        let done = self.cluster.try_compact(id, pick(&mut self.rng, [0, 0, 2, 10])).is_ok();
        self.note("compaction", done);
    }

    fn reconfigure(&mut self, id: NodeId) {
        let id = self.leader_or(id);
        let membership = self.cluster.node(id).membership().clone();
        let mut changes = Vec::new();
        for _ in 0..self.rng.u8(1..=3) {
            let who = self.cluster[NodeId(self.rng.u64(1..=HOSTS))].me;
            changes.push(match self.rng.u8(..12) {
                0 => Change::StayJoint,
                _ if membership.member(who.id).is_none() => {
                    Change::AddLearner(who, address(who.id))
                }
                _ if membership.is_voter(who.id) => Change::Demote(who.id),
                _ if !membership.contains(who) => Change::Replace(who),
                1 | 2 => Change::Remove(who.id),
                3 => Change::set_priority(who.id, self.rng.u32(..3)),
                _ => Change::Promote(who.id),
            });
            if let Some(Change::AddLearner(..) | Change::Replace(_)) = changes.last() {
                changes.push(Change::set_witness(who.id, who.id == E));
            }
        }
        if membership.is_joint() {
            changes = vec![Change::LeaveJoint];
        }
        let taken = self.cluster.call(id, |node, _| node.propose_conf_change(&changes)).is_ok();
        self.note("joint membership left by hand", taken && membership.is_joint());
        let replaces = changes.iter().any(|change| matches!(change, Change::Replace(_)));
        self.note("incarnation replaced", taken && replaces);
        let leads = self.cluster.role(id) == Role::Leader;
        self.note("leader demoted", leads && !membership.is_voter(id));
    }

    /// Wipes a node that no membership, in force or on its way, gives a vote. Losing a voter's
    /// disk is safe too, but could cost the quorum that the end of the run needs.
    fn replace_disk(&mut self, id: NodeId) {
        let Some(leader) = self.cluster.leader().filter(|leader| *leader != id) else { return };
        let status = self.cluster.status(leader);
        let later = |host: &Host| host.disk.hard_state.term > status.soft_state.term;
        if status.settled
            && !status.membership.is_voter(id)
            && !self.cluster.hosts.values().any(later)
        {
            self.answers.retain(|(owner, ..)| *owner != id);
            self.cluster.wipe(id);
        }
    }

    fn transfer(&mut self, asker: NodeId) {
        let (id, to) = (self.leader_or(asker), NodeId(self.rng.u64(1..=HOSTS)));
        let to = pick(&mut self.rng, [None, Some(to), self.hung]);
        match to.filter(|_| self.rng.bool()) {
            Some(to) => drop(self.cluster.call(asker, |node, _| node.request_transfer(to))),
            None => drop(self.cluster.call(id, |node, _| node.transfer_leadership(to))),
        }
    }

    fn crash_or_restart(&mut self, id: NodeId) {
        let down = self.cluster.hosts.values().find(|host| host.node.is_none());
        if let Some(down) = down.map(|host| host.me.id).filter(|_| self.rng.u8(..4) > 0) {
            return self.cluster.restart(down);
        }
        if let Some(write) = self.cluster[id].write.take() {
            if self.rng.bool() {
                self.cluster[id].disk.store(&write);
                self.note("crash that lands a write", true);
            } else {
                self.note("crash that loses a write", true);
            }
        }
        self.answers.retain(|(owner, ..)| *owner != id);
        self.cluster[id].crash();
        if self.rng.bool() {
            self.cluster.restart(id);
        }
    }

    fn partition(&mut self, id: NodeId) {
        let (id, other) = (self.leader_or(id), NodeId(self.rng.u64(1..=HOSTS)));
        match self.rng.u8(..7) {
            0 => {
                self.cluster.heal();
                self.cluster.isolate(id);
            }
            1 => self.cluster.cut(id, other),
            2 => self.cluster.cuts.extend([pick(&mut self.rng, [(id, other), (other, id)])]),
            3 | 4 => {
                self.cluster.heal();
                let (left, right): (Vec<_>, Vec<_>) =
                    (1..=HOSTS).map(NodeId).partition(|_| self.rng.bool());
                for one in left {
                    right.iter().for_each(|other| self.cluster.cut(one, *other));
                }
            }
            _ => self.cluster.heal(),
        }
    }

    fn change_speed(&mut self, id: NodeId) {
        let host = &mut self.cluster[id];
        (host.slow_writes, host.slow_apply) = (self.rng.bool(), self.rng.bool());
        host.slow_fetches = self.rng.bool();
        self.paused = (self.rng.u8(..4) == 0).then_some(id);
        self.hung = (self.rng.u8(..3) == 0).then_some(id);
    }

    /// The reports are as often wrong as right.
    fn report(&mut self, id: NodeId) {
        let (peer, what) = (self.leader_or(id), self.rng.u8(..3));
        self.cluster.call(id, |node, now| match what {
            0 => node.report_down(now, peer),
            1 => drop(node.campaign()),
            _ => (1..=HOSTS).for_each(|peer| node.report_unreachable(NodeId(peer))),
        });
    }
}
