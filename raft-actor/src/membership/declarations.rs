//! Records what each member declares about itself, and raises the cluster's application version.
//!
//! A node's *profile* has its application version, its metadata, its priority and its kind. It goes with
//! every answer to a greeting. A member whose profile differs from the membership's record tells the leader, which
//! greets it and records the answer. In the same change, the leader raises the cluster's version to
//! the lowest among the members. The first membership holds the founders' profiles from the start.
//!
//! # Why it is safe
//!
//! The version rises at a membership entry, so every replica sees that between the same two
//! commands. A node lets a command in only once that entry is committed, so the command follows it
//! in the log. And the applier stops at an entry that raises the version above its own. So no node
//! applies a command that it does not understand, even if it was downgraded after it had declared.

use std::collections::BTreeMap;
use std::time::Duration;

use raft_proto::{Address, Change, Membership, NodeId, Refusal, Replica};

use crate::attributes::{app_version, has_records, metadata, set_app_version, set_metadata};
use crate::control::{Note, Profile};
use crate::peers::Peers;
use crate::view::View;
use crate::witness::Kind;

pub(crate) struct Declarations {
    own: Profile,
    remind_at: Duration,
    survey_at: Duration,
    /// Why the founders that have agreed cannot be a cluster.
    obstacle: Option<String>,
}

impl Declarations {
    pub(crate) fn new(own: Profile) -> Declarations {
        Declarations { own, remind_at: Duration::ZERO, survey_at: Duration::ZERO, obstacle: None }
    }

    pub(crate) fn kind(&self) -> Kind {
        self.own.kind
    }

    pub(crate) fn set_priority(&mut self, priority: u32) {
        self.own.priority = priority;
    }

    /// What goes with the answer to a greeting that was sent to `via`.
    pub(crate) fn answer(&self, view: &View, via: Address) -> Note {
        let cluster_version = app_version(view.membership(), None);
        Note::Profile { profile: self.own.clone(), via, cluster_version }
    }

    /// The leader to send `Unrecorded` to, if that is due.
    pub(crate) fn reminder_due(&mut self, view: &View) -> Option<NodeId> {
        let due = view.is_following()
            && view.now >= self.remind_at
            && view.membership().contains(view.me)
            && !corrections(view.membership(), view.me.id, &self.own).is_empty();
        due.then(|| self.remind_at = view.now + view.timing.greeting).and(view.leader())
    }

    /// The members to greet now. A member of the first release keeps any profile from being recorded.
    /// Meanwhile a node with a version asks the others itself, so that it can name those that lag.
    pub(crate) fn survey_due(&mut self, view: &View) -> Vec<NodeId> {
        let is_unrecorded = self.own.app_version > 0 && !has_records(view.membership());
        if !is_unrecorded || view.leader().is_none() || view.now < self.survey_at {
            return Vec::new();
        }
        self.survey_at = view.now + view.timing.election;
        view.membership().members().map(|(id, _)| id).filter(|id| *id != view.me.id).collect()
    }

    fn profile<'a>(&'a self, view: &View, peers: &'a Peers, id: NodeId) -> Option<&'a Profile> {
        if id == view.me.id { Some(&self.own) } else { peers.profile(view, id) }
    }

    /// Each member's version as far as this node knows, leaving out those that are 0.
    pub(crate) fn versions(&self, view: &View, peers: &Peers) -> BTreeMap<NodeId, u32> {
        // A member sees to it that its record is kept up, and an answer may be from its last run.
        let goes_by_answer = |id| id == view.me.id || !has_records(view.membership());
        let version = |id| match self.profile(view, peers, id).filter(|_| goes_by_answer(id)) {
            Some(profile) => (id, profile.app_version),
            None => (id, app_version(view.membership(), Some(id))),
        };
        view.membership().members().map(|(id, _)| version(id)).filter(|(_, it)| *it > 0).collect()
    }

    /// The change that a leader should propose now. It raises the version no higher than `ceiling`.
    pub(crate) fn plan(
        &self,
        view: &View,
        peers: &Peers,
        ceiling: Option<u32>,
    ) -> Option<Vec<Change>> {
        let changes = record(view.membership(), ceiling, |id| self.profile(view, peers, id));
        let is_possible = || peers.versions.check_change(view.me, view.membership(), &changes);
        (!changes.is_empty() && is_possible().is_ok()).then_some(changes)
    }

    /// The membership of `founders`, with their profiles. It is `None` while one is still awaited: a
    /// founder may be a witness, and the very first command should see the version that all have.
    pub(crate) fn first_membership(
        &mut self,
        view: &View,
        peers: &Peers,
        founders: Membership,
    ) -> Option<Membership> {
        let profile = |id| match id == view.me.id {
            true => Some(&self.own),
            false => peers.profiles.at(view, founders.replica(id)?, &founders.member(id)?.address),
        };
        let is_old = |it: &Replica| *it != view.me && !peers.versions.reads_notes(*it);
        let (mut kinds, mut witnesses) = (Vec::new(), 0);
        for founder in founders.replicas().filter(|it| !is_old(it)) {
            let kind = profile(founder.id)?.kind;
            kinds.extend(kind.record(&founders, founder.id));
            witnesses += usize::from(kind != Kind::Full);
        }
        let first = match founders.replicas().find(is_old) {
            None if witnesses == founders.voters().len() => Err(Refusal::Invalid(
                "every voter would be a witness; start one without `witness` (`--witness`)".into(),
            )),
            None => founders.changed(&[kinds, record(&founders, None, profile)].concat()),
            Some(_) if kinds.is_empty() => Ok(founders.clone()),
            Some(old) => Err(Refusal::Invalid(format!(
                "node {} runs the first release, which has no witnesses",
                old.id
            ))),
        };
        self.obstacle =
            first.as_ref().err().map(|it| format!("the cluster cannot be founded: {it}"));
        first.ok()
    }

    /// What keeps this node from founding the cluster, if it is the founders' profiles.
    pub(crate) fn explain(&self, view: &View) -> Option<String> {
        self.obstacle.clone().filter(|_| view.is_blank())
    }
}

/// What it takes for `membership` to have the profiles that are known, and the version that follows.
fn record<'a>(
    membership: &Membership,
    ceiling: Option<u32>,
    profile: impl Fn(NodeId) -> Option<&'a Profile>,
) -> Vec<Change> {
    let (mut changes, mut lowest) = (Vec::new(), ceiling.unwrap_or(u32::MAX));
    for (id, _) in membership.members() {
        let profile = profile(id);
        changes.extend(profile.into_iter().flat_map(|it| corrections(membership, id, it)));
        lowest = lowest.min(profile.map_or(app_version(membership, Some(id)), |it| it.app_version));
    }
    changes.extend((lowest > app_version(membership, None)).then(|| set_app_version(None, lowest)));
    changes
}

/// What it takes for `membership` to have this profile for member `id`.
fn corrections(membership: &Membership, id: NodeId, profile: &Profile) -> Vec<Change> {
    let mut changes = Vec::new();
    if app_version(membership, Some(id)) != profile.app_version {
        changes.push(set_app_version(Some(id), profile.app_version));
    }
    if metadata(membership, id).map_or(&[][..], |bytes| bytes) != profile.metadata {
        changes.push(set_metadata(id, profile.metadata.clone()));
    }
    if membership.priority(id) != profile.priority {
        changes.push(Change::set_priority(id, profile.priority));
    }
    changes
}
