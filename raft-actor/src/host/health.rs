//! The questions that an orchestrator asks before it sends a host clients, or stops it.

use std::collections::BTreeMap;

use raft_proto::{GroupId, NodeId};
use tokio::time::{Instant, sleep};

use super::Host;
use super::beats::{Neighbour, Presence};
use super::census::Census;
use super::directory::Directory;
use super::groups::unavailable;
use super::ranks::Ranks;
use crate::sync::lock;
use crate::{Cause, Consistency, Error, StateMachine};

/// # Health
///
/// The two checks wake no group, and take one or two election timeouts at most, unless those are
/// stretched. Every error is [`Error::NotApplied`], and gives the cause. Dropping
/// the future has no effect.
impl<S: StateMachine> Host<S> {
    /// Succeeds if this host's replica of the directory is [ready](crate::Node::check_ready), and every
    /// replica that the host was meant to have at its start has caught up and has its vote.
    ///
    /// One group must not take a whole host out of service. So a replica does not count if it has
    /// failed, if its group has no quorum, or if it came later. [`status`](Self::status) shows those.
    pub async fn check_ready(&self) -> Result<(), Error> {
        let site = self.site();
        site.atlas.node().check_ready().await?;
        if lock(&site.followed).is_none() {
            return Err(unavailable(
                "this host has yet to learn which replicas it should have".into(),
            ));
        }
        let Census { mut unsettled, counts, .. } = Census::take(site);
        let known = site.atlas.known();
        let serves = |group: &GroupId| {
            let record = known.directory.get(*group).filter(|record| !record.awaits_import());
            record.is_some_and(|it| it.hosts.contains(&site.id) && it.target().contains(&site.id))
        };
        unsettled.retain(serves);
        match unsettled.first() {
            None => Ok(()),
            Some(group) => Err(unavailable(format!(
                "{} of this host's {} replicas are starting or catching up, such as that of group {group}",
                unsettled.len(),
                counts.hosted
            ))),
        }
    }

    /// Waits until [`check_ready`](Self::check_ready) succeeds. It gives up after
    /// [`operation_timeout`](crate::Config::operation_timeout), with the latest cause.
    pub async fn wait_until_ready(&self) -> Result<(), Error> {
        let timing = self.site().timing();
        let deadline = Instant::now() + timing.operation_timeout;
        loop {
            match self.check_ready().await {
                Err(error)
                    if !matches!(error.cause(), Cause::Stopped(_)) && Instant::now() < deadline =>
                {
                    sleep(timing.raft.heartbeat_interval).await;
                }
                outcome => return outcome,
            }
        }
    }

    /// Succeeds if the directory and every group keep a quorum without this host, of replicas that
    /// have their votes and have caught up, on hosts that answer now.
    ///
    /// It reserves nothing: two hosts that ask at the same moment may both succeed. Stop one at a time.
    pub async fn check_can_stop(&self) -> Result<(), Error> {
        let site = self.site();
        let deadline = Instant::now() + site.timing().raft.election_timeout;
        let asked_after = site.commons.roster.signs().pulse.number;
        site.atlas.node().check_can_stop().await?;
        site.atlas.refresh(Consistency::Linearizable).await?;
        // A later change could only be waited for without end.
        let directory = site.atlas.known().directory.clone();
        loop {
            let mut neighbours = site.neighbours();
            // A host that has echoed a later beat has spoken since the question was asked.
            neighbours.retain(|_, it| it.echoed > asked_after);
            match can_stop(site.id, &directory, &neighbours, &site.ranks()) {
                Err(_) if Instant::now() < deadline => {
                    sleep(site.timing().raft.heartbeat_interval).await
                }
                outcome => return outcome.map_err(unavailable),
            }
        }
    }

    /// Says that this host is about to be shut down. It goes on working, but hands over the groups that
    /// it leads, is no longer ready, and is not counted on by the others.
    ///
    /// [`shutdown`](Self::shutdown) does this too. Call it earlier if you first wait for your own
    /// clients to finish.
    pub fn announce_shutdown(&self) {
        self.site().atlas.node().announce_shutdown();
    }
}

/// While a group moves, any of its hosts may vote, and it has no fewer voters than before or after.
fn can_stop(
    me: NodeId,
    directory: &Directory,
    neighbours: &BTreeMap<NodeId, Neighbour>,
    ranks: &Ranks,
) -> Result<(), String> {
    for (group, record) in directory.groups().filter(|(_, record)| record.is_held_by(me)) {
        let is_fit = |id: &NodeId| {
            neighbours.get(id).is_some_and(|Neighbour { presence, condition, .. }| {
                *presence >= Presence::New
                    && condition.revision >= Some(record.revision)
                    && !condition.unfit.contains(&group)
            })
        };
        let unfit = Vec::from_iter(record.holders().filter(|id| *id != me && !is_fit(id)));
        let has_state = record.holders().any(|id| id != me && is_fit(&id) && !ranks.is_witness(id));
        if !has_state || (unfit.len() + 1) * 2 >= record.hosts.len().min(record.target().len()) {
            let hosts = Vec::from_iter(record.holders());
            let others = match unfit.is_empty() {
                true => String::new(),
                false => format!(": the replicas on {unfit:?} are down, behind or stopping"),
            };
            return Err(format!(
                "group {group}, on the hosts {hosts:?}, would have no live quorum without this \
                 host{others}"
            ));
        }
    }
    Ok(())
}
