//! Hands each group that this host leads to the host that should lead it.
//!
//! That is the first of the group's hosts that is steady. A host whose disk is stalled, or that is
//! about to stop, hands over to any that is up. A handover holds up the group's proposals until the
//! successor has the whole log, so it goes only to a replica that has caught up.

use std::collections::BTreeMap;

use futures::StreamExt;
use raft_proto::{GroupId, NodeId, PeerState};
use tokio::time::{Instant, sleep, timeout};

use super::beats::Presence;
use super::placement::Hosts;
use super::ranks::Ranks;
use super::replicas::Running;
use super::site::Site;
use crate::StateMachine;

/// How many handovers are begun in a heartbeat interval, usually and when this host must be rid of
/// its leaders.
const RATE: usize = 32;
const URGENT_RATE: usize = 128;
/// After a handover has failed, its group is left alone for so many election timeouts.
const REST_TIMEOUTS: u32 = 30;

pub(super) struct Balancer<'a, S: StateMachine> {
    site: &'a Site<S>,
    resting_until: BTreeMap<GroupId, Instant>,
}

impl<'a, S: StateMachine> Balancer<'a, S> {
    pub(super) fn new(site: &'a Site<S>) -> Balancer<'a, S> {
        Balancer { site, resting_until: BTreeMap::new() }
    }

    pub(super) async fn run(mut self) {
        let (news, pause) = (&self.site.news, self.site.timing().raft.election_timeout);
        loop {
            let seen = news.get();
            let changed = news.wait_for(|count| count != seen);
            // That a successor has caught up is no news, so it is looked for.
            match self.sweep().await {
                true => drop(changed.await),
                false => drop(timeout(pause, changed).await),
            }
        }
    }

    /// Hands over all that can be now. Returns whether no group is left that should be.
    pub(super) async fn sweep(&mut self) -> bool {
        let (site, hosts, now) = (self.site, self.site.hosts(), Instant::now());
        let is_urgent = hosts.get(&site.id) == Some(&Presence::Unfit);
        if !is_urgent && !site.config().balance {
            return true;
        }
        let ranks = site.ranks();
        self.resting_until.retain(|_, until| now < *until);
        let mut misled = site.replicas.collect(|group, running| {
            (!better_hosts(site.id, running, &hosts, &ranks).is_empty()).then_some(group)
        });
        let is_done = misled.is_empty();
        misled.retain(|group| !self.resting_until.contains_key(group));
        let attempts = futures::stream::iter(misled).map(|group| hand_over(site, group));
        let mut attempts = attempts.buffer_unordered(if is_urgent { URGENT_RATE } else { RATE });
        let rest = site.timing().raft.election_timeout * REST_TIMEOUTS;
        while let Some(outcome) = attempts.next().await {
            self.resting_until.extend(outcome.err().map(|group| (group, Instant::now() + rest)));
        }
        is_done
    }
}

/// If host `me` leads the group, the hosts that should rather, best first.
fn better_hosts<S: StateMachine>(
    me: NodeId,
    running: &Running<S>,
    hosts: &Hosts,
    ranks: &Ranks,
) -> Vec<NodeId> {
    if running.seat.standing().leader != Some(me) {
        return Vec::new();
    }
    let is_urgent = hosts.get(&me) == Some(&Presence::Unfit);
    let least = if is_urgent { Presence::New } else { Presence::Steady };
    let placement = running.seat.placement();
    // If the others are no quorum, a leader among them would be of no use.
    let others =
        placement.hosts.iter().filter(|id| hosts.get(id).is_some_and(|it| *it >= Presence::New));
    if is_urgent && others.count() * 2 <= placement.hosts.len() {
        return Vec::new();
    }
    let ahead = placement.hosts.iter().copied().take_while(|id| is_urgent || *id != me);
    let ahead = ahead.filter(|id| !ranks.is_witness(*id));
    ahead.filter(|id| hosts.get(id).is_some_and(|presence| *presence >= least)).collect()
}

async fn hand_over<S: StateMachine>(site: &Site<S>, group: GroupId) -> Result<(), GroupId> {
    let Some(running) = site.replicas.get(group) else { return Ok(()) };
    let status = running.node.watch().get();
    let keeps_up = |id: &NodeId| {
        let peer = status.peers.get(id).filter(|_| status.voters.contains(id));
        peer.is_some_and(|it| {
            it.live && it.state == PeerState::Replicate && it.next > status.commit
        })
    };
    let better = better_hosts(site.id, &running, &site.hosts(), &site.ranks());
    let Some(successor) = better.into_iter().find(keeps_up) else { return Ok(()) };
    let (handover, pause) =
        (running.node.transfer_leadership(successor), site.timing().raft.heartbeat_interval);
    futures::future::join(handover, sleep(pause)).await.0.map_err(|_| group)
}
