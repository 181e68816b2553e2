//! Three raft-rs cores with batched appends, each on its `MemStorage`.

use std::collections::VecDeque;

use anyhow::Result;
use raft::eraftpb::{Entry, Message, MessageType};
use raft::storage::MemStorage;
use raft::{Config, RawNode};

use crate::load::{Command, Cores, Tally};

/// The log is dropped behind the applied index in steps of this many entries, as on our side.
pub const COMPACT_EVERY: u64 = 4096;

struct Replica {
    node: RawNode<MemStorage>,
    tally: Tally,
    compacted: u64,
}

pub struct Cluster {
    replicas: Vec<Replica>,
    messages: VecDeque<Message>,
    /// A batch goes in as one message, and not through `propose`.
    bulk: bool,
}

impl Replica {
    fn apply(&mut self, entries: Vec<Entry>) {
        for entry in entries.iter().filter(|entry| !entry.data.is_empty()) {
            self.tally.add(&entry.data);
        }
    }

    fn work(&mut self, out: &mut VecDeque<Message>) -> Result<()> {
        while self.node.has_ready() {
            let mut ready = self.node.ready();
            out.extend(ready.take_messages());
            self.apply(ready.take_committed_entries());
            self.node.store().wl().append(ready.entries())?;
            if let Some(state) = ready.hs() {
                self.node.store().wl().set_hardstate(state.clone());
            }
            out.extend(ready.take_persisted_messages());
            let mut rest = self.node.advance(ready);
            out.extend(rest.take_messages());
            self.apply(rest.take_committed_entries());
            self.node.advance_apply();
        }
        Ok(())
    }
}

impl Cluster {
    pub fn new(bulk: bool) -> Result<Cluster> {
        let logger = slog::Logger::root(slog::Discard, slog::o!());
        let mut cluster = Cluster { replicas: Vec::new(), messages: VecDeque::new(), bulk };
        for id in 1..=3 {
            let config =
                Config { id, batch_append: true, max_size_per_msg: 1 << 20, ..Config::default() };
            let store = MemStorage::new_with_conf_state((vec![1, 2, 3], vec![]));
            let node = RawNode::new(&config, store, &logger)?;
            cluster.replicas.push(Replica { node, tally: Tally::default(), compacted: 0 });
        }
        cluster.replicas[0].node.campaign()?;
        cluster.commit(&[])?;
        Ok(cluster)
    }
}

impl Cores for Cluster {
    fn commit(&mut self, commands: &[Command]) -> Result<()> {
        if self.bulk && !commands.is_empty() {
            let entry =
                |command: &Command| Entry { data: command.to_vec().into(), ..Entry::default() };
            let entries = commands.iter().map(entry).collect();
            let mut message = Message { from: 1, entries, ..Message::default() };
            message.set_msg_type(MessageType::MsgPropose);
            self.replicas[0].node.step(message)?;
        } else {
            for command in commands {
                self.replicas[0].node.propose(Vec::new(), command.to_vec())?;
            }
        }
        loop {
            for replica in &mut self.replicas {
                replica.work(&mut self.messages)?;
            }
            if self.messages.is_empty() {
                break;
            }
            for message in self.messages.drain(..) {
                self.replicas[message.to as usize - 1].node.step(message)?;
            }
        }
        for replica in &mut self.replicas {
            let applied = replica.node.raft.raft_log.applied;
            if applied >= replica.compacted + COMPACT_EVERY {
                replica.node.store().wl().compact(applied - 1)?;
                replica.compacted = applied;
            }
        }
        Ok(())
    }

    fn applied(&self) -> [Tally; 3] {
        [0, 1, 2].map(|at| self.replicas[at].tally)
    }
}
