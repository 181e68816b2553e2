//! Decides whether empty nodes may found a cluster.
//!
//! A *founder* is a node on the list of first voters that the application gives. To *found* the
//! cluster is to draw its id and write the first membership. The thesis (§4.4) has an operator
//! initialize one server by hand. Here every node can be started alike, again and again.
//!
//! The danger is a second cluster. Empty founders may be the wiped members of a cluster that lives
//! on without them. So:
//!
//! 1. Every founder first *listens*, for long enough that the members of such a cluster greet it.
//! 2. If it has heard of none, it *agrees*, by answering greetings with its list of founders.
//! 3. The founder with the lowest id founds the cluster once every other has recently agreed, with
//!    the same list or with none. `joining` then passes the membership on.
//!
//! Of the nodes on one list, only one can take step 3. Every packet from a node that has joined
//! names its cluster, and a node that has had such a packet never founds. So step 3, which needs a
//! packet from every founder, is not taken again while any founder keeps its data.
//!
//! Listening cannot help founders that are all wiped and cut off from every survivor. Only
//! `never_found` does.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use raft_proto::{Address, Incarnation, Index, Membership, NodeId, Replica};

use crate::Config;
use crate::control::Objection;
use crate::peers::AddressList;

/// A network may wait this long before it dials again a peer that was down.
const MIN_LISTENING: Duration = Duration::from_millis(300);

pub(crate) struct Founding {
    me: Replica,
    /// Emptied once the node is a member.
    founders: AddressList,
    /// Each founder's latest answer, and when it goes stale.
    answers: BTreeMap<NodeId, (Answer, Duration)>,
    answer_lasts: Duration,
    listens_until: Duration,
    objection: Option<Objection>,
    /// Some cluster exists, if only one whose founding may not be durable yet.
    cluster_exists: bool,
    /// This node has state to import, which a founding by another node might leave out.
    guards_import: bool,
    /// The founder with the lowest id. A node with no list learns it from that one's answer.
    lowest: Option<NodeId>,
    lowest_imports: bool,
    greeters: AddressList,
}

#[derive(Clone, Copy, PartialEq)]
enum Answer {
    Agrees(Incarnation),
    /// It would have to do the founding, since it has the lowest id.
    LacksList,
    ListsOthers,
    Declines(Objection),
}

impl Founding {
    pub(crate) fn new(
        me: Replica,
        founders: AddressList,
        had_data: bool,
        config: &Config,
        now: Duration,
    ) -> Founding {
        let timeout = config.raft.election_timeout;
        // A program's first proposal must still have time to commit.
        let usual = (timeout.max(MIN_LISTENING).min(config.request_timeout / 2))
            .max(config.greeting_interval() + config.raft.heartbeat_interval);
        // A lone founder has no one to ask, and so only its own ears to go by.
        let listening = if founders.len() == 1 { usual.max(timeout * 2) } else { usual };
        let objection = match (had_data, config.never_found) {
            (true, _) => Some(Objection::HadData),
            (_, true) => Some(Objection::NeverFound),
            _ => None,
        };
        Founding {
            me,
            lowest: founders.keys().next().copied(),
            founders,
            answers: BTreeMap::new(),
            answer_lasts: config.greeting_interval(),
            listens_until: now + listening,
            objection,
            cluster_exists: false,
            guards_import: false,
            lowest_imports: false,
            greeters: AddressList::new(),
        }
    }

    /// This node has state to import. Only the founder with the lowest id does so, and any other
    /// agrees to a founding only if that one has state to import too.
    pub(crate) fn importing(self, imports: bool) -> Founding {
        Founding { guards_import: imports && self.lowest != Some(self.me.id), ..self }
    }

    /// An empty node has greeted from `address`. With no list, that is the only way to know whom to
    /// ask about the import.
    pub(crate) fn on_greeted(&mut self, from: NodeId, address: &Address) {
        let has_room = self.greeters.len() < Membership::MAX_MEMBERS;
        if self.guards_import && self.founders.is_empty() && has_room {
            self.greeters.insert(from, address.clone());
        }
    }

    /// Whom to greet besides the founders, until there is a cluster.
    pub(crate) fn greeters(&self) -> AddressList {
        if self.cluster_exists { AddressList::new() } else { self.greeters.clone() }
    }

    pub(crate) fn on_profile(&mut self, from: NodeId, imports: bool) {
        if self.lowest == Some(from) {
            self.lowest_imports = imports;
        }
    }

    pub(crate) fn founders(&self) -> &AddressList {
        &self.founders
    }

    pub(crate) fn on_membership(&mut self, membership: &Membership) {
        if membership.contains(self.me) {
            self.founders.clear();
        }
    }

    /// A packet has come from a member of some cluster, whose membership is at `epoch`.
    pub(crate) fn on_member_heard(&mut self, epoch: Index) {
        self.cluster_exists = true;
        // A first membership may yet be lost in a crash, and the founding be tried again. If it
        // lives on, it does so in a founder, which then does not agree.
        if epoch != Membership::FOUNDING.index {
            self.objection.get_or_insert(Objection::HeardOfCluster);
        }
    }

    /// A node has answered a greeting, and lists these founders, or none. If it has joined a
    /// cluster, `on_member_heard` has been called first.
    pub(crate) fn on_answer(&mut self, now: Duration, from: Replica, list: &BTreeSet<NodeId>) {
        if self.founders.is_empty() && list.first() == Some(&from.id) {
            self.lowest = Some(from.id);
        }
        let answer = match list.first() {
            None if self.founders.keys().next() == Some(&from.id) => Answer::LacksList,
            Some(_) if !list.iter().eq(self.founders.keys()) => Answer::ListsOthers,
            _ => Answer::Agrees(from.incarnation),
        };
        self.record(now, from.id, answer);
    }

    pub(crate) fn on_declined(&mut self, now: Duration, from: NodeId, objection: Objection) {
        self.record(now, from, Answer::Declines(objection));
    }

    fn record(&mut self, now: Duration, from: NodeId, answer: Answer) {
        if self.founders.contains_key(&from) {
            self.answers.insert(from, (answer, now + self.answer_lasts));
        }
    }

    /// Why this node does not agree to a founding, if it does not.
    pub(crate) fn objection(&self, now: Duration) -> Option<Objection> {
        (self.objection.or((now < self.listens_until).then_some(Objection::Listening)))
            .or((self.guards_import && !self.lowest_imports).then_some(Objection::Imports))
    }

    /// Whether this founder has evidence that it has lost its data.
    pub(crate) fn has_lost_data(&self) -> bool {
        self.objection == Some(Objection::HadData)
            || (self.cluster_exists && !self.founders.is_empty())
    }

    /// The first voters, if it is for this node to found the cluster now.
    pub(crate) fn agreed(&self, now: Duration) -> Option<Vec<(Replica, Address)>> {
        let is_lowest = self.founders.keys().next() == Some(&self.me.id);
        if !is_lowest || self.cluster_exists || self.objection(now).is_some() {
            return None;
        }
        let voter = |(&id, address): (&NodeId, &Address)| match self.answer(now, id)? {
            Answer::Agrees(incarnation) => Some((Replica { id, incarnation }, address.clone())),
            _ => None,
        };
        self.founders.iter().map(voter).collect()
    }

    fn answer(&self, now: Duration, id: NodeId) -> Option<Answer> {
        if id == self.me.id {
            return Some(Answer::Agrees(self.me.incarnation));
        }
        self.answers.get(&id).filter(|(_, stale_at)| now < *stale_at).map(|(answer, _)| *answer)
    }

    /// What an empty node that knows of no cluster waits for.
    pub(crate) fn obstacle(&self, now: Duration) -> String {
        if self.objection(now) == Some(Objection::Imports) {
            return "this node has state to import, so it waits for the founder with the lowest id \
                    to say that it has too; only that one imports"
                .into();
        }
        let Some(own_address) = self.founders.get(&self.me.id) else {
            return "this node is empty and lists no founders, so it waits to be added to a cluster; \
                    if it is a member at a new address, add it again there"
                .into();
        };
        if self.objection == Some(Objection::NeverFound) {
            return "this node is empty and is set never to found a cluster, so it waits for the \
                    leader of one to take it in; if there is none, restore a backup, or start it \
                    once without `never_found` (`--never-found`)"
                .into();
        }
        let having = |answer| {
            let ids = self.founders.keys().copied();
            Some(Vec::from_iter(ids.filter(|id| self.answer(now, *id) == answer)))
                .filter(|ids| !ids.is_empty())
        };
        let objections = [
            (Answer::Declines(Objection::HeardOfCluster), "have heard from one that exists"),
            (Answer::Declines(Objection::HadData), "have been in one before"),
            (Answer::Declines(Objection::NeverFound), "are set never to found one"),
            (Answer::Declines(Objection::Imports), "have state to import, and the lowest id must"),
            (Answer::ListsOthers, "list other founders"),
            (Answer::LacksList, "list no founders, and the one with the lowest id must"),
        ];
        for (answer, text) in objections {
            if let Some(ids) = having(Some(answer)) {
                return format!("the cluster cannot be founded: nodes {ids:?} {text}");
            }
        }
        match having(None) {
            // With a wrong address in its own entry, this node's answers go to someone else.
            Some(silent) => format!(
                "the cluster is founded once every founder answers; {silent:?} have not; \
                 if they are running, check that they reach this very process at {own_address}"
            ),
            None => "the cluster is being founded, once each founder has listened for one that \
                     already exists; if this lasts, the founder with the lowest id says why"
                .into(),
        }
    }
}
