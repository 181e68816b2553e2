//! The rules: what the evidence must show for a node to be ready, or to be stopped.

use std::collections::BTreeMap;

use raft_proto::{Change, Index, NodeId};

use super::reports::StoreCheck;
use crate::control::{MemberRole, Report};
use crate::status::why_cannot_commit;
use crate::view::View;

const CHANGING: &str = "a membership change is under way";

/// What one check has learned since it began.
pub(super) struct Evidence {
    /// The first check of the store that counts.
    pub(super) store: StoreCheck,
    /// The commit index, once a quorum has confirmed it.
    pub(super) commit: Option<Index>,
    /// Each member's latest report, with the epoch of its membership.
    pub(super) reports: BTreeMap<NodeId, (Index, Report)>,
}

/// How the asking node itself is doing.
#[derive(Default)]
pub(crate) struct OwnState {
    pub(crate) stopping: bool,
    /// Its state has outlived its log.
    pub(crate) awaits_snapshot: bool,
    /// The latest check that its store has passed.
    pub(crate) store: StoreCheck,
    /// Why it cannot serve, if it cannot.
    pub(crate) waiting: Option<String>,
    /// What it would report to itself.
    pub(crate) report: Report,
}

pub(super) enum Unmet {
    /// It may pass before the deadline.
    NotYet(String),
    No(String),
}

impl Evidence {
    /// The leader, and the commit index that it has confirmed since the check began.
    fn confirmed(&self, view: &View, own: &OwnState) -> Result<(NodeId, Index), Unmet> {
        let waiting_or = |otherwise: &str| own.waiting.as_deref().unwrap_or(otherwise).to_owned();
        let unconfirmed = "the leader has not confirmed that it still has a quorum";
        let leader = view.leader().ok_or_else(|| Unmet::No(waiting_or("")))?;
        Ok((leader, self.commit.ok_or_else(|| Unmet::NotYet(waiting_or(unconfirmed)))?))
    }

    fn leaders_report<'a>(
        &'a self,
        view: &View,
        own: &'a OwnState,
        leader: NodeId,
    ) -> Result<&'a Report, Unmet> {
        match self.reports.get(&leader) {
            _ if view.is_leader() => Ok(&own.report),
            Some((_, report)) => Ok(report),
            None => Err(Unmet::NotYet(format!("the leader, node {leader}, does not answer"))),
        }
    }

    /// A node is ready once it has applied what was committed, and has the role that it is meant to.
    pub(super) fn is_ready(&self, view: &View, own: &OwnState) -> Result<(), Unmet> {
        let (membership, me, applied) = (view.membership(), view.me.id, view.applied);
        if own.stopping {
            return Err(Unmet::No("this node is stopping".into()));
        }
        let (leader, commit) = self.confirmed(view, own)?;
        if own.awaits_snapshot || view.core.stalled {
            return Err(Unmet::No(own.waiting.clone().unwrap_or_default()));
        }
        let behind = format!("this node is catching up: it has applied {applied} of {commit}");
        if !membership.contains(view.me) {
            return Err(Unmet::No(behind));
        } else if applied < commit {
            return Err(Unmet::NotYet(behind));
        }
        let aspires = || Unmet::No("this node is to be a voter, and has no vote yet".into());
        if membership.member(me).is_some_and(|member| member.aspiring) {
            return Err(aspires());
        }
        // Until this disk knows that a change has ended, the old voters may be needed to elect.
        let in_flux = membership.is_joint()
            && membership.voters().contains(&me) != membership.outgoing().contains(&me);
        if in_flux || view.stored.hard_state.commit < view.epoch() {
            return Err(Unmet::NotYet(CHANGING.into()));
        }
        if !membership.is_voter(me)
            && let Some(MemberRole::Voter | MemberRole::Aspirant) =
                self.leaders_report(view, own, leader)?.place
        {
            return Err(aspires());
        }
        if own.store < self.store {
            return Err(Unmet::NotYet("this node's disk is slow to answer".into()));
        }
        // Voters whose disks are stalled still confirm a read.
        why_cannot_commit(view).map_or(Ok(()), |reason| Err(Unmet::NotYet(reason)))
    }

    /// A node can stop if a quorum of the others hold what was committed, and could elect a leader.
    pub(super) fn can_stop(&self, view: &View, own: &OwnState) -> Result<(), Unmet> {
        let (membership, me) = (view.membership(), view.me.id);
        let (leader, commit) = self.confirmed(view, own)?;
        let report = self.leaders_report(view, own, leader)?;
        if report.changing {
            return Err(Unmet::NotYet(CHANGING.into()));
        }
        // The quorum that confirmed the check did not count this node.
        let aspires = report.place == Some(MemberRole::Aspirant);
        if report.place == Some(MemberRole::Learner) || (aspires && report.spare_if_promoted) {
            return Ok(());
        }
        if self.reports.values().any(|(epoch, _)| *epoch > view.epoch()) {
            return Err(Unmet::NotYet("this node is catching up with the membership".into()));
        }
        // Its promotion may be on its way, and the leader may not yet have missed a dead voter.
        let promoted = aspires.then(|| membership.changed(&[Change::Promote(me)]).ok());
        let membership = match &promoted {
            Some(promoted) => promoted.as_ref().ok_or_else(|| Unmet::NotYet(CHANGING.into()))?,
            None => membership,
        };
        let voters = Vec::from_iter(membership.all_voters());
        if !membership.is_quorum(|id| id != me) {
            return Err(Unmet::No(match membership.is_joint() {
                true => "a change of voters is under way, and needs this node".into(),
                false => format!("the voters {voters:?} have no quorum without this node"),
            }));
        }
        let is_fit = |id| {
            let stored = self.reports.get(&id).and_then(|(_, report)| report.stored);
            // The leader also knows whether its entries arrive, and how a member of version 1 is doing.
            let follows = |all: &Vec<_>| all.iter().any(|&(it, held)| it == id && held >= commit);
            id != me
                && stored.is_some_and(|stored| stored >= commit)
                && (id == leader || report.followers.as_ref().is_none_or(follows))
        };
        if !membership.is_quorum(is_fit) {
            let unfit = Vec::from_iter(voters.iter().filter(|id| **id != me && !is_fit(**id)));
            return Err(Unmet::NotYet(format!(
                "the voters {voters:?} would have no live quorum without this node: nodes {unfit:?} \
                 do not answer, are behind, or are stopping"
            )));
        }
        if !membership.full_voters().any(is_fit) {
            let reason = "of the other voters, only witnesses are up, and they hold no state";
            return Err(Unmet::NotYet(reason.into()));
        }
        // Only a leader is told whom the others reach, and not by a member of version 1.
        let successors =
            self.reports.iter().filter(|(id, _)| is_fit(**id) && !membership.is_witness(**id));
        let mut reached = successors.filter_map(|(_, (_, it))| it.reaches.as_ref()).peekable();
        let could_elect =
            |them: &Vec<_>| membership.is_quorum(|id| is_fit(id) && them.contains(&id));
        if reached.peek().is_some() && !reached.any(could_elect) {
            let reason =
                "the other voters do not reach each other, so they could not elect a leader";
            return Err(Unmet::NotYet(reason.into()));
        }
        Ok(())
    }
}
