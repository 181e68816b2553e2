//! Drives three `RawNode`s by hand, on a simulated clock: elect, write, read, fail over.
//!
//! Run it with `cargo run -p raft-actor-proto --example by_hand`.

use std::collections::{BTreeMap, VecDeque};
use std::error::Error;
use std::time::Duration;

use raft_proto::{
    Address, Config, Confirm, Entry, Envelope, Index, NodeId, Payload, RawNode, ReadState,
    Recovered, Replica, Role,
};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// A core, and what its driver keeps for it.
struct Server {
    node: RawNode,
    /// Stands in for a disk. This example never compacts, so index 1 is always first.
    log: Vec<Entry>,
    /// The state machine: every command so far.
    words: Vec<String>,
    applied: Index,
    read: Option<ReadState>,
}

impl Server {
    /// Carries out everything that the core asks for.
    fn drive(&mut self, wire: &mut VecDeque<Envelope>) {
        while let Some(ready) = self.node.ready() {
            wire.extend(ready.messages);
            if let Some(write) = ready.write {
                // A real store saves `write.hard_state` in the same atomic step, and syncs.
                self.log.truncate(write.last.0 as usize - write.entries.len());
                self.log.extend(write.entries);
                self.node.advance(write.id);
            }
            for entry in ready.committed {
                if let Payload::Command(word) = entry.payload {
                    self.words.push(String::from_utf8_lossy(&word).into_owned());
                }
                self.applied = entry.id.index;
            }
            self.node.report_applied(self.applied);
            for fetch in ready.fetches {
                // Any number of entries from the start of the range will do.
                let first = self.log[fetch.range.start.0 as usize - 1].clone();
                self.node.fetched(fetch, vec![first]);
            }
            self.read = ready.read.or(self.read);
        }
    }
}

struct Cluster {
    servers: BTreeMap<NodeId, Server>,
    now: Duration,
}

impl Cluster {
    fn found() -> Result<Cluster> {
        // A real node draws its incarnation once per data directory, and its seed at each start.
        let replicas = [1, 2, 3].map(|id| Replica::new(id, 100 + id));
        let (mut servers, now) = (BTreeMap::new(), Duration::ZERO);
        for me in replicas {
            let mut node = RawNode::new(Config::default(), me, Recovered::default(), now, me.id.0)?;
            node.found(replicas.map(|replica| (replica, Address::default())))?;
            let server = Server { node, log: vec![], words: vec![], applied: Index(0), read: None };
            servers.insert(me.id, server);
        }
        Ok(Cluster { servers, now })
    }

    fn server(&mut self, id: NodeId) -> &mut Server {
        self.servers.get_mut(&id).expect("the server is running")
    }

    /// Ticks and delivers messages until `goal` gives a value.
    fn run_until<T>(&mut self, goal: impl Fn(&Cluster) -> Option<T>) -> Result<T> {
        let mut wire = VecDeque::new();
        for _ in 0..1000 {
            self.now += Duration::from_millis(10);
            for server in self.servers.values_mut() {
                server.node.tick(self.now);
                server.drive(&mut wire);
            }
            while let Some(envelope) = wire.pop_front() {
                if let Some(server) = self.servers.get_mut(&envelope.to.id) {
                    server.node.step(self.now, envelope)?;
                    server.drive(&mut wire);
                }
            }
            if let Some(value) = goal(self) {
                return Ok(value);
            }
        }
        Err("nothing happened in ten seconds".into())
    }

    fn with_role(&self, role: Role) -> Option<NodeId> {
        let has_role = |id: &NodeId| self.servers[id].node.soft_state().role == role;
        self.servers.keys().copied().find(has_role)
    }
}

fn main() -> Result<()> {
    let mut cluster = Cluster::found()?;
    let mut written = Vec::new();
    for word in ["hello", "again"] {
        let leader = cluster.run_until(|cluster| cluster.with_role(Role::Leader))?;
        println!("{:?}: node {leader} leads", cluster.now);

        cluster.server(leader).node.propose(word.into())?;
        written.push(word);
        cluster.run_until(|cluster| (cluster.servers[&leader].words == written).then_some(()))?;

        let follower = cluster.run_until(|cluster| cluster.with_role(Role::Follower))?;
        let now = cluster.now;
        let read = cluster.server(follower).node.read_index(now, Confirm::Quorum);
        let seen = cluster.run_until(|cluster| {
            let server = &cluster.servers[&follower];
            let confirmed = server.read.filter(|state| state.through >= read)?;
            (server.applied >= confirmed.index).then(|| server.words.clone())
        })?;
        println!("{:?}: node {follower} reads {seen:?}; node {leader} stops", cluster.now);
        assert_eq!(seen, written);
        cluster.servers.remove(&leader);
    }
    Ok(())
}

#[test]
fn the_example_runs() {
    main().unwrap();
}
