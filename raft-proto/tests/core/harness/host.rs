//! One node with its driver. The driver checks every promise that the core makes to it.

use std::hash::{DefaultHasher, Hash};
use std::time::Duration;

use raft_proto::{
    Ballot, Config, Envelope, Fetch, Index, Message, PeerState, RawNode, ReadId, Ready, Replica,
    Role, SoftState, Write,
};

use super::{Disk, Oracle};

/// No entry in these tests is larger. A byte limit may be passed by one entry.
const LARGEST_ENTRY: usize = 640;

#[derive(Debug)]
pub(crate) struct Host {
    pub(crate) me: Replica,
    pub(crate) config: Config,
    pub(crate) node: Option<RawNode>,
    pub(crate) disk: Disk,
    /// How many microseconds its clock counts in a true millisecond.
    pub(crate) clock_rate: u32,

    pub(crate) slow_writes: bool,
    pub(crate) slow_fetches: bool,
    pub(crate) slow_apply: bool,
    pub(crate) write: Option<Write>,
    pub(crate) fetches: Vec<Fetch>,
    /// The state machine has been given everything through here.
    pub(crate) handed: Index,
    /// Each unconfirmed read, with the highest index committed anywhere when it began.
    pub(crate) reads: Vec<(ReadId, Index)>,
    pub(crate) confirmed: Vec<(ReadId, Index)>,
    pub(crate) published: Option<SoftState>,

    pub(crate) writes: usize,
    pub(crate) fetched: usize,
    pub(crate) restores: usize,
    pub(crate) overwrites: usize,
    /// A hash of every batch, if asked for.
    pub(crate) trace: Option<DefaultHasher>,
}

impl Host {
    pub(crate) fn new(me: Replica, config: Config) -> Host {
        Host {
            me,
            config,
            node: None,
            disk: Disk::default(),
            clock_rate: 1000,
            slow_writes: false,
            slow_fetches: false,
            slow_apply: false,
            write: None,
            fetches: Vec::new(),
            handed: Index(0),
            reads: Vec::new(),
            confirmed: Vec::new(),
            published: None,
            writes: 0,
            fetched: 0,
            restores: 0,
            overwrites: 0,
            trace: None,
        }
    }

    pub(crate) fn clock(&self, now: Duration) -> Duration {
        now * self.clock_rate / 1000
    }

    pub(crate) fn crash(&mut self) {
        (self.node, self.write, self.published) = (None, None, None);
        self.fetches.clear();
        self.reads.clear();
        self.confirmed.clear();
    }

    pub(crate) fn start(&mut self, now: Duration, seed: u64) {
        let (config, recovered) = (self.config.clone(), self.disk.recover());
        self.handed = self.disk.snapshot.unwrap_or_default().index;
        self.node = Some(RawNode::new(config, self.me, recovered, self.clock(now), seed).unwrap());
    }

    /// Carries out a batch, and returns the messages to send.
    pub(crate) fn take(&mut self, ready: Ready, oracle: &mut Oracle) -> Vec<Envelope> {
        if let Some(trace) = &mut self.trace {
            format!("{ready:?}").hash(trace);
        }
        self.published = ready.soft_state.or(self.published);
        for envelope in &ready.messages {
            self.check_message(envelope, oracle);
        }
        if let Some(write) = ready.write {
            self.begin_write(write, oracle);
        }
        if let Some(meta) = ready.restore {
            assert!(meta.last.index > self.handed, "a snapshot takes the state machine back");
            oracle.saw_snapshot(&meta);
            self.handed = meta.last.index;
            self.restores += 1;
        }
        for entry in &ready.committed {
            assert_eq!(entry.id.index, self.handed + 1, "entries are handed out in order");
            oracle.saw_applied(entry);
            self.handed = entry.id.index;
        }
        if let Some(read) = ready.read {
            assert!(read.index <= oracle.commit(), "a read waits for an uncommitted index");
            for (id, floor) in self.reads.extract_if(.., |(id, _)| *id <= read.through) {
                assert!(read.index >= floor, "a stale read: {} is below {floor}", read.index);
                self.confirmed.push((id, read.index));
            }
        }
        self.fetched += ready.fetches.len();
        self.fetches.extend(ready.fetches);
        ready.messages
    }

    fn begin_write(&mut self, write: Write, oracle: &mut Oracle) {
        assert!(self.write.is_none(), "two writes are outstanding");
        if let Some(first) = write.entries.first() {
            let before = first.id.index - 1;
            let prev = match self.disk.get(before) {
                _ if before == write.base.index => write.base,
                stored => stored.expect("the write joins the stored log").id,
            };
            oracle.saw_entries(prev, &write.entries);
            self.overwrites += usize::from(self.disk.get(first.id.index).is_some());
        }
        self.writes += 1;
        self.write = Some(write);
    }

    fn check_message(&self, envelope: &Envelope, oracle: &mut Oracle) {
        let stored = self.disk.hard_state;
        let voted_for = |whom| (stored.term, stored.vote) == (envelope.term, Some(whom));
        let fits = envelope.message.payload_size() <= self.config.max_append_bytes;
        match &envelope.message {
            Message::Append { prev, entries, .. } => {
                assert!(entries.len() <= Message::MAX_ITEMS && (fits || entries.len() <= 1));
                oracle.saw_entries(*prev, entries);
            }
            Message::Forward { commands, .. } => {
                assert!(commands.len() <= Message::MAX_ITEMS && (fits || commands.len() == 1));
            }
            Message::Appended { through } => {
                let durable = stored.term == envelope.term && self.disk.last().index >= *through;
                assert!(durable, "{envelope:?} runs ahead of the disk");
            }
            Message::VoteRequest { ballot, .. } if *ballot != Ballot::PreVote => {
                assert!(voted_for(self.me), "{envelope:?} runs ahead of the disk");
            }
            Message::VoteReply { ballot, granted: true, .. } if *ballot != Ballot::PreVote => {
                assert!(voted_for(envelope.to), "{envelope:?} runs ahead of the disk");
            }
            Message::Snapshot(meta) => {
                let has_state = !oracle.is_witness(self.me) && meta.membership.id().index.0 > 0;
                assert!(has_state || oracle.is_witness(envelope.to), "{envelope:?} has no state");
                oracle.saw_snapshot(meta)
            }
            _ => {}
        }
    }

    /// What must hold once every batch has been taken.
    pub(crate) fn check_status(&self, oracle: &mut Oracle) {
        let Some(status) = self.node.as_ref().map(RawNode::status) else { return };
        let config = &self.config;
        assert_eq!(self.published, Some(status.soft_state), "a change of role went unreported");
        assert!(status.durable <= self.disk.last().index);
        assert!(status.unapplied_bytes < config.max_unapplied_bytes + LARGEST_ENTRY);
        assert!(status.cached_bytes <= status.uncommitted_bytes + config.max_cached_bytes);
        if status.soft_state.role == Role::Leader {
            assert_eq!(status.last.term, status.soft_state.term);
            oracle.saw_leader(self.me, status.last);
        }
        for peer in status.peers.values() {
            assert!(peer.matched < peer.next && peer.next <= status.last.index + 1, "{peer:?}");
            assert!(peer.inflight_messages <= config.max_inflight_messages, "{peer:?}");
            let one_append = config.max_append_bytes.max(LARGEST_ENTRY);
            assert!(peer.inflight_bytes < config.max_inflight_bytes + one_append, "{peer:?}");
        }
    }

    /// Whether it has applied everything through `commit`, and every counter is zero.
    pub(crate) fn is_at_rest(&self, commit: Index) -> bool {
        let Some(status) = self.node.as_ref().map(RawNode::status) else { return false };
        let peers_rest = status.peers.values().all(|peer| {
            (peer.state, peer.matched) == (PeerState::Replicate, commit)
                && (peer.inflight_messages, peer.inflight_bytes) == (0, 0)
        });
        [self.handed, status.last.index, status.durable, self.disk.hard_state.commit] == [commit; 4]
            && (status.uncommitted_bytes, status.unapplied_bytes, status.cached_bytes) == (0, 0, 0)
            && self.reads.is_empty()
            && peers_rest
    }
}
