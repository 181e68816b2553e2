//! A fault that lasts until the cluster has shown that it works in spite of it.
//!
//! Every link gets a fixed state and some hosts stay down, while all other faults rest. If a
//! majority could still work, it must. Each node that does not serve must say why.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::future::join_all;
use raft_actor::Node;

use super::links::isolate_full_followers;
use crate::sim::fleet::{Fleet, Workload, is_at_witness_limit};
use crate::sim::plan::faults::{MAX_FAULT_TIME, Stop};
use crate::sim::tally::Counter;
use crate::sim::util::{Check, HostSet, ensure, hosts_in, lock, sleep};
use crate::sim::world::network::{Cut, Effect, SMALL_WRITE_BYTES};
use crate::sim::world::{Phase, World};

const SMALL: Effect = Effect::Limit(SMALL_WRITE_BYTES);

/// What a link's state is drawn from.
const MIXES: [&[Option<Effect>]; 7] = [
    &[None],
    &[None, Some(Effect::Drop)],
    &[None, Some(Effect::Drop)],
    &[Some(Effect::Drop)],
    &[None, Some(SMALL)],
    &[Some(SMALL)],
    &[None, Some(Effect::Drop), Some(SMALL), Some(Effect::Limit(0))],
];

/// What is wrong with the cluster for as long as the fault lasts.
struct Topology {
    up: HostSet,
    /// One for each link that is not sound.
    cuts: Vec<Cut>,
}

impl Topology {
    /// Mostly leaves some majority without `victim` connected, since otherwise little is promised.
    fn draw(world: &World, hosts: HostSet, voters: HostSet, victim: u64) -> Topology {
        let mut spared: HostSet = 0;
        let mut others: Vec<_> = hosts_in(voters & !(1 << victim)).collect();
        if !world.one_in(6) {
            while spared.count_ones() * 2 <= voters.count_ones() && !others.is_empty() {
                spared |= 1 << others.swap_remove(world.draw(..others.len() as u64) as usize);
            }
            if spared.count_ones() * 2 <= voters.count_ones() && !world.one_in(3) {
                spared = voters;
            }
        }
        // The links from the other hosts and those to them have a mix of faults each.
        let outward = world.pick(&MIXES).unwrap_or_default();
        let inward = world.pick(&MIXES).filter(|_| !world.one_in(3));
        let mut topology = Topology { up: hosts, cuts: Vec::new() };
        for one in hosts_in(hosts & !spared) {
            if world.one_in(if outward == [None] { 2 } else { 8 }) {
                topology.up &= !(1 << one);
            }
            for other in hosts_in(hosts).filter(|other| *other < one || spared >> other & 1 == 1) {
                let there = world.pick(outward).flatten();
                let back = inward.map_or(there, |mix| world.pick(mix).flatten());
                for (from, to, effect) in [(one, other, there), (other, one, back)] {
                    let cut =
                        |effect| Cut { from: 1 << from, to: 1 << to, until: u64::MAX, effect };
                    topology.cuts.extend(effect.map(cut));
                }
            }
        }
        topology
    }

    fn link(&self, from: u64, to: u64) -> Option<Effect> {
        self.cuts.iter().find(|cut| cut.covers(from, to)).map(|cut| cut.effect)
    }

    fn connects(&self, group: HostSet) -> bool {
        self.cuts.iter().all(|cut| cut.from & group == 0 || cut.to & group == 0)
    }

    /// The hosts that are up, and have sound links to and from `host`.
    fn linked_with(&self, host: u64) -> HostSet {
        let linked = hosts_in(self.up).filter(|other| self.connects(1 << host | 1 << other));
        linked.fold(0, |set, other| set | 1 << other)
    }

    fn reaches(&self, from: HostSet, to: HostSet) -> bool {
        hosts_in(from).any(|from| hosts_in(to).any(|to| self.link(from, to) != Some(Effect::Drop)))
    }

    /// Some hosts that are up, have sound links between all of them, and are a quorum.
    fn working_majority(&self, world: &World) -> Option<HostSet> {
        let oracle = lock(&world.oracle);
        let voters = oracle.possible_voters() & self.up;
        let subsets = std::iter::successors(Some(voters), |set| Some(set.checked_sub(1)? & voters));
        // Without a pre-vote, a voter that hears no leader deposes every one that it reaches.
        let is_undisturbed = |group: HostSet| {
            world.plan.config.raft.pre_vote || !self.reaches(voters & !group, group)
        };
        subsets
            .filter(|group| self.connects(*group) && is_undisturbed(*group))
            .find(|group| oracle.could_work(*group))
    }
}

pub(super) async fn run<W: Workload>(fleet: Arc<Fleet<W>>, victim: u64) {
    let world = &fleet.world;
    if !fleet.begin_episode(Phase::Lasting) {
        return;
    }
    let hosts = fleet.hosts().iter().fold(0, |set, host| set | 1 << host.number);
    let voters = lock(&world.oracle).possible_voters() & hosts;
    let leader = lock(&world.oracle).leader().filter(|_| world.one_in(2));
    hold(&fleet, hosts, Topology::draw(world, hosts, voters, leader.unwrap_or(victim))).await;
}

/// The leader goes on with as few full voters as it can, and is then lost. The others return, and
/// only a witness may have what they lack.
pub(super) async fn rely_on_witness<W: Workload>(fleet: Arc<Fleet<W>>) -> Option<()> {
    let world = &fleet.world;
    let leader = lock(&world.oracle).leader()?;
    isolate_full_followers(world, leader)?;
    for _ in 0..world.draw(1..8) {
        world.begin_burst(leader);
        sleep(300).await;
    }
    if world.one_in(2) && !world.is_calm() {
        fleet.host(leader).stop(Stop::Wipe, 10);
        sleep(1).await;
    }
    fleet.begin_episode(Phase::Lasting).then_some(())?;
    let hosts = fleet.hosts().iter().fold(0, |set, host| set | 1 << host.number);
    hold(&fleet, hosts, Topology { up: hosts & !(1 << leader), cuts: Vec::new() }).await;
    Some(())
}

/// Keeps `hosts` in this topology until they have shown what is due, and then ends the episode.
async fn hold<W: Workload>(fleet: &Fleet<W>, hosts: HostSet, topology: Topology) {
    let world = &fleet.world;
    tracing::info!("a lasting fault begins, with hosts {:b} down", hosts & !topology.up);
    topology.cuts.iter().for_each(|cut| lock(&world.net).cut(*cut));
    world.state().held_down = hosts & !topology.up;
    for host in hosts_in(hosts & !topology.up) {
        fleet.host(host).stop(if world.one_in(2) { Stop::Kill } else { Stop::PowerLoss }, 0);
    }

    // Clients leave writes of all sizes stuck wherever they can be. Then only probes are sent.
    sleep(world.draw(..MAX_FAULT_TIME / 2)).await;
    world.state().phase = Phase::Probing;
    let bound = world.plan.recovery_time();
    let (deadline, mut results) = (world.now() + bound, ProbeResults::default());
    while let Err(reason) = results.probe(fleet, &topology).await {
        if world.now() > deadline {
            fleet.log_statuses();
            return world.fail(format!("{reason}, {bound} ms into a lasting fault"));
        }
        sleep(100).await;
    }
    tracing::info!("the lasting fault ends");
    world.end_episode();
}

/// What the nodes have shown since the probing began.
#[derive(Default)]
struct ProbeResults {
    served: BTreeSet<u64>,
    explained: BTreeSet<u64>,
}

impl ProbeResults {
    /// Tries each node that has yet to show what is due from it.
    async fn probe<W: Workload>(&mut self, fleet: &Fleet<W>, topology: &Topology) -> Check {
        let world = &fleet.world;
        let due = must_serve(fleet, topology);
        let full = hosts_in(topology.up).filter(|host| !world.is_witness(*host));
        let nodes = full.filter_map(|host| fleet.node(host));
        let mut open: Vec<Node<_>> = nodes.filter(|it| !self.served.contains(&it.id().0)).collect();
        let explaining = open.iter().filter(|node| node.status().waiting.is_some());
        self.explained.extend(explaining.map(|node| node.id().0));
        open.retain(|node| due >> node.id().0 & 1 == 1 || !self.explained.contains(&node.id().0));
        let broken = !topology.linked_with(lock(&world.oracle).leader().unwrap_or(0));
        let probe =
            async |node| fleet.probe(node).await || is_at_witness_limit(world, node, broken).await;
        for (node, serves) in open.iter().zip(join_all(open.iter().map(&probe)).await) {
            if serves {
                self.served.insert(node.id().0);
            } else if node.status().waiting.is_some() {
                self.explained.insert(node.id().0);
            }
        }

        let majority = topology.working_majority(world);
        if let Some(group) = majority.map(|group| Vec::from_iter(hosts_in(group))) {
            let due = must_serve(fleet, topology);
            ensure!(due != 0, "progress: nodes {group:?} are a connected majority with no leader");
            let idle: Vec<_> = hosts_in(due).filter(|host| !self.served.contains(host)).collect();
            ensure!(
                idle.is_empty(),
                "progress: nodes {group:?} are a connected majority, and nodes {idle:?} do not serve"
            );
        }
        let is_mute = |host: &u64| !self.served.contains(host) && !self.explained.contains(host);
        let mute: Vec<_> = open.iter().map(|node| node.id().0).filter(is_mute).collect();
        ensure!(mute.is_empty(), "waiting says why: nodes {mute:?} neither serve nor say why");
        world.count(if majority.is_some() {
            Counter::LastingProgress
        } else {
            Counter::LastingOutage
        });
        Ok(())
    }
}

/// If a majority could work: a full leader, and each full member that hears it and can send it a probe.
fn must_serve<W: Workload>(fleet: &Fleet<W>, topology: &Topology) -> HostSet {
    let world = &fleet.world;
    if topology.working_majority(world).is_none() {
        return 0;
    }
    let oracle = lock(&world.oracle);
    let is_full = |host: &u64| !world.is_witness(*host);
    let leads = |host: &u64| {
        is_full(host) && fleet.node(*host).is_some_and(|it| it.status().leader == Some(it.id()))
    };
    let (Some(leader), Some(membership)) = (oracle.leader().filter(leads), oracle.membership())
    else {
        return 0;
    };
    let is_linked = |host: u64| {
        let back = topology.link(host, leader);
        topology.link(leader, host).is_none()
            && (back.is_none() || (back == Some(SMALL) && W::SMALL_PROBES))
    };
    let intact = membership.replicas().filter(|it| !oracle.lost.contains(it)).map(|it| it.id.0);
    intact
        .filter(|host| is_full(host) && is_linked(*host))
        .fold(1 << leader, |set, host| set | 1 << host)
        & topology.up
}
