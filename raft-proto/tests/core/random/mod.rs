//! Seeded runs under random faults. The harness checks safety after every call; this module makes
//! the faults, lifts them, and expects progress.
//!
//! `RAFT_SEEDS=1000..2000 cargo test -p raft-actor-proto random` picks other seeds.

mod actions;

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hasher};
use std::ops::Range;

use bytes::Bytes;
use fastrand::Rng;

use crate::harness::*;

const STEPS: usize = 4000;
const HOSTS: u64 = 5;

/// Paths that a slice of seeds must reach, or its passing would prove little.
const RARE: [&str; 24] = [
    "idle tick",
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
    "read on a deposed leader",
    "forward committed",
    "proposal lost",
    "proposal refused as full",
    "full window",
    "pre-vote of a follower that suspects",
    "transfer request",
    "witness leads",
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
        c.suspect_after = (c.pre_vote && !c.lease_reads && rng.bool()).then_some(HEARTBEAT * 2);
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

struct World {
    cluster: Cluster,
    rng: Rng,
    /// Each action as many times as its weight.
    actions: Vec<actions::Action>,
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
        let actions = actions::draw(&mut rng);
        World {
            cluster,
            rng,
            actions,
            delayed: Vec::new(),
            answers: Vec::new(),
            paused: None,
            hung: None,
            forwarded: Vec::new(),
            counts: Counts::new(),
        }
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
        self.read_on_deposed_leaders();
    }

    /// A lease that outlives its leader does so only briefly, and a random read would miss it.
    fn read_on_deposed_leaders(&mut self) {
        let latest = self.cluster.oracle.committed.last().map(|entry| entry.id.term);
        for id in self.cluster.up() {
            let state = self.cluster.node(id).soft_state();
            let is_witness = self.cluster.node(id).membership().is_witness(id);
            self.note("witness leads", is_witness && state.role == Role::Leader);
            if state.role == Role::Leader
                && Some(state.term) < latest
                && self.cluster[id].reads.is_empty()
            {
                self.cluster.begin_read(id, Confirm::Lease);
                self.cluster.drive(id);
                self.note("read on a deposed leader", true);
            }
        }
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
                let replace =
                    [Change::Replace(stale), Change::set_witness(stale.id, stale.id == E)];
                let changes =
                    if membership.is_joint() { &[Change::LeaveJoint][..] } else { &replace };
                let _ = cluster.change(leader, changes);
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
