//! A test cluster of ledgers, with faults to switch on.

mod diary;
mod faults;
mod ledger;

use std::ops::{Deref, DerefMut, Range};
use std::sync::{Arc, MutexGuard};
use std::time::Duration;

use futures::FutureExt;
use raft_actor::{Builder, StateMachine};
pub(crate) use raft_actor::{
    Cause, Config, Consistency, Error, Event, Events, Index, MemoryStore, Node, NodeId, Role,
    StopReason,
};
pub(crate) use raft_testkit::TestCluster;
use tokio::task::JoinHandle;
pub(crate) use tokio::time::Instant;

pub(crate) use self::diary::{Diary, Line, Order, diaries, values};
use self::faults::{Faults, FaultyNetwork, FaultyStore};
pub(crate) use self::faults::{Knobs, NOTE, Place};
pub(crate) use self::ledger::{Append, Disk, Ledger, sized, small};

macro_rules! assert_matches {
    ($value:expr, $pattern:pat $(if $guard:expr)?) => {
        match $value {
            $pattern $(if $guard)? => {}
            other => panic!("expected {}, and got {other:?}", stringify!($pattern $(if $guard)?)),
        }
    };
}
pub(crate) use assert_matches;

pub(crate) struct World {
    cluster: TestCluster<Ledger>,
    knobs: Arc<[Knobs; 8]>,
}

impl World {
    /// No node is running yet.
    pub(crate) fn new(size: u64, settings: fn(&mut Config)) -> World {
        let knobs = Arc::<[Knobs; 8]>::default();
        let (machines, wires) = (knobs.clone(), knobs.clone());
        let cluster =
            TestCluster::new(size, move |id| Ledger::new(machines[id.0 as usize].clone()))
                .configure(settings)
                .wire(move |id, node, store, endpoint| {
                    let knobs = wires[id.0 as usize].clone();
                    let store = FaultyStore(store, knobs.clone());
                    let node = match knobs.get().lists.clone() {
                        Some(founders) => node.founders(founders),
                        None => node,
                    };
                    let (import, source) = (knobs.get().import.clone(), knobs.clone());
                    let node = match import {
                        Some(values) => node.import(move || Ok(Ledger::holding(&values, &source))),
                        None => node,
                    };
                    let Faults { priority, witness, .. } = *knobs.get();
                    let node = node.configure(|it| (it.priority, it.witness) = (priority, witness));
                    node.log_store(store).network(FaultyNetwork {
                        endpoint,
                        knobs,
                        withheld: vec![],
                    })
                });
        World { cluster, knobs }
    }

    /// Node 1 leads.
    pub(crate) async fn start(self) -> World {
        let cluster = self.cluster.start().await;
        cluster.node(1).campaign().await.unwrap();
        cluster.converge().await;
        World { cluster, ..self }
    }

    pub(crate) async fn of(size: u64) -> World {
        World::with(size, |_| ()).await
    }

    pub(crate) async fn with(size: u64, settings: fn(&mut Config)) -> World {
        World::new(size, settings).start().await
    }

    pub(crate) fn faults(&self, id: u64) -> MutexGuard<'_, Faults> {
        self.knobs[id as usize].get()
    }

    /// A node on this network that the cluster does not manage. It has no store yet.
    pub(crate) fn outsider(&self, id: u64, address: &str) -> Builder<Ledger> {
        Node::builder(id).network(self.network().endpoint(address))
    }

    /// Appends these numbers through a node, one entry each.
    pub(crate) async fn write(&self, id: u64, values: Range<u64>) {
        for value in values {
            assert_eq!(self.node(id).propose(small(value)).await.unwrap().0, value);
        }
    }

    /// Appends these numbers, two at least, and drops the log before the last of them.
    pub(crate) async fn write_and_compact(&self, on: &[u64], values: Range<u64>) {
        // A leader keeps the log for a follower that it has heard from lately.
        pass(1500).await;
        for part in [values.start..values.end - 1, values.end - 1..values.end] {
            self.write(on[0], part).await;
            for id in on {
                self.node(*id).read(|_| ()).await.unwrap();
                self.node(*id).snapshot().await.unwrap();
            }
        }
    }

    /// Every running full member holds exactly these numbers.
    pub(crate) async fn assert_holds(&self, values: impl IntoIterator<Item = u64>) {
        self.converge().await;
        let (due, members) = (Vec::from_iter(values), self.leader().await.status().members);
        let is_full = |id: NodeId| members.contains_key(&id) && !self.faults(id.0).witness;
        for node in self.nodes().iter().filter(|node| is_full(node.id())) {
            assert_eq!(stale(node).await, due, "on node {}", node.id());
        }
    }

    /// The term of each running node.
    pub(crate) fn terms(&self) -> Vec<u64> {
        self.nodes().iter().map(|node| node.status().term.0).collect()
    }
}

impl Deref for World {
    type Target = TestCluster<Ledger>;
    fn deref(&self) -> &TestCluster<Ledger> {
        &self.cluster
    }
}

impl DerefMut for World {
    fn deref_mut(&mut self) -> &mut TestCluster<Ledger> {
        &mut self.cluster
    }
}

pub(crate) fn ids<const N: usize>(ids: [u64; N]) -> Vec<NodeId> {
    ids.map(NodeId).into()
}

pub(crate) fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub(crate) async fn pass(millis: u64) {
    tokio::time::sleep(ms(millis)).await;
}

pub(crate) async fn read(node: &Node<Ledger>) -> Result<Vec<u64>, Error> {
    node.read(|ledger| ledger.values.clone()).await
}

pub(crate) async fn stale(node: &Node<Ledger>) -> Vec<u64> {
    node.read_with(Consistency::Stale, |ledger| ledger.values.clone()).await.unwrap()
}

/// Waits until a node is ready, which it must be within two minutes.
pub(crate) async fn ready<S: StateMachine>(node: &Node<S>) {
    let began = Instant::now();
    while let Err(error) = node.check_ready().await {
        assert!(began.elapsed() < ms(120_000), "{error}: {:?}", node.status());
        pass(1).await;
    }
}

/// Proposes on a task of its own.
pub(crate) fn submit(node: Node<Ledger>, add: Append) -> JoinHandle<Result<(u64, usize), Error>> {
    tokio::spawn(async move { node.propose(add).await })
}

/// Why a node stops, which it must do within two minutes.
pub(crate) async fn stopped<S: StateMachine>(node: &Node<S>) -> StopReason {
    let stopped = tokio::time::timeout(ms(120_000), node.stopped()).await;
    stopped.unwrap_or_else(|_| panic!("the node goes on: {:?}", node.status()))
}

/// The events so far.
pub(crate) fn drain(events: &mut Events) -> Vec<Event> {
    std::iter::from_fn(|| tokio::task::unconstrained(events.next()).now_or_never()?).collect()
}

#[track_caller]
pub(crate) fn assert_says(text: impl ToString, part: &str) {
    let text = text.to_string();
    assert!(text.contains(part), "expected {part:?} in {text:?}");
}

#[track_caller]
pub(crate) fn assert_refused<T: std::fmt::Debug>(outcome: Result<T, Error>, part: &str) {
    match outcome {
        Err(Error::NotApplied(Cause::Refused(reason))) => assert_says(reason, part),
        other => panic!("expected a refusal with {part:?}, and got {other:?}"),
    }
}

#[track_caller]
pub(crate) fn assert_unavailable(outcome: Result<(), Error>, part: &str) {
    match outcome {
        Err(Error::NotApplied(Cause::Unavailable(reason))) => assert_says(reason, part),
        other => panic!("expected a silent node and {part:?}, and got {other:?}"),
    }
}

/// Moves the paused clock by hand, for tests in which the runtime never idles or other threads
/// take part. Unlike the real clock, it stands still while the machine is busy elsewhere.
pub(crate) fn pace_clock() {
    tokio::spawn(async {
        loop {
            std::thread::sleep(ms(1));
            tokio::time::advance(ms(10)).await;
        }
    });
}
