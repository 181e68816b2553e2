//! Three of our cores on one thread, each with a log in memory.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::Result;
use peers::load::{Command, Cores, Tally};
use peers::raft_rs::COMPACT_EVERY;
use raft_actor::proto::{Config, Entry, Envelope, Index, Payload, RawNode, Recovered, Replica};

struct Member {
    node: RawNode,
    log: VecDeque<Entry>,
    tally: Tally,
    compacted: Index,
}

pub struct Cluster {
    members: Vec<Member>,
    messages: Vec<Envelope>,
}

impl Member {
    fn work(&mut self, out: &mut Vec<Envelope>) {
        while let Some(ready) = self.node.ready() {
            assert!(ready.fetches.is_empty(), "no follower lags");
            out.extend(ready.messages);
            if let Some(write) = ready.write {
                while self.log.pop_front_if(|entry| entry.id.index <= write.base.index).is_some() {}
                self.log.extend(write.entries);
                self.node.advance(write.id);
            }
            for entry in &ready.committed {
                if let Payload::Command(command) = &entry.payload {
                    self.tally.add(command);
                }
            }
            if let Some(last) = ready.committed.last() {
                self.node.report_applied(last.id.index);
            }
        }
    }
}

impl Cluster {
    pub fn new() -> Result<Cluster> {
        let voters = [1, 2, 3].map(|id| (Replica::new(id, id), "".into()));
        let mut cluster = Cluster { members: Vec::new(), messages: Vec::new() };
        for (me, _) in &voters {
            let mut node = RawNode::new(
                Config::default(),
                *me,
                Recovered::default(),
                Duration::ZERO,
                me.id.0,
            )?;
            node.found(voters.clone())?;
            cluster.members.push(Member {
                node,
                log: VecDeque::new(),
                tally: Tally::default(),
                compacted: Index(0),
            });
        }
        cluster.members[0].node.campaign()?;
        cluster.commit(&[])?;
        Ok(cluster)
    }
}

impl Cores for Cluster {
    fn commit(&mut self, commands: &[Command]) -> Result<()> {
        for command in commands {
            self.members[0].node.propose(command.to_vec().into())?;
        }
        loop {
            for member in &mut self.members {
                member.work(&mut self.messages);
            }
            if self.messages.is_empty() {
                break;
            }
            for envelope in self.messages.drain(..) {
                self.members[envelope.to.id.0 as usize - 1].node.step(Duration::ZERO, envelope)?;
            }
        }
        for member in &mut self.members {
            let snapshot = member.node.snapshot_meta();
            if snapshot.last.index >= member.compacted + COMPACT_EVERY {
                member.compacted = snapshot.last.index;
                member.node.compact(snapshot, member.compacted)?;
            }
        }
        Ok(())
    }

    fn applied(&self) -> [Tally; 3] {
        [0, 1, 2].map(|at| self.members[at].tally)
    }
}
