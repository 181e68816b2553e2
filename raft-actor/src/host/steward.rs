//! Keeps the directory true to the hosts.
//!
//! Every host reports the moves that its leaders have finished. The one that leads the directory also
//! plans new moves, and sees that the directory has the right number of voters.

use std::collections::BTreeMap;

use futures::future::join_all;
use raft_proto::{GroupId, LogId, NodeId, Replica, Role};
use tokio::time::{Instant, timeout};

use super::beats::Presence;
use super::directory::Command;
use super::placement::{self, Hosts};
use super::site::Site;
use crate::StateMachine;

/// How many hosts vote in the directory, if there are so many. More would only slow it down.
pub(super) const VOTERS: usize = 5;

pub(super) struct Steward<'a, S: StateMachine> {
    site: &'a Site<S>,
    /// What the last plan was made from, if that left nothing to do.
    settled: Option<Facts>,
    /// When each move under way was first seen, by its group and number.
    moves: BTreeMap<(GroupId, u64), Instant>,
}

#[derive(PartialEq)]
struct Facts {
    revision: u64,
    hosts: Hosts,
    membership: LogId,
}

impl<'a, S: StateMachine> Steward<'a, S> {
    pub(super) fn new(site: &'a Site<S>) -> Steward<'a, S> {
        Steward { site, settled: None, moves: BTreeMap::new() }
    }

    pub(super) async fn run(mut self) {
        let (news, pause) = (&self.site.news, self.site.timing().raft.election_timeout);
        loop {
            let seen = news.get();
            let changed = news.wait_for(|count| count != seen);
            match self.round().await {
                true => drop(changed.await),
                false => drop(timeout(pause, changed).await),
            }
        }
    }

    /// Returns whether there is nothing to do until something changes. Whatever fails is worked out
    /// again in the next round.
    async fn round(&mut self) -> bool {
        let (site, node) = (self.site, self.site.atlas.node());
        let (revision, is_confirmed) = {
            let known = site.atlas.known();
            (known.directory.revision(), known.is_confirmed)
        };
        let membership = site.commons.roster.members().membership.id();
        let facts = Facts { revision, hosts: site.hosts(), membership };
        let (mut commands, mut is_done) = (arrivals(site), true);
        if is_confirmed
            && self.settled.as_ref() != Some(&facts)
            && node.status().role == Role::Leader
        {
            commands.extend(self.plan(&facts.hosts));
            is_done = mend_voters(site, &facts.hosts).await && self.moves.is_empty();
            self.settled = (is_done && commands.is_empty()).then_some(facts);
        }
        let answers = join_all(commands.into_iter().map(|command| node.propose(command))).await;
        is_done && answers.is_empty()
    }

    fn plan(&mut self, hosts: &Hosts) -> Vec<Command> {
        // A plan takes a while, and callers must not wait for it.
        let (site, now) = (self.site, Instant::now());
        let directory = site.atlas.known().directory.clone();
        let moves =
            directory.groups().filter_map(|(group, it)| Some((group, it.moving.as_ref()?.number)));
        self.moves = moves.map(|key| (key, self.moves.get(&key).copied().unwrap_or(now))).collect();
        let overdue =
            self.moves.iter().filter(|(_, since)| now >= **since + site.timing().operation_timeout);
        let overdue = overdue.map(|((group, _), _)| *group).collect();
        let mut commands =
            placement::plan(&directory, hosts, &site.ranks(), site.config(), &overdue);

        // A host that has left may join again. One that has only lost its disk goes on draining.
        let membership = site.commons.roster.members().membership.clone();
        let has_left = |host: &Replica| {
            !hosts.contains_key(&host.id)
                || (!membership.contains(*host) && directory.load(host.id) == 0)
        };
        commands.extend(directory.draining().filter(has_left).map(Command::Left));
        // An earlier leader may have gone by a membership that was out of date.
        let is_back =
            |host: &Replica| membership.contains(*host) && !directory.is_draining(host.id);
        commands.extend(directory.departed().filter(is_back).map(Command::Undrain));
        commands
    }
}

fn arrivals<S: StateMachine>(site: &Site<S>) -> Vec<Command> {
    site.replicas.collect(|group, running| {
        let number = running.seat.standing().arrived?;
        (running.seat.placement().moving == Some(number))
            .then_some(Command::Arrived { group, number })
    })
}

/// Takes one step towards the right voters. Returns whether none was needed.
async fn mend_voters<S: StateMachine>(site: &Site<S>, hosts: &Hosts) -> bool {
    let (node, membership) = (site.atlas.node(), site.commons.roster.members().membership.clone());
    let is_draining = |id| site.atlas.known().directory.is_draining(id);
    let votes = |id: &NodeId| {
        membership.is_voter(*id) || membership.member(*id).is_some_and(|it| it.aspiring)
    };
    let (voters, learners): (Vec<_>, Vec<_>) = hosts.keys().copied().partition(votes);
    // A voter that is gone gets a stand-in first, and then loses its vote as the one too many.
    let counted = voters.iter().filter(|id| hosts[id] != Presence::Gone).count();
    let recruit = learners.into_iter().find(|id| hosts[id] >= Presence::New && !is_draining(*id));
    let others = voters.iter().copied().filter(|id| *id != site.id);
    let weakest = others.min_by_key(|id| (hosts[id], !is_draining(*id), std::cmp::Reverse(*id)));
    let patience = site.timing().request_timeout;
    match (recruit, weakest) {
        (Some(id), _) if counted < VOTERS => drop(timeout(patience, node.promote(id)).await),
        (_, Some(id)) if voters.len() > VOTERS => drop(timeout(patience, node.demote(id)).await),
        _ => return true,
    }
    false
}
