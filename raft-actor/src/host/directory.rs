//! The directory: the replicated record of which groups exist, and where each should be.
//!
//! It is the state machine of one ordinary group, whose members are the hosts. It makes no choice of
//! its own: a command names the hosts, so every release applies it alike.
//!
//! A command that changes a group names the revision of the record that it was made from. So a late
//! copy cannot undo what came after. For the same reason, the id of a deleted group is never used
//! again.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use raft_proto::{ClusterId, GroupId, Incarnation, NodeId, Replica};
use serde::{Deserialize, Serialize};

use crate::hosted::Placement;
use crate::{Encoding, Replicated};

/// A copy that is further behind than this is replaced whole.
const MAX_RECENT: usize = 1024;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Directory {
    groups: BTreeMap<GroupId, Arc<Record>>,
    deleted: BTreeSet<GroupId>,
    /// The hosts that are to give up their replicas.
    draining: BTreeMap<NodeId, Incarnation>,
    /// The hosts that have left or are about to, in their last incarnations. Another host may not have
    /// heard so yet.
    #[serde(default)]
    departed: BTreeMap<NodeId, Incarnation>,
    /// How many groups have each host among their [`Record::target`].
    loads: BTreeMap<NodeId, usize>,
    /// Rises by one with each change.
    revision: u64,
    /// The group that each of the latest changes concerned, if any.
    recent: VecDeque<Option<GroupId>>,
}

/// One group.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Record {
    pub(super) cluster: ClusterId,
    /// The directory's revision when this last changed.
    pub(super) revision: u64,
    /// Where it is. The first should lead, and the second if that one cannot.
    pub(super) hosts: Vec<NodeId>,
    /// How many replicas it is to have, or none if the application has chosen its hosts.
    pub(super) replicas: Option<usize>,
    pub(super) moving: Option<Move>,
    /// Kept while it has been on some founder's host throughout. An import's goes once that has arrived.
    pub(super) founding: Option<Founding>,
    /// It began with imported state.
    pub(super) imported: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Move {
    /// Higher than that of any earlier move.
    pub(super) number: u64,
    pub(super) to: Vec<NodeId>,
    /// The hosts of moves that this one has replaced. They may have been given votes.
    pub(super) abandoned: Vec<NodeId>,
}

/// What every founder writes as the group's first membership.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Founding {
    /// Each host, in the incarnation that it had.
    pub(super) voters: Vec<Replica>,
    /// Those of them that are witnesses.
    #[serde(default)]
    pub(super) witnesses: Vec<NodeId>,
    pub(super) app_version: u32,
    /// Those of them that the group has moved away from. They may have deleted their replicas.
    #[serde(default)]
    pub(super) left: BTreeSet<NodeId>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Command {
    /// No host may get more than `limit` replicas.
    Create {
        group: GroupId,
        record: Record,
        limit: usize,
    },
    /// Gives a group other hosts, or another order of them.
    Place {
        group: GroupId,
        revision: u64,
        to: Vec<NodeId>,
        replicas: Option<usize>,
        limit: usize,
    },
    /// The group's leader has finished the move with this number.
    Arrived {
        group: GroupId,
        number: u64,
    },
    Delete(GroupId),
    Drain(Replica),
    Undrain(Replica),
    /// A draining host is empty, and is about to be removed. Nothing can hold that removal back, so
    /// the drain can no longer be called off.
    Emptied(Replica),
    /// A host that was draining is no longer a member.
    Left(Replica),
}

/// Why a command was not carried out.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Rejection {
    NoSuchGroup,
    Deleted,
    /// The record has changed since the command was made.
    Outdated,
    Full(NodeId),
    Draining(NodeId),
}

impl Replicated for Directory {
    type Command = Command;
    type Output = Result<(), Rejection>;
    /// So that a later release can add fields.
    const ENCODING: Encoding = Encoding::MessagePack;

    fn apply(&mut self, command: Command) -> Result<(), Rejection> {
        let number = self.revision + 1;
        match command {
            Command::Create { group, .. } if self.groups.contains_key(&group) => {}
            Command::Create { group, .. } if self.is_deleted(group) => {
                return Err(Rejection::Deleted);
            }
            Command::Create { group, record, limit } => {
                self.check_room(record.target(), &[], limit)?;
                let mut founders = record.founding.iter().flat_map(|it| &it.voters);
                if let Some(gone) = founders.find(|it| self.has_departed(**it)) {
                    return Err(Rejection::Draining(gone.id));
                }
                self.put(group, Some(record));
            }
            Command::Place { group, revision, to, replicas, limit } => {
                let record = self.groups.get(&group).ok_or(Rejection::NoSuchGroup)?;
                if record.revision != revision {
                    return Err(Rejection::Outdated);
                }
                self.check_room(&to, record.target(), limit)?;
                self.put(group, Some(Record { replicas, ..record.placed(to, number) }));
            }
            Command::Arrived { group, number } => {
                let record = self.groups.get(&group).ok_or(Rejection::NoSuchGroup)?;
                let done = record.moving.as_ref().filter(|it| it.number == number);
                let hosts = done.ok_or(Rejection::Outdated)?.to.clone();
                let founding = record.founding.clone().filter(|_| !record.imported);
                let founding = founding.and_then(|it| it.after_move(&hosts));
                self.put(
                    group,
                    Some(Record { hosts, moving: None, founding, ..Record::clone(record) }),
                );
            }
            Command::Delete(group) if self.is_deleted(group) => {}
            Command::Delete(group) => {
                self.groups.get(&group).ok_or(Rejection::NoSuchGroup)?;
                self.deleted.insert(group);
                self.put(group, None);
            }
            Command::Drain(host) => {
                self.draining.insert(host.id, host.incarnation);
                self.note_change(None);
            }
            Command::Emptied(host) => {
                let is_held = self.groups.values().any(|record| record.is_held_by(host.id));
                if is_held || self.draining.get(&host.id) != Some(&host.incarnation) {
                    return Err(Rejection::Outdated);
                }
                self.departed.insert(host.id, host.incarnation);
                self.note_change(None);
            }
            Command::Left(host) if self.draining().all(|it| it != host) => {}
            Command::Left(host) => {
                self.draining.remove(&host.id);
                self.departed.insert(host.id, host.incarnation);
                self.note_change(None);
            }
            Command::Undrain(host) if self.is_draining(host.id) && self.has_departed(host) => {
                return Err(Rejection::Draining(host.id));
            }
            Command::Undrain(host) => {
                for hosts in [&mut self.draining, &mut self.departed] {
                    hosts.retain(|id, incarnation| Replica::new(id, *incarnation) != host);
                }
                self.note_change(None);
            }
        }
        Ok(())
    }
}

impl Directory {
    fn check_room(&self, to: &[NodeId], from: &[NodeId], limit: usize) -> Result<(), Rejection> {
        to.iter().filter(|id| !from.contains(id)).try_for_each(|&id| match self.load(id) {
            _ if self.is_draining(id) => Err(Rejection::Draining(id)),
            load if load >= limit => Err(Rejection::Full(id)),
            _ => Ok(()),
        })
    }

    fn put(&mut self, group: GroupId, record: Option<Record>) {
        self.note_change(Some(group));
        let after = record.map(|record| Arc::new(Record { revision: self.revision, ..record }));
        for id in after.iter().flat_map(|record| record.target()) {
            *self.loads.entry(*id).or_default() += 1;
        }
        for id in self.replace(group, after).iter().flat_map(|record| record.target()) {
            self.loads.entry(*id).and_modify(|load| *load -= 1);
        }
        self.loads.retain(|_, load| *load > 0);
    }

    fn replace(&mut self, group: GroupId, record: Option<Arc<Record>>) -> Option<Arc<Record>> {
        match record {
            Some(record) => self.groups.insert(group, record),
            None => self.groups.remove(&group),
        }
    }

    fn note_change(&mut self, group: Option<GroupId>) {
        self.revision += 1;
        self.recent.drain(..(self.recent.len() + 1).saturating_sub(MAX_RECENT));
        self.recent.push_back(group);
    }

    /// Brings this copy up to `newer`, all but its `recent`, and returns the groups that may have changed.
    pub(super) fn follow(&mut self, newer: &Directory) -> Vec<GroupId> {
        let missed = newer.revision.saturating_sub(self.revision);
        let Some(known) = (newer.recent.len() as u64).checked_sub(missed) else {
            let before = std::mem::replace(self, newer.clone());
            return before.groups.into_keys().chain(self.groups.keys().copied()).collect();
        };
        let changed = Vec::from_iter(newer.recent.range(known as usize..).flatten().copied());
        for &group in &changed {
            self.replace(group, newer.groups.get(&group).cloned());
            self.deleted.extend(newer.deleted.get(&group));
        }
        if missed > 0 {
            (self.draining, self.loads) = (newer.draining.clone(), newer.loads.clone());
            (self.departed, self.revision) = (newer.departed.clone(), newer.revision);
        }
        changed
    }

    pub(super) fn revision(&self) -> u64 {
        self.revision
    }

    pub(super) fn get(&self, group: GroupId) -> Option<&Arc<Record>> {
        self.groups.get(&group)
    }

    pub(super) fn groups(&self) -> impl ExactSizeIterator<Item = (GroupId, &Record)> + Clone {
        self.groups.iter().map(|(group, record)| (*group, &**record))
    }

    /// How many groups are moving.
    pub(super) fn moving(&self) -> usize {
        self.groups.values().filter(|record| record.moving.is_some()).count()
    }

    pub(super) fn deleted(&self) -> &BTreeSet<GroupId> {
        &self.deleted
    }

    pub(super) fn is_deleted(&self, group: GroupId) -> bool {
        self.deleted.contains(&group)
    }

    /// Whether `host` is to have no replica of the group. The data of one that has never been heard of
    /// is left alone.
    pub(super) fn is_unwanted(&self, group: GroupId, host: NodeId) -> bool {
        self.is_deleted(group) || self.get(group).is_some_and(|record| !record.is_held_by(host))
    }

    pub(super) fn is_draining(&self, id: NodeId) -> bool {
        self.draining.contains_key(&id)
    }

    pub(super) fn draining(&self) -> impl Iterator<Item = Replica> {
        self.draining.iter().map(|(id, incarnation)| Replica::new(id, *incarnation))
    }

    fn has_departed(&self, host: Replica) -> bool {
        self.departed.get(&host.id) == Some(&host.incarnation)
    }

    pub(super) fn departed(&self) -> impl Iterator<Item = Replica> {
        self.departed.iter().map(|(id, incarnation)| Replica::new(id, *incarnation))
    }

    /// How many replicas a host is meant to have.
    pub(super) fn load(&self, id: NodeId) -> usize {
        self.loads.get(&id).copied().unwrap_or(0)
    }
}

impl Founding {
    /// Whether `host` may found its replica, if it has none.
    pub(super) fn is_open_to(&self, host: Replica) -> bool {
        self.voters.contains(&host) && !self.left.contains(&host.id)
    }

    /// A founder that stays may have been away throughout, and the group still counts on its vote.
    fn after_move(mut self, hosts: &[NodeId]) -> Option<Founding> {
        self.left.extend(self.voters.iter().map(|it| it.id).filter(|id| !hosts.contains(id)));
        (self.left.len() < self.voters.len()).then_some(self)
    }
}

impl Record {
    /// A group that `voters` are to found.
    pub(super) fn new(cluster: ClusterId, founding: Founding, replicas: Option<usize>) -> Record {
        let hosts = founding.voters.iter().map(|voter| voter.id).collect();
        let founding = Some(founding);
        Record { cluster, revision: 0, hosts, replicas, moving: None, founding, imported: false }
    }

    /// Its one founder has the state. It counts as on its way there, so its leader says when it has
    /// arrived, and only then does it get more replicas.
    pub(super) fn importing(self) -> Record {
        let moving = Some(Move { number: 1, to: self.hosts.clone(), abandoned: Vec::new() });
        Record { imported: true, moving, ..self }
    }

    pub(super) fn awaits_import(&self) -> bool {
        self.imported && self.founding.is_some()
    }

    fn placed(&self, to: Vec<NodeId>, number: u64) -> Record {
        let mut record = self.clone();
        let from = self.target();
        if to.len() == from.len() && to.iter().all(|id| from.contains(id)) {
            *record.moving.as_mut().map_or(&mut record.hosts, |it| &mut it.to) = to;
        } else {
            let abandoned =
                self.holders().filter(|id| !to.contains(id) && !self.hosts.contains(id));
            record.moving = Some(Move { number, abandoned: abandoned.collect(), to });
        }
        record
    }

    /// Where it is meant to be.
    pub(super) fn target(&self) -> &[NodeId] {
        self.moving.as_ref().map_or(&self.hosts, |it| &it.to)
    }

    /// Every host that may have a vote in it, and so keeps a replica.
    pub(super) fn holders(&self) -> impl Iterator<Item = NodeId> {
        let others = self.moving.iter().flat_map(|it| it.to.iter().chain(&it.abandoned));
        self.hosts.iter().chain(others.filter(|id| !self.hosts.contains(id))).copied()
    }

    pub(super) fn is_held_by(&self, id: NodeId) -> bool {
        self.holders().any(|holder| holder == id)
    }

    /// Whom host `me` should send a caller to, unless it serves the group itself. If its replica is
    /// running, `has_vote` says whether that votes.
    ///
    /// During a move, callers go to the hosts that stay, so that none is left on a replica that is
    /// removed. If none of those is up, or an abandoned move may have removed them, any replica with a
    /// vote serves.
    pub(super) fn redirect(
        &self,
        me: NodeId,
        has_vote: Option<bool>,
        is_up: impl Fn(NodeId) -> bool,
    ) -> Option<Vec<NodeId>> {
        let was_here = self.hosts.contains(&me);
        let serves = match &self.moving {
            None => was_here,
            Some(Move { abandoned, .. }) => {
                let any_stays = abandoned.is_empty()
                    && self.hosts.iter().any(|id| self.stays(*id) && is_up(*id));
                self.is_held_by(me)
                    && has_vote.unwrap_or(was_here)
                    && (self.stays(me) || !any_stays)
            }
        };
        (!serves && !self.holders().eq([me])).then(|| self.others(me, is_up))
    }

    /// The hosts other than `me` that have a replica, the likeliest to serve first.
    pub(super) fn others(&self, me: NodeId, is_up: impl Fn(NodeId) -> bool) -> Vec<NodeId> {
        let was_here = self.hosts.contains(&me);
        // An old host that has lost its vote knows that the new ones have theirs.
        let mut hosts = Vec::from_iter(self.holders().filter(|id| *id != me));
        hosts
            .sort_by_key(|id| (!is_up(*id), !self.stays(*id), self.hosts.contains(id) == was_here));
        hosts
    }

    fn stays(&self, id: NodeId) -> bool {
        self.hosts.contains(&id) && self.target().contains(&id)
    }

    pub(super) fn placement(&self) -> Placement {
        let hosts = self.target().to_vec();
        let leaving = self.holders().filter(|id| !hosts.contains(id)).collect();
        Placement { hosts, leaving, moving: self.moving.as_ref().map(|it| it.number) }
    }
}
