//! The words that stories are told in.

use std::mem;
use std::time::Duration;

use raft_proto::*;

use super::Cluster;

pub(crate) const A: NodeId = NodeId(1);
pub(crate) const B: NodeId = NodeId(2);
pub(crate) const C: NodeId = NodeId(3);
pub(crate) const D: NodeId = NodeId(4);
pub(crate) const E: NodeId = NodeId(5);

pub(crate) const TICK: Duration = Duration::from_millis(10);
pub(crate) const HEARTBEAT: Duration = Duration::from_millis(100);
pub(crate) const TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) fn replica(id: NodeId) -> Replica {
    Replica::new(id, id.0 * 1000)
}

pub(crate) fn address(id: NodeId) -> Address {
    format!("n{id}").into()
}

pub(crate) fn founders(size: u64) -> impl Iterator<Item = (Replica, Address)> {
    (1..=size).map(NodeId).map(|id| (replica(id), address(id)))
}

pub(crate) fn founding_entry(size: u64) -> Entry {
    let id = Membership::FOUNDING;
    Entry::membership(id, Membership::of_voters(id, founders(size)))
}

pub(crate) fn empty_entry(term: u64, index: u64) -> Entry {
    Entry { id: LogId::new(term, index), payload: Payload::Empty }
}

pub(crate) fn add_learner(id: NodeId) -> Change {
    Change::AddLearner(replica(id), address(id))
}

pub(crate) fn config(edit: impl FnOnce(&mut Config)) -> Config {
    let mut config = Config::default();
    edit(&mut config);
    config
}

pub(crate) fn carries_entries(envelope: &Envelope) -> bool {
    matches!(&envelope.message, Message::Append { entries, .. } if !entries.is_empty())
}

/// Whether a message would tell its recipient that `index` is committed.
pub(crate) fn reveals_commit(envelope: &Envelope, index: u64) -> bool {
    match envelope.message {
        Message::Append { commit, .. } | Message::Heartbeat { commit, .. } => commit.0 >= index,
        Message::Commit { through } => through.index.0 >= index,
        _ => false,
    }
}

/// A filter for envelopes by the kind of message.
macro_rules! kind {
    ($pattern:pat) => {
        |envelope: &Envelope| matches!(envelope.message, $pattern)
    };
}
pub(crate) use kind;

impl Cluster {
    /// A leads in term 2 and has just sent a heartbeat. Every log is committed through index 2.
    pub(crate) fn of(size: u64) -> Cluster {
        Cluster::with(size, |_| ())
    }

    pub(crate) fn with(size: u64, edit: impl FnOnce(&mut Config)) -> Cluster {
        let mut cluster = Cluster::founded(size, config(edit), 0);
        cluster.elect(A);
        cluster.act(A, |node, now| node.tick(now));
        cluster.settle();
        cluster.sent.clear();
        cluster
    }

    /// Each node starts with the founding entry, then entries of these terms.
    pub(crate) fn from_logs(term: u64, logs: &[&[u64]]) -> Cluster {
        let mut cluster = Cluster::founded(logs.len() as u64, Config::default(), 0);
        for (id, terms) in (1..).map(NodeId).zip(logs) {
            let entries: Vec<_> = terms.iter().zip(2..).map(|(t, i)| empty_entry(*t, i)).collect();
            cluster.oracle.saw_entries(Membership::FOUNDING, &entries);
            cluster[id].disk.entries.extend(entries);
            cluster[id].disk.hard_state.term = Term(term);
            cluster.restart(id);
        }
        cluster
    }

    /// Delivers messages until none is left. No time passes.
    pub(crate) fn settle(&mut self) {
        for id in self.up() {
            self.drive(id);
        }
        for _ in 0..100_000 {
            let Some(envelope) = self.wire.pop_front() else { return };
            self.sent.push(envelope.clone());
            if (self.intercept)(&envelope) {
                self.intercepted.push(envelope);
            } else {
                self.deliver(envelope);
            }
        }
        panic!("the nodes never fall silent");
    }

    /// Delivers one message, and leaves the answers on the wire.
    pub(crate) fn deliver(&mut self, envelope: Envelope) {
        let ends = [envelope.to.id, envelope.from.id];
        self.transmit(envelope, false);
        for id in ends {
            if self.hosts.contains_key(&id) {
                self.drive(id);
            }
        }
    }

    pub(crate) fn deliver_all(&mut self, envelopes: impl IntoIterator<Item = Envelope>) {
        envelopes.into_iter().for_each(|envelope| self.deliver(envelope));
        self.settle();
    }

    pub(crate) fn run(&mut self, time: Duration) {
        self.run_only(&self.up(), time);
    }

    /// Lets time pass. The other nodes answer messages, but their timers do not fire.
    pub(crate) fn run_only(&mut self, ids: &[NodeId], time: Duration) {
        for _ in 0..time.as_millis() / TICK.as_millis() {
            self.now += TICK;
            for id in ids {
                self.call(*id, |node, now| node.tick(now));
            }
            self.settle();
        }
    }

    /// Runs until `done`, and returns how long that took.
    #[track_caller]
    pub(crate) fn run_until(&mut self, done: impl Fn(&Cluster) -> bool) -> Duration {
        let began = self.now;
        while !done(self) {
            assert!(self.now - began < 20 * TIMEOUT, "it never happened");
            self.run(TICK);
        }
        self.now - began
    }

    /// Runs until every running node has applied everything, and every counter is zero.
    #[track_caller]
    pub(crate) fn rest(&mut self) {
        self.run_until(|c| c.up().iter().all(|id| c[*id].is_at_rest(c.oracle.commit())));
    }

    /// Lets all stickiness lapse, with no timer firing, and has `id` campaign.
    pub(crate) fn campaign(&mut self, id: NodeId) {
        self.now += TIMEOUT;
        self.try_campaign(id).unwrap();
    }

    pub(crate) fn try_campaign(&mut self, id: NodeId) -> Result<(), Refusal> {
        let result = self.call(id, |node, now| {
            // A report about no one sets the clock, and unlike a tick, fires no timer.
            node.report_down(now, NodeId(0));
            node.campaign()
        });
        self.settle();
        result
    }

    #[track_caller]
    pub(crate) fn elect(&mut self, id: NodeId) {
        // A first attempt may serve only to learn the current term.
        for _ in 0..3 {
            if self.role(id) != Role::Leader {
                self.campaign(id);
            }
        }
        assert_eq!(self.role(id), Role::Leader);
    }

    #[track_caller]
    pub(crate) fn propose(&mut self, id: NodeId, command: &str) -> Proposed {
        let proposed = self.offer(id, command).unwrap();
        self.settle();
        proposed
    }

    /// Proposes `count` commands of 100 bytes by weight, one batch each.
    #[track_caller]
    pub(crate) fn propose_many(&mut self, id: NodeId, count: usize) {
        for _ in 0..count {
            self.propose(id, &self.fresh_command());
        }
    }

    pub(crate) fn fresh_command(&self) -> String {
        format!("{:01$}", self.oracle.proposed.len(), 100 - Entry::OVERHEAD)
    }

    pub(crate) fn change(&mut self, id: NodeId, changes: &[Change]) -> Result<Index, Refusal> {
        let result = self.call(id, |node, _| node.propose_conf_change(changes));
        self.settle();
        result
    }

    /// Starts an empty node, and has A add it as a learner.
    pub(crate) fn join(&mut self, id: NodeId) {
        self.add_host(id);
        self.change(A, &[add_learner(id)]).unwrap();
    }

    pub(crate) fn transfer(&mut self, id: NodeId, to: Option<NodeId>) -> Result<NodeId, Refusal> {
        let result = self.call(id, |node, _| node.transfer_leadership(to));
        self.settle();
        result
    }

    pub(crate) fn read(&mut self, id: NodeId, confirm: Confirm) -> ReadId {
        let read = self.begin_read(id, confirm);
        self.settle();
        read
    }

    pub(crate) fn answer(&self, id: NodeId, read: ReadId) -> Option<Index> {
        self[id].confirmed.iter().find(|(id, _)| *id == read).map(|(_, index)| *index)
    }

    pub(crate) fn compact(&mut self, id: NodeId) {
        self.try_compact(id, 0).unwrap();
        self.settle();
    }

    pub(crate) fn cut(&mut self, one: NodeId, other: NodeId) {
        self.cuts.extend([(one, other), (other, one)]);
    }

    pub(crate) fn isolate(&mut self, id: NodeId) {
        (1..=9).for_each(|other| self.cut(id, NodeId(other)));
    }

    pub(crate) fn heal(&mut self) {
        self.cuts.clear();
    }

    /// Holds back the messages that match, until [`release`](Self::release).
    pub(crate) fn intercept(&mut self, filter: fn(&Envelope) -> bool) {
        self.intercept = filter;
    }

    /// Stops intercepting. The messages are lost unless the caller delivers them.
    pub(crate) fn release(&mut self) -> Vec<Envelope> {
        self.intercept = |_| false;
        mem::take(&mut self.intercepted)
    }

    /// A message in the sender's present term.
    pub(crate) fn envelope(&self, from: NodeId, to: NodeId, message: Message) -> Envelope {
        Envelope { from: self[from].me, to: self[to].me, term: self.term(from), message }
    }

    pub(crate) fn count(&self, filter: impl Fn(&Envelope) -> bool) -> usize {
        self.sent.iter().filter(|envelope| filter(envelope)).count()
    }

    pub(crate) fn status(&self, id: NodeId) -> Status {
        self.node(id).status()
    }

    pub(crate) fn peer(&self, leader: NodeId, id: NodeId) -> PeerStatus {
        self.status(leader).peers[&id]
    }

    pub(crate) fn role(&self, id: NodeId) -> Role {
        self.node(id).soft_state().role
    }

    pub(crate) fn term(&self, id: NodeId) -> Term {
        self.node(id).soft_state().term
    }

    pub(crate) fn commit(&self, id: NodeId) -> Index {
        self.node(id).commit()
    }

    pub(crate) fn voters(&self, id: NodeId) -> Vec<NodeId> {
        self.node(id).membership().voters().iter().copied().collect()
    }

    /// The running leader with the highest term.
    pub(crate) fn leader(&self) -> Option<NodeId> {
        let leaders = self.up().into_iter().filter(|id| self.role(*id) == Role::Leader);
        leaders.max_by_key(|id| self.term(*id))
    }

    /// The commands in a node's state machine.
    pub(crate) fn applied(&self, id: NodeId) -> Vec<&str> {
        let entries = self.oracle.committed[..self[id].handed.0 as usize].iter();
        let commands = entries.filter_map(|entry| match &entry.payload {
            Payload::Command(command) => std::str::from_utf8(command).ok(),
            _ => None,
        });
        commands.collect()
    }
}
