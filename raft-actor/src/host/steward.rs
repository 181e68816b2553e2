//! Keeps the directory true to the hosts.
//!
//! Every host reports the moves that its leaders have finished. The one that leads the directory also
//! plans new moves, and sees that the directory has the right number of voters.

use futures::future::join_all;
use raft_proto::{NodeId, Role};
use tokio::time::timeout;

use super::beats::Presence;
use super::directory::Command;
use super::placement::{self, Hosts};
use super::site::Site;
use crate::StateMachine;

/// How many hosts vote in the directory, if there are so many. More would only slow it down.
pub(super) const VOTERS: usize = 5;

pub(super) async fn run<S: StateMachine>(site: &Site<S>) {
    let (node, pause) = (site.atlas.node(), site.timing().raft.election_timeout);
    // What the last plan was made from, if that plan was to do nothing.
    let mut settled = None;
    loop {
        let seen = site.news.get();
        let (mut commands, hosts) = (arrivals(site), site.hosts());
        let (revision, is_confirmed) = {
            let known = site.atlas.known();
            (known.directory.revision(), known.is_confirmed)
        };
        let facts = Some((revision, hosts.clone(), site.commons.roster.members().membership.id()));
        let mut is_done = true;
        if is_confirmed && facts != settled && node.status().role == Role::Leader {
            let planned = plan(site, &hosts);
            is_done = mend_voters(site, &hosts).await && planned.is_empty();
            settled = facts.filter(|_| is_done);
            commands.extend(planned);
        }
        is_done &= commands.is_empty();
        // Whatever fails is worked out again.
        join_all(commands.into_iter().map(|command| node.propose(command))).await;
        let changed = site.news.wait_for(|count| count != seen);
        match is_done {
            true => drop(changed.await),
            false => drop(timeout(pause, changed).await),
        }
    }
}

fn arrivals<S: StateMachine>(site: &Site<S>) -> Vec<Command> {
    site.replicas.collect(|group, running| {
        let number = running.seat.standing().arrived?;
        (running.seat.placement().moving == Some(number))
            .then_some(Command::Arrived { group, number })
    })
}

fn plan<S: StateMachine>(site: &Site<S>, hosts: &Hosts) -> Vec<Command> {
    // A plan takes a while, and callers must not wait for it.
    let directory = site.atlas.known().directory.clone();
    let membership = site.commons.roster.members().membership.clone();
    // A host that has left may join again. One that has only lost its disk goes on draining.
    let has_left = |host: &raft_proto::Replica| {
        !hosts.contains_key(&host.id)
            || (!membership.contains(*host) && directory.load(host.id) == 0)
    };
    let mut commands = placement::plan(&directory, hosts, site.config());
    commands.extend(directory.draining().filter(has_left).map(Command::Undrain));
    commands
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
