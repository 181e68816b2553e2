//! Chooses the hosts of a new group, and plans the moves that keep every host at its share.
//!
//! A new group goes where a *rendezvous hash* says: each host gets a score from its id and the
//! group's, and the highest win. That needs no agreement between hosts that create groups at the same
//! time, and is even enough for many groups. The plan then goes by counts, so it evens out a few
//! groups too, and leaves alone what is nearly even.
//!
//! A group's hosts are in order. The first that is up should lead, so reordering them moves a leader.

use std::collections::{BTreeMap, BTreeSet};

use raft_proto::{GroupId, NodeId};

use super::beats::Presence;
use super::directory::{Command, Directory, Record};
use super::ranks::Ranks;
use crate::HostConfig;

/// Hosts may differ by this fraction of their share, and by one in any case.
const TOLERANCE: usize = 20;
/// The most groups whose order one plan changes.
const MAX_REORDERS: usize = 512;

/// The members of the directory.
pub(super) type Hosts = BTreeMap<NodeId, Presence>;

/// Mixes the two ids. This is the finalizer of SplitMix64.
fn score(group: GroupId, host: NodeId) -> u64 {
    let mix = |mut bits: u64| {
        bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        bits ^ (bits >> 31)
    };
    mix(mix(group.0.wrapping_add(0x9e37_79b9_7f4a_7c15)) ^ host.0)
}

/// The hosts for a new group. One that is full or down is chosen only for lack of others.
pub(super) fn choose(
    group: GroupId,
    directory: &Directory,
    hosts: &Hosts,
    ranks: &Ranks,
    config: &HostConfig,
) -> Vec<NodeId> {
    let mut chosen = Vec::from_iter(hosts.keys().copied().filter(|id| !directory.is_draining(*id)));
    let is_full = |id| directory.load(id) >= config.max_replicas;
    chosen.sort_by_key(|id| (is_full(*id), hosts[id] < Presence::New, !score(group, *id)));
    let mut chosen = ranks.pick(chosen, config.replicas);
    // A host that is down keeps its place, and so leads its share once it is back.
    chosen.sort_by_key(|id| (ranks.of(*id), !score(group, *id)));
    chosen
}

/// The next changes to make. Each takes effect only if its group has not changed meanwhile. The moves
/// that are `overdue` may never end, so they do not count towards `max_moves`.
pub(super) fn plan(
    directory: &Directory,
    hosts: &Hosts,
    ranks: &Ranks,
    config: &HostConfig,
    overdue: &BTreeSet<GroupId>,
) -> Vec<Command> {
    let loads = hosts.keys().map(|id| (*id, directory.load(*id))).collect();
    let mut plan =
        Plan { directory, hosts, ranks, config, loads, moves: 0, changes: BTreeMap::new() };
    // A group with no quorum cannot move, and must not hold up those that can.
    let has_quorum = |(_, record): &(GroupId, &Record)| {
        let up = record.hosts.iter().filter(|id| presence(hosts, **id).is_up());
        up.count() * 2 > record.hosts.len() && !record.awaits_import()
    };
    let groups = directory.groups().filter(has_quorum);
    plan.moves = groups
        .clone()
        .filter(|(group, it)| it.moving.is_some() && !overdue.contains(group))
        .count();
    groups.clone().for_each(|(group, record)| plan.mend(group, record));
    if config.balance {
        let free = groups.filter(|(_, it)| it.replicas.is_some() && it.moving.is_none());
        free.clone().for_each(|(group, record)| plan.spread_replicas(group, record));
        plan.rank_leaders(free.clone());
        plan.spread_leaders(free);
    }
    let limit = config.max_replicas;
    let command = |(group, to)| {
        let &Record { revision, replicas, .. } = &**directory.get(group)?;
        Some(Command::Place { group, revision, to, replicas, limit })
    };
    plan.changes.into_iter().filter_map(command).collect()
}

fn presence(hosts: &Hosts, id: NodeId) -> Presence {
    hosts.get(&id).copied().unwrap_or(Presence::Gone)
}

/// By how much two of these counts may differ.
fn tolerance(counts: &BTreeMap<NodeId, usize>) -> usize {
    (counts.values().sum::<usize>() / counts.len().max(1) / TOLERANCE).max(1)
}

struct Plan<'a> {
    directory: &'a Directory,
    hosts: &'a Hosts,
    ranks: &'a Ranks,
    config: &'a HostConfig,
    /// How many replicas each host will have.
    loads: BTreeMap<NodeId, usize>,
    /// How many groups will be moving.
    moves: usize,
    changes: BTreeMap<GroupId, Vec<NodeId>>,
}

impl Plan<'_> {
    /// The emptiest host that could take the group's replica from `old`, or with none, one more.
    fn emptiest(
        &self,
        record: &Record,
        old: Option<NodeId>,
        least: Presence,
    ) -> Option<(usize, NodeId)> {
        let taken = record.target();
        let staying = Vec::from_iter(taken.iter().copied().filter(|id| Some(*id) != old));
        let replicas = record.replicas.unwrap_or(taken.len());
        let is_open = |&(load, id): &(usize, NodeId)| {
            !taken.contains(&id)
                && self.ranks.admits_beside(id, &staying, replicas)
                && presence(self.hosts, id) >= least
                && !self.directory.is_draining(id)
                && load < self.config.max_replicas
        };
        self.loads.iter().map(|(id, load)| (*load, *id)).filter(is_open).min()
    }

    /// Puts host `new` in the place of `old`, or with none, at the end. Witnesses go last.
    fn replace(&mut self, group: GroupId, record: &Record, old: Option<NodeId>, new: NodeId) {
        let mut to = record.target().to_vec();
        match to.iter_mut().find(|id| Some(**id) == old) {
            Some(place) => *place = new,
            None => to.push(new),
        }
        // The first host should lead, and nothing else reorders a group that is pinned.
        to.sort_by_key(|id| self.ranks.is_witness(*id));
        if let Some(load) = old.and_then(|old| self.loads.get_mut(&old)) {
            *load -= 1;
        }
        *self.loads.entry(new).or_default() += 1;
        self.moves += usize::from(record.moving.is_none());
        self.changes.insert(group, to);
    }

    /// Takes a group off a host that is leaving, gone or one witness too many, or gives it a replica
    /// that it lacks.
    fn mend(&mut self, group: GroupId, record: &Record) {
        let target = record.target();
        let must_go = |id: &NodeId| {
            let has_left = self.directory.is_draining(*id) || !self.hosts.contains_key(id);
            has_left || (record.replicas.is_some() && presence(self.hosts, *id) == Presence::Gone)
        };
        // A host that was wiped may have come back as a witness.
        let is_surplus = |(at, id): &(usize, &NodeId)| {
            record.replicas.is_some_and(|it| !self.ranks.admits(**id, &target[..*at], it))
        };
        let surplus = || target.iter().enumerate().find(is_surplus).map(|(_, id)| *id);
        let old = target.iter().copied().find(must_go).or_else(surplus);
        let lacks = record.moving.is_none() && record.replicas.is_some_and(|it| target.len() < it);
        if !(old.is_some() || lacks)
            || (record.moving.is_none() && self.moves >= self.config.max_moves)
        {
            return;
        }
        if let Some((_, new)) = self.emptiest(record, old, Presence::New) {
            self.replace(group, record, old, new);
        }
    }

    fn spread_replicas(&mut self, group: GroupId, record: &Record) {
        let is_steady = |id: &NodeId| presence(self.hosts, *id) == Presence::Steady;
        if self.moves >= self.config.max_moves
            || self.changes.contains_key(&group)
            || !record.hosts.iter().all(is_steady)
        {
            return;
        }
        // The fullest host alone will not do: a witness may be able to relieve only another witness.
        let relief = |old: &NodeId| {
            let (least, new) = self.emptiest(record, Some(*old), Presence::Steady)?;
            let most = self.loads[old];
            (most > least + tolerance(&self.loads)).then_some((most, *old, new))
        };
        if let Some((_, old, new)) = record.hosts.iter().filter_map(relief).max() {
            self.replace(group, record, Some(old), new);
        }
    }

    /// Puts hosts with a higher priority first, and witnesses last.
    fn rank_leaders<'a>(&mut self, free: impl Iterator<Item = (GroupId, &'a Record)>) {
        let rank = |id: &NodeId| self.ranks.of(*id);
        let misranked = free.filter(|(_, record)| !record.hosts.iter().is_sorted_by_key(rank));
        for (group, record) in misranked.take(MAX_REORDERS) {
            self.changes.entry(group).or_insert_with(|| record.hosts.clone()).sort_by_key(rank);
        }
    }

    /// A host that is down keeps its places, so only the order among the others changes, and only
    /// among those of one rank.
    fn spread_leaders<'a>(&mut self, free: impl Iterator<Item = (GroupId, &'a Record)>) {
        let hosts = self.hosts;
        if hosts.values().any(|it| it.is_up() && *it != Presence::Steady) {
            return;
        }
        let is_up = |id: &NodeId| presence(hosts, *id).is_up();
        let mut leads = BTreeMap::from_iter(hosts.keys().copied().filter(is_up).map(|id| (id, 0)));
        for (group, record) in self.directory.groups() {
            let order = self.changes.get(&group).map_or(record.target(), Vec::as_slice);
            if let Some(leader) = order.iter().copied().find(is_up) {
                *leads.entry(leader).or_default() += 1;
            }
        }
        let (tolerance, limit) = (tolerance(&leads), self.changes.len() + MAX_REORDERS);
        for (group, record) in free {
            let up = record.hosts.iter().enumerate().filter(|(_, id)| is_up(id));
            let mut candidates = up.map(|(at, id)| (leads[id], at, *id));
            let Some((most, first, old)) = candidates.next() else { continue };
            let equals = candidates.filter(|(.., id)| self.ranks.of(*id) == self.ranks.of(old));
            let Some((least, other, new)) = equals.min() else { continue };
            if most > least + tolerance
                && self.changes.len() < limit
                && !self.changes.contains_key(&group)
            {
                let mut order = record.hosts.clone();
                order.swap(first, other);
                self.changes.insert(group, order);
                leads.extend([(old, most - 1), (new, least + 1)]);
            }
        }
    }
}
