//! Seeded runs under random faults. The harness checks safety after every call; this module makes
//! the faults, lifts them, and expects progress.
//!
//! `RAFT_SEEDS=1000..2000 cargo test -p raft-actor-proto random` picks other seeds.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hasher};
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;

use crate::harness::*;

const STEPS: usize = 4000;
const HOSTS: u64 = 5;

/// Paths that a slice of seeds must reach, or its passing would prove little.
const RARE: [&str; 19] = [
    "crash that loses a write",
    "crash that lands a write",
    "overwritten tail",
    "snapshot installed",
    "compaction",
    "fetch",
    "stale fetch",
    "joint membership",
    "joint membership left by hand",
    "member removed",
    "incarnation replaced",
    "leader demoted",
    "transfer ballot",
    "read from a lease",
    "read on a follower",
    "forward committed",
    "proposal lost",
    "proposal refused as full",
    "full window",
];

type Counts = BTreeMap<&'static str, usize>;

pub(crate) fn seeds(default: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("RAFT_SEEDS") else { return default };
    let parse = |(from, to): (&str, &str)| Some(from.parse().ok()?..to.parse().ok()?);
    text.split_once("..").and_then(parse).expect("RAFT_SEEDS looks like 100..200")
}

/// Names the seed if the test panics.
pub(crate) struct Seed(pub(crate) u64);

impl Drop for Seed {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("seed {0} failed; replay it with RAFT_SEEDS={0}..{1}", self.0, self.0 + 1);
        }
    }
}

pub(crate) fn pick<T>(rng: &mut Rng, items: impl IntoIterator<Item = T>) -> T {
    let mut items: Vec<T> = items.into_iter().collect();
    items.swap_remove(rng.usize(..items.len()))
}

pub(crate) fn random_config(rng: &mut Rng) -> Config {
    config(|c| {
        c.election_timeout = HEARTBEAT * pick(rng, [3, 5, 10]);
        c.disk_stall_timeout = pick(rng, [HEARTBEAT * 3, TIMEOUT * 3]);
        c.pre_vote = rng.u8(..4) > 0;
        c.check_quorum = rng.u8(..4) > 0;
        c.lease_reads = c.check_quorum && rng.bool();
        c.forward_proposals = rng.u8(..8) > 0;
        c.eager_commit = rng.bool();
        c.max_append_bytes = pick(rng, [1, 250, 1 << 20]);
        c.max_inflight_messages = pick(rng, [1, 3, 256]);
        c.max_inflight_bytes = pick(rng, [1, 400, 1 << 20]);
        c.max_uncommitted_bytes = pick(rng, [1, 600, 1 << 20]);
        c.max_unapplied_bytes = pick(rng, [1, 300, 1 << 20]);
        c.max_cached_bytes = pick(rng, [0, 300, 1 << 20]);
    })
}

type Action = fn(&mut World, NodeId);

struct World {
    cluster: Cluster,
    rng: Rng,
    /// Each action as many times as its weight.
    actions: Vec<Action>,
    /// Messages that are held up for a long time.
    delayed: Vec<Envelope>,
    /// Fetches that have been read from the store, and are not yet answered.
    answers: Vec<(NodeId, Fetch, Vec<Entry>)>,
    /// A node whose timers do not fire.
    paused: Option<NodeId>,
    /// A node whose slow writes do not finish at all.
    hung: Option<NodeId>,
    forwarded: Vec<Bytes>,
    counts: Counts,
}

impl World {
    fn new(seed: u64) -> World {
        let mut rng = Rng::with_seed(seed);
        let size = rng.u64(1..=HOSTS);
        let mut cluster = Cluster::founded(size, random_config(&mut rng), rng.u64(..));
        (size + 1..=HOSTS).for_each(|id| cluster.add_host(NodeId(id)));
        for host in cluster.hosts.values_mut() {
            host.clock_rate = rng.u32(1000..1100);
            (host.slow_writes, host.slow_fetches) = (rng.bool(), rng.bool());
        }
        // Each seed leaves some faults out and makes others common.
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
        let repeat = |(action, weights)| std::iter::repeat_n(action, pick(&mut rng, weights));
        let actions = weighted.into_iter().flat_map(repeat).collect();
        let (delayed, answers, paused, hung, forwarded, counts) = Default::default();
        World { cluster, rng, actions, delayed, answers, paused, hung, forwarded, counts }
    }

    fn note(&mut self, event: &'static str, times: impl Into<usize>) {
        *self.counts.entry(event).or_default() += times.into();
    }

    fn step(&mut self) {
        let up = self.cluster.up();
        if up.is_empty() {
            return self.cluster.restart(NodeId(self.rng.u64(1..=HOSTS)));
        }
        let id = pick(&mut self.rng, up);
        self.actions[self.rng.usize(..self.actions.len())](self, id);
        self.maybe_drive(id);
    }

    /// A real driver feeds a node several inputs before it collects the work.
    fn maybe_drive(&mut self, id: NodeId) {
        if self.rng.u8(..4) > 0 {
            self.cluster.drive(id);
        }
    }

    fn leader_or(&mut self, id: NodeId) -> NodeId {
        self.cluster.leader().filter(|_| self.rng.u8(..4) > 0).unwrap_or(id)
    }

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
                self.cluster.call(id, |node, now| node.tick(now));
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
                _ => Change::Promote(who.id),
            });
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

    fn transfer(&mut self, id: NodeId) {
        let (id, to) = (self.leader_or(id), NodeId(self.rng.u64(1..=HOSTS)));
        let to = pick(&mut self.rng, [None, Some(to), self.hung]);
        let _ = self.cluster.call(id, |node, _| node.transfer_leadership(to));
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

    fn lift_faults(&mut self) {
        let cluster = &mut self.cluster;
        cluster.heal();
        cluster.wire.extend(self.delayed.drain(..));
        for (id, fetch, entries) in self.answers.drain(..) {
            cluster.call(id, |node, _| node.fetched(fetch, entries));
        }
        for id in (1..=HOSTS).map(NodeId) {
            let host = &mut cluster[id];
            (host.slow_writes, host.slow_fetches, host.slow_apply) = (false, false, false);
            if host.node.is_none() {
                cluster.restart(id);
            }
        }
    }

    /// Within a bound there is a leader, a new command reaches every member, every read is
    /// confirmed, and every counter returns to zero.
    fn expect_progress(&mut self) {
        let cluster = &mut self.cluster;
        let deadline = cluster.now + 60 * cluster.config.election_timeout;
        let mut last_words = None;
        loop {
            assert!(cluster.now < deadline, "no progress: {:#?}", statuses(cluster));
            cluster.run(HEARTBEAT / 2);
            let membership = cluster.oracle.membership_at(cluster.oracle.commit());
            // With neither PreVote nor CheckQuorum, a removed node disturbs the rest until stopped.
            if !cluster.config.pre_vote && !cluster.config.check_quorum {
                membership.retired().iter().for_each(|id| cluster[*id].crash());
            }
            let Some(leader) = cluster.leader() else { continue };
            if let Some(stale) = membership
                .members()
                .map(|(id, _)| cluster[id].me)
                .find(|me| !membership.contains(*me))
            {
                let _ = cluster.change(leader, &[Change::Replace(stale)]);
                continue;
            }
            let term = cluster.term(leader);
            let command = format!("last words of term {term}");
            if last_words != Some(term) {
                last_words = cluster.offer(leader, &command).ok().map(|proposed| proposed.term);
                continue;
            }
            let oracle = &cluster.oracle;
            if membership.members().all(|(id, _)| cluster[id].is_at_rest(oracle.commit())) {
                return assert!(oracle.is_committed(&command.into()));
            }
        }
    }

    fn run(&mut self) {
        (0..STEPS).for_each(|_| self.step());
        self.lift_faults();
        self.expect_progress();

        let oracle = &self.cluster.oracle;
        let total = |count: fn(&Host) -> usize| self.cluster.hosts.values().map(count).sum();
        let joint = |e: &&Entry| matches!(&e.payload, Payload::Membership(m) if m.is_joint());
        let events = [
            ("overwritten tail", total(|host| host.overwrites)),
            ("snapshot installed", total(|host| host.restores)),
            ("fetch", total(|host| host.fetched)),
            ("joint membership", oracle.committed.iter().filter(joint).count()),
            ("member removed", oracle.membership_at(oracle.commit()).retired().len()),
            ("forward committed", self.forwarded.iter().filter(|c| oracle.is_committed(c)).count()),
            ("proposal lost", oracle.proposed.keys().filter(|c| !oracle.is_committed(c)).count()),
        ];
        events.into_iter().for_each(|(event, times)| self.note(event, times));
    }
}

fn statuses(cluster: &Cluster) -> Vec<String> {
    cluster.up().into_iter().map(|id| format!("{id}: {:?}", cluster.status(id))).collect()
}

#[test]
fn safety_holds_under_faults_and_progress_follows_them() {
    let seeds = seeds(0..100);
    let mut counts = Counts::new();
    for seed in seeds.clone() {
        let _seed = Seed(seed);
        let mut world = World::new(seed);
        world.counts = counts;
        world.run();
        counts = world.counts;
    }
    println!("{counts:#?}");
    // The replay of a few seeds cannot be expected to reach everything.
    if seeds.count() >= 100 {
        for event in RARE {
            assert!(counts.get(event).is_some_and(|times| *times > 0), "never reached: {event}");
        }
    }
}

#[test]
fn the_same_inputs_give_the_same_outputs() {
    let trace = |seed| -> Vec<u64> {
        let mut world = World::new(seed);
        world.cluster.hosts.values_mut().for_each(|host| host.trace = Some(DefaultHasher::new()));
        world.run();
        world.cluster.hosts.values().flat_map(|host| &host.trace).map(Hasher::finish).collect()
    };
    let (first, second) = ([0, 1, 2].map(trace), [0, 1, 2].map(trace));
    assert_eq!(first, second);
    assert_ne!(first[0], first[1]);
}
