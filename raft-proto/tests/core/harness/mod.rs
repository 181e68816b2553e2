//! A cluster of cores on virtual time. Safety is checked after every call into any of them, so a
//! story needs to assert only its own point.

mod disk;
mod host;
mod oracle;
mod story;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::{Index as Get, IndexMut};
use std::time::Duration;

use bytes::Bytes;
pub(crate) use raft_proto::*;

pub(crate) use self::disk::Disk;
pub(crate) use self::host::Host;
pub(crate) use self::oracle::Oracle;
pub(crate) use self::story::*;

pub(crate) struct Cluster {
    pub(crate) now: Duration,
    pub(crate) config: Config,
    pub(crate) hosts: BTreeMap<NodeId, Host>,
    pub(crate) oracle: Oracle,
    /// Messages under way.
    pub(crate) wire: VecDeque<Envelope>,
    /// Links that lose everything, each in one direction.
    pub(crate) cuts: BTreeSet<(NodeId, NodeId)>,
    /// Every message that `settle` has taken off the wire, whatever became of it.
    pub(crate) sent: Vec<Envelope>,
    intercept: fn(&Envelope) -> bool,
    intercepted: Vec<Envelope>,
    /// What a wiped node once acknowledged may still be counted.
    lost_disks: BTreeMap<Replica, Disk>,
    seeds: fastrand::Rng,
}

impl Get<NodeId> for Cluster {
    type Output = Host;
    fn index(&self, id: NodeId) -> &Host {
        &self.hosts[&id]
    }
}

impl IndexMut<NodeId> for Cluster {
    fn index_mut(&mut self, id: NodeId) -> &mut Host {
        self.hosts.get_mut(&id).expect("the host exists")
    }
}

impl Cluster {
    /// Nodes 1 to `size`, just founded, with no leader yet.
    pub(crate) fn founded(size: u64, config: Config, seed: u64) -> Cluster {
        let mut cluster = Cluster {
            now: Duration::ZERO,
            config,
            hosts: BTreeMap::new(),
            oracle: Oracle::default(),
            wire: VecDeque::new(),
            cuts: BTreeSet::new(),
            sent: Vec::new(),
            intercept: |_| false,
            intercepted: Vec::new(),
            lost_disks: BTreeMap::new(),
            seeds: fastrand::Rng::with_seed(seed),
        };
        cluster.oracle.saw_entries(LogId::default(), &[founding_entry(size)]);
        cluster.oracle.saw_commit(Membership::FOUNDING);
        for id in (1..=size).map(NodeId) {
            cluster.add_host(id);
            cluster.act(id, |node, _| node.found(founders(size))).unwrap();
        }
        cluster
    }

    /// Starts an empty node that is not yet a member.
    pub(crate) fn add_host(&mut self, id: NodeId) {
        self.hosts.insert(id, Host::new(replica(id), self.config.clone()));
        self.restart(id);
    }

    /// Starts a node again from its disk. An outstanding write is lost.
    pub(crate) fn restart(&mut self, id: NodeId) {
        let (now, seed) = (self.now, self.seeds.u64(..));
        self[id].crash();
        self[id].start(now, seed);
        self.act(id, |_, _| ());
    }

    /// Starts a node again on an empty disk, as a new incarnation.
    pub(crate) fn wipe(&mut self, id: NodeId) -> Replica {
        let (old, disk) = (self[id].me, std::mem::take(&mut self[id].disk));
        self.lost_disks.insert(old, disk);
        self[id].me.incarnation.0 += 1;
        self.restart(id);
        self[id].me
    }

    pub(crate) fn node(&self, id: NodeId) -> &RawNode {
        self[id].node.as_ref().expect("the node is up")
    }

    pub(crate) fn up(&self) -> Vec<NodeId> {
        self.hosts.values().filter(|host| host.node.is_some()).map(|host| host.me.id).collect()
    }

    /// Calls into a node, and leaves the resulting work inside it.
    pub(crate) fn call<T>(&mut self, id: NodeId, f: impl FnOnce(&mut RawNode, Duration) -> T) -> T {
        let now = self[id].clock(self.now);
        let node = self[id].node.as_mut().expect("the node is up");
        let (before, committed) = (node.membership().clone(), node.commit());
        let result = f(node, now);
        let (state, commit) = (node.soft_state(), node.commit());
        let membership = node.membership().clone();

        assert!(commit >= committed, "the commit index fell");
        if commit > self.oracle.commit() {
            let last = LogId::new(state.term, commit);
            let stores = |voter| {
                let disk = before.replica(voter).and_then(|replica| self.disk_of(replica));
                disk.is_some_and(|disk| disk.covers(last))
            };
            assert_eq!(state.role, Role::Leader, "only a leader commits");
            assert!(is_quorum(&before, stores), "{last} is committed, but not on a quorum's disks");
            self.oracle.saw_commit(last);
        }
        if membership.id().index > Index(0) || !self.oracle.is_witness(self[id].me) {
            let latest = self.oracle.membership_at(commit).id();
            assert_eq!(membership.id(), latest, "outdated membership");
        }
        result
    }

    fn disk_of(&self, replica: Replica) -> Option<&Disk> {
        self.lost_disks.get(&replica).or(self.hosts.get(&replica.id).map(|host| &host.disk))
    }

    /// Calls into a node, and carries out the resulting work.
    pub(crate) fn act<T>(&mut self, id: NodeId, f: impl FnOnce(&mut RawNode, Duration) -> T) -> T {
        let result = self.call(id, f);
        self.drive(id);
        result
    }

    /// Carries out a node's work, except for what its host is slow at.
    pub(crate) fn drive(&mut self, id: NodeId) {
        for _ in 0..10_000 {
            let host = self.hosts.get_mut(&id).expect("the host exists");
            let Some(node) = &mut host.node else { return };
            if !host.slow_apply {
                node.report_applied(host.handed);
            }
            if let Some(ready) = node.ready() {
                self.wire.extend(host.take(ready, &mut self.oracle));
            } else if host.write.is_some() && !host.slow_writes {
                self.finish_write(id);
            } else if !host.fetches.is_empty() && !host.slow_fetches {
                let fetch = host.fetches.remove(0);
                let entries = host.disk.read(&fetch);
                node.fetched(fetch, entries);
            } else {
                return host.check_status(&mut self.oracle);
            }
        }
        panic!("node {id} never runs out of work");
    }

    pub(crate) fn finish_write(&mut self, id: NodeId) {
        let write = self[id].write.take().expect("a write is outstanding");
        self[id].disk.store(&write);
        self.call(id, |node, _| node.advance(write.id));
    }

    /// Steps a message if it can arrive, and reports the outcome of a snapshot to its sender.
    pub(crate) fn transmit(&mut self, envelope: Envelope, lost: bool) {
        let (from, to) = (envelope.from.id, envelope.to.id);
        let listens = |host: &Host| host.node.is_some() && host.me == envelope.to;
        let arrives =
            !lost && !self.cuts.contains(&(from, to)) && self.hosts.get(&to).is_some_and(listens);
        if let Message::Snapshot(meta) = &envelope.message {
            if arrives {
                self[to].disk.files.insert(meta.last, meta.clone());
            }
            if self[from].node.is_some() {
                let outcome =
                    if arrives { SnapshotOutcome::Delivered } else { SnapshotOutcome::Failed };
                self.call(from, |node, _| node.report_snapshot(to, outcome));
            }
        }
        if arrives {
            self.call(to, |node, now| node.step(now, envelope)).expect("peers are correct");
        }
    }

    /// Proposes without collecting the work. Every command in a test must be different.
    pub(crate) fn offer(&mut self, id: NodeId, command: &str) -> Result<Proposed, Refusal> {
        let command = Bytes::copy_from_slice(command.as_bytes());
        let proposed = self.call(id, |node, _| node.propose(command.clone()))?;
        assert_eq!(self.oracle.proposed.insert(command, proposed.term), None, "a reused command");
        Ok(proposed)
    }

    /// Begins a read without collecting the work.
    pub(crate) fn begin_read(&mut self, id: NodeId, confirm: Confirm) -> ReadId {
        let floor = self.oracle.commit();
        let read = self.call(id, |node, now| node.read_index(now, confirm));
        self[id].reads.push((read, floor));
        read
    }

    /// Takes a snapshot, and keeps `keep` entries before it.
    pub(crate) fn try_compact(&mut self, id: NodeId, keep: u64) -> Result<(), Refusal> {
        let meta = self.node(id).snapshot_meta();
        assert_eq!(meta.last.index, self[id].handed, "the snapshot would be mislabelled");
        self[id].disk.files.insert(meta.last, meta.clone());
        let base = Index(meta.last.index.0.saturating_sub(keep));
        self.call(id, |node, _| node.compact(meta, base))
    }
}

/// Counts for itself, since the core's own count is under test.
fn is_quorum(membership: &Membership, agrees: impl Fn(NodeId) -> bool) -> bool {
    let majority =
        |set: &BTreeSet<NodeId>| 2 * set.iter().filter(|id| agrees(**id)).count() > set.len();
    majority(membership.voters())
        && (membership.outgoing().is_empty() || majority(membership.outgoing()))
}
